"""A VEN for a program that does not use asyncio."""

import asyncio
import threading
from collections.abc import Coroutine
from datetime import timedelta
from typing import Any, Self, TypeVar

from ._types import Registration
from ._ven import Ven

_T = TypeVar("_T")


class VenThread:
    """Runs a `Ven` on a thread of its own, behind methods that block.

    The `Ven`'s methods that are not async can be called directly, from any thread.
    """

    def __init__(self, ven: Ven) -> None:
        self.ven = ven
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Start the VEN, without waiting for the VTN. Raises what `Ven.start` raises."""
        if self._running:
            raise RuntimeError(f"the VEN {self.ven.name!r} is already running")
        loop = asyncio.new_event_loop()
        self._running = loop, threading.Thread(target=loop.run_forever, name="negawatt.ven", daemon=True)
        self._running[1].start()
        try:
            self._wait_for(self.ven.start())
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Release every signal, stop the VEN and end its thread. It does nothing if called again."""
        if self._running is None:
            return
        loop, thread = self._running
        try:
            self._wait_for(self.ven.stop())
        finally:
            self._running = None
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()

    def wait_registered(self, timeout: timedelta | None = None) -> Registration:
        """Wait until the VEN is registered. Raises TimeoutError, or RuntimeError if it is not running."""
        return self._wait_for(self.ven.wait_registered(), timeout)

    def flush(self, timeout: timedelta | None = None) -> None:
        """Do `Ven.flush`. Raises TimeoutError, or RuntimeError if the VEN is not running."""
        self._wait_for(self.ven.flush(), timeout)

    def cancel_registration(self, timeout: timedelta | None = None) -> None:
        """Do `Ven.cancel_registration`. Raises TimeoutError, or RuntimeError if the VEN is not running."""
        self._wait_for(self.ven.cancel_registration(), timeout)

    def _wait_for(self, work: Coroutine[Any, Any, _T], timeout: timedelta | None = None) -> _T:
        if self._running is None or threading.current_thread() is self._running[1]:
            work.close()
            why = "await the Ven's own method in an async handler" if self._running else "start it first"
            raise RuntimeError(f"cannot wait for the VEN {self.ven.name!r} here; {why}")
        future = asyncio.run_coroutine_threadsafe(work, self._running[0])
        try:
            return future.result(None if timeout is None else timeout.total_seconds())
        finally:
            future.cancel()
