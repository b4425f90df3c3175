"""Transactions on a SQLite file."""

import asyncio
import contextlib
import os
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa

from ._engines import LOCK_TIMEOUT_SECONDS, READERS, Lane, Work

_T = TypeVar("_T")


class SqliteEngine:
    """One writing thread and a few reading ones. Other processes may use the file at the same time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # It holds password hashes and meter data. SQLite gives its log the same mode, and reports any fault.
        with contextlib.suppress(OSError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        self.lock_wait_seconds = 0.0
        writer = ThreadPoolExecutor(1, "vtn-write")
        self._threads = {lane: writer for lane in Lane if lane.writes} | {
            Lane.READ: ThreadPoolExecutor(READERS, "vtn-read"),
            Lane.SERVE: ThreadPoolExecutor(1, "vtn-serve"),
            Lane.FOLLOW: ThreadPoolExecutor(1, "vtn-follow"),
        }
        self._writing = self._engine(
            1,
            "PRAGMA synchronous = FULL",
            "PRAGMA foreign_keys = ON",
            "PRAGMA cache_size = -32768",  # KiB: the newest page of each of thousands of data points
            "PRAGMA temp_store = MEMORY",  # or each savepoint writes its pages to a temporary file
        )
        self._reading = self._engine(READERS + 2, "PRAGMA query_only = ON")

    def _engine(self, size: int, *pragmas: str) -> sa.Engine:
        def connect() -> sqlite3.Connection:
            connection = sqlite3.connect(
                self._path, timeout=LOCK_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                _enter_wal_mode(connection)
                for pragma in pragmas:
                    connection.execute(pragma)
            except sqlite3.Error:
                connection.close()
                raise
            return connection

        return sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool, pool_size=size)

    async def transact(self, lane: Lane, work: Work[_T], *, snapshot: bool = True) -> _T:
        run = self._write if lane.writes else self._read if snapshot else self._read_bare
        return await asyncio.get_running_loop().run_in_executor(self._threads[lane], run, work)

    def _read(self, work: Work[_T]) -> _T:
        with self._reading.begin() as connection:
            connection.exec_driver_sql("BEGIN")
            return work(connection)

    def _read_bare(self, work: Work[_T]) -> _T:
        with self._reading.connect() as connection:
            return work(connection)

    def _write(self, work: Work[_T]) -> _T:
        with self._writing.begin() as connection:
            began = time.monotonic()
            try:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            finally:
                self.lock_wait_seconds += time.monotonic() - began
            return work(connection)

    async def close(self) -> None:
        def close() -> None:
            for threads in self._threads.values():
                threads.shutdown()
            self._reading.dispose()
            self._writing.dispose()

        await asyncio.to_thread(close)


def _enter_wal_mode(connection: sqlite3.Connection) -> None:
    # SQLite does not wait for the lock here, and several processes may open a new file at once.
    deadline = time.monotonic() + LOCK_TIMEOUT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
        else:
            return
