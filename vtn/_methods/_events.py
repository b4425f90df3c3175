"""Events, the answers to them, and availability."""

import hashlib
import heapq
import itertools
import json
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, TypedDict, Unpack

import sqlalchemy as sa

from ...schemas import Event, EventBaseline, EventStatus, Opt, Signal, Target
from .._cluster._replica import Node
from .._errors import Conflict, NotFound
from .._model import _event_edits as edits
from .._model._answers import NO_ANSWER
from .._model._availability import availability
from .._model._event_cache import StoredEvent
from .._model._states import RegistrationState
from .._model._validation import check_moments, check_name, new_id
from .._records import Availability, EventAnswer, EventRecord, OptSchedule, Page, Targets
from .._store import _events, _opts
from .._store._xml import dump_event, load_event
from ._paging import page, position

DEFAULT_MARKET_CONTEXT = "urn:negawatt:default"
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
        node, now = self._node, self._node.clock.now()
        targets = _targets(ven_ids=ven_ids, groups=groups, resources=resources, everyone=everyone)
        event = Event(
            event_id=new_id() if event_id is None else check_name("event_id", event_id),
            priority=priority,
            market_context=market_context,
            created_at=now,
            test_event="true" if test else None,
            comment=comment,
            start=start,
            duration=timedelta(0),
            start_after=start_after,
            notification=edits.notice_period(start, now) if notification is None else notification,
            ramp_up=ramp_up,
            recovery=recovery,
            signals=tuple(signals),
            baseline=baseline,
            target=within or Target(),
            response_required=response_required,
        )
        event = _as_stored(edits.validate_event(event))
        digest = _digest(replace(event, notification=notification), targets)

        def repeat(connection: sa.Connection) -> StoredEvent | None:
            earlier = _events.digest_of(connection, event.event_id)
            if earlier not in (None, digest):
                raise Conflict(f"there is already a different event with the ID {event.event_id!r}")
            return None if earlier is None else _events.get(connection, event.event_id)

        def create(connection: sa.Connection) -> StoredEvent:
            if earlier := repeat(connection):
                return earlier
            stored = edits.first_version(event, targets, now)
            _events.save(connection, stored, digest)
            return stored

        await node.catch_up()
        try:
            edits.check_targets(node.ven_cache, targets, event)
        except ValueError:
            if earlier := await node.database.read(repeat):  # its targets may have gone since
                return _record(earlier, now)
            raise
        return _record(await node.change(create), now)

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
        at `if_modification_number`.
        """
        if unknown := changes.keys() - EventChanges.__annotations__.keys():
            raise TypeError(f"an event has no setting {min(unknown)!r} that can be modified")
        node, values = self._node, dict[str, Any](changes)
        given = {key: values.pop(key) for key in _TARGET_KEYS if key in values}
        new_targets = _targets(**given) if given else None
        if "signals" in values:
            values["signals"] = tuple(values["signals"])
        if "within" in values:
            values["target"] = values.pop("within") or Target()
        if "test" in values:
            values["test_event"] = "true" if values.pop("test") else None

        def replace_version(connection: sa.Connection, stored: StoredEvent) -> bool:
            current = _events.get(connection, event_id).event.modification_number
            if is_next := current + 1 == stored.event.modification_number:
                _events.save(connection, stored)
            return is_next

        while True:  # until no other change gets in between
            await node.catch_up()
            old, now = await self._stored(event_id), node.clock.now()
            if if_modification_number not in (None, number := old.event.modification_number):
                raise Conflict(
                    f"event {event_id!r} is at modification {number}, not {if_modification_number}"
                )
            event, targets = (
                _as_stored(edits.apply_changes(old.event, values, now)),
                new_targets or old.targets,
            )
            if dump_event(event) == dump_event(old.event) and targets == old.targets:
                return _record(old, now)
            edits.check_targets(node.ven_cache, targets, event, known=old.targets)
            stored = edits.next_version(old, event, targets, reason, now)
            if await node.change(partial(replace_version, stored=stored)):
                return _record(stored, now)

    async def cancel_event(self, event_id: str, *, reason: str | None = None) -> EventRecord:
        """Cancel it, before or during. Doing so again changes nothing. Raises Conflict once it is over."""
        now = self._node.clock.now()

        def work(connection: sa.Connection) -> StoredEvent:
            stored = _events.get(connection, event_id)
            if stored.event.status is not EventStatus.CANCELLED:
                stored = edits.cancelled_version(stored, reason, now)
                _events.save(connection, stored)
            return stored

        return _record(await self._node.change(work), now)

    async def get_event(self, event_id: str) -> EventRecord:
        return _record(await self._stored(event_id), self._node.clock.now())

    async def list_events(
        self,
        *,
        ven_id: str | None = None,
        status: EventStatus | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        newest_first: bool = False,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[EventRecord]:
        """The events that overlap the period from `start` to `end`, in order of creation."""
        (after,) = position(cursor, limit) or (None,)
        check_moments(start=start, end=end)
        ven = None if ven_id is None else await self._node.current_ven(ven_id)
        wanted, now = status and EventStatus(status), self._node.clock.now()

        def work(connection: sa.Connection) -> Page[EventRecord]:
            found = (
                ((stored.id,), _record(stored, now))
                for stored in _events.scan(connection, after, start, end, newest_first)
                if (ven is None or ven in stored.audience) and wanted in (None, stored.event.status_at(now))
            )
            return page(list(itertools.islice(found, limit + 1)), limit)

        return await self._node.database.read(work)

    async def event_responses(
        self, event_id: str, *, ven_id: str | None = None, limit: int = 1000, cursor: str | None = None
    ) -> Page[EventAnswer]:
        """One for each VEN that the event is for or that has answered it, in order of enrolment."""
        (after,) = position(cursor, limit) or (0,)
        node = self._node
        await node.catch_up()
        stored = await self._stored(event_id)
        if ven_id is None:
            audience = (ven.id for ven in node.ven_cache.audience(stored.targets) if not ven.report_only)
            answerers = await node.database.read(lambda c: _events.answerers(c, stored.id, after, limit + 1))
            keys = heapq.nsmallest(limit + 1, {*answerers, *(key for key in audience if key > after)})
        else:
            keys = [(await node.current_ven(ven_id)).id]
        answers = await node.database.read(
            partial(_events.load_answers, pairs=[(stored.id, key) for key in keys])
        )
        vens = [ven for key in keys if (ven := node.ven_cache.by_key.get(key))]
        found = [
            ((ven.id,), answers.get((stored.id, ven.id), NO_ANSWER).record(event_id, ven.ven_id))
            for ven in vens
            if (stored.id, ven.id) in answers or ven in stored.audience
        ]
        return page(found, limit)

    async def opt_schedules(self, ven_id: str) -> list[OptSchedule]:
        """The VEN's schedules in order of arrival, with those since superseded or cancelled."""
        ven = await self._node.current_ven(ven_id)
        return (await self._node.database.read(partial(_opts.schedules, vens=[ven.id]))).get(ven.id, [])

    async def available(
        self,
        start: datetime,
        end: datetime,
        *,
        ven_ids: Iterable[str] | None = None,
        market_context: str | None = None,
        default: Opt = Opt.IN,
    ) -> list[Availability]:
        """The registered VENs whose opt schedules leave them, or some of their resources, free throughout.

        Time that no schedule covers counts as `default`, and optOut wins where the two overlap. A schedule
        for one program counts only when `market_context` names it.
        """
        check_moments(start=start, end=end)
        if end <= start:
            raise ValueError(f"the end, {end}, is not after the start")
        node = self._node
        await node.catch_up()
        targets = Targets(everyone=True) if ven_ids is None else _targets(ven_ids=ven_ids)
        if unknown := set(targets.ven_ids).difference(node.ven_cache.by_id):
            raise NotFound(f"no VEN is enrolled with the ID {min(unknown)!r}")
        vens = sorted(node.ven_cache.audience(targets), key=lambda ven: ven.id)
        vens = [
            ven
            for ven in vens
            if ven.state is RegistrationState.REGISTERED and not ven.revoked and not ven.report_only
        ]
        keys = None if ven_ids is None else [ven.id for ven in vens]
        schedules = await node.database.read(partial(_opts.schedules, vens=keys, since=start))
        verdicts = (
            availability(ven, schedules.get(ven.id, ()), (start, end), market_context, Opt(default))
            for ven in vens
        )
        return [verdict for verdict in verdicts if verdict is not None]

    async def _stored(self, event_id: str) -> StoredEvent:
        return await self._node.database.read(partial(_events.get, event_id=event_id))


def _targets(*, everyone: bool = False, **lists: Iterable[str]) -> Targets:
    return Targets(everyone=bool(everyone), **lists)  # type: ignore[arg-type]


def _as_stored(event: Event) -> Event:
    """What VENs will get. Whatever cannot be sent raises ValueError here, and not when a VEN polls."""
    return load_event(dump_event(event))


def _digest(event: Event, targets: Targets) -> str:
    timeless = dump_event(replace(event, created_at=datetime.fromtimestamp(0, UTC)))
    audience = [sorted(targets.ven_ids), sorted(targets.groups), sorted(targets.resources), targets.everyone]
    return hashlib.sha256(timeless + json.dumps(audience).encode()).hexdigest()


def _record(stored: StoredEvent, now: datetime) -> EventRecord:
    return EventRecord(
        event=replace(stored.event, status=stored.event.status_at(now)), targets=stored.targets
    )
