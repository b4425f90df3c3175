"""Runs: readings of one data point that came together and differ only in start and value.

A run is stored as one row, which makes a reading cost little more than its eight bytes. The runs of a point
never overlap in time. A later reading that falls inside a run cuts it, and the pieces keep their sequence
numbers:

    stored    [ 1   2   3   4 ]
    arrives       [ 2   9 ]            the 2 is a repeat, and the 9 a correction
    result    [ 1   2 ][ 9 ][ 4 ]
"""

import bisect
import itertools
import json
import math
import operator
import struct
import sys
from array import array
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ._reports import Sample
from ._time import MICROSECOND, to_micros

LONGEST_RUN = 128  # readings; PostgreSQL's `reading_numbers` advances by as much
_DAY = 86_400_000_000  # no run crosses a UTC midnight, which bounds the search for one, and a partition
_NO_VALUE = math.nan


class Run(NamedTuple):
    """A row of `readings`. Times are in microseconds, and arrays are little-endian."""

    point: int
    last_start: int
    first_start: int
    sequence: int
    """That of the last reading. The others count up to it."""
    quantity: int
    duration: int | None
    quality: str | None
    details: str | None
    """JSON: status, confidence, accuracy, feed."""
    is_correction: bool
    packed_values: bytes
    """Doubles, with NaN for a reading that has no number."""
    packed_starts: bytes | None
    """None if they are evenly spaced."""

    @property
    def size(self) -> int:
        return len(self.packed_values) // 8

    @property
    def first_sequence(self) -> int:
        return self.sequence - self.size + 1

    def starts(self) -> Sequence[int]:
        if self.packed_starts is not None:
            return struct.unpack(f"<{self.size}q", self.packed_starts)
        step = (self.last_start - self.first_start) // (self.size - 1) if self.size > 1 else 1
        return range(self.first_start, self.last_start + 1, step)

    def values(self) -> "array[float]":
        values = array("d", self.packed_values)
        if sys.byteorder == "big":
            values.byteswap()
        return values

    def piece(self, begin: int, end: int) -> "Run":
        """The readings from index `begin` to before `end`, of which there must be some."""
        if (begin, end) == (0, self.size):
            return self
        starts = self.starts()[begin:end]
        return self._replace(
            first_start=starts[0],
            last_start=starts[-1],
            sequence=self.first_sequence + end - 1,
            packed_values=self.packed_values[8 * begin : 8 * end],
            packed_starts=self.packed_starts and _pack_starts(starts),
        )

    def between(self, start: int, end: int) -> "Run | None":
        """The readings that start from `start` to before `end`, if any do."""
        if start <= self.first_start and self.last_start < end:
            return self
        begin, stop = (bisect.bisect_left(self.starts(), moment) for moment in (start, end))
        return self.piece(begin, stop) if begin < stop else None


def end_of_day(micros: int) -> int:
    """The next UTC midnight. A run with a reading up to `micros` has its last one before then."""
    return (micros // _DAY + 1) * _DAY


def pack_samples(samples: Iterable[Sample], point: int, quantity: int) -> list[Run]:
    """Make runs of one point's samples. They get their sequence numbers when they are stored."""
    runs: list[Run] = []
    starts: list[int] = []
    values: list[float] = []
    shared: tuple[Any, ...] = ()
    midnight = 0
    for _, moment, duration, value, quality, details in sorted(samples, key=operator.itemgetter(1)):
        start = to_micros(moment)
        if starts and not (
            starts[-1] < start < midnight
            and shared == (duration, quality, details)
            and len(starts) < LONGEST_RUN
        ):
            runs.append(_run(point, quantity, starts, values, *shared))
            starts, values = [], []
        if not starts:
            shared, midnight = (duration, quality, details), end_of_day(start)
        starts.append(start)
        values.append(_NO_VALUE if value is None else value)
    if starts:
        runs.append(_run(point, quantity, starts, values, *shared))
    return runs


def pack_series(
    first: datetime, step: timedelta, values: list[float], point: int, quantity: int
) -> list[Run]:
    """Make the runs that `pack_samples` would of readings that follow one another, each lasting `step`."""
    runs, start, length = [], to_micros(first), step // MICROSECOND
    done = 0
    while done < len(values):
        starts = range(start, end_of_day(start), length)[: min(LONGEST_RUN, len(values) - done)]
        packed = struct.pack(f"<{len(starts)}d", *values[done : done + len(starts)])
        runs.append(Run(point, starts[-1], start, 0, quantity, length, None, None, False, packed, None))
        start, done = starts[-1] + length, done + len(starts)
    return runs


def merge_runs(stored: Sequence[Run], new: Sequence[Run]) -> list[tuple[int, Run]]:
    """Lay one point's `new` runs, in order, over the `stored` runs that they overlap.

    A later value replaces an earlier one (rule 346), and a repeat changes nothing. Each piece that is left
    comes with the index of its run in `[*stored, *new]`.
    """
    runs = [*stored, *new]
    winners: dict[int, tuple[int, int, bool]] = {}  # by start: which run, where in it, and is_correction
    contents: dict[int, object] = {}
    for number, run in enumerate(runs):
        shared = (run.quantity, run.duration, run.quality, run.details)
        for index, (start, value) in enumerate(zip(run.starts(), run.values(), strict=True)):
            content = (shared, None if math.isnan(value) else value)
            if contents.get(start) != content:
                winners[start] = number, index, bool(run.is_correction) or start in contents
                contents[start] = content
    pieces = []
    in_order = enumerate(winners[start] for start in sorted(winners))
    # Neighbours in time that are neighbours in one run have the same difference of the two indexes.
    for (number, _, is_correction), group in itertools.groupby(in_order, _piece_key):
        indexes = [index for _, (_, index, _) in group]
        piece = runs[number].piece(indexes[0], indexes[-1] + 1)
        pieces.append((number, piece._replace(is_correction=is_correction)))
    return pieces


def _piece_key(entry: tuple[int, tuple[int, int, bool]]) -> tuple[int, int, bool]:
    position, (number, index, is_correction) = entry
    return number, position - index, is_correction


def _run(
    point: int,
    quantity: int,
    starts: list[int],
    values: list[float],
    duration: timedelta | None,
    quality: str | None,
    details: dict[str, Any] | None,
) -> Run:
    return Run(
        point,
        starts[-1],
        starts[0],
        0,
        quantity,
        None if duration is None else duration // MICROSECOND,
        quality,
        json.dumps(details) if details else None,
        False,
        struct.pack(f"<{len(values)}d", *values),
        _pack_starts(starts),
    )


def _pack_starts(starts: Sequence[int]) -> bytes | None:
    if len(starts) < 3:
        return None
    even = range(starts[0], starts[-1] + 1, starts[1] - starts[0])
    if len(even) == len(starts) and list(even) == list(starts):
        return None
    return struct.pack(f"<{len(starts)}q", *starts)
