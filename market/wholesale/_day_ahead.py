"""The day-ahead market: unit commitment that co-optimises energy and reserve."""

import math
import time
from dataclasses import dataclass

import numpy as np

from .._solver import Floats, InfeasibleError, Model, OnProgress, relative_gap
from ._case import Case, offered_mw
from ._commitment import Variables, add_bid, add_generator
from ._fields import series
from ._pricing import Balance, add_balance, marginal_prices, round_off_noise, total
from ._scaling import base_share, bid_scales, delivered
from ._search import Search, add_decisions


@dataclass(frozen=True, slots=True, kw_only=True)
class DayAhead:
    """A cleared day. Every series has one value for each period; units are generators and bids, by name."""

    objective: float
    """Costs of production, starts, reserve and slack, less the value of the ND bids served."""
    bound: float
    """No schedule has a lower objective."""
    gap: float
    prices: tuple[float, ...]
    reserve_prices: tuple[float, ...]
    demand_mw: tuple[float, ...]
    """The demand that buys at any price."""
    output_mw: dict[str, tuple[float, ...]]
    """What each unit generates, reduces or (ND) buys, in the market's MW."""
    reserve_mw: dict[str, tuple[float, ...]]
    committed: dict[str, tuple[bool, ...]]
    """For the units that are switched on and off."""
    shortage_mw: tuple[float, ...]
    surplus_mw: tuple[float, ...]
    reserve_shortage_mw: tuple[float, ...]


def clear_day_ahead(
    case: Case, *, gap: float = 0.001, time_limit: float | None = None, progress: OnProgress | None = None
) -> DayAhead:
    """Commit and schedule the units, and price each period.

    The search ends once the objective is proven to be within the fraction `gap` of the optimum, or after
    `time_limit` seconds with the best schedule so far. If it has none by then, it raises SolveError.
    """
    if not 0 <= gap < 1:
        raise ValueError(f"the gap is a fraction from 0 to below 1, not {gap}")
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    model, units, balances = _build_model(case)
    decisions = add_decisions(model, _switched(case, units))
    demand_mw = tuple(round_off_noise(model.row_lower[balance.energy]) for balance in balances)

    # A penalty alone would drop a little demand to save a start, so the slacks stay shut while they can.
    shut = {slack: 0.0 for balance in balances for slack in balance.slacks}
    try:
        found = Search(model, decisions, balances, shut).run(gap, deadline, progress)
    except InfeasibleError:
        shut = {}
        found = Search(model, decisions, balances, shut).run(gap, deadline, progress)
    commitment = {index: float(round(found.values[index])) for index in model.integers}
    schedule = model.solve(relax=True, fixed=shut | commitment)
    values, bound = schedule.values, min(found.bound, schedule.objective)
    prices, reserve_prices = marginal_prices(model, balances, case.period_hours, values)

    return DayAhead(
        objective=round_off_noise(schedule.objective),
        bound=round_off_noise(bound),
        gap=round_off_noise(relative_gap(schedule.objective, bound)),
        prices=tuple(prices),
        reserve_prices=tuple(reserve_prices),
        demand_mw=demand_mw,
        output_mw={
            name: tuple(total(terms, values) for terms in unit.output) for name, unit in units.items()
        },
        reserve_mw=_needed_reserve(case, units, values),
        committed={
            name: tuple(bool(commitment[on]) for on in unit.on) for name, unit in units.items() if unit.on
        },
        shortage_mw=tuple(round_off_noise(values[balance.shortage]) for balance in balances),
        surplus_mw=tuple(round_off_noise(values[balance.surplus]) for balance in balances),
        reserve_shortage_mw=tuple(round_off_noise(values[balance.reserve_shortage]) for balance in balances),
    )


def _build_model(case: Case) -> tuple[Model, dict[str, Variables], list[Balance]]:
    model, periods, hours = Model(), case.time_periods, case.period_hours
    units = {
        name: add_generator(model, unit, periods, hours) for name, unit in case.thermal_generators.items()
    }
    for name, renewable in case.renewable_generators.items():
        low, high = (
            series(renewable.power_output_minimum, periods),
            series(renewable.power_output_maximum, periods),
        )
        output = [[(model.variable(lower=min(a, b), upper=b), 1.0)] for a, b in zip(low, high, strict=True)]
        units[name] = Variables(output, [[] for _ in range(periods)])
    for name, scale in bid_scales(case).items():
        units[name] = add_bid(model, case.demand_side_bids[name], scale, hours)

    signs = {name: bid.kind.sign for name, bid in case.demand_side_bids.items()}
    demand = delivered(case, series(case.demand, periods)) * base_share(case)
    balances = []
    for t, required in enumerate(series(case.reserves, periods)):
        supply = [
            (v, share * signs.get(name, 1)) for name, unit in units.items() for v, share in unit.output[t]
        ]
        held = [term for unit in units.values() for term in unit.reserve[t]]
        balances.append(add_balance(model, case, hours, supply, demand[t], held, required))
    return model, units, balances


def _needed_reserve(case: Case, units: dict[str, Variables], values: Floats) -> dict[str, tuple[float, ...]]:
    """Free reserve may exceed the requirement in a solution; awards are cut back to it in proportion."""
    held = {name: np.array([total(terms, values) for terms in unit.reserve]) for name, unit in units.items()}
    offered = sum(held.values(), np.zeros(case.time_periods))
    required = series(case.reserves, case.time_periods)
    share = np.divide(required, offered, out=np.ones_like(offered), where=offered > required)
    return {name: tuple(map(round_off_noise, mw * share)) for name, mw in held.items()}


def _switched(case: Case, units: dict[str, Variables]) -> list[tuple[float, list[int]]]:
    """The size and the on variables of each unit that is switched."""
    sizes = {name: unit.power_output_maximum for name, unit in case.thermal_generators.items()}
    for name, scale in bid_scales(case).items():
        sizes[name] = (offered_mw(case.demand_side_bids[name].steps, case.time_periods) * scale).max()
    return [(sizes[name], unit.on) for name, unit in units.items() if unit.on]
