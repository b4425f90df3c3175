"""The site's side of each device: time limits, stale readings, and releases that are owed."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Generic, TypeVar

from ...ven import Clock
from .._interfaces import BatteryState, Device, DeviceError, LoadState, MeterReading

log = logging.getLogger("negawatt.devices")

_FIRST_REST_S, _LONGEST_REST_S = 60.0, 900.0

_State = TypeVar("_State", MeterReading, BatteryState, LoadState)


class Supervised(Generic[_State]):
    """No call raises or hangs. A device that fails has no `state`, and a change of fault is logged once."""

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
        self.owes_release = release is not None
        self._device, self._release = device, release
        self._read: Callable[[], Awaitable[_State]] = read
        self._timeout_s, self._stale_after = timeout.total_seconds(), stale_after
        self._clock = Clock()
        self._opened = self._cleared = False
        self._faults: dict[str, str] = {}
        self._rest_s, self._rests_until = 0.0, -math.inf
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
            state = await self._read()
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
                async with asyncio.timeout(self._timeout_s):
                    if not self._opened:
                        await self._device.open(self._clock)
                        self._opened = True
                    await action()
            except Exception as error:
                fault = str(error) or (
                    f"no answer in {self._timeout_s:g} s" if isinstance(error, TimeoutError) else repr(error)
                )
                if self._faults.get(verb) != fault:
                    expected = isinstance(error, DeviceError | OSError | ValueError)
                    log.warning("cannot %s %s: %s", verb, self.name, fault, exc_info=not expected)
                self._faults[verb] = fault
                return False
        if self._faults.pop(verb, None) is not None:
            log.info("can %s %s again", verb, self.name)
        return True
