"""What the VTN tells its user about VENs, events, answers and readings."""

import functools
import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any, Generic, TypeVar

from ..schemas import Event, EventStatus, Opt, Period, Profile, ReportRequest, ResourceStatus, Unit

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Page(Generic[_T]):
    """Part of a list. Pass `next` as `cursor` for the following part; it is None on the last."""

    items: tuple[_T, ...]
    next: str | None = None

    def __iter__(self) -> Iterator[_T]:
        return iter(self.items)


class Delivery(StrEnum):
    """How the VTN's messages reach a VEN."""

    PULL = "pull"
    PUSH = "push"
    XMPP = "xmpp"
    WEBHOOK = "webhook"


@dataclass(frozen=True, slots=True, kw_only=True)
class VenRecord:
    """An enrolled VEN. The fields from `registration_id` to `address` are None unless it is registered."""

    ven_id: str
    name: str
    fingerprint: str | None
    jid: str | None
    revoked: bool
    groups: tuple[str, ...]
    resources: tuple[str, ...]
    trace: bool
    registered: bool
    registration_id: str | None
    registered_at: datetime | None
    profile: Profile | None
    delivery: Delivery | None
    address: str | None
    report_only: bool
    last_seen: datetime | None
    client_id: str | None = None
    """What it is known by over OpenADR 3."""
    certificate_expires_at: datetime | None = None
    """Known once the VEN has used its certificate with OpenADR 2.0."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ClientSecret:
    """The credentials of an OpenADR 3 client. The VTN keeps only a hash of the secret."""

    client_id: str
    client_secret: str = field(repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class BusinessClient:
    """A system that writes programs and events over OpenADR 3."""

    client_id: str
    name: str
    created_at: datetime


@dataclass(frozen=True, slots=True, kw_only=True)
class WebhookRecord:
    """An OpenADR 3 subscription. `waiting` counts its undelivered calls, and `error` says why they wait."""

    subscription_id: str
    client_id: str
    ven_id: str | None
    profile: Profile
    program_id: str | None
    objects: tuple[str, ...]
    urls: tuple[str, ...]
    waiting: int
    error: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Targets:
    """Who gets an event: each VEN that is named, is in one of the groups or has one of the resources.

    One text in place of a list raises ValueError.
    """

    ven_ids: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    resources: tuple[str, ...] = ()
    everyone: bool = False

    def __post_init__(self) -> None:
        for name in ("ven_ids", "groups", "resources"):
            values = getattr(self, name)
            if isinstance(values, str):
                raise ValueError(f"{name} must be a list of IDs, such as [{values!r}]")
            object.__setattr__(self, name, tuple(dict.fromkeys(values)))


@dataclass(frozen=True, slots=True, kw_only=True)
class EventRecord:
    """An event, with its status as of the call, and the VENs that it is for."""

    event: Event
    targets: Targets

    @property
    def event_id(self) -> str:
        """The event's ID."""
        return self.event.event_id

    @property
    def modification_number(self) -> int:
        """Its version, which counts from 0."""
        return self.event.modification_number

    @property
    def status(self) -> EventStatus:
        """Its status when this record was made."""
        return self.event.status


@dataclass(frozen=True, slots=True, kw_only=True)
class EventAnswer:
    """Where one VEN stands on one event."""

    event_id: str
    ven_id: str
    opt: Opt | None = None
    """None until it answers. An oadrCreateOpt outranks oadrCreatedEvent."""
    resource_opts: Mapping[str, Opt] = field(default_factory=dict)
    """Resources that it opted separately, for which `opt` does not count.
    Other kinds of target read like `device_classes:EVSE`."""
    modification_number: int | None = None
    """The version that it last answered."""
    code: int | None = None
    """200, or its reason for refusing the event, such as 460."""
    reason: str | None = None
    cancellation_accepted: bool | None = None
    """None until it answers a cancellation, which leaves `opt` as it was."""
    answered_at: datetime | None = None
    implied: bool = False
    """Whether the optIn stands only for delivery, as OpenADR 3 has no answers."""


