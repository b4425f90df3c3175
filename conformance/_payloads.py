"""The XML that the suite sends. Nothing here checks its arguments: some cases need them wrong."""

import copy
import secrets
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from lxml import etree

from ._driver import SignalPlan
from ._xml import NAMESPACES, OADR_B, ZERO, Content, Element, make, optional, qualified

HOUR = timedelta(hours=1)
MARKET_CONTEXT = "http://conformance.example/program"
RESOURCE = "conformance-resource"
USAGE, STATUS = "conformance-usage", "conformance-status"
POWER_POINT, STATUS_POINT = "power", "status"


def new_id(kind: str) -> str:
    return f"{kind}-{secrets.token_hex(6)}"


def wrap(payload: Element) -> Element:
    """The document for a payload: 2.0b goes in its envelope, and 2.0a bare."""
    root = copy.deepcopy(payload)
    unused = "oadr"
    if root.prefix != "oadra":
        root.set(qualified("ei:schemaVersion"), "2.0b")
        root, unused = make("oadr:oadrPayload", make("oadr:oadrSignedObject", root)), "oadra"
    etree.cleanup_namespaces(root, top_nsmap={key: uri for key, uri in NAMESPACES.items() if key != unused})
    return root


def as_profile_a(payload: Element) -> Element:
    """Return a list of events, or a plain response, as 2.0a has it: without what came with 2.0b."""

    def convert(element: Element) -> Element:
        name = etree.QName(element)
        is_own = name.namespace == OADR_B
        twin = make(f"oadra:{name.localname}") if is_own else etree.Element(element.tag)
        twin.text = "simple" if (name.localname, element.text) == ("signalName", "SIMPLE") else element.text
        absent = ("modificationReason", "eiEventBaseline", *(["venID"] if is_own else []))
        twin.extend(convert(each) for each in element if etree.QName(each).localname not in absent)
        return twin

    return convert(payload)


def outcome(request_id: str = "", code: int = 200) -> Element:
    description = make("ei:responseDescription", "OK" if code == 200 else "Refused")
    return make(
        "ei:eiResponse", make("ei:responseCode", code), description, make("pyld:requestID", request_id)
    )


def request(name: str, *content: Content, request_id: str | None = None) -> Element:
    """A payload that begins with a requestID."""
    return make(
        f"oadr:{name}", make("pyld:requestID", new_id("req") if request_id is None else request_id), content
    )


def reply(name: str, request_id: str, *content: Content, code: int = 200) -> Element:
    """A payload that begins with an eiResponse."""
    return make(f"oadr:{name}", outcome(request_id, code), content)


def ven(ven_id: str | None) -> Element | None:
    return optional("ei:venID", ven_id or None)


def _start(moment: datetime) -> Element:
    return make("xcal:dtstart", make("xcal:date-time", moment))


def _length(length: timedelta | None, name: str = "xcal:duration") -> Element | None:
    return None if length is None else make(name, make("xcal:duration", length))


def _float(value: float) -> Element:
    return make("ei:payloadFloat", make("ei:value", float(value)))


def _unit(unit: str | None) -> Element | None:
    if unit == "USD/kWh":
        description = make("oadr:itemDescription", "currencyPerKWh")
        return make(
            "oadr:currencyPerKWh",
            description,
            make("oadr:itemUnits", "USD"),
            make("scale:siScaleCode", "none"),
        )
    if unit == "kW":
        return make(
            "power:powerReal",
            make("power:itemDescription", "RealPower"),
            make("power:itemUnits", "W"),
            make("scale:siScaleCode", "k"),
            make(
                "power:powerAttributes",
                make("power:hertz", 50),
                make("power:voltage", 230),
                make("power:ac", True),
            ),
        )
    return None


# Registration


def create_registration(
    name: str,
    *,
    ven_id: str | None = None,
    registration_id: str | None = None,
    transport: str = "pull",
    address: str | None = None,
    signs: bool = False,
) -> Element:
    return request(
        "oadrCreatePartyRegistration",
        optional("ei:registrationID", registration_id),
        ven(ven_id),
        make("oadr:oadrProfileName", "2.0b"),
        make("oadr:oadrTransportName", "xmpp" if transport == "xmpp" else "simpleHttp"),
        optional("oadr:oadrTransportAddress", address),
        make("oadr:oadrReportOnly", False),
        make("oadr:oadrXmlSignature", signs),
        make("oadr:oadrVenName", name),
        None if transport == "xmpp" else make("oadr:oadrHttpPullModel", transport == "pull"),
    )


def created_registration(
    request_id: str,
    vtn_id: str,
    poll_every: timedelta,
    ven_id: str | None = None,
    registration_id: str | None = None,
) -> Element:
    transports = [
        make("oadr:oadrTransport", make("oadr:oadrTransportName", each)) for each in ("simpleHttp", "xmpp")
    ]
    profile = make(
        "oadr:oadrProfile", make("oadr:oadrProfileName", "2.0b"), make("oadr:oadrTransports", transports)
    )
    return reply(
        "oadrCreatedPartyRegistration",
        request_id,
        optional("ei:registrationID", registration_id),
        ven(ven_id),
        make("ei:vtnID", vtn_id),
        make("oadr:oadrProfiles", profile),
        _length(poll_every, "oadr:oadrRequestedOadrPollFreq"),
    )


