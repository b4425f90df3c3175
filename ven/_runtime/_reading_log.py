"""The log of readings: those in the state file, under those that so far are only in memory."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from .._model._records import FOREVER, Measurement, Row
from ._store import Store

_MOST_UNSAVED = 20_000  # for each point, while the disk is full: two weeks of minutes, in about 4 MB


class BufferedLog:
    """A `ReadingLog` whose new readings wait in memory, so that many share one write to the flash.

    `on_overflow` is told a point's key and the `seq` of the last of its readings that was dropped.
    """

    def __init__(
        self, store: Store, last_seq: int, per_point: int, on_overflow: Callable[[str, int], None]
    ) -> None:
        self.store = store
        self._last_seq = max(last_seq, store.aggregate("max(seq)") or 0)
        self._per_point = per_point
        self._on_overflow = on_overflow
        self._counts: dict[str, int] = {}
        self.unsaved: defaultdict[str, dict[int, Row]] = defaultdict(dict)
        """For each point, by their start, in order of arrival."""
        self.deleted_from: dict[str, int] = {}

    @property
    def has_unsaved(self) -> bool:
        return any(self.unsaved.values()) or bool(self.deleted_from)

    def append(self, point: str, readings: Iterable[tuple[int, Measurement]]) -> bool:
        """Log readings by their start, and say whether any corrects a saved one.

        The same reading again changes nothing. A correction counts as a new arrival.
        """
        unsaved, corrects_saved = self.unsaved[point], False
        for start, (value, quality) in readings:
            before = unsaved.get(start) or next(self._saved(point, "AND start = ?", start), None)
            if before is None or (before.value, before.quality) != (value, quality):
                corrects_saved |= unsaved.pop(start, None) is None and before is not None
                self._last_seq += 1
                unsaved[start] = Row(self._last_seq, start, value, quality and str(quality))
        return corrects_saved

    def delete_from(self, point: str, start: int) -> None:
        if self.between(point, start, FOREVER, 1):
            self.unsaved[point] = {key: row for key, row in self.unsaved[point].items() if key < start}
            self.deleted_from[point] = min(start, self.deleted_from.get(point, FOREVER))

    def mark_saved(self) -> None:
        """Forget what the store now has, and keep each point within its bound. Raises sqlite3.Error."""
        added = {point: len(rows) for point, rows in self.unsaved.items() if rows}
        self.unsaved.clear()
        self.deleted_from.clear()
        for point, count in added.items():
            if point in self._counts:
                self._counts[point] += count
            else:
                self._counts[point] = self.store.aggregate("count(*)", "WHERE point = ?", point) or 0
            if (
                self._counts[point] > self._per_point + self._per_point // 100
            ):  # in steps, as trimming is slow
                if (dropped := self.store.trim(point, self._per_point)) is not None:
                    self._on_overflow(point, dropped)
                del self._counts[point]

    def limit_memory(self) -> None:
        """Drop the oldest unsaved readings beyond what memory should hold, after a save has failed."""
        for point, rows in self.unsaved.items():
            surplus = len(rows) - min(self._per_point, _MOST_UNSAVED)
            if dropped := [rows.pop(start) for start in list(itertools.islice(rows, max(surplus, 0)))]:
                self._on_overflow(point, dropped[-1].seq)

    def last_seq(self) -> int:
        return self._last_seq

    def arrived_after(self, point: str, seq: int, limit: int) -> list[Row]:
        recent = list(itertools.takewhile(lambda row: row.seq > seq, reversed(self.unsaved[point].values())))
        saved = self._saved(point, "AND seq > ? ORDER BY seq", seq)
        return list(itertools.islice(itertools.chain(saved, reversed(recent)), limit))

    def between(self, point: str, start: int, end: int, limit: int = -1) -> list[Row]:
        most = None if limit < 0 else limit
        saved = self._saved(point, "AND start >= ? AND start < ? ORDER BY start", start, end)
        recent = (row for row in self.unsaved[point].values() if start <= row.start < end)
        return sorted([*itertools.islice(saved, most), *recent], key=lambda row: row.start)[:most]

    def newest(self, point: str) -> Row | None:
        saved = itertools.islice(self._saved(point, "ORDER BY start DESC"), 1)
        return max([*saved, *self.unsaved[point].values()], key=lambda row: row.start, default=None)

    def seq_before(self, point: str, start: int) -> int:
        end = self.deleted_from.get(point, FOREVER)
        first = self.store.aggregate(
            "min(+seq)", "WHERE point = ? AND start >= ? AND start < ?", point, start, end
        )
        recent = (row.seq for row in self.unsaved[point].values() if row.start >= start)
        return (first or next(recent, self._last_seq + 1)) - 1

    def _saved(self, point: str, condition: str, *arguments: object) -> Iterator[Row]:
        unsaved, end = self.unsaved[point], self.deleted_from.get(point, FOREVER)
        rows = self.store.readings(point, condition, *arguments)
        return (row for row in rows if row.start < end and row.start not in unsaved)
