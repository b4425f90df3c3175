"""The reader's front door."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from typing import Literal, TypedDict, Unpack

from .._series import MeterSeries
from .._zones import zone
from ._clock import UNSTATED
from ._green_button import green_button_readings
from ._grid import to_series
from ._layout import Layout, find_layout
from ._model import MeterFileError, ReadContext, Readings, quote, quote_list
from ._table import table_readings
from ._text import MAX_BYTES, decode, is_workbook, text_table, unpack
from ._words import UNITS, unit_called
from ._workbook import workbook_tables

_CHOICES = {
    "stamp": ("start", "end"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("missing", "first", "last"),
}


class MeterOptions(TypedDict, total=False):
    """What a file may leave open. Each is the command line's flag of the same name; None is as if absent."""

    tz: str | tzinfo | None
    unit: str | None
    stamp: Literal["start", "end"] | None
    column: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    interval: timedelta | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None
    select: str | None
    register: bool | None
    duplicates: Literal["missing", "first", "last"] | None
    skip_bad_rows: bool | None


class MeterWarning(UserWarning):
    """`read_meter` had to assume something, or skipped a bad row."""


@dataclass(frozen=True, slots=True, kw_only=True)
class MeterFile:
    """A series, and how it was read.

    `assumptions` are the matters that the file left open, under the name of the option that settles each.
    `bad_rows` holds the rows that were skipped, by line number. Unless `zone_known`, the series shows the
    file's own clock times, but their offset from UTC means nothing.
    """

    series: MeterSeries
    read_as: Mapping[str, str]
    assumptions: Mapping[str, str]
    notes: tuple[str, ...]
    bad_rows: Mapping[int, str]
    zone_known: bool


def read_meter(source: str | os.PathLike[str] | bytes, **options: Unpack[MeterOptions]) -> MeterSeries:
    """The series in a meter file, given by its path or content. Warns of each assumption and skipped row."""
    file = inspect_meter(source, **options)
    for message in (
        *file.assumptions.values(),
        *(f"line {n} skipped: {why}" for n, why in file.bad_rows.items()),
    ):
        warnings.warn(message, MeterWarning, stacklevel=2)
    return file.series


def inspect_meter(source: str | os.PathLike[str] | bytes, **options: Unpack[MeterOptions]) -> MeterFile:
    """Read a meter file, given by its path or content, and say how. Raises MeterFileError."""
    context = _context_from_options(options)
    series = to_series(_parse_readings(unpack(_read_bytes(source)), context), context)
    return MeterFile(
        series=series,
        read_as=context.read_as,
        assumptions=context.assumptions,
        notes=tuple(context.notes),
        bad_rows=dict(sorted(context.bad_rows.items())),
        zone_known=str(series.tz) != UNSTATED,
    )


def _context_from_options(options: MeterOptions) -> ReadContext:
    if unknown := options.keys() - MeterOptions.__annotations__.keys():
        raise TypeError(f"unknown option {min(unknown)!r}")
    context = ReadContext(**{name: value for name, value in options.items() if value is not None})  # type: ignore[arg-type]
    for name, choices in _CHOICES.items():
        if getattr(context, name) not in (None, *choices):
            raise MeterFileError(f"{name} must be one of {quote_list(choices)}", option=name)
    if context.unit is not None and not unit_called(context.unit):
        raise MeterFileError(
            f"the unit must be one of {', '.join(UNITS)}, not {context.unit!r}", option="unit"
        )
    context.unit = unit_called(context.unit or "")
    try:
        context.tz = None if context.tz is None else zone(context.tz)
    except ValueError as error:
        raise MeterFileError(str(error), option="tz") from None
    return context


def _read_bytes(source: str | os.PathLike[str] | bytes) -> bytes:
    if isinstance(source, bytes):
        return source
    try:
        with open(source, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise MeterFileError(f"cannot be read: {error.strerror}") from None


def _parse_readings(data: bytes, context: ReadContext) -> Readings:
    if is_workbook(data):
        layout = _choose_sheet(data, context)
        context.read_as["format"] = f"workbook, sheet {quote(layout.table.description)}"
        return table_readings(layout, context)
    text, encoding = decode(data, context)
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        return green_button_readings(text, context)
    table = text_table(text, encoding)
    context.read_as["format"] = table.description
    return table_readings(find_layout(table), context)


def _choose_sheet(data: bytes, context: ReadContext) -> Layout:
    """The one sheet that holds readings."""
    layouts, errors = [], []
    for table in sorted(workbook_tables(data, context), key=lambda table: -len(table.rows)):
        try:
            layouts.append(find_layout(table))
        except MeterFileError as error:
            errors.append(error)
    layouts = [layout for layout in layouts if len(layout.sample()) > 1 or layout.day_columns] or layouts
    if len(layouts) > 1:
        names = [layout.table.description for layout in layouts]
        raise MeterFileError(
            f"the sheets {quote_list(names)} all hold readings: choose with --sheet", option="sheet"
        )
    if not layouts:
        raise errors[0] if errors else MeterFileError("the workbook has no sheet")
    return layouts[0]