def cancel_registration(registration_id: str, ven_id: str) -> Element:
    return request("oadrCancelPartyRegistration", make("ei:registrationID", registration_id), ven(ven_id))


def poll(ven_id: str) -> Element:
    return make("oadr:oadrPoll", ven(ven_id))


# Events


def request_event(ven_id: str, *, limit: int | None = None, prefix: str = "oadr") -> Element:
    fields = (make("pyld:requestID", new_id("req")), ven(ven_id), optional("pyld:replyLimit", limit))
    return make(f"{prefix}:oadrRequestEvent", make("pyld:eiRequestEvent", fields))


def _qualified_id(event_id: str, version: int) -> Element:
    return make("ei:qualifiedEventID", make("ei:eventID", event_id), make("ei:modificationNumber", version))


def created_event(
    ven_id: str, request_id: str, events: Iterable[tuple[str, int]], *, prefix: str = "oadr"
) -> Element:
    responses = [
        make("ei:eventResponse", list(outcome(request_id)), _qualified_id(*each), make("ei:optType", "optIn"))
        for each in events
    ]
    fields = make("pyld:eiCreatedEvent", outcome(), make("ei:eventResponses", responses), ven(ven_id))
    return make(f"{prefix}:oadrCreatedEvent", fields)


def intervals(values: Sequence[float], total: timedelta) -> Element:
    return make(
        "strm:intervals",
        [
            make(
                "ei:interval",
                _length(total / len(values)),
                make("xcal:uid", make("xcal:text", position)),
                make("ei:signalPayload", _float(value)),
            )
            for position, value in enumerate(values)
        ],
    )


def baseline(start: datetime) -> Element:
    names = (make("ei:baselineID", "baseline"), make("ei:baselineName", "Conformance baseline"))
    return make(
        "ei:eiEventBaseline", _start(start), _length(HOUR), intervals((5, 6), HOUR), names, _unit("kW")
    )


def event(
    event_id: str,
    start: datetime,
    *,
    version: int = 0,
    status: str = "far",
    duration: timedelta = HOUR,
    signal_duration: timedelta | None = None,
    signals: Sequence[SignalPlan] = (SignalPlan(),),
    target: Content = None,
    market_context: str = MARKET_CONTEXT,
    respond: str = "always",
    optional_parts: bool = False,
) -> Element:
    """An oadrEvent. Its createdDateTime is stamped when it is put in a list."""
    extra = optional_parts or None
    minute = timedelta(minutes=1)
    descriptor = make(
        "ei:eventDescriptor",
        list(_qualified_id(event_id, version)),
        extra and make("ei:modificationReason"),
        make("ei:priority", 0),
        make("ei:eiMarketContext", make("emix:marketContext", market_context)),
        make("ei:createdDateTime"),
        make("ei:eventStatus", status),
        make("ei:testEvent", "false"),
        extra and make("ei:vtnComment", "Conformance check <&> \u00e9"),
    )
    properties = make(
        "xcal:properties",
        _start(start),
        _length(duration),
        extra and make("xcal:tolerance", make("xcal:tolerate", make("xcal:startafter", minute))),
        _length(HOUR, "ei:x-eiNotification"),
        extra and (_length(minute, "ei:x-eiRampUp"), _length(-minute, "ei:x-eiRecovery")),
    )
    streams = [
        make(
            "ei:eiEventSignal",
            intervals(signal.values, signal_duration or duration),
            make("ei:signalName", signal.name),
            make("ei:signalType", signal.type),
            make("ei:signalID", f"signal-{position}"),
            _unit(signal.unit),
            make("ei:currentValue", _float(0)),
        )
        for position, signal in enumerate(signals)
    ]
    content = make(
        "ei:eiEvent",
        descriptor,
        make("ei:eiActivePeriod", properties, make("xcal:components")),
        make("ei:eiEventSignals", streams, extra and baseline(start)),
        make("ei:eiTarget", target),
    )
    return make("oadr:oadrEvent", content, make("oadr:oadrResponseRequired", respond))


def distribute_event(
    vtn_id: str,
    events: Iterable[Element],
    now: datetime,
    *,
    request_id: str | None = None,
    answering: str | None = None,
) -> Element:
    payload = request(
        "oadrDistributeEvent", make("ei:vtnID", vtn_id), map(copy.deepcopy, events), request_id=request_id
    )
    for stamp in payload.iter(qualified("ei:createdDateTime")):
        stamp.text = make("ei:createdDateTime", now).text
    if answering is not None:
        payload.insert(0, outcome(answering))
    return payload


