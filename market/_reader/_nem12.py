"""NEM12, the interval meter data format of Australia's National Electricity Market.

A 200 record opens a stream of one meter, each 300 record holds a day of it, and 400 records give the quality
of that day's intervals. Times are market time: ten hours ahead of UTC all year.
"""

import re
from dataclasses import dataclass, field
from datetime import date, timedelta, timezone
from itertools import dropwhile, pairwise

import numpy as np

from ._channels import add_up, choose_series
from ._model import DAY, MeterFileError, ReadContext, Readings, Row, Table, name_lines, quote
from ._numbers import is_missing, parse_number
from ._words import unit_called

_MARKET_TIME = 10 * 3600
# The format names flows as the market sees them: its "export", E, is what a site draws.
_FLOWS = {"E": "import", "B": "export", "N": "net"}


@dataclass(slots=True)
class _Day:
    line: int
    updated: str
    values: list[float]
    is_estimated: bool


@dataclass(slots=True)
class _Stream:
    unit: str
    days: dict[int, _Day] = field(default_factory=dict)


def is_nem(table: Table) -> bool:
    """Whether a table starts as NEM12 or NEM13 does. Some portals leave out the 100 record."""
    first = [row.cells for row in table.rows[:20]]
    has_header = any(cells[0] == "100" and "".join(cells[1:2]).upper().startswith("NEM1") for cells in first)
    return has_header or ("200", "300") in pairwise(cells[0] for cells in first)


def nem12_readings(table: Table, context: ReadContext) -> Readings:
    """The readings of one connection point. Its streams of one direction are added up."""
    rows = list(dropwhile(lambda row: row.cells[0] not in ("100", "200"), table.rows))
    if "".join(rows[0].cells[1:2]).upper() == "NEM13":
        raise MeterFileError("this is NEM13, which has no interval readings: ask for the NEM12 file")
    streams = _read_streams(rows, context)
    context.stop_at_bad_rows()
    if not streams:
        raise MeterFileError("the NEM12 file has no 300 record, so no readings")

    def is_one_load(names: list[str]) -> bool:
        return len({(nmi, suffix[:1]) for nmi, suffix, *_ in map(str.split, names)}) == 1

    chosen = [streams[name] for name in choose_series(list(streams), context, is_one_load)]
    context.read_as["format"] = "NEM12"
    context.read_as["unit"] = f"{chosen[0].unit}, from the 200 record"
    if context.unit and context.unit != unit_called(chosen[0].unit):
        context.notes.append("--unit is not used: the file gives its unit")
    if estimated := [day.line for stream in chosen for day in stream.days.values() if day.is_estimated]:
        context.notes.append(
            f"marked as estimated or substituted, and read as written: {name_lines(estimated)}"
        )
    # A day's streams may differ in their interval. The shortest that serves them all is the longest of them.
    counts: dict[int, int] = {}
    for stream in chosen:
        for number, day in stream.days.items():
            counts[number] = int(np.gcd(counts.get(number, 0), len(day.values)))
    for stream in chosen:  # a stream that starts later or ends sooner, as a new circuit's does, leaves no gap
        first, last = min(stream.days), max(stream.days)
        for number, count in counts.items():
            if not first <= number <= last:
                stream.days[number] = _Day(stream.days[first].line, "", [0.0] * count, False)
    return add_up([_stream_readings(stream, counts) for stream in chosen])