@dataclass(frozen=True, slots=True, kw_only=True)
class OptSchedule:
    """Times for which a VEN has declared itself available (`Opt.IN`) or unavailable."""

    ven_id: str
    opt_id: str
    opt: Opt
    reason: str
    windows: tuple[Period, ...]
    resources: tuple[str, ...]
    """Empty for the whole VEN."""
    market_context: str | None
    received_at: datetime
    cancelled_at: datetime | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Availability:
    """A VEN that is available for all of a period, wholly or with some of its resources."""

    ven_id: str
    whole: bool
    resources: tuple[str, ...]
    """Those of its known resources that are available."""
    unavailable_resources: tuple[str, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Reading:
    """One value of one data point. `duration` is None for a value at an instant."""

    ven_id: str
    specifier_id: str
    r_id: str
    start: datetime
    duration: timedelta | None
    value: float | None
    unit: Unit | None
    report_type: str
    reading_type: str
    quality: str | None
    status: ResourceStatus | None
    confidence: int | None
    accuracy: float | None
    feed: str | None
    """Green Button data, as XML."""
    sequence: int
    """Rises in the order of storing, with gaps. A correction gets a new one."""


class _UnfrozenReading(Reading):
    """A Reading that can still be assigned to. A frozen class's constructor takes four times as long."""

    __slots__ = ()
    __setattr__ = object.__setattr__
    __delattr__ = object.__delattr__


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadingRun:
    """Readings of one data point that came together, as arrays. The other fields are as in `Reading`."""

    ven_id: str
    specifier_id: str
    r_id: str
    starts: Sequence[int]
    """Microseconds since 1970 UTC, rising."""
    values: "array[float]"
    """NaN where a reading has no number."""
    duration: timedelta | None
    unit: Unit | None
    report_type: str
    reading_type: str
    quality: str | None
    status: ResourceStatus | None
    confidence: int | None
    accuracy: float | None
    feed: str | None
    first_sequence: int
    """The `sequence` of the first reading. Each of the others has the next number."""
    is_correction: bool
    """Whether these replaced different readings with the same starts."""
    shard_key: int
    """The same for all of a VEN's readings. Its shard is `shard_key % shard_count`."""

    def readings(self) -> list[Reading]:
        """Return the run as one `Reading` for each value."""
        found = []
        for sequence, (start, value) in enumerate(
            zip(self.starts, self.values, strict=True), self.first_sequence
        ):
            new: Any = object.__new__(_UnfrozenReading)
            new.ven_id, new.specifier_id, new.r_id = self.ven_id, self.specifier_id, self.r_id
            new.start, new.duration, new.sequence = _moment(start), self.duration, sequence
            new.value, new.quality = None if math.isnan(value) else value, self.quality
            new.unit, new.report_type, new.reading_type = self.unit, self.report_type, self.reading_type
            new.status, new.feed = self.status, self.feed
            new.confidence, new.accuracy = self.confidence, self.accuracy
            new.__class__ = Reading
            found.append(new)
        return found


@dataclass(frozen=True, slots=True, kw_only=True)
class ReadingBatch:
    """What `Vtn.follow_readings` found, in order of storing."""

    runs: tuple[ReadingRun, ...]
    sequence: int
    """Where to go on from. Store it together with your results."""
    more: bool
    """Whether to ask again at once."""


@functools.lru_cache(maxsize=4096)  # a fleet's meters keep the same times
def _moment(micros: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=micros)


class RequestState(StrEnum):
    """How far a request for a report has got."""

    REQUESTED = "requested"
    ACTIVE = "active"
    REFUSED = "refused"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportRequestRecord:
    """A request that the VTN has made for a VEN's report."""

    ven_id: str
    report_request_id: str
    """What to give `cancel_report`. It stays the same when the VTN has to ask again."""
    request: ReportRequest
    state: RequestState
    reason: str | None
    automatic: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class TracedMessage:
    """A message exchanged with a traced VEN."""

    at: datetime
    sent: bool
    kind: str
    """The payload's element, such as `oadrPoll`."""
    xml: bytes
    error: str | None
    """Why it could not be read, if so."""
