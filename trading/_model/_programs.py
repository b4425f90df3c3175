"""The records of programs. Each is stored as its JSON, so fields may only be added.

A program is stored as its versions. The first holds all of its terms, and each later one only what it
changes. The terms on a day are those changes that are effective by then, applied in order of date.
"""

from collections.abc import Iterable, Mapping
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ._fields import Day, Id, Kw, Model, Moment, Price, Span, Text
from ._parties import MethodName
from ._trades import CurveStep, OrderKind

PeriodMinutes = Literal[5, 10, 15, 20, 30, 60]
_Days = Annotated[tuple[Day, ...], Field(max_length=1000)]


def check_curve_order(curve: tuple[CurveStep, ...]) -> tuple[CurveStep, ...]:
    """Return a purchase curve. Raises ValueError unless its quantities rise and its prices fall."""
    for n in range(1, len(curve)):
        if curve[n].up_to <= curve[n - 1].up_to or curve[n].price > curve[n - 1].price:
            raise ValueError("list the steps by rising quantity and falling price")
    return curve


def _check_step(step: timedelta) -> timedelta:
    if step < timedelta(minutes=1):
        raise ValueError("must be at least 1 minute")
    return step


class OrderLimits(Model):
    """When a program's orders may fall, and how many there may be. Times are on the program's clock."""

    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()
    """The season, from its first month to its last, with January as 1. Empty for the whole year."""
    windows: Annotated[tuple[tuple[time, time], ...], Field(max_length=24)] = ()
    """An order must lie within one of these. Empty for any time of day."""
    workdays_only: bool = False
    notice: Span = timedelta(0)
    step: Annotated[Span, AfterValidator(_check_step)] = timedelta(minutes=5)
    """An order starts and ends on a multiple of this. Only a CIM activation can miss a 5-minute mark."""
    min_duration: Span = timedelta(0)
    max_duration: Span = timedelta(hours=24)
    max_per_day: Annotated[int, Field(ge=1)] | None = None
    max_per_year: Annotated[int, Field(ge=1)] | None = None
    max_hours_a_year: Annotated[float, Field(gt=0)] | None = None
    nomination_notice: Span | None = None
    """How long before a month begins its nominations close. Without it, they stay open during the month."""

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if self.min_duration > self.max_duration:
            raise ValueError("min_duration is above max_duration")
        if len(set(self.months)) < len(self.months):
            raise ValueError("months must list each of the season's months once")
        if sum(a > b for a, b in zip(self.months, self.months[1:] + self.months[:1], strict=True)) > 1:
            raise ValueError("months must run in order, from the season's first to its last")
        if any(clock.tzinfo for window in self.windows for clock in window):
            raise ValueError("windows are on the program's clock, and take no offset")
        return self


class AuctionTerms(Model):
    """How a spot program's auctions close and clear."""

    curve: Annotated[tuple[CurveStep, ...], Field(min_length=1), AfterValidator(check_curve_order)] = (
        CurveStep(up_to=0.5, price=Decimal(4000)),
        CurveStep(up_to=0.9, price=Decimal(1300)),
        CurveStep(up_to=1.0, price=Decimal(100)),
    )
    """The purchase curve of an auction that gives none."""
    reference_cap: Annotated[float, Field(gt=0)] = 1.5
    """The reference quantity is held to this many times what is offered."""
    day_ahead_gate: time = time(15)
    """On the day before delivery."""
    hour_ahead_gate: Span = timedelta(hours=1)


class ProgramChange(Model):
    """A new version of a program. What is left out stays as it was, and null removes a value."""

    effective: Day | None = None
    """The first day on which it applies; by default, today."""
    reason: Text | None = None
    name: Text | None = None
    timezone: Text | None = None
    holidays: Text | None = None
    extra_holidays: _Days | None = None
    working_days: _Days | None = None
    currency: Text | None = None
    period_minutes: PeriodMinutes | None = None
    baseline: MethodName | None = None
    baseline_rules: dict[str, Any] | None = None
    """Keys that replace the baseline's, as in its preset: `{"low_usage": {"replace": true}}`."""
    price: Price | None = None
    limits: OrderLimits | None = None
    """Only the limits that are given change."""
    auction: AuctionTerms | None = None
    rules: dict[str, Any] | None = None
    """Payment rules, table by table, as in a preset: `{"capacity": {"prices": {"2027-07": "22.40"}}}`."""