# Opts


def create_opt(
    ven_id: str,
    opt_id: str,
    now: datetime,
    *,
    event: tuple[str, int] | None = None,
    resource: str | None = None,
    request_id: str | None = None,
) -> Element:
    """An optOut: from an event, or else for an hour a month from now."""
    window = make("xcal:available", make("xcal:properties", _start(now + timedelta(days=30)), _length(HOUR)))
    return make(
        "oadr:oadrCreateOpt",
        make("ei:optID", opt_id),
        make("ei:optType", "optOut"),
        make("ei:optReason", "economic"),
        ven(ven_id),
        None if event else make("xcal:vavailability", make("xcal:components", window)),
        make("ei:createdDateTime", now),
        make("pyld:requestID", new_id("req") if request_id is None else request_id),
        _qualified_id(*event) if event else None,
        make("ei:eiTarget", make("ei:resourceID", resource) if resource else ven(ven_id)),
    )


def cancel_opt(ven_id: str, opt_id: str) -> Element:
    return request("oadrCancelOpt", make("ei:optID", opt_id), ven(ven_id))


# Reports


def metadata(specifier: str, now: datetime, *, report_id: str | None = None) -> Element:
    """The suite's offer of one data point: status under STATUS, and power under any other specifier."""
    status = specifier == STATUS
    rate = (
        make("oadr:oadrMinPeriod", timedelta(seconds=2)),
        make("oadr:oadrMaxPeriod", HOUR),
        make("oadr:oadrOnChange", False),
    )
    point = make(
        "oadr:oadrReportDescription",
        make("ei:rID", STATUS_POINT if status else POWER_POINT),
        make("ei:reportDataSource", make("ei:resourceID", RESOURCE)),
        make("ei:reportType", "x-resourceStatus" if status else "usage"),
        None if status else _unit("kW"),
        make("ei:readingType", "x-notApplicable" if status else "Direct Read"),
        make("oadr:oadrSamplingRate", rate),
    )
    name = "METADATA_TELEMETRY_STATUS" if status else "METADATA_TELEMETRY_USAGE"
    head = (_length(24 * HOUR), optional("ei:eiReportID", report_id), point)
    return _report(head, "0", specifier, name, now)


def _report(head: Content, request_id: str, specifier: str, name: str, now: datetime) -> Element:
    ids = (make("ei:reportRequestID", request_id), make("ei:reportSpecifierID", specifier))
    return make("oadr:oadrReport", head, ids, make("ei:reportName", name), make("ei:createdDateTime", now))


def register_report(ven_id: str, reports: Iterable[Element] = (), *, asked_as: str | None = None) -> Element:
    return request("oadrRegisterReport", reports, ven(ven_id), optional("ei:reportRequestID", asked_as))


def update_report(ven_id: str, request_id: str, specifier: str, now: datetime) -> Element:
    status = specifier == STATUS
    state = make(
        "oadr:oadrPayloadResourceStatus",
        make("oadr:oadrOnline", True),
        make("oadr:oadrManualOverride", False),
    )
    value = (make("ei:rID", STATUS_POINT), state) if status else (make("ei:rID", POWER_POINT), _float(0))
    head = (
        _start(now),
        make("strm:intervals", make("ei:interval", _start(now), make("oadr:oadrReportPayload", value))),
    )
    name = "TELEMETRY_STATUS" if status else "TELEMETRY_USAGE"
    return request("oadrUpdateReport", _report(head, request_id, specifier, name, now), ven(ven_id))


def report_request(
    request_id: str,
    specifier: str,
    r_ids: Iterable[str],
    *,
    granularity: timedelta = ZERO,
    every: timedelta = ZERO,
    start: datetime | None = None,
    span: timedelta = ZERO,
) -> Element:
    return make(
        "oadr:oadrReportRequest",
        make("ei:reportRequestID", request_id),
        make(
            "ei:reportSpecifier",
            make("ei:reportSpecifierID", specifier),
            _length(granularity, "xcal:granularity"),
            _length(every, "ei:reportBackDuration"),
            make("ei:reportInterval", make("xcal:properties", _start(start), _length(span)))
            if start
            else None,
            [
                make("ei:specifierPayload", make("ei:rID", each), make("ei:readingType", "x-notApplicable"))
                for each in r_ids
            ],
        ),
    )


def create_report(ven_id: str, wanted: Element, *, request_id: str | None = None) -> Element:
    return request("oadrCreateReport", wanted, ven(ven_id), request_id=request_id)


def cancel_report(ven_id: str, *request_ids: str, to_follow: bool = False) -> Element:
    cancelled = [make("ei:reportRequestID", each) for each in request_ids]
    return request("oadrCancelReport", cancelled, make("pyld:reportToFollow", to_follow), ven(ven_id))


def pending(request_ids: Iterable[str]) -> Element:
    return make("oadr:oadrPendingReports", [make("ei:reportRequestID", each) for each in request_ids])
