"""The site's side of each device: time limits, stale readings, and releases that are owed."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Generic, TypeVar

from ...ven import Clock
from .._interfaces import BatteryState, Device, DeviceError, DeviceFault, LoadState, MeterReading
from .._log import log

_FIRST_REST_S, _LONGEST_REST_S = 60.0, 900.0
_LATE_COMMAND_S = 60.0  # how long after a time-out a command may still reach its device
_CANCEL_GRACE_S = 1.0

_State = TypeVar("_State", MeterReading, BatteryState, LoadState)


class SupervisedDevice(Generic[_State]):
    """A device whose calls neither raise nor hang. One that fails has no `state`, and that is logged once."""

    def __init__(
        self,
        name: str,
        device: Device,
        read: Callable[[], Awaitable[_State]],
        release: Callable[[], Awaitable[None]] | None,
        *,
        timeout: timedelta,
        stale_after: timedelta,
    ) -> None:
        self.name = name
        self.state: _State | None = None
        self.last_known: _State | None = None
        """For judging events that are far off. Never for control or for a report."""
        self.reports_fault = False
        """Whether the device itself says that it cannot work, which a lost link does not."""
        self.owes_release = release is not None
        self._device, self._release = device, release
        self._read: Callable[[], Awaitable[_State]] = read
        self._timeout_s, self._stale_after = timeout.total_seconds(), stale_after
        self._clock = Clock()
        self._opened = self._cleared = False
        self._faults: dict[str, str] = {}
        self._rest_s, self._rests_until = 0.0, -math.inf
        self._release_again_at = math.inf
        self._hung: dict[str, asyncio.Task[None]] = {}
        self._lock = asyncio.Lock()

    @property
    def online(self) -> bool:
        return self.state is not None and not self._faults

    @property
    def resting(self) -> bool:
        """Left released after commands that failed in a row, as each new try may switch it on and off."""
        return self._clock.monotonic() < self._rests_until - 1e-6

    def begin(self, clock: Clock) -> None:
        """Whatever ran before this process may have crashed with an override in force."""
        self._clock, self._cleared, self.owes_release = clock, False, self._release is not None

    async def read(self) -> _State | None:
        async def fresh() -> None:
            try:
                state = await self._read()
            except DeviceFault:
                self.reports_fault = True
                raise
            self.reports_fault = False
            if state.measured_at is not None and self._clock.now() - state.measured_at > self._stale_after:
                raise DeviceError(f"its values are over {self._stale_after.total_seconds():g} s old")
            overridden = getattr(state, "manual_override", False)
            if overridden != getattr(self.last_known, "manual_override", False):
                log.warning("%s is %s under manual override", self.name, "now" if overridden else "no longer")
            self.state = self.last_known = state

        if not await self._attempt("read", fresh):
            self.state = None
        return self.state

    async def command(self, action: Callable[[], Awaitable[None]] | None) -> bool:
        """Carry out `action`, or release if there is none or it fails. Say whether the action is in force."""
        if action is not None and (self._cleared or await self.release()):
            self.owes_release = True  # set first: a command whose answer is lost may still have acted
            if await self._attempt("command", action):
                self._rest_s = 0.0
                return True
            self._rests_until = self._clock.monotonic() + self._rest_s
            self._rest_s = min(max(2 * self._rest_s, _FIRST_REST_S), _LONGEST_REST_S)
        elif action is None and not self.resting:
            self._faults.pop("command", None)
        await self.release()
        return False

    async def release(self) -> bool:
        """Release the device if that is owed, and say whether it is now released."""
        if self._clock.monotonic() >= self._release_again_at:
            self.owes_release, self._release_again_at = True, math.inf
        if self.owes_release and self._release is not None and await self._attempt("release", self._release):
            self.owes_release, self._cleared = False, True
        return not self.owes_release

    async def close(self) -> None:
        if self._opened:
            await self._attempt("close", self._device.close)
        self._opened, self.state = False, None

    async def _attempt(self, verb: str, action: Callable[[], Awaitable[None]]) -> bool:
        async with self._lock:
            try:
                await self._call(verb, action)
            except Exception as error:
                fault = str(error) or (
                    f"no answer in {self._timeout_s:g} s" if isinstance(error, TimeoutError) else repr(error)
                )
                if self._faults.get(verb) != fault:
                    expected = isinstance(error, DeviceError | OSError | ValueError)
                    log.warning("cannot %s %s: %s", verb, self.name, fault, exc_info=not expected)
                self._faults[verb] = fault
                if verb == "command" and isinstance(error, TimeoutError):
                    self._release_again_at = self._clock.monotonic() + _LATE_COMMAND_S
                return False
        if self._faults.pop(verb, None) is not None:
            log.info("can %s %s again", verb, self.name)
        return True

    async def _call(self, verb: str, action: Callable[[], Awaitable[None]]) -> None:
        """Run a call in its own task, so that one which ignores its cancellation holds up no other device."""
        if verb in self._hung or (self._hung and verb not in ("release", "close")):
            raise DeviceError("an earlier call to its driver has not returned")

        async def open_and_act() -> None:
            if not self._opened:
                await self._device.open(self._clock)
                self._opened = True
            await action()

        def note_return(task: asyncio.Task[None]) -> None:
            del self._hung[verb]
            self.owes_release |= verb == "command"
            _ = task.cancelled() or task.exception()  # it was reported as a time-out

        task = asyncio.create_task(open_and_act())
        try:
            in_time, _ = await asyncio.wait([task], timeout=self._timeout_s)
        finally:
            if task.cancel():
                self._hung[verb] = task
                task.add_done_callback(note_return)
                await asyncio.wait([task], timeout=min(_CANCEL_GRACE_S, self._timeout_s))
        if not in_time or task.cancelled():
            raise TimeoutError
        task.result()
