"""Which columns of a table hold the site's load."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._series import Floats
from ._channels import flow_of, flows_of, group_parts, is_active, keep_flow, match_name
from ._layout import Layout
from ._model import MeterFileError, ReadContext, Row, quote, quote_list
from ._numbers import is_missing, is_number, parse_number
from ._words import (
    CHANNEL_MARK,
    EXTREME,
    GRID_IMPORT,
    IDENTIFIER,
    LOAD,
    NOT_LOAD,
    PHASE,
    REGISTER,
    SELF_CONSUMPTION,
    split_words,
    units_in,
)

_Group = tuple[str, list[int]]


def choose_columns(layout: Layout, context: ReadContext) -> list[int]:
    """The column of the load, or those of its tariffs or phases. Raises MeterFileError if that is open."""
    sample = layout.sample()
    names = _channel_names(layout)
    if layout.day_columns:  # all of them are read, and the first stands for the rest
        keep_flow([names[min(layout.day_columns)]], context)
        return [min(layout.day_columns)]
    columns = _numeric_columns(layout, sample)
    groups = [
        group
        for stem, members in group_parts([names[i] for i in columns])
        for group in _check_parts((stem, [columns[i] for i in members]), names, sample, context)
        if is_active(group[0]) and not _is_serial_number(group[1][0], sample)
    ]
    candidates = [names[members[0]] for _, members in groups]
    has_export = "export" in flows_of(candidates)
    chosen = [] if context.is_second_pass and has_export else _named_columns(layout, columns, context)
    if chosen:
        context.has_export |= has_export
        context.was_named |= flows_of([names[chosen[0]], *candidates])[0] == "export"
        keep_flow([names[chosen[0]]], context, beside=candidates)
    else:
        chosen = _likeliest_load(groups, names, columns, sample, context)
    context.left_out += [
        names[i] if names.count(names[i]) == 1 else f"{names[i]} (column {i + 1})"
        for i in columns
        if i not in chosen
    ]
    return chosen


def _channel_names(layout: Layout) -> list[str]:
    """Each label, with any mark of its channel that the title gives: over it, or else for the whole file."""
    marks = [
        (column, cell)
        for row in layout.title_rows
        for column, cell in enumerate(row)
        if CHANNEL_MARK.fullmatch(cell)
    ]
    for_all = len({cell for _, cell in marks}) == 1 and marks[0][1] not in NOT_LOAD
    return [
        label
        if label in GRID_IMPORT
        else " ".join([label, *dict.fromkeys(cell for over, cell in marks if over == column or for_all)])
        for column, label in enumerate(layout.labels)
    ]


def _numeric_columns(layout: Layout, sample: Sequence[Row]) -> list[int]:
    def is_numeric(column: int) -> bool:
        label = layout.labels[column]
        filled = [row.cells[column] for row in sample if not is_missing(row.cells[column])]
        if units_in(label):  # a column of loads counts even where it is empty or spoilt
            return not filled or any(map(is_number, filled))
        if not filled:  # a tariff may be idle in every row sampled
            return any(is_number(row.cells[column]) for row in layout.body if row.cells[column])
        return sum(map(is_number, filled)) >= max(len(filled) / 2, 1)

    columns = [i for i in range(len(layout.labels)) if i not in layout.stamp_columns and is_numeric(i)]
    if not columns:
        raise MeterFileError("no column holds numbers beside the dates", line=layout.body[0].line)
    return [i for i in columns if i < max(layout.header_width, 1)] or columns


def _named_columns(layout: Layout, columns: list[int], context: ReadContext) -> list[int]:
    """The columns that the caller asked for by name or position."""
    if context.column is None:
        return []
    labels = [layout.labels[i] for i in columns]

    def find(wanted: str) -> list[int]:
        if wanted.strip().isdecimal() and wanted not in labels:
            return [i for i in columns if i + 1 == int(wanted)]
        return [columns[i] for i in match_name(wanted, labels)]

    found = find(context.column)
    if len(found) == 1:
        return found
    if not found and all(len(find(part)) == 1 for part in context.column.split(",")):
        return sorted({find(part)[0] for part in context.column.split(",")})
    if found and len(group_parts([layout.labels[i] for i in found])) == 1:
        return found
    text_rows = (row for row in layout.body if not any(map(is_number, row.cells)))
    if found or not any(match_name(context.column, row.cells) for row in text_rows):
        raise MeterFileError(
            f"{quote(context.column)} names {len(found) or 'no'} columns of numbers: "
            f"--column takes a name or a position of {_with_positions(layout.labels, columns)}",
            option="column",
        )
    context.select = context.select or context.column  # the header of a later block
    return []


def _with_positions(names: Sequence[str], columns: Sequence[int]) -> str:
    return ", ".join(f"{quote(names[i])} ({i + 1})" for i in columns[:12]) + ", ..." * (len(columns) > 12)


def _is_serial_number(column: int, sample: Sequence[Row]) -> bool:
    cells = {row.cells[column] for row in sample}
    return len(cells) <= len(sample) / 10 and all(re.fullmatch(r"'?\d{9,}", cell) for cell in cells)


def _sample_values(columns: Sequence[int], sample: Sequence[Row]) -> Floats:
    """Rough values by row and column, with 0 for a blank. They only tell how columns are related."""
    cells = [[row.cells[i] for i in columns] for row in sample]
    mark = "," if any(re.search(r",(\d\d?|\d{4,})$|^0,", cell) for row in cells for cell in row) else "."
    return np.array([[parse_number(cell, mark) or 0.0 for cell in row] for row in cells])


def _runs_one_way(columns: Sequence[int], sample: Sequence[Row]) -> bool:
    """Whether values only rise, or only fall, as a register's do in either order of rows."""
    changes = np.diff(_sample_values(columns, sample).sum(axis=1))
    counts = sorted((np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)))
    return bool(counts[1] >= 20 and counts[0] <= counts[1] / 50)


