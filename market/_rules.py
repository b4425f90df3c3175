"""A program's settlement rules, as a preset holds them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import time
from decimal import Decimal
from typing import Any, Literal

from ._money import ONE, ZERO
from ._plugins import find_rule
from ._presets import Sources, Strict, build, read_preset
from ._zones import zone

_MEASURES = ("each-period", "mean-of-periods", "each-event", "mean-of-events")
_PENALTY_KEYS = ("shortfall_below", "penalty_factor", "penalty_price", "hours_a_year", "excess_penalty")


class _Table(Strict):
    __slots__ = ()

    def _refuse_negatives(self: Any, *positive: str) -> None:
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if isinstance(value, Decimal | int) and (value < 0 or (value == 0 and name in positive)):
                raise ValueError(f"{name} must be {'above 0' if name in positive else '0 or more'}")

    def __post_init__(self) -> None:
        self._refuse_negatives()


@dataclass(frozen=True, slots=True, kw_only=True)
class PriceStep(_Table):
    up_to: Decimal
    factor: Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class OutcomeStep(_Table):
    at_least: Decimal
    factor: Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class EnergyRules(_Table):
    price_name: str = "price"
    paid_up_to: Decimal | None = None
    outcome_factors: tuple[OutcomeStep, ...] = ()
    price: Decimal | None = None  # for an event that has none of its own


@dataclass(frozen=True, slots=True, kw_only=True)
class AvailabilityRules(_Table):
    price: Decimal
    bid_price_factors: tuple[PriceStep, ...]
    hour_ahead_factor: Decimal = ONE


@dataclass(frozen=True, slots=True, kw_only=True)
class VoluntaryRules(_Table):
    price_name: str = "price"
    paid_up_to: Decimal = ONE
    penalty_factor: Decimal = ZERO
    exclude_bid_day: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class EventLimits(_Table):
    """When a program's events may be, on its own clock. `months` run from the season's first to its last."""

    months: tuple[int, ...] = tuple(range(1, 13))
    days: Literal["any", "working"] = "any"
    opens: time = time()
    closes: time = time()
    min_hours: Decimal | None = None
    max_hours: Decimal | None = None
    hours_a_year: Decimal | None = None
    events_a_year: int | None = None
    notice_hours: Decimal | None = None

    def __post_init__(self) -> None:
        self._refuse_negatives()
        if not self.months or len(set(self.months).intersection(range(1, 13))) < len(self.months):
            raise ValueError("months must list the season's months, from 1 to 12, each once")
        if self.min_hours is not None and self.max_hours is not None and self.min_hours > self.max_hours:
            raise ValueError("min_hours is above max_hours")
        if self.opens.tzinfo or self.closes.tzinfo:
            raise ValueError("opens and closes are on the program's clock, and take no offset")


@dataclass(frozen=True, slots=True, kw_only=True)
class Band(Strict):
    """A piece of a payment curve: from the ratio `at_least` up, r earns `factor` + `slope` × r."""

    at_least: Decimal | None = None
    factor: Decimal = ZERO
    slope: Decimal = ZERO


@dataclass(frozen=True, slots=True, kw_only=True)
class PerformanceRules(_Table):
    """How delivery scales the capacity payment: by a `measure`, and `bands` or a registered `curve`."""

    measure: str
    bands: tuple[Band, ...] = ()
    curve: str | None = None
    paid_each: Literal["month", "season"] = "month"
    against: Literal["capacity", "order"] = "capacity"
    no_event: Literal["full", "last", "nothing"] = "full"
    shared_by: Literal["shortfall", "reduction"] = "shortfall"

    def __post_init__(self) -> None:
        if self.measure not in _MEASURES and find_rule("measure", self.measure) is None:
            raise ValueError(f"measure is {', '.join(_MEASURES)} or a registered rule, not {self.measure!r}")
        if self.curve is not None:
            if find_rule("curve", self.curve) is None:
                raise ValueError(f"no curve is registered or installed as {self.curve!r}")
            return
        edges = [band.at_least for band in self.bands if band.at_least is not None]
        if not self.bands or self.bands[-1].at_least is not None or len(edges) < len(self.bands) - 1:
            raise ValueError("each of the bands needs at_least, except the last, which takes what is left")
        if edges != sorted(set(edges), reverse=True):
            raise ValueError("bands must run from the highest at_least down")


@dataclass(frozen=True, slots=True, kw_only=True)
class CapacityRules(_Table):
    """A payment for each kW under contract: less a penalty for each kWh short, or scaled by `performance`."""

    shortfall_below: Decimal = ZERO
    penalty_factor: Decimal = ZERO
    penalty_price: Literal["year", "month"] = "month"
    hours_a_year: Decimal = Decimal(8760)
    excess_penalty: Literal["waived", "carried"] = "waived"
    first_month: int = 1
    price_decimals: int = 2
    suspend_below: Decimal | None = None
    suspend_after_days: int = 3
    prices: Mapping[str, Decimal] = field(default_factory=dict)
    price: Decimal | None = None  # for a month or season that `prices` lacks
    performance: PerformanceRules | None = None

    def __post_init__(self) -> None:
        self._refuse_negatives("hours_a_year", "first_month")
        if self.performance is None and self.price is not None:
            raise ValueError("price is for rules with a performance table: give each month's under prices")
        if self.performance and (self.penalty_factor or self.suspend_below is not None):
            raise ValueError("performance takes the place of penalty_factor and suspend_below: remove those")
        if self.first_month > 12:
            raise ValueError("first_month must be from 1 to 12")
        for month, price in self.prices.items():
            if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month) or price < 0:
                raise ValueError(f'a price is written as "2024-07" = 5000.00, not "{month}" = {price}')


@dataclass(frozen=True, slots=True, kw_only=True)
class RegistrationRules(_Table):
    keep_from: Decimal
    scale_from: Decimal
    lowest_hour: Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class Rules(_Table):
    """A program's rules. Each table of the TOML file is an attribute, or None where the file has none.

    A server fills a gap of up to `short_gap_minutes` in a site's readings. `gaps` says what a longer one
    gets: an "estimate", a reduction of "zero", or a "hold" on the statement. Raises ValueError for a figure
    out of range.
    """

    name: str
    currency: str
    smallest_unit: Decimal = ONE
    timezone: str = "UTC"
    holidays: str | None = None
    period_minutes: int = 60
    baseline: str = "max-4-5"
    energy: EnergyRules = EnergyRules()
    availability: AvailabilityRules | None = None
    voluntary: VoluntaryRules | None = None
    capacity: CapacityRules | None = None
    registration: RegistrationRules | None = None
    events: EventLimits | None = None
    gaps: Literal["estimate", "zero", "hold"] = "hold"
    short_gap_minutes: int = 15
    sources: Sources | None = None

    def __post_init__(self) -> None:
        self._refuse_negatives("smallest_unit", "period_minutes")
        if self.smallest_unit < Decimal("1e-9"):
            raise ValueError("smallest_unit must be at least 0.000000001")
        if 60 % self.period_minutes:
            raise ValueError("period_minutes must divide an hour")


def load_rules(source: str | os.PathLike[str] | Mapping[str, Any], /, **changes: Any) -> Rules:
    """A settlement preset by name, a TOML file of the same form, or a table such as `to_table` gives.

    `changes` replace keys, table by table: `capacity={"prices": {"2024-07": 5400}}`. A file's `baseline` may
    be a file beside it. Raises ValueError for an unknown name, or a key that is unknown, absent or wrong.
    """
    table = read_preset("settlement", source)
    if not isinstance(source, Mapping) and str(table.get("baseline")).endswith(".toml"):
        beside = os.path.join(os.path.dirname(source), table["baseline"])
        table["baseline"] = beside if os.path.isfile(beside) else table["baseline"]
    table = _merged(table, changes)
    rules = build(Rules, table, source)
    if rules.capacity and not rules.capacity.performance and isinstance(table["capacity"], Mapping):
        absent = [f"capacity.{key}: Field required" for key in _PENALTY_KEYS if key not in table["capacity"]]
        if absent:
            raise ValueError(f"{rules.name if isinstance(source, Mapping) else source}: {'; '.join(absent)}")
    zone(rules.timezone)
    return rules


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(table.get(key), Mapping)
        merged[key] = _merged(table[key], value) if both_tables else value
    return merged
