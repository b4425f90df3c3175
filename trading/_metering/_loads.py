"""Reads many sites' stored meter data in one query, and resolves it into the load that may be used.

A site's day is stored in layers. The first of these that has a trusted value gives the slot:

1. the imported files, newest first, each interval shaped by the telemetry within it;
2. the files that the first release imported;
3. the telemetry;
4. an estimate, where the gap is short.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import sqlalchemy as sa

from .._model._slots import SLOTS_PER_DAY, Values
from .._store import _tables as db
from . import _marks
from ._days import ORIGINAL, REPORT, WITHDRAWN, file_rank
from ._estimation import Mask, Slots, fill_gaps, shape_by_telemetry, step_at_edges
from ._marks import Marks

Window = tuple[int, int]

SHORT_GAP = 3  # slots
# What lies this near a window bears on it: the rest of a file's hour, and the far side of a gap.
_MARGIN = 25


class Quality(IntEnum):
    """How a slot's value came about."""

    MISSING = 0
    MEASURED = 1
    ESTIMATED = 2
    REVISED = 3
    """Changed by its VEN, and not yet reviewed."""
    SUSPECT = 4
    """A suspect value waits for review. The slot has a stand-in, or nothing."""


class Source(IntEnum):
    """Where a slot's value came from."""

    NONE = 0
    REPORT = 1
    FILE = 2


@dataclass(frozen=True, slots=True)
class Loads:
    """Usable energy in tables of sites by slots."""

    site_ids: Sequence[str]
    slots: Slots
    kwh: Values
    """NaN where there is no usable value."""
    quality: Marks
    source: Marks
    suspect_kwh: Values
    """The value that is not being used, where the quality is `SUSPECT`."""
    suspect_state: Marks
    suspect_file: Slots
    """The rank of the file that such a value came from, or -1 for telemetry."""
    revised: Mask
    """Where a revision waits for review, even one that took the value away."""
    _rows: dict[str, int]

    def row(self, site_id: str) -> int:
        """Return the row that a site has in each table."""
        return self._rows[site_id]


