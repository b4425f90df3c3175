"""The small values that pass between a VEN and its handlers."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from ..schemas import Code, Event, EventStatus, Opt, ResourceStatus


@dataclass(frozen=True, slots=True)
class Resource:
    """A load, meter or building behind the VEN, which an event can target by its ID or its device class."""

    resource_id: str
    device_class: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Push:
    """Where a VEN listens for pushes, or under OpenADR 3 for webhooks.

    `address` is the base URL that the VTN is given, if not host and port.
    """

    host: str = "127.0.0.1"
    port: int = 0
    address: str | None = None
    vtn_fingerprints: tuple[str, ...] = ()
    """Of the certificates that the VTN calls with. Without them, it must show one for its URL's host."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Registration:
    """What the VTN gave this VEN. Only a 2.0b VEN has a `registration_id`."""

    ven_id: str
    registration_id: str | None
    vtn_id: str | None
    poll_interval: timedelta | None


@dataclass(frozen=True, slots=True, kw_only=True)
class KnownEvent:
    """An event as this VEN runs it: `start`, `end` and `status` include its random offset.

    `start` and `end` are on the VEN's own clock, even while that is wrong and the VEN goes by the VTN's time.
    """

    event: Event
    opt: Opt | None
    """None until the handlers have decided."""
    start: datetime
    end: datetime | None
    status: EventStatus
    repeats_every: timedelta | None = None
    """The length of one pass, if its intervals repeat, as OpenADR 3's can."""


class EventChange(StrEnum):
    """What has happened to an event.

    The first three are the VTN's doing. The last three come only for events that the VEN takes part in.
    """

    NEW = "new"
    MODIFIED = "modified"
    CANCELLED = "cancelled"
    RAMP_UP = "ramp_up"
    STARTED = "started"
    ENDED = "ended"


@dataclass(frozen=True, slots=True)
class Reading:
    """A value with a `schemas.Quality`. With no value, it is a placeholder and its quality must be bad."""

    value: float | ResourceStatus | None
    quality: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    """How a VEN is doing, for a status light or a watchdog. Its times are on the VEN's clock."""

    last_contact: datetime | None
    """When the VTN last answered or called, since the start."""
    last_error: str | None
    """The latest problem since the start, even if it has passed."""
    last_error_at: datetime | None
    """When that problem was last seen."""
    problems: tuple[str, ...]
    """What is wrong now, with the VTN, the registration, the state file, the clock or a handler."""

    @property
    def is_ok(self) -> bool:
        """Whether the VEN has reached its VTN, and has no problem now."""
        return self.last_contact is not None and not self.problems


@dataclass(frozen=True, slots=True)
class Answer:
    """What a VEN tells its VTN about an event: the opt, a response code, and a reason if there is one."""

    opt: Opt
    code: int = Code.OK
    reason: str | None = None


class Decline(Exception):
    """An opt-out with an error code, such as 460 or 462, and a reason for the VTN. Raise it in `on_event`.

    Raises ValueError for a code that is not 4xx.
    """

    def __init__(self, code: int = Code.DEPLOYMENT_ERROR, reason: str = "") -> None:
        if not 400 <= code <= 499:
            raise ValueError(f"an event is declined with a 4xx code, not {code}; to opt out, return Opt.OUT")
        super().__init__(f"{int(code)} {reason}".strip())
        self.code = int(code)
        self.reason = reason
