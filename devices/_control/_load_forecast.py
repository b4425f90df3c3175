"""Scenarios for the rest of today's load, made from the last days of the same kind.

Each past day is one scenario. It is shifted by how today differs from it so far, over the last quarter hour,
hour and four hours. How much of such a difference lasts for how long is fitted to the same past days, so a
furnace's is forgotten in an hour and a hot day's is kept until the evening.
"""

from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from ...market import MeterSeries
from ...market.tariffs import Tariff

Floats = NDArray[np.float64]

QUARTERS = 96

_DAYS_KEPT = 20  # of each kind
_MOST_MISSING = 8  # quarter hours of a day that may be filled in, as after a restart or a change of clocks
_WINDOWS = (1, 4, 16)  # in quarter hours
_PRIOR_FADE = 0.98  # what is left of a difference after each quarter hour, until the days say otherwise
_PRIOR_WEIGHT = 20.0  # in days: a fit to so few is itself noisy, and does best when it is half believed
_RIDGE = 0.02
_QUARTER = timedelta(minutes=15)


class LoadHistory:
    """The load of the last whole days and of today, by quarter hour of the tariff's clock."""

    def __init__(self, tariff: Tariff) -> None:
        self.days: dict[date, Floats] = {}
        """The whole days, in the order in which they were learned."""
        self.revision = 0
        """Counts the changes of `days`."""
        self._tariff = tariff
        self._day = date.min
        self._today = np.full(QUARTERS, np.nan)
        self._model: _DayModel | None = None

    def learn(self, load: MeterSeries) -> None:
        """Take in recorded load. Raises ValueError if its readings do not fit into quarter hours."""
        if load.interval > _QUARTER and not load.interval % _QUARTER:
            kw = np.repeat(load.kw, load.interval // _QUARTER)
        else:
            load = load.resample(_QUARTER)
            kw = load.kw
        for index, demand_kw in enumerate(kw.tolist()):
            local = (load.start + index * _QUARTER).astimezone(self._tariff.tz)
            self.record(local.date(), local.hour * 4 + local.minute // 15, demand_kw)
        self._turn_to(date.min)

    def record(self, day: date, place: int, demand_kw: float) -> None:
        """Note the mean load of a quarter hour that has passed."""
        self._turn_to(day)
        self._today[place] = demand_kw

    def add_day(self, day: date, loads_kw: Floats) -> None:
        """Keep a whole day, in place of the oldest of its kind."""
        self.days.pop(day, None)
        self.days[day] = loads_kw
        for old in self._days_like(day)[:-_DAYS_KEPT]:
            del self.days[old]
        self.revision += 1
        self._model = None

    def scenarios(self, day: date, place: int, present_kw: float) -> Floats:
        """Return a row for each scenario, and a column for each quarter hour from `place` to midnight."""
        self._turn_to(day)
        if not self.days:
            return np.full((1, QUARTERS - place), present_kw)
        if self._model is None:
            alike = self._days_like(day) or list(self.days)[-_DAYS_KEPT:]
            self._model = _DayModel(np.array([self.days[each] for each in alike]))
        return self._model.scenarios(self._today, place, present_kw)

    def _turn_to(self, day: date) -> None:
        if day == self._day:
            return
        known = np.flatnonzero(~np.isnan(self._today))
        if len(known) >= QUARTERS - _MOST_MISSING:
            self.add_day(self._day, np.interp(np.arange(QUARTERS), known, self._today[known]))
        self._day, self._today, self._model = day, np.full(QUARTERS, np.nan), None

    def _days_like(self, day: date) -> list[date]:
        kind = self._kind_of(day)
        return [each for each in self.days if self._kind_of(each) == kind]

    def _kind_of(self, day: date) -> str:
        # A tariff gives one and the same pattern for the Sundays and holidays of a month.
        sunday = day.replace(day=7 - day.replace(day=1).weekday())
        if self._tariff.day(day) is self._tariff.day(sunday):
            return "rest"
        return "saturday" if day.weekday() == 5 else "working"


def _window_weights() -> Floats:
    """For each quarter hour and window, the weights that average the window just before it."""
    weights = np.zeros((QUARTERS, len(_WINDOWS), QUARTERS))
    for place in range(1, QUARTERS):
        for index, window in enumerate(_WINDOWS):
            weights[place, index, max(0, place - window) : place] = 1 / min(place, window)
    return weights


_WEIGHTS = _window_weights()


class _DayModel:
    """Past days of one kind, and a ridge regression of their later deviations on their earlier ones."""

    def __init__(self, days_kw: Floats) -> None:
        self._days_kw = days_kw
        self._mean_kw = days_kw.mean(axis=0)
        deviations = days_kw - self._mean_kw
        self._features = np.einsum("pwq,dq->pdw", _WEIGHTS, deviations)
        squares = np.einsum("pdv,pdw->pvw", self._features, self._features)
        products = np.einsum("pdw,dq->pqw", self._features, deviations)
        # One regression for each horizon, over all times of day: twenty days are too few for more.
        moments = np.cumsum(squares, axis=0)[::-1]
        targets = np.array([products.diagonal(ahead).sum(axis=1) for ahead in range(QUARTERS)])
        prior = np.zeros((QUARTERS, len(_WINDOWS)))
        prior[:, :2] = _PRIOR_FADE ** np.arange(1, QUARTERS + 1)[:, None] / 2
        ridge = moments[:, 0, 0] * _RIDGE + 1e-9
        fitted = np.linalg.solve(
            moments + ridge[:, None, None] * np.eye(len(_WINDOWS)),
            (targets + ridge[:, None] * prior)[..., None],
        )[..., 0]
        trust = (len(days_kw) - 1) / (len(days_kw) - 1 + _PRIOR_WEIGHT)
        self._lasting = (trust * fitted + (1 - trust) * prior).T

    def scenarios(self, today_kw: Floats, place: int, present_kw: float) -> Floats:
        deviation = today_kw - self._mean_kw
        deviation[np.isnan(deviation)] = present_kw - self._mean_kw[place]
        differences = _WEIGHTS[place] @ deviation - self._features[place]
        paths: Floats = self._days_kw[:, place:] + differences @ self._lasting[:, : QUARTERS - place]
        return paths
