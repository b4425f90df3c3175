"""From stamps on a wall clock to instants, across clock changes."""

import functools
from bisect import bisect_left
from collections import Counter
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from .._series import Bools, Ints, instant
from .._zones import FileClock
from ._model import DAY, ReadContext, Readings, name_lines

UNSTATED = "not stated"

# One zone for each common rule of when clocks change.
_RULES = {
    "America/New_York": "North America",
    "Europe/Berlin": "central Europe",
    "Europe/London": "western Europe",
    "Europe/Helsinki": "eastern Europe",
    "Australia/Sydney": "Australia",
    "Pacific/Auckland": "New Zealand",
}


def place_stamps(readings: Readings, wall: Ints, lead: Ints, context: ReadContext) -> tuple[Ints, tzinfo]:
    """The start of each reading in Unix time, and the site's clock. A stamp lies `lead` after its start."""
    if readings.offsets is not None:
        unix = wall - readings.offsets
        return unix - lead, _clock_of_instants(readings, unix, context)
    tz = context.tz or readings.tz
    if tz is None:
        tz = _unstated_clock(readings, wall, lead, context)
    else:
        context.read_as["time_zone"] = f"{tz}, as {'--tz' if context.tz else 'the header'} says"
        if context.tz and readings.tz:
            context.notes.append(f"--tz {context.tz} overrides the {readings.tz} in the header")
    starts, phantoms = _best_placing(readings, wall, lead, tz)
    real = phantoms & (np.nan_to_num(readings.values) != 0)
    if real.any():
        first = instant(starts[real][0]).astimezone(tz)
        standard = timezone((first.utcoffset() or timedelta()) - (first.dst() or timedelta()))
        context.read_as["time_zone"] = f"{standard}, the standard time of {tz}"
        context.assumptions["tz"] = (
            f"the hour that {tz} skips has readings ({name_lines(readings.lines[real].tolist())}), so the "
            f"file's clock is taken not to change, and to be {standard}. --tz with an offset settles it"
        )
        return _best_placing(readings, wall, lead, standard)[0], standard
    if phantoms.any():
        context.notes.append(
            f"padding for a skipped hour, not read: {name_lines(readings.lines[phantoms].tolist())}"
        )
        readings.values[phantoms] = np.nan
    return starts, tz


def _clock_of_instants(readings: Readings, unix: Ints, context: ReadContext) -> tzinfo:
    assert readings.offsets is not None
    if tz := context.tz or readings.tz:
        context.read_as["time_zone"] = (
            f"{tz}, as {'--tz' if context.tz else 'the file'} says; the stamps are instants"
        )
        return tz
    if not readings.offsets.any():
        context.read_as["time_zone"] = "UTC"
        context.assumptions["tz"] = (
            "the stamps are in UTC and the site's own clock is not given, so days and hours are UTC's. "
            "--tz settles it"
        )
        return UTC
    order = unix.argsort(kind="stable")
    offsets = readings.offsets[order]
    changed = np.flatnonzero(np.diff(offsets)) + 1
    context.read_as["time_zone"] = "the offsets in the stamps"
    if not len(changed):
        return timezone(timedelta(seconds=int(offsets[0])))
    return FileClock("the file's offsets", unix[order][changed].tolist(), offsets[np.r_[0, changed]].tolist())


def _unstated_clock(readings: Readings, wall: Ints, lead: Ints, context: ReadContext) -> tzinfo:
    """A clock with no known offset. It changes only if the file repeats just the hour that some rule does."""
    context.read_as["time_zone"] = f"{UNSTATED}: times are as the file writes them (--tz names the zone)"
    best: tzinfo = FileClock(UNSTATED)
    present = ~np.isnan(readings.values)
    fewest = _repeated_stamps(wall[present])
    if not len(fewest):
        return best
    for name, region in _RULES.items():
        changes, offsets = _clock_changes(
            ZoneInfo(name), int(wall.min()) // DAY - 2, int(wall.max()) // DAY + 2
        )
        standard = min(offsets)
        clock = FileClock(UNSTATED, [c + standard for c in changes], [o - standard for o in offsets])
        starts, phantoms = _best_placing(readings, wall, lead, clock)
        left = _repeated_stamps(starts[present & ~phantoms])
        near_change = any((np.abs(left - change - standard) < 3 * 3600).any() for change in changes)
        if len(left) < len(fewest) and not near_change and not np.nan_to_num(readings.values[phantoms]).any():
            best, fewest = clock, left
            context.read_as["time_zone"] = (
                f"{UNSTATED}, with clock changes on the dates of {region} (--tz names the zone)"
            )
    return best


