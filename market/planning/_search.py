"""The search for the lowest peak, and then for the fewest hours that hold it."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._series import Floats
from .._solver import OnProgress, Progress, SolveError
from ._models import Program, load_after, tolerance_mw
from ._network import Schedule, Year, best_path, build_network, schedule_of
from ._resources import Resource

_MOST_ROUNDS = 12
_SMALL_PROGRAM = 5000  # arcs: beyond this, proving the fewest hours of unlike resources takes too long
_NODES_FOR_HOURS = 200


@dataclass(slots=True)
class Outcome:
    schedules: list[Schedule]
    peak_bound: float
    hours_bound: int = 0


def same_size(resources: Sequence[Resource]) -> bool:
    return len({resource.capacity_mw for resource in resources}) == 1


class Search:
    def __init__(
        self,
        year: Year,
        resources: Sequence[Resource],
        bound: float,
        deadline: float,
        progress: OnProgress | None,
    ) -> None:
        self._year, self._resources, self._deadline, self._progress = year, resources, deadline, progress
        self._found = Outcome([[] for _ in resources], bound)
        self._tolerance = tolerance_mw(year)

    def run(self, gap: float) -> Outcome:
        """The best plan by the deadline. Like resources are solved exactly, whatever the gap."""
        with suppress(SolveError):  # out of time: the best so far stands
            if same_size(self._resources):
                self._try_levels()
            else:
                self._solve_unlike(gap)
        self._found.hours_bound = max(self._found.hours_bound, self._hours_needed())
        return self._found

    @property
    def _peak(self) -> float:
        return float(load_after(self._year, self._resources, self._found.schedules).max())

    def _program(self, level: float) -> Program:
        return Program(self._year, self._resources, level, self._deadline)

    def _report_progress(self, state: Progress | None = None) -> None:
        if self._progress is not None:
            best = min(self._peak, state.best if state and state.best is not None else math.inf)
            bound = max(
                self._found.peak_bound, state.bound if state and state.bound is not None else -math.inf
            )
            self._progress(Progress(best=best, bound=min(bound, best)))

    def _try_levels(self) -> None:
        """With one size, the peak is some hour's demand less a whole number of resources: bisect on those."""
        found, size = self._found, self._resources[0].capacity_mw
        slack = 1e-6 * size * len(self._resources)  # the bound is a solver's, good to its tolerance
        tops = self._year.mw[self._year.mw >= found.peak_bound - slack]
        levels = np.unique(tops[:, None] - size * np.arange(len(self._resources) + 1))
        levels = levels[levels >= found.peak_bound - slack]
        # levels[high] is reached, and none below levels[low] can be.
        low, high, stride = 0, len(levels) - 1, 1
        while low < high:
            trial = min(low + stride - 1, (low + high) // 2)  # the answer is usually just above the bound
            if (result := self._program(float(levels[trial])).fewest_hours()) is None:
                low, stride = trial + 1, stride * 4
            else:
                high, found.schedules, found.hours_bound = trial, result.schedules, _whole_bound(result.bound)
            found.peak_bound = float(levels[low])
            self._report_progress()
        found.peak_bound = float(levels[low])

    def _solve_unlike(self, gap: float) -> None:
        found = self._found
        gap_mw = gap * abs(found.peak_bound)
        self._take_turns(gap_mw)
        try:
            if self._peak - found.peak_bound > gap_mw + self._tolerance:
                self._lower_exactly(gap_mw)
        finally:
            self._drop_idle_hours()
        program = self._program(self._peak)
        if program.size <= _SMALL_PROGRAM and (result := program.fewest_hours(node_limit=_NODES_FOR_HOURS)):
            holds = (
                load_after(self._year, self._resources, result.schedules).max()
                <= self._peak + self._tolerance
            )
            found.hours_bound = _whole_bound(result.bound)
            if holds and _hours(result.schedules) < _hours(found.schedules):
                found.schedules = result.schedules

    def _lower_exactly(self, gap_mw: float) -> None:
        """Look for a peak that is lower by more than the gap. Finding none proves the gap."""
        found, below = self._found, self._peak - gap_mw
        result = self._program(found.peak_bound).lowest_peak(
            below=below, gap_mw=gap_mw, progress=self._report_progress
        )
        if (
            result is not None
            and load_after(self._year, self._resources, result.schedules).max() < self._peak
        ):
            found.schedules = result.schedules
        found.peak_bound = below if result is None else max(found.peak_bound, result.bound)

    def _take_turns(self, gap_mw: float) -> None:
        """Each resource, largest first, takes the schedule that most cuts the squared excess load."""
        year, found = self._year, self._found
        hot = year.mw > found.peak_bound + self._tolerance
        networks = {
            limits: build_network(year, limits, hot) for limits in {r.limits for r in self._resources}
        }
        order = sorted(enumerate(self._resources), key=lambda pair: -pair[1].capacity_mw)
        excess = np.where(hot, year.mw - found.peak_bound, 0.0)
        schedules: list[Schedule] = [[] for _ in order]
        weights = np.ones(len(excess))
        for _ in range(_MOST_ROUNDS):
            for index, resource in order:
                size = resource.capacity_mw
                _shed_mw(excess, schedules[index], -size)
                gains = weights * (np.maximum(excess, 0) ** 2 - np.maximum(excess - size, 0) ** 2)
                schedules[index] = schedule_of(best_path(networks[resource.limits], gains))
                _shed_mw(excess, schedules[index], size)
            if load_after(year, self._resources, schedules).max() < self._peak:
                found.schedules = list(schedules)
            self._report_progress()
            if self._peak - found.peak_bound <= gap_mw + self._tolerance or time.monotonic() > self._deadline:
                return
            weights *= 1 + np.maximum(excess, 0) / excess.max()  # hours that stay high pull harder

    def _drop_idle_hours(self) -> None:
        """Give each resource, smallest first, the fewest hours that still hold the peak."""
        year, schedules, level = self._year, self._found.schedules, self._peak + self._tolerance
        hot = year.mw > level
        networks = {
            limits: build_network(year, limits, hot) for limits in {r.limits for r in self._resources}
        }
        load = load_after(year, self._resources, schedules)
        for index, resource in sorted(enumerate(self._resources), key=lambda pair: pair[1].capacity_mw):
            _shed_mw(load, schedules[index], -resource.capacity_mw)
            gains = np.where(load > level, float(len(load)), -1.0)
            schedules[index] = schedule_of(best_path(networks[resource.limits], gains))
            _shed_mw(load, schedules[index], resource.capacity_mw)

    def _hours_needed(self) -> int:
        """A bound on the hours: each hour needs at least as many resources as the largest ones would take."""
        largest_first = np.cumsum(sorted((r.capacity_mw for r in self._resources), reverse=True))
        excess = self._year.mw - self._peak - self._tolerance
        return int((np.searchsorted(largest_first, excess[excess > 0]) + 1).sum())


def _shed_mw(load: Floats, schedule: Schedule, mw: float) -> None:
    for start, hours in schedule:
        load[start : start + hours] -= mw


def _hours(schedules: Sequence[Schedule]) -> int:
    return sum(hours for schedule in schedules for _, hours in schedule)


def _whole_bound(bound: float) -> int:
    return math.ceil(bound - 1e-6) if math.isfinite(bound) else 0
