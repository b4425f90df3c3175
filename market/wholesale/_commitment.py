"""The day-ahead rows of one generator or bid.

The generator's rows allow exactly the schedules of pglib-uc's reference model. They are written so that the
linear relaxation is as close to them as it cheaply can be, since that is what makes the search short: every
limit on output is multiplied by the on, start and stop variables that it depends on.
"""

import math
from dataclasses import dataclass, field

from .._solver import Floats, Model
from ._bids import Bid
from ._case import offered_mw
from ._fields import periods_in, series
from ._generators import ThermalGenerator

Sum = list[tuple[int, float]]


@dataclass(slots=True)
class Variables:
    """A unit's part in the model, by period."""

    output: list[Sum] = field(default_factory=list)
    reserve: list[Sum] = field(default_factory=list)
    on: list[int] = field(default_factory=list)  # empty if the unit needs no commitment


@dataclass(slots=True)
class _Switching:
    on: list[int]
    start: list[int]
    stop: list[int]  # in the first period off
    least_up: int
    least_down: int


def _times(terms: Sum, factor: float) -> Sum:
    return [(variable, coefficient * factor) for variable, coefficient in terms]


def _switching(model: Model, periods: int, was_on: bool, least_up: int, least_down: int) -> _Switching:
    on, start, stop = ([model.variable(upper=1, integer=True) for _ in range(periods)] for _ in range(3))
    least_up, least_down = max(least_up, 1), max(least_down, 1)
    for t in range(periods):
        before = [(on[t - 1], -1.0)] if t else []
        model.equation([(on[t], 1), *before, (start[t], -1), (stop[t], 1)], 0 if t else was_on)
        model.row([*((v, 1) for v in start[max(t - least_up + 1, 0) : t + 1]), (on[t], -1)], upper=0)
        model.row([*((w, 1) for w in stop[max(t - least_down + 1, 0) : t + 1]), (on[t], 1)], upper=1)
    return _Switching(on, start, stop, least_up, least_down)


def add_generator(model: Model, unit: ThermalGenerator, periods: int, hours: float) -> Variables:
    least_up, least_down = periods_in(unit.time_up_minimum, hours), periods_in(unit.time_down_minimum, hours)
    switching = _switching(model, periods, unit.unit_on_t0, least_up, least_down)
    on = switching.on
    for variable in on:
        model.cost[variable] = unit.piecewise_production[0].cost * hours
        model.lower[variable] = float(unit.must_run)
    if unit.unit_on_t0:
        for variable in on[: periods_in(unit.time_up_minimum - unit.time_up_t0, hours)]:
            model.lower[variable] = 1
    else:
        for variable in on[: periods_in(unit.time_down_minimum - unit.time_down_t0, hours)]:
            model.upper[variable] = 0
    _add_startup_costs(model, unit, switching, hours)
    above_minimum, reserve = _add_output(model, unit, switching, hours)
    output = [[(on[t], unit.power_output_minimum), *above_minimum[t]] for t in range(periods)]
    return Variables(output, reserve, on)


def _add_startup_costs(model: Model, unit: ThermalGenerator, switching: _Switching, hours: float) -> None:
    """Each start costs as much as a cold one, less a rebate if it is matched with a recent stop."""
    if not unit.startup:
        return
    cold = unit.startup[-1]

    def rebate(hours_off: float) -> float:
        reached = [step for step in unit.startup if step.lag <= hours_off + 1e-9] or [unit.startup[0]]
        return cold.cost - reached[-1].cost

    by_stop: dict[int, Sum] = {}
    first_start: Sum = []
    for t, start in enumerate(switching.start):
        model.cost[start] = cold.cost
        matches: Sum = []
        for stopped in range(max(t - periods_in(cold.lag, hours), 0), t - switching.least_down + 1):
            if saving := rebate((t - stopped) * hours):
                matches.append((model.variable(cost=-saving, upper=1), 1))
                by_stop.setdefault(stopped, []).append(matches[-1])
        if not unit.unit_on_t0 and (saving := rebate(unit.time_down_t0 + t * hours)):
            matches.append((model.variable(cost=-saving, upper=1), 1))
            first_start.append(matches[-1])
        if matches:
            model.row([*matches, (start, -1)], upper=0)
    for stopped, matches in by_stop.items():
        model.row([*matches, (switching.stop[stopped], -1)], upper=0)
    if first_start:
        model.row(first_start, upper=1)


