"""Sensitivity: the plan again with one limit changed at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._calendar import Calendar
from .._series import MeterSeries
from ._plan import Limit, Plan, plan_peak
from ._resources import Resource, Window

# The cases of the paper's Table 3 and section 3.3, with the rules in force among them.
_PAPERS_CASES: dict[Limit, tuple[Any, ...]] = {
    Limit.HOURS: (20, 30, 40, 50, 60, 70, 80, 90),
    Limit.WINDOW: (Window(11, 18), Window(10, 19), Window(9, 20), Window(8, 21), Window(7, 22)),
    Limit.DURATION: (2, 3, 4, 5, 6),
    Limit.FREQUENCY: (1, 2, 3),
    Limit.CAPACITY: (0.5, 0.75, 1.0, 1.5, 2.0),
}
_FIELDS = {
    Limit.HOURS: "max_hours",
    Limit.WINDOW: "window",
    Limit.DURATION: "max_duration",
    Limit.FREQUENCY: "max_per_day",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Variant:
    """The plan with `limit` set to `value` for every resource. For capacity, `value` is a factor."""

    limit: Limit
    value: float | Window
    plan: Plan


def sweep(
    demand: MeterSeries,
    resources: Sequence[Resource],
    limit: Limit,
    values: Iterable[float | Window] | None = None,
    *,
    calendar: Calendar | None = None,
    gap: float = 0.0001,
    time_limit: float | None = None,
) -> Iterator[Variant]:
    """Plan for each of `values` (by default the paper's) in turn. `time_limit` is for each plan.

    Raises ValueError for a value that the limit cannot take, and as `plan_peak` does.
    """
    for value in _PAPERS_CASES[limit] if values is None else values:
        changed = [_with_changed_limit(resource, limit, value) for resource in resources]
        plan = plan_peak(demand, changed, calendar=calendar, gap=gap, time_limit=time_limit)
        yield Variant(limit=limit, value=value, plan=plan)


def _with_changed_limit(resource: Resource, limit: Limit, value: Any) -> Resource:
    if limit == Limit.CAPACITY:
        return replace(resource, capacity_mw=resource.capacity_mw * value)
    changes = {_FIELDS[limit]: value}
    if limit == Limit.DURATION:
        changes["min_duration"] = min(resource.limits.min_duration, value)
    return replace(resource, limits=replace(resource.limits, **changes))
