"""Events: those that business logic posts, and the VTN's own, which are read-only here."""

import heapq
import re
import uuid
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import v3
from ...schemas.v3._timing import Schedule
from ...schemas.v3._values import add_duration
from ...transport import Refusal
from .._model._documents import Document
from .._model._event_cache import StoredEvent
from .._store import _documents, _events
from ._answers import imply_answers
from ._collection import Collection, encode, join, new_document
from ._mirror import cancel_mirror, update_mirror
from ._rendering import TELEMETRY, show_own_event, show_telemetry_event, wire_id
from ._request import Request
from ._visibility import list_grants, show_document

LISTED_AFTER_END = timedelta(days=1)
_DOCUMENT_ID = re.compile(r"bl-[0-9a-f]{32}|request-.+")  # posted, or made by `request_report`


class ShownEvent(NamedTuple):
    """An event as one caller sees it. `stored` is the row that takes answers, if it has one."""

    event: v3.Event
    created_at: datetime
    ends_at: datetime | None = None
    stored: StoredEvent | None = None
    document: Document | None = None


class EventList(NamedTuple):
    """A list's JSON, and the time until which only a write can change it."""

    json: bytes
    valid_until: datetime


class Events(Collection):
    kind = "EVENT"
    written_by = ("business logic",)

    async def search(self, request: Request) -> bytes:
        return (await self.list_events(request)).json

    async def list_events(self, request: Request) -> EventList:
        now, query = self._node.clock.now(), request.query
        every = heapq.merge(
            self._list_telemetry(request),
            self._list_own(request, now),
            self._list_posted(request, now),
            key=attrgetter("created_at"),
        )
        current = query.take_page(each for each in every if not _is_left_out(each, request, now))
        json = join(encode(each.event, request) for each in current)
        is_noted = await self._note_delivery(request, current)
        # An event before the page can drop out too, so the answer is not kept for long.
        changes = [now + timedelta(minutes=1) if query.skip else now + timedelta(hours=1)]
        changes += [each.ends_at for each in current if each.ends_at and each.ends_at > now]
        return EventList(json, min(changes) if is_noted else now)

    async def read(self, request: Request) -> bytes:
        shown = await self.find(request, request.object_id)
        if shown is None:
            raise Refusal(404, f"there is no event {request.object_id!r}")
        await self._note_delivery(request, [shown])
        return encode(shown.event, request)

    async def find(self, request: Request, object_id: str) -> ShownEvent | None:
        """Return an event that the caller may see. A VEN takes "no" for a cancellation."""
        if shown := self._find_in_memory(request, object_id):
            return shown
        await self._node.refresh()
        if shown := self._find_in_memory(request, object_id):
            return shown
        stored = await self.find_stored(request, object_id)
        return self._show_own(request, stored) if stored else None

    async def find_stored(self, request: Request, object_id: str) -> StoredEvent | None:
        """Return one of the VTN's own events by its 3.x ID, even if it is cancelled or long over."""
        node = self._node
        stored = self._find_cached(request, object_id)
        return stored or await node.database.read(partial(_events.find, event_id=object_id))

    def was_withdrawn(self, object_id: str) -> bool:
        """Say whether an event that cannot be found has the ID of one that leaves no record when it goes."""
        if object_id in self._node.documents.by_kind[self.kind]:
            return False
        return object_id == TELEMETRY or bool(_DOCUMENT_ID.fullmatch(object_id))

    async def replace(self, request: Request, thing: v3.Event) -> bytes:
        await self._refuse_if_own(request)
        return await super().replace(request, thing)

    async def delete(self, request: Request) -> bytes:
        await self._refuse_if_own(request)
        return await super().delete(request)

    def _build(
        self, connection: sa.Connection, request: Request, thing: v3.Event, old: Document | None
    ) -> Document:
        node, now = self._node, self._node.clock.now()
        program = _documents.find(connection, "PROGRAM", thing.program_id)
        if program is None:
            raise Refusal(400, f"programID: there is no program {thing.program_id!r}")
        columns: dict[str, Any] = {"object_id": f"bl-{uuid.uuid4().hex}", "program_id": thing.program_id}
        document = new_document(self.kind, thing, request.profile, now, old, **columns)
        schedule = Schedule(document.thing, request.profile)
        if schedule.end is not None:
            document.ends_at = add_duration(schedule.end, schedule.random_window)
        elif schedule.start is None and not thing.report_descriptors and thing.intervals:
            document.ends_at = now  # it is cancelled in place
        document.mirror_id = update_mirror(
            node, connection, document, program.thing, old.mirror_id if old else None
        )
        return document

    def _remove(self, connection: sa.Connection, request: Request, document: Document) -> None:
        cancel_mirror(connection, document.mirror_id, self._node.clock.now())
        super()._remove(connection, request, document)

    async def _refuse_if_own(self, request: Request) -> None:
        shown = await self.find(request, request.object_id)
        if shown and shown.document is None:
            raise Refusal(409, "this event is the VTN's own; change it through the operator API")

    async def _note_delivery(self, request: Request, delivered: list[ShownEvent]) -> bool:
        ven = request.caller.ven
        return ven is None or await imply_answers(
            self._node, ven, [each.stored for each in delivered if each.stored]
        )

    def _list_telemetry(self, request: Request) -> Iterator[ShownEvent]:
        event, query = show_telemetry_event(self._node), request.query
        if (
            event
            and event.created_at
            and not query.names_targets
            and query.program_id in (None, event.program_id)
        ):
            yield ShownEvent(event, event.created_at)

    def _list_own(self, request: Request, now: datetime) -> Iterator[ShownEvent]:
        cache, ven = self._node.event_cache, request.caller.ven
        candidates = cache.events_for(ven, now - LISTED_AFTER_END) if ven else cache.by_id.values()
        in_order = sorted(candidates, key=lambda stored: (stored.event.created_at, stored.id))
        return filter(None, (self._show_own(request, stored) for stored in in_order))

    def _list_posted(self, request: Request, now: datetime) -> Iterator[ShownEvent]:
        documents, ven = self._node.documents, request.caller.ven
        if ven is None:
            candidates = list(documents.by_kind[self.kind].values())
        else:
            candidates = [
                *documents.aimed_at(list_grants(self._node, ven), self.kind),
                *documents.owned_by(ven.id, self.kind),
            ]
        in_order = sorted(candidates, key=lambda document: (document.created_at, document.id))
        return filter(
            None, (self._show_posted(request, each) for each in in_order if self._matches(request, each))
        )

    def _find_in_memory(self, request: Request, object_id: str) -> ShownEvent | None:
        if object_id == TELEMETRY:
            return next(self._list_telemetry(request), None)
        if document := self._node.documents.by_kind[self.kind].get(object_id):
            return self._show_posted(request, document)
        stored = self._find_cached(request, object_id)
        return self._show_own(request, stored) if stored else None

    def _find_cached(self, request: Request, object_id: str) -> StoredEvent | None:
        cache, ven = self._node.event_cache, request.caller.ven
        if stored := cache.by_id.get(object_id):
            return stored
        if not object_id.startswith("id-"):  # else it is the hash of an ID that 3.x does not allow
            return None
        since = self._node.clock.now() - LISTED_AFTER_END
        candidates = cache.events_for(ven, since) if ven else cache.by_id.values()
        return next((each for each in candidates if wire_id(each.event_id) == object_id), None)

    def _show_own(self, request: Request, stored: StoredEvent) -> ShownEvent | None:
        event = show_own_event(self._node, stored, request.caller, request.profile, request.query)
        if event is None:
            return None
        end = stored.event.end
        return ShownEvent(
            event, stored.event.created_at, end and end + (stored.event.start_after or timedelta(0)), stored
        )

    def _show_posted(self, request: Request, document: Document) -> ShownEvent | None:
        event = show_document(self._node, document, request.caller, request.profile, request.query)
        mirror = self._node.event_cache.by_id.get(document.mirror_id or "")
        return event and ShownEvent(event, document.created_at, document.ends_at, mirror, document)


def _is_left_out(shown: ShownEvent, request: Request, now: datetime) -> bool:
    """Say whether an event is over and not wanted. A VEN reads its whole list at each poll."""
    if shown.ends_at is None or now < shown.ends_at:
        return False
    if request.query.active:
        return True
    last_news = max(shown.ends_at, shown.document.modified_at) if shown.document else shown.ends_at
    return (request.caller.ven is not None or shown.document is None) and now - last_news >= LISTED_AFTER_END
