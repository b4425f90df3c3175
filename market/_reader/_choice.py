"""Which column, which rows and which unit hold the site's load."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

from ._layout import Layout
from ._model import MeterFileError, ReadContext, Row, quote, quote_list
from ._numbers import is_missing, is_number, unit_after
from ._words import EXPORT, EXTREME, IDENTIFIER, LOAD, NOT_LOAD, REGISTER, multiple_in, unit_called, units_in

_FOREIGN_UNIT = re.compile(r"[km]?va(?:rh?|h)?|therms?|ccf|m3", re.IGNORECASE)


def match_name(wanted: str, names: Sequence[str]) -> list[int]:
    """The names that equal `wanted`, or failing that contain it, whatever the case and spacing."""

    def key(text: str) -> str:
        return "".join(unicodedata.normalize("NFKC", text).casefold().split())

    equal = [index for index, name in enumerate(names) if key(name) == key(wanted)]
    return equal or [index for index, name in enumerate(names) if key(wanted) in key(name)]


def value_column(layout: Layout, context: ReadContext) -> int:
    labels, sample = layout.labels, layout.sample()

    def numeric(column: int) -> bool:
        filled = [row.cells[column] for row in sample if not is_missing(row.cells[column])]
        if units_in(labels[column]):  # a column of loads counts even where it is empty or spoilt
            return not filled or any(map(is_number, filled))
        return sum(map(is_number, filled)) >= max(len(filled) / 2, 1)

    within = range(max(layout.header_width, 1))
    columns = [i for i in range(len(labels)) if i not in layout.stamp_columns and numeric(i)]
    columns = [i for i in columns if i in within] or columns
    names = [labels[i] for i in columns]
    if not columns:
        raise MeterFileError("no column holds numbers beside the dates", line=layout.body[0].line)
    if context.column is not None:
        found = [columns[i] for i in match_name(context.column, names)]
        if context.column.isdecimal() and context.column not in names:
            found = [i for i in columns if i + 1 == int(context.column)]
        if len(found) == 1:
            return found[0]
        if found or not any(match_name(context.column, row.cells) for row in layout.body if _is_text(row)):
            raise MeterFileError(
                f"{quote(context.column)} names {len(found) or 'no'} columns of numbers: "
                "--column takes one of "
                f"{quote_list(names)}, or a position from 1",
                option="column",
            )
        context.select = context.select or context.column  # the header of a later block

    def is_load(column: int) -> bool:
        label = labels[column]
        return label not in NOT_LOAD or (
            bool(units_in(label)) and not re.search(r"[/$€£₩¥]|per |var", label.lower())
        )

    def is_serial_number(column: int) -> bool:
        cells = {row.cells[column] for row in sample}
        return len(cells) <= len(sample) / 10 and all(re.fullmatch(r"'?\d{9,}", cell) for cell in cells)

    def is_extreme(label: str) -> bool:
        return label in EXTREME and not any(unit.endswith("h") for unit in units_in(label))

    left = [i for i in columns if is_load(i) and not is_serial_number(i)]
    if not left:
        raise MeterFileError(
            f"none of {quote_list(names)} looks like active energy or power: choose with --column",
            option="column",
        )
    wanted = unit_called(context.unit or "")
    preferences: tuple[Callable[[str], bool], ...] = (
        lambda label: label not in NOT_LOAD,
        lambda label: label not in IDENTIFIER or bool(units_in(label)) or label in LOAD,
        lambda label: label not in EXPORT,
        lambda label: bool(units_in(label)) or label in LOAD,
        lambda label: not is_extreme(label),  # an interval's highest power is not its mean
        lambda label: bool(units_in(label)),
        lambda label: wanted in units_in(label),
        lambda label: bool(context.register) == (label in REGISTER and "total" not in label.lower()),
        lambda label: any(unit.endswith("h") for unit in units_in(label)),
    )
    for prefer in preferences:
        left = [i for i in left if prefer(labels[i])] or left
    left = [i for i in left if any(is_number(row.cells[i]) for row in sample)] or left
    if len(left) > 1:
        raise MeterFileError(
            f"{quote_list([labels[i] for i in left])} could each be the load: choose with --column",
            option="column",
        )
    if others := [labels[i] for i in columns if i != left[0]]:
        context.notes.append(f"other columns of numbers are not read (see --column): {quote_list(others)}")
    return left[0]


def _is_text(row: Row) -> bool:
    return not any(map(is_number, row.cells))


def series_names(
    layout: Layout, rows: Sequence[Row], stamps: Sequence[Hashable], skip: set[int]
) -> list[str] | None:
    """Each row's meter or channel, if stamps repeat and some columns say why."""
    distinct = len(set(stamps))
    if len(stamps) - distinct < max(2, distinct // 5):
        return None
    names = [""] * len(rows)
    for column in (i for i in range(len(layout.labels)) if i not in skip):
        cells = [row.cells[column] for row in rows]
        if not 1 < len(set(cells)) <= len(rows) / 2 or units_in(layout.labels[column]):
            continue
        tried = [f"{name} {cell}".strip() for name, cell in zip(names, cells, strict=True)]
        told_apart = len(set(zip(stamps, tried, strict=True)))
        if told_apart > distinct * 1.15:
            names, distinct = tried, told_apart
        if len(stamps) - distinct < max(2, distinct // 50):
            break
    return names if any(names) else None


def choose_series(
    names: Sequence[str], context: ReadContext, take_turns: Callable[[list[str]], bool] = lambda _: False
) -> list[str]:
    """One of several meters, channels or kinds of block; or some that take turns, as day and night do."""
    if context.select is not None:
        found = [names[i] for i in match_name(context.select, names)]
    else:
        found = [name for name in names if name not in EXPORT and name not in NOT_LOAD]
    if not found or (len(found) > 1 and not take_turns(found)):
        raise MeterFileError(
            f"the file holds {len(names)} series, {quote_list(names)}: choose one with --select",
            option="select",
        )
    if others := [name for name in names if name not in found]:
        context.read_as["series"] = quote_list(found)
        context.notes.append(f"other series are neither read nor netted (see --select): {quote_list(others)}")
    return found


def find_unit(
    layout: Layout, label: str, column: int, rows: Sequence[Row], values: Sequence[str], context: ReadContext
) -> tuple[str, int]:
    """The unit, and how many of it each value counts."""
    said = _unit_in_file(layout, label, column, rows, values, context)
    multiple = multiple_in(said[2]) if said else 1
    times = f" × {multiple:,}" if multiple and multiple > 1 else ""
    if context.unit:
        context.read_as["unit"] = f"{context.unit}, as --unit says"
        if said and said[0] + times != context.unit:
            context.notes.append(f"--unit {context.unit} overrides the {said[0]}{times} in {said[1]}")
        return context.unit, 1
    if not said:
        what = "its readings" if layout.day_columns else quote(label)
        raise MeterFileError(
            f"the file does not give the unit of {what}: give --unit kWh for energy in each interval, "
            "or --unit kW for mean power (or Wh, MWh, W, MW)",
            option="unit",
        )
    if multiple is None:
        raise MeterFileError(
            f"{quote(said[2])} may count in multiples of {said[0]}: give --unit, as MWh for 1000 kWh",
            option="unit",
        )
    context.read_as["unit"] = f"{said[0]}{times}, from {said[1]}"
    return said[0], multiple


def _unit_in_file(
    layout: Layout, label: str, column: int, rows: Sequence[Row], values: Sequence[str], context: ReadContext
) -> tuple[str, str, str] | None:
    """The unit, where the file gives it, and the text that does."""
    beside = sorted(range(len(layout.labels)), key=lambda i: (i < column, abs(i - column)))
    cells = rows[len(rows) // 2].cells
    unit_column = next(
        (i for i in beside if unit_called(cells[i]) or _FOREIGN_UNIT.fullmatch(cells[i])), None
    )
    in_header = units_in(label)
    if unit_column is not None and (not in_header or unit_column == column + 1):
        written = [row.cells[unit_column] for row in rows]
    else:
        written = [(text[-1:].isalpha() and unit_after(text)) or "" for text in values]
    if counts := Counter(filter(None, written)):
        common = counts.most_common(1)[0][0]
        if len(in_header) == 1 and counts.total() < len(rows) / 2:
            common = in_header[0]
        for row, text in zip(rows, written, strict=True):
            if text and text.lower() != common.lower():
                context.bad_rows[row.line] = (
                    f"the unit is {quote(text)}, where other rows have {quote(common)}"
                )
        if not (unit := unit_called(common)) and not context.unit:
            raise MeterFileError(f"the readings are in {quote(common)}, which is not active energy or power")
        return (unit, "the rows", common) if unit else None
    if in_header:
        return (in_header[0], "the header", label) if len(in_header) == 1 else None
    # In a title, "500 kW" is a figure such as the contract's, and says nothing of the readings.
    titles = re.sub(
        r"\d ?[kmg]?wh?\b|[(\[]\w+[)\]]:? ?\d", "", " | ".join(layout.titles), flags=re.IGNORECASE
    )
    if found := units_in(titles):
        title = next((text for text in titles.split(" | ") if units_in(text)), titles)
        return (found[0], "the title", title) if len(found) == 1 else None
    # A column may name the kind of reading, as "Active import (kW)".
    kinds = [
        cell
        for index, cell in enumerate(cells)
        if re.search(r"[(\[][kmg]?wh?[)\]]$", cell, re.IGNORECASE)
        and len(units_in(cell)) == 1
        and all(row.cells[index] == cell for row in rows)
    ]
    return (units_in(kinds[0])[0], "the rows", kinds[0]) if len(kinds) == 1 else None
