"""From a table's rows to readings."""

import re
from collections.abc import Iterator
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from ._choice import choose_series, find_unit, series_names, value_column
from ._layout import Layout, period_time
from ._model import DAY, MeterFileError, ReadContext, Readings, Row, Side, name_lines, quote, quote_list
from ._numbers import decimal_mark, is_missing, is_number, parse_number
from ._stamps import Time, WrittenDate, day_numbers, parse_stamp, parse_time, time_in
from ._words import DOUBTFUL, END, REGISTER, START, SUMMARY, ZONES, split_words, units_in


class _Entry(NamedTuple):
    row: Row
    block: str
    date: WrittenDate
    time: Time
    end: Time | None
    value: str


def table_readings(layout: Layout, context: ReadContext) -> Readings:
    column = min(layout.day_columns) if layout.day_columns else value_column(layout, context)
    entries = list(_read_entries(layout, column, context))
    if not entries:
        context.stop_at_bad_rows()
        raise MeterFileError("no row holds a reading")
    entries = _one_series(layout, column, entries, context)
    label = entries[0].block
    _describe_layout(layout, label, context)
    rows, texts = [entry.row for entry in entries], [entry.value for entry in entries]
    values = _parse_values(layout, rows, texts, context)

    example = next((e.row.cells[layout.date] for e in entries if not e.date.settled), "")
    day_of = day_numbers((entry.date for entry in entries), context, example)
    with_offset = sum(entry.time.offset is not None for entry in entries) > len(entries) / 2
    good = []
    for index, entry in enumerate(entries):
        if day_of[entry.date] is None:
            order = (
                f" with dates read {context.read_as['dates'].partition(',')[0]}"
                if "dates" in context.read_as
                else ""
            )
            context.bad_rows[entry.row.line] = f"{quote(entry.row.cells[layout.date])} is no real date{order}"
        elif (entry.time.offset is not None) != with_offset:
            context.bad_rows[entry.row.line] = "some stamps give an offset from UTC and others do not"
        else:
            good.append(index)
    context.stop_at_bad_rows()
    before = set(context.bad_rows)
    unit, multiple = find_unit(layout, label, column, rows, texts, context)
    context.stop_at_bad_rows()
    good = [index for index in good if rows[index].line in before or rows[index].line not in context.bad_rows]
    if not good:
        raise MeterFileError("no row holds a reading")
    entries = [entries[index] for index in good]
    _note_doubtful(layout, column, rows, context)

    readings = Readings(
        lines=np.array([entry.row.line for entry in entries]),
        days=np.array([day_of[entry.date] for entry in entries]),
        seconds=np.array([entry.time.seconds for entry in entries]),
        values=np.array(values)[good] * multiple,
        unit=unit,
        side=_stamp_side(layout),
        period=layout.period,
        named_register=label in REGISTER,
    )
    if with_offset:
        readings.offsets = np.array([entry.time.offset for entry in entries])
    elif (named := _named_zone(layout)) is UTC:
        readings.offsets = np.zeros(len(entries), dtype=np.int64)
    else:
        readings.tz = named
    if entries[0].end:
        readings.durations = np.array([((e.end or e.time).seconds - e.time.seconds) % DAY for e in entries])
    return readings


