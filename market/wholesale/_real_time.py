"""The real-time market: economic dispatch with regulation, one interval at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

from .._solver import Model
from ._case import Case
from ._commitment import Sum
from ._day_ahead import DayAhead
from ._offers import at, offers, smoothed
from ._pricing import add_balance, marginal_prices, round_off_noise, total
from ._scaling import base_share, bid_scales, delivered

_MARGIN_MW = 0.001  # so that the next MW, which sets the price, does not come out of regulation


@dataclass(frozen=True, slots=True, kw_only=True)
class Dispatch:
    """One real-time interval's prices and targets."""

    interval: int
    """Counted from 0 at the start of the day."""
    objective: float
    """The interval's cost of production, regulation and slack."""
    price: float
    regulation_price: float
    demand_mw: float
    """The demand that buys at any price."""
    output_mw: dict[str, float]
    """Each unit's target, in the market's MW. ND, NDDR and NDG bids keep their day-ahead quantities."""
    regulation_mw: dict[str, float]
    """For the units that hold any."""
    shortage_mw: float
    surplus_mw: float
    regulation_shortage_mw: float


def clear_real_time(case: Case, day_ahead: DayAhead) -> Iterator[Dispatch]:
    """Dispatch the day's intervals in turn, each from the targets of the one before.

    Raises ValueError as `dispatch_interval` does.
    """
    previous = None
    for interval in range(case.intervals):
        previous = dispatch_interval(case, day_ahead, interval, previous=previous)
        yield previous


def dispatch_interval(
    case: Case, day_ahead: DayAhead, interval: int, *, previous: Dispatch | None = None
) -> Dispatch:
    """Dispatch the committed units for one interval, from `previous` or else their day-ahead schedule.

    Raises ValueError if the interval or the day-ahead result does not belong to the case.
    """
    if not 0 <= interval < case.intervals:
        raise ValueError(f"interval {interval} is not among the case's {case.intervals}, counted from 0")
    check_belongs(case, day_ahead)
    conditions, period = case.real_time, interval // case.intervals_per_period
    hours = conditions.interval_minutes / 60
    starts = (
        previous.output_mw if previous else {name: mw[period] for name, mw in day_ahead.output_mw.items()}
    )
    scales = {name: float(scale[period]) for name, scale in bid_scales(case).items()}
    offered = offers(case, day_ahead, interval, starts, scales)
    signs = {name: bid.kind.sign for name, bid in case.demand_side_bids.items()}

    model = Model()
    above_low: dict[str, Sum] = {}
    regulation: dict[str, int] = {}
    for name, offer in offered.items():
        slices = offer.slices(offer.low, offer.high)
        above_low[name] = terms = [
            (model.variable(cost=price * hours, upper=mw), 1.0) for mw, price in slices
        ]
        if terms and offer.regulation_mw:
            regulation[name] = model.variable(cost=offer.regulation_price * hours, upper=offer.regulation_mw)
            model.row([*terms, (regulation[name], -1)], lower=0)  # equation 21
            model.row([*terms, (regulation[name], 1)], upper=offer.high - offer.low)  # equation 22

    forecast = conditions.demand[interval] if conditions.demand else smoothed(case, case.demand, interval)
    demand = delivered(case, forecast) * float(base_share(case)[period])
    fixed_supply = sum(offer.low * signs.get(name, 1) for name, offer in offered.items())
    supply = [term for terms in above_low.values() for term in terms]
    required = at(conditions.regulation, interval)
    if not conditions.demand:
        # The smoothing is ours, and the commitment was not made for it: it must not invent a price spike.
        scheduled, room = day_ahead.demand_mw[period], required + _MARGIN_MW * bool(required)
        most = fixed_supply + sum(offer.high - offer.low for offer in offered.values()) - room
        demand = min(max(demand, min(fixed_supply + room, scheduled)), max(most, scheduled))
    held = [(variable, 1.0) for variable in regulation.values()]
    balance = add_balance(model, case, hours, supply, demand - fixed_supply, held, required)
    model.row_upper[balance.reserve] = required  # free regulation beyond the need is not awarded
    solution = model.solve()
    values = solution.values
    (price,), (regulation_price,) = marginal_prices(model, [balance], hours, values)

    return Dispatch(
        interval=interval,
        objective=round_off_noise(
            solution.objective + hours * sum(o.hourly_cost(o.low) for o in offered.values())
        ),
        price=price,
        regulation_price=max(regulation_price, 0.0) if required else 0.0,
        demand_mw=round_off_noise(demand),
        output_mw={
            name: round_off_noise(offer.low + total(above_low[name], values))
            for name, offer in offered.items()
        },
        regulation_mw={
            name: mw for name, variable in regulation.items() if (mw := round_off_noise(values[variable]))
        },
        shortage_mw=round_off_noise(values[balance.shortage]),
        surplus_mw=round_off_noise(values[balance.surplus]),
        regulation_shortage_mw=round_off_noise(values[balance.reserve_shortage]),
    )


def check_belongs(case: Case, day_ahead: DayAhead) -> None:
    names = {*case.thermal_generators, *case.renewable_generators, *case.demand_side_bids}
    if differing := names ^ set(day_ahead.output_mw):
        raise ValueError(f"the day-ahead result is another case's: only one of them has {min(differing)}")
    if len(day_ahead.prices) != case.time_periods:
        raise ValueError(
            f"the day-ahead result is another case's: it has {len(day_ahead.prices)} periods, "
            f"not {case.time_periods}"
        )
