"""A table's rows as readings in text, sorted into series: by block, or by a column that names the channel."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ._channels import choose_series, flow_of, flows_of, keep_flow
from ._layout import Layout, period_time
from ._model import MeterFileError, ReadContext, Row, name_lines, quote
from ._numbers import is_missing, is_number
from ._stamps import Time, WrittenDate, parse_stamp, parse_time
from ._words import (
    DOUBTFUL,
    FREE_TEXT,
    GRID_IMPORT,
    LOAD,
    STATUS,
    SUMMARY,
    TARIFF,
    TIME,
    ZONES,
    split_words,
    units_in,
)


class Entry(NamedTuple):
    """One reading, as text."""

    row: Row
    date: WrittenDate
    time: Time
    end: Time | None  # where a day's columns name both ends
    value: str


@dataclass(slots=True)
class Block:
    """Readings under one header, and the lines of text that came before them."""

    header: str
    titles: list[str]
    entries: list[Entry] = field(default_factory=list)


def read_series(layout: Layout, column: int, context: ReadContext) -> list[Block]:
    """The readings of a column that make up the load: one block, or one for each tariff or phase."""
    blocks = [block for block in _read_blocks(layout, column, context) if block.entries]
    if not blocks:
        context.stop_at_bad_rows()
        raise MeterFileError("no row holds a reading")
    series = _join_blocks(blocks, context)
    if len(series) > 1:
        return [series[name] for name in choose_series(list(series), context)]
    (block,) = series.values()
    return _split_by_columns(layout, column, block, context)


def _read_blocks(layout: Layout, column: int, context: ReadContext) -> Iterator[Block]:
    """Rows that are no readings are told apart from readings that are spoilt."""
    header = layout.labels[column]
    block = Block(" ".join(layout.labels) if layout.day_columns else header, list(layout.titles))
    passed_over: list[int] = []
    between: list[Row] = []
    last_date = None
    width = layout.header_width
    beyond = slice(width, len(layout.labels) - (layout.end == len(layout.labels) - 1 and layout.end >= width))
    for row in layout.body:
        cells = row.cells
        text = cells[layout.date]
        date, time = parse_stamp(text, numbers=layout.numeric_stamps) or (None, None)
        if layout.time is not None:
            time = _time_cell(layout, cells[layout.time])
            date = date or (last_date if time and not text else None)  # merged cells name a day once
        is_total = not (time and time.seconds) and not layout.day_columns and _is_total(cells, layout)
        if not date or not (time or layout.day_columns or layout.time is None) or is_total:
            between.append(row)
            continue
        if between:
            yield block
            block = _next_block(layout, column, block, between, passed_over, context)
            between = []
        last_date = date
        if layout.table.delimiter == "," and any(cell.isdigit() for cell in cells[beyond][:1]):
            context.bad_rows[row.line] = (
                "there are more values than names in the header: is a comma unquoted?"
            )
        elif layout.day_columns:
            block.entries += (Entry(row, date, *ends, cells[i]) for i, ends in layout.day_columns.items())
        else:  # spreadsheets leave out the time at midnight
            block.entries.append(Entry(row, date, time or Time(0), None, cells[column]))
    yield block
    for row in between:
        if row.cells[layout.date][:1].isdigit() and not any(cell in SUMMARY for cell in row.cells):
            _mark_bad_stamp(layout, row, context)
        else:
            passed_over.append(row.line)
    if passed_over:
        context.notes.append(f"text or totals, not read: {name_lines(passed_over)}")


def _is_total(cells: list[str], layout: Layout) -> bool:
    """Whether a dated row calls itself a total, as the first row of data does not."""
    usual = layout.body[0].cells
    return any(cell != usual[i] and cell[:1].isalpha() and cell in SUMMARY for i, cell in enumerate(cells))


def _time_cell(layout: Layout, text: str) -> Time | None:
    if layout.period:
        return period_time(text, layout.period, layout.first_period)
    return parse_time(text, bare=True)


def _mark_bad_stamp(layout: Layout, row: Row, context: ReadContext) -> None:
    shown = " ".join(row.cells[i] for i in (layout.date, layout.time) if i is not None)
    context.bad_rows[row.line] = f"{quote(shown)} is not a date and time"


def _next_block(
    layout: Layout, column: int, last: Block, between: list[Row], passed_over: list[int], context: ReadContext
) -> Block:
    """The block that starts after some rows that are no readings. Those above a header are its titles."""
    first_header, block, header_line = layout.labels[column], Block(last.header, []), 0
    for row in between:
        cell, stamp = " ".join(row.cells[column].split()), row.cells[layout.date]
        is_header = cell == first_header or stamp == layout.labels[layout.date]
        if not is_missing(cell) and (is_header or (units_in(cell) and not is_number(cell))):
            header_line = row.line
            if not layout.day_columns:
                block.header = first_header if split_words(cell) in split_words(first_header) else cell
    for row in between:
        text, value = row.cells[layout.date], row.cells[column]
        if row.line == header_line:
            continue
        if any(cell in SUMMARY for cell in row.cells) or text.startswith("#"):
            passed_over.append(row.line)
        elif text[:1].isdigit() or (is_number(value) and row.line > header_line):
            _mark_bad_stamp(layout, row, context)
        else:
            passed_over.append(row.line)
            block.titles.append(" ".join(filter(None, row.cells)))
    if not header_line and not block.titles:
        block.titles = last.titles
    return block


def _join_blocks(blocks: list[Block], context: ReadContext) -> dict[str, Block]:
    """Join the blocks that continue each other. One with other values for the same times is a new series."""
    if len(blocks) == 1:
        return {blocks[0].header: blocks[0]}
    shared = set.intersection(*(set(block.titles) for block in blocks))
    series: list[tuple[Block, dict[tuple[WrittenDate, Time], str]]] = []
    for block in blocks:
        titles = [
            title
            for title in block.titles
            if title not in shared
            and re.search(r"\w", title)
            and not re.search(r"\d[-/.:]\d\d?[-/.: ]", title)
        ]
        values = {(entry.date, entry.time): entry.value for entry in block.entries}
        flow = flow_of(" ".join(titles))
        for joined, known in sorted(series, key=lambda each: each[0].titles != titles):
            differing = sum(known.get(stamp, value) != value for stamp, value in values.items())
            overlaps = differing > max(4, len(values) / 5) and context.duplicates == "missing"
            if joined.header == block.header and not overlaps and flow_of(" ".join(joined.titles)) == flow:
                joined.entries += block.entries
                known.update(values)
                break
        else:
            series.append((Block(block.header, titles, block.entries), values))
    if len({block.header for block, _ in series}) == len(series):
        return {block.header: block for block, _ in series}
    return {" ".join([f"#{n}", *b.titles[-3:], b.header]): b for n, (b, _) in enumerate(series, 1)}


def _split_by_columns(layout: Layout, column: int, block: Block, context: ReadContext) -> list[Block]:
    entries = block.entries
    skip = {column, *layout.stamp_columns, *layout.day_columns}
    stamps = [(entry.date, entry.time) for entry in entries]
    if len(set(stamps)) == len(stamps):  # only a column of a few words can then part the rows
        skip |= {i for i in range(len(layout.labels)) if len({e.row.cells[i] for e in entries[:500]}) > 12}
    texts = {
        index: [entry.row.cells[index] for entry in entries]
        for index, label in enumerate(layout.labels)
        if index not in skip and not units_in(label)
    }
    names = _series_names(layout, texts, stamps)
    if names is None:
        for index, cells in texts.items():
            if _names_flows(layout.labels[index], set(cells)):
                keep_flow(cells[:1], context)
        if context.select is None:
            return [block]
        if not (entries := [entry for entry in entries if context.select in entry.row.cells]):
            raise MeterFileError(
                f"no row has {quote(context.select)}, which --select asks for", option="select"
            )
        return [Block(block.header, [], entries)]
    series = {name: Block(block.header, []) for name in sorted(set(names))}
    for name, entry in zip(names, entries, strict=True):
        series[name].entries.append(entry)

    def take_turns(chosen: list[str]) -> bool:
        stamps = [{(entry.date, entry.time) for entry in series[name].entries} for name in chosen]
        return sum(map(len, stamps)) == len(set().union(*stamps))

    chosen = choose_series(list(series), context, take_turns)
    return [series[name] for name in chosen]


def _names_flows(label: str, cells: set[str]) -> bool:
    """Whether a column says that some rows are export. A plan called Solar Choice does not."""
    if len(cells) > 12 or label in FREE_TEXT or label in STATUS:
        return False
    exports = (cell for cell, flow in zip(cells, flows_of(list(cells)), strict=True) if flow == "export")
    return any(
        len(words := split_words(cell).split()) == 1 or all(map(_is_flow_word, words)) for cell in exports
    )


def _is_flow_word(word: str) -> bool:
    known = flow_of(word) != "import" or word in LOAD or TARIFF.search(word) or units_in(word)
    return bool(known or re.match(r"acti[vf]|interval|grid|to$|\W*\d*$", word))


def _series_names(
    layout: Layout, texts: dict[int, list[str]], stamps: Sequence[tuple[WrittenDate, Time]]
) -> list[str] | None:
    """Each row's meter or channel, where some columns say why stamps repeat or which way energy flows."""
    names, distinct = [""] * len(stamps), len(set(stamps))
    for index, cells in texts.items():
        label, counts = layout.labels[index], Counter(cells)
        if not 1 < len(counts) <= max(len(cells) / 2, 2):
            continue
        repeats = len(stamps) - distinct
        is_direction = _names_flows(label, set(counts)) or (repeats and all(c in GRID_IMPORT for c in counts))
        if not repeats and not is_direction:
            continue
        tried = [f"{name} {cell}".strip() for name, cell in zip(names, cells, strict=True)]
        told_apart = len(set(zip(stamps, tried, strict=True)))
        # A short second series repeats few stamps, but so do corrections and the hour of a clock change.
        is_short_series = (
            told_apart - distinct >= max(3, 0.8 * (len(cells) - max(counts.values())))
            and label not in STATUS
            and label not in TIME
            and not re.search("dst|zone|offset|summer|daylight", label, re.IGNORECASE)
            and not any(cell in DOUBTFUL or cell in ZONES or not cell for cell in counts)
        )
        is_long_series = repeats >= max(2, distinct // 50) and told_apart > distinct * 1.15
        if is_direction or is_short_series or is_long_series:
            names, distinct = tried, told_apart
    return names if any(names) else None
