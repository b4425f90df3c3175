"""What each unit can do in one real-time interval, after its rebids, outages and ramp."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ._bids import Step
from ._case import Case, Change
from ._day_ahead import DayAhead
from ._fields import series

_C = TypeVar("_C", bound=Change)


@dataclass(frozen=True, slots=True, kw_only=True)
class Offer:
    """Output between `low` and `high`, priced by `steps` (MW, price; cheapest first) from `base` up."""

    low: float
    high: float
    base: float = 0.0
    base_cost: float = 0.0
    steps: Sequence[tuple[float, float]] = ()
    regulation_mw: float = 0.0
    regulation_price: float = 0.0

    def slices(self, low: float, high: float) -> list[tuple[float, float]]:
        """The parts of the steps that lie between two outputs."""
        found, floor = [], self.base
        for width, price in self.steps:
            overlap = min(floor + width, high) - max(floor, low)
            if overlap > 0:
                found.append((overlap, price))
            floor += width
        return found

    def hourly_cost(self, output_mw: float) -> float:
        return self.base_cost + sum(mw * price for mw, price in self.slices(self.base, output_mw))


def at(values: float | Sequence[float], index: int) -> float:
    return values[index] if isinstance(values, Sequence) else values


def smoothed(case: Case, values: float | tuple[float, ...], interval: int) -> float:
    """A day-ahead series in an interval: straight lines between the middles of its periods."""
    position = (interval + 0.5) / case.intervals_per_period - 0.5
    return float(np.interp(position, np.arange(case.time_periods), series(values, case.time_periods)))


def _change_in_force(changes: Sequence[_C], name: str, minute: int) -> _C | None:
    return next((c for c in reversed(changes) if c.name == name and c.holds_at(minute)), None)


def _priced_slices(steps: Sequence[Step], period: int, scale: float) -> list[tuple[float, float]]:
    return sorted(
        ((at(step.mw, period) * scale, at(step.price, period)) for step in steps), key=lambda s: s[1]
    )


def _within_ramp(low: float, high: float, start: float, up: float, down: float) -> tuple[float, float]:
    """Equations 17 to 19: a unit keeps within its limits as far as its ramp from the start point allows."""
    return min(max(low, start - down), start + up), max(min(high, start + up), start - down)


def available_mw(case: Case, name: str, minute: int) -> float:
    """The capacity of a generator or a dispatchable bid, in its own MW. A rebid can only lower it."""
    if _change_in_force(case.real_time.outages, name, minute):
        return 0.0
    period, unit = minute // case.period_minutes, case.thermal_generators.get(name)
    base = unit.power_output_minimum if unit else 0.0
    most = unit.span_mw if unit else sum(at(step.mw, period) for step in case.demand_side_bids[name].steps)
    if rebid := _change_in_force(case.real_time.rebids, name, minute):
        most = min(most, sum(at(step.mw, period) for step in rebid.steps))
    return base + most


def offers(
    case: Case, day: DayAhead, interval: int, starts: Mapping[str, float], scales: Mapping[str, float]
) -> dict[str, Offer]:
    """Every unit's offer. `starts` has the outputs of the interval before, and `scales` those of the bids."""
    conditions, period = case.real_time, interval // case.intervals_per_period
    minute = interval * conditions.interval_minutes

    def is_off(name: str) -> bool:
        uncommitted = name in day.committed and not day.committed[name][period]
        return uncommitted or _change_in_force(conditions.outages, name, minute) is not None

    found: dict[str, Offer] = {}
    for name in case.thermal_generators:
        found[name] = _OFF if is_off(name) else _generator(case, day, name, minute, starts[name])
    for name, renewable in case.renewable_generators.items():
        if name in conditions.renewable_maximum:
            high = at(conditions.renewable_maximum[name], interval)
        else:
            high = smoothed(case, renewable.power_output_maximum, interval)
        low = min(smoothed(case, renewable.power_output_minimum, interval), high)
        found[name] = Offer(low=low, high=high, steps=[(high, 0.0)])
    for name, bid in case.demand_side_bids.items():
        if not bid.kind.rights.dispatchable:
            found[name] = Offer(low=day.output_mw[name][period], high=day.output_mw[name][period])
        else:
            found[name] = _OFF if is_off(name) else _bid(case, name, minute, starts[name], scales[name])
    return found


_OFF = Offer(low=0.0, high=0.0)


def _generator(case: Case, day: DayAhead, name: str, minute: int, start: float) -> Offer:
    unit, conditions = case.thermal_generators[name], case.real_time
    period, hours = minute // case.period_minutes, conditions.interval_minutes / 60
    rebid = _change_in_force(conditions.rebids, name, minute)
    steps = _priced_slices(rebid.steps, period, 1.0) if rebid else unit.segments()
    low = unit.power_output_minimum
    high = low + sum(mw for mw, _ in steps)
    if start == 0 < low:  # as in the day-ahead model, a unit is at its minimum as soon as it starts
        start, high = low, min(high, max(unit.ramp_startup_limit, low))
    # Each interval is solved alone, so look out for the coming stop.
    if False in day.committed[name][period:]:
        hours_left = (day.committed[name].index(False, period) * case.period_minutes - minute) / 60 - hours
        high = min(high, max(unit.ramp_shutdown_limit, low) + unit.ramp_down_limit * hours_left)
    if inflexible := _change_in_force(conditions.inflexible, name, minute):
        low = high = inflexible.mw  # equation 20
    low, high = _within_ramp(low, high, start, unit.ramp_up_limit * hours, unit.ramp_down_limit * hours)
    return Offer(
        low=low,
        high=high,
        base=unit.power_output_minimum,
        base_cost=unit.piecewise_production[0].cost,
        steps=steps,
        regulation_mw=unit.regulation_maximum,
        regulation_price=unit.regulation_price,
    )


def _bid(case: Case, name: str, minute: int, start: float, scale: float) -> Offer:
    bid, conditions = case.demand_side_bids[name], case.real_time
    rebid = _change_in_force(conditions.rebids, name, minute)
    steps = _priced_slices((rebid or bid).steps, minute // case.period_minutes, scale)
    high = sum(mw for mw, _ in steps)
    low = min(bid.power_output_minimum * scale, high)
    if inflexible := _change_in_force(conditions.inflexible, name, minute):
        low = high = inflexible.mw * scale
    ramp = math.inf if bid.ramp_limit is None else bid.ramp_limit * scale * conditions.interval_minutes / 60
    low, high = _within_ramp(low, high, start, ramp, ramp)
    return Offer(
        low=low,
        high=high,
        steps=steps,
        regulation_mw=bid.regulation_maximum * scale,
        regulation_price=bid.regulation_price,
    )
