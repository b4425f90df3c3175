"""What OpenADR signals ask of a site, in the site's own terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from itertools import pairwise

from ...market.tariffs import Tariff
from ...schemas import Scale, Signal, SignalName, SignalType, Unit
from .._interfaces import require

HOUR = timedelta(hours=1)
PRICES = (SignalName.ELECTRICITY_PRICE, SignalName.ENERGY_PRICE)
DISPATCHES = (SignalName.SIMPLE, SignalName.LOAD_DISPATCH, SignalName.CHARGE_STATE)
"""The signals for which an opt-in is a promise to act. Prices and limits hold whatever the site answers."""
IMPORT_LIMIT, EXPORT_LIMIT = "x-IMPORT_CAPACITY_LIMIT", "x-EXPORT_CAPACITY_LIMIT"

_MOST_UNROLLED = 96  # intervals, which are read again at each step


@dataclass(frozen=True, slots=True, kw_only=True)
class EventPolicy:
    """How a site answers signals. Raises ValueError for a value out of range."""

    price_levels: Sequence[float] = ()
    """The prices of a kWh from which it acts as at SIMPLE level 1, 2 and 3."""
    charge_below_price: float | None = None
    normal_price: float | None = None
    """What relative prices and multipliers apply to. By default, the battery's tariff says."""
    battery_from_level: int = 1
    positive_delta_reduces: bool = False
    """For a program that sends a LOAD_DISPATCH delta of +50 to mean 50 kW less."""
    min_delivery: float = 1.0
    """The share of a dispatch that the site must be able to deliver in order to opt in."""
    stagger: timedelta = timedelta(minutes=1)
    """The time from one step of recovery to the next. The first is taken at once."""
    recover_by_stage: bool = False
    """A step of recovery is one stage of one load, instead of one whole load."""

    def __post_init__(self) -> None:
        require(
            len(self.price_levels) <= 3 and all(low < high for low, high in pairwise(self.price_levels)),
            "price_levels must be up to three prices, rising",
        )
        if self.charge_below_price is not None and self.price_levels:
            require(
                self.charge_below_price <= self.price_levels[0],
                "charge_below_price must not be above price_levels",
            )
        require(1 <= self.battery_from_level <= 3, "battery_from_level must be 1, 2 or 3")
        require(0 <= self.min_delivery <= 1, "min_delivery must be from 0 to 1")
        require(self.stagger >= timedelta(0), "stagger must not be negative")


class RequestKind(Enum):
    """What a request's value stands for."""

    LEVEL = auto()  # 0 to 3
    CHEAP = auto()  # a price at which to charge
    REDUCE_KW = auto()  # negative for more load
    LOAD_KW = auto()
    LOAD_FACTOR = auto()  # of the load at the event's start
    CHARGE_KWH = auto()
    CHARGE_CHANGE_KWH = auto()  # from the charge at the interval's start
    CHARGE_SHARE = auto()
    IMPORT_LIMIT_KW = auto()  # unlike a set point, a limit never raises the load
    EXPORT_LIMIT_KW = auto()


CHARGE_KINDS = (RequestKind.CHARGE_KWH, RequestKind.CHARGE_CHANGE_KWH, RequestKind.CHARGE_SHARE)
LIMIT_KINDS = (RequestKind.IMPORT_LIMIT_KW, RequestKind.EXPORT_LIMIT_KW)
METERED_KINDS = (RequestKind.LOAD_KW, RequestKind.LOAD_FACTOR)


@dataclass(frozen=True, slots=True)
class Request:
    """One interval of one signal."""

    kind: RequestKind
    value: float
    start: datetime
    end: datetime
    price: float | None = None
    """The price of a kWh that the level stands for."""
    currency: str | None = None

    @property
    def reduces(self) -> bool:
        if self.kind is RequestKind.LOAD_FACTOR:
            return self.value < 1
        return self.kind is RequestKind.LOAD_KW or (
            self.kind in (RequestKind.LEVEL, RequestKind.REDUCE_KW) and self.value > 0
        )

    def hours_after(self, moment: datetime) -> float:
        return max(0.0, (self.end - max(self.start, moment)) / HOUR)

    def target_soc(self, soc_at_start: float, capacity_kwh: float) -> float:
        if self.kind is RequestKind.CHARGE_SHARE:
            return self.value
        return self.value / capacity_kwh + (
            soc_at_start if self.kind is RequestKind.CHARGE_CHANGE_KWH else 0.0
        )


