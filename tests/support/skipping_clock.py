"""Runs `negawatt` on a clock that is ahead by the seconds in the file $SKIPPED_SECONDS."""

import asyncio
import contextlib
import os
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from negawatt.cli import main
from negawatt.transport import Clock


def skipped():
    return int(Path(os.environ["SKIPPED_SECONDS"]).read_text())


async def wait(clock, event, timeout=None):
    if timeout is None:
        return await event.wait()
    deadline = clock.monotonic() + timeout.total_seconds()
    await asyncio.sleep(0)
    while not event.is_set() and (left := deadline - clock.monotonic()) > 0:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(event.wait(), min(left, 0.05))
    return event.is_set()


if __name__ == "__main__":
    Clock.now = lambda _: datetime.now(UTC) + timedelta(seconds=skipped())
    Clock.monotonic = lambda _: time.monotonic() + skipped()
    Clock.wait = wait
    main()
