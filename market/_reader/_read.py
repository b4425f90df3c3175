"""The reader's front door."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from typing import Literal, TypedDict, Unpack

import numpy as np

from .._series import MeterSeries
from .._zones import zone
from ._channels import keep_flow
from ._clock import UNSTATED
from ._doubts import warn_of_solar_shape
from ._green_button import green_button_readings
from ._grid import to_series
from ._layout import Layout, find_layout
from ._model import MeterFileError, ReadContext, Readings, RegisterFault, Table, quote, quote_list
from ._nem12 import is_nem, nem12_readings
from ._table import table_readings
from ._text import decode, is_workbook, read_bytes, text_table, unpack
from ._words import CONSUMPTION, GRID_IMPORT, UNITS, unit_called
from ._workbook import workbook_tables

_CHOICES = {
    "stamp": ("start", "end"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("missing", "first", "last"),
    "flow": ("import", "export", "net", "output"),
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
    flow: Literal["import", "export", "net", "output"] | None
    multiplier: float | None


class MeterWarning(UserWarning):
    """`read_meter` had to assume something, or skipped a bad row."""


@dataclass(frozen=True, slots=True, kw_only=True)
class MeterFile:
    """A series, and how it was read.

    `assumptions` are the matters that the file left open, under the name of the option that settles each.
    `bad_rows` holds the rows that were skipped, by line number. Unless `zone_known`, the series shows the
    file's own clock times, but their offset from UTC means nothing. `left_out` names the channels that were
    not read, and `has_export` says whether the file has an export channel, read or not.
    """

    series: MeterSeries
    read_as: Mapping[str, str]
    assumptions: Mapping[str, str]
    notes: tuple[str, ...]
    bad_rows: Mapping[int, str]
    zone_known: bool
    left_out: tuple[str, ...] = ()
    has_export: bool = False
    register_faults: tuple[RegisterFault, ...] = ()


def read_meter(source: str | os.PathLike[str] | bytes, **options: Unpack[MeterOptions]) -> MeterSeries:
    """The series in a meter file, given by its path or content.

    Warns of each assumption and skipped row with a MeterWarning. Raises MeterFileError.
    """
    file = inspect_meter(source, **options)
    for message in (
        *file.assumptions.values(),
        *(f"line {n} skipped: {why}" for n, why in file.bad_rows.items()),
    ):
        warnings.warn(message, MeterWarning, stacklevel=2)
    return file.series


def inspect_meter(source: str | os.PathLike[str] | bytes, **options: Unpack[MeterOptions]) -> MeterFile:
    """Read a meter file, given by its path or content, and say how.

    `flow` is "import" (the default), "export", "net" for import less export, or "output" for a battery's or a
    generator's own meter: export less import, or the values as written if the file has no export channel.
    Raises MeterFileError.
    """
    context = _context_from_options(options)
    data = unpack(read_bytes(source))
    context.direction = "export" if context.flow == "export" else "import"
    readings = _parse_readings(data, context)
    _check_direction(context)
    series = _to_series_of_flow(readings, context)
    if context.flow in ("net", "output") and context.has_export and context.direction_found == "import":
        series = _subtract_export(series, data, _context_from_options(options), context)
    if context.multiplier is not None:
        series = replace(series, kwh=series.kwh * context.multiplier)
        context.read_as["multiplier"] = f"{context.multiplier:g}, as --multiplier says"
    warn_of_solar_shape(series, context)
    if context.direction_found != "import":
        context.read_as["flow"] = context.direction_found
    if (context.flow, context.direction_found) in (("output", "net"), ("net", "export")):
        series = replace(series, kwh=0 - series.kwh)
    left_out = tuple(dict.fromkeys(context.left_out))
    if left_out:
        context.notes.insert(0, f"not read (see --column, --select and --flow): {quote_list(left_out)}")
    return MeterFile(
        series=series,
        read_as=context.read_as,
        assumptions=context.assumptions,
        notes=tuple(dict.fromkeys(context.notes)),
        bad_rows=dict(sorted(context.bad_rows.items())),
        zone_known=str(series.tz) != UNSTATED,
        left_out=left_out,
        has_export=context.has_export,
        register_faults=tuple(dict.fromkeys(context.register_faults)),
    )


def _to_series_of_flow(readings: Readings, context: ReadContext) -> MeterSeries:
    """Export counts upwards, though some files write it below 0."""
    values = np.nan_to_num(readings.values)
    is_export = context.direction_found == "export" and context.flow != "import"
    if is_export and values.min() < 0 and values.max() <= 0:
        context.notes.append("export is written below 0, and read by its size")
        parts = None if readings.parts is None else np.abs(readings.parts)
        readings = replace(readings, values=np.abs(readings.values), parts=parts)
    return to_series(readings, context)


def _check_direction(context: ReadContext) -> None:
    is_export = context.direction_found == "export"
    if context.flow == "export" and not is_export:
        raise MeterFileError(
            "no channel is named as export: leave out --flow, and name the channel with --column or --select",
            option="flow",
        )
    if is_export and context.flow in ("import", "net") and not context.was_named:
        raise MeterFileError(
            "these readings are named as export or generation, which is not the site's load: use the file of "
            "its import, or give --flow export to read them as they are",
            option="flow",
        )


def _subtract_export(
    load: MeterSeries, data: bytes, second: ReadContext, context: ReadContext
) -> MeterSeries:
    """Read the file again for its export. Before and after the export's own readings, it counts as 0."""
    second.direction, second.is_second_pass = "export", True
    readings = _parse_readings(data, second)
    if second.direction_found != "export" or np.isnan(readings.values).all():
        return load
    if "register" in context.read_as["unit"] and second.register is None:
        second.register = True  # an idle export register does not look like one
    if second.stamp is None and context.read_as["stamps"].startswith("the end"):
        second.stamp = "end"
    export = replace(_to_series_of_flow(readings, second), tz=load.tz)
    try:
        interval = max(load.interval, export.interval)
        load, export = (
            each if each.interval == interval else each.resample(interval) for each in (load, export)
        )
        exported = export.between(load.start, load.end).kwh.copy()
    except ValueError as error:
        raise MeterFileError(f"import and export cannot be netted: {error}", option="flow") from None
    places = np.arange(len(load)) - (export.start - load.start) // interval
    present = np.flatnonzero(~np.isnan(export.kwh))
    exported[(places < present[0]) | (places > present[-1])] = 0
    if second.is_generation and context.flow == "net":
        context.assumptions["flow"] = (
            "the channel subtracted is named as generation, of which the site may have used a part; all is "
            "taken to be exported. --flow import reads the load alone"
        )
    context.direction_found = "net"
    context.left_out = [name for name in context.left_out if name in second.left_out]
    context.assumptions = {k: v for k, v in second.assumptions.items() if k != "stamp"} | context.assumptions
    context.bad_rows |= second.bad_rows
    context.register_faults += second.register_faults
    context.notes += [f"export: {note}" for note in second.notes if note not in context.notes]
    return replace(load, kwh=(load.kwh - exported).round(9))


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
    if context.multiplier is not None and not 0 < context.multiplier <= 1e9:
        raise MeterFileError("the multiplier must be above 0, and at most a billion", option="multiplier")
    context.unit = unit_called(context.unit or "")
    try:
        context.tz = None if context.tz is None else zone(context.tz)
    except ValueError as error:
        raise MeterFileError(str(error), option="tz") from None
    return context


