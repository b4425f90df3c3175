"""The Markov, neural and hybrid models of how load varies within a quarter hour.

Variability is a minute's distance from its quarter hour's mean, as a share of the series' highest 15-minute
demand. It has no unit, so a model trained on one site can be applied to another.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from dataclasses import replace
from datetime import timedelta
from typing import Self

import numpy as np

from .._series import MeterSeries
from ..tariffs import Tariff
from ._network import Floats, Network

MINUTE, QUARTER = timedelta(minutes=1), timedelta(minutes=15)

_LEAST_QUARTERS = 96


def variability(minutes: MeterSeries) -> Floats:
    """Equation (4): a row of 15 for each whole quarter hour of `minutes`; NaN where one has a gap.

    Raises ValueError unless the series has one-minute readings for a day, with some load.
    """
    if minutes.interval != MINUTE:
        raise ValueError(f"this needs one-minute readings, and these last {minutes.interval}")
    quarters = minutes.resample(QUARTER)
    if quarters.readings < _LEAST_QUARTERS or not quarters.peak_kw > 0:
        raise ValueError("this needs at least a day of whole quarter hours, with some load in them")
    rows: Floats = minutes.between(quarters.start, quarters.end).kw.reshape(-1, 15) - quarters.kw[:, None]
    return rows / quarters.peak_kw


class MinuteModel(ABC):
    """A model that makes up one-minute load from quarter hours."""

    def generate(self, quarters: MeterSeries, *, seed: int = 0, keep_means: bool = True) -> MeterSeries:
        """One-minute load for a 15-minute series, by equation (7).

        The equation alone lets a quarter hour's energy drift and load go negative. `keep_means` corrects
        both, so that the result has the same bill as the original.
        Raises ValueError for any other interval.
        """
        if quarters.interval != QUARTER:
            raise ValueError(f"this needs 15-minute readings, and these last {quarters.interval}")
        means = quarters.kw[:, None]
        swings = self._variability(quarters, seed) * max(quarters.peak_kw, 0.0)
        if keep_means:
            swings -= swings.mean(axis=1, keepdims=True)
            deepest = -swings.min(axis=1, keepdims=True)
            swings *= np.divide(
                means, deepest, out=np.ones_like(means), where=(means >= 0) & (deepest > means)
            )
        kw = means + swings
        if keep_means:
            kw = np.where(means >= 0, np.maximum(kw, 0.0), kw)  # rounding can leave a trace below zero
        return replace(quarters, interval=MINUTE, kwh=kw.ravel() / 60)

    @abstractmethod
    def _variability(self, quarters: MeterSeries, seed: int) -> Floats: ...


class MarkovModel(MinuteModel):
    """A chain over even levels of variability: equations (5) and (6). Make one with `fit` or `assumed`."""

    def __init__(self, levels: Floats, weights: Floats) -> None:
        self._levels = levels
        overall = weights.sum(axis=0)
        rows = np.where(weights.any(axis=1, keepdims=True), weights, overall)  # a level that was never left
        cumulative = np.vstack([rows, overall]).cumsum(axis=1)
        self._cumulative: list[list[float]] = (cumulative / cumulative[:, -1:]).tolist()

    @classmethod
    def fit(cls, minutes: MeterSeries, *, gaps: int = 100) -> Self:
        """Count the transitions in one-minute readings, among `gaps` + 1 levels.

        Raises ValueError as `variability` does.
        """
        values = variability(minutes).ravel()
        levels = np.linspace(np.nanmin(values), np.nanmax(values), gaps + 1)
        states = np.searchsorted((levels[:-1] + levels[1:]) / 2, values)
        known = ~np.isnan(values[:-1] + values[1:])
        counts = np.zeros((gaps + 1, gaps + 1))
        np.add.at(counts, (states[:-1][known], states[1:][known]), 1)
        return cls(levels, counts)

    @classmethod
    def assumed(cls, *, deviation: float = 0.0134, correlation: float = 0.5) -> Self:
        """A Gaussian chain, for a site with no one-minute readings.

        The default deviation is what the paper measured in a factory; the correlation of one minute with the
        next is our guess.
        Raises ValueError for a negative deviation, or a correlation beyond ±0.99.
        """
        if not (deviation >= 0 and -0.99 <= correlation <= 0.99):
            raise ValueError("deviation must be 0 or more, and correlation from -0.99 to 0.99")
        scores = np.linspace(-4, 4, 81)
        before, after = scores[:, None], scores[None, :]
        weights = np.exp(-(before**2) / 2 - (after - correlation * before) ** 2 / (2 * (1 - correlation**2)))
        return cls(scores * deviation, weights)

    def _variability(self, quarters: MeterSeries, seed: int) -> Floats:
        state, states = -1, []  # the last row is the share of each level, from which the first is drawn
        for draw in (1 - np.random.default_rng(seed).random(len(quarters) * 15)).tolist():
            state = bisect_left(self._cumulative[state], draw)
            states.append(state)
        return self._levels[states].reshape(-1, 15)


class NeuralModel(MinuteModel):
    """A network from a quarter hour's demand, tariff period, weekday and demand band to its 15 minutes."""

    def __init__(self, network: Network, tariff: Tariff) -> None:
        self._network, self._tariff = network, tariff

    @classmethod
    def fit(
        cls, minutes: MeterSeries, tariff: Tariff, *, hidden: int = 20, epochs: int = 500, seed: int = 0
    ) -> Self:
        """Train the network on one-minute readings. Raises ValueError as `variability` does."""
        outputs = variability(minutes)
        known = ~np.isnan(outputs).any(axis=1)
        inputs = _inputs(minutes.resample(QUARTER), tariff)
        return cls(Network(inputs[known], outputs[known], hidden=hidden, epochs=epochs, seed=seed), tariff)

    def _variability(self, quarters: MeterSeries, seed: int) -> Floats:
        return self._network(_inputs(quarters, self._tariff))