@dataclass(frozen=True, slots=True)
class StoredLoads:
    """Meter data as it was read. Resolving it needs no connection, and so can be done on a thread."""

    site_ids: Sequence[str]
    _windows: Sequence[Window]
    _days: Sequence[int]
    _offsets: Slots
    _rows: Sequence[Sequence[Any]]

    def split(self, size: int) -> list["StoredLoads"]:
        """Return the same data in parts of at most `size` sites, so that no table grows too large."""
        by_site = defaultdict(list)
        for row in self._rows:
            by_site[row[0]].append(row)
        parts = [self.site_ids[at : at + size] for at in range(0, len(self.site_ids), size)]
        return [
            StoredLoads(ids, self._windows, self._days, self._offsets, [r for id in ids for r in by_site[id]])
            for ids in parts
        ]

    def resolve(
        self,
        edges: Sequence[Window] = (),
        *,
        short_gap: int = SHORT_GAP,
        long_gap: int = 0,
        revisions: bool = True,
    ) -> Loads:
        """Return the load in the slots that were asked for.

        `edges` are the first and last slots of events. Gaps in telemetry are estimated up to `short_gap`
        slots, and any gaps up to `long_gap`. Without `revisions`, unreviewed values count as first sent.
        """
        (slots, wanted), layers = self._slots(), self._stack_layers()
        (sent, sent_marks), (file_kwh, file_marks) = layers.report, layers.file
        revised = (sent_marks & _marks.REVISED) != 0
        first_sent, first_marks = _undo(layers, _marks.REVISED | _marks.REVERTED)
        sent, sent_marks = _undo(layers, _marks.REVERTED) if revisions else (first_sent, first_marks)
        kwh = np.where(_marks.is_trusted(sent_marks), sent, np.nan)
        state, in_file = sent_marks & _marks.STATE, ~np.isnan(file_kwh)
        in_report = ~np.isnan(kwh) & ~in_file

        continues = (file_marks & _marks.CONTINUES) != 0
        continues[:, np.diff(slots, prepend=-2) != 1] = False
        continues[:, 1:] &= in_file[:, :-1]
        shape = np.where(_marks.is_trusted(first_marks), first_sent, np.nan)
        if len(overlaps := np.flatnonzero((continues & ~np.isnan(shape)).any(axis=1))):
            file_kwh[overlaps] = shape_by_telemetry(file_kwh[overlaps], continues[overlaps], shape[overlaps])
        np.copyto(kwh, file_kwh, where=in_file)
        bridged, held = in_report & (state == _marks.BRIDGED), (sent_marks & _marks.HELD) != 0
        step_at_edges(kwh, slots, bridged, held, edges)
        # The first release left its gaps open, and statements rest on that.
        fill_gaps(kwh, slots, in_report & (state != _marks.UNCHECKED), short_gap, edges)
        fill_gaps(kwh, slots, np.ones_like(in_file), long_gap)

        quality = np.where(np.isnan(kwh), Quality.MISSING, Quality.ESTIMATED).astype(np.uint8)
        quality[in_file | (in_report & (state != _marks.BRIDGED))] = Quality.MEASURED
        revised &= ~in_file & revisions
        quality[revised & in_report] = Quality.REVISED
        suspect_kwh, suspect_state, suspect_file = layers.suspect
        in_doubt = (state >= _marks.SUSPECT) & ~in_file & (suspect_state == 0)
        np.copyto(suspect_kwh, sent, where=in_doubt)
        np.copyto(suspect_state, state, where=in_doubt)
        quality[suspect_state != 0] = Quality.SUSPECT
        source = (in_report * Source.REPORT + in_file * Source.FILE).astype(np.uint8)

        return Loads(
            self.site_ids,
            slots[wanted],
            kwh[:, wanted],
            quality[:, wanted],
            source[:, wanted],
            suspect_kwh[:, wanted],
            suspect_state[:, wanted],
            suspect_file[:, wanted],
            revised[:, wanted],
            {site_id: row for row, site_id in enumerate(self.site_ids)},
        )

    def sources_of_one_site(self) -> tuple[Values, Values]:
        """Return the trusted telemetry, and what the files give when spread evenly, each by itself."""
        wanted, layers = self._slots()[1], self._stack_layers()
        kwh, marks = _undo(layers, _marks.REVISED | _marks.REVERTED)
        return np.where(_marks.is_trusted(marks), kwh, np.nan)[0, wanted], layers.file[0][0, wanted]

    def _slots(self) -> tuple[Slots, Mask]:
        """Return the slots that were read, and which of them were asked for."""
        slots = (np.array(self._days, np.int64)[:, None] * SLOTS_PER_DAY + self._offsets).ravel()
        wanted = np.zeros(len(slots), dtype=bool)
        for window in self._windows:
            wanted[slice(*np.searchsorted(slots, window))] = True
        return slots, wanted

    def _stack_layers(self) -> "_Layers":
        width, size = len(self._offsets), (len(self.site_ids), len(self._days) * len(self._offsets))
        site_rows = {site_id: row for row, site_id in enumerate(self.site_ids)}
        day_columns = {day: n * width for n, day in enumerate(self._days)}
        by_source: dict[str, list[Sequence[Any]]] = defaultdict(list)
        files: list[Sequence[Any]] = []
        for row in self._rows:
            (by_source[row[2]] if row[2] in (REPORT, ORIGINAL) else files).append(row)

        def empty() -> tuple[Values, Marks]:
            return np.full(size, np.nan), np.zeros(size, np.uint8)

        def unpack(rows: Sequence[Sequence[Any]]) -> tuple[Slots, Values, Marks]:
            starts = np.array([site_rows[row[0]] * size[1] + day_columns[row[1]] for row in rows], np.int64)
            kwh = b"".join([piece for row in rows for piece in row[3::2]])
            marks = b"".join([b"".join(row[4::2]) if row[4] else bytes(width) for row in rows])
            places = (starts[:, None] + np.arange(width)).ravel()
            return places, np.frombuffer(kwh, "<f8"), np.frombuffer(marks, np.uint8)

        layers = _Layers(empty(), empty(), empty(), (*empty(), np.full(size, -1)))
        for name, (all_kwh, all_marks) in ((REPORT, layers.report), (ORIGINAL, layers.original)):
            places, kwh, marks = unpack(by_source.pop(name, ()))
            all_kwh.ravel()[places], all_marks.ravel()[places] = kwh, marks
        file_kwh, file_marks = layers.file[0].ravel(), layers.file[1].ravel()
        suspect_kwh, suspect_state, suspect_file = (table.ravel() for table in layers.suspect)
        for rows, ranks in _group_by_depth(files):
            places, kwh, marks = unpack(rows)
            good = ~np.isnan(kwh) & _marks.is_trusted(marks)
            # What is left of an older interval, after a newer one that ends inside it, stands alone.
            file_marks[np.minimum(places[good] + 1, len(file_marks) - 1)] &= 0xFF ^ _marks.CONTINUES
            file_kwh[places[good]], file_marks[places[good]] = kwh[good], marks[good]
            suspect_kwh[places[good]], suspect_state[places[good]] = np.nan, 0
            suspect_file[places[good]] = -1
            bad = (marks & _marks.SUSPECT) != 0
            suspect_kwh[places[bad]], suspect_state[places[bad]] = kwh[bad], marks[bad] & _marks.STATE
            suspect_file[places[bad]] = np.repeat(ranks, width)[bad]
        return layers


