"""What the commands that run a solver share: their flags and a progress line."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ._output import console

if TYPE_CHECKING:
    from ..market.wholesale import Progress

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_SECONDS_BETWEEN_LINES = 5


def solver_options(*, gap: float, time_limit: float) -> Decorator:
    def add(command: Callable[..., Any]) -> Callable[..., Any]:
        command = click.option(
            "--time-limit",
            type=click.FloatRange(0, min_open=True),
            default=time_limit,
            show_default=True,
            metavar="SECONDS",
            help="Stop with the best solution so far, and say what gap it reached.",
        )(command)
        return click.option(
            "--gap",
            type=click.FloatRange(0, 1, max_open=True),
            default=gap,
            show_default=True,
            metavar="FRACTION",
            help="Stop once the solution is proven to be this close to the optimum.",
        )(command)

    return add


@contextmanager
def progress_line(title: str) -> Iterator[Callable[["Progress"], None]]:
    """Show a search on standard error: one live line in a terminal, and a line now and then in a log."""
    started = last_line = time.monotonic()

    def describe(state: "Progress") -> str:
        best = "no solution yet" if state.best is None else f"best {state.best:,.2f}"
        bound = "" if state.bound is None else f", bound {state.bound:,.2f}"
        gap = "" if state.gap is None else f", gap {state.gap:.3%}"
        return f"{title}: {best}{bound}{gap} ({time.monotonic() - started:.0f} s)"

    def log(state: "Progress") -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            click.echo(describe(state), err=True)

    if sys.stderr.isatty():
        with console(stderr=True).status(title) as status:
            yield lambda state: status.update(describe(state))
    else:
        yield log
