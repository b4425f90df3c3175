"""Follows the events through time, and tells the handlers what is in force."""

import asyncio
import json
from collections import Counter
from datetime import UTC, datetime, timedelta

from ...schemas import InForce
from .._log import log, sanitize
from ._calls import Handler, Tasks
from ._context import Context
from ._handlers import Handlers, Notices
from ._signal_delivery import SignalDelivery

_CLOCK_CHECK = timedelta(seconds=30)  # timers keep their length when the wall clock is set
_WATCH_CLOCK_FOR = timedelta(hours=1)  # before a change; until then, the client's look each minute will do
_NEVER = datetime.max.replace(tzinfo=UTC)
_UNKNOWN = object()
_SIGNALS, _PAYLOADS = "announced", "announced payload"  # kinds of stored record


class SignalScheduler:
    """Wakes at each change of the events or of their timeline, and passes on the signals and notices."""

    def __init__(self, context: Context, tasks: Tasks, handlers: Handlers, timeout: timedelta) -> None:
        self._context = context
        self._tasks = tasks
        self._handlers = handlers
        self._timeout = timeout
        self._notices = Notices(tasks)
        self._deliveries = []
        seen: Counter[tuple[str, str | None]] = Counter()
        for interest, handler in handlers.signals:
            kind = (interest.name, interest.resource)
            key = json.dumps([*kind, seen[kind]])
            self._deliveries.append(SignalDelivery(context, tasks, interest, handler, key, timeout))
            seen[kind] += 1
        context.state.may_be_stale = False
        self._announced: dict[str, dict[str, object]] = {
            kind: {name: _UNKNOWN for name, _ in context.records.all(kind)} for kind in (_SIGNALS, _PAYLOADS)
        }
        self._revision = -1
        self._loops: list[asyncio.Task[None]] = []

    def start(self) -> None:
        self._update()  # first, so that a handler is not released just before its signal is applied again
        self._loops = [
            *(
                self._tasks.keep_running(each.run, f"applying {each.interest.name}")
                for each in self._deliveries
            ),
            self._tasks.keep_running(self._run, "following the events"),
        ]

    async def finish(self) -> None:
        """Release every signal, and let the handlers hear what is left to hear."""
        for loop in self._loops:
            loop.cancel()
        self._announce([], {})
        await asyncio.gather(*(each.release_at_stop() for each in self._deliveries))
        self._context.commit()
        if unfinished := self._notices.working - {asyncio.current_task()}:
            await asyncio.wait(unfinished, timeout=self._timeout.total_seconds())

    def is_up_to_date(self) -> bool:
        return self._revision == self._context.events.revision and all(
            each.is_idle for each in self._deliveries
        )

    async def _run(self) -> None:
        events, client = self._context.events, self._context.client

        def has_news() -> object:
            return events.revision != self._revision or client.registration_changes or client.received_reports

        while True:
            upcoming = self._update()
            while (now := self._context.now().time) < (upcoming or _NEVER):
                if await self._context.until(has_news, _wait_before(upcoming - now) if upcoming else None):
                    break

    def _update(self) -> datetime | None:
        """Pass on all that has changed, and return when time alone will next change something."""
        context, handlers, now = self._context, self._handlers, self._context.now().time
        events, client = context.events, context.client
        upcoming, self._revision = events.advance(now), events.revision
        for registration in client.registration_changes:
            self._notices.tell(handlers.registration, "the registration", registration)
        for event, change in events.notices:
            log.info("event %r: %s", event.event_id, change)
            self._notices.tell(handlers.event_change, f"event {event.event_id!r} ({change})", event, change)
        for report in client.received_reports:
            self._notices.tell(handlers.report, f"report {report.specifier_id!r}", report)
        for heard in (client.registration_changes, events.notices, client.received_reports):
            heard.clear()
        resources = {None, *(each.interest.resource for each in self._deliveries)}
        running = {resource: list(events.in_force(now, resource)) for resource in resources}
        for delivery in self._deliveries:
            delivery.follow(running[delivery.interest.resource])
        self._announce(running[None], events.payloads_in_force(now) if handlers.payload else {})
        context.commit()
        return upcoming

    def _announce(self, running: list[InForce], payloads: dict[str, object]) -> None:
        signals: dict[str, tuple[object, ...]] = {}
        for each in running:
            signals.setdefault(each.signal.canonical_name, (each.value, each.signal.type, each.signal.unit))
        self._tell_changes(_SIGNALS, self._handlers.any_signal, signals)
        self._tell_changes(
            _PAYLOADS, self._handlers.payload, {name: (each,) for name, each in payloads.items()}
        )

    def _tell_changes(
        self, kind: str, handlers: list[Handler], states: dict[str, tuple[object, ...]]
    ) -> None:
        """Tell the handlers of each name whose state has changed. A state's first item is its value."""
        records, told = self._context.records, self._announced[kind]
        for name in [each for each in told if each not in states]:
            del told[name]
            records.drop(kind, name)
            self._notices.tell(handlers, f"{name} = None", name, None)
        for name, state in states.items():
            if told.get(name) != state:
                told[name] = state
                if not records.get(kind, name):
                    records.put(kind, name, {"held": True})
                self._notices.tell(handlers, sanitize(f"{name} = {state[0]}"), name, state[0])


def _wait_before(left: timedelta) -> timedelta:
    return left - _WATCH_CLOCK_FOR if left > _WATCH_CLOCK_FOR else min(left, _CLOCK_CHECK)
