"""Creating, changing and listing events."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, TypedDict, Unpack

from ...schemas import EventBaseline, EventStatus, Signal, Target
from .._cluster._replica import Node
from .._errors import Conflict, NotFound
from .._handlers import in_turns
from .._model import _event_edits as edits
from .._model._documents import is_mirror
from .._model._event_cache import StoredEvent
from .._model._event_edits import DEFAULT_MARKET_CONTEXT
from .._model._stored_forms import EVENT_FORMATS
from .._model._validation import check_id_list, check_moments
from .._records import EventRecord, Page
from .._store import _events
from ._new_events import Draft, Drafter, make_targets, store_drafts
from ._paging import page, position

_TARGET_KEYS = ("ven_ids", "groups", "resources", "everyone")


class EventChanges(TypedDict, total=False):
    start: datetime
    signals: Iterable[Signal]
    ven_ids: Iterable[str]
    groups: Iterable[str]
    resources: Iterable[str]
    everyone: bool
    within: Target | None
    market_context: str
    priority: int | None
    notification: timedelta
    ramp_up: timedelta | None
    recovery: timedelta | None
    start_after: timedelta | None
    baseline: EventBaseline | None
    test: bool
    comment: str | None
    response_required: bool


class EventMethods:
    _node: Node

    async def create_event(
        self,
        *,
        start: datetime,
        signals: Iterable[Signal],
        ven_ids: Iterable[str] = (),
        groups: Iterable[str] = (),
        resources: Iterable[str] = (),
        everyone: bool = False,
        within: Target | None = None,
        event_id: str | None = None,
        market_context: str = DEFAULT_MARKET_CONTEXT,
        priority: int | None = None,
        notification: timedelta | None = None,
        ramp_up: timedelta | None = None,
        recovery: timedelta | None = None,
        start_after: timedelta | None = None,
        baseline: EventBaseline | None = None,
        test: bool = False,
        comment: str | None = None,
        response_required: bool = True,
    ) -> EventRecord:
        """Publish an event, which lasts as long as its signals. A duration of zero runs until cancelled.

        It goes to each VEN that is named, is in one of the groups or has one of the resources. `within` is
        sent as its eiTarget, to narrow it inside those VENs. A broken rule or an unknown target raises
        ValueError. Repeating a call with the same `event_id` returns the event as it now stands; using that
        ID for a different event raises Conflict.
        """
        arguments = {
            "start": start,
            "signals": signals,
            "ven_ids": ven_ids,
            "groups": groups,
            "resources": resources,
            "everyone": everyone,
            "within": within,
            "event_id": event_id,
            "market_context": market_context,
            "priority": priority,
            "notification": notification,
            "ramp_up": ramp_up,
            "recovery": recovery,
            "start_after": start_after,
            "baseline": baseline,
            "test": test,
            "comment": comment,
            "response_required": response_required,
        }
        return _or_raise(await self.create_events([arguments]))

    async def create_events(
        self, events: Iterable[Mapping[str, Any]]
    ) -> list[EventRecord | ValueError | Conflict]:
        """Publish many events in one commit, each given as the arguments of `create_event`.

        The result has each event's record, or the error for which `create_event` would have refused it. The
        number of round trips does not grow with the events, and VENs are served meanwhile.
        """
        node, now = self._node, self._node.clock.now()
        await node.catch_up()
        drafter = Drafter(node.ven_cache, now)
        drafts = [drafter.draft(**arguments) async for arguments in in_turns(events)]
        valid = [draft for draft in drafts if isinstance(draft, Draft)]
        outcomes = iter(await node.change(partial(store_drafts, drafts=valid)) if valid else ())
        results = (next(outcomes) if isinstance(draft, Draft) else draft for draft in drafts)
        return [
            _record(each, now) if isinstance(each, StoredEvent) else each async for each in in_turns(results)
        ]

    async def modify_event(
        self,
        event_id: str,
        *,
        reason: str | None = None,
        if_modification_number: int | None = None,
        **changes: Unpack[EventChanges],
    ) -> EventRecord:
        """Change any of `create_event`'s arguments, before or during the event. Any target replaces them all.

        Signals always count from the event's start, and the part that has passed stays as it was. VENs that
        are dropped see a cancellation. Raises Conflict once the event is cancelled or over, or if it is not
        at `if_modification_number`; NotFound; and ValueError as `create_event` does.
        """
        if unknown := changes.keys() - EventChanges.__annotations__.keys():
            raise TypeError(f"an event has no setting {min(unknown)!r} that can be modified")
        if isinstance(event_id, str) and is_mirror(event_id):
            raise Conflict(
                f"event {event_id!r} was posted over OpenADR 3; change it there, or cancel it here"
            )
        node, values = self._node, dict[str, Any](changes)
        given = {key: values.pop(key) for key in _TARGET_KEYS if key in values}
        new_targets = make_targets(**given) if given else None
        if "signals" in values:
            values["signals"] = tuple(values["signals"])
        if "within" in values:
            values["target"] = values.pop("within") or Target()
        if "test" in values:
            values["test_event"] = "true" if values.pop("test") else None

        while True:  # until no other change gets in between
            await node.catch_up()
            old, now = await self._stored(event_id), node.clock.now()
            if if_modification_number not in (None, number := old.event.modification_number):
                raise Conflict(
                    f"event {event_id!r} is at modification {number}, not {if_modification_number}"
                )
            event, targets = (
                edits.apply_changes(old.event, values, now),
                new_targets or old.targets,
            )
            if (
                EVENT_FORMATS[old.format].dump(event) == EVENT_FORMATS[old.format].dump(old.event)
                and targets == old.targets
            ):
                return _record(old, now)
            edits.check_targets(node.ven_cache, targets, event, known=old.targets)
            stored = edits.next_version(old, event, targets, reason, now)
            if await node.change(
                partial(_events.replace_unchanged, changes=[(old, _events.prepare(stored))])
            ):
                return _record(stored, now)

    async def cancel_event(self, event_id: str, *, reason: str | None = None) -> EventRecord:
        """Cancel an event, before or while it runs. Doing so again changes nothing.

        Raises NotFound if there is no such event, and Conflict once it is over.
        """
        return _or_raise(await self.cancel_events([event_id], reason=reason))

    async def cancel_events(
        self, event_ids: Iterable[str], *, reason: str | None = None
    ) -> list[EventRecord | NotFound | Conflict]:
        """Cancel many events in one commit, in a number of round trips that does not grow with them.

        The result has each event's record, or the error for which `cancel_event` would have refused it.
        """
        node, wanted = self._node, check_id_list("event_ids", event_ids)
        results: dict[str, EventRecord | NotFound | Conflict] = {}
        while pending := [event_id for event_id in dict.fromkeys(wanted) if event_id not in results]:
            found = await node.database.read(partial(_events.find_all, event_ids=pending), snapshot=False)
            now, changes = node.clock.now(), []
            async for event_id in in_turns(pending):
                if (old := found.get(event_id)) is None:
                    results[event_id] = NotFound(f"there is no event {event_id!r}")
                elif old.event.status is EventStatus.CANCELLED:
                    results[event_id] = _record(old, now)
                else:
                    try:
                        changes.append((old, _events.prepare(edits.cancelled_version(old, reason, now))))
                    except Conflict as error:
                        results[event_id] = error
            # One that was modified meanwhile stays pending, and is read again.
            done = (
                await node.change(partial(_events.replace_unchanged, changes=changes)) if changes else set()
            )
            async for old, new in in_turns(changes):
                if old.event_id in done:
                    results[old.event_id] = _record(new.stored, now)
        return [results[event_id] for event_id in wanted]

    async def get_event(self, event_id: str) -> EventRecord:
        """Return an event with its present status. Raises NotFound if there is none with this ID."""
        return _record(await self._stored(event_id), self._node.clock.now())

    async def list_events(
        self,
        *,
        ven_id: str | None = None,
        status: EventStatus | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        search: str = "",
        by_start: bool = False,
        newest_first: bool = False,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[EventRecord]:
        """List the events that overlap the period from `start` to `end`, in order of creation or `by_start`.

        Each word of `search` must be part of the event's ID, a target's ID, or a targeted VEN's name.
        Raises NotFound for an unknown `ven_id`, and ValueError for a bad time, search, limit or cursor.
        """
        after = position(cursor, limit, 1 + by_start)
        check_moments(start=start, end=end)
        if len(words := search.split()) > 8 or len(search) > 1000:
            raise ValueError("search must be at most 8 words, and 1000 characters")
        ven = None if ven_id is None else await self._node.current_ven(ven_id)
        now = self._node.clock.now()
        wanted = _events.EventFilter(ven, status and EventStatus(status), start, end, now, words)
        found = await self._node.database.read(
            lambda connection: _events.select(connection, wanted, after, by_start, newest_first, limit + 1),
            snapshot=False,
        )
        return page([(place, _record(stored, now)) async for place, stored in in_turns(found)], limit)

    async def _stored(self, event_id: str) -> StoredEvent:
        return await self._node.database.read(partial(_events.get, event_id=event_id), snapshot=False)


def _record(stored: StoredEvent, now: datetime) -> EventRecord:
    event, status = stored.event, stored.event.status_at(now)
    return EventRecord(
        event=event if event.status is status else replace(event, status=status), targets=stored.targets
    )


def _or_raise(results: Sequence[EventRecord | Exception]) -> EventRecord:
    (result,) = results
    if isinstance(result, Exception):
        raise result
    return result
