"""Meter arithmetic: readings of energy, power or a running register become kWh in 5-minute slots.

A slot is named by its number since 1970. Each function gives the slots `first` to `last` (half-open), with
NaN where the readings do not cover the whole slot: a gap is never filled.
"""

import itertools
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

SLOT = timedelta(minutes=5)
SLOT_SECONDS = 300
SLOTS_PER_HOUR = 12
SLOTS_PER_DAY = 288
_JITTER_SECONDS = 5  # a sampler's timer may leave this much of a slot uncovered


def slot_of(moment: datetime) -> int:
    """The slot that holds `moment`."""
    return int(moment.timestamp() // SLOT_SECONDS)


def slot_from(moment: datetime) -> int:
    """The first slot that starts at or after `moment`."""
    return -int(-moment.timestamp() // SLOT_SECONDS)


def start_of(slot: int) -> datetime:
    return datetime.fromtimestamp(slot * SLOT_SECONDS, UTC)


def from_energy(spans: Iterable[tuple[float, float, float]], first: int, last: int) -> Values:
    """Spread each (start, end, kWh) evenly over its time, in seconds since 1970.

    Where spans overlap, the shorter one holds: the same energy reported at two granularities counts once.
    """
    rows = np.array([span for span in spans if span[1] > span[0]], dtype=np.float64).reshape(-1, 3)
    marks = np.arange(first, last + 1) * float(SLOT_SECONDS)
    edges = np.union1d(marks, np.clip(rows[:, :2], marks[0], marks[-1]))
    rate = np.full(len(edges) - 1, np.nan)
    rows = rows[np.lexsort((rows[:, 0], rows[:, 0] - rows[:, 1]))]
    lows, highs = np.searchsorted(edges, rows[:, 0]), np.searchsorted(edges, rows[:, 1])
    rates = rows[:, 2] / (rows[:, 1] - rows[:, 0])
    for low, high, value in zip(lows.tolist(), highs.tolist(), rates.tolist(), strict=True):
        rate[low:high] = value
    seconds = np.where(np.isnan(rate), 0.0, np.diff(edges))
    cuts = np.searchsorted(edges, marks[:-1])
    covered = np.add.reduceat(seconds, cuts)
    energy = np.add.reduceat(np.nan_to_num(rate) * seconds, cuts)
    whole = covered >= SLOT_SECONDS - _JITTER_SECONDS
    return np.where(whole, energy * SLOT_SECONDS / np.maximum(covered, 1), np.nan)


def power_spans(samples: Iterable[tuple[float, float]], max_gap: float) -> list[tuple[float, float, float]]:
    """Energy from (time, kW) samples: each holds until the next, unless that is over `max_gap` away."""
    ordered = sorted(samples)
    return [
        (start, end, kw * (end - start) / 3600)
        for (start, kw), (end, _) in itertools.pairwise(ordered)
        if end - start <= max_gap + _JITTER_SECONDS
    ]


def register_spans(
    samples: Iterable[tuple[float, float]], max_gap: float
) -> list[tuple[float, float, float]]:
    """Energy from (time, kWh) readings of a register.

    A fall (a reset, a rollover, a new meter) leaves a gap. So does the recovery from a single reading that
    dropped out, which would otherwise count the register's whole value as use.
    """
    ordered = sorted(samples)
    spans = []
    for n in range(1, len(ordered)):
        (start, before), (end, after) = ordered[n - 1], ordered[n]
        recovering = n > 1 and before < ordered[n - 2][1] <= after
        if after >= before and not recovering and end - start <= max_gap + _JITTER_SECONDS:
            spans.append((start, end, after - before))
    return spans
