"""The 23 payloads. Each class is named as its element is, without the leading `oadr`."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Annotated, ClassVar

from ._events import Event, EventResponse, EventVersion
from ._intervals import Period
from ._layout import ONLY_2B
from ._namespaces import XML_PROFILES, Profile
from ._reports import Report, ReportRequest
from ._scalars import RESPONSE_CODE, URI, one_of
from ._targets import Target
from ._vocabulary import Code, EventStatus, Opt, OptReason, Service, TransportName

SCHEMA_VERSION = one_of("SchemaVersion", XML_PROFILES, extensible=True)
_PROFILE = one_of("Profile", XML_PROFILES)

_RequestId = Annotated[str, "pyld:requestID"]
_VenId = Annotated[str, "ei:venID"]
_OptionalVenId = Annotated[str | None, "ei:venID?"]
_OptionalRegistrationId = Annotated[str | None, "ei:registrationID?"]
_Pending = Annotated[tuple[str, ...], "oadr:oadrPendingReports/ei:reportRequestID*"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """The result of a request (`eiResponse`). `request_id` echoes the request's."""

    code: Annotated[int, "ei:responseCode", RESPONSE_CODE] = Code.OK
    description: Annotated[str | None, "ei:responseDescription?"] = None
    request_id: _RequestId = ""

    @property
    def ok(self) -> bool:
        """Whether the code is one of success."""
        return 200 <= self.code < 300


_Outcome = Annotated[Outcome, "ei:eiResponse"]
_OK = Outcome()


PART_KINDS = (Event, EventResponse, Report, ReportRequest)  # each is judged alone, whatever stands beside it


