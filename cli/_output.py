"""What every command shares in its output: `--json`, consoles and exit codes."""

import json
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.console import Console

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON on standard output, and all else on standard error."
)


class BadInput(click.ClickException):
    """Bad usage or input: one message and exit code 2. A plain ClickException exits with 1."""

    exit_code = 2


def console(*, stderr: bool = False) -> "Console":
    """A console that reads no markup, so that users' text stays text. Style with `rich.text.Text`."""
    from rich.console import Console

    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200  # a pipe has no width, and figures must not be cut to fit one
    return screen


def print_json(document: object, *, one_line: bool = False) -> None:
    click.echo(json.dumps(document, indent=None if one_line else 2, default=_jsonable, allow_nan=False))


def _jsonable(value: object) -> object:
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"{type(value).__name__} has no JSON form")
