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
    """How a request went (`eiResponse`). `request_id` echoes the request's."""

    code: Annotated[int, "ei:responseCode", RESPONSE_CODE] = Code.OK
    description: Annotated[str | None, "ei:responseDescription?"] = None
    request_id: _RequestId = ""

    @property
    def ok(self) -> bool:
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
    service = Service.POLL
    ven_id: _VenId


@dataclass(frozen=True, slots=True, kw_only=True)
class Response(Message):
    service = Service.REGISTRATION  # it is a request only when it acknowledges RequestReregistration
    outcome: _Outcome = _OK
    ven_id: Annotated[str | None, "ei:venID?", ONLY_2B] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RequestEvent(Message):
    service = Service.EVENT
    request_id: Annotated[str, "pyld:eiRequestEvent/pyld:requestID"] = ""
    ven_id: Annotated[str, "pyld:eiRequestEvent/ei:venID"]
    reply_limit: Annotated[int | None, "pyld:eiRequestEvent/pyld:replyLimit?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class DistributeEvent(Message):
    service = Service.EVENT
    outcome: Annotated[Outcome | None, "ei:eiResponse?"] = None
    request_id: _RequestId
    vtn_id: Annotated[str, "ei:vtnID"]
    events: Annotated[tuple[Event, ...], "oadr:oadrEvent*"] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedEvent(Message):
    service = Service.EVENT
    outcome: Annotated[Outcome, "pyld:eiCreatedEvent/ei:eiResponse"] = _OK
    responses: Annotated[
        tuple[EventResponse, ...], "pyld:eiCreatedEvent/ei:eventResponses?/ei:eventResponse*"
    ] = ()
    ven_id: Annotated[str, "pyld:eiCreatedEvent/ei:venID"]


@dataclass(frozen=True, slots=True, kw_only=True)
class CreateOpt(Message):
    """A schedule, which has `windows`; or an opt for one `event`."""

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
    service = Service.OPT
    outcome: _Outcome = _OK
    opt_id: Annotated[str, "ei:optID"]


@dataclass(frozen=True, slots=True, kw_only=True)
class CancelOpt(Message):
    service = Service.OPT
    request_id: _RequestId = ""
    opt_id: Annotated[str, "ei:optID"]
    ven_id: _VenId


@dataclass(frozen=True, slots=True, kw_only=True)
class CanceledOpt(Message):
    service = Service.OPT
    outcome: _Outcome = _OK
    opt_id: Annotated[str | None, "ei:optID?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RegisterReport(Message):
    service = Service.REPORT
    request_id: _RequestId = ""
    reports: Annotated[tuple[Report, ...], "oadr:oadrReport*"] = ()
    ven_id: _OptionalVenId = None
    report_request_id: Annotated[str | None, "ei:reportRequestID?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RegisteredReport(Message):
    service = Service.REPORT
    outcome: _Outcome = _OK
    requests: Annotated[tuple[ReportRequest, ...], "oadr:oadrReportRequest*"] = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CreateReport(Message):
    service = Service.REPORT
    request_id: _RequestId = ""
    requests: Annotated[tuple[ReportRequest, ...], "oadr:oadrReportRequest+"]
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedReport(Message):
    service = Service.REPORT
    outcome: _Outcome = _OK
    pending: _Pending = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CancelReport(Message):
    service = Service.REPORT
    request_id: _RequestId = ""
    report_request_ids: Annotated[tuple[str, ...], "ei:reportRequestID+"]
    report_to_follow: Annotated[bool, "pyld:reportToFollow"] = False
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CanceledReport(Message):
    service = Service.REPORT
    outcome: _Outcome = _OK
    pending: _Pending = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class UpdateReport(Message):
    service = Service.REPORT
    request_id: _RequestId = ""
    reports: Annotated[tuple[Report, ...], "oadr:oadrReport*"] = ()
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class UpdatedReport(Message):
    service = Service.REPORT
    outcome: _Outcome = _OK
    cancel: Annotated[CancelReport | None, "oadr:oadrCancelReport?"] = None
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class QueryRegistration(Message):
    service = Service.REGISTRATION
    request_id: _RequestId = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatePartyRegistration(Message):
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
    profile: Annotated[Profile, "oadr:oadrProfileName", _PROFILE]
    transports: Annotated[
        tuple[TransportName, ...], "oadr:oadrTransports/oadr:oadrTransport+/oadr:oadrTransportName"
    ]


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyValue:
    key: Annotated[str, "oadr:oadrKey"]
    value: Annotated[str, "oadr:oadrValue"]


@dataclass(frozen=True, slots=True, kw_only=True)
class ServiceInfo:
    service: Annotated[Service, "oadr:oadrServiceName"]
    info: Annotated[tuple[KeyValue, ...], "oadr:oadrInfo+"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Extension:
    name: Annotated[str, "oadr:oadrExtensionName"]
    info: Annotated[tuple[KeyValue, ...], "oadr:oadrInfo*"] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class CreatedPartyRegistration(Message):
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
    service = Service.REGISTRATION
    request_id: _RequestId = ""
    registration_id: Annotated[str, "ei:registrationID"]
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CanceledPartyRegistration(Message):
    service = Service.REGISTRATION
    outcome: _Outcome = _OK
    registration_id: _OptionalRegistrationId = None
    ven_id: _OptionalVenId = None


@dataclass(frozen=True, slots=True, kw_only=True)
class RequestReregistration(Message):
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
