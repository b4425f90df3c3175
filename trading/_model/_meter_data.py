"""The records and queries of meter data. Some are stored as JSON, so fields may only be added."""

from datetime import date
from typing import Literal

from ._fields import Id, Model, Moment, SlotBoundary, Text
from ._parties import MethodName
from ._trades import OrderKind

FlagReason = Literal["spike", "unit-slip", "zeros", "future", "mismatch", "revision"]
FlagStatus = Literal["open", "accepted", "rejected", "cleared"]


class MeterQuery(Model):
    """A span of a site's meter data, and the length of its intervals."""

    start: SlotBoundary
    end: SlotBoundary
    minutes: Literal[5, 15, 30, 60] = 15


class MeterValue(Model):
    """A site's energy in one interval."""

    start: Moment
    kwh: float | None
    """What baselines and payments use. It never includes a suspect value."""
    quality: Literal["measured", "estimated", "revised", "suspect", "missing"] = "measured"
    """That of the interval's most doubtful 5 minutes. `revised` is a VEN's change that waits for review."""
    source: Literal["report", "file"] | None = None
    """`file` if a meter file gives any of the interval."""
    suspect_kwh: float | None = None
    """What the interval would be if its suspect values were accepted."""
    earlier_kwh: float | None = None
    """What the interval would be if its VEN's revisions were rejected."""


class MeterData(Model):
    """A site's energy, interval by interval."""

    site_id: str
    minutes: int
    values: tuple[MeterValue, ...]


class MeterImport(Model):
    """Meter data that an operator has imported for a site."""

    site_id: str
    start: Moment
    end: Moment
    readings: int
    total_kwh: float
    slots_changed: int
    """The 5-minute slots in which it differs from the files before it."""
    id: str | None = None
    """None for a preview."""
    status: Literal["preview", "imported", "withdrawn"] = "imported"
    slots_suspect: int = 0
    """The 5-minute slots that failed validation when it was imported."""
    warnings: tuple[str, ...] = ()
    """What the checks against the site found."""
    reported_ratio: float | None = None
    """Its energy over the telemetry's, where the two overlap."""
    imported_at: Moment | None = None
    imported_by: str | None = None
    withdrawn_at: Moment | None = None
    withdrawn_by: str | None = None
    withdrawal_reason: str | None = None


class MeterFileImport(MeterImport):
    """An import, with how its file was read."""

    assumptions: tuple[str, ...]
    """What the file left open, and how it was read."""
    skipped_lines: dict[int, str]
    left_out: tuple[str, ...] = ()
    """The file's channels that were not read."""
    netted: bool = False
    """Whether its export was taken off its import."""


class MeterFlag(Model):
    """Values that wait for an operator: suspect ones, or ones that a VEN has revised."""

    id: str
    site_id: str
    customer_id: str
    reason: FlagReason
    explanation: str
    start: Moment
    end: Moment
    import_id: str | None = None
    """None for telemetry."""
    status: FlagStatus = "open"
    """`cleared` means that the values were replaced or withdrawn before anyone reviewed them."""
    raised_at: Moment
    reviewed_at: Moment | None = None
    reviewed_by: str | None = None
    note: str | None = None


class MeterReview(Model):
    """An operator's verdict on a flag's values: all of them, or those from `start` to `end`."""

    note: Text | None = None
    start: SlotBoundary | None = None
    end: SlotBoundary | None = None


class BaselineQuery(Model):
    """The span and the rules of a baseline."""

    start: SlotBoundary
    end: SlotBoundary
    kind: OrderKind = "reliability"
    """The program whose rules apply."""
    method: MethodName | None = None
    """By default, that of the site's contract or of the program."""
    program_id: Id | None = None
    """A program to take in place of the default one of `kind`."""


class SiteBaselinePeriod(Model):
    """One period of a site's baseline, with the days that it comes from."""

    start: Moment
    end: Moment
    baseline_kwh: float | None
    actual_kwh: float | None
    days_used: dict[date, float]
    """Each with its load in kWh."""
    days_dropped: dict[date, str]
    """Each with the reason."""


class SiteBaseline(Model):
    """What a site would have used over a span, with the working."""

    site_id: str
    method: str
    adjustment_kw: float
    periods: tuple[SiteBaselinePeriod, ...]
    notes: tuple[str, ...]
