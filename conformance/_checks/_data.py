"""The readings in oadrUpdateReport, from either side."""

import itertools
from collections.abc import Iterator
from datetime import datetime, timedelta

from .._message import BOTH, VEN, Message
from .._transcript import Transcript
from .._views import Point, Report, Request, length_of, start_of
from .._xml import ZERO, write_duration
from ._registry import Verdicts, check, none_of, numbered

_UPDATE = "oadrUpdateReport"
_ROUNDING = timedelta(seconds=1)  # times may have fractions, durations may not


def _requested(message: Message, transcript: Transcript) -> Iterator[tuple[Report, Request]]:
    for report in message.reports:
        if request := transcript.request(message.sender.other, report.request_id):
            yield report, request


def _offered(message: Message, transcript: Transcript) -> Iterator[tuple[Report, Report]]:
    offered = transcript.offered(message.sender)
    return ((each, offered[each.specifier]) for each in message.reports if each.specifier in offered)


def _points(report: Report, offer: Report) -> list[Point]:
    return [point for point in offer.points if report.intervals_of(point.id)]


@check(313, BOTH, _UPDATE)
def data_content(message: Message, transcript: Transcript) -> Verdicts:
    """A data report has a start, intervals and a name, and no descriptions."""
    for report in message.reports:
        for name in ("dtstart", "intervals", "reportName"):
            yield report.has(name), report, f"the report has no {name}"
        yield from none_of(report, ("oadrReportDescription",), "a data report")


@check(313, BOTH, _UPDATE)
def data_name(message: Message, transcript: Transcript) -> Verdicts:
    """A data report has the offered name, without METADATA_."""
    for report, offer in _offered(message, transcript):
        if report.title and offer.title:
            # The schema bars the prefix from a private name, so x-METADATA_foo stands in for it.
            names = (offer.kind, offer.title.replace("x-METADATA_", "x-"))
            right = report.title in names and not report.title.startswith("METADATA_")
            yield right, report.one("reportName"), f"the name is {report.title!r}, not {offer.kind!r}"


@check(314, BOTH, _UPDATE)
def data_starts(message: Message, transcript: Transcript) -> Verdicts:
    """Intervals all have a start or all lack one, and the first starts with the report."""
    for report in message.reports:
        starts = [start_of(each) for each in report.intervals]
        if starts:
            yield (
                all(starts) or not any(starts),
                report.one("intervals"),
                "only some intervals have a dtstart",
            )
        if starts and starts[0] and report.start:
            yield (
                starts[0] == report.start,
                report.one("dtstart"),
                "this differs from the first interval's dtstart",
            )


@check(314, BOTH, _UPDATE)
def data_order(message: Message, transcript: Transcript) -> Verdicts:
    """Each data point's intervals run from past to future."""
    for report in message.reports:
        # The profile does not say whether data points share intervals, so each is taken alone.
        for r_id in dict.fromkeys(report.texts("intervals/interval/oadrReportPayload/rID")):
            for first, second in itertools.pairwise(report.intervals_of(r_id)):
                earlier, later = start_of(first), start_of(second)
                if earlier and later:
                    yield (
                        earlier <= later,
                        second.one("dtstart"),
                        "this interval is older than the one before it",
                    )


def _end(report: Report) -> datetime | None:
    lengths = [length_of(each) or ZERO for each in report.intervals]
    ends = [start + n for each, n in zip(report.intervals, lengths, strict=True) if (start := start_of(each))]
    return max(ends) if ends else report.start and report.start + sum(lengths, ZERO)


@check(315, BOTH, _UPDATE)
def data_durations(message: Message, transcript: Transcript) -> Verdicts:
    """Intervals all have a duration or all lack one, and the report's duration covers them."""
    for report in message.reports:
        timed = [each.has("duration") for each in report.intervals]
        where = report.one("intervals")
        yield all(timed) or not any(timed), where, "only some intervals have a duration"
        if len(timed) > 1 and not any(each.has("dtstart") for each in report.intervals):
            yield any(timed), where, "the intervals have neither dtstart nor duration"
        # Readings at instants have no end that a duration could be held to.
        if timed and all(timed) and report.length is not None and report.start and (end := _end(report)):
            span = end - report.start
            text = (
                f"the report lasts {write_duration(report.length)}, but its intervals {write_duration(span)}"
            )
            yield abs(span - report.length) <= _ROUNDING, report.one("duration"), text


