"""Runs the user's handlers so that none can hold up or break the protocol."""

import asyncio
import inspect
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ..transport import Clock

log = logging.getLogger("negawatt.vtn")

_T = TypeVar("_T")
_UNFINISHED_CALLS = 10_000
_TURN_SECONDS = 0.005


class Tasks:
    """Background work on the VTN's clock, whose failures are logged."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, _T], name: str | None = None) -> asyncio.Task[_T]:
        return self.adopt(self._clock.spawn(work, name))

    def adopt(self, task: asyncio.Task[_T]) -> asyncio.Task[_T]:
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    async def stop(self, grace_seconds: float = 0) -> None:
        others = self._running - {asyncio.current_task()}  # a handler may be what stops the VTN
        if others and grace_seconds:
            await asyncio.wait(others, timeout=grace_seconds)
        others = self._running - {asyncio.current_task()}
        for task in others:
            task.cancel()
        if others:
            await asyncio.wait(others, timeout=10)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("background task %r failed", task.get_name(), exc_info=error)


class Handler:
    """One function of the user's. If it is not async, its calls run in order on a thread of its own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._is_async = inspect.iscoroutinefunction(function)
        self._thread: ThreadPoolExecutor | None = None
        self._unfinished = 0
        self.name = getattr(function, "__qualname__", repr(function))

    async def call(self, *arguments: object) -> Any:
        if self._is_async:
            return await self._function(*arguments)
        self._thread = self._thread or ThreadPoolExecutor(1, "vtn-handler")
        result = await asyncio.get_running_loop().run_in_executor(self._thread, self._function, *arguments)
        return await result if inspect.isawaitable(result) else result

    def notify(self, tasks: Tasks, argument: object, ven_id: str) -> None:
        if self._unfinished >= _UNFINISHED_CALLS:
            log.error(
                "handler %s is %d calls behind, so it misses one for %r", self.name, _UNFINISHED_CALLS, ven_id
            )
            return
        self._unfinished += 1
        tasks.spawn(self.call(argument), f"{self.name} for VEN {ven_id}").add_done_callback(self._finished)

    def close(self) -> None:
        if self._thread is not None:
            self._thread.shutdown(wait=False, cancel_futures=True)
            self._thread = None

    def _finished(self, _: object) -> None:
        self._unfinished -= 1


class Handlers:
    def __init__(self, clock: Clock) -> None:
        self._tasks = Tasks(clock)
        self.registration: list[Handler] = []
        self.unregistration: list[Handler] = []
        self.opt: list[Handler] = []
        self.opt_schedule: list[Handler] = []
        self.readings: list[Handler] = []
        self.readings_stored: list[Callable[[], object]] = []
        self.start: list[Handler] = []
        self.stop: list[Handler] = []

    def notify(self, handlers: list[Handler], argument: object, ven_id: str) -> None:
        for handler in handlers:
            handler.notify(self._tasks, argument, ven_id)

    def call_readings_stored(self) -> None:
        for callback in self.readings_stored:
            try:
                callback()
            except Exception:
                log.exception("the on_readings_stored callback %r failed", callback)

    async def run_stop_hooks(self) -> None:
        for hook in reversed(self.stop):
            try:
                await hook.call()
            except Exception:
                log.exception("stop hook %s failed", hook.name)

    async def finish(self) -> None:
        await self._tasks.stop(grace_seconds=2)

    def close(self) -> None:
        notices = self.registration + self.unregistration + self.opt + self.opt_schedule + self.readings
        for handler in notices + self.start + self.stop:
            handler.close()


async def in_turns(items: Iterable[_T]) -> AsyncIterator[_T]:
    """Iterate, and let the event loop serve VENs every few milliseconds."""
    pause_at = time.monotonic() + _TURN_SECONDS
    for item in items:
        yield item
        if time.monotonic() > pause_at:
            await asyncio.sleep(0)
            pause_at = time.monotonic() + _TURN_SECONDS
