"""How long each reading lasts: by its own end, or by the spacing of the stamps, which may change."""

from dataclasses import replace

import numpy as np

from .._series import Bools, Floats, Ints, instant
from ._model import DAY, MeterFileError, ReadContext, Readings, name_lines

_HOUR = 3600
# This many readings in a row with another spacing are a change of step, and fewer are gaps.
_RUN = 6


def most_common(values: Ints) -> int:
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()])


def keep_rows(readings: Readings, keep: Bools) -> Readings:
    return replace(
        readings,
        lines=readings.lines[keep],
        days=readings.days[keep],
        seconds=readings.seconds[keep],
        values=readings.values[keep],
        offsets=None if readings.offsets is None else readings.offsets[keep],
        durations=None if readings.durations is None else readings.durations[keep],
        parts=None if readings.parts is None else readings.parts[:, keep],
    )


def elapsed_stamps(readings: Readings) -> Ints:
    """The stamps in seconds, on a clock that does not change where the file gives offsets."""
    return readings.days * DAY + readings.seconds - (0 if readings.offsets is None else readings.offsets)


def drop_totals(readings: Readings, context: ReadContext) -> Readings:
    """Pass over each row whose own end makes it a total: of a day or more, or of shorter rows within it."""
    if readings.durations is None:
        return readings
    stamps, durations = elapsed_stamps(readings), readings.durations
    totals = durations >= DAY - _HOUR
    if totals.all():
        raise MeterFileError("each reading lasts a day or more, and must last 1 to 60 minutes")
    for length in np.unique(durations[~totals & (durations > 0)])[1:].tolist():
        rows = np.flatnonzero(durations == length)
        shorter = np.sort(stamps[(durations > 0) & (durations <= length / 2 + 60)])
        begins = shorter.searchsorted(stamps[rows])
        inside = shorter.searchsorted(stamps[rows] + length - 60) - begins
        # An interval that seems an hour longer, at a change of clock, has no shorter rows within it.
        totals[rows[inside > 1]] = True
    if totals.any():
        context.notes.append(
            f"totals of longer spans, not read: {name_lines(readings.lines[totals].tolist())}"
        )
    return keep_rows(readings, ~totals)


def stated_lengths(readings: Readings, context: ReadContext) -> Ints:
    """Each reading's length in seconds, where the file gives both ends. Mends the rows at a clock change."""
    assert readings.durations is not None
    spacing = np.diff(np.unique(elapsed_stamps(readings)))
    lengths = (readings.durations + 59) // 60 * 60
    usual = most_common(lengths)
    if usual // 60 in (0, 9, 14, 19, 29, 59) or usual == most_common(np.r_[spacing, 0]) - 60:
        lengths += 60  # an end may be the interval's last minute, as in 0:00 to 0:59
    found, counts = np.unique(lengths, return_counts=True)
    usual = check_step(most_common(lengths))
    steps = [usual, *found[(counts >= _RUN) & (found >= 60) & (_HOUR % np.maximum(found, 1) == 0)].tolist()]
    at_night = (readings.seconds + _HOUR) % DAY <= 5 * _HOUR
    for row in np.flatnonzero(~np.isin(lengths, steps)).tolist():
        length = int(lengths[row])
        step = next((step for step in steps if abs(length - step) == _HOUR), usual)
        if abs(length - step) == _HOUR and (at_night[row] or readings.offsets is not None):
            if readings.offsets is None and _starts_on_old_clock(readings, row, step, context):
                readings.seconds[row] += length - step
        elif length not in (0, 60):
            context.bad_rows[int(readings.lines[row])] = (
                f"this reading lasts {length // 60} minutes, and most last {usual // 60}"
            )
            readings.values[row] = np.nan
        lengths[row] = step
    context.stop_at_bad_rows()
    return lengths


def _starts_on_old_clock(readings: Readings, row: int, step: int, context: ReadContext) -> bool:
    """Whether a row that spans a clock change is the first after it (02:00 to 01:15), not the last before."""
    if step < _HOUR:
        return bool(readings.seconds[row] % _HOUR == 0)
    tz = context.tz or readings.tz
    if tz is None or readings.durations is None or readings.durations[row] > 0:
        return False
    start = instant(readings.days[row] * DAY + readings.seconds[row]).replace(tzinfo=tz)
    return start.utcoffset() == start.replace(fold=1).utcoffset()


def check_step(step: int) -> int:
    if not 60 <= step <= _HOUR or step % 60:
        raise MeterFileError(
            f"the readings are {step / 60:g} minutes apart, and must be 1 to 60 whole minutes"
        )
    return step


