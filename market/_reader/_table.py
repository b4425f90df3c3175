"""From a table's rows to readings."""

import re
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np

from .._series import Ints
from ._blocks import Block, Entry, read_series
from ._channels import add_up
from ._columns import choose_columns
from ._doubts import warn_of_direction, warn_of_multiplier
from ._layout import Layout
from ._model import DAY, MeterFileError, ReadContext, Readings, Row, Side, name_lines, quote, quote_list
from ._numbers import decimal_mark, is_missing, is_number, parse_number
from ._stamps import Time, WrittenDate, day_numbers, parse_stamp, time_in
from ._steps import keep_rows
from ._units import find_unit
from ._words import DOUBTFUL, DURATION, END, REGISTER, START, STATUS, ZONES, split_words

_DURATION = re.compile(r"(?:PT?)?(\d{1,6}) ?(m|min|mins|minutes?|h|hours?|d|days?)", re.IGNORECASE)


def table_readings(layout: Layout, context: ReadContext) -> Readings:
    """The load's readings in a table. Those of its tariffs or phases are added up."""
    columns = choose_columns(layout, context)
    blocks = [(column, block) for column in columns for block in read_series(layout, column, context)]
    warn_of_multiplier(layout, columns, context)
    warn_of_direction(layout, columns, context)
    _describe_layout(layout, list(dict.fromkeys(block.header for _, block in blocks)), context)
    entries = [entry for _, block in blocks for entry in block.entries]
    others = (c for e in entries[:200] for i, c in enumerate(e.row.cells) if i not in layout.stamp_columns)
    mark = decimal_mark([entry.value for entry in entries], others, layout.table.delimiter, context)
    if mark == ",":
        context.read_as["numbers"] = "with a decimal comma"
    ends = [[_find_end(layout, entry) for entry in block.entries] for _, block in blocks]
    dates = {entry.date for entry in entries} | {day for each in ends for day, _ in each if day}
    example = next((e.row.cells[layout.date] for e in entries if not e.date.settled), "")
    day_of = day_numbers(dates, context, example)
    return add_up(
        [
            _block_readings(layout, column, block, block_ends, day_of, mark, context)
            for (column, block), block_ends in zip(blocks, ends, strict=True)
        ]
    )


_End = tuple[WrittenDate | None, Time | None]
_DayNumbers = dict[WrittenDate, int | None]


def _block_readings(
    layout: Layout,
    column: int,
    block: Block,
    ends: list[_End],
    day_of: _DayNumbers,
    mark: str,
    context: ReadContext,
) -> Readings:
    entries = block.entries
    rows, texts = [entry.row for entry in entries], [entry.value for entry in entries]
    values = _parse_values(rows, texts, mark, context)
    with_offset = sum(entry.time.offset is not None for entry in entries) > len(entries) / 2
    good = []
    for index, entry in enumerate(entries):
        if day_of[entry.date] is None:
            order = context.read_as.get("dates", "").partition(",")[0]
            how = f" with dates read {order}" if order else ""
            context.bad_rows[entry.row.line] = f"{quote(entry.row.cells[layout.date])} is no real date{how}"
        elif (entry.time.offset is not None) != with_offset:
            context.bad_rows[entry.row.line] = "some stamps give an offset from UTC and others do not"
        else:
            good.append(index)
    context.stop_at_bad_rows()
    before = set(context.bad_rows)
    unit, multiple = find_unit(layout, block.header, column, rows, texts, context)
    context.stop_at_bad_rows()
    good = [index for index in good if rows[index].line in before or rows[index].line not in context.bad_rows]
    if not good:
        raise MeterFileError("no row holds a reading")
    entries = [entries[index] for index in good]
    _note_doubtful(layout, column, rows, context)
    for index in _placeholders(layout, rows, values):
        values[index] = np.nan

    readings = Readings(
        lines=np.array([entry.row.line for entry in entries]),
        days=np.array([day_of[entry.date] for entry in entries]),
        seconds=np.array([entry.time.seconds for entry in entries]),
        values=np.array(values)[good] * multiple,
        unit=unit,
        side=_stamp_side(layout),
        period=layout.period,
        named_register=block.header in REGISTER,
    )
    if with_offset:
        readings.offsets = np.array([entry.time.offset for entry in entries])
    elif (named := _named_zone(layout)) is UTC:
        readings.offsets = np.zeros(len(entries), dtype=np.int64)
    else:
        readings.tz = named
    if any(time for _, time in ends):
        readings.durations = _durations(entries, [ends[index] for index in good], day_of)
    elif totals := _rows_of_a_day_or_more(layout, column, entries):
        context.notes.append(f"totals of longer spans, not read: {name_lines(totals)}")
        return keep_rows(readings, ~np.isin(readings.lines, totals))
    return readings


