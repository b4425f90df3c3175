"""Calls users' handlers so that a slow or faulty one holds up nothing but itself."""

import asyncio
import contextlib
import contextvars
import inspect
import threading
from collections.abc import Callable, Coroutine
from datetime import timedelta
from typing import Any, TypeVar

from ...transport import Clock
from .._log import log

Handler = Callable[..., Any]
_T = TypeVar("_T")


def name_of(handler: Handler) -> str:
    return getattr(handler, "__qualname__", None) or repr(handler)


def is_async(handler: Handler) -> bool:
    return inspect.iscoroutinefunction(handler) or inspect.iscoroutinefunction(type(handler).__call__)


async def call(handler: Handler, *arguments: object) -> Any:
    """Run a coroutine function on the loop, and any other function in a thread."""
    if is_async(handler):
        result = handler(*arguments)
    else:
        result = await _in_thread(handler, arguments)
    try:
        return await result if inspect.isawaitable(result) else result
    except asyncio.CancelledError as error:
        task = asyncio.current_task()
        if task is not None and task.cancelling():
            raise
        raise RuntimeError("the handler awaited something that was cancelled") from error


async def call_logged(handler: Handler, about: str, *arguments: object) -> bool:
    """Call a handler for its effect, and say whether it succeeded."""
    try:
        await call(handler, *arguments)
    except Exception:
        log.exception("handler %s failed on %s", name_of(handler), about)
        return False
    return True


def _in_thread(handler: Handler, arguments: tuple[object, ...]) -> asyncio.Future[Any]:
    # Not the loop's executor: hung handlers would starve DNS look-ups, and keep Python from exiting.
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[Any] = loop.create_future()

    def deliver(setter: Callable[[Any], None], value: object) -> None:
        if not outcome.done():
            setter(value)

    def work() -> None:
        setter: Callable[[Any], None] = outcome.set_result
        try:
            value = handler(*arguments)
        except BaseException as error:
            setter, value = outcome.set_exception, error
            if isinstance(error, StopIteration) or not isinstance(error, Exception):  # a future takes neither
                value = RuntimeError(f"the handler raised {error!r}")
                value.__cause__ = error
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            loop.call_soon_threadsafe(deliver, setter, value)

    threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True).start()
    return outcome


class Tasks:
    """Background work on the injected clock, to be ended together."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
        task = self._clock.spawn(work, "negawatt.ven")
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def wait(self, task: asyncio.Task[Any], timeout: timedelta | None) -> bool:
        """Say whether the task ends in time. It goes on either way."""
        if task.done():
            return True
        done = asyncio.Event()

        def on_done(_: object) -> None:
            done.set()

        task.add_done_callback(on_done)
        try:
            return await self._clock.wait(done, timeout)
        finally:
            task.remove_done_callback(on_done)

    def keep_running(self, loop: Callable[[], Coroutine[Any, Any, object]], what: str) -> asyncio.Task[None]:
        """Run until it returns, and start it again whenever it raises (a full disk, a handler's bug)."""

        async def supervise() -> None:
            pause = 1.0
            while True:
                began = self._clock.monotonic()
                try:
                    await loop()
                    return
                except Exception:
                    pause = 1.0 if self._clock.monotonic() - began > 60 else min(pause * 2, 60)
                    log.exception("%s failed, and starts again in %.0f s", what, pause)
                await self._clock.sleep(timedelta(seconds=pause))

        return self.spawn(supervise())

    async def cancel(self, patience: timedelta) -> None:
        tasks = self._running - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=patience.total_seconds())
