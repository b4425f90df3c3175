"""A year's plan: the schedule, what it achieves, and what holds it back."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from itertools import combinations

import numpy as np

from .._calendar import Calendar
from .._series import MeterSeries
from .._solver import OnProgress, SolveError, relative_gap
from ._demand import hourly_demand
from ._models import Program, load_after, lower_bound, tolerance_mw
from ._network import Year
from ._resources import Limits, Resource, Window
from ._search import Search, same_size


class Limit(StrEnum):
    """What can set the peak."""

    HOURS = "hours"
    """Hours a year."""
    WINDOW = "window"
    """Days, hours of the day and the lunch hour."""
    DURATION = "duration"
    """The length of an event."""
    FREQUENCY = "frequency"
    """Events a day."""
    CAPACITY = "capacity"
    """Every resource is already dispatched in the highest hour."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Dispatch:
    """One event of one resource. `start` is on the demand's clock."""

    start: datetime
    hours: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """The dispatches that minimise the peak, by resource name."""

    resources: tuple[Resource, ...]
    dispatches: dict[str, tuple[Dispatch, ...]]
    before: MeterSeries
    after: MeterSeries
    peak_bound_mw: float
    """No plan has a lower peak."""
    hours_bound: int
    """No plan with this peak has fewer dispatched hours."""
    limited_by: tuple[Limit, ...]
    """Each limit whose removal would lower the peak; if none would alone, the fewest that would."""

    @property
    def peak_before_mw(self) -> float:
        """The highest hour's demand without the plan."""
        return self.before.peak_kw / 1000

    @property
    def peak_after_mw(self) -> float:
        """The highest hour's demand with the plan."""
        return self.after.peak_kw / 1000

    @property
    def peak_after_at(self) -> datetime:
        """The start of the highest hour with the plan, on the demand's clock."""
        return self.after.time_at(int(np.nanargmax(self.after.kwh)))

    @property
    def reduction_mw(self) -> float:
        """How far the plan lowers the peak."""
        return self.peak_before_mw - self.peak_after_mw

    @property
    def contribution(self) -> float:
        """The reduction as a fraction of the peak before."""
        return self.reduction_mw / self.peak_before_mw

    @property
    def gap(self) -> float:
        """How far the peak may be above the optimum, as a fraction of it."""
        return round(relative_gap(self.peak_after_mw, self.peak_bound_mw), 9)

    @property
    def dispatched_hours(self) -> int:
        """The hours of all resources' dispatches together."""
        return sum(dispatch.hours for dispatches in self.dispatches.values() for dispatch in dispatches)


def plan_peak(
    demand: MeterSeries,
    resources: Sequence[Resource],
    *,
    calendar: Calendar | None = None,
    gap: float = 0.0001,
    time_limit: float | None = None,
    progress: OnProgress | None = None,
) -> Plan:
    """Minimise the highest hour of `demand`, and then the dispatched hours (Lee and Kim, 2018).

    The yearly limit applies to all of `demand`: see `demand_of_year`. Without a `calendar`, Monday to Friday
    are working days. Resources of one size are solved exactly; others until the peak is proven within the
    fraction `gap`. After `time_limit` seconds the best plan so far is returned, with the gap that it reached.
    Raises ValueError if there is no resource, two share a name, the gap is no fraction, or the demand is
    never above 0.
    """
    if not 0 <= gap < 1:
        raise ValueError(f"the gap is a fraction from 0 to below 1, not {gap}")
    names = [resource.name for resource in resources]
    if not names or len(set(names)) < len(names):
        raise ValueError("a plan needs at least one resource, and each must have a name of its own")
    demand = hourly_demand(demand)
    if demand.peak_kw <= 0:
        raise ValueError("the demand is never above 0, so it has no peak to reduce")
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    year = Year(demand, calendar or Calendar())
    divisible_peak = lower_bound(year, resources)
    found = Search(year, resources, divisible_peak, deadline, progress).run(gap)
    load = load_after(year, resources, found.schedules)
    peak = float(load.max())
    exact = same_size(resources) and peak - found.peak_bound <= 2 * tolerance_mw(year)
    return Plan(
        resources=tuple(resources),
        dispatches={
            name: tuple(Dispatch(start=demand.time_at(start), hours=hours) for start, hours in schedule)
            for name, schedule in zip(names, found.schedules, strict=True)
        },
        before=demand,
        after=replace(demand, kwh=np.where(np.isfinite(load), load * 1000, np.nan)),
        peak_bound_mw=min(found.peak_bound, peak),
        hours_bound=found.hours_bound,
        limited_by=_binding_limits(year, resources, divisible_peak, peak if exact else None, deadline),
    )


def _binding_limits(
    year: Year, resources: Sequence[Resource], divisible_peak: float, optimum: float | None, deadline: float
) -> tuple[Limit, ...]:
    """Lift limits and see whether the peak falls: the optimum if we have it, or else the divisible one."""
    total_mw = sum(resource.capacity_mw for resource in resources)
    noticeable = total_mw * 1e-6 + 10 * tolerance_mw(year)

    def helps(lifted: tuple[Limit, ...]) -> bool:
        freer = [
            replace(resource, limits=_without_limit(resource.limits, lifted, len(year.mw)))
            for resource in resources
        ]
        if optimum is not None:
            with suppress(SolveError):
                return (
                    Program(year, freer, optimum - noticeable, deadline).fewest_hours(node_limit=100)
                    is not None
                )
        return lower_bound(year, freer) < divisible_peak - noticeable

    if (divisible_peak if optimum is None else optimum) > year.mw.max() - total_mw + noticeable:
        limits = (Limit.HOURS, Limit.WINDOW, Limit.DURATION, Limit.FREQUENCY)
        if alone := tuple(limit for limit in limits if helps((limit,))):
            return alone
        groups = (group for size in (2, 3) for group in combinations(limits, size))
        return next(filter(helps, groups), limits)
    return (Limit.CAPACITY,)


def _without_limit(limits: Limits, lifted: tuple[Limit, ...], hours_in_year: int) -> Limits:
    if Limit.HOURS in lifted:
        limits = replace(limits, max_hours=hours_in_year)
    if Limit.WINDOW in lifted:
        limits = replace(limits, window=Window(0, 24), lunch=None, every_day=True)
    if Limit.DURATION in lifted:
        limits = replace(limits, min_duration=1, max_duration=max(limits.max_duration, 24))
    if Limit.FREQUENCY in lifted:
        limits = replace(limits, max_per_day=24)
    return limits
