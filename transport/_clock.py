"""The injected clock: the system's, and a simulated one that runs a day in seconds."""

import asyncio
import contextlib
import heapq
import itertools
import time
from collections.abc import Coroutine
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

_T = TypeVar("_T")


class Clock:
    """The system's clock. All reading of time, waiting and background work goes through one."""

    def now(self) -> datetime:
        """Return the wall-clock time in UTC. It can jump."""
        return datetime.now(UTC)

    def monotonic(self) -> float:
        """Return seconds from an arbitrary origin. It never jumps."""
        return time.monotonic()

    async def sleep(self, delay: timedelta) -> None:
        """Wait for `delay` to pass."""
        await self.wait(asyncio.Event(), delay)

    async def wait(self, event: asyncio.Event, timeout: timedelta | None = None) -> bool:
        """Wait until `event` is set or `timeout` has passed, and say whether it is set."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None if timeout is None else timeout.total_seconds()):
                await event.wait()
        return event.is_set()

    def spawn(self, work: Coroutine[Any, Any, _T], name: str | None = None) -> asyncio.Task[_T]:
        """Start a background task. The caller keeps the task, and cancels it when done."""
        return asyncio.create_task(work, name=name)


class SimulatedClock(Clock):
    """A clock that moves only when told to, for tests and demonstrations over real sockets.

    A task started with `spawn` is busy until it waits on this clock or ends. `advance` moves to the next
    timer only once no task is busy, so an exchange over the network takes no simulated time however slow
    the machine is. A task that stays busy for `patience` of real time (a hung handler, say) is left behind
    until it next waits. Raises ValueError if `start` has no time zone.
    """

    def __init__(self, start: datetime, *, patience: timedelta = timedelta(seconds=10)) -> None:
        if start.tzinfo is None:
            raise ValueError(f"start {start} has no time zone; give it one, such as UTC")
        self._origin = start.astimezone(UTC)
        self._elapsed = timedelta(0)
        self._patience = patience.total_seconds()
        self._timers: list[tuple[timedelta, int, asyncio.Future[Any]]] = []
        self._order = itertools.count()
        self._spawned: set[asyncio.Task[Any]] = set()
        self._busy: set[asyncio.Task[Any]] = set()
        self._waiting: dict[asyncio.Task[Any], asyncio.Event] = {}
        self._changed = asyncio.Event()

    def now(self) -> datetime:
        return self._origin + self._elapsed

    def monotonic(self) -> float:
        return self._elapsed.total_seconds()

    async def wait(self, event: asyncio.Event, timeout: timedelta | None = None) -> bool:
        if event.is_set() or (timeout is not None and timeout <= timedelta(0)):
            await asyncio.sleep(0)
            return event.is_set()
        task = asyncio.current_task()
        alarm = asyncio.get_running_loop().create_future()
        watcher = asyncio.ensure_future(event.wait())
        if timeout is not None:
            heapq.heappush(self._timers, (self._elapsed + timeout, next(self._order), alarm))
        woken = asyncio.Event()
        alarm.add_done_callback(lambda _: woken.set())
        watcher.add_done_callback(lambda _: woken.set())
        if task in self._spawned:
            self._busy.discard(task)
            self._waiting[task] = event
            self._changed.set()
        try:
            await woken.wait()
        finally:
            alarm.cancel()
            watcher.cancel()
            if task in self._waiting:
                del self._waiting[task]
                self._busy.add(task)
        return event.is_set()

    def spawn(self, work: Coroutine[Any, Any, _T], name: str | None = None) -> asyncio.Task[_T]:
        task = super().spawn(work, name)
        self._spawned.add(task)
        self._busy.add(task)
        task.add_done_callback(self._forget)
        return task

    async def settle(self) -> None:
        """Let every spawned task finish what it can do at the present instant."""
        while True:
            for _ in range(3):  # a wake-up takes this many turns of the loop to reach its task
                await asyncio.sleep(0)
            busy = self._busy - {asyncio.current_task()}
            if busy:
                self._changed.clear()
                try:
                    async with asyncio.timeout(self._patience):
                        await self._changed.wait()
                except TimeoutError:
                    self._busy -= busy
            elif not any(event.is_set() for event in self._waiting.values()):
                return

    async def advance(self, delay: timedelta) -> None:
        """Move time on, firing each timer at its own instant and letting its work finish."""
        if delay < timedelta(0):
            raise ValueError(f"cannot advance by {delay}; use step() to set the wall clock back")
        end = self._elapsed + delay
        await self.settle()
        while self._timers and self._timers[0][0] <= end:
            due = self._timers[0][0]
            fired = False
            while self._timers and self._timers[0][0] == due:
                alarm = heapq.heappop(self._timers)[2]
                if not alarm.done():
                    alarm.set_result(None)
                    fired = True
            if fired:
                self._elapsed = due
                await self.settle()
        self._elapsed = end

    async def advance_to(self, moment: datetime) -> None:
        """Move to `moment` as `advance` does. Raises ValueError if it is in the past."""
        await self.advance(moment - self.now())

    def step(self, offset: timedelta) -> None:
        """Make the wall clock jump, as a time server does. Running timers keep their length."""
        self._origin += offset

    def _forget(self, task: asyncio.Task[Any]) -> None:
        self._spawned.discard(task)
        self._busy.discard(task)
        self._changed.set()
