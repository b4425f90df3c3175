"""Where in a table the header, the stamps and the rows of data are."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

from ._model import DAY, MeterFileError, Row, Table
from ._numbers import is_missing, is_number
from ._stamps import Time, parse_stamp, parse_time, split_range, starts_with_date, time_in
from ._words import END, LOAD, START, TIME, Words, unit_called, units_in

_SAMPLE = 400
_MAX_COLUMNS = 5000  # a day of minutes, each with a flag or two
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
_NUMBERED = re.compile(r"(\D*?)(\d{1,4})(?:\.0+)?(\D*)")
_PART_NAMES = ("year|yyyy|jahr|년|연도|년도", "month|mm|monat|월", "day|dd|tag|일")
_MINUTE = Words("min|minute|minutes|분")
_NOT_THE_READING = Words(
    "created|updated|modified|revised|revision|exported|uploaded|received|inserted|billing|peak|max",
    "수정|등록",
)
_DAY_ZERO = re.compile(r"(?:1899-12-3[01]|1900-01-0[01]|12/30/1899|30[./]12[./]1899)[ T](?=\d)")


@dataclass(slots=True)
class Layout:
    """A table's shape. `body` runs from the first row of data to the end, and all its rows are one width."""

    table: Table
    title_rows: list[list[str]]
    labels: list[str]
    body: list[Row]
    numeric_stamps: bool
    has_header: bool
    header_width: int
    date: int = 0
    time: int | None = None
    end: int | None = None  # holds a time, or a date and a time
    end_date: int | None = None  # where the end's date has a column of its own
    stamp_columns: set[int] = field(default_factory=set)
    period: int | None = None  # in seconds, where periods are numbered
    first_period: int = 1
    day_columns: dict[int, tuple[Time, Time | None]] = field(default_factory=dict)  # a row for each day

    @property
    def titles(self) -> list[str]:
        return [" ".join(filter(None, cells)) for cells in self.title_rows]

    def sample(self) -> list[Row]:
        """Rows of data from all over the file. The stride is odd, so as to meet every time of day."""
        spread = self.body[:50] + self.body[50 :: len(self.body) // _SAMPLE | 1]
        return [row for row in spread if self._is_dated(row.cells[self.date]) or self._continues_a_day(row)]

    def _continues_a_day(self, row: Row) -> bool:
        return not row.cells[self.date] and any(map(parse_time, row.cells[self.date + 1 : self.date + 3]))

    def _is_dated(self, text: str) -> bool:
        return starts_with_date(text) or (self.numeric_stamps and bool(parse_stamp(text, numbers=True)))


def find_layout(table: Table) -> Layout:
    width = max(map(_width, table.rows), default=0)
    if width > _MAX_COLUMNS or width * len(table.rows) > 50_000_000:
        raise MeterFileError(f"has {width:,} cells, which is too many", line=max(table.rows, key=_width).line)
    _drop_day_zero(table.rows)
    rows = _stack_days(_join_date_parts(table.rows))
    width = max(map(_width, rows), default=0)
    column, numeric = _date_column(rows[:_SAMPLE])
    first = _first_data_row(rows[:_SAMPLE], column, numeric)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    above = [row.cells for row in rows[:first] if re.search(r"\w", "".join(row.cells))]
    labels = _take_header(above, column)
    layout = Layout(
        table=table,
        title_rows=above,
        labels=[label or f"column {index + 1}" for index, label in enumerate(labels or [""] * width)],
        body=rows[first:],
        numeric_stamps=numeric,
        has_header=bool(labels),
        header_width=max(i + 1 for i, label in enumerate(labels) if label) if labels else width,
        date=column,
    )
    _split_ranges(layout)
    _find_stamp_columns(layout)
    return layout


def _width(row: Row) -> int:
    return len(row.cells)


def _drop_day_zero(rows: list[Row]) -> None:
    """Databases and spreadsheets write a bare time as a moment on the day from which they count."""
    columns = {i for row in rows[:_SAMPLE] for i, cell in enumerate(row.cells[:12]) if _DAY_ZERO.match(cell)}
    for column in columns:
        for row in rows:
            if column < len(row.cells):
                row.cells[column] = _DAY_ZERO.sub("", row.cells[column])


def _stack_days(rows: list[Row]) -> list[Row]:
    """Where each day has a column and each time of day a row, give each reading a row."""
    for index, (line, header) in enumerate(rows[:50]):
        days = [i for i, cell in enumerate(header) if i and (stamp := parse_stamp(cell)) and not stamp.time]
        body = rows[index + 1 :]
        if len(days) < 2 or not 23 <= len(body) <= 1600:
            continue
        times = [(split_range(row.cells[0]) or row.cells)[0] for row in body[:23]]
        if not all(parse_time(time, bare=True) for time in times) or any(
            map(starts_with_date, body[0].cells)
        ):
            continue
        stacked = [
            Row(row.line, [header[day], row.cells[0], "".join(row.cells[day : day + 1])])
            for day in days
            for row in body
            if row.cells[0][:1].isdigit() or parse_time(row.cells[0])
        ]
        corner = Row(line, [header[0]])  # as a title, since it may give the unit
        name = "time" if units_in(header[0]) or header[0] not in TIME else header[0]
        return [*rows[:index], corner, Row(line, ["date", name, "value"]), *stacked]
    return rows


def _join_date_parts(rows: list[Row]) -> list[Row]:
    """Where year, month and day have a column each, put the whole date in the year's."""
    for index, (line, header) in enumerate(rows[:50]):
        found = [[i for i, c in enumerate(header) if re.fullmatch(names, c.lower())] for names in _PART_NAMES]
        if not all(found) or any(map(starts_with_date, rows[min(index + 1, len(rows) - 1)].cells)):
            continue
        parts = [columns[0] for columns in found]

        def joined(cells: list[str], text: str, parts: list[int] = parts) -> list[str]:
            return [text if i == parts[0] else "" if i in parts else cell for i, cell in enumerate(cells)]

        return [*rows[:index], Row(line, joined(header, "date"))] + [
            Row(row.line, joined(row.cells, "-".join(row.cells[i] for i in parts if i < len(row.cells))))
            for row in rows[index + 1 :]
        ]
    return rows


def _date_column(rows: Sequence[Row]) -> tuple[int, bool]:
    """The column with the most dates, and whether they are bare numbers."""
    counts = Counter(i for row in rows for i, cell in enumerate(row.cells) if starts_with_date(cell))
    numbers: dict[int, list[float]] = {}
    named = {0}
    for row in rows:
        for index, cell in enumerate(row.cells[:12]):
            if not starts_with_date(cell) and is_number(cell) and parse_stamp(cell, numbers=True):
                numbers.setdefault(index, []).append(float(cell.replace(",", ".")))
            elif not numbers and cell in TIME:
                named.add(index)
    most = max(counts.values(), default=0)
    for index, found in sorted(numbers.items(), key=lambda item: (item[0] == 0, item[0])):
        # Loads can lie in the range of spreadsheet dates too, but do not advance in even steps.
        steps = Counter(f"{abs(b - a):.2g}" for a, b in pairwise(found))
        even = len(set(found)) > 1 and sum(n for _, n in steps.most_common(2)) > len(found) * 0.6
        if index in named and even and len(found) > most and most < 3:
            return index, True
    if not counts:
        raise MeterFileError(
            f"no readings found: none of the first {len(rows)} rows has a date "
            "such as 2018-07-18 or 18/07/2018"
        )
    return min(counts, key=lambda index: (counts[index] < most * 0.9, index)), False


def _first_data_row(rows: Sequence[Row], column: int, numeric: bool) -> int:
    def dated(index: int) -> bool:
        cell = "".join(rows[index].cells[column : column + 1])
        return starts_with_date(cell) or (numeric and bool(parse_stamp(cell, numbers=True)))

    def has_reading(index: int) -> bool:
        cells = rows[index].cells
        return (
            any(is_number(cell) for i, cell in enumerate(cells) if i != column) and not _day_columns(cells)[0]
        )

    # Titles hold dates too, so data starts with the first run of some length.
    runs = [list(run) for is_dated, run in groupby(range(len(rows)), dated) if is_dated]
    runs = [run for run in runs if any(map(has_reading, run))] or runs
    first = next(run[0] for run in runs if len(run) >= min(8, max(map(len, runs))))
    # A bad row must not make a title of the rows before it.
    while first:
        cells = rows[first - 1].cells
        if not (dated(first - 1) or has_reading(first - 1) or (first > 1 and dated(first - 2))):
            break
        if _day_columns(cells)[0] or (not dated(first - 1) and any(c in TIME or units_in(c) for c in cells)):
            break
        first -= 1
    return first


def _take_header(above: list[list[str]], date_column: int) -> list[str]:
    """Remove the header from the rows above the data. A row of units joins the row of names over it."""
    fits = [sum(map(bool, cells)) > 1 or not (cells[date_column] or cells[0]) for cells in above[:-4:-1]]
    if not any(fits):
        return []
    back = fits.index(True) + 1
    labels = above.pop(-back)
    is_second_row = not labels[date_column] or any(map(unit_called, labels))
    if is_second_row and len(above) >= back and not _day_columns(labels)[0]:
        names = above[-back]
        if sum(map(bool, names)) > 1 and not any(is_number(name) or starts_with_date(name) for name in names):
            labels = [f"{name} {label}".strip() for name, label in zip(above.pop(-back), labels, strict=True)]
    return [" ".join(label.lstrip("#").split()) for label in labels]


def _is_true_of_most_rows(rows: Sequence[Row], column: int, test: Callable[[str], object]) -> bool:
    return sum(bool(test(row.cells[column])) for row in rows) > len(rows) / 2


def _range_seconds(ends: tuple[str, str] | None) -> int:
    start, end = map(time_in, ends or ("", ""))
    return (end.seconds - start.seconds) % DAY if start and end else 0


def _split_ranges(layout: Layout) -> None:
    """Give the end of "start to end" a column of its own. 14:00-05:00 is no range, but an offset."""
    sample = layout.sample()[:50]
    for column in range(min(len(layout.labels), 12)):
        if _is_true_of_most_rows(sample, column, lambda text: 0 < _range_seconds(split_range(text)) <= 3600):
            for row in layout.body:
                row.cells[column], end = split_range(row.cells[column]) or (row.cells[column], "")
                row.cells.append(end)
            layout.end = len(layout.labels)
            layout.labels.append("end")
            return


def _find_stamp_columns(layout: Layout) -> None:
    sample, labels = layout.sample(), layout.labels
    columns = [i for i in range(len(labels)) if i != layout.end]
    dates = [i for i in columns if i == layout.date or _is_true_of_most_rows(sample, i, starts_with_date)]
    if layout.numeric_stamps:
        dates += [
            i
            for i in columns
            if labels[i] in TIME and i != layout.date and _is_true_of_most_rows(sample, i, layout._is_dated)
        ]
    times = [i for i in columns if i not in dates and _is_true_of_most_rows(sample, i, parse_time)]
    layout.stamp_columns = {*dates, *times} | ({layout.end} if layout.end else set())

    def time_of(row: Row, column: int) -> Time | None:
        stamp = parse_stamp(row.cells[column], numbers=layout.numeric_stamps)
        return stamp.time if stamp else parse_time(row.cells[column])

    def varies(column: int) -> bool:
        found = [time.seconds for row in sample if (time := time_of(row, column))]
        bare_midnight = [0] * (column in dates and len(found) == len(sample) - 1)
        return len({*found, *bare_midnight}) > 1 or (len(sample) == 1 and bool(found))

    clocks = sorted(
        (i for i in layout.stamp_columns if varies(i)), key=lambda i: (labels[i] in _NOT_THE_READING, i)
    )[:12]
    if not any(i in dates for i in clocks):
        layout.day_columns, layout.period, layout.first_period = _day_columns(
            labels if layout.has_header else []
        )
        if layout.day_columns:
            return
    if not clocks:
        _find_numbered_times(layout, sample)
        return

    def gap(start: int, end: int) -> bool:
        pairs = [(time_of(row, start), time_of(row, end)) for row in sample]
        apart = [(b.seconds - a.seconds) % DAY for a, b in pairs if a and b]
        named = labels[start] in START or labels[end] in END or end == layout.end
        # Without such names, an hour apart may be one moment on two clocks.
        in_utc = [bool(re.search("utc|gmt", labels[i], re.IGNORECASE)) for i in (start, end)]
        longest = 3600 if named or in_utc[0] == in_utc[1] else 0
        return (
            labels[end] not in _NOT_THE_READING and sum(59 <= s <= longest for s in apart) > len(sample) * 0.8
        )

    def has_other_time(column: int) -> bool:
        """A date with a time that is not the reading's tells of something else, such as its upload."""
        pairs = [(time_of(row, column), time_of(row, start)) for row in sample]
        return sum(bool(a and b and a.seconds not in (0, b.seconds)) for a, b in pairs) > len(sample) / 2

    start, layout.end = next(((a, b) for a in clocks for b in clocks if gap(a, b)), (clocks[0], None))
    if start in dates:
        layout.date = start
    else:
        layout.time = start
        layout.date = min(
            dates,
            key=lambda i: (labels[i] in _NOT_THE_READING, has_other_time(i), i > start, abs(i - start)),
        )
    if layout.end is not None and layout.end not in dates:
        ends = [
            i for i in dates if i != layout.date and labels[i] in END and labels[i] not in _NOT_THE_READING
        ]
        # A date that is the same in every row ends the export, and not the reading.
        same_day = (
            i for i in ends if sum(r.cells[i] == r.cells[layout.date] for r in sample) > len(sample) / 2
        )
        layout.end_date = next(same_day, None)


def _period_length(numbers: Sequence[int]) -> int | None:
    """The seconds in a period, if these number the periods of a day. A day may have 25 hours."""
    count = max(numbers) + (min(numbers) == 0 and max(numbers) not in _PERIODS_A_DAY)
    fits = (DAY // n for n in _PERIODS_A_DAY if n <= count <= n * 25 // 24 and min(numbers) in (0, 1))
    return next(fits, None)


def _find_numbered_times(layout: Layout, sample: list[Row]) -> None:
    """Hours 1 to 24, periods 1 to 48, 0015 to 2400, an hour and a minute, or a fraction of a day."""
    labels = layout.labels
    rows = [row for row in layout.body if layout._is_dated(row.cells[layout.date])]
    for column, label in enumerate(labels):
        named = (label in TIME or label == "시") and label not in LOAD and not units_in(label)
        if column in layout.stamp_columns or not (
            named or (not layout.has_header and column == layout.date + 1)
        ):
            continue
        texts = {row.cells[column] for row in rows if not is_missing(row.cells[column])}
        numbers = [int(match[2]) for text in texts if (match := _NUMBERED.fullmatch(text))]
        minute = next((i for i, name in enumerate(labels) if name in _MINUTE and not units_in(name)), column)
        if (
            len(texts) > 1
            and all(re.fullmatch(r"0([.,]\d+)?|1(\.0)?", t) for t in texts)
            and len(numbers) < len(texts)
            and named
        ):
            for row in rows:
                if row.cells[column] in texts:
                    minutes = round(float(row.cells[column].replace(",", ".")) * 1440)
                    row.cells[column] = f"{minutes // 60}:{minutes % 60:02}"
        elif minute != column and numbers:
            layout.stamp_columns.add(minute)
            for row in rows:
                row.cells[column] = f"{row.cells[column]}:{row.cells[minute]:0>2}"
        elif len(set(numbers)) < 2 and not (
            named and len(texts) > 1 and all(parse_time(t, bare=True) for t in texts)
        ):
            continue
        elif numbers and len(set(numbers)) > max(numbers) / 2 and (period := _period_length(numbers)):
            layout.period, layout.first_period = period, min(numbers)
        elif numbers and max(numbers) >= 100 and named:
            for row in rows:
                row.cells[column] = row.cells[column].zfill(4)
        elif not named or (numbers and not re.search("h|시|stunde|time", label, re.IGNORECASE)):
            continue
        layout.time = column
        layout.stamp_columns.add(column)
        return
    if len({row.cells[layout.date] for row in sample}) == 1 and time_in(sample[0].cells[layout.date]):
        return
    raise MeterFileError(
        "the dates have no time of day, and no column holds one: readings must be 1 to 60 minutes apart",
        line=sample[0].line,
    )


def period_time(text: str, period: int, first: int) -> Time | None:
    """The stamp that a period's number stands for: its end if numbers start at 1, else its start."""
    match = _NUMBERED.fullmatch(text)
    seconds = int(match[2]) * period if match else -1
    return Time(seconds) if first * period <= seconds <= DAY + 3600 else None


def _day_columns(labels: Sequence[str]) -> tuple[dict[int, tuple[Time, Time | None]], int | None, int]:
    """The columns of a header that spans a day, each with its time or two; and how periods are numbered."""
    if len(labels) < 5:
        return {}, None, 1
    timed: dict[int, tuple[Time, Time | None]] = {}
    families: dict[tuple[str, str], dict[int, int]] = {}
    for column, label in enumerate(labels):
        if match := _NUMBERED.fullmatch(label):
            families.setdefault((match[1], match[3].rstrip("*")), {})[column] = int(match[2])
        bare = re.sub(
            r"[(\[]?[kmg]?wh?\b[)\]]?|^(?:he|hb|hour|kwh?)[ _]?|usage|consumption|사용량",
            "",
            label,
            flags=re.IGNORECASE,
        ).strip(" _")
        if hours := re.fullmatch(r"(\d\d?) ?[-~–] ?(\d\d?) ?[시h]?", bare):
            bare = f"{hours[1]}:00-{hours[2]}:00"
        start, end = split_range(bare) or (bare, "")
        if time := parse_time(start, bare=bool(re.fullmatch(r"\d{4}", start))):
            timed[column] = time, parse_time(end)
    numbered = max(families.values(), key=len, default={})
    numbers = list(numbered.values())
    rises = {b - a for a, b in pairwise(numbers)}
    in_order = rises <= {0, 1} or rises <= {0, -1}
    if len(numbers) >= 24 and in_order and (period := _period_length(numbers)):
        return {column: (Time(n * period), None) for column, n in numbered.items()}, period, min(numbers)
    steps = Counter(abs(b[0].seconds - a[0].seconds) for a, b in pairwise(timed.values()))
    step, count = steps.most_common(1)[0] if steps else (0, 0)
    return timed if count >= max(3, len(timed) / 2) and 60 <= step <= 3600 else {}, None, 1