def _group_by_depth(rows: Sequence[Sequence[Any]]) -> list[tuple[list[Sequence[Any]], list[int]]]:
    """Return the days of each site's oldest file, then those of its second, and so on, with their ranks.

    Each site has files of its own, so taking one file at a time would cost a pass for every site.
    """
    by_site: dict[str, dict[str, list[Sequence[Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        by_site[row[0]][row[2]].append(row)
    groups: list[tuple[list[Sequence[Any]], list[int]]] = []
    for files in by_site.values():
        for depth, source in enumerate(sorted(files, key=file_rank)):
            if depth == len(groups):
                groups.append(([], []))
            groups[depth][0].extend(files[source])
            groups[depth][1].extend([file_rank(source)] * len(files[source]))
    return groups


@dataclass(frozen=True, slots=True)
class _Layers:
    report: tuple[Values, Marks]
    original: tuple[Values, Marks]
    file: tuple[Values, Marks]
    suspect: tuple[Values, Marks, Slots]


def _undo(layers: _Layers, flags: int) -> tuple[Values, Marks]:
    """Return the telemetry with the earlier value wherever a slot carries one of `flags`."""
    (kwh, marks), (earlier_kwh, earlier_marks) = layers.report, layers.original
    undone = (marks & flags) != 0
    if not undone.any():
        return kwh, marks
    return np.where(undone, earlier_kwh, kwh), np.where(undone, earlier_marks, marks)


def read_loads(connection: sa.Connection, site_ids: Iterable[str], first: int, last: int) -> StoredLoads:
    """Read the sites' meter data for the slots `first` to `last`, in one query."""
    return read_windows(connection, site_ids, [(first, last)])


def read_windows(
    connection: sa.Connection, site_ids: Iterable[str], windows: Iterable[Window]
) -> StoredLoads:
    """Read the sites' meter data for several spans of slots, in one query.

    Only the days and the times of day that are needed leave the database. For a baseline that is a few
    hours of a few days, out of weeks.
    """
    site_ids, windows = list(dict.fromkeys(site_ids)), sorted(set(windows))
    needed = np.zeros(SLOTS_PER_DAY, dtype=bool)
    days: set[int] = set()
    for first, last in windows:
        first, last = first - _MARGIN, last + _MARGIN
        needed[np.arange(first, min(last, first + SLOTS_PER_DAY)) % SLOTS_PER_DAY] = True
        days.update(range(first // SLOTS_PER_DAY, (last - 1) // SLOTS_PER_DAY + 1))
    stored = db.meter_days.c
    pieces = [
        sa.func.substr(column, size * low + 1, size * (high - low), type_=sa.LargeBinary)
        for low, high in _marks.find_runs(needed)
        for column, size in ((stored.kwh, 8), (stored.marks, 1))
    ]
    query = sa.select(stored.site_id, stored.day, stored.source, *pieces).where(
        db.among(stored.site_id, site_ids), db.among(stored.day, days), ~stored.source.startswith(WITHDRAWN)
    )
    rows = connection.execute(query).all() if site_ids and days else []
    return StoredLoads(site_ids, windows, sorted(days), np.flatnonzero(needed), rows)