class HybridModel(MinuteModel):
    """The more variable of two models where demand is billed, to be safe, and the calmer one elsewhere."""

    def __init__(self, billed: MinuteModel, unbilled: MinuteModel, tariff: Tariff) -> None:
        self.billed, self.unbilled, self._tariff = billed, unbilled, tariff

    @classmethod
    def fit(cls, minutes: MeterSeries, tariff: Tariff, *, seed: int = 0) -> Self:
        """Fit both models to one-minute readings. Raises ValueError as `variability` does."""
        quarters = minutes.resample(QUARTER)
        models = (MarkovModel.fit(minutes), NeuralModel.fit(minutes, tariff, seed=seed))
        calm, lively = sorted(models, key=lambda model: float(np.nanstd(model._variability(quarters, seed))))
        return cls(lively, calm, tariff)

    def _variability(self, quarters: MeterSeries, seed: int) -> Floats:
        billed = np.array(
            [[rate.demand_billed] for rate in self._tariff.rates(quarters.start, len(quarters))]
        )
        return np.where(
            billed, self.billed._variability(quarters, seed), self.unbilled._variability(quarters, seed)
        )


def _inputs(quarters: MeterSeries, tariff: Tariff) -> Floats:
    """The paper's Table 3, each scaled to about -1 to 1. A tariff period is numbered by its rank in price."""
    kw = quarters.kw
    lowest = np.nanmin(kw)
    band = np.minimum(np.floor((kw - lowest) / ((quarters.peak_kw - lowest) or 1.0) * 4), 3)
    weekdays, ranks = [], []
    for index, rate in enumerate(tariff.rates(quarters.start, len(quarters))):
        day = quarters.time_at(index).astimezone(tariff.tz).date()
        weekdays.append(day.weekday())
        ranks.append(len({other.price for other in tariff.day(day) if other.price < rate.price}))
    share = kw / (quarters.peak_kw or 1.0)
    return np.column_stack([share * 2 - 1, np.array(ranks) - 1, np.eye(7)[weekdays], band / 1.5 - 1])
