"""Two settlements: the day-ahead quantity at the day-ahead price, the deviation at the real-time price."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from enum import StrEnum

from ._case import Case
from ._day_ahead import DayAhead
from ._offers import available_mw
from ._real_time import Dispatch, check_belongs
from ._scaling import bid_scales

# Accounts that are no participant's. No unit's name may begin with a bracket.
DEMAND = "(demand)"
SCALED_UP = "(scaled up)"
UNACCOUNTED = "(unaccounted)"

_CENT = Decimal("0.01")


class Item(StrEnum):
    """What a line of an account is for."""

    DAY_AHEAD_ENERGY = "day_ahead_energy"
    REAL_TIME_ENERGY = "real_time_energy"
    CAPACITY = "capacity"
    RESERVE = "reserve"
    REGULATION = "regulation"


@dataclass(frozen=True, slots=True, kw_only=True)
class Line:
    """`mw` held for `minutes` from a minute of the day, at a price per MWh. Buying is negative."""

    item: Item
    minute: int
    minutes: int
    mw: Decimal
    price: Decimal

    @property
    def amount(self) -> Decimal:
        """Not rounded."""
        return self.mw * self.price * self.minutes / 60


@dataclass(frozen=True, slots=True, kw_only=True)
class Account:
    """What one participant receives (positive) or pays (negative)."""

    lines: tuple[Line, ...]

    def amount(self, item: Item) -> Decimal:
        """The sum of an item's lines, rounded to two places."""
        exact = sum((line.amount for line in self.lines if line.item == item), Decimal(0))
        return exact.quantize(_CENT, ROUND_HALF_UP) + 0  # adding drops the sign of a zero

    @property
    def total(self) -> Decimal:
        """The sum of the account's lines."""
        return sum((self.amount(item) for item in Item), Decimal(0))


@dataclass(frozen=True, slots=True, kw_only=True)
class Settlement:
    """Every account of a day, by name.

    Beside the units, "(demand)" is the demand that buys at any price, "(unaccounted)" takes the other side of
    meters that differ from their targets, and "(scaled up)" holds the energy that scaling added to the bids.
    """

    accounts: dict[str, Account]

    @property
    def energy_balance(self) -> Decimal:
        """Energy receipts less energy payments, before each account's rounding: zero in a sound market."""
        energy = (Item.DAY_AHEAD_ENERGY, Item.REAL_TIME_ENERGY)
        lines = (line for account in self.accounts.values() for line in account.lines if line.item in energy)
        return sum((line.amount for line in lines), Decimal(0)).quantize(_CENT, ROUND_HALF_UP) + 0


class _Ledger:
    def __init__(self, names: Iterable[str]) -> None:
        self.lines: dict[str, list[Line]] = {name: [] for name in names}

    def post(self, name: str, item: Item, minute: int, minutes: int, mw: float, price: float) -> None:
        if quantity := _decimal(mw):
            line = Line(item=item, minute=minute, minutes=minutes, mw=quantity, price=_decimal(price))
            self.lines.setdefault(name, []).append(line)


def _decimal(value: float) -> Decimal:
    return Decimal(repr(round(float(value), 12)))


def settle(case: Case, day_ahead: DayAhead, dispatches: Iterable[Dispatch] = ()) -> Settlement:
    """Settle the day-ahead market, and the real-time intervals given.

    A unit with no reading in `real_time.metered` is taken to have met its target. Bids are settled in their
    own MW, whatever the scaling.
    """
    check_belongs(case, day_ahead)
    ledger = _Ledger([*day_ahead.output_mw, DEMAND])
    scales = {name: scale.tolist() for name, scale in bid_scales(case).items()}
    for period in range(case.time_periods):
        _settle_period(
            ledger, case, day_ahead, period, {name: scale[period] for name, scale in scales.items()}
        )
    for dispatch in dispatches:
        period = dispatch.interval // case.intervals_per_period
        _settle_interval(
            ledger, case, day_ahead, dispatch, {name: scale[period] for name, scale in scales.items()}
        )
    return Settlement(accounts={name: Account(lines=tuple(lines)) for name, lines in ledger.lines.items()})


def _served_mw(day: DayAhead, period: int) -> float:
    return day.demand_mw[period] - day.shortage_mw[period] + day.surplus_mw[period]


def _settle_period(ledger: _Ledger, case: Case, day: DayAhead, period: int, scales: dict[str, float]) -> None:
    minute, minutes, price = period * case.period_minutes, case.period_minutes, day.prices[period]
    ledger.post(DEMAND, Item.DAY_AHEAD_ENERGY, minute, minutes, -_served_mw(day, period), price)
    for name, schedule in day.output_mw.items():
        bid, scale = case.demand_side_bids.get(name), scales.get(name, 1.0)
        sold = schedule[period] * (bid.kind.sign if bid else 1)
        ledger.post(name, Item.DAY_AHEAD_ENERGY, minute, minutes, sold / scale, price)
        ledger.post(SCALED_UP, Item.DAY_AHEAD_ENERGY, minute, minutes, sold - sold / scale, price)
        ledger.post(
            name,
            Item.RESERVE,
            minute,
            minutes,
            day.reserve_mw[name][period] / scale,
            day.reserve_prices[period],
        )
        if case.capacity_price and (bid.kind.rights.dispatchable if bid else name in case.thermal_generators):
            moments = range(minute, minute + minutes, case.real_time.interval_minutes)
            capacity = sum(available_mw(case, name, moment) for moment in moments) / len(moments)
            ledger.post(name, Item.CAPACITY, minute, minutes, capacity, case.capacity_price)


def _settle_interval(
    ledger: _Ledger, case: Case, day: DayAhead, dispatch: Dispatch, scales: dict[str, float]
) -> None:
    minutes, period = case.real_time.interval_minutes, dispatch.interval // case.intervals_per_period
    minute = dispatch.interval * minutes

    def deviate(name: str, mw: float) -> None:
        ledger.post(name, Item.REAL_TIME_ENERGY, minute, minutes, mw, dispatch.price)

    deviate(
        DEMAND, _served_mw(day, period) - (dispatch.demand_mw - dispatch.shortage_mw + dispatch.surplus_mw)
    )
    for name, target in dispatch.output_mw.items():
        bid, scale = case.demand_side_bids.get(name), scales.get(name, 1.0)
        if bid and not bid.kind.rights.settles_deviation:
            continue
        sign, scheduled = bid.kind.sign if bid else 1, day.output_mw[name][period]
        reading = _meter_reading(case, name, dispatch.interval)
        actual = target / scale if reading is None else reading
        deviate(name, sign * (actual - scheduled / scale))
        deviate(UNACCOUNTED, sign * (target / scale - actual))
        deviate(SCALED_UP, sign * (target - scheduled) * (1 - 1 / scale))
        held = dispatch.regulation_mw.get(name, 0.0) / scale
        ledger.post(name, Item.REGULATION, minute, minutes, held, dispatch.regulation_price)


def _meter_reading(case: Case, name: str, interval: int) -> float | None:
    readings = case.real_time.metered.get(name)
    if readings is None:
        return None
    return readings[interval if len(readings) == case.intervals else interval // case.intervals_per_period]