@dataclass(frozen=True, slots=True, kw_only=True)
class InvalidPart:
    """An event, answer, report or report request that was left out of a message because it is invalid.

    `kind` is the class that it would have had, and `reason` says where and how it is invalid. The other
    fields are those of that class, and None where it has none or where they could not be read.
    """

    kind: type[Event | EventResponse | Report | ReportRequest]
    reason: str
    event_id: str | None = None
    modification_number: int | None = None
    status: EventStatus | None = None
    response_required: bool | None = None
    request_id: str | None = None
    report_request_id: str | None = None
    specifier_id: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Message:
    """The base class of all payloads. `service` is the endpoint that the payload is sent to.

    `invalid_parts` lists what `decode(partial=True)` left out. It is never encoded.
    """

    service: ClassVar[Service]
    schema_version: str = Profile.B  # rule 509
    invalid_parts: tuple[InvalidPart, ...] = field(default=(), repr=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class Poll(Message):
    """A pull VEN's request for the VTN's next message."""

    service = Service.POLL
    ven_id: _VenId


@dataclass(frozen=True, slots=True, kw_only=True)
class Response(Message):
    """A plain acknowledgement or error, and the reply to a poll when there is nothing to send."""

    service = Service.REGISTRATION  # it is a request only when it acknowledges RequestReregistration
    outcome: _Outcome = _OK
    ven_id: Annotated[str | None, "ei:venID?", ONLY_2B] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RequestEvent(Message):
    """A VEN's request for its current events, up to `reply_limit` of them."""

    service = Service.EVENT
    request_id: Annotated[str, "pyld:eiRequestEvent/pyld:requestID"] = ""
    ven_id: Annotated[str, "pyld:eiRequestEvent/ei:venID"]
    reply_limit: Annotated[int | None, "pyld:eiRequestEvent/pyld:replyLimit?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class DistributeEvent(Message):
    """All of a VEN's current events. One that is left out counts as cancelled."""

    service = Service.EVENT
    outcome: Annotated[Outcome | None, "ei:eiResponse?"] = None
    request_id: _RequestId
    vtn_id: Annotated[str, "ei:vtnID"]
    events: Annotated[tuple[Event, ...], "oadr:oadrEvent*"] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedEvent(Message):
    """A VEN's answers to events."""

    service = Service.EVENT
    outcome: Annotated[Outcome, "pyld:eiCreatedEvent/ei:eiResponse"] = _OK
    responses: Annotated[
        tuple[EventResponse, ...], "pyld:eiCreatedEvent/ei:eventResponses?/ei:eventResponse*"
    ] = ()
    ven_id: Annotated[str, "pyld:eiCreatedEvent/ei:venID"]


@dataclass(frozen=True, slots=True, kw_only=True)
class CreateOpt(Message):
    """A VEN's opt in or out: a schedule, which has `windows`, or an opt for one `event`."""

    service = Service.OPT
    opt_id: Annotated[str, "ei:optID"]
    opt: Annotated[Opt, "ei:optType"]
    reason: Annotated[str, "ei:optReason", one_of("OptReason", OptReason, extensible=True)]
    market_context: Annotated[str | None, "emix:marketContext?", URI] = None
    ven_id: _VenId
    windows: Annotated[tuple[Period, ...] | None, "xcal:vavailability?/xcal:components/xcal:available*"] = (
        None
    )
    created_at: Annotated[datetime, "ei:createdDateTime"]
    request_id: _RequestId = ""
    event: Annotated[EventVersion | None, "ei:qualifiedEventID?"] = None
    target: Annotated[Target, "ei:eiTarget"] = Target()  # noqa: RUF009 (immutable)
    device_class: Annotated[Target | None, "oadr:oadrDeviceClass?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedOpt(Message):
    """The reply to `CreateOpt`."""

    service = Service.OPT
    outcome: _Outcome = _OK
    opt_id: Annotated[str, "ei:optID"]


@dataclass(frozen=True, slots=True, kw_only=True)
class CancelOpt(Message):
    """A VEN's withdrawal of an opt."""

    service = Service.OPT
    request_id: _RequestId = ""
    opt_id: Annotated[str, "ei:optID"]
    ven_id: _VenId


@dataclass(frozen=True, slots=True, kw_only=True)
class CanceledOpt(Message):
    """The reply to `CancelOpt`."""

    service = Service.OPT
    outcome: _Outcome = _OK
    opt_id: Annotated[str | None, "ei:optID?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RegisterReport(Message):
    """The metadata of all the reports that a party offers."""

    service = Service.REPORT
    request_id: _RequestId = ""
    reports: Annotated[tuple[Report, ...], "oadr:oadrReport*"] = ()
    ven_id: _OptionalVenId = None
    report_request_id: Annotated[str | None, "ei:reportRequestID?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RegisteredReport(Message):
    """The reply to `RegisterReport`, which can already request some of the reports."""

    service = Service.REPORT
    outcome: _Outcome = _OK
    requests: Annotated[tuple[ReportRequest, ...], "oadr:oadrReportRequest*"] = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CreateReport(Message):
    """A request for reports that the other party has offered."""

    service = Service.REPORT
    request_id: _RequestId = ""
    requests: Annotated[tuple[ReportRequest, ...], "oadr:oadrReportRequest+"]
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedReport(Message):
    """The acknowledgement of report requests. `pending` has the IDs of those still to be served."""

    service = Service.REPORT
    outcome: _Outcome = _OK
    pending: _Pending = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CancelReport(Message):
    """The cancellation of report requests. `report_to_follow` asks for one last report."""

    service = Service.REPORT
    request_id: _RequestId = ""
    report_request_ids: Annotated[tuple[str, ...], "ei:reportRequestID+"]
    report_to_follow: Annotated[bool, "pyld:reportToFollow"] = False
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CanceledReport(Message):
    """The reply to `CancelReport`. `pending` has the IDs of the requests still to be served."""

    service = Service.REPORT
    outcome: _Outcome = _OK
    pending: _Pending = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class UpdateReport(Message):
    """A delivery of the data of requested reports."""

    service = Service.REPORT
    request_id: _RequestId = ""
    reports: Annotated[tuple[Report, ...], "oadr:oadrReport*"] = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class UpdatedReport(Message):
    """The reply to `UpdateReport`, which can also cancel report requests."""

    service = Service.REPORT
    outcome: _Outcome = _OK
    cancel: Annotated[CancelReport | None, "oadr:oadrCancelReport?"] = None
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class QueryRegistration(Message):
    """A VEN's question of what a VTN supports, which registers nothing."""

    service = Service.REGISTRATION
    request_id: _RequestId = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatePartyRegistration(Message):
    """A VEN's request to register or, with `registration_id`, to renew its registration."""

    service = Service.REGISTRATION
    request_id: _RequestId = ""
    registration_id: _OptionalRegistrationId = None
    ven_id: _OptionalVenId = None
    profile: Annotated[Profile, "oadr:oadrProfileName", _PROFILE] = Profile.B
    transport: Annotated[TransportName, "oadr:oadrTransportName"] = TransportName.HTTP
    transport_address: Annotated[str | None, "oadr:oadrTransportAddress?"] = None
    report_only: Annotated[bool, "oadr:oadrReportOnly"] = False
    xml_signature: Annotated[bool, "oadr:oadrXmlSignature"] = False
    ven_name: Annotated[str | None, "oadr:oadrVenName?"] = None
    http_pull: Annotated[bool | None, "oadr:oadrHttpPullModel?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class SupportedProfile:
    """A profile that a VTN serves, with its transports."""

    profile: Annotated[Profile, "oadr:oadrProfileName", _PROFILE]
    transports: Annotated[
        tuple[TransportName, ...], "oadr:oadrTransports/oadr:oadrTransport+/oadr:oadrTransportName"
    ]


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyValue:
    """One named setting of a service or an extension."""

    key: Annotated[str, "oadr:oadrKey"]
    value: Annotated[str, "oadr:oadrValue"]


@dataclass(frozen=True, slots=True, kw_only=True)
class ServiceInfo:
    """A VTN's settings for one service."""

    service: Annotated[Service, "oadr:oadrServiceName"]
    info: Annotated[tuple[KeyValue, ...], "oadr:oadrInfo+"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Extension:
    """An extension of the protocol that a VTN announces."""

    name: Annotated[str, "oadr:oadrExtensionName"]
    info: Annotated[tuple[KeyValue, ...], "oadr:oadrInfo*"] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedPartyRegistration(Message):
    """The reply to a registration or a query: the VEN's IDs, and what the VTN supports."""

    service = Service.REGISTRATION
    outcome: _Outcome = _OK
    registration_id: _OptionalRegistrationId = None
    ven_id: _OptionalVenId = None
    vtn_id: Annotated[str, "ei:vtnID"]
    profiles: Annotated[tuple[SupportedProfile, ...], "oadr:oadrProfiles/oadr:oadrProfile+"]
    poll_interval: Annotated[timedelta | None, "oadr:oadrRequestedOadrPollFreq?/xcal:duration"] = None
    service_info: Annotated[tuple[ServiceInfo, ...], "oadr:oadrServiceSpecificInfo?/oadr:oadrService*"] = ()
    extensions: Annotated[tuple[Extension, ...], "oadr:oadrExtensions?/oadr:oadrExtension*"] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class CancelPartyRegistration(Message):
    """Either party's cancellation of a registration."""

    service = Service.REGISTRATION
    request_id: _RequestId = ""
    registration_id: Annotated[str, "ei:registrationID"]
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CanceledPartyRegistration(Message):
    """The reply to `CancelPartyRegistration`."""

    service = Service.REGISTRATION
    outcome: _Outcome = _OK
    registration_id: _OptionalRegistrationId = None
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RequestReregistration(Message):
    """A VTN's request that a VEN renew its registration."""

    service = Service.REGISTRATION
    ven_id: _VenId


_IN_BOTH: tuple[type, ...] = (DistributeEvent, CreatedEvent, RequestEvent, Response)
MESSAGES: dict[Profile, tuple[type, ...]] = {
    Profile.A: _IN_BOTH,
    Profile.B: (
        Poll,
        *_IN_BOTH,
        CreateOpt,
        CreatedOpt,
        CancelOpt,
        CanceledOpt,
        RegisterReport,
        RegisteredReport,
        CreateReport,
        CreatedReport,
        UpdateReport,
        UpdatedReport,
        CancelReport,
        CanceledReport,
        QueryRegistration,
        CreatePartyRegistration,
        CreatedPartyRegistration,
        CancelPartyRegistration,
        CanceledPartyRegistration,
        RequestReregistration,
    ),
}


def element_name(kind: type) -> str:
    return f"oadr:oadr{kind.__name__}"
