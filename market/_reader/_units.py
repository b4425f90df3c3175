"""The unit of a table's values: from a column of units, the cells, the header or the title."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ._layout import Layout
from ._model import MeterFileError, ReadContext, Row, quote
from ._numbers import is_missing, unit_after
from ._words import STATUS, UNIT_LABEL, multiple_in, unit_called, units_in

_FOREIGN_UNIT = re.compile(r"[km]?va(?:rh?|h)?|therms?|ccf|m3", re.IGNORECASE)
_SPELT_AS_WATTS = re.compile(r"watt|вт|[(\[]w[)\]]|\bin w\b", re.IGNORECASE)


class _Stated(NamedTuple):
    unit: str
    place: str
    text: str


def find_unit(
    layout: Layout, label: str, column: int, rows: Sequence[Row], values: Sequence[str], context: ReadContext
) -> tuple[str, int]:
    """The unit, and how many of it each value counts. Raises MeterFileError if the file leaves it open."""
    stated = _stated_unit(layout, label, column, rows, values, context)
    multiple = multiple_in(stated.text) if stated else 1
    times = f" × {multiple:,}" if multiple and multiple > 1 else ""
    if context.unit:
        context.read_as["unit"] = f"{context.unit}, as --unit says"
        if stated and stated.unit + times != context.unit:
            context.notes.append(
                f"--unit {context.unit} overrides the {stated.unit}{times} in {stated.place}"
            )
        return context.unit, 1
    if not stated:
        what = "its readings" if layout.day_columns else quote(label)
        raise MeterFileError(
            f"the file does not give the unit of {what}: give --unit kWh for energy in each interval, "
            "or --unit kW for mean power (or Wh, MWh, W, MW)",
            option="unit",
        )
    if multiple is None:
        raise MeterFileError(
            f"{quote(stated.text)} may count in multiples of {stated.unit}: give --unit, as MWh for 1000 kWh",
            option="unit",
        )
    context.read_as["unit"] = f"{stated.unit}{times}, from {stated.place}"
    return stated.unit, multiple


def _stated_unit(
    layout: Layout, label: str, column: int, rows: Sequence[Row], values: Sequence[str], context: ReadContext
) -> _Stated | None:
    in_header = units_in(label)
    in_header = [unit for unit in in_header if unit != "W" or _SPELT_AS_WATTS.search(label)] or in_header
    in_titles = _units_in_titles(layout, column)
    blanks = set(filter(is_missing, set(values)))
    filled = [(row, text) for row, text in zip(rows, values, strict=True) if text not in blanks]
    cells = (filled[len(filled) // 2][0] if filled else rows[0]).cells
    unit_column = _find_unit_column(layout, column, cells, in_header, [each.unit for each in in_titles])
    if unit_column is None:
        written = [(text[-1:].isalpha() and unit_after(text)) or "" for _, text in filled]
    else:
        written = [row.cells[unit_column] for row, _ in filled]
    if counts := Counter(text for text in written if text and not is_missing(text)):
        common = counts.most_common(1)[0][0]
        if len(in_header) == 1 and counts.total() < len(filled) / 2:
            common = in_header[0]
        for (row, _), text in zip(filled, written, strict=True):
            if text in counts and text.lower() != common.lower():
                context.bad_rows[row.line] = (
                    f"the unit is {quote(text)}, where other rows have {quote(common)}"
                )
        unit = unit_called(common)
        if not context.unit:
            _check_unit_in_rows(unit, common, in_header)
            if unit == "W" and unit_column is not None and layout.labels[unit_column] not in UNIT_LABEL:
                context.assumptions["unit"] = (
                    f"the W in {quote(layout.labels[unit_column])} is read as watts, though it could be a "
                    "status. --unit settles it"
                )
        return _Stated(unit, "the rows", common) if unit else None
    if in_header:
        return _Stated(in_header[0], "the header", label) if len(in_header) == 1 else None
    if in_titles:
        return in_titles[0] if len({each.unit for each in in_titles}) == 1 else None
    # A column may name the kind of reading, as "Active import (kW)".
    kinds = [
        cell
        for index, cell in enumerate(cells)
        if re.search(r"[(\[][kmg]?wh?[)\]]$", cell, re.IGNORECASE)
        and len(units_in(cell)) == 1
        and all(row.cells[index] == cell for row in rows)
    ]
    return _Stated(units_in(kinds[0])[0], "the rows", kinds[0]) if len(kinds) == 1 else None


def _check_unit_in_rows(unit: str | None, text: str, in_header: list[str]) -> None:
    if not unit:
        raise MeterFileError(f"the readings are in {quote(text)}, which is not active energy or power")
    if in_header and unit not in in_header:
        raise MeterFileError(
            f"the header gives the unit as {in_header[0]}, and the rows as {unit}: "
            "give the true one with --unit",
            option="unit",
        )


def _find_unit_column(
    layout: Layout, column: int, cells: list[str], in_header: list[str], in_titles: list[str]
) -> int | None:
    """The column that gives each row's unit. W is also a status (true value) and a season (winter)."""
    for index in sorted(range(len(cells)), key=lambda i: (i < column, abs(i - column))):
        label, unit = layout.labels[index], unit_called(cells[index])
        if not (unit or _FOREIGN_UNIT.fullmatch(cells[index])) or (in_header and index != column + 1):
            continue
        if label in UNIT_LABEL and label not in STATUS:
            return index
        stated = in_header or in_titles
        could_be_code = unit is not None and not unit.endswith("h") and unit != "kW"
        if could_be_code and (label in STATUS or (stated and unit not in stated)):
            continue
        stated = stated or [each for cell in cells for each in units_in(cell) if each != "W"]
        if unit == "W" and (stated or len({row.cells[index] for row in layout.sample()} - {"", "-"}) > 1):
            continue
        return index
    return None


def _units_in_titles(layout: Layout, column: int) -> list[_Stated]:
    """The units that the title names. One that stands alone over the values' column beats the rest."""
    found = []
    for number, cells in enumerate(layout.title_rows):
        if column > 1 and (unit := unit_called(cells[column])) and unit != "W":
            return [_Stated(unit, "the title", unit)]
        # In a title, "500 kW" is a figure such as the contract's, and says nothing of the readings.
        title = " ".join(filter(None, cells))
        text = re.sub(r"\d ?[kmg]?wh?\b|[(\[]\w+[)\]]:? ?\d", "", title, flags=re.IGNORECASE)
        over = layout.title_rows[number - 1] if number else [""] * len(cells)
        if any(cell == "W" and name in UNIT_LABEL for cell, name in zip(cells, over, strict=True)):
            text = "(W)"
        # A bare W may be a legend's, a season or a street's.
        names_watts = _SPELT_AS_WATTS.search(text) or (text in UNIT_LABEL and len(units_in(text)) == 1)
        found += [_Stated(unit, "the title", text) for unit in units_in(text) if unit != "W" or names_watts]
    return found
