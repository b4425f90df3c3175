"""From stamped readings to a regular series."""

from datetime import timedelta, tzinfo

import numpy as np

from .._series import MAX_INTERVALS, Bools, Floats, Ints, MeterSeries, instant
from ._clock import place_stamps
from ._model import DAY, MeterFileError, ReadContext, Readings, RegisterFault, name_lines
from ._registers import is_register, take_differences
from ._steps import (
    check_step,
    drop_blanks_between_readings,
    drop_totals,
    elapsed_stamps,
    most_common,
    spaced_lengths,
    stated_lengths,
)
from ._words import UNITS


def to_series(readings: Readings, context: ReadContext) -> MeterSeries:
    """Place readings on a grid. Where their step changes, the grid has the longest, or the one asked for."""
    if np.isnan(readings.values).all():
        raise MeterFileError("every value is blank or marked as missing")
    readings = drop_totals(readings, context)
    _round_stamps(readings, context)
    readings = drop_blanks_between_readings(readings, context)
    if readings.durations is None:
        _move_late_midnights(readings, context)
    register = is_register(readings, elapsed_stamps(readings), context)
    if readings.durations is None:
        as_start, as_end = spaced_lengths(readings, register, context)
    else:
        as_start = as_end = stated_lengths(readings, context)
    wall = readings.days * DAY + readings.seconds
    if register:
        context.read_as["stamps"] = "the moment of each register reading"
    ends = not register and _stamp_side(readings, wall, as_start, as_end, context) == "end"
    lengths = as_end if ends else as_start
    starts, tz = place_stamps(readings, wall, lengths * ends, context)
    steps = np.unique(lengths).tolist()
    step = int(np.gcd.reduce(steps))
    keep = _on_grid(readings, starts, step, context)
    _check_span(readings.lines[keep], starts[keep], step, context)
    interval = _choose_interval(steps, context)
    if register:
        series = _register_series(readings, starts, keep, step, interval, tz, context)
    else:
        series = _energy_series(readings, starts, lengths, keep, step, interval, tz, context)
    if not series.readings:
        raise MeterFileError("no reading is left: " + "; ".join(context.notes[-1:]))
    for count, what in (
        (np.sum(series.kwh == 0), "0, which some meters write for a gap"),
        (np.sum(series.kwh < 0), "negative"),
    ):
        if count:
            verb = "are" if count > 1 else "is"
            context.notes.append(f"{count:,} of the readings {verb} {what}; read as written")
    return series