def _read_streams(rows: list[Row], context: ReadContext) -> dict[str, _Stream]:
    streams: dict[str, _Stream] = {}
    stream, day, count = None, None, 0
    for line, cells in rows:
        try:
            if cells[0] == "200":
                stream = day = None
                name, unit, count = _parse_stream_header(cells)
                stream = streams.setdefault(name, _Stream(unit))
                if stream.unit.lower() != unit.lower():
                    raise MeterFileError(
                        f"the stream's unit changes to {quote(unit)}: split the file", line=line
                    )
            elif cells[0] == "300":
                day = None
                if stream is None:
                    raise ValueError("this 300 record follows no valid 200 record")
                number, day = _parse_day(line, cells, count)
                if day.updated >= stream.days.get(number, day).updated:  # a day sent again is a revision
                    stream.days[number] = day
            elif cells[0] == "400" and day is not None:
                _apply_quality(day, cells)
            elif cells[0] not in ("100", "400", "500", "900"):
                raise ValueError(f"{quote(cells[0])} is no NEM12 record")
        except MeterFileError:
            raise
        except ValueError as error:
            context.bad_rows[line] = str(error)
    return {name: stream for name, stream in streams.items() if stream.days}


def _parse_stream_header(cells: list[str]) -> tuple[str, str, int]:
    """The stream's name, its unit, and the readings in a day."""
    if len(cells) < 9 or not (cells[1] and cells[4]) or cells[8] not in ("1", "5", "10", "15", "30", "60"):
        raise ValueError("a 200 record needs an NMI, a suffix, a unit and an interval in minutes")
    suffix, unit = cells[4].upper(), cells[7]
    if suffix[0] in _FLOWS and not unit_called(unit):
        raise ValueError(f"the stream {suffix} is in {quote(unit)}, which is not active energy or power")
    kind = _FLOWS.get(suffix[0], "") if unit_called(unit) else "reactive or other"
    return f"{cells[1]} {suffix} {kind}".strip(), unit, 1440 // int(cells[8])


def _parse_day(line: int, cells: list[str], count: int) -> tuple[int, _Day]:
    if not re.fullmatch(r"(19[7-9]|2[01]\d)\d{5}", "".join(cells[1:2])):
        raise ValueError(f"{quote(''.join(cells[1:2]))} is not a date such as 20240131")
    number = (date.fromisoformat(cells[1]) - date(1970, 1, 1)).days
    quality, _, _, updated = [*cells[2 + count :], "", "", "", ""][:4]
    values = [
        np.nan if is_missing(text) else parse_number(text.replace(",", "."), ".")
        for text in cells[2 : 2 + count]
    ]
    numbers = [value for value in values if value is not None]
    if len(numbers) != count or not re.fullmatch(r"[AEFNSV]\d{0,2}", quality.upper()):
        raise ValueError(f"a 300 record of this stream needs {count} numbers and then a quality flag")
    flag = quality[0].upper()
    return number, _Day(line, updated, [np.nan] * count if flag == "N" else numbers, flag in "EFS")


def _apply_quality(day: _Day, cells: list[str]) -> None:
    first, last, quality = [*cells[1:], "", "", ""][:3]
    if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= len(day.values)):
        raise ValueError("a 400 record needs the numbers of its first and last interval")
    if quality.upper().startswith("N"):  # null data, which is written as 0
        day.values[int(first) - 1 : int(last)] = [np.nan] * (int(last) - int(first) + 1)
    day.is_estimated |= quality.upper().startswith(("E", "F", "S"))


def _stream_readings(stream: _Stream, counts: dict[int, int]) -> Readings:
    if not (unit := unit_called(stream.unit)):
        raise MeterFileError(f"the readings are in {quote(stream.unit)}, which is not active energy or power")
    sizes = [counts[number] for number in stream.days]
    combine = np.sum if unit.endswith("h") else np.mean
    values = [combine(np.reshape(day.values, (counts[n], -1)), axis=1) for n, day in stream.days.items()]
    return Readings(
        lines=np.repeat([day.line for day in stream.days.values()], sizes),
        days=np.repeat(list(stream.days), sizes),
        seconds=np.concatenate([np.arange(0, DAY, DAY // size) for size in sizes]),
        values=np.concatenate(values),
        unit=unit,
        offsets=np.full(sum(sizes), _MARKET_TIME),
        durations=np.repeat([DAY // size for size in sizes], sizes),
        tz=timezone(timedelta(seconds=_MARKET_TIME)),
    )
