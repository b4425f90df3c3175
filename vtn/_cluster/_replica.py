"""One process of the VTN. The database is the truth, and memory follows it through the change log."""

import asyncio
import collections
import contextlib
import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from ...schemas import DataPoint
from ...transport import Clock
from .._errors import DatabaseUnavailable, NotFound
from .._handlers import Handler, Handlers, log
from .._model._documents import Document, DocumentCache, StoredBusinessClient
from .._model._event_cache import EventCache, StoredEvent
from .._model._own_reports import Offer
from .._model._settings import Settings
from .._model._ven_cache import CachedVen, VenCache
from .._store import _business_clients, _changes, _documents, _events, _vens
from .._store._changes import Changed
from .._store._database import Database
from .._store._engines import Lane
from .._store._job_queue import BulkWork

_T = TypeVar("_T")
_Item = TypeVar("_Item")

_FOLLOW_SECONDS = 0.2
_FRESH_SECONDS = 1.0  # no VEN is answered from a memory older than this
_LAGS_KEPT = 300  # one for each round, so a minute's worth
_CLOCK_STEP_SECONDS = 5
_MAINTENANCE_SECONDS = 5
_LAST_SEEN_SECONDS = 60  # a VEN's last_seen is stored at most this often
_EVENT_MARGIN = timedelta(hours=1)  # ended events stay in memory this long, for late answers


@dataclass(slots=True, kw_only=True)
class ChangeBatch:
    sequence: int
    ven_keys: Collection[int] | None
    """None when everything was loaded afresh."""
    vens: dict[int, CachedVen]
    events: list[StoredEvent]
    subscriptions: bool
    document_keys: Collection[int] | None
    documents: dict[int, Document]
    business_clients: dict[str, StoredBusinessClient] | None
    """None when none has changed."""


