"""What a party offers to report, and what it asks for. The service is the same in both directions."""

from collections.abc import Iterator

from .._message import BOTH, VEN, Message
from .._transcript import Transcript
from .._views import Report, Request, length_of, start_of, unit_of
from .._xml import write_duration
from ._registry import EVENT_ONLY_PROPERTIES, Verdicts, check, distinct, none_of, only_device_classes

_METADATA = "oadrRegisterReport"
_REQUESTS = ("oadrCreateReport", "oadrRegisteredReport")
_USAGE = ("usage", ("powerReal", "energyReal", "pulseCount"), "Direct Read")
_STANDARD = {
    "TELEMETRY_USAGE": _USAGE,
    "HISTORY_USAGE": _USAGE,
    "TELEMETRY_STATUS": ("x-resourceStatus", ("",), "x-notApplicable"),
}


@check(305, BOTH, _METADATA)
def metadata_content(message: Message, transcript: Transcript) -> Verdicts:
    """A metadata report has data points, and neither intervals nor a start."""
    for report in message.reports:
        yield report.points, report, "the report has no oadrReportDescription, and must then be left out"
        yield from none_of(report, ("intervals", "dtstart"), "a metadata report")


@check(307, BOTH, _METADATA)
def report_subject(message: Message, transcript: Transcript) -> Verdicts:
    """reportSubject holds device classes, or is left out."""
    for report in message.reports:
        for point in report.points:
            yield from only_device_classes(point, "reportSubject")


@check(308, BOTH, _METADATA)
def distinct_data_points(message: Message, transcript: Transcript) -> Verdicts:
    """Specifiers are distinct, and so are the rIDs under each."""
    yield from distinct(message.reports, "reportSpecifierID")
    for report in message.reports:
        yield from distinct(report.points, "rID")


@check(311, BOTH, _METADATA)
def metadata_inner_id(message: Message, transcript: Transcript) -> Verdicts:
    """Each metadata report has the reportRequestID 0."""
    outer = message.body.text("reportRequestID")  # the profile's annex allows that one as well
    for report in message.reports:
        right = report.request_id == "0" or (outer and report.request_id == outer)
        yield (
            right,
            report.one("reportRequestID") or report,
            f"the reportRequestID is {report.request_id!r}, not 0",
        )


@check(311, BOTH, _METADATA)
def metadata_outer_id(message: Message, transcript: Transcript) -> Verdicts:
    """Metadata that no one asked for has no reportRequestID of its own."""
    found = message.body.text("reportRequestID")
    asked = any(each.id == found for _, each in transcript.requested(message.sender.other, after=0))
    where = message.body.one("reportRequestID")
    yield not found or asked, where, f"no request for metadata had the reportRequestID {found!r}"


@check(312, BOTH, _METADATA)
def metadata_duration(message: Message, transcript: Transcript) -> Verdicts:
    """A metadata report has a duration, no shorter than its slowest sampling."""
    for report in message.reports:
        yield report.has("duration"), report, "the report has no duration"
        for point in report.points:
            if report.length and point.slowest:
                text = f"oadrMaxPeriod exceeds the report's duration of {write_duration(report.length)}"
                yield point.slowest <= report.length, point.one("oadrSamplingRate/oadrMaxPeriod"), text


@check(331, BOTH, _METADATA)
def metadata_name(message: Message, transcript: Transcript) -> Verdicts:
    """A standard report is offered under a METADATA_ name."""
    for report in message.reports:
        if report.telemetry or report.history:
            yield (
                report.title != report.kind,
                report.one("reportName"),
                f"the name must be METADATA_{report.kind}",
            )


@check(331, BOTH, _METADATA)
def standard_data_points(message: Message, transcript: Transcript) -> Verdicts:
    """A standard report's data points have its type, unit and reading type."""
    for report in message.reports:
        for point in report.points if report.kind in _STANDARD else ():
            report_type, units, reading_type = _STANDARD[report.kind]
            for name, wanted in (("reportType", report_type), ("readingType", reading_type)):
                found = point.text(name)
                yield (
                    found == wanted,
                    point.one(name),
                    f"{report.kind} takes the {name} {wanted!r}, not {found!r}",
                )
            wanted = " or ".join(units) or "no unit"
            text = f"{report.kind} takes {wanted}, but has {point.unit or 'none'}"
            yield point.unit in units, unit_of(point) or point, text


@check(333, VEN, _METADATA)
def sampling_rate(message: Message, transcript: Transcript) -> Verdicts:
    """Each telemetry data point has an oadrSamplingRate."""
    for report in message.reports:
        for point in report.points if report.telemetry else ():
            yield point.has("oadrSamplingRate"), point, f"data point {point.id!r} has no oadrSamplingRate"


def _offers(message: Message, transcript: Transcript) -> Iterator[tuple[Request, Report]]:
    offered = transcript.offered(message.sender.other)
    return ((each, offered[each.specifier]) for each in message.requests if each.specifier in offered)


def _ever_offered(message: Message, transcript: Transcript) -> set[str]:
    metadata = transcript.sent(message.sender.other, _METADATA, after=0)
    return {report.specifier for each in metadata for report in each.reports}