def _parse_readings(data: bytes, context: ReadContext) -> Readings:
    if is_workbook(data):
        tables = workbook_tables(data, context)
        if len(nem := [table for table in tables if is_nem(table)]) == 1:
            return nem12_readings(nem[0], context)
        layout = _choose_sheet(tables, context)
        context.read_as["format"] = f"workbook, sheet {quote(layout.table.description)}"
        return table_readings(layout, context)
    text, encoding = decode(data, context)
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        return green_button_readings(text, context)
    table = text_table(text, encoding)
    if is_nem(table):
        return nem12_readings(table, context)
    context.read_as["format"] = table.description
    return table_readings(find_layout(table), context)


def _choose_sheet(tables: list[Table], context: ReadContext) -> Layout:
    """The one sheet that holds readings of the flow asked for."""
    layouts, errors = [], []
    for table in sorted(tables, key=lambda table: -len(table.rows)):
        try:
            layouts.append(find_layout(table))
        except MeterFileError as error:
            errors.append(error)
    layouts = [layout for layout in layouts if len(layout.sample()) > 1 or layout.day_columns] or layouts
    if not layouts:
        raise errors[0] if errors else MeterFileError("the workbook has no sheet")
    names = [layout.table.description for layout in layouts]
    # By itself, a sheet called "Export" is only a download.
    names_flows = len(names) > 1 and any(name in GRID_IMPORT or name in CONSUMPTION for name in names)
    kept = keep_flow(names, context) if names_flows else list(range(len(names)))
    if len(kept) > 1:
        raise MeterFileError(
            f"the sheets {quote_list(names)} all hold readings: choose with --sheet",
            option="sheet",
            choices=[names[index] for index in kept],
        )
    context.left_out += [name for name in names if name != names[kept[0]]]
    return layouts[kept[0]]
