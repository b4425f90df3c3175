"""What the protocol logic keeps, as plain data. The logic notes changes here, and the store writes them."""

import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Protocol

Record = dict[str, Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
FOREVER = 2**62


def new_id() -> str:
    return "n" + secrets.token_hex(8)  # the letter keeps peers from reading it as a number


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // MICROSECOND


def from_micros(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


class Records:
    """JSON records by kind and key, in the order in which they were first put.

    A change is urgent, and saved before anything is sent or applied, unless it is marked `lazy`. A lazy one
    waits for the next save, which spares the flash. It suits only what a restart can find out again.
    """

    def __init__(self, stored: Iterable[tuple[str, str, Record]] = ()) -> None:
        self._kinds: dict[str, dict[str, Record]] = {}
        self.changes: dict[tuple[str, str], Record | None] = {}
        self.has_urgent_change = False
        for kind, key, record in stored:
            self._kinds.setdefault(kind, {})[key] = record

    def all(self, kind: str) -> list[tuple[str, Record]]:
        return list(self._kinds.get(kind, {}).items())

    def get(self, kind: str, key: str = "") -> Record | None:
        return self._kinds.get(kind, {}).get(key)

    def put(self, kind: str, key: str, record: Record, *, lazy: bool = False) -> None:
        self._kinds.setdefault(kind, {})[key] = record
        self.changes[kind, key] = record
        self.has_urgent_change |= not lazy

    def drop(self, kind: str, key: str = "", *, lazy: bool = False) -> None:
        if self._kinds.get(kind, {}).pop(key, None) is not None:
            self.changes[kind, key] = None
            self.has_urgent_change |= not lazy

    def mark_all_changed(self) -> None:
        """Have the next save write every record, as a new file needs."""
        self.changes = {(kind, key): each for kind, held in self._kinds.items() for key, each in held.items()}


Measurement = tuple[float | str, str | None]
"""A value as it is logged, and its quality."""


class Row(NamedTuple):
    """One logged reading of a data point."""

    seq: int
    start: int
    value: float | str
    quality: str | None


class ReadingLog(Protocol):
    """The readings that a VEN holds, which are too many to pass to the logic as a value."""

    def last_seq(self) -> int: ...

    def arrived_after(self, point: str, seq: int, limit: int) -> list[Row]:
        """Return the readings logged after `seq`, in order of arrival."""

    def between(self, point: str, start: int, end: int, limit: int = -1) -> list[Row]:
        """Return the readings from `start` until `end`, in order of time."""

    def newest(self, point: str) -> Row | None: ...

    def seq_before(self, point: str, start: int) -> int:
        """Return the cursor after which every reading from `start` on has arrived."""
