"""Reports. One commit stores the report, its readings and any answer in it, before the reply leaves."""

from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import ResourceStatus, v3
from ...schemas.v3._report_mapping import EvenSeries, Sample, read_even_series, read_opts, read_samples
from ...schemas.v3._timing import Schedule
from ...transport import Refusal
from .._cluster._intake import NewReadings
from .._cluster._leases import Leases
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable, Rejected
from .._handlers import log
from .._model import _reports as model
from .._model._documents import Document
from .._model._event_cache import StoredEvent
from .._model._runs import Run, pack_series
from .._model._validation import new_ordered_id
from .._model._ven_cache import CachedVen
from .._records import EventAnswer
from .._store import _reading_writes, _report_documents
from .._store._reading_writes import Submission
from .._store._report_documents import StoredReport
from ._answers import Reply, announce_answers, store_replies
from ._collection import Collection, encode, join, new_document
from ._events import Events
from ._notifications import queue_notifications
from ._points import KnownPoints
from ._rendering import TELEMETRY, program_id_of
from ._request import Request
from ._visibility import show_document

_MOST_IN_A_LIST = 1000
_EXPIRY_EVERY = timedelta(hours=1)
_EXPIRED_AT_ONCE = 5000


@dataclass(frozen=True, slots=True)
class _Subject:
    """What a report is about. `event` is None once it can no longer be read, and `stored` takes answers."""

    program_id: str
    event: v3.Event | None = None
    stored: StoredEvent | None = None


class _Arrival(NamedTuple):
    node: Node
    report: StoredReport
    operation: str
    replies: list[Reply]
    readings: Submission


