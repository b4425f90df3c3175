"""What the stages of the reader hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

from .._series import Floats, Ints

Side = Literal["start", "end"]
RegisterFaultKind = Literal["drop-out", "rollover", "replacement", "jump"]
DAY = 86400


class MeterFileError(ValueError):
    """A meter file cannot be read. `option` names the argument that would settle it, if one would.

    Where the file holds several meters or loads, `choices` has a value of that argument for each.
    """

    def __init__(
        self, message: str, *, option: str | None = None, line: int | None = None, choices: Sequence[str] = ()
    ) -> None:
        super().__init__(f"line {line}: {message}" if line else message)
        self.option, self.line, self.choices = option, line, tuple(choices)


@dataclass(frozen=True, slots=True, kw_only=True)
class RegisterFault:
    """A stretch in which a running register did not count, and whose intervals are left missing.

    In a "drop-out" the register falls and then recovers, or reads 0. In a "rollover" it passes its highest
    figure, in a "replacement" it goes on from a lower one, and in a "jump" it rises beyond belief.
    """

    kind: RegisterFaultKind
    start: datetime
    end: datetime


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(slots=True)
class Table:
    """The rows of a text file or a sheet that hold anything."""

    rows: list[Row]
    description: str
    delimiter: str = ""


@dataclass(slots=True, kw_only=True)
class ReadContext:
    """One reading of a file: what the caller said, and what the reader has to tell."""

    tz: tzinfo | None = None
    unit: str | None = None
    stamp: str | None = None
    column: str | None = None
    date_order: str | None = None
    interval: timedelta | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    select: str | None = None
    register: bool | None = None
    duplicates: str = "missing"
    skip_bad_rows: bool = False
    flow: str = "import"
    multiplier: float | None = None

    # A net flow takes two passes over the file: one for import, and then one for export.
    direction: str = "import"
    is_second_pass: bool = False
    direction_found: str = "import"
    has_export: bool = False
    is_generation: bool = False  # the export found is a generator's output, of which the site may use a part
    is_direction_open: bool = False  # the table's one channel has a name that gives no direction
    was_named: bool = False  # the caller chose this very channel
    left_out: list[str] = field(default_factory=list)
    register_faults: list[RegisterFault] = field(default_factory=list)

    read_as: dict[str, str] = field(default_factory=dict)
    assumptions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    bad_rows: dict[int, str] = field(default_factory=dict)

    def stop_at_bad_rows(self) -> None:
        if self.bad_rows and not self.skip_bad_rows:
            first, *others = sorted(self.bad_rows)
            more = f" (also bad: {name_lines(others)})" if others else ""
            raise MeterFileError(
                f"{self.bad_rows[first]}{more}. Mend the file, or leave gaps with --skip-bad-rows",
                option="skip_bad_rows",
                line=first,
            )


@dataclass(slots=True, kw_only=True)
class Readings:
    """Values and their stamps in the file's order, before they are placed on a grid.

    A stamp is `days` since 1970 and `seconds` into that day, as written, so 24:00 stays visible.
    """

    lines: Ints
    days: Ints
    seconds: Ints
    values: Floats
    unit: str
    offsets: Ints | None = None  # from UTC, where the stamps are instants
    durations: Ints | None = None  # where the file gives both ends; the stamps are then starts
    side: tuple[Side, str] | None = None  # which end the file says that a stamp marks, and how it says so
    tz: tzinfo | None = None  # the clock that the file names
    period: int | None = None  # in seconds, where the file numbers the periods of a day
    named_register: bool = False
    parts: Floats | None = None  # a row for each tariff or phase, where `values` is their sum


def name_lines(lines: Sequence[int]) -> str:
    lines = sorted(set(lines))
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def quote(text: str) -> str:
    """A cell's text for a message: short, and without control characters."""
    return repr(text if len(text) <= 70 else f"{text[:67]}...")


def quote_list(texts: Sequence[str]) -> str:
    return ", ".join(map(quote, texts[:12])) + (", ..." if len(texts) > 12 else "")
