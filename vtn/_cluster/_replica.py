"""One process of the VTN. The database is the truth, and memory follows it through the change log."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from ...transport import Clock
from .._errors import DatabaseUnavailable, NotFound
from .._handlers import Handler, Handlers, log
from .._model._event_cache import Catalog, StoredEvent
from .._model._own_reports import Offer
from .._model._settings import Settings
from .._model._ven_cache import Fleet, KnownVen
from .._store import _changes, _events, _vens
from .._store._changes import Changed
from .._store._database import Database

_T = TypeVar("_T")

_FOLLOW_SECONDS = 0.2
_FRESH_SECONDS = 1.0  # no VEN is answered from a memory older than this
_CLOCK_STEP_SECONDS = 5
_HOUSEKEEPING_SECONDS = 5
_SIGHTING_SECONDS = 60  # a VEN's last_seen is stored at most this often
_EVENT_MARGIN = timedelta(hours=1)  # ended events stay in memory this long, for late answers


@dataclass(slots=True, kw_only=True)
class News:
    sequence: int
    ven_keys: Collection[int] | None
    """None when everything was loaded afresh."""
    vens: dict[int, KnownVen]
    events: list[StoredEvent]
    subscriptions: bool


class Node:
    def __init__(self, settings: Settings, database: Database, clock: Clock) -> None:
        self.settings = settings
        self.database = database
        self.clock = clock
        self.handlers = Handlers(clock)
        self.offers: dict[str, tuple[Offer, Handler]] = {}
        self.fleet = Fleet()
        self.catalog = Catalog()
        self.sequence: int | None = None
        self.on_news: Callable[[News], None] | None = None
        self._sighted: set[KnownVen] = set()
        self._following = asyncio.Lock()
        self._next_round: asyncio.Task[None] | None = None
        self._fault: str | None = None
        self._clock_offset = -math.inf
        self.current_at = self.fresh_until = time.monotonic()

    async def change(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Write, and let this node's memory show it before returning."""
        result = await self.database.write(work)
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
                news = await self.database._transact(
                    partial(_read_news, after=after, cutoff=now - _EVENT_MARGIN), "follow"
                )
            except DatabaseUnavailable as fault:
                self._fault = str(fault)
                raise
            if is_set_back:
                log.warning("the clock was set back by %.0f seconds", self._clock_offset - offset)
                for stored in list(self.catalog.by_id.values()):
                    self.catalog.remove(stored)
            self._apply(news)
            self._clock_offset, self._fault = offset, None
            self.current_at, self.fresh_until = began, began + _FRESH_SECONDS

    async def current_ven(self, ven_id: str) -> KnownVen:
        await self.catch_up()
        if ven_id not in self.fleet.by_id:
            raise NotFound(f"no VEN is enrolled with the ID {ven_id!r}")
        return self.fleet.by_id[ven_id]

    def saw(self, ven: KnownVen, monotonic: float) -> None:
        ven.last_seen = self.clock.now()
        if monotonic >= ven.store_sighting_at:
            ven.store_sighting_at = monotonic + _SIGHTING_SECONDS
            self._sighted.add(ven)

    async def follow(self) -> None:
        """Runs on real time, since other nodes do."""
        lost = False
        while True:
            await asyncio.sleep(_FOLLOW_SECONDS)
            try:
                await self.catch_up()
            except DatabaseUnavailable as fault:
                if not lost:
                    log.error("%s; answering 503 until it is back", fault)
                lost = True
            except Exception:
                log.exception("cannot follow the database")
                await asyncio.sleep(_HOUSEKEEPING_SECONDS)
            else:
                if lost:
                    log.warning("the database is back")
                lost = False

    async def keep_house(self) -> None:
        while True:
            await asyncio.sleep(_HOUSEKEEPING_SECONDS)
            self.catalog.forget_before(self.clock.now() - _EVENT_MARGIN)
            try:
                await self.store_sightings()
            except Exception:
                log.exception("cannot store when VENs were last seen")

    async def store_sightings(self, *, all_of_them: bool = False) -> None:
        vens, self._sighted = self._sighted, set()
        if all_of_them:
            vens = {ven for ven in self.fleet.by_key.values() if ven.store_sighting_at > float("-inf")}
        try:
            for chunk in _vens.chunks(((ven.id, ven.last_seen) for ven in vens), 2000):
                await self.database.write(partial(_vens.store_sightings, sightings=chunk))
        except DatabaseUnavailable:
            self._sighted |= vens

    def _apply(self, news: News) -> None:
        if news.sequence == self.sequence and news.ven_keys is not None:
            return
        self.sequence = news.sequence
        keys = news.ven_keys
        if keys is None:
            keys = self.fleet.by_key.keys() | news.vens.keys()
            for gone in self.catalog.by_id.keys() - {stored.event.event_id for stored in news.events}:
                self.catalog.remove(self.catalog.by_id[gone])
        self.fleet.update(keys, news.vens)
        for stored in news.events:
            self.catalog.put(stored)
        if self.on_news is not None:
            self.on_news(news)


def _read_news(connection: sa.Connection, after: int | None, cutoff: datetime) -> News:
    logged = None if after is None else _changes.since(connection, after)
    if logged is None:
        return News(
            sequence=_changes.latest(connection),
            ven_keys=None,
            vens=_vens.load_all(connection),
            events=_events.load_live(connection, cutoff),
            subscriptions=True,
        )
    sequence, subjects = logged
    ven_keys = subjects.get(Changed.VEN, set())
    return News(
        sequence=sequence,
        ven_keys=ven_keys,
        vens=_vens.load(connection, ven_keys),
        events=_events.load(connection, subjects.get(Changed.EVENT, ())),
        subscriptions=Changed.SUBSCRIPTION in subjects,
    )