def _choose_interval(steps: list[int], context: ReadContext) -> int:
    whole = int(np.lcm.reduce(steps))
    asked = int(context.interval.total_seconds()) if context.interval else whole
    if asked % steps[0] or asked % int(np.gcd.reduce(steps)):
        asked = whole  # the file's own ends beat the flag
    if len(steps) > 1 or asked != whole:
        minutes = " or ".join(str(step // 60) for step in steps)
        context.read_as["interval"] = f"readings of {minutes} minutes, as intervals of {asked // 60}"
    if asked % whole:
        context.assumptions["interval"] = (
            f"readings of {steps[-1] // 60} minutes are spread evenly over intervals of {asked // 60}. "
            f"--interval {whole // 60} settles it"
        )
    return check_step(asked)


def _energy_series(
    readings: Readings,
    starts: Ints,
    lengths: Ints,
    keep: Bools,
    step: int,
    interval: int,
    tz: tzinfo,
    context: ReadContext,
) -> MeterSeries:
    counts = lengths[keep] // step
    first = int(starts[keep].min())
    share = 1 / counts if readings.unit.endswith("h") else step / 3600
    kwh = readings.values[keep] * UNITS[readings.unit] * share
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    slots = np.repeat((starts[keep] - first) // step, counts) + within
    filled = _fill_slots(np.repeat(readings.lines[keep], counts), slots, np.repeat(kwh, counts), context)
    series = MeterSeries(start=instant(first), interval=timedelta(seconds=step), kwh=filled, tz=tz)
    try:
        return series if interval == step else series.resample(timedelta(seconds=interval))
    except ValueError as error:
        raise MeterFileError(f"the readings cannot be added up to one interval: {error}") from None


def _register_series(
    readings: Readings, starts: Ints, keep: Bools, step: int, interval: int, tz: tzinfo, context: ReadContext
) -> MeterSeries:
    """Each tariff's register is differenced by itself, so that one's fault does not hide in the sum."""
    if interval != step:
        keep = keep & (starts % interval == most_common(starts[keep] % interval))
    first = int(starts[keep].min())
    slots = (starts[keep] - first) // interval
    kwh = np.zeros(slots.max())
    for part in [readings.values] if readings.parts is None else readings.parts:
        values = np.where(np.isnan(readings.values), np.nan, part)[keep]
        energy, faults = take_differences(_fill_slots(readings.lines[keep], slots, values, context))
        kwh += energy * UNITS[readings.unit]
        for kind, *ends in faults:
            start, end = (instant(first + slot * interval).astimezone(tz) for slot in ends)
            context.register_faults.append(RegisterFault(kind=kind, start=start, end=end))
    context.read_as["unit"] += "; a running register, read by its differences"
    if found := list(dict.fromkeys(context.register_faults)):
        named = ", ".join(f"a {fault.kind} at {fault.start:%Y-%m-%d %H:%M}" for fault in found[:5])
        more = f" and {len(found) - 5:,} more faults" if len(found) > 5 else ""
        context.notes.append(f"the register has {named}{more}; those intervals are left missing")
    return MeterSeries(start=instant(first), interval=timedelta(seconds=interval), kwh=kwh, tz=tz)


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
        readings.seconds = readings.seconds - (most_common(readings.seconds % 60) + 30) % 60 + 30
    readings.seconds = (readings.seconds + 30) // 60 * 60
    context.notes.append("stamps are rounded to the minute")


def _move_late_midnights(readings: Readings, context: ReadContext) -> None:
    """Some files end each day with 00:00 under that same day's date. Only the order of rows shows it."""
    wall = readings.days * DAY + readings.seconds
    midnight = readings.seconds == 0
    step = most_common(np.r_[np.diff(np.unique(wall)), DAY])
    before, after = (np.count_nonzero(np.abs(np.diff(w)) == step) for w in (wall, wall + DAY * midnight))
    if after - before >= max(midnight.sum() / 2, 1) and after >= 0.8 * (len(wall) - 1):
        readings.seconds = readings.seconds + DAY * midnight
        context.notes.append("each 00:00 comes last among the rows of its date, so it is read as 24:00")


def _stamp_side(readings: Readings, wall: Ints, as_start: Ints, as_end: Ints, context: ReadContext) -> str:
    """Whether a stamp marks the start or the end of its interval."""
    if readings.durations is not None:
        context.read_as["stamps"] = "the file gives the start and the length of each interval"
        if context.stamp == "end":
            context.notes.append("--stamp is not used: the file gives both ends")
        return "start"
    step, last_step = int(as_end[wall.argmin()]), int(as_start[wall.argmax()])
    minutes = readings.seconds // 60 % 60
    if step >= 300 and ((minutes + 1) % (step // 60) == 0).all() and context.stamp != "start":
        wall += 60
        readings.side = "end", "each is the last minute of an interval"
    opens, closes = int(wall.min()) % DAY, int(wall.max()) % DAY
    days = {(0, DAY - last_step): "start", (step, 0): "end"}.get((opens, closes))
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
        side, why = "end" if opens == step and closes != DAY - last_step else "start", "that is assumed"
        context.assumptions["stamp"] = (
            f"the file does not say whether a stamp starts or ends its interval; read as the {side}. "
            "--stamp settles it"
        )
    context.read_as["stamps"] = f"the {side} of each interval, since {why}"
    return side


def _on_grid(readings: Readings, starts: Ints, step: int, context: ReadContext) -> Bools:
    off = starts % step != most_common(starts % step)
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