def _check_parts(
    group: _Group, names: list[str], sample: Sequence[Row], context: ReadContext
) -> list[_Group]:
    """Peak and off-peak power add up only if they take turns. Otherwise they are each period's maximum."""
    stem, members = group
    units = units_in(stem) or [context.unit or "kWh"]
    if len(members) == 1 or units[0].endswith("h") or PHASE.search(split_words(names[members[0]])):
        return [group]
    if (np.count_nonzero(_sample_values(members, sample), axis=1) <= 1).all():
        return [group]
    return [(names[i], [i]) for i in members]


def _likeliest_load(
    groups: list[_Group], names: list[str], columns: list[int], sample: Sequence[Row], context: ReadContext
) -> list[int]:
    def is_energy(name: str) -> bool:
        return any(unit.endswith("h") for unit in units_in(name))

    def names_load(name: str) -> bool:
        return bool(units_in(name)) or name in LOAD or name in GRID_IMPORT or flow_of(name) != "import"

    def is_charging(name: str) -> bool:
        return context.flow == "output" and "charg" in name.lower() and bool(units_in(name))

    def prefer(left: list[_Group], *tests: Callable[[str], bool]) -> list[_Group]:
        for test in tests:
            left = [group for group in left if test(group[0])] or left
        return left

    if not groups:
        raise MeterFileError(
            f"none of {quote_list([names[i] for i in columns])} looks like active energy or power: "
            "choose with --column",
            option="column",
        )
    left = prefer(
        groups,
        lambda name: name not in NOT_LOAD or flow_of(name) == "export" or is_charging(name),
        lambda name: name not in IDENTIFIER or names_load(name),
    )
    left = [left[i] for i in keep_flow([names[members[0]] for _, members in left], context)]
    unnamed = [members[0] for name, members in left if not names_load(name) and name not in EXTREME]
    left = prefer(
        left,
        names_load,
        lambda name: name not in SELF_CONSUMPTION,
        lambda name: name not in EXTREME or is_energy(name),  # an interval's highest power is not its mean
        lambda name: bool(units_in(name)),
        lambda name: context.unit in units_in(name),
        lambda name: bool(context.register) == (name in REGISTER and "total" not in name.lower()),
        is_energy,
    )
    left = [g for g in left if any(is_number(row.cells[i]) for i in g[1] for row in sample)] or left
    if len(left) > 1:
        left = [g for g in left if _runs_one_way(g[1], sample) == bool(context.register)] or left
    wants_energy = (context.unit or "").endswith("h")
    left = prefer(
        left, lambda name: name in GRID_IMPORT, lambda name: wants_energy and "energ" in name.lower()
    )
    if len(left) == 2 and sorted(len(members) > 1 for _, members in left) == [False, True]:
        total, parts = sorted(left, key=lambda group: len(group[1]))
        sums = [_sample_values(members, sample).sum(axis=1) for _, members in (total, parts)]
        if np.mean(np.isclose(sums[0], sums[1], rtol=0.02, atol=0.002)) > 0.9:
            return total[1]
    if len(left) > 1:
        candidates = [column for _, members in left for column in members]
        raise MeterFileError(
            f"{_with_positions(names, candidates)} could each be the load: choose with --column. "
            "If some are parts of one load, give their positions with commas between them",
            option="column",
            choices=[",".join(str(i + 1) for i in members) for _, members in left],
        )
    name, chosen = left[0]
    # Nothing tells a tariff with an unknown name from a column of something else.
    doubtful = [i for i in unnamed if i not in chosen and (_sample_values([i], sample) % 1).any()]
    if doubtful and len(chosen) > 1 and not units_in(name):
        context.assumptions["column"] = (
            f"{_with_positions(names, doubtful)} is taken to be no part of the load. "
            f"--column {','.join(str(i + 1) for i in chosen)}, with any more positions, settles it"
        )
    return chosen
