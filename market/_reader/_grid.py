"""From stamped readings to a regular series."""

from datetime import timedelta

import numpy as np

from .._series import MAX_INTERVALS, Bools, Floats, Ints, MeterSeries, instant
from ._clock import place_stamps
from ._model import DAY, MeterFileError, ReadContext, Readings, name_lines
from ._words import UNITS


def to_series(readings: Readings, context: ReadContext) -> MeterSeries:
    if np.isnan(readings.values).all():
        raise MeterFileError("every value is blank or marked as missing")
    _round_stamps(readings, context)
    step = _interval(readings, context)
    _move_late_midnights(readings, step, context)
    wall = readings.days * DAY + readings.seconds
    register = _is_register(readings, wall, context)
    if register:
        context.read_as["stamps"] = "the moment of each register reading"
    lead = step if not register and _stamp_side(readings, wall, step, context) == "end" else 0
    starts, tz = place_stamps(readings, wall, lead, context)
    keep = _on_grid(readings, starts, step, context)
    lines, starts, values = readings.lines[keep], starts[keep], readings.values[keep]
    _check_span(lines, starts, step, context)

    first = int(starts.min())
    kwh = _fill_slots(lines, (starts - first) // step, values, context) * UNITS[readings.unit]
    if register:
        kwh = _differences(kwh, context)
    elif not readings.unit.endswith("h"):
        kwh *= step / 3600
    if np.isnan(kwh).all():
        raise MeterFileError("no reading is left: " + "; ".join(context.notes[-1:]))
    for count, what in (
        (np.sum(kwh == 0), "0, which some meters write for a gap"),
        (np.sum(kwh < 0), "negative"),
    ):
        if count:
            context.notes.append(
                f"{count:,} of the readings {'are' if count > 1 else 'is'} {what}; read as written"
            )
    return MeterSeries(start=instant(first), interval=timedelta(seconds=step), kwh=kwh, tz=tz)


def _mode(values: Ints) -> int:
    found, counts = np.unique(values, return_counts=True)
    return int(found[counts.argmax()])


def _round_stamps(readings: Readings, context: ReadContext) -> None:
    """Loggers stamp a few seconds late, and some files end an interval at 14:59:59."""
    if not (readings.seconds % 60).any():
        return
    steps = np.diff(np.unique(readings.days * DAY + readings.seconds))
    if len(steps) and np.median(steps) < 50:
        raise MeterFileError(
            f"the readings are {np.median(steps):g} seconds apart, and must be 1 to 60 minutes"
        )
    if len(steps) and np.median(steps) < 90:  # round about the usual second, lest :29 and :31 part
        readings.seconds = readings.seconds - (_mode(readings.seconds % 60) + 30) % 60 + 30
    readings.seconds = (readings.seconds + 30) // 60 * 60
    context.notes.append("stamps are rounded to the minute")


def _interval(readings: Readings, context: ReadContext) -> int:
    stamps, rows = np.unique(readings.days * DAY + readings.seconds, return_index=True)
    steps = np.diff(stamps)
    if readings.durations is not None:
        durations = (readings.durations + 59) // 60 * 60
        # An end may be the interval's last minute, as in 0:00 to 0:59.
        durations += 60 * (
            _mode(durations) // 60 in (0, 9, 14, 19, 29, 59)
            or _mode(durations) == _mode(np.r_[steps, 0]) - 60
        )
        step = _mode(durations)
        for row in np.flatnonzero(~np.isin(durations, (step, step + 3600, (step - 3600) % DAY, 0, 60))):
            context.bad_rows[int(readings.lines[row])] = (
                f"this reading lasts {durations[row] // 60} minutes, and most last {step // 60}"
            )
            readings.values[row] = np.nan
        context.stop_at_bad_rows()
    elif context.interval or readings.period:
        step = int(context.interval.total_seconds()) if context.interval else readings.period or 0
    elif not len(steps):
        step = int(np.gcd(readings.seconds[0], 3600))
        context.assumptions["interval"] = (
            f"one stamp does not show the interval; taken as {step // 60} minutes. --interval settles it"
        )
    else:
        found, counts = np.unique(steps, return_counts=True)
        step = int(found[(counts >= counts.max() / 4) & (_mode(steps) % found == 0)][0])
        _refuse_a_change(steps, step, readings.lines[rows])
    if not 60 <= step <= 3600 or step % 60:
        raise MeterFileError(
            f"the readings are {step / 60:g} minutes apart, and must be 1 to 60 whole minutes"
        )
    return step


def _refuse_a_change(steps: Ints, step: int, lines: Ints) -> None:
    """Hourly readings among quarter-hourly ones would pass for gaps, with four times the power."""
    edges = np.flatnonzero(np.diff(steps, prepend=-1, append=-1))
    for first, length in zip(edges.tolist(), np.diff(edges).tolist(), strict=False):
        if length >= 6 and steps[first] != step and steps[first] <= 3600:
            raise MeterFileError(
                f"the readings here are {steps[first] // 60} minutes apart, and elsewhere {step // 60}: "
                f"split the file, or if the rest are gaps, give --interval {min(step, steps[first]) // 60}",
                option="interval",
                line=int(lines[first]),
            )


def _move_late_midnights(readings: Readings, step: int, context: ReadContext) -> None:
    """Some files end each day with 00:00 under that same day's date. Only the order of rows shows it."""
    wall = readings.days * DAY + readings.seconds
    midnight = readings.seconds == 0
    before, after = (np.count_nonzero(np.abs(np.diff(w)) == step) for w in (wall, wall + DAY * midnight))
    if after - before >= max(midnight.sum() / 2, 1) and after >= 0.8 * (len(wall) - 1):
        readings.seconds = readings.seconds + DAY * midnight
        context.notes.append("each 00:00 comes last among the rows of its date, so it is read as 24:00")


def _stamp_side(readings: Readings, wall: Ints, step: int, context: ReadContext) -> str:
    """Whether a stamp marks the start or the end of its interval."""
    if readings.durations is not None:
        context.read_as["stamps"] = "the file gives the start and the length of each interval"
        if context.stamp == "end":
            context.notes.append("--stamp is not used: the file gives both ends")
        return "start"
    minutes = readings.seconds // 60 % 60
    if step >= 300 and ((minutes + 1) % (step // 60) == 0).all() and context.stamp != "start":
        wall += 60
        readings.side = "end", "each is the last minute of an interval"
    opens, closes = int(wall.min()) % DAY, int(wall.max()) % DAY
    days = {(0, DAY - step): "start", (step, 0): "end"}.get((opens, closes))
    said: tuple[str, str] | None = readings.side
    if not said and (readings.seconds == DAY).any():
        said = "end", "days end at 24:00"
    if context.stamp:
        context.read_as["stamps"] = f"the {context.stamp} of each interval, as --stamp says"
        if said and said[0] != context.stamp:
            context.notes.append(f"--stamp {context.stamp} overrides the file, in which {said[1]}")
        return context.stamp
    if said:
        side, why = said
        if days and days != side:
            context.assumptions["stamp"] = (
                f"{why}, so stamps are read as {side}s, yet as {days}s they would cover whole days. "
                "--stamp settles it"
            )
    elif days:
        side, why = days, "only then does the file cover whole days (--stamp overrides)"
    else:
        side, why = "end" if opens == step and closes != DAY - step else "start", "that is assumed"
        context.assumptions["stamp"] = (
            f"the file does not say whether a stamp starts or ends its interval; read as the {side}. "
            "--stamp settles it"
        )
    context.read_as["stamps"] = f"the {side} of each interval, since {why}"
    return side


def _is_register(readings: Readings, wall: Ints, context: ReadContext) -> bool:
    """Whether the values are a running total, whose sum would be nonsense."""
    is_energy = readings.unit.endswith("h")
    if context.register and not is_energy:
        raise MeterFileError(
            f"a register counts energy, and these values are in {readings.unit}", option="unit"
        )
    if context.register is not None or not is_energy:
        return bool(context.register)
    values = readings.values[wall.argsort(kind="stable")]
    rises = np.diff(values[~np.isnan(values)])
    if np.count_nonzero(rises < 0) > len(rises) // 200 or np.count_nonzero(rises > 0) < max(
        2, len(rises) / 10
    ):
        return False
    if readings.named_register and (len(rises) >= 24 or np.nanmin(values) > 20 * rises.max()):
        return True
    doubt = "the values only ever rise, as a register's running total does"
    if len(rises) >= 23 and len(np.unique(rises.round(6))) > 4:
        raise MeterFileError(
            f"{doubt}: give --register to take differences, or --no-register", option="register"
        )
    if len(rises) >= 7 or readings.named_register:
        context.assumptions["register"] = (
            f"{doubt}; read as energy in each interval. --register or --no-register settles it"
        )
    return False


def _differences(totals: Floats, context: ReadContext) -> Floats:
    kwh = np.diff(totals).round(9)
    context.read_as["unit"] += "; a running register, read by its differences"
    if falls := np.count_nonzero(kwh < 0):
        context.notes.append(f"the register falls in {falls:,} of the intervals, which are left missing")
    return np.where(kwh < 0, np.nan, kwh)


def _on_grid(readings: Readings, starts: Ints, step: int, context: ReadContext) -> Bools:
    off = starts % step != _mode(starts % step)
    for line in readings.lines[off].tolist():
        context.bad_rows[line] = f"this stamp is off the {step // 60}-minute grid of the others"
    context.stop_at_bad_rows()
    on: Bools = ~off
    return on


def _check_span(lines: Ints, starts: Ints, step: int, context: ReadContext) -> None:
    """A slip in a year puts one reading far from the rest."""
    order = starts.argsort()
    jumps = np.diff(starts[order])
    if len(jumps) and jumps.max() > 300 * DAY:
        widest = int(jumps.argmax())
        line = int(lines[order[widest + (widest >= len(jumps) / 2)]])
        problem = f"this reading is {jumps.max() // DAY:,} days from the next: check its date"
        if np.ptp(starts) // step > MAX_INTERVALS:
            raise MeterFileError(problem, line=line)
        context.notes.append(f"line {line}: {problem}")
    if np.ptp(starts) // step > MAX_INTERVALS:
        raise MeterFileError(f"the readings span more than {MAX_INTERVALS:,} intervals: split the file")


def _fill_slots(lines: Ints, slots: Ints, values: Floats, context: ReadContext) -> Floats:
    """Put each value in its slot. Equal repeats count once; unequal ones leave a gap by default."""
    filled = np.full(slots.max() + 1, np.nan)
    present = ~np.isnan(values)
    if not present.all():
        context.notes.append(f"no value, so missing: {name_lines(lines[~present].tolist())}")
    lines, slots, values = lines[present], slots[present], values[present]
    direction = -1 if context.duplicates == "last" else 1
    taken, first = np.unique(slots[::direction], return_index=True)
    filled[taken] = values[::direction][first]
    disputed = np.isin(slots, slots[values != filled[slots]])
    copies = ~disputed
    copies[::direction][first] = False
    if copies.any():
        context.notes.append(f"repeats of another row, counted once: {name_lines(lines[copies].tolist())}")
    if disputed.any():
        where = name_lines(lines[disputed].tolist())
        if context.duplicates != "missing":
            context.notes.append(
                f"one stamp with different values, of which the {context.duplicates} is kept: {where}"
            )
        elif len(np.unique(slots[disputed])) > max(4, len(taken) / 5):
            raise MeterFileError(
                f"many stamps come more than once, with different values ({where}). If these are several "
                "meters, split the file; if corrections, give --duplicates last; "
                "if a 12-hour clock, add AM and PM",
                option="duplicates",
            )
        else:
            filled[slots[disputed]] = np.nan
            context.assumptions["duplicates"] = (
                f"one stamp has different values ({where}), so it is left missing. "
                "--duplicates first or last keeps one; if the clock went back, --tz settles it"
            )
    return filled
