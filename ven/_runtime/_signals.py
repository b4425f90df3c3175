"""Follows the events through time, and tells the handlers what is in force."""

import asyncio
import json
import sqlite3
from collections import Counter
from datetime import timedelta

from ...schemas import InForce
from ...transport import Backoff
from .._model._scope import Interest
from .._v2._exchange import log
from ._calls import Handler, Tasks, call_logged
from ._context import Core
from ._handlers import Handlers, Notices

_CLOCK_CHECK = timedelta(seconds=30)  # timers keep their length when the wall clock is set
_UNKNOWN = object()


class Follower:
    """Brings one handler to the value in force. A slow one skips values that were replaced meanwhile.

    The store says that the handler may hold an override from before it is given a value until it has taken
    None, so that a crash at any moment leads to a release.
    """

    def __init__(self, core: Core, interest: Interest, handler: Handler, key: str) -> None:
        self._core = core
        self._handler = handler
        self._key = key
        self.interest = interest
        self._wanted: tuple[float, object, object] | None = None
        self._applied: object = _UNKNOWN if core.records.get("applied", key) else None
        self._changed = asyncio.Event()
        self._last = False

    def follow(self, running: list[InForce]) -> None:
        named = [each for each in running if each.signal.canonical_name == self.interest.name]
        # Only the strongest event counts, even if its signal is of a type that another handler takes.
        mine = (each for each in named if each.event is named[0].event and self.interest.takes(each.signal))
        found = next(mine, None)
        wanted = None
        if found:
            unit = self.interest.unit or found.signal.unit
            wanted = (self.interest.rescale(found.value, found.signal), found.signal.type, unit)
        if wanted != self._wanted:
            self._wanted = wanted
            self._changed.set()

    def finish(self) -> None:
        self._wanted, self._last = None, True
        self._changed.set()

    async def run(self) -> None:
        backoff = Backoff(first=timedelta(seconds=5), cap=timedelta(minutes=5))
        while True:
            self._changed.clear()
            last, pause = self._last, None
            if self._wanted == self._applied or await self._apply():
                backoff.reset()
            else:
                pause = backoff.next()
            if last:
                return
            await self._core.clock.wait(self._changed, pause)

    async def _apply(self) -> bool:
        wanted, self._applied = self._wanted, _UNKNOWN
        value = wanted[0] if wanted else None
        if wanted and not self._core.records.get("applied", self._key):
            self._core.records.put("applied", self._key, {"held": True})
            _save(self._core)
        if not await call_logged(self._handler, f"{self.interest.name} = {value}", value):
            return False
        self._applied = wanted
        if wanted is None:
            self._core.records.drop("applied", self._key)
            _save(self._core)
        return True


class Conductor:
    def __init__(self, core: Core, tasks: Tasks, handlers: Handlers) -> None:
        self._core = core
        self._tasks = tasks
        self._handlers = handlers
        self._notices = Notices(tasks)
        self._followers = []
        seen: Counter[tuple[str, str | None]] = Counter()
        for interest, handler in handlers.signals:
            kind = (interest.name, interest.resource)
            self._followers.append(Follower(core, interest, handler, json.dumps([*kind, seen[kind]])))
            seen[kind] += 1
        self._values: dict[str, object] = {name: _UNKNOWN for name, _ in core.records.all("announced")}
        self._following: list[asyncio.Task[None]] = []
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._look()  # first, so that a handler is not released just before its signal is applied again
        self._following = [self._tasks.spawn(each.run()) for each in self._followers]
        self._task = self._tasks.keep_running(self._run, "following the events")

    async def finish(self, timeout: timedelta) -> None:
        """Release every signal, and let the handlers hear what is left to hear."""
        if self._task:
            self._task.cancel()
        for follower in self._followers:
            follower.finish()
        self._announce([])
        _save(self._core)
        if tasks := {*self._following, *self._notices.working} - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=timeout.total_seconds())

    async def _run(self) -> None:
        protocol = self._core.protocol
        while True:
            pause = self._look()
            revision = protocol.events.revision

            def has_news(seen: int = revision) -> object:
                return (
                    protocol.events.revision != seen or protocol.registrations or protocol.requester.received
                )

            await self._core.until(has_news, pause)

    def _look(self) -> timedelta | None:
        protocol, handlers, now = self._core.protocol, self._handlers, self._core.clock.now()
        events = protocol.events
        upcoming = events.advance(now)
        for registration in protocol.registrations:
            self._notices.tell(handlers.registration, "the registration", registration)
        for event, change in events.notices:
            log.info("event %r: %s", event.event_id, change)
            self._notices.tell(handlers.event_change, f"event {event.event_id!r} ({change})", event, change)
        for report in protocol.requester.received:
            self._notices.tell(handlers.report, f"report {report.specifier_id!r}", report)
        for heard in (protocol.registrations, events.notices, protocol.requester.received):
            heard.clear()
        resources = {None, *(each.interest.resource for each in self._followers)}
        running = {resource: list(events.in_force(now, resource)) for resource in resources}
        for follower in self._followers:
            follower.follow(running[follower.interest.resource])
        self._announce(running[None])
        _save(self._core)
        return min(upcoming - now, _CLOCK_CHECK) if upcoming else _CLOCK_CHECK if events else None

    def _announce(self, running: list[InForce]) -> None:
        winners = {each.signal.canonical_name: each for each in reversed(running)}
        for name in [each for each in self._values if each not in winners]:
            del self._values[name]
            self._core.records.drop("announced", name)
            self._notices.tell(self._handlers.any_signal, f"{name} = None", name, None)
        for name, winner in reversed(winners.items()):
            if self._values.get(name) != (state := (winner.value, winner.signal.type, winner.signal.unit)):
                self._values[name] = state
                self._core.records.put("announced", name, {"held": True})
                self._notices.tell(self._handlers.any_signal, f"{name} = {winner.value}", name, winner.value)


def _save(core: Core) -> None:
    """A full disk must not keep a load from being shed or restored."""
    try:
        core.changed()
    except sqlite3.Error as error:
        log.error("cannot write the state file: %s", error)
