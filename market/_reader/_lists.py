"""Small lists with a header, such as of sites or resources, as spreadsheets save them."""

import csv
import difflib
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Literal

from ._model import MeterFileError, ReadContext, Row, name_lines, quote, quote_list
from ._numbers import parse_number
from ._stamps import day_written, parse_stamp
from ._text import decode, is_workbook, read_bytes, unpack
from ._words import SUMMARY
from ._workbook import workbook_tables

_TOTAL = re.compile(
    r"(?:(?:sub-?|grand )?totals?|sum|summe|gesamt(?:summe)?|totaal|totale|"
    "합계|소계|총계|계|合計|合计|итого) ?:?",
    re.IGNORECASE,
)
# What another script looks like in the Western code page: runs of accents, capitals or signs inside words.
_GARBLED = re.compile(r"\ufffd|[^\0-\x7f]{3}|[a-z][À-ÞŠŽŸŒ]|[£¥¤¦¨¬¯±¶¸¹¼½¾÷ƒˆ˜†‡‰‹›\xad][^\W\d]")
_JAPANESE = re.compile(r"[\0-\x7f\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5e]*")


@dataclass(frozen=True, slots=True, kw_only=True)
class RecordList:
    """The records of a list, by line number.

    A record in `rows` has the cells of the known `columns` that are filled in, with numbers written plainly,
    as "1500.5". A line in `faults` is no record, and has the reason. `notes` name what was passed over.
    """

    rows: Mapping[int, Mapping[str, str]]
    faults: Mapping[int, str]
    columns: tuple[str, ...]
    ignored_columns: tuple[str, ...]
    notes: tuple[str, ...]


def read_list(
    source: str | os.PathLike[str] | bytes,
    *,
    columns: Iterable[str],
    required: Iterable[str] = (),
    numbers: Iterable[str] = (),
    decimal: Literal[".", ","] | None = None,
    dates: Iterable[str] = (),
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    encoding: str | None = None,
) -> RecordList:
    """Read a list from text or a workbook, given by its path or content.

    `columns` are the names that the caller knows, in lower case: "Capacity (kW)" in a file is `capacity_kw`.
    Other columns, title rows and total rows are passed over. In the columns `numbers`, a value such as 1.500
    is a fault unless `decimal` or another value shows the decimal mark. In the columns `dates`, which come
    back as 2027-05-01, so is 01/05/2027 unless `date_order` or another date shows the order. Text that is not
    Unicode is in `encoding`; without it, a note says what was guessed. Raises ValueError if the file cannot
    be read, or its header lacks a `required` column, has one twice or seems to misspell one.
    """
    known, numbers = list(columns), set(numbers)
    rows, delimiter, notes = _read_rows(unpack(read_bytes(source)), known, encoding)
    start = max(range(min(len(rows), 30)), key=lambda index: _count_known(rows[index], known), default=0)
    written = rows[start].cells if rows else []
    header = [_column_name(cell) for cell in written]
    while header and not header[-1]:
        header.pop()
    _check_header(header, known, list(required))

    records: dict[int, dict[str, str]] = {}
    faults, passed_over = {}, []
    for line, cells in rows[start + 1 :]:
        record = {name: cell for name, cell in zip(header, cells, strict=False) if cell and name in known}
        is_total = _is_total(cells, record, numbers, records)
        if is_total or not record or [_column_name(cell) for cell in cells[: len(header)]] == header:
            passed_over.append(line)
        elif any(cells[len(header) :]):
            faults[line] = (
                f"has more cells than the {len(header)} columns; quote text that holds {delimiter!r}"
            )
        else:
            records[line] = record
    faults |= _rewrite_dates(records, set(dates), date_order)
    faults |= _rewrite_numbers(records, numbers, decimal, delimiter)
    ignored = tuple(cell for cell, name in zip(written, header, strict=False) if name and name not in known)
    notes += [f"columns not read: {quote_list(ignored)}"] if ignored else []
    notes += [f"text or totals, not read: {name_lines(passed_over)}"] if passed_over else []
    return RecordList(
        rows={line: record for line, record in records.items() if line not in faults},
        faults=dict(sorted(faults.items())),
        columns=tuple(name for name in header if name in known),
        ignored_columns=ignored,
        notes=tuple(notes),
    )


def _is_total(
    cells: list[str], record: Mapping[str, str], numbers: set[str], earlier: Mapping[int, Mapping[str, str]]
) -> bool:
    """A total is called just that. Or it is called "Total MW", or nothing, and holds the sum above it."""
    first = next(cell for cell in cells if cell)
    texts = [cell for name, cell in record.items() if name not in numbers]
    if _TOTAL.fullmatch(first) and all(map(_TOTAL.fullmatch, texts)):
        return True
    return (not texts or first in SUMMARY) and _adds_up(record, earlier)


def _adds_up(record: Mapping[str, str], earlier: Mapping[int, Mapping[str, str]]) -> bool:
    """Whether some number of a record is the sum of those above it."""
    return len(earlier) > 1 and any(
        math.isclose(
            parse_number(text, mark) or math.nan,
            sum(parse_number(each.get(name, "0"), mark) or 0 for each in earlier.values()),
        )
        for name, text in record.items()
        for mark in ".,"
    )