def _read_entries(layout: Layout, column: int, context: ReadContext) -> Iterator[_Entry]:
    """Each reading as text. Rows that are no readings are told apart from readings that are spoilt."""
    header = layout.labels[column]
    block = " ".join(layout.labels) if layout.day_columns else header
    passed_over: list[int] = []
    last_date = None
    last_line = next((r.line for r in reversed(layout.body) if r.cells[layout.date][:1].isdigit()), 0)
    width = layout.header_width
    beyond = slice(width, len(layout.labels) - (layout.end == len(layout.labels) - 1 and layout.end >= width))
    for row in layout.body:
        cells = row.cells
        text = cells[layout.date]
        stamp = parse_stamp(text, numbers=layout.numeric_stamps)
        date, time = stamp or (None, None)
        if layout.time is not None:
            time = _time_cell(layout, cells[layout.time])
            date = date or (last_date if time and not text else None)  # merged cells name a day once
        if date and (time or layout.day_columns or layout.time is None):
            last_date = date
            if layout.table.delimiter == "," and any(cell.isdigit() for cell in cells[beyond][:1]):
                context.bad_rows[row.line] = (
                    "there are more values than names in the header: is a comma unquoted?"
                )
            elif layout.day_columns:
                for index, (start, end) in layout.day_columns.items():
                    yield _Entry(row, block, date, start, end, cells[index])
            else:  # spreadsheets leave out the time at midnight
                yield _Entry(row, block, date, time or Time(0), _end_cell(layout, cells), cells[column])
        elif not layout.day_columns and _is_header(cells[column], header):
            block = (
                header
                if split_words(cells[column]) in split_words(header)
                else " ".join(cells[column].split())
            )
        elif any(cell in SUMMARY for cell in cells[: column + 1]) or text.startswith("#"):
            passed_over.append(row.line)
        elif layout.day_columns and cells[column] == header:
            continue
        elif (
            text[:1].isdigit()
            or (is_number(cells[column]) and row.line < last_line)
            or (text and cells[column] and row.line < last_line)
        ):
            shown = text if layout.time is None else f"{text} {cells[layout.time]}"
            context.bad_rows[row.line] = f"{quote(shown)} is not a date and time"
        else:
            passed_over.append(row.line)
    if passed_over:
        context.notes.append(f"text or totals, not read: {name_lines(passed_over)}")


def _is_header(cell: str, header: str) -> bool:
    return bool(cell) and not is_number(cell) and (cell == header or bool(units_in(cell)))


def _time_cell(layout: Layout, text: str) -> Time | None:
    return (
        period_time(text, layout.period, layout.first_period)
        if layout.period
        else parse_time(text, bare=True)
    )


def _end_cell(layout: Layout, cells: list[str]) -> Time | None:
    if layout.end is None:
        return None
    stamp = parse_stamp(cells[layout.end], numbers=layout.numeric_stamps)
    return (stamp.time or Time(0)) if stamp else time_in(cells[layout.end])


def _one_series(layout: Layout, column: int, entries: list[_Entry], context: ReadContext) -> list[_Entry]:
    blocks = list(dict.fromkeys(entry.block for entry in entries))
    if len(blocks) > 1:
        chosen = choose_series(blocks, context)
        return [entry for entry in entries if entry.block in chosen]
    skip = {column, *layout.stamp_columns, *layout.day_columns}
    names = series_names(layout, [e.row for e in entries], [(e.date, e.time) for e in entries], skip)
    if names:

        def of(chosen: list[str]) -> list[_Entry]:
            return [entry for entry, name in zip(entries, names, strict=True) if name in chosen]

        def take_turns(chosen: list[str]) -> bool:
            owners = {(e.date, e.time, n) for e, n in zip(entries, names, strict=True) if n in chosen}
            return len(owners) == len({owner[:2] for owner in owners})

        return of(choose_series(sorted(set(names)), context, take_turns))
    if context.select is not None:
        entries = [entry for entry in entries if context.select in entry.row.cells]
        if not entries:
            raise MeterFileError(
                f"no row has {quote(context.select)}, which --select asks for", option="select"
            )
    return entries


def _parse_values(layout: Layout, rows: list[Row], texts: list[str], context: ReadContext) -> list[float]:
    others = (cell for row in rows[:200] for i, cell in enumerate(row.cells) if i not in layout.stamp_columns)
    mark = decimal_mark(texts, others, layout.table.delimiter, context)
    if mark == ",":
        context.read_as["numbers"] = "with a decimal comma"
    parsed = {text: parse_number(text, mark) for text in set(texts)}
    for row, text in zip(rows, texts, strict=True):
        if parsed[text] is None and not is_missing(text):
            how = f" with {mark!r} as the decimal mark" if is_number(text) else ""
            context.bad_rows[row.line] = f"{quote(text)} is not a number{how}"
    return [np.nan if (value := parsed[text]) is None else value for text in texts]


def _describe_layout(layout: Layout, label: str, context: ReadContext) -> None:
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
        context.read_as["column"] = quote(label)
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