class NewProgram(ProgramChange):
    """A program to be made from a preset. The other fields replace the preset's terms."""

    id: Id
    preset: MethodName
    kind: OrderKind | None = None
    """The type of program; by default, the one that the preset is for."""


class Program(Model):
    """A program's terms as they stand on one day."""

    id: str
    kind: OrderKind
    preset: str
    version: int
    """The highest version that these terms include."""
    effective: date
    """The day since which they have stood."""
    name: str
    timezone: str
    holidays: str | None = None
    """The public holidays' region, such as `KR` or `US-CA`."""
    extra_holidays: tuple[date, ...] = ()
    working_days: tuple[date, ...] = ()
    """Weekend days and public holidays that count as working days."""
    currency: str
    period_minutes: PeriodMinutes
    baseline: str
    baseline_rules: dict[str, Any] = Field(default_factory=dict)
    """Where the program departs from that baseline's preset."""
    price: Decimal | None = None
    """The payment per kWh, where an order gives none."""
    limits: OrderLimits = OrderLimits()
    auction: AuctionTerms | None = None
    """For a spot program."""
    rules: dict[str, Any] = Field(default_factory=dict)
    """The payment rules, in the form of a settlement preset."""


class ProgramVersion(Model):
    """One change to a program. It is never edited."""

    id: str
    program_id: str
    version: int
    effective: date
    changes: dict[str, Any]
    """The terms that it sets. The first version sets them all."""
    reason: str | None = None
    created_at: Moment
    created_by: str


class FrozenRules(Model):
    """A program's terms as a trade or a month keeps them, with all that they took from elsewhere."""

    id: str
    program: Program
    baseline: dict[str, Any] | None
    """The baseline method, in the form of its preset."""
    years: tuple[int, int]
    """The first and last year that `holidays` covers."""
    holidays: dict[date, str]


class NewNomination(Model):
    """The capacity that a resource offers to a program for one month. Give `sites_kw`, `kw` or neither."""

    sites_kw: Annotated[dict[Id, Kw], Field(min_length=1)] | None = None
    """By site. By default, every primary site of the resource, at its contract's capacity."""
    kw: Kw | None = None
    """A total, to be shared among the primary sites in proportion to their capacity."""
    late_reason: Text | None = None
    """Why it is entered after the program's deadline, as when the utility had it in time. It is audited."""

    @model_validator(mode="after")
    def _check_one_amount(self) -> Self:
        if self.sites_kw is not None and self.kw is not None:
            raise ValueError("give sites_kw or kw, not both")
        return self


class Nomination(Model):
    """A resource's capacity in a program for one month. A participant sees only its own sites."""

    id: str
    program_id: str
    month: str
    resource_id: str
    kw: float
    sites_kw: dict[str, float]
    submitted_at: Moment
    late_reason: str | None = None


def terms_on(versions: Iterable[ProgramVersion], day: date) -> Program:
    """Return a program's terms on a day. Before the first version's date, they are that version's."""
    first, *later = versions
    applied = [first, *sorted((v for v in later if v.effective <= day), key=lambda v: v.effective)]
    terms: dict[str, Any] = {}
    for version in applied:
        terms = apply_changes(terms, version.changes)
    dating = {"version": max(v.version for v in applied), "effective": max(v.effective for v in applied)}
    return Program.model_validate(terms | dating | {"id": first.program_id})


def apply_changes(terms: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `terms` with `changes` applied, table by table. None removes a key, as in RFC 7396."""
    merged = dict(terms)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, Mapping):
            merged[key] = apply_changes(old if isinstance(old := terms.get(key), Mapping) else {}, value)
        else:
            merged[key] = value
    return merged


def find_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changes that `apply_changes` needs to turn `old` into `new`."""
    changes: dict[str, Any] = {}
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if isinstance(before, Mapping) and isinstance(after, Mapping):
            if inner := find_changes(before, after):
                changes[key] = inner
        elif before != after:
            changes[key] = after
    return changes
