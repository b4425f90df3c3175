"""What the market's commands share in their flags and output."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from ._output import BadInput, console

if TYPE_CHECKING:
    from ..market import Baseline


class _Day(click.ParamType):  # type: ignore[type-arg]  # not generic in the oldest click that we take
    name = "date"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> date:
        with contextlib.suppress(ValueError):
            if 1970 <= (day := date.fromisoformat(str(value))).year < 2200:
                return day
        self.fail(f"{value!r} is not a date such as 2018-07-18", param, ctx)


class _TimeOfDay(click.ParamType):  # type: ignore[type-arg]
    name = "hh:mm"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> timedelta:
        match = re.fullmatch(r"(\d\d?)(?::([0-5]\d))?", str(value))
        if not match or (since := timedelta(hours=int(match[1]), minutes=int(match[2] or 0))) > timedelta(
            days=1
        ):
            self.fail(f"{value!r} is not a time from 00:00 to 24:00", param, ctx)
        return since


DAY, TIME_OF_DAY = _Day(), _TimeOfDay()
FILE = click.Path(dir_okay=False, path_type=Path)

holidays_option = click.option("--holidays", metavar="REGION", help="Public holidays, as KR, US or US-CA.")
holiday_option = click.option("--holiday", type=DAY, multiple=True, help="One more holiday. Repeatable.")
exclude_option = click.option("--exclude", type=DAY, multiple=True, help="An earlier event day. Repeatable.")
adjust_option = click.option(
    "--adjust",
    type=click.Choice(["additive", "ratio", "none"]),
    help="Same-day adjustment.  [default: the method's own]",
)
reference_kw_option = click.option(
    "--reference-kw", type=click.FloatRange(0), help="The contracted reference demand, for firm-level."
)
abnormal_days_option = click.option(
    "--abnormal-days",
    type=click.Choice(["low", "low-and-high"]),
    help="Leave out days under 75% of the mean; or those, and then days outside 75% to 125%.",
)
plot_option = click.option("--plot", type=FILE, help="Draw load, baseline and reduction (.png, .svg, .pdf).")


def show_preset_option(flag: str, kind: Literal["baseline", "settlement"]) -> Callable[..., Any]:
    def show(context: click.Context, _: click.Parameter, name: str | None) -> None:
        from ..market import preset_text

        if name is not None:
            with bad_input():
                click.echo(preset_text(kind, name), nl=False)
            context.exit()

    text = "Print a preset as TOML, to copy and change."
    return click.option(flag, metavar="PRESET", is_eager=True, expose_value=False, callback=show, help=text)


def presets(kind: Literal["baseline", "settlement"]) -> str:
    from ..market import preset_names

    return ", ".join(preset_names(kind))


def event_times(day: date, start: timedelta, end: timedelta) -> tuple[datetime, datetime]:
    if end <= start:
        raise BadInput("--to must be later than --from; the end of the day is 24:00")
    return datetime.combine(day, time()) + start, datetime.combine(day, time()) + end


@contextlib.contextmanager
def bad_input() -> Iterator[None]:
    """Report a ValueError or a file's OSError as bad input, with exit code 2."""
    try:
        yield
    except ValueError as error:
        raise BadInput(printable(str(error))) from None
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        raise BadInput(printable(problem)) from None


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(text: str = "") -> None:
    console().print(printable(text), soft_wrap=True)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], *, numbers: Sequence[int] = ()
) -> None:
    from rich import box
    from rich.table import Table

    table = Table(
        box=box.SIMPLE_HEAD if any(headers) else None,
        show_header=any(headers),
        show_edge=False,
        pad_edge=False,
    )
    for index, header in enumerate(headers):
        numeric = index in numbers
        table.add_column(header, justify="right" if numeric else "left", overflow="fold", no_wrap=numeric)
    for row in rows:
        table.add_row(*map(printable, row))
    console().print(table)


def sources_note(preset: object) -> list[str]:
    """A warning for a preset whose rules were not all read in a source."""
    sources = getattr(preset, "sources", None)
    if sources is None or not sources.not_read:
        return []
    return [
        f"some rules of {getattr(preset, 'name', '')} were not read in a source, and no result has "
        "been compared with an operator's statement: its [sources] table says which"
    ]


def figure(value: float | None) -> str:
    return "missing" if value is None else f"{value:,.4f}".rstrip("0").rstrip(".")


def hours_json(
    result: "Baseline", shown: Callable[[datetime], datetime] = lambda moment: moment
) -> list[object]:
    return [
        {
            "start": shown(period.start),
            "end": shown(period.end),
            "baseline_kwh": period.baseline_kwh,
            "unadjusted_kwh": period.unadjusted_kwh,
            "actual_kwh": period.actual_kwh,
            "reduction_kwh": period.reduction_kwh,
            "days_used": period.days_used,
            "loads_kwh": period.loads_kwh,
            "weights": period.weights,
            "days_dropped": [{"day": day, "reason": why} for day, why in period.days_dropped.items()],
        }
        for period in result.periods
    ]
