"""The flags of every command that reads a meter file."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ._output import BadInput

if TYPE_CHECKING:
    from ..market import MeterFile, MeterSeries


def _choice(*values: str) -> click.Choice[str]:
    return click.Choice(values, case_sensitive=False)


_FLAGS: dict[str, dict[str, Any]] = {
    "tz": {"metavar": "ZONE", "help": "The site's time zone, as Asia/Seoul or +09:00."},
    "unit": {"metavar": "UNIT", "help": "kWh, Wh or MWh in each interval; or mean kW, W or MW."},
    "stamp": {"type": _choice("start", "end"), "help": "Which end of its interval a stamp marks."},
    "column": {
        "metavar": "NAME",
        "help": "The column of loads: its name, a part of it, or its position. 2,3 adds up two.",
    },
    "date_order": {
        "type": _choice("dmy", "mdy", "ymd", "day-first", "month-first"),
        "help": "The order of day, month and year in dates such as 01/02/2024.",
    },
    "interval": {
        "type": click.IntRange(1, 60),
        "metavar": "MINUTES",
        "help": "The length of an interval. Shorter readings are added up to it.",
    },
    "decimal": {"type": _choice("point", "comma"), "help": "The decimal mark."},
    "encoding": {"metavar": "NAME", "help": "The text encoding, as cp949."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook."},
    "select": {"metavar": "NAME", "help": "The meter, channel or block, in a file that holds several."},
    "flow": {
        "type": _choice("import", "export", "net", "output"),
        "help": "Net is import less export; output is a generator's or a battery's.  [default: import]",
    },
    "multiplier": {"type": float, "metavar": "N", "help": "The meter's multiplier, if the values lack it."},
    "register": {"default": None, "help": "Whether the values are a running total."},
    "duplicates": {
        "type": _choice("missing", "first", "last"),
        "help": "What holds where a stamp has different values.  [default: missing]",
    },
    "skip_bad_rows": {"is_flag": True, "help": "Report bad rows and leave gaps, instead of stopping."},
}
_MEANINGS = {
    "date_order": {"day-first": "dmy", "month-first": "mdy"},
    "decimal": {"point": ".", "comma": ","},
}


@dataclass(frozen=True)
class MeterFlags:
    """The flags that were given, as `read_meter` takes them."""

    options: dict[str, Any]

    def inspect(self, path: str | Path, **fallbacks: Any) -> "MeterFile":
        """Read a file, and warn of what it left open. `fallbacks` hold where no flag was given."""
        from ..market import MeterFileError, inspect_meter

        try:
            file = inspect_meter(path, **(fallbacks | self.options))
        except MeterFileError as error:
            raise BadInput(f"{path}: {error}") from error
        for warning in file.assumptions.values():
            click.echo(f"Warning: {path}: {warning}.", err=True)
        for line, why in file.bad_rows.items():
            click.echo(f"Warning: {path}: line {line} skipped: {why}.", err=True)
        return file

    def read(self, path: str | Path, **fallbacks: Any) -> "MeterSeries":
        return self.inspect(path, **fallbacks).series


def meter_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags to a command, which gets them as the one argument `meter: MeterFlags`."""

    @functools.wraps(command)
    def with_flags(*args: Any, **kwargs: Any) -> Any:
        given = {name: value for name in _FLAGS if (value := kwargs.pop(name)) is not None}
        options: dict[str, Any] = {
            name: _MEANINGS.get(name, {}).get(value, value) for name, value in given.items()
        }
        if "interval" in options:
            options["interval"] = timedelta(minutes=options["interval"])
        return command(*args, meter=MeterFlags(options), **kwargs)

    for name, settings in reversed(_FLAGS.items()):
        flag = "--register/--no-register" if name == "register" else f"--{name.replace('_', '-')}"
        click.option(flag, name, **settings)(with_flags)
    return with_flags


def shown(moment: datetime, file: "MeterFile") -> datetime:
    """A time for output: it carries an offset only if the file's zone is known."""
    return moment if file.zone_known else moment.replace(tzinfo=None)