class Reports(Collection):
    kind = "REPORT"
    written_by = ("a VEN",)

    def __init__(self, node: Node, events: Events) -> None:
        super().__init__(node)
        self._events = events
        self._points = KnownPoints(node)
        self.readings = 0

    async def search(self, request: Request) -> bytes:
        query, ven = request.query, request.caller.ven
        filters: dict[str, Any] = {
            "event_id": query.event_id,
            "program_id": query.program_id,
            "client_name": query.client_name,
        }
        work = partial(
            _report_documents.select,
            skip=query.skip,
            limit=min(query.limit, _MOST_IN_A_LIST),
            ven=ven and ven.id,
            **filters,
        )
        found = await self._node.database.read(work)
        shown = (show_document(self._node, each, request.caller, request.profile) for each in found)
        return join(encode(each, request) for each in shown)

    async def read(self, request: Request) -> bytes:
        return encode(self._show(request, await self._load(request)), request)

    async def create(self, request: Request, thing: v3.Report) -> bytes:
        return await self._store(request, thing, None)

    async def replace(self, request: Request, thing: v3.Report) -> bytes:
        old = await self._load(request)
        return await self._store(request, thing, replace(old, created_at=self._show(request, old).created_at))

    async def delete(self, request: Request) -> bytes:
        """Delete the report. Its readings stay, since money may rest on them."""
        document = await self._load(request)

        def work(connection: sa.Connection) -> None:
            if _report_documents.remove(connection, document.object_id):
                queue_notifications(self._node, connection, [document], "DELETE")

        reply = encode(self._show(request, document), request)
        await self._node.database.write_unlocked(work)
        return reply

    async def _load(self, request: Request) -> Document:
        document = await self._node.database.read(
            partial(_report_documents.find, object_id=request.object_id)
        )
        self._show(request, document)
        assert document is not None
        return document

    async def _store(self, request: Request, report: v3.Report, old: Document | None) -> bytes:
        node, now, ven = self._node, self._node.clock.now(), request.caller.ven
        assert ven is not None
        subject = await self._find_subject(request, ven, report)
        document = node.documents.by_kind["PROGRAM"].get(subject.program_id)
        event, program, profile = subject.event, document.thing if document else None, request.profile
        if series := read_even_series(report, profile, now=now, event=event, program=program):
            readings, count = await self._gather_series(ven, series), sum(len(each.values) for each in series)
        else:
            schedule = Schedule(event, profile) if event and event.intervals else None
            samples = list(
                read_samples(report, profile, now=now, event=event, schedule=schedule, program=program)
            )
            readings, count = await self._gather_readings(ven, samples), len(samples)
        opts = read_opts(report) if subject.stored else []
        document = new_document(
            self.kind,
            report,
            profile,
            now,
            old,
            changes={"client_id": request.caller.client_id, "program_id": subject.program_id},
            object_id=new_ordered_id(now),
            ven=ven.id,
            program_id=subject.program_id,
        )
        stored = StoredReport(document, report.event_id, report.client_name or "")
        replies = [Reply(subject.stored, ven, opts, now)] if subject.stored and opts else []

        async def write(submission: Submission) -> list[Run] | None:
            arrival = _Arrival(node, stored, "UPDATE" if old else "CREATE", replies, submission)
            kept, answers = await node.database._write_each(_store_arrivals, arrival)
            announce_answers(node, answers)
            return kept

        try:
            await readings.store(node, write)
        except Rejected as error:
            raise Refusal(401, str(error)) from None
        self.readings += count
        return document.json

    async def _find_subject(self, request: Request, ven: CachedVen, report: v3.Report) -> _Subject:
        """Find the event. One that is over, cancelled or deleted still takes reports, which come late."""
        node, event_id = self._node, report.event_id
        if shown := await self._events.find(request, event_id):
            return _Subject(shown.event.program_id, shown.event, stored=shown.stored)
        stored = await self._events.find_stored(request, event_id)
        if stored is None and self._events.was_withdrawn(event_id):
            named = node.documents.by_kind["PROGRAM"].get(report.program_id or "")
            if named and show_document(node, named, request.caller, request.profile):
                return _Subject(named.object_id)
            return _Subject(program_id_of(node, TELEMETRY))
        if stored is None or ven not in stored.past_and_present_audience:
            raise Refusal(400, f"eventID: there is no event {event_id!r}")
        return _Subject(program_id_of(node, stored.event.market_context))

    async def _gather_series(self, ven: CachedVen, series: list[EvenSeries]) -> NewReadings:
        keys = await self._points.find_keys(ven, [each.point for each in series])
        readings = NewReadings(ven)
        for point, start, step, values in series:
            if found := keys[point]:
                readings.add_runs(pack_series(start, step, values, *found), point.specifier_id, point.r_id)
        return readings

    async def _gather_readings(self, ven: CachedVen, samples: list[Sample]) -> NewReadings:
        series: dict[object, list[Sample]] = {}
        for sample in samples:
            series.setdefault(id(sample.point), []).append(sample)  # hashing a point's unit is slow
        keys = await self._points.find_keys(ven, [own[0].point for own in series.values()])
        readings = NewReadings(ven)
        for own in series.values():
            point = own[0].point
            if found := keys[point]:
                readings.add(map(_as_stored, own), {point.r_id: found}, point.specifier_id)
        return readings


def _as_stored(sample: Sample) -> model.Sample:
    point, start, duration, value, quality, _ = sample
    if isinstance(value, ResourceStatus):
        return model.Sample(point.r_id, start, duration, None, quality, {"status": asdict(value)})
    return model.Sample(point.r_id, start, duration, value, quality, None)


def _store_arrivals(
    connection: sa.Connection, arrivals: list[_Arrival]
) -> list[tuple[list[Run] | None, list[EventAnswer]]]:
    answers = store_replies(connection, [each.replies for each in arrivals])
    kept = _reading_writes.store(connection, [each.readings for each in arrivals])
    _report_documents.save(connection, [each.report for each in arrivals])
    for operation in ("CREATE", "UPDATE"):
        documents = [each.report.document for each in arrivals if each.operation == operation]
        queue_notifications(arrivals[0].node, connection, documents, operation)
    return list(zip(kept, answers, strict=True))


async def expire_reports(node: Node, leases: Leases, keep: timedelta) -> None:
    """Delete reports that are older than `keep`."""
    while True:
        await node.clock.sleep(_EXPIRY_EVERY)
        try:
            if await leases.hold("vtn.report-retention"):
                work = partial(
                    _report_documents.remove_oldest, before=node.clock.now() - keep, limit=_EXPIRED_AT_ONCE
                )
                while await node.database.write_unlocked(work):
                    pass
        except DatabaseUnavailable as fault:
            log.warning("old reports stay for another hour: %s", fault)