def unroll(
    signal: Signal, start: datetime, cycle: timedelta | None, now: datetime
) -> tuple[Signal, datetime]:
    """Write out the present pass of a signal that repeats, and about a day more. Return it with its start."""
    if cycle is None:
        return signal, start
    steps = [(each.duration or timedelta(0), each.value) for each in signal.intervals[:-1]]
    steps.append((cycle - sum((length for length, _ in steps), timedelta(0)), signal.intervals[-1].value))
    passes = 1 + max(1, min(math.ceil(24 * HOUR / cycle), _MOST_UNROLLED // len(steps)))
    written_out = Signal.of(signal.name, signal.type, steps * passes, unit=signal.unit)
    return written_out, start + max(0, (now - start) // cycle) * cycle


def read_requests(
    signal: Signal,
    start: datetime,
    end: datetime | None,
    now: datetime,
    policy: EventPolicy,
    tariff: Tariff | None,
) -> list[Request]:
    """Return a signal's intervals that have not ended. An event with no end is taken to last another hour.

    Raises ValueError for a value that is no number, or a unit that is not real power or energy.
    """
    found = []
    for position, interval in enumerate(signal.intervals, 1):
        until = start + (interval.duration or timedelta(0))
        if end is None and position == len(signal.intervals):
            until = max(until, max(start, now) + HOUR)
        until = min(until, end or until)
        if until > max(now, start):
            require(math.isfinite(interval.value), f"{signal.name} has the value {interval.value}")
            if signal.canonical_name in PRICES:
                price = _price_per_kwh(signal, interval.value, max(start, now), policy, tariff)
                currency = signal.unit.symbol if signal.unit and signal.type is SignalType.PRICE else None
                found.append(Request(*_interpret_price(price, policy), start, until, price, currency))
            else:
                found.append(Request(*_interpret_value(signal, interval.value, policy), start, until))
        start = until
    return found


def _interpret_value(signal: Signal, value: float, policy: EventPolicy) -> tuple[RequestKind, float]:
    def expressed_in(unit: Unit) -> float:
        if signal.unit is None:  # a guess between W and kW could be wrong a thousandfold
            raise ValueError(f"{signal.name} has no unit")
        return signal.unit.convert(value, unit)

    if signal.canonical_name in (IMPORT_LIMIT, EXPORT_LIMIT):
        require(value >= 0, f"{signal.name} is negative")
        limit_kw = value if signal.unit is None else expressed_in(Unit.KW)  # OpenADR 3 has no W or MW
        is_import = signal.canonical_name == IMPORT_LIMIT
        return RequestKind.IMPORT_LIMIT_KW if is_import else RequestKind.EXPORT_LIMIT_KW, limit_kw
    match signal.canonical_name, signal.type:
        case SignalName.SIMPLE, _:
            return RequestKind.LEVEL, min(max(value, 0), 3)
        case SignalName.LOAD_DISPATCH, SignalType.SETPOINT:
            return RequestKind.LOAD_KW, expressed_in(Unit.KW)
        case SignalName.LOAD_DISPATCH, SignalType.DELTA:
            return RequestKind.REDUCE_KW, expressed_in(Unit.KW) * (1 if policy.positive_delta_reduces else -1)
        case SignalName.LOAD_DISPATCH, SignalType.MULTIPLIER:
            return (RequestKind.LEVEL, 0) if value == 1 else (RequestKind.LOAD_FACTOR, value)
        case SignalName.LOAD_DISPATCH, _:
            return RequestKind.LEVEL, math.ceil(max(0.0, -value) * 3 / 10)
        case SignalName.CHARGE_STATE, SignalType.MULTIPLIER:
            return RequestKind.CHARGE_SHARE, value
        case SignalName.CHARGE_STATE, kind:
            kwh = expressed_in(Unit.KWH)
            return (
                RequestKind.CHARGE_KWH if kind is SignalType.SETPOINT else RequestKind.CHARGE_CHANGE_KWH,
                kwh,
            )
    raise ValueError(f"a site does not act on {signal.name}")


def _price_per_kwh(
    signal: Signal, value: float, moment: datetime, policy: EventPolicy, tariff: Tariff | None
) -> float | None:
    """Return the whole price, or None for a relative one that nothing depends on and nothing anchors."""
    if (unit := signal.unit) is not None:
        value = unit.convert(value, Unit(kind=unit.kind, symbol=unit.symbol, scale=Scale.NONE))
    if signal.type is SignalType.PRICE:
        return value
    normal_price = policy.normal_price
    if normal_price is None and tariff is not None:
        normal_price = float(tariff.rate_at(moment).price)
    if normal_price is None:
        if policy.price_levels or policy.charge_below_price is not None:
            raise ValueError(f"a {signal.type} needs normal_price or a tariff")
        return None
    return normal_price + value if signal.type is SignalType.PRICE_RELATIVE else normal_price * value


def _interpret_price(price: float | None, policy: EventPolicy) -> tuple[RequestKind, float]:
    if price is None:
        return RequestKind.LEVEL, 0
    if policy.charge_below_price is not None and price < policy.charge_below_price:
        return RequestKind.CHEAP, price
    return RequestKind.LEVEL, sum(price >= threshold for threshold in policy.price_levels)