@check(316, BOTH, _UPDATE)
def data_uids(message: Message, transcript: Transcript) -> Verdicts:
    """Intervals without a start have the uids 0, 1, 2 and so on."""
    for report in message.reports:
        if report.kind != "HISTORY_GREENBUTTON":
            for interval, verdict in zip(report.intervals, numbered(report.intervals), strict=True):
                yield (True, None, "") if interval.has("dtstart") else verdict


@check(300, BOTH, _UPDATE)
def data_was_requested(message: Message, transcript: Transcript) -> Verdicts:
    """A data report is for a request, and names that request's report."""
    for report, request in _requested(message, transcript):
        text = f"request {request.id!r} was for {request.specifier!r}, not {report.specifier!r}"
        yield report.specifier == request.specifier, report.one("reportSpecifierID"), text


@check((300, 318), BOTH, _UPDATE)
def data_is_complete(message: Message, transcript: Transcript) -> Verdicts:
    """A data report holds every data point that was requested."""
    for report, request in _requested(message, transcript):
        on_change = request.every and not request.granularity
        for r_id in request.r_ids if report.kind != "HISTORY_GREENBUTTON" and not on_change else ():
            yield report.intervals_of(r_id), report, f"data point {r_id!r} is missing"


@check(331, BOTH, _UPDATE)
def standard_values(message: Message, transcript: Transcript) -> Verdicts:
    """Usage comes as payloadFloat, and status as oadrPayloadResourceStatus."""
    for report in message.reports:
        if report.kind in ("TELEMETRY_USAGE", "HISTORY_USAGE", "TELEMETRY_STATUS"):
            wanted = "oadrPayloadResourceStatus" if report.kind == "TELEMETRY_STATUS" else "payloadFloat"
            for payload in report.all("intervals/interval/oadrReportPayload"):
                yield payload.one(wanted), payload, f"{report.kind} must carry {wanted}"


@check(334, VEN, _UPDATE)
def steady_load_control(message: Message, transcript: Transcript) -> Verdicts:
    """A resource's load control state has the same parts in every interval."""
    for report in message.reports:
        first: dict[str, list[str]] = {}
        for payload in report.all("intervals/interval/oadrReportPayload"):
            if status := payload.one("oadrPayloadResourceStatus"):
                parts = [each.name for each in status.all("oadrLoadControlState/*")]
                usual = first.setdefault(payload.text("rID"), parts)
                yield parts == usual, status, f"this interval has {parts}, and the first had {usual}"


@check(342, BOTH, _UPDATE)
def data_timing(message: Message, transcript: Transcript) -> Verdicts:
    """Interval data has a duration; point data has a start, and no duration."""
    for report, offer in _offered(message, transcript):
        points = _points(report, offer)
        kinds = {point.accumulated for point in points}
        for interval in report.intervals:
            started, timed = interval.has("dtstart"), bool(length_of(interval))
            if kinds == {False}:
                yield not timed, interval.one("duration"), "a reading at an instant must have no duration"
            elif True in kinds:
                yield (
                    interval.has("duration") or not started,
                    interval,
                    "accumulated data must have a duration",
                )


@check(337, BOTH, _UPDATE)
def one_shot_span(message: Message, transcript: Transcript) -> Verdicts:
    """A one-shot reading of accumulated data states its span, if the sampling rate can vary."""
    offered = transcript.offered(message.sender)
    for report, request in _requested(message, transcript):
        offer = offered.get(request.specifier)
        for point in _points(report, offer) if offer and offer.telemetry and not request.every else ():
            if point.accumulated and point.fastest != point.slowest:
                for interval in report.intervals_of(point.id):
                    yield interval.has("duration"), interval, f"the reading of {point.id!r} has no duration"
