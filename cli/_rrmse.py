"""`negawatt rrmse`: the entry test, for each baseline method."""

from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from . import _market_options as shared
from ._market_options import DAY, FILE, TIME_OF_DAY, print_table, say
from ._meter_options import MeterFlags, meter_options
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..market import Rrmse

_REGISTRATION_LEAD = timedelta(days=20)
_KOREAN_METHODS = ("max-4-5", "mid-4-6", "mid-6-10", "mid-8-10", "weighted-mid-6-10")
_HOUR = timedelta(hours=1)


@click.command("rrmse")
@click.argument("file", type=FILE)
@click.option(
    "--method",
    "methods",
    multiple=True,
    help=f"As for baseline. Repeatable.  [default: {', '.join(_KOREAN_METHODS)}]",
)
@click.option("--before", type=DAY, help="Test the days before this one.  [default: the end of the data]")
@click.option("--registration", type=DAY, help="Or count back from 20 days before this day, as KPX does.")
@click.option(
    "--days", type=click.IntRange(1, 2000), default=45, show_default=True, help="Working days to test."
)
@click.option("--from", "start", type=TIME_OF_DAY, default="09:00", show_default=True, help="The first hour.")
@click.option(
    "--to", "end", type=TIME_OF_DAY, default="20:00", show_default=True, help="The last hour's end."
)
@click.option(
    "--limit", type=click.FloatRange(1, 1000), help="In percent.  [default: 30, or the method's own]"
)
@shared.holidays_option
@shared.holiday_option
@shared.exclude_option
@click.option("--unusual", type=DAY, multiple=True, help="A day not to test. Up to five.")
@click.option(
    "--missing",
    type=click.Choice(["skip", "zero"]),
    default="skip",
    show_default=True,
    help="Leave out hours without a reading, or count them as 0, as KPX does.",
)
@click.option("--per-day", is_flag=True, help="Show each day's RRMSE too.")
@shared.reference_kw_option
@meter_options
@json_option
def command(
    file: Path,
    methods: tuple[str, ...],
    before: date | None,
    registration: date | None,
    days: int,
    start: timedelta,
    end: timedelta,
    limit: float | None,
    holidays: str | None,
    holiday: tuple[date, ...],
    exclude: tuple[date, ...],
    unusual: tuple[date, ...],
    missing: Literal["skip", "zero"],
    per_day: bool,
    reference_kw: float | None,
    meter: MeterFlags,
    as_json: bool,
) -> None:
    """Rank baseline methods for a site by the entry test. Exits with 1 if none passes."""
    from ..market import Calendar, load_method, rrmse

    if before and registration:
        raise BadInput("give --before or --registration, not both")
    if start % _HOUR or end % _HOUR or end <= start:
        raise BadInput("--from and --to must be whole hours, in that order")
    with shared.bad_input():
        rules = [load_method(name) for name in methods or _KOREAN_METHODS]
        calendar = Calendar(holidays, extra=holiday)
    series = meter.read(file)
    results, notes = [], []
    for rule in rules:
        try:
            results.append(
                rrmse(
                    series,
                    method=rule,
                    before=registration - _REGISTRATION_LEAD + timedelta(days=1) if registration else before,
                    calendar=calendar,
                    exclude=exclude,
                    unusual=unusual,
                    days=days,
                    hours=(start // _HOUR, end // _HOUR),
                    limit=limit / 100 if limit else None,
                    missing=missing,
                    reference_kw=reference_kw,
                )
            )
        except ValueError as error:
            notes.append(str(error))
    if not results:
        raise BadInput(notes[0])
    results.sort(key=lambda result: (not result.complete, result.value))
    if gaps := max(result.hours_missing for result in results):
        fate = "count as 0" if missing == "zero" else "are left out; KPX counts them as 0: see --missing"
        notes.append(f"{gaps:,} of the hours tested lack a reading or a baseline, and {fate}")
    if not holidays and not holiday:
        notes.append("no public holidays are left out: see --holidays")
    passed = any(result.passed for result in results)
    if as_json:
        ranking = [_as_json(result) for result in results]
        print_json(
            {
                "best": results[0].method,
                "passed": passed,
                "limit": results[0].limit,
                "methods": ranking,
                "notes": notes,
            }
        )
    else:
        _print(results, notes, per_day)
    if not passed:
        raise SystemExit(1)


def _as_json(result: "Rrmse") -> dict[str, object]:
    return {
        "method": result.method,
        "rrmse": result.value,
        "limit": result.limit,
        "passed": result.passed,
        "complete": result.complete,
        "hours_missing": result.hours_missing,
        "days": [{"day": day, "rrmse": value} for day, value in result.by_day.items()],
    }


def _percent(value: float | None) -> str:
    return "" if value is None else f"{value:.3%}"


def _print(results: list["Rrmse"], notes: list[str], per_day: bool) -> None:
    rows = []
    for result in results:
        verdict = "pass" if result.passed else "fail" if result.complete else "too few days"
        verdict += f" at {result.limit * 100:g}%" * (result.limit != results[0].limit)
        tested = (
            f"{len(result.by_day)} of {result.days_required}, {min(result.by_day)} to {max(result.by_day)}"
        )
        over = sum(value is not None and value > result.limit for value in result.by_day.values())
        rows.append((result.method, _percent(result.value), verdict, str(over), tested))
    print_table(
        ("Method", "RRMSE", f"At {results[0].limit * 100:g}%", "Days over", "Days tested"),
        rows,
        numbers=(1, 3),
    )
    if per_day:
        days = sorted({day for result in results for day in result.by_day}, reverse=True)
        say()
        print_table(
            ("Day", *(result.method for result in results)),
            [
                (f"{day:%a %Y-%m-%d}", *(_percent(result.by_day.get(day)) for result in results))
                for day in days
            ],
            numbers=range(1, len(results) + 1),
        )
    for note in notes:
        say(f"Note: {note}.")
