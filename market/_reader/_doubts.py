"""Signs that the values which were read are not the site's load as they stand."""

import re
from collections.abc import Sequence

import numpy as np

from .._series import MeterSeries
from ._layout import Layout
from ._model import ReadContext, quote
from ._numbers import is_number, parse_number
from ._words import CONSUMPTION, EITHER_FLOW, GRID_IMPORT, MULTIPLIER, REGISTER

_SETTLE_DIRECTION = "If it is the load, naming it with --column settles that"


def warn_of_multiplier(layout: Layout, columns: Sequence[int], context: ReadContext) -> None:
    """Warn of a meter's multiplier, since a file seldom says whether its values already include it."""
    if context.multiplier is not None:
        return
    stated = [
        (label, text)
        for index, label in enumerate(layout.labels)
        if label in MULTIPLIER and index not in columns
        for text in sorted({row.cells[index] for row in layout.sample()})
    ]
    # Energy under such a title is as billed. A register is as the meter shows it.
    if context.register or layout.labels[columns[0]] in REGISTER:
        pairs = (re.findall(r"([^\W\d][^\d:=,;]*?)[ :=]+(\d[\d.,]*)", title) for title in layout.titles)
        stated += [(name, text) for each in pairs for name, text in each if name in MULTIPLIER]
    for name, text in stated:
        factor = (parse_number(text, ".") or parse_number(text, ",")) if is_number(text) else None
        if factor and factor > 0 and factor != 1 and not (context.unit and factor == 0.001):
            context.assumptions["multiplier"] = (
                f"{quote(name)} is {text}, and the values are taken to include it. "
                f"--multiplier 1 settles that, and --multiplier {factor:g} applies it"
            )
            return


def warn_of_direction(layout: Layout, columns: Sequence[int], context: ReadContext) -> None:
    """Warn of a lone channel whose name is export in some files and import in others."""
    name = layout.labels[columns[0]]
    is_chosen = context.column is not None or context.has_export or context.flow not in ("import", "net")
    if is_chosen or layout.day_columns or name in CONSUMPTION or name in GRID_IMPORT:
        return
    context.is_direction_open = True
    if name in EITHER_FLOW:
        context.assumptions["column"] = (
            f"{quote(name)} is read as load, but may be export. {_SETTLE_DIRECTION}"
        )


def warn_of_solar_shape(series: MeterSeries, context: ReadContext) -> None:
    """Warn of such a channel, whatever its name, if it runs by day and is exactly zero every night."""
    if not context.is_direction_open or np.mean(series.kwh == 0) < 0.25:
        return
    first = series.start.astimezone(series.tz)
    hours = (first.hour + first.minute / 60 + np.arange(len(series)) * series.interval.seconds / 3600) % 24
    known = ~np.isnan(series.kwh)
    night, noon = series.kwh[known & ((hours >= 23) | (hours < 3))], series.kwh[known & (abs(hours - 12) < 2)]
    # A machine that is switched on and off has a few levels. The sun has many.
    if len(night) and not night.any() and len(np.unique(noon)) > 3 and np.mean(noon > 0) > 0.75:
        context.assumptions.setdefault(
            "column",
            f"{context.read_as['column']} is read as load, but is zero every night and runs at noon, as "
            f"solar export does. {_SETTLE_DIRECTION}",
        )