def drop_blanks_between_readings(readings: Readings, context: ReadContext) -> Readings:
    """Hourly values may stand in a table of quarter hours. The rows between them are no gaps."""
    present = ~np.isnan(readings.values)
    if (
        readings.durations is not None
        or readings.period
        or not _RUN * 2 <= present.sum() <= len(present) / 2 + 1
    ):
        return readings
    stamps = elapsed_stamps(readings)
    spacing = np.diff(np.unique(stamps[present])).astype(np.int64)
    of_rows = np.diff(np.unique(stamps)).astype(np.int64)
    if not len(spacing) or (step := most_common(spacing)) > _HOUR or (spacing % step).any():
        return readings
    if step == most_common(of_rows) or (context.interval and context.interval.total_seconds() < step):
        return readings
    if not context.interval:
        context.assumptions["interval"] = (
            f"values come only every {step // 60} minutes, and each is read as covering that long. "
            "--interval settles it"
        )
    return keep_rows(readings, present)


def spaced_lengths(readings: Readings, is_register: bool, context: ReadContext) -> tuple[Ints, Ints]:
    """Each reading's length in seconds if its stamp is its start, and if its stamp is its end."""
    stamps, first_rows, rows = np.unique(elapsed_stamps(readings), return_index=True, return_inverse=True)
    spacing = np.diff(stamps)
    asked = int(context.interval.total_seconds()) if context.interval else 0
    edges = np.flatnonzero(np.diff(spacing, prepend=-1, append=-1))
    sizes = np.diff(edges)
    in_run = np.repeat(sizes >= _RUN, sizes) & (spacing <= _HOUR) if len(spacing) else np.zeros(0, dtype=bool)
    steps = np.unique(spacing[in_run]).tolist()
    if len(steps) > 1 and not readings.period:
        values = np.abs(readings.values[first_rows[:-1]])
        by_step = {step: values[in_run & (spacing == step)] for step in steps}
        line = int(readings.lines[first_rows[np.argmax(in_run & (spacing != spacing[in_run][0]))]])
        if _is_change_of_step(by_step, readings.unit.endswith("h") and not is_register, asked, line, context):
            places = np.arange(len(spacing))
            runs = np.flatnonzero(in_run)
            before = runs[np.maximum(runs.searchsorted(places, side="right") - 1, 0)]
            after = runs[np.minimum(runs.searchsorted(places), len(runs) - 1)]
            as_start, as_end = (_fit_steps(spacing, spacing[near], steps) for near in (before, after))
            return np.r_[as_start, as_start[-1]][rows], np.r_[as_end[0], as_end][rows]
    step = asked or readings.period or 0
    if asked and steps and asked % steps[0] == 0:
        step = steps[0]  # the readings are then added up to the interval asked for
    elif not step and not len(spacing):
        step = int(np.gcd(readings.seconds[0], _HOUR))
        context.assumptions["interval"] = (
            f"one stamp does not show the interval; taken as {step // 60} minutes. --interval settles it"
        )
    elif not step:
        found, counts = np.unique(spacing, return_counts=True)
        step = int(found[(counts >= counts.max() / 4) & (most_common(spacing) % found == 0)][0])
        step = min(step, steps[0]) if steps and step % steps[0] == 0 else step
    lengths = np.full(len(rows), check_step(step))
    return lengths, lengths


def _fit_steps(spacing: Ints, nearby: Ints, steps: list[int]) -> Ints:
    """The step of the nearest run, or the longest of the others that fits where that one does not."""
    shorter = np.array(steps)[np.maximum(np.searchsorted(steps, spacing, side="right") - 1, 0)]
    fitted: Ints = np.minimum(nearby, shorter)
    return fitted


def _is_change_of_step(
    values: dict[int, Floats], is_energy: bool, asked: int, line: int, context: ReadContext
) -> bool:
    """Whether the wider spacing means longer readings, and not that readings between them are missing."""
    short, long = min(values), max(values)
    change = f"the readings are {long // 60} minutes apart, and elsewhere {short // 60}"
    whole = int(np.lcm.reduce(list(values))) // 60
    means = [float(np.nansum(values[step])) / len(values[step]) for step in (short, long)]
    # Longer readings hold more energy each. If these do not, they may be short ones with gaps between.
    if is_energy and means[1] < means[0] * (long / short) ** 0.5 and (not asked or asked < long):
        if asked:
            return False
        raise MeterFileError(
            f"{change}: give --interval {whole} if each covers the time to the "
            f"next, or --interval {short // 60} if all last that long and the rest are gaps",
            option="interval",
            line=line,
        )
    if not asked:
        context.assumptions["interval"] = (
            f"{change} (line {line}); each is read as covering the time to the next. "
            f"--interval {whole} settles it"
        )
    return True
