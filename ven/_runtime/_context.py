"""Joins the protocol logic to the store and the clock, for the tasks that work on it."""

import asyncio
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from ...transport import Clock
from .._model._points import Catalog, Point
from .._model._scope import Scope
from .._v2._exchange import log
from .._v2._protocol import Now, Protocol, Settings
from ._store import Store


class Core:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        scope: Scope,
        catalog: Catalog,
        clock: Clock,
        rng: random.Random,
    ) -> None:
        self.store = store
        self.clock = clock
        self.records = store.load()
        self.protocol = Protocol(settings, self.records, scope, catalog, store, rng)
        self._watchers: list[tuple[Callable[[], object], asyncio.Event]] = []
        self._overflowing: set[str] = set()

    def now(self) -> Now:
        return Now(self.clock.now(), self.clock.monotonic())

    def changed(self) -> None:
        """Put what the logic has changed on disk, and wake whoever was waiting for it."""
        try:
            self.store.commit(self.records)
        finally:
            for condition, event in self._watchers:
                if condition():
                    event.set()

    async def until(self, condition: Callable[[], object], timeout: timedelta | None = None) -> bool:
        """Wait on the clock for a change after which `condition` holds."""
        if condition():
            return True
        with self._watching(condition) as event:
            return await self.clock.wait(event, timeout)

    async def any_change(self, timeout: timedelta) -> None:
        with self._watching(lambda: True) as event:
            await self.clock.wait(event, timeout)

    @contextmanager
    def _watching(self, condition: Callable[[], object]) -> Iterator[asyncio.Event]:
        watcher = (condition, asyncio.Event())
        self._watchers.append(watcher)
        try:
            yield watcher[1]
        finally:
            self._watchers.remove(watcher)

    def append(self, point: Point, rows: list[tuple[int, float | str, str | None]]) -> None:
        self.store.append(point.key, rows, self.records)
        dropped = self.store.trim(point.key)
        if dropped is None:
            return
        if dropped <= self.protocol.reporter.acknowledged(point):
            self._overflowing.discard(point.key)
        elif point.key not in self._overflowing:
            self._overflowing.add(point.key)
            log.error("the buffer of %r is full, so its oldest unsent readings are being dropped", point.r_id)