class Node:
    def __init__(self, settings: Settings, database: Database, clock: Clock) -> None:
        self.settings = settings
        self.database = database
        self.clock = clock
        self.handlers = Handlers(clock)
        self.offers: dict[str, tuple[Offer, Handler]] = {}
        self.ven_cache = VenCache()
        self.event_cache = EventCache()
        self.quantities: dict[int, DataPoint] = {}  # they never change
        self.event_margin = _EVENT_MARGIN
        self.documents = DocumentCache()
        self.change_listeners: list[Callable[[], None]] = []
        self.sequence: int | None = None
        self.on_changes: Callable[[ChangeBatch], None] | None = None
        self._recently_seen: set[CachedVen] = set()
        self._new_expiries: dict[int, tuple[str | None, datetime]] = {}
        self._following = asyncio.Lock()
        self._next_round: asyncio.Task[None] | None = None
        self._fault: str | None = None
        self._expects_changes = True
        self.loop_lags: collections.deque[float] = collections.deque(maxlen=_LAGS_KEPT)
        self._clock_offset = -math.inf
        self.current_at = self.fresh_until = time.monotonic()

    async def change(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Write, and let this node's memory show it before returning."""
        return await self._show(await self.database.write(work))

    async def change_each(self, work: BulkWork[_Item, _T], item: _Item) -> _T:
        """Like `change`, with one call of `work` for all the items that are waiting."""
        return await self._show(await self.database._writes.submit(work, item))

    async def _show(self, result: _T) -> _T:
        self._expects_changes = True
        with contextlib.suppress(DatabaseUnavailable):  # it is stored, and the follower will bring it
            await self.catch_up()
        return result

    async def catch_up(self) -> None:
        """Take in all that any node had committed before this call. Callers share rounds."""
        if self._next_round is None:
            self._next_round = asyncio.create_task(self._round(), name="vtn catch up")
            self._next_round.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.shield(self._next_round)

    async def refresh(self) -> None:
        """Like `catch_up`, but during an outage it fails at once and leaves the retries to `follow`."""
        if self._fault is not None:
            raise DatabaseUnavailable(self._fault)
        await self.catch_up()

    async def finish_rounds(self) -> None:
        await asyncio.sleep(0)  # lets one that was just created join the queue
        async with self._following:
            pass

    async def _round(self) -> None:
        async with self._following:
            self._next_round = None
            began, now = time.monotonic(), self.clock.now()
            # Events that seemed over while the clock was ahead have to come back.
            offset = now.timestamp() - self.clock.monotonic()
            is_set_back = offset < self._clock_offset - _CLOCK_STEP_SECONDS
            after = None if is_set_back else self.sequence
            try:
                changes = await self._fetch_changes(after, now - self.event_margin)
            except DatabaseUnavailable as fault:
                self._fault = str(fault)
                raise
            if is_set_back:
                log.warning("the clock was set back by %.0f seconds", self._clock_offset - offset)
                for stored in list(self.event_cache.by_id.values()):
                    self.event_cache.remove(stored)
            if changes is not None:
                self._apply(changes)
            self._clock_offset, self._fault = offset, None
            self.current_at, self.fresh_until = began, began + _FRESH_SECONDS

    async def _fetch_changes(self, after: int | None, cutoff: datetime) -> ChangeBatch | None:
        """Read what has changed. While nothing does, that takes one round trip."""
        transact = self.database._transact
        if not self._expects_changes and after == await transact(
            _changes.latest, Lane.FOLLOW, snapshot=False
        ):
            return None
        changes = await transact(partial(_read_changes, after=after, cutoff=cutoff), Lane.FOLLOW)
        self._expects_changes = changes.sequence != after
        return changes

    async def current_ven(self, ven_id: str) -> CachedVen:
        await self.catch_up()
        if ven_id not in self.ven_cache.by_id:
            raise NotFound(f"no VEN is enrolled with the ID {ven_id!r}")
        return self.ven_cache.by_id[ven_id]

    def note_last_seen(self, ven: CachedVen, monotonic: float) -> None:
        ven.last_seen = self.clock.now()
        if monotonic >= ven.last_seen_flush_due:
            ven.last_seen_flush_due = monotonic + _LAST_SEEN_SECONDS
            self._recently_seen.add(ven)

    def note_certificate(self, ven: CachedVen, expires_at: datetime) -> None:
        """Remember when a VEN's certificate expires. It is stored along with the next sightings."""
        ven.certificate_expires_at = expires_at
        self._new_expiries[ven.id] = ven.fingerprint, expires_at

    async def follow(self) -> None:
        """Keep catching up with other nodes. It runs on real time, since they do."""
        lost = False
        while True:
            due_at = time.monotonic() + _FOLLOW_SECONDS
            await asyncio.sleep(_FOLLOW_SECONDS)
            self.loop_lags.append(max(time.monotonic() - due_at, 0))
            try:
                await self.catch_up()
            except DatabaseUnavailable as fault:
                if not lost:
                    log.error("%s; answering 503 until it is back", fault)
                lost = True
            except Exception:
                log.exception("cannot follow the database")
                await asyncio.sleep(_MAINTENANCE_SECONDS)
            else:
                if lost:
                    log.warning("the database is back")
                lost = False

    async def run_maintenance(self) -> None:
        while True:
            await asyncio.sleep(_MAINTENANCE_SECONDS)
            self.event_cache.forget_before(self.clock.now() - self.event_margin)
            try:
                await self.flush_last_seen()
            except Exception:
                log.exception("cannot store when VENs were last seen")

    async def flush_last_seen(self, *, every_ven: bool = False) -> None:
        vens, self._recently_seen = self._recently_seen, set()
        if every_ven:
            vens = {ven for ven in self.ven_cache.by_key.values() if ven.last_seen_flush_due > float("-inf")}
        try:
            for chunk in _vens.chunks(((ven.id, ven.last_seen) for ven in vens), 2000):
                await self.database._write_for_cluster(partial(_vens.save_last_seen, moments=chunk))
            await self.flush_expiries()
        except DatabaseUnavailable:
            self._recently_seen |= vens

    async def flush_expiries(self) -> None:
        for chunk in _vens.chunks(list(self._new_expiries.items()), 2000):
            await self.database._write_for_cluster(partial(_vens.save_expiries, expiries=dict(chunk)))
            for key, stored in chunk:
                if self._new_expiries.get(key) == stored:
                    del self._new_expiries[key]

    def _apply(self, changes: ChangeBatch) -> None:
        if changes.sequence == self.sequence and changes.ven_keys is not None:
            return
        self.sequence = changes.sequence
        keys = changes.ven_keys
        if keys is None:
            keys = self.ven_cache.by_key.keys() | changes.vens.keys()
            for gone in self.event_cache.by_id.keys() - {stored.event_id for stored in changes.events}:
                self.event_cache.remove(self.event_cache.by_id[gone])
        self.ven_cache.update(keys, changes.vens)
        for stored in changes.events:
            self.event_cache.put(stored)
        keys = changes.document_keys
        self.documents.update(
            self.documents.by_key.keys() | changes.documents.keys() if keys is None else keys,
            changes.documents,
        )
        if changes.business_clients is not None:
            self.documents.business_clients = changes.business_clients
        for listener in self.change_listeners:
            listener()
        if self.on_changes is not None:
            self.on_changes(changes)


def _read_changes(connection: sa.Connection, after: int | None, cutoff: datetime) -> ChangeBatch:
    logged = None if after is None else _changes.since(connection, after)
    if logged is None:
        return ChangeBatch(
            sequence=_changes.latest(connection),
            ven_keys=None,
            vens=_vens.load_all(connection),
            events=_events.load_live(connection, cutoff),
            subscriptions=True,
            document_keys=None,
            documents=_documents.load_all(connection),
            business_clients=_business_clients.load_all(connection),
        )
    sequence, subjects = logged
    ven_keys = subjects.get(Changed.VEN, set())
    return ChangeBatch(
        sequence=sequence,
        ven_keys=ven_keys,
        vens=_vens.load(connection, ven_keys),
        events=_events.load(connection, subjects.get(Changed.EVENT, ())),
        subscriptions=Changed.SUBSCRIPTION in subjects,
        document_keys=subjects.get(Changed.DOCUMENT, ()),
        documents=_documents.load(connection, subjects.get(Changed.DOCUMENT, ())),
        business_clients=_business_clients.load_all(connection)
        if Changed.BUSINESS_CLIENT in subjects
        else None,
    )
