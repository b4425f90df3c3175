"""`negawatt baseline`: a site's baseline for an event, with its working."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from . import _market_options as shared
from ._market_options import DAY, FILE, TIME_OF_DAY, figure, print_table, say
from ._meter_options import MeterFlags, meter_options, shown
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..market import Baseline

_MINUTES = click.IntRange(0, 1440)


@click.command("baseline")
@click.argument("file", type=FILE)
@click.option("--day", type=DAY, required=True, help="The day of the event.")
@click.option("--from", "start", type=TIME_OF_DAY, default="14:00", show_default=True, help="Its start.")
@click.option("--to", "end", type=TIME_OF_DAY, default="17:00", show_default=True, help="Its end.")
@click.option(
    "--method",
    default="max-4-5",
    show_default=True,
    help=f"A preset ({shared.presets('baseline')}), a name such as high-5-of-10 or 10-in-10, or a TOML file.",
)
@click.option(
    "--rank", type=click.Choice(["hour", "day"]), help="Rank days for each hour, or once for the event."
)
@click.option(
    "--look-back", type=click.IntRange(1, 1000), metavar="DAYS", help="How many working days to search."
)
@shared.holidays_option
@shared.holiday_option
@shared.exclude_option
@shared.adjust_option
@click.option("--adjust-window", type=_MINUTES, help="Its window, in minutes.  [default: 180]")
@click.option("--adjust-gap", type=_MINUTES, help="Minutes from then to the event.  [default: 60]")
@click.option(
    "--adjust-cap", type=click.FloatRange(0), help="A ratio's limit, ±.  [default: 0.2, or the method's]"
)
@shared.abnormal_days_option
@shared.reference_kw_option
@click.option(
    "--period", type=click.IntRange(1, 60), help="Minutes in a period.  [default: the method's own]"
)
@shared.plot_option
@shared.show_preset_option("--show-method", "baseline")
@meter_options
@json_option
def command(
    file: Path,
    day: date,
    start: timedelta,
    end: timedelta,
    method: str,
    rank: Literal["hour", "day"] | None,
    look_back: int | None,
    holidays: str | None,
    holiday: tuple[date, ...],
    exclude: tuple[date, ...],
    adjust: Literal["additive", "ratio", "none"] | None,
    adjust_window: int | None,
    adjust_gap: int | None,
    adjust_cap: float | None,
    abnormal_days: Literal["low", "low-and-high"] | None,
    reference_kw: float | None,
    period: int | None,
    plot: Path | None,
    meter: MeterFlags,
    as_json: bool,
) -> None:
    """Compute a site's baseline for an event, and show the days used and dropped."""
    from ..market import Calendar, SameDayAdjustment, XOfY, baseline, load_method
    from ..market._plot import plot_baselines
    from ..market._settle_case import default_flow

    if plot and plot.resolve() == file.resolve():
        raise BadInput(f"{plot} is the input, and would be overwritten")
    with shared.bad_input():
        rule = load_method(method)
        if isinstance(rule, XOfY):
            rule = replace(rule, rank=rank or rule.rank, look_back=look_back or rule.look_back)
        adjustment = rule.adjustment if isinstance(rule, XOfY) else None
        if adjust:
            adjustment = None if adjust == "none" else SameDayAdjustment(kind=adjust)
        unused: dict[str, float | None] = {}
        if not adjustment:
            unused = {"--adjust-window": adjust_window, "--adjust-gap": adjust_gap}
        if not adjustment or adjustment.kind != "ratio":
            unused["--adjust-cap"] = adjust_cap
        if adjustment:
            adjustment = replace(
                adjustment,
                window=adjustment.window if adjust_window is None else timedelta(minutes=adjust_window),
                gap=adjustment.gap if adjust_gap is None else timedelta(minutes=adjust_gap),
                cap=adjustment.cap if adjust_cap is None else adjust_cap,
            )
        calendar, times = Calendar(holidays, extra=holiday), shared.event_times(day, start, end)
        read = meter.inspect(file, **default_flow(rule))
        series = read.series
        result = baseline(
            series,
            *times,
            method=rule,
            calendar=calendar,
            exclude=exclude,
            adjustment=adjustment or "none",
            abnormal_days=abnormal_days,
            period=timedelta(minutes=period) if period else None,
            reference_kw=reference_kw,
        )
        if all(each.baseline_kwh is None for each in result.periods):
            if too_few := [note for note in result.notes if "that it needs" in note]:
                raise BadInput(f"no baseline for {day}: {too_few[0]}")
            raise BadInput(
                f"no baseline for {day}: none of its {rule.look_back} reference days has data for these "
                f"hours. {file} runs from {series.time_at(0).date()} "
                f"to {series.time_at(len(series) - 1).date()}"
            )
        if plot:
            plot_baselines(plot, [(file.name, series, result)])
    notes = [*result.notes, *shared.sources_note(rule)]
    notes += [
        f"{flag} has no effect, as no {'ratio' if adjustment else 'same-day'} adjustment is made"
        for flag, value in unused.items()
        if value is not None
    ]
    if rule.look_back and not holidays and not holiday:
        notes.append("no public holidays are left out: see --holidays")
    if not as_json:
        _print(result, notes)
        return
    for note in notes:
        click.echo(f"Note: {note}.", err=True)
    print_json(
        {
            "method": result.method,
            "hours": shared.hours_json(result, lambda moment: shown(moment, read)),
            "reduction_kwh": result.reduction_kwh,
            "adjustment_kw": result.adjustment_kw,
            "adjustment_ratio": result.adjustment_ratio,
            "notes": notes,
            "assumptions": dict(read.assumptions),
        }
    )


def _print(result: "Baseline", notes: list[str]) -> None:
    periods = result.periods
    say(f"{result.method} on {periods[0].start:%A %Y-%m-%d}")
    rows = [
        (f"{p.start:%H:%M}-{p.end:%H:%M}", *map(figure, (p.baseline_kwh, p.actual_kwh, p.reduction_kwh)))
        for p in periods
    ]
    rows.append(("Total", "", "", figure(result.reduction_kwh)))
    print_table(("Period", "Baseline kWh", "Load kWh", "Reduction kWh"), rows, numbers=(1, 2, 3))
    if result.adjustment_kw:
        say(f"The baseline includes a same-day adjustment of {result.adjustment_kw:+,.4f} kW.")
    if result.adjustment_ratio != 1:
        say(f"The baseline includes a same-day ratio of {result.adjustment_ratio:.4f}.")

    cells = [
        {
            day: why
            for day, why in p.days_dropped.items()
            if why not in ("weekend", "working day", "another kind of day off")
        }
        | {
            day: f"{figure(kwh)} × {weight:.3g}"
            for day, kwh, weight in zip(p.days_used, p.loads_kwh, p.weights, strict=True)
        }
        for p in periods
    ]
    days = sorted({day for column in cells for day in column}, reverse=True)
    for first in range(0, len(periods) if days else 0, 4):
        say()
        headers = [f"{p.start:%H:%M} kWh × weight" for p in periods[first : first + 4]]
        working = [
            (f"{day:%a %Y-%m-%d}", *(c.get(day, "") for c in cells[first : first + 4])) for day in days
        ]
        print_table(("Reference day", *headers), working)
    for note in notes:
        say(f"Note: {note}.")