def _column_name(cell: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", cell.casefold()))


def _count_known(row: Row, known: Sequence[str]) -> int:
    return len({_column_name(cell) for cell in row.cells}.intersection(known))


def _decode_names(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note of any guess. Unlike a meter file's, a list's names are stored."""
    text, name = decode(data, ReadContext(encoding=encoding))
    guess = name.split()[0] if "not marked" in name else None
    is_garbled = "\ufffd" in text and "\ufffd".encode() not in data
    if guess == "CP1252" and _GARBLED.search(text):
        text, guess = data.decode("cp932", "replace"), "CP932"
        is_garbled = not _JAPANESE.fullmatch(text)
    if is_garbled:
        raise MeterFileError(
            'the text is not UTF-8 or UTF-16, and its code page is unclear: save it as "CSV UTF-8"',
            option="encoding",
        )
    if guess is None:
        return text, []
    example = next((cell for cell in re.split(r'[,;\t|"\r\n]', text) if not cell.isascii()), "")
    return text, [f'the text was read as {guess}; if {quote(example)} is garbled, save it as "CSV UTF-8"']


def _read_rows(data: bytes, known: Sequence[str], encoding: str | None) -> tuple[list[Row], str, list[str]]:
    """The rows that hold anything, by the delimiter or from the sheet that shows the most known columns."""

    def score(rows: Sequence[Row]) -> int:
        return max((_count_known(row, known) for row in rows[:30]), default=0)

    if is_workbook(data):
        sheets = (table.rows for table in workbook_tables(data, ReadContext()))
        return max(sheets, key=score, default=[]), "", []
    text, notes = _decode_names(data, encoding)
    text = text.lstrip("\ufeff")
    head = text.splitlines()[:60]
    delimiter = max(
        ",;\t|", key=lambda each: score([Row(0, line.split(each)) for line in head if line.strip()])
    )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise MeterFileError(f"is not valid CSV: {error}", line=reader.line_num) from None
    return [row for row in rows if any(row.cells)], delimiter, notes


def _check_header(header: list[str], known: list[str], required: list[str]) -> None:
    absent = [name for name in known if name not in header]
    faults = [f"lacks the column {name}" for name in required if name in absent]
    faults += [f"has the column {name} twice" for name in known if header.count(name) > 1]
    for name in header:
        if name and name not in known and (close := difflib.get_close_matches(name, absent, 1, 0.92)):
            faults.append(f"has the unknown column {name!r}, which looks like {close[0]}: rename it")
    if faults:
        others = [name for name in header if name and name not in known]
        unknown = f" Not known: {quote_list(others)}." if others else ""
        raise MeterFileError(f"{'; '.join(faults)}.{unknown} The columns are: {', '.join(known)}")


def _rewrite_dates(records: dict[int, dict[str, str]], dates: set[str], order: str | None) -> dict[int, str]:
    """Write each date as 2027-05-01. Returns the lines on which one is spoilt or has two meanings."""

    def meanings(text: str, orders: Iterable[str]) -> dict[str, date]:
        stamp = parse_stamp(unicodedata.normalize("NFKC", text), numbers=True)
        if stamp is None or (stamp.time and stamp.time.seconds):
            return {}
        return {each: day for each in orders if (day := day_written(stamp.date, each))}

    texts = {text for record in records.values() for name, text in record.items() if name in dates}
    shown = {next(iter(found)) for text in texts if len(found := meanings(text, _orders_of(text))) == 1}
    faults = {}
    for line, record in records.items():
        for name in sorted(dates & record.keys()):
            text = record[name]
            usual = ["dmy"] if re.fullmatch(r"[\d. ]+\d{4}\.?", text) else _orders_of(text)
            days = sorted(
                set(meanings(text, [order] if order else shown if len(shown) == 1 else usual).values())
            )
            if len(days) == 1:
                record[name] = days[0].isoformat()
            elif days:
                choices = " or ".join(map(str, days))
                faults[line] = f"{name} is {quote(text)}, which could be {choices}: give the order of dates"
            else:
                faults[line] = f"{name} is {quote(text)}, which is not a date such as 2027-05-01"
    return faults


def _orders_of(text: str) -> list[str]:
    return ["dmy", "mdy", *["ymd"] * bool(re.match(r"\d\d[-/.]\d\d?[-/.]\d\d?(?!\d)", text))]


def _rewrite_numbers(
    records: dict[int, dict[str, str]], numbers: set[str], decimal: str | None, delimiter: str
) -> dict[int, str]:
    """Write each number plainly. Returns the lines on which one is spoilt or could be read in two ways."""

    def meanings(text: str, marks: Iterable[str]) -> dict[str, float]:
        text = unicodedata.normalize("NFKC", text)
        found = {} if text[-1].isalpha() else {mark: parse_number(text, mark) for mark in marks}
        return {mark: value for mark, value in found.items() if value is not None}

    texts = {text for record in records.values() for name, text in record.items() if name in numbers}
    shown = {next(iter(found)) for text in texts if len(found := meanings(text, ".,")) == 1}
    faults = {}
    for line, record in records.items():
        for name in sorted(numbers & record.keys()):
            text = record[name]
            found = meanings(text, decimal or ".,")
            if len(set(found.values())) > 1 and len(shown) == 1:
                found = meanings(text, shown)
            elif len(set(found.values())) > 1 and delimiter == "," and "." in text and not shown:
                found = meanings(text, ".")
            values = sorted(set(found.values()))
            if len(values) == 1:
                record[name] = f"{Decimal(repr(values[0])).normalize():f}"
            elif values:
                small, large = (f"{value:.15g}" for value in values)
                faults[line] = (
                    f"{name} is {quote(text)}, which could be {small} or {large}: write one of those"
                )
            else:
                faults[line] = f"{name} is {quote(text)}, which is not a number"
    return faults