def _repeated_stamps(stamps: Ints) -> Ints:
    ordered = np.sort(stamps)
    repeated: Ints = ordered[1:][np.diff(ordered) == 0]
    return repeated


def _offset(tz: tzinfo, unix: int) -> int:
    return int((instant(unix).astimezone(tz).utcoffset() or timedelta()).total_seconds())


@functools.lru_cache(maxsize=32)
def _clock_changes(tz: tzinfo, first_day: int, last_day: int) -> tuple[list[int], list[int]]:
    """When the clock changes between two days, and its offsets before, between and after."""
    changes, offsets = [], [_offset(tz, first_day * DAY)]
    for day in range(first_day, last_day, 6):  # no clock changes twice within six days
        quarters = range(day * DAY, min(day + 6, last_day) * DAY + 1, 900)
        if _offset(tz, quarters[-1]) != offsets[-1]:
            changes.append(quarters[bisect_left(quarters, True, key=lambda t: _offset(tz, t) != offsets[-1])])
            offsets.append(_offset(tz, changes[-1]))
    return changes, offsets


def _best_placing(readings: Readings, wall: Ints, lead: Ints, tz: tzinfo) -> tuple[Ints, Bools]:
    """An end stamp at a clock change may be written on the old clock or the new: take what fits."""
    changes, offsets = _clock_changes(tz, int(wall.min()) // DAY - 2, int(wall.max()) // DAY + 2)
    present = ~np.isnan(readings.values)
    placings = []
    for early in (lead, 0) if lead.any() else (0,):
        unix, skipped = _to_unix_times(wall - early, changes, offsets)
        starts = unix + early - lead
        if readings.period:
            _count_periods(readings, starts, skipped, lead, changes, offsets)
        taken = np.append(np.sort(starts[present & ~skipped]), np.iinfo(np.int64).max)
        skipped[skipped] = taken[taken.searchsorted(starts[skipped])] == starts[skipped]
        placings.append((starts, skipped))
    return min(placings, key=lambda placing: len(_repeated_stamps(placing[0][present])))


def _to_unix_times(wall: Ints, changes: list[int], offsets: list[int]) -> tuple[Ints, Bools]:
    """Wall times as Unix times, and which of them the clock skipped. Those keep the old offset."""
    edges = [change + max(offsets[i : i + 2]) for i, change in enumerate(changes)]
    unix = wall - np.array(offsets)[np.searchsorted(edges, wall, side="right")]
    skipped = np.zeros(len(wall), dtype=bool)
    steps = np.diff(wall)
    newest_first = np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0)
    for index, edge in enumerate(edges):
        jump = offsets[index + 1] - offsets[index]
        inside = np.flatnonzero((wall >= edge - abs(jump)) & (wall < edge))
        if jump > 0:
            skipped[inside] = True
            continue
        # In a repeated hour, the file's order tells the first pass from the second.
        rows = inside[:: -1 if newest_first else 1].tolist()
        turns = np.flatnonzero(np.diff(wall[rows]) < 0)
        seen: Counter[int] = Counter()
        for position, row in enumerate(rows):
            second_pass = position > turns[0] if len(turns) == 1 else seen[wall[row]] % 2
            unix[row] -= jump * bool(second_pass)
            seen[wall[row]] += 1
    return unix, skipped


def _count_periods(
    readings: Readings, starts: Ints, skipped: Bools, lead: Ints, changes: list[int], offsets: list[int]
) -> None:
    """Where a day of 23 or 25 hours numbers its periods straight through, count them from midnight."""
    assert readings.period is not None
    for index, change in enumerate(changes):
        rows = readings.days == (change + offsets[index]) // DAY
        elapsed = readings.seconds[rows] - lead[rows]
        filled = elapsed[~np.isnan(readings.values[rows])]
        if len(filled) and filled.max() + readings.period == DAY + offsets[index] - offsets[index + 1]:
            starts[rows] = readings.days[rows] * DAY - offsets[index] + elapsed
            skipped[rows] = False
