"""Leases, for work that must happen on one node only. They run on real time, whatever the VTN's clock."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from .._store._database import Database
from .._store._engines import database_seconds, upsert
from .._store._tables import leases

_TERM_SECONDS = 6.0
_MARGIN_SECONDS = 1.0  # the holder lets go this long before another node may take over
_RENEWAL_SECONDS = 1.5


class Leases:
    """Once this node has asked for a lease, it keeps renewing it, or trying to get it, until it stops."""

    def __init__(self, database: Database, on_change: Callable[[], None]) -> None:
        self._database = database
        self._on_change = on_change
        self._holder = uuid.uuid4().hex
        self._held_until: dict[str, float] = {}

    def held(self, name: str) -> bool:
        return self._held_until.get(name, 0.0) > time.monotonic()

    def standing(self) -> dict[str, bool]:
        return {name: self.held(name) for name in self._held_until}

    async def hold(self, name: str) -> bool:
        if not self.held(name):
            self._held_until.setdefault(name, 0.0)
            await self._claim([name])
        return self.held(name)

    async def keep(self) -> None:
        before = {name for name in self._held_until if self.held(name)}
        while True:
            await asyncio.sleep(_RENEWAL_SECONDS)
            lapsed = any(not self.held(name) for name in before)
            try:
                await self._claim(list(self._held_until))
            except DatabaseUnavailable:
                pass  # the database has logged it
            except Exception:  # were this loop to end, so would pushes, until a restart
                log.exception("cannot renew the leases")
            held = {name for name in self._held_until if self.held(name)}
            if lapsed or held != before:
                self._on_change()
            before = held

    async def release(self) -> None:
        self._held_until.clear()
        mine = leases.delete().where(leases.c.holder == self._holder)
        with contextlib.suppress(DatabaseUnavailable):  # they expire anyway
            await self._database.write(lambda connection: connection.execute(mine).close())

    async def _claim(self, names: list[str]) -> None:
        def claim(connection: sa.Connection) -> list[str]:
            now = int(database_seconds(connection) * 1e6)
            mine = {"holder": self._holder, "expires_at": now + int(_TERM_SECONDS * 1e6)}
            statement = upsert(connection, leases).values([{"name": name, **mine} for name in names])
            # One that ends too far ahead was taken before the clock was set back.
            running = leases.c.expires_at.between(now, now + int(2 * _TERM_SECONDS * 1e6))
            free = (leases.c.holder == self._holder) | ~running
            taking = statement.on_conflict_do_update(index_elements=["name"], set_=mine, where=free)
            return list(connection.scalars(taking.returning(leases.c.name)))

        if names:
            until = time.monotonic() + _TERM_SECONDS - _MARGIN_SECONDS
            won = await self._database.write(claim)
            self._held_until.update({name: until if name in won else 0.0 for name in names})