def _placeholders(layout: Layout, rows: list[Row], values: list[float]) -> list[int]:
    """The zeros that only hold a place: their status is - or "missing", where most rows have a real one."""
    found = []
    for column in (i for i, label in enumerate(layout.labels) if label in STATUS and not layout.day_columns):
        marks = {
            t for t in {row.cells[column] for row in rows} if t and (is_missing(t) or t.lower() == "fehlt")
        }
        marked = [index for index, row in enumerate(rows) if row.cells[column] in marks]
        if len(marked) < len(rows) / 2:
            found += [index for index in marked if values[index] == 0]
    return found


def _find_end(layout: Layout, entry: Entry) -> _End:
    """The date and the time at which a reading ends, as far as the file gives them."""
    if layout.end is None:
        return None, entry.end
    cells = entry.row.cells
    if stamp := parse_stamp(cells[layout.end], numbers=layout.numeric_stamps):
        return stamp.date, stamp.time or Time(0)
    day = None if layout.end_date is None else parse_stamp(cells[layout.end_date])
    return day.date if day else None, time_in(cells[layout.end])


def _durations(entries: list[Entry], ends: list[_End], day_of: _DayNumbers) -> Ints:
    """The seconds from each start to its end. At a clock change they may be 0 or less."""
    durations, from_midnight = [], []
    for entry, (day, end) in zip(entries, ends, strict=True):
        start, end = entry.time, end or entry.time
        first, last = day_of[entry.date] or 0, day and day_of[day]
        seconds = end.seconds - start.seconds + (DAY * (last - first) if isinstance(last, int) else 0)
        if start.offset is not None and end.offset is not None:
            seconds -= end.offset - start.offset
        durations.append(seconds + DAY * (seconds < -3600))  # an end of 00:00 may bear its start's date
        from_midnight.append(start.seconds == 0 and day is None and end is not start)
    found = np.array(durations)
    if np.median(found) > 0:  # 00:00 to 00:00 is then a whole day
        found[(found == 0) & from_midnight] = DAY
    return found


def _rows_of_a_day_or_more(layout: Layout, column: int, entries: list[Entry]) -> list[int]:
    """The lines of totals, where a column gives each reading's length, as "15min" or "P1D"."""

    def is_long(text: str) -> bool:
        match = _DURATION.fullmatch(text)
        return bool(match and int(match[1]) * {"m": 1, "h": 60, "d": 1440}[match[2][0].lower()] >= 23 * 60)

    index = next((i for i in range(column + 1, len(layout.labels)) if layout.labels[i] in DURATION), None)
    if index is None or layout.day_columns:
        return []
    long = {text for text in {entry.row.cells[index] for entry in entries} if is_long(text)}
    lines = [entry.row.line for entry in entries if entry.row.cells[index] in long]
    return lines if len(lines) < len(entries) else []


