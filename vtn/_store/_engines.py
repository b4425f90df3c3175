"""What the SQLite and PostgreSQL engines have in common: lanes, and the kinds of failure."""

import sqlite3
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Protocol, TypeVar

import sqlalchemy as sa

_T = TypeVar("_T")
Work = Callable[[sa.Connection], _T]
Location = Path | sa.URL

READERS = 4
LOCK_TIMEOUT_SECONDS = 30


class Lane(StrEnum):
    """A kind of transaction. Each has connections of its own, so that none waits for another kind."""

    READ = "read"  # the API, the console and extensions
    SERVE = "serve"  # reads that a VEN waits for
    FOLLOW = "follow"  # the change log
    WRITE = "write"  # in turn with every other node's
    UNLOCKED = "unlocked"  # writes that lock only their own rows
    MIGRATE = "migrate"  # as WRITE, with no time limits

    @property
    def writes(self) -> bool:
        return self in (Lane.WRITE, Lane.UNLOCKED, Lane.MIGRATE)


class Engine(Protocol):
    lock_wait_seconds: float

    async def transact(self, lane: Lane, work: Work[_T], *, snapshot: bool = True) -> _T:
        """Run `work` in a transaction. A read with no `snapshot` may do without one."""

    async def close(self) -> None: ...


class WriteRace(Exception):
    """Raised by unlocked work when another writer got in first. The transaction is run again."""


def check_not_aborted(connection: sa.Connection) -> None:
    """Raise if the work has hidden an error, after which PostgreSQL's COMMIT would silently roll back."""
    if connection.info.pop("has_erred", False):
        connection.exec_driver_sql("SELECT 1")


def describe(location: Location) -> str:
    """Return the database's location for a log, without its password."""
    if isinstance(location, Path):
        return str(location)
    return location.difference_update_query(["password"]).render_as_string(hide_password=True)


_OUTAGE_CLASSES = ("08", "40", "53", "57", "58")  # of SQLSTATE


def is_outage(error: BaseException) -> bool:
    """Whether the database itself failed, as opposed to one statement.

    An engine reports a connection that has died as a ConnectionError, whatever its driver raised.
    """
    if not isinstance(error, sa.exc.DBAPIError):
        return isinstance(error, TimeoutError | ConnectionError)
    if code := getattr(error.orig, "sqlite_errorcode", None):
        return code & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL)
    return (getattr(error.orig, "sqlstate", None) or "")[:2] in _OUTAGE_CLASSES


def is_race(error: BaseException) -> bool:
    """Whether the transaction lost to another, and may well succeed if it is run again."""
    state = getattr(getattr(error, "orig", error), "sqlstate", None)  # COMMIT's is the driver's own
    return isinstance(error, WriteRace) or state in ("40001", "40P01")
