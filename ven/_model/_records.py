"""What the protocol logic keeps, as plain data. The logic notes changes here, and the store writes them."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Protocol

Record = dict[str, Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
FOREVER = 2**62


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // MICROSECOND


def from_micros(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=micros)


class Records:
    """JSON records by kind and key, in the order in which they were first put."""

    def __init__(self, stored: Iterable[tuple[str, str, Record]] = ()) -> None:
        self._kinds: dict[str, dict[str, Record]] = {}
        self.changes: dict[tuple[str, str], Record | None] = {}
        for kind, key, record in stored:
            self._kinds.setdefault(kind, {})[key] = record

    def all(self, kind: str) -> list[tuple[str, Record]]:
        return list(self._kinds.get(kind, {}).items())

    def get(self, kind: str, key: str = "") -> Record | None:
        return self._kinds.get(kind, {}).get(key)

    def put(self, kind: str, key: str, record: Record) -> None:
        self._kinds.setdefault(kind, {})[key] = record
        self.changes[kind, key] = record

    def drop(self, kind: str, key: str = "") -> None:
        if self._kinds.get(kind, {}).pop(key, None) is not None:
            self.changes[kind, key] = None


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
        """In order of arrival."""

    def between(self, point: str, start: int, end: int, limit: int = -1) -> list[Row]:
        """In order of time."""

    def newest(self, point: str) -> Row | None: ...

    def seq_before(self, point: str, start: int) -> int:
        """The cursor after which every reading from `start` on has arrived."""
