"""The parts of a small device that go wrong: its wall clock, its disk and its power."""

import shutil
import sqlite3
from datetime import UTC, datetime, timedelta
from pathlib import Path

from negawatt.ven import Clock

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class BoxClock(Clock):
    """A wall clock that is `error` ahead of the true one, on the true one's timers."""

    def __init__(self, true, error=timedelta(0)):
        self.true, self.error = true, error
        self.wait, self.spawn, self.monotonic = true.wait, true.spawn, true.monotonic

    def now(self):
        return self.true.now() + self.error


class Disk:
    """Stands between the VEN and SQLite. While `is_full`, a commit that would write anything fails."""

    def __init__(self, monkeypatch):
        self.is_full = False
        self.connections = []
        disk, connect = self, sqlite3.connect

        class Connection(sqlite3.Connection):
            def execute(self, statement, *arguments):
                if statement == "COMMIT" and disk.is_full:
                    error = sqlite3.OperationalError("database or disk is full")
                    error.sqlite_errorcode = sqlite3.SQLITE_FULL
                    raise error
                return super().execute(statement, *arguments)

        def connect_through_disk(path, *arguments, **options):
            if not str(path).endswith("ven.db"):
                return connect(path, *arguments, **options)
            self.connections[:] = [connect(path, *arguments, **options, factory=Connection)]
            return self.connections[0]

        monkeypatch.setattr(sqlite3, "connect", connect_through_disk)


async def cut_power(ven, state):
    """End a VEN, and leave its files as they were at that instant. Its handlers still hear the stop."""
    folder = Path(state).parent
    frozen = shutil.copytree(folder, folder.with_name("frozen"))
    await ven.stop()
    shutil.rmtree(folder)
    frozen.rename(folder)
