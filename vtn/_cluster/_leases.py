"""Leases, for work that must happen on one node only. They run on real time, whatever the VTN's clock.

Work may also be split into shards, each of which is a lease named `NAME/NUMBER`. Every node that takes part
holds a lease `NAME@ITSELF` too, so each can count the others and work out its fair share.
"""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable
from functools import partial

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from .._store._database import Database
from .._store._sql import database_seconds, is_sqlite, upsert
from .._store._tables import leases

_TERM_SECONDS = 6.0
_MARGIN_SECONDS = 1.0  # the holder lets go this long before another node may take over
_RENEWAL_SECONDS = 1.5
_FORGET_SECONDS = 3600  # after which the row of an expired lease is deleted


class Leases:
    """Once this node has asked for a lease, it keeps renewing it, or trying to get it, until it stops."""

    def __init__(self, database: Database, on_change: Callable[[], None]) -> None:
        self._database = database
        self._on_change = on_change
        self._holder = uuid.uuid4().hex
        self._held_until: dict[str, float] = {}
        self._shard_counts: dict[str, int] = {}
        self._shards_held_until: dict[str, tuple[frozenset[int], float]] = {}
        self._claiming = asyncio.Lock()

    def is_held(self, name: str) -> bool:
        return self._held_until.get(name, 0.0) > time.monotonic()

    def held_shards(self, name: str) -> frozenset[int]:
        shards, until = self._shards_held_until.get(name, (frozenset[int](), 0.0))
        return shards if until > time.monotonic() else frozenset()

    def counts(self) -> dict[str, int]:
        """How many leases this node holds under each name that it has asked for."""
        whole = {name: int(self.is_held(name)) for name in self._held_until}
        return whole | {name: len(self.held_shards(name)) for name in self._shard_counts}

    async def hold(self, name: str) -> bool:
        if not self.is_held(name):
            self._held_until.setdefault(name, 0.0)
            await self._renew()
        return self.is_held(name)

    async def hold_shards(self, name: str, count: int) -> frozenset[int]:
        if self._shard_counts.setdefault(name, count) != count:
            raise ValueError(f"{name!r} has {self._shard_counts[name]} shards, not {count}")
        if self._shards_held_until.get(name, (None, 0.0))[1] <= time.monotonic():
            await self._renew()
        return self.held_shards(name)

    async def keep_renewing(self) -> None:
        before = {name for name in self._held_until if self.is_held(name)}
        while True:
            await asyncio.sleep(_RENEWAL_SECONDS)
            lapsed = any(not self.is_held(name) for name in before)
            try:
                await self._renew()
            except DatabaseUnavailable:
                pass  # the database has logged it
            except Exception:  # were this loop to end, so would pushes, until a restart
                log.exception("cannot renew the leases")
            held = {name for name in self._held_until if self.is_held(name)}
            if lapsed or held != before:
                self._on_change()
            before = held

    async def release(self) -> None:
        has_asked = bool(self._held_until or self._shard_counts)
        for each in (self._held_until, self._shard_counts, self._shards_held_until):
            each.clear()
        forgotten = leases.c.expires_at < int((time.time() - _FORGET_SECONDS) * 1e6)
        names = sa.select(leases.c.name).where((leases.c.holder == self._holder) | forgotten)
        mine = leases.delete().where(leases.c.name.in_(names.order_by(leases.c.name).with_for_update()))
        if has_asked:
            with contextlib.suppress(DatabaseUnavailable):  # they expire anyway
                await self._database._write_for_cluster(lambda connection: connection.execute(mine).close())

    async def _renew(self) -> None:
        async with self._claiming:
            names, counts = list(self._held_until), dict(self._shard_counts)
            if not names and not counts:
                return
            until = time.monotonic() + _TERM_SECONDS - _MARGIN_SECONDS
            won = await self._database._write_for_cluster(partial(self._claim, names=names, counts=counts))
            self._held_until.update({name: until if name in won else 0.0 for name in names})
            for name, count in counts.items():
                shards = frozenset(number for number in range(count) if f"{name}/{number}" in won)
                self._shards_held_until[name] = shards, until

    def _claim(self, connection: sa.Connection, names: list[str], counts: dict[str, int]) -> set[str]:
        wanted = set(names)
        if counts:
            running = sa.select(leases.c.name, leases.c.holder).where(_is_running(_now(connection)))
            holders = {row.name: row.holder for row in connection.execute(running)}
            for name, count in counts.items():
                wanted.update(self._fair_share(name, count, holders))
        now = _now(connection)
        mine = {"holder": self._holder, "expires_at": now + int(_TERM_SECONDS * 1e6)}
        statement = upsert(connection, leases).values([{"name": name, **mine} for name in sorted(wanted)])
        free = (leases.c.holder == self._holder) | ~_is_running(now)
        taking = statement.on_conflict_do_update(index_elements=["name"], set_=mine, where=free)
        return set(connection.scalars(taking.returning(leases.c.name)))

    def _fair_share(self, name: str, count: int, holders: dict[str, str]) -> list[str]:
        """The leases to claim. A shard beyond this node's share is left to expire, and another takes it."""
        others = (holder for lease, holder in holders.items() if lease == f"{name}@{holder}")
        members = sorted({self._holder, *others})
        share = len(range(members.index(self._holder), count, len(members)))
        shards = [f"{name}/{number}" for number in range(count)]
        mine = [shard for shard in shards if holders.get(shard) == self._holder]
        free = [shard for shard in shards if shard not in holders]
        return [f"{name}@{self._holder}", *(mine + free)[:share]]


def _now(connection: sa.Connection) -> sa.ColumnElement[int]:
    """The database's clock in microseconds, on which all nodes agree."""
    if is_sqlite(connection):
        return sa.literal(int(database_seconds(connection) * 1e6), sa.BigInteger)
    return sa.literal_column("CAST(extract(epoch FROM clock_timestamp()) * 1000000 AS bigint)", sa.BigInteger)


def _is_running(now: sa.ColumnElement[int]) -> sa.ColumnElement[bool]:
    # One that ends too far ahead was taken before the clock was set back.
    return leases.c.expires_at.between(now, now + int(2 * _TERM_SECONDS * 1e6))