def _add_output(
    model: Model, unit: ThermalGenerator, switching: _Switching, hours: float
) -> tuple[list[Sum], list[Sum]]:
    """Output above the minimum, and reserve. All figures here are MW above the minimum."""
    on, start, stop, periods = switching.on, switching.start, switching.stop, len(switching.on)
    span, minimum = unit.span_mw, unit.power_output_minimum
    up, down = min(unit.ramp_up_limit * hours, span), min(unit.ramp_down_limit * hours, span)
    first = min(max(unit.ramp_startup_limit - minimum, 0), up)
    last_with_reserve = min(max(unit.ramp_shutdown_limit - minimum, 0), span)
    last = min(last_with_reserve, down)
    initial = min(max(unit.power_output_t0 - minimum, 0), span) if unit.unit_on_t0 else 0.0
    if initial > last + 1e-9:
        model.upper[stop[0]] = 0

    def limit(terms: Sum, t: int, floor: float, width: float, *, with_reserve: bool) -> None:
        """Keep `terms`, the output from `floor` up, within reach of a recent start or a coming stop."""

        def lost(reach: float) -> float:
            return width - min(max(reach - floor, 0), width)

        rising = [(start[t - i], lost(first + i * up)) for i in range(min(switching.least_up, t + 1))]
        ahead = range(min(1 if with_reserve else switching.least_up, periods - t - 1))
        falling = [
            (stop[t + 1 + i], lost(last_with_reserve if with_reserve else last + i * down)) for i in ahead
        ]
        rising, falling = ([term for term in side if term[1] > 1e-9] for side in (rising, falling))
        # A start and a stop may share a row only if no run is short enough to hold both.
        room = switching.least_up
        rows = {
            (*rising, *falling[: room - len(rising)]),
            (*rising[: room - len(falling)], *falling),
        }
        for row in sorted(rows):
            model.row([*terms, (on[t], -width), *row], upper=0)

    output: list[Sum] = []
    reserve: list[Sum] = []
    segments = unit.segments()
    for t in range(periods):
        output.append([])
        floor = 0.0
        for width, price in segments:
            output[t].append((model.variable(cost=price * hours, upper=width), 1))
            limit(output[t][-1:], t, floor, width, with_reserve=False)
            floor += width
        held = model.variable(cost=unit.reserve_price * hours, upper=min(unit.reserve_maximum, span))
        reserve.append([(held, 1)])
        limit([*output[t], (held, 1)], t, 0, span, with_reserve=True)
        before, carried = (output[t - 1], 0.0) if t else ([], initial)
        if up < span:
            rise = [*output[t], (held, 1), *_times(before, -1)]
            model.row([*rise, (on[t], -up), (start[t], up - first)], upper=carried)
        if down < span:
            fall = [*before, *_times(output[t], -1)]
            model.row([*fall, (on[t], -down), (start[t], down), (stop[t], -last)], upper=-carried)
    return output, reserve


def add_bid(model: Model, bid: Bid, scale: Floats, hours: float) -> Variables:
    """A bid's variables are in the market's MW, which is `scale` times its own."""
    periods = len(scale)
    offered = offered_mw(bid.steps, periods) * scale
    steps = [(series(step.mw, periods) * scale, series(step.price, periods)) for step in bid.steps]
    variables = Variables()
    for t in range(periods):
        cleared = [
            (model.variable(cost=bid.kind.sign * price[t] * hours, upper=mw[t]), 1.0) for mw, price in steps
        ]
        held = model.variable(cost=bid.reserve_price * hours, upper=bid.reserve_maximum * scale[t])
        variables.output.append(cleared)
        variables.reserve.append([(held, 1)])
        model.row([*cleared, (held, 1)], upper=offered[t])
        if bid.ramp_limit is not None:
            ramp = bid.ramp_limit * hours * scale[t]
            before = _times(variables.output[t - 1], -scale[t] / scale[t - 1]) if t else []
            model.row([*cleared, (held, 1), *before], upper=ramp)
            model.row([*cleared, *before], lower=-ramp)
    if bid.needs_commitment:
        least_up, least_down = (
            periods_in(bid.time_up_minimum, hours),
            periods_in(bid.time_down_minimum, hours),
        )
        switching = _switching(model, periods, False, least_up, least_down)
        variables.on = switching.on
        for t, on in enumerate(switching.on):
            model.row([*variables.output[t], *variables.reserve[t], (on, -offered[t])], upper=0)
            model.row([*variables.output[t], (on, -bid.power_output_minimum * scale[t])], lower=0)
            if bid.time_up_maximum is not None:
                longest = math.floor(bid.time_up_maximum / hours + 1e-9)
                model.row(
                    [(on, 1), *((v, -1) for v in switching.start[max(t - longest + 1, 0) : t + 1])], upper=0
                )
    return variables
