"""One message as it was on the wire, and what the protocol says about each kind."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from functools import cached_property

from lxml import etree

from ._views import Event, Report, Request
from ._xml import OADR_A, Element, Node, make, parse


class Role(StrEnum):
    VTN = "VTN"
    VEN = "VEN"

    @property
    def other(self) -> "Role":
        return Role.VEN if self is Role.VTN else Role.VTN


VTN, VEN = Role.VTN, Role.VEN
BOTH = (VTN, VEN)

# A request, its service, and the payload that answers it.
_EXCHANGES = (
    ("oadrQueryRegistration", "EiRegisterParty", "oadrCreatedPartyRegistration"),
    ("oadrCreatePartyRegistration", "EiRegisterParty", "oadrCreatedPartyRegistration"),
    ("oadrCancelPartyRegistration", "EiRegisterParty", "oadrCanceledPartyRegistration"),
    ("oadrRequestReregistration", "EiRegisterParty", "oadrResponse"),
    ("oadrRequestEvent", "EiEvent", "oadrDistributeEvent"),
    ("oadrCreatedEvent", "EiEvent", "oadrResponse"),
    ("oadrCreateOpt", "EiOpt", "oadrCreatedOpt"),
    ("oadrCancelOpt", "EiOpt", "oadrCanceledOpt"),
    ("oadrRegisterReport", "EiReport", "oadrRegisteredReport"),
    ("oadrCreateReport", "EiReport", "oadrCreatedReport"),
    ("oadrUpdateReport", "EiReport", "oadrUpdatedReport"),
    ("oadrCancelReport", "EiReport", "oadrCanceledReport"),
)
ANSWER = {request: answer for request, _, answer in _EXCHANGES}
SERVICE = {
    name: service
    for request, service, answer in _EXCHANGES
    for name in (request, answer)
    if name != "oadrResponse"
} | {"oadrPoll": "OadrPoll"}


@dataclass(eq=False, kw_only=True)
class Message:
    """A request or a reply. One with no payload (an empty reply, an HTTP error, silence) has the name ""."""

    raw: bytes
    sender: Role
    time: datetime
    number: int = 0  # its place in the transcript; 0 if nothing came
    provoking: bool = False  # wrong on purpose, to see what the peer does
    reply_to: "Message | None" = None  # the request that the transport pairs it with
    answers: "Message | None" = None  # the request that it answers; in pull, that came in reply to a poll
    answer: "Message | None" = None
    path: str | None = None  # of an HTTP request
    headers: Mapping[str, str] | None = None  # with names in lower case; None over XMPP
    failure: str = ""  # an HTTP status but 200, an XMPP error, or why nothing came
    root: Element | None = field(init=False, default=None)
    unreadable: str = field(init=False, default="")

    def __post_init__(self) -> None:
        if self.raw.strip():
            try:
                self.root = parse(self.raw)
            except ValueError as error:
                self.unreadable = str(error)

    @cached_property
    def body(self) -> Node:
        """The payload's own element, inside the envelope if there is one."""
        if self.root is None or self.failure:
            return Node(make("oadr:nothing"))
        return next(iter(Node(self.root).all("oadrSignedObject/*")), Node(self.root))

    @cached_property
    def name(self) -> str:
        return self.body.name if self.body.name.startswith("oadr") else ""

    @cached_property
    def profile(self) -> str:
        return "2.0a" if etree.QName(self.body.element).namespace == OADR_A else "2.0b"

    @cached_property
    def fields(self) -> Node:
        """Where the IDs and the eiResponse are, which for two payloads is one level down."""
        return self.body.one("eiCreatedEvent") or self.body.one("eiRequestEvent") or self.body

    @cached_property
    def code(self) -> int | None:
        return self.fields.integer("eiResponse/responseCode")

    @property
    def accepted(self) -> bool:
        return self.code is not None and 200 <= self.code < 300

    @property
    def refused(self) -> bool:
        return self.code is not None and 400 <= self.code < 500

    @property
    def registers(self) -> bool:
        """Some VTNs refuse a registration with code 200, and just leave the IDs out."""
        return self.accepted and self.body.has("registrationID") and bool(self.ven_id)

    @property
    def provoked(self) -> bool:
        return any(each is not None and each.provoking for each in (self.answers, self.reply_to))

    @property
    def initiated(self) -> bool:
        """Whether the sender began this exchange, itself or by way of a poll."""
        return self.answers is None and self.name in (*ANSWER, "oadrDistributeEvent")

    @property
    def request_id(self) -> str:
        return self.fields.text("requestID")

    @property
    def ven_id(self) -> str:
        return self.fields.text("venID")

    @cached_property
    def events(self) -> list[Event]:
        return [Event(each.element) for each in self.body.all("oadrEvent")]

    @cached_property
    def reports(self) -> list[Report]:
        return [Report(each.element) for each in self.body.all("oadrReport")]

    @cached_property
    def requests(self) -> list[Request]:
        return [Request(each.element) for each in self.body.all("oadrReportRequest")]

    @cached_property
    def responses(self) -> list[Node]:
        return self.fields.all("eventResponses/eventResponse")

    @property
    def cancelled_requests(self) -> list[str]:
        if self.name == "oadrCancelReport":
            return self.body.texts("reportRequestID")
        return self.body.texts("oadrCancelReport/reportRequestID")

    def event(self, event_id: str) -> Event | None:
        return next((each for each in self.events if each.id == event_id), None)

    def describe(self) -> str:
        """What came, to follow the word "got"."""
        if self.failure:
            excerpt = " ".join(self.raw.decode(errors="replace").split())[:120]
            return self.failure + (f" ({excerpt!r})" if excerpt and self.root is None else "")
        if not self.name:
            return "a body that is not OpenADR" if self.raw.strip() else "an empty reply"
        if self.code is None:
            return self.name
        reason = "" if self.accepted else self.fields.text("eiResponse/responseDescription")[:160]
        return f"{self.name} with code {self.code}" + (f" ({reason!r})" if reason else "")
