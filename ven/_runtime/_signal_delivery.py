"""Brings one `on_signal` handler to the value in force, though it may be slow, fail or hang."""

import asyncio
from datetime import timedelta
from typing import NamedTuple

from ...schemas import InForce, Opt, SignalType, Unit
from ...transport import Backoff
from .._log import log
from .._model._scope import Interest
from ._calls import Handler, Tasks, call_logged, is_async, name_of
from ._context import Context

_PATIENCE = 20  # a call that takes this many times `handler_timeout` is given up
_FAILURES_BEFORE_OPTING_OUT = 3
_STUCK_THREADS_FOR_RETRIES = 4  # beyond these, only a new value gets another thread
_MOST_STUCK_THREADS = 64
_UNKNOWN = object()


class _Value(NamedTuple):
    number: float
    type: SignalType
    unit: Unit | None


class SignalDelivery:
    """Calls a handler with each value in turn. A slow one skips values that were replaced meanwhile.

    The state file says that the handler may hold an override from before it is given a value until it has
    taken None, so that a crash at any moment leads to a release.
    """

    def __init__(
        self,
        context: Context,
        tasks: Tasks,
        interest: Interest,
        handler: Handler,
        key: str,
        timeout: timedelta,
    ) -> None:
        self.interest = interest
        self._context, self._tasks = context, tasks
        self._handler, self._key, self._timeout = handler, key, timeout
        if context.state.may_be_stale:
            context.records.put("applied", key, {"held": True})
        self._wanted: _Value | None = None
        self._event_id: str | None = None
        self._applied: object = _UNKNOWN if context.records.get("applied", key) else None
        self._last_tried: object = _UNKNOWN
        self._changed = asyncio.Event()
        self._call: asyncio.Task[bool] | None = None
        self._is_overdue = False
        self._stuck: set[asyncio.Task[bool]] = set()
        self._failures = self._late_returns = 0

    def follow(self, running: list[InForce]) -> None:
        """Take the signals in force, the strongest first."""
        named = [each for each in running if each.signal.canonical_name == self.interest.name]
        # Only the strongest event counts, even if its signal is of a type that another handler takes.
        mine = (each for each in named if each.event is named[0].event and self.interest.takes(each.signal))
        wanted, event_id = None, None
        if found := next(mine, None):
            number = self.interest.rescale(found.value, found.signal)
            wanted = _Value(number, found.signal.type, self.interest.unit or found.signal.unit)
            event_id = found.event.event_id
        if (wanted, event_id) != (self._wanted, self._event_id):
            self._wanted, self._event_id = wanted, event_id
            self._changed.set()

    @property
    def is_idle(self) -> bool:
        """Whether the handler has taken the value in force, or has failed to."""
        return self._wanted == self._applied or (self._failures > 0 and self._wanted == self._last_tried)

    async def run(self) -> None:
        backoff = Backoff(first=timedelta(seconds=5), cap=timedelta(minutes=5), rng=self._context.rng)
        while True:
            self._changed.clear()
            wanted, pause = self._wanted, None
            if wanted == self._applied or await self._apply(wanted):
                self._failures = 0
                self._context.health.set_problem(self._key, None)
                backoff.reset()
            else:
                self._failures += 1
                pause = backoff.next()
            if wanted == self._wanted:
                self._tell_vtn()
                self._context.commit()
                if pause or wanted == self._applied:
                    await self._context.clock.wait(self._changed, pause)

    async def release_at_stop(self) -> None:
        """Release the signal once `run` has been cancelled. Nobody advances a simulated clock by then."""
        seconds = self._timeout.total_seconds()
        if self._call and not self._call.done():
            if not self._is_overdue:
                await asyncio.wait([self._call], timeout=seconds)
            self._abandon_call()
        if self._context.records.get("applied", self._key):
            release = self._tasks.spawn(call_logged(self._handler, self._describe(None), None))
            await asyncio.wait([release], timeout=seconds)
            if release.done() and release.result() and not self._stuck:
                self._context.records.drop("applied", self._key)
            else:
                log.error("%s may still hold: it is released at the next start", self.interest.name)

    async def _apply(self, wanted: _Value | None) -> bool:
        context = self._context
        most = _STUCK_THREADS_FOR_RETRIES if wanted == self._last_tried else _MOST_STUCK_THREADS
        if len(self._stuck) >= most:
            return False
        self._applied, self._last_tried = _UNKNOWN, wanted
        if not context.records.get("applied", self._key):
            context.records.put("applied", self._key, {"held": True})
            context.commit()
        number, late_returns = wanted.number if wanted else None, self._late_returns
        self._call = call = self._tasks.spawn(call_logged(self._handler, self._describe(wanted), number))
        self._is_overdue = False
        if not await self._tasks.wait(call, self._timeout) and not await self._outwait(call, wanted):
            return False
        if not call.result():
            problem = f"handler {name_of(self._handler)} failed on {self._describe(wanted)}"
            context.health.set_problem(self._key, problem)
            return False
        if late_returns == self._late_returns:  # else a stuck call may have had the last word
            self._applied = wanted
        if self._applied is None and not self._stuck:
            context.records.drop("applied", self._key)
        return True

    async def _outwait(self, call: asyncio.Task[bool], value: _Value | None) -> bool:
        """Wait for an overdue call, and say whether it ended. A release waits for no overdue call."""
        clock, name, self._is_overdue = self._context.clock, name_of(self._handler), True
        problem = f"handler {name} has not returned from {self._describe(value)} in {self._timeout}"
        log.error("%s", problem)
        self._context.health.set_problem(self._key, problem)
        call.add_done_callback(lambda _: self._changed.set())
        deadline = clock.monotonic() + (_PATIENCE - 1) * self._timeout.total_seconds()
        while not call.done() and (value is None or self._wanted is not None):
            self._changed.clear()
            if not await clock.wait(self._changed, timedelta(seconds=deadline - clock.monotonic())):
                self._failures = max(self._failures, _FAILURES_BEFORE_OPTING_OUT)
                break
        if call.done():
            self._changed.clear()
            return True
        log.error("gave up on handler %s's call with %s, and will call it again", name, self._describe(value))
        self._abandon_call()
        return False

    def _abandon_call(self) -> None:
        if self._call is None or self._call.done():
            return
        if is_async(self._handler):
            self._call.cancel()
        self._stuck.add(self._call)  # a thread cannot be cancelled, and a coroutine may refuse to be
        self._call.add_done_callback(self._on_late_return)

    def _on_late_return(self, call: asyncio.Task[bool]) -> None:
        self._stuck.discard(call)
        if not call.cancelled():  # it may have switched the device, after a later call
            self._applied = _UNKNOWN
            self._late_returns += 1
            self._changed.set()

    def _tell_vtn(self) -> None:
        """Opt out of the event in force while the handler cannot take its value, and in again once it has."""
        context, resource = self._context, self.interest.resource
        held = context.events.get(self._event_id) if self._event_id else None
        is_failing = self._failures >= _FAILURES_BEFORE_OPTING_OUT
        if held is None or is_failing == (self._key in held.failures) or (self._failures and not is_failing):
            return
        is_partial = resource is not None and context.scope.resources_of(held.event) != [resource]
        failures = {key: each for key, each in held.failures.items() if key != self._key}
        if resource and is_partial and resource not in failures.values() and context.client.has_opt_service:
            opt = Opt.OUT if is_failing else held.opt_of(resource)
            context.opts.add_for_event(held.event, opt, (resource,), None, context.now().time)
        if is_failing:
            log.error(
                "telling the VTN that %s of event %r cannot be applied", self.interest.name, self._event_id
            )
            failures[self._key] = resource if is_partial else None
        context.events.set_failures(held, failures)

    def _describe(self, value: _Value | None) -> str:
        return f"{self.interest.name} = {value.number if value else None}"