def _parse_values(rows: list[Row], texts: list[str], mark: str, context: ReadContext) -> list[float]:
    parsed = {text: parse_number(text, mark) for text in set(texts)}
    for row, text in zip(rows, texts, strict=True):
        if parsed[text] is None and not is_missing(text):
            how = f" with {mark!r} as the decimal mark" if is_number(text) else ""
            context.bad_rows[row.line] = f"{quote(text)} is not a number{how}"
    return [np.nan if (value := parsed[text]) is None else value for text in texts]


def _describe_layout(layout: Layout, headers: list[str], context: ReadContext) -> None:
    labels = layout.labels
    if layout.day_columns:
        first, last = min(layout.day_columns), max(layout.day_columns)
        context.read_as["layout"] = (
            f"a row for each day, from {quote(labels[first])} to {quote(labels[last])}"
        )
        used = {*layout.day_columns, *layout.stamp_columns}
        if others := [
            name for i, name in enumerate(labels[: layout.header_width]) if i > first and i not in used
        ]:
            context.notes.append(f"columns that name no time of day are not read: {quote_list(others)}")
    else:
        stamps = " and ".join(quote(labels[i]) for i in (layout.date, layout.time) if i is not None)
        context.read_as["layout"] = f"a row for each reading, stamped in {stamps}"
        context.read_as["column"] = quote_list(headers) + ", added up" * (len(headers) > 1)
    context.read_as["layout"] += f"; data from line {layout.body[0].line}"
    if layout.numeric_stamps:
        context.read_as["dates"] = "numbers: Unix time, or spreadsheet days from 1900"


def _note_doubtful(layout: Layout, column: int, rows: list[Row], context: ReadContext) -> None:
    for index in set(range(len(layout.labels))) - {column, *layout.stamp_columns, *layout.day_columns}:
        texts = {row.cells[index] for row in rows}
        if marks := {text for text in texts if len(texts) < 100 and text in DOUBTFUL}:
            lines = [row.line for row in rows if row.cells[index] in marks]
            context.notes.append(
                f"marked {quote_list(sorted(marks))}, and read as written: {name_lines(lines)}"
            )


def _stamp_label(layout: Layout) -> str:
    if layout.day_columns:
        return layout.labels[min(layout.day_columns)]
    return layout.labels[layout.date if layout.time is None else layout.time]


def _stamp_side(layout: Layout) -> tuple[Side, str] | None:
    label = _stamp_label(layout)
    if layout.period and layout.first_period == 1:
        return "end", "the periods of a day are numbered from 1"
    if (label in START) != (label in END):
        return "start" if label in START else "end", f"the header says {quote(label)}"
    if layout.period:
        return "start", "the periods of a day are numbered from 0"
    for title in layout.titles:
        if match := re.search(
            r"(?:hour|interval|period)[- ](ending|beginning)\b(?!:| ?\d)", title, re.IGNORECASE
        ):
            return "end" if match[1].lower() == "ending" else "start", f"the title says {quote(match[0])}"
    return None


def _named_zone(layout: Layout) -> tzinfo | None:
    titles = [
        title for title in layout.titles if re.search("time ?zone|times (are )?in|시간대", title.lower())
    ]
    # In a column, a name such as PST is often written all year round, so only UTC is taken at its word.
    in_rows = [
        "UTC"
        for index, label in enumerate(layout.labels)
        if re.search(r"time ?zone|^tz$|시간대", split_words(label))
        and {row.cells[index].upper() for row in layout.sample()} <= {"UTC", "ETC/UTC", "Z"}
    ]
    for text in (_stamp_label(layout), layout.labels[layout.date], *in_rows, *titles):
        if match := re.search(r"(?:UTC|GMT) ?([-+])([01]?\d)(?::?(\d\d))?", text, re.IGNORECASE):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(offset if match[1] == "+" else -offset)
        names = [word for word in re.findall("[A-Z]{2,}", split_words(text).upper()) if word in ZONES]
        if len(names) == 1:  # "CET/CEST" names a clock that changes, but not when
            return UTC if names[0] == "UTC" else timezone(timedelta(hours=ZONES[names[0]]), names[0])
    return None