@check(300, BOTH, *_REQUESTS)
def request_within_offer(message: Message, transcript: Transcript) -> Verdicts:
    """A request names only reports and data points that were offered."""
    known = _ever_offered(message, transcript)
    for request in message.requests:
        if not request.for_metadata:
            where = request.one("reportSpecifier/reportSpecifierID")
            yield request.specifier in known, where, f"report {request.specifier!r} was never offered"
    for request, offer in _offers(message, transcript):
        for payload, r_id in zip(request.payloads, request.r_ids, strict=True):
            yield offer.point(r_id), payload, f"report {offer.specifier!r} has no data point {r_id!r}"


@check(306, BOTH, *_REQUESTS)
def request_within_latest_offer(message: Message, transcript: Transcript) -> Verdicts:
    """A request names no report that newer metadata has withdrawn."""
    known, offered = _ever_offered(message, transcript), transcript.offered(message.sender.other)
    for request in message.requests:
        if request.specifier in known:
            where = request.one("reportSpecifier/reportSpecifierID")
            yield request.specifier in offered, where, f"report {request.specifier!r} is no longer on offer"


@check(308, BOTH, *_REQUESTS)
def metadata_request_rid(message: Message, transcript: Transcript) -> Verdicts:
    """A request for metadata has the rID 0."""
    for request in message.requests:
        for payload in request.payloads if request.for_metadata else ():
            yield payload.text("rID") == "0", payload.one("rID"), f"the rID is {payload.text('rID')!r}, not 0"


@check(317, BOTH, *_REQUESTS)
def request_granularity(message: Message, transcript: Transcript) -> Verdicts:
    """A periodic request's granularity lies between the fastest sampling and the reporting period."""
    for request, offer in _offers(message, transcript):
        where = request.one("reportSpecifier/granularity")
        if offer.history:
            yield not request.granularity, where, "a request for history must have granularity 0"
        elif request.every and request.granularity:  # 0 means on change, and a one-shot request ignores it
            yield request.granularity <= request.every, where, "granularity exceeds reportBackDuration"
            for point in filter(None, map(offer.point, request.r_ids)):
                if point.fastest:
                    text = f"granularity is below the oadrMinPeriod of {point.id!r}"
                    yield request.granularity >= point.fastest, where, text


@check(321, BOTH, *_REQUESTS)
def request_properties(message: Message, transcript: Transcript) -> Verdicts:
    """A request has none of an event's extra properties, and no unit."""
    for request in message.requests:
        if request.window:
            yield from none_of(request.window, EVENT_ONLY_PROPERTIES, "a reportInterval")
        for payload in request.payloads:
            yield unit_of(payload) is None, unit_of(payload), "a specifierPayload must have no unit"


@check(322, BOTH, *_REQUESTS)
def distinct_requests(message: Message, transcript: Transcript) -> Verdicts:
    """No two report requests share an ID."""
    yield from distinct(message.requests, "reportRequestID")
    for request in message.requests:
        for _, earlier in transcript.requested(message.sender):
            if earlier.id == request.id:  # the same request may be delivered twice
                same = (earlier.specifier, earlier.r_ids, earlier.every) == (
                    request.specifier,
                    request.r_ids,
                    request.every,
                )
                yield same, request.one("reportRequestID"), f"another request had the ID {request.id!r}"


@check(324, BOTH, *_REQUESTS)
def request_interval(message: Message, transcript: Transcript) -> Verdicts:
    """Periodic telemetry and history are asked for with a reportInterval; history once only."""
    for request, offer in _offers(message, transcript):
        if offer.history:
            where = request.one("reportSpecifier/reportBackDuration")
            yield not request.every, where, "a request for history must have reportBackDuration 0"
        if offer.kind == "HISTORY_USAGE" or (offer.kind in _STANDARD and request.every):
            window = request.window
            right = window and start_of(window) and length_of(window) is not None
            yield (
                right,
                request.one("reportSpecifier"),
                f"this request for {offer.kind} has no reportInterval",
            )


@check(338, BOTH, *_REQUESTS)
def request_reading_type(message: Message, transcript: Transcript) -> Verdicts:
    """A request's readingType is x-notApplicable."""
    for request in message.requests:
        for payload in request.payloads:
            found = payload.text("readingType")
            yield found == "x-notApplicable", payload.one("readingType"), f"the readingType is {found!r}"


@check(328, BOTH, "oadrUpdatedReport")
def embedded_cancellation(message: Message, transcript: Transcript) -> Verdicts:
    """A cancellation inside an acknowledgement names only the reports acknowledged."""
    if message.answers:
        delivered = {each.request_id for each in message.answers.reports}
        for each in message.body.all("oadrCancelReport/reportRequestID"):
            yield each.text() in delivered, each, f"the update held no report for {each.text()!r}"


@check(329, BOTH, "oadrCreatedReport", "oadrCanceledReport")
def pending_reports(message: Message, transcript: Transcript) -> Verdicts:
    """The pending list holds every request that is still running."""
    if not message.accepted or not message.answers or message.provoked:
        return
    asked = [each for each in message.answers.requests if each.endless and not each.for_metadata]
    running = [each for each in transcript.running(message.sender.other) if not each.for_metadata]
    listed = message.body.texts("oadrPendingReports/reportRequestID")
    for request in (*running, *asked):
        where = message.body.one("oadrPendingReports")
        yield request.id in listed, where, f"request {request.id!r} is running, but is not listed"
