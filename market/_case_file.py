"""A settlement case: customers with their meter files, and events. `negawatt settle` reads it from TOML."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

from ._money import ONE, ZERO
from ._presets import Strict, build, read_toml
from ._statement import DeliveryKind


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadOptions(Strict):
    """The reader's options, in the command line's words."""

    tz: str | None = None
    unit: str | None = None
    stamp: Literal["start", "end"] | None = None
    column: str | int | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    interval: Literal[1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    select: str | int | None = None
    register: bool | None = None
    duplicates: Literal["missing", "first", "last"] | None = None
    skip_bad_rows: bool | None = None
    flow: Literal["import", "export", "net", "output"] | None = None
    multiplier: float | None = None

    def options(self) -> dict[str, Any]:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        given |= {name: str(given[name]) for name in ("column", "sheet", "select") if name in given}
        if self.interval:
            given["interval"] = timedelta(minutes=self.interval)
        if self.decimal:
            given["decimal"] = "." if self.decimal == "point" else ","
        return given


@dataclass(frozen=True, slots=True, kw_only=True)
class Customer(Strict):
    name: str
    capacity_kw: Decimal
    share: Decimal = ONE
    meter: str | None = None
    read: ReadOptions = ReadOptions()
    method: str | None = None
    adjustment: Literal["additive", "ratio", "none"] | None = None
    reference_kw: float | None = None
    abnormal_days: Literal["low", "low-and-high"] | None = None
    exclude: tuple[date, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Event(Strict):
    start: datetime
    end: datetime
    price: Decimal | tuple[Decimal, ...] | None = None
    ordered_kw: Decimal | tuple[Decimal, ...] | None = None
    kind: DeliveryKind = "mandatory"
    offered_kw: Decimal = ZERO
    bid_price: Decimal = ZERO
    bid_day: date | None = None
    hour_ahead: bool = False
    uncapped: bool = False
    reductions_kwh: Mapping[str, tuple[Decimal, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not all(1970 <= moment.year < 2200 for moment in (self.start, self.end)):
            raise ValueError("an event must lie between 1970 and 2199")


@dataclass(frozen=True, slots=True, kw_only=True)
class Case(Strict):
    rules: str
    customers: tuple[Customer, ...]
    events: tuple[Event, ...] = ()
    changes: Mapping[str, Any] = field(default_factory=dict)
    month: str | None = None
    first_day: date | None = None
    last_day: date | None = None
    days_out: tuple[date, ...] = ()
    extra_holidays: tuple[date, ...] = ()
    extra_workdays: tuple[date, ...] = ()
    exclude: tuple[date, ...] = ()
    carried_penalty: Decimal = ZERO
    low_days: int = 0
    performance_factor: Decimal | None = None


def load_case(path: Path) -> Case:
    return build(Case, read_toml(path), path)
