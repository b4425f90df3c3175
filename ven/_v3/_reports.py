"""Sends readings from the log as the reports that events ask for. Times are in microseconds.

Negawatt's VTN has a standing event that asks for every reading as it was logged. Any other event asks by
descriptors, for values in its own intervals. Either way a cursor moves only when the VTN has the report.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...schemas import v3
from ...schemas.v3._event_mapping import OPT_PAYLOAD
from ...schemas.v3._names import target_names
from ...schemas.v3._report_mapping import Sample, build_reports
from ...schemas.v3._report_timing import ReportPlan
from ...transport import TransportError
from .._log import log, sanitize
from .._model._points import Point
from .._model._records import FOREVER, MICROSECOND, Measurement, from_micros, to_micros
from .._runtime._context import Context
from ._api import VtnApi
from ._event_list import EventList, ListedEvent
from ._identity import resources_among
from ._series import Series, Window, aggregate, as_sample, find_series, sample_in

_SECOND = 1_000_000
_OWN_INTERVAL = 300 * _SECOND  # where the VEN may pick the intervals
_LONGEST_DELAY = 30 * _SECOND  # a fleet must not report at one instant
_LONGEST_WAIT_FOR_A_READING = 60 * _SECOND
_MOST_VALUES = 500


def is_final(error: TransportError) -> bool:
    """Whether the fault lies in the report, so that sending it again cannot help."""
    return error.status in (400, 404, 405, 409, 410, 413, 422)


@dataclass(slots=True)
class _Request:
    """One report descriptor that the VEN can serve."""

    key: str
    event: ListedEvent
    descriptor: v3.ReportDescriptor
    series: list[Series]
    plan: ReportPlan
    reported_to: int
    """When the last report that the VTN has was due."""
    since: int
    """The start of the first interval that was reported."""
    seq: int
    """The last arrival in the log when that report was made. A later one that is older is a correction."""


class Reporter:
    """The runtime's `Reporting` for OpenADR 3."""

    def __init__(self, context: Context, api: VtnApi, events: EventList, client_name: str) -> None:
        self._context, self._api, self._events, self._client_name = context, api, events, client_name
        self._records, self._log, self._points = context.records, context.readings, context.catalog.points
        self.wanted: set[str] = set()
        self._delay = context.rng.random()
        self._sampled: dict[str, int] = {}
        self._requests: dict[str, _Request] = {}
        self._planned_for: tuple[list[ListedEvent], int] | None = None
        self.is_behind = True
        """Whether anything is due, or was hurried and has not gone yet."""
        self._standing: ListedEvent | None = None
        self._streamed_at: int | None = None
        self._is_hurried = False
        self._room = _MOST_VALUES

    def take_over_from_2b(self) -> None:
        """Go on from where 2.0b's report requests had got to, if the state file has any."""
        for key, request in self._records.all("subscription"):
            for point, cursor in (request["cursors"] or {}).items():
                backlog = self._records.get("backlog", point) or {"after": FOREVER}
                self._records.put("backlog", point, {"after": min(cursor, backlog["after"])})
            self._records.drop("subscription", key)
        self._records.drop("metadata")

    # What the runtime tells

    def note_sampled(self, point: Point, moment: int) -> None:
        self._sampled[point.r_id] = moment

    def expect_readings(self, point: Point, oldest: int) -> None:
        if oldest + point.every * point.is_interval <= (self._streamed_at or FOREVER):
            self.hurry()

    def hurry(self) -> None:
        self._is_hurried = self.is_behind = True

    def take_fresh_reading(self, point: Point, reading: Measurement) -> None:
        """Do nothing, as OpenADR 3 has no one-shot reading."""

    def acknowledged_seq(self, point: Point) -> int:
        record = self._records.get("backlog", point.key)
        return int(record["after"]) if record else FOREVER

    # What the events ask

    def _update_requests(self, now: int) -> None:
        """Follow the events and the data points, if either has changed."""
        listed = list(self._events.listed.values())
        if self._planned_for == (planned_for := (listed, len(self._points))):
            return
        self._planned_for = planned_for
        self._standing = next((each for each in listed if each.asks_for_all_points), None)
        for point in self._points.values() if self._standing else ():
            if self._records.get("backlog", point.key) is None:  # all is owed, even after a move to 2.0b
                self._records.put("backlog", point.key, {"after": 0})
        earlier, self._requests = self._requests, {}
        for event in listed:
            if event.is_in_program and not event.asks_for_all_points:
                for position, descriptor in enumerate(event.wire.report_descriptors):
                    key = json.dumps([event.object_id, position, descriptor.payload_type])
                    if descriptor.payload_type != OPT_PAYLOAD:
                        self._plan(key, event, descriptor, now, is_new=key not in earlier)
        for key, _ in self._records.all("reported"):
            if key not in self._requests:
                self._records.drop("reported", key, lazy=True)

    def _plan(
        self, key: str, event: ListedEvent, descriptor: v3.ReportDescriptor, now: int, *, is_new: bool
    ) -> None:
        if not descriptor.targets:
            descriptor = replace(descriptor, targets=_resource_targets(event, self._context))
        series = find_series(descriptor, self._points.values(), self._api.profile)
        plan, stored = ReportPlan(descriptor, event.schedule), self._records.get("reported", key)
        if not series and is_new and not event.schedule.is_over(from_micros(now)):
            wanted = sanitize(f"{descriptor.payload_type} {descriptor.units or ''}".strip())
            log.warning("event %r asks for %s, for which the VEN has no data point", event.object_id, wanted)
        if stored is None:
            # A VEN that comes late sends the last report that was due, and skips the earlier ones.
            last_due = None if plan.at_will else plan.report(max(plan.count_due(from_micros(now)) - 1, 0))
            reported_to = to_micros(last_due.due_at) - 1 if last_due else now
            stored = {"to": reported_to, "since": FOREVER, "seq": self._log.last_seq()}
        request = _Request(key, event, descriptor, series, plan, stored["to"], stored["since"], stored["seq"])
        if self._records.get("reported", key) is None and series:
            if event.schedule.end and not self._has_readings_for(request, to_micros(event.schedule.end), now):
                request.reported_to = FOREVER  # it was over before this VEN began to read its meters
            self._save(request)
        self._requests[key] = request

    def _has_readings_for(self, request: _Request, end: int, now: int) -> bool:
        start = to_micros(request.event.schedule.start or from_micros(0))
        return end > now or any(self._log.between(each.point.key, start, end, 1) for each in request.series)

    def _save(self, request: _Request) -> None:
        record = {"to": request.reported_to, "since": request.since, "seq": request.seq}
        self._records.put("reported", request.key, record, lazy=True)

    # What is due

    def events_awaiting_reports(self) -> set[str]:
        return {each.event.object_id for each in self._requests.values() if next(self._unsent(each), None)}

    def next_due(self, now: int) -> int:
        """Return when the next report should go, which may be past; FOREVER if none is coming."""
        return min(
            [self._stream_due(now), *(self._request_due(each, now) for each in self._requests.values())]
        )

    def check_due(self, now: int) -> bool:
        """Take up what the events now ask for, and say whether a report is due."""
        self._update_requests(now)
        self.is_behind = self.next_due(now) <= now
        self._is_hurried &= self.is_behind
        return self.is_behind

    def _stream_due(self, now: int) -> int:
        if self._standing is None:
            return FOREVER
        if self._is_hurried or self._streamed_at is None or self._streamed_at > now:
            return now
        period = (self._standing.schedule.implied_interval or _OWN_INTERVAL * MICROSECOND) // MICROSECOND
        delay = self._delay_for(period)
        boundary = ((self._streamed_at - delay) // period + 1) * period
        return self._once_sampled(boundary, delay, list(self._points.values()), now)

    def _request_due(self, request: _Request, now: int) -> int:
        upcoming = next(self._unsent(request), None)
        if upcoming is None:
            return now if self._is_hurried and self._corrected_windows(request) else FOREVER
        due, windows = upcoming
        points = [each.point for each in request.series]
        if (
            request.descriptor.historical is not False
        ):  # an amount is known only when its own period has ended
            due = max([due, *(due + -due % each.every for each in points if each.is_interval)])
        delay = (
            0 if self._is_hurried else self._delay_for(windows[-1].end - windows[-1].start if windows else 0)
        )
        return self._once_sampled(due, delay, points, now)

    def _delay_for(self, period: int) -> int:
        return int(min(period // 10, _LONGEST_DELAY) * self._delay) // 1000 * 1000

    def _once_sampled(self, due: int, delay: int, points: list[Point], now: int) -> int:
        """Return when to send what is due: after the delay, and after the readings that fall due with it."""
        is_read = all(not p.sampled or self._sampled.get(p.r_id, -1) >= due - due % p.every for p in points)
        return due + (delay if is_read or now < due + delay else max(delay, _LONGEST_WAIT_FOR_A_READING))

    def _unsent(self, request: _Request) -> Iterator[tuple[int, list[Window]]]:
        """Yield each report that the VTN does not have yet: when it is due, and its intervals."""
        if request.series and request.reported_to < FOREVER:
            yield from self._reports_after(request, request.reported_to)

    def _reports_after(self, request: _Request, moment: int) -> Iterator[tuple[int, list[Window]]]:
        schedule, plan = request.event.schedule, request.plan
        if plan.at_will:
            step = max(_OWN_INTERVAL, *(each.point.every for each in request.series))
            first, last = (to_micros(each) if each else None for each in (schedule.start, schedule.end))
            start = max(moment, first or 0) // step * step
            while moment < (last or FOREVER) and start < (last or FOREVER):
                end = min(start + step, last or FOREVER)
                yield end, [Window(start // step % 2**31, max(start, first or 0), end)]
                start += step
            return
        number = plan.count_due(from_micros(moment))
        while report := plan.report(number):
            positions = range(max(report.first, report.last - 10 * _MOST_VALUES), report.last + 1)
            placed = (each for position in positions if (each := schedule.interval_at(position)))
            windows = [
                Window(each.interval.id, to_micros(each.start), to_micros(each.end))
                for each in placed
                if each.end
            ]
            yield to_micros(report.due_at), windows
            number += 1

    def _corrected_windows(self, request: _Request) -> list[Window]:
        """List the reported intervals that a reading has arrived for since, as when a gap was filled."""
        late = [
            (row.start, row.start + point.every)
            for point, _ in request.series
            for row in self._log.arrived_after(point.key, request.seq, 10 * _MOST_VALUES)
            if request.since < row.start + point.every and row.start < request.reported_to < FOREVER
        ]
        found: dict[Window, None] = {}
        for due, windows in self._reports_after(request, max(min(late)[0], request.since)) if late else ():
            if due > request.reported_to:
                break
            found |= {w: None for w in windows if any(start < w.end and w.start < end for start, end in late)}
        return list(found)

    # Sending

    async def send_next(self, now: int) -> None:
        """Send what has been due the longest. Raises TransportError if it should be tried again."""
        due = [each for each in self._requests.values() if self._request_due(each, now) <= now]
        if due:
            await self._send_request(min(due, key=lambda each: each.reported_to), now)
        elif self._standing:
            await self._send_stream(self._standing, now)

    async def _send_request(self, request: _Request, now: int) -> None:
        windows, reported_to, seq = (
            dict.fromkeys(self._corrected_windows(request)),
            request.reported_to,
            self._log.last_seq(),
        )
        for due, more in self._unsent(request):
            has_news = reported_to > request.reported_to
            if due > now or (
                has_news and (due > now - _OWN_INTERVAL or len(windows) * len(request.series) >= _MOST_VALUES)
            ):
                break
            windows, reported_to = windows | dict.fromkeys(more), due
        samples: list[Sample] = []
        for window in windows:
            of_each = [sample_in(each, window, self._log) for each in request.series]
            samples += [aggregate(of_each, self._api.profile)] if request.descriptor.aggregate else of_each
        try:
            await self._post(samples, request.event, asked_as=request.descriptor.payload_type)
        except TransportError as error:
            if not is_final(error):
                raise
            log.error("the VTN refused our report on event %r: %s", request.event.object_id, error)
        request.since = min([request.since, *(each.start for each in windows)])
        request.reported_to, request.seq = reported_to, seq
        self._save(request)

    async def _send_stream(self, event: ListedEvent, now: int) -> None:
        samples: list[Sample] = []
        cursors: dict[str, int] = {}
        self._is_hurried = has_more = False
        share = max(self._room // max(len(self._points), 1), 1)
        for point in self._points.values():
            rows = self._log.arrived_after(point.key, self.acknowledged_seq(point), share + 1)
            taken = rows[: min(share, self._room - len(samples))]
            has_more |= len(taken) < len(rows)
            samples += [as_sample(point, row) for row in taken]
            cursors |= {point.key: taken[-1].seq} if taken else {}
        self._streamed_at = None  # until all has gone
        try:
            await self._post(samples, event)
        except TransportError as error:
            if error.status not in (400, 413, 422):  # a 404 may be a proxy's, while the VTN is down
                raise
            if len(samples) > 1:
                self._room = len(samples) // 2
                return
            log.error(
                "the VTN refused the reading of %r at %s: %s", samples[0].point.r_id, samples[0].start, error
            )
        self._room = min(self._room * 2, _MOST_VALUES)
        for key, seq in cursors.items():
            self._records.put("backlog", key, {"after": seq}, lazy=True)
        self._streamed_at = None if has_more else now

    async def _post(self, samples: list[Sample], event: ListedEvent, asked_as: str | None = None) -> None:
        is_ours = bool(event.wire.extension) and asked_as is None
        for report in build_reports(
            samples, self._api.profile, event=event.wire, client_name=self._client_name, name_points=is_ours
        ):
            await self._api.post("reports", _renamed(report, asked_as) if asked_as else report)


def _resource_targets(event: ListedEvent, context: Context) -> tuple[str, ...]:
    """Return the event's own targets that name resources which the VEN reports on."""
    return tuple(resources_among(target_names(event.wire.targets), context.scope))


def _renamed(report: v3.Report, payload_type: str) -> v3.Report:
    """Return a report with its private payload type spelt as the event spells it, with or without `x-`."""

    def rename(payloads: tuple[v3.ValuesMap, ...]) -> tuple[v3.ValuesMap, ...]:
        return (replace(payloads[0], type=payload_type), *payloads[1:])

    resources = tuple(
        replace(each, intervals=tuple(replace(one, payloads=rename(one.payloads)) for one in each.intervals))
        for each in report.resources
    )
    descriptors = tuple(replace(each, payload_type=payload_type) for each in report.payload_descriptors)
    return replace(report, resources=resources, payload_descriptors=descriptors)
