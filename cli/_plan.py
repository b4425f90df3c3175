"""`negawatt plan`: the dispatches that minimise a year's peak."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ._market_options import bad_input, print_table, say
from ._meter_options import MeterFlags, meter_options, shown
from ._output import BadInput, json_option, print_json
from ._solving import Decorator, progress_line, solver_options

if TYPE_CHECKING:
    from ..market import MeterFile, MeterSeries
    from ..market.planning import Limits, Plan, Resource, Variant

_SWEEPS = ("hours", "window", "duration", "frequency", "capacity")
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_POSITIVE = click.FloatRange(0, min_open=True)
_LIMIT_NAMES = {
    "hours": "the hours a year",
    "window": "the window",
    "duration": "the length of an event",
    "frequency": "the events a day",
    "capacity": "the resources' capacity",
}


def _count(name: str, default: int, least: int, text: str) -> Decorator:
    return click.option(name, type=click.IntRange(least), default=default, show_default=True, help=text)


@click.command(name="plan")
@click.argument("file", type=_FILE)
@click.option("--year", type=int, help="The calendar year of FILE to plan, if it holds several.")
@click.option("--resources", metavar="N|FILE", required=True, help="So many equal resources, or a CSV file.")
@click.option(
    "--capacity-share",
    type=click.FloatRange(0, 1, min_open=True),
    help="The resources' total capacity, as a fraction of the peak.",
)
@click.option("--capacity-mw", type=_POSITIVE, help="The resources' total capacity.")
@click.option("--window", default="09:00-20:00", show_default=True, help="When events may run.")
@click.option("--lunch", default="12:00-13:00", show_default=True, help="Left out of the window, or 'none'.")
@click.option("--every-day", is_flag=True, help="Allow events on weekends and holidays.")
@click.option("--holidays", metavar="REGION", help="Also keep off this region's public holidays, as KR.")
@_count("--min-duration", 1, 1, "Hours in the shortest event.")
@_count("--max-duration", 4, 1, "Hours in the longest event.")
@_count("--max-hours", 60, 0, "Hours a year, for each resource.")
@_count("--max-per-day", 2, 0, "Events a day, for each resource.")
@click.option("--to-year", type=int, help="Carry the load shape to this year, keeping weekdays.")
@click.option("--peak-mw", type=_POSITIVE, help="Scale the load shape to this peak.")
@click.option("--energy-gwh", type=_POSITIVE, help="Scale the load shape to this energy.")
@click.option(
    "--sweep",
    "sweeps",
    multiple=True,
    metavar="LIMIT[=A,B]",
    help=f"Plan again for other values of one limit: {', '.join(_SWEEPS)}, or all.",
)
@click.option("--schedule", is_flag=True, help="List every resource's dispatches.")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw to a PNG, SVG or PDF file."
)
@click.option("--send", metavar="URL", help="Create the events through this VTN's operator API.")
@click.option(
    "--send-as",
    type=click.Choice(["ven", "group"]),
    default="ven",
    show_default=True,
    help="Whether a resource's name is a venID or a group.",
)
@click.option(
    "--send-name",
    default="peak",
    show_default=True,
    metavar="NAME",
    help="Sending replaces the coming events of an earlier plan of this name.",
)
@click.option("--send-ca", type=_FILE, help="The authority that signed the operator API's certificate.")
@solver_options(gap=0.0001, time_limit=60)
@meter_options
@json_option
def command(file: Path, meter: MeterFlags, sweeps: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Plan the dispatches that minimise the year's peak of the load in FILE.

    Among equal peaks it takes the fewest dispatched hours. The default limits are Korea's. With --send, the
    API's token comes from NEGAWATT_API_TOKEN.
    """
    from ..market import Calendar
    from ..market.planning import demand_of_year, plan_peak, plot_plan, project_demand, sweep
    from ._plan_events import Sender

    with bad_input():
        limits, calendar, wanted = _limits(flags), Calendar(flags["holidays"]), _parse_sweeps(sweeps)
    url = flags["send"]
    sender = Sender(url, flags["send_as"], flags["send_name"], flags["send_ca"]) if url else None
    source = _read(file, meter)
    if sender and not source.zone_known:
        raise BadInput(f"{file} names no time zone, and events need one: give --tz")
    with bad_input():
        demand = demand_of_year(source.series, flags["year"])
        _warn_of_gaps(demand)
        demand = project_demand(
            demand, year=flags["to_year"], peak_mw=flags["peak_mw"], energy_gwh=flags["energy_gwh"]
        )
        resources = _resources(flags, demand, limits)
        settings = {"calendar": calendar, "gap": flags["gap"], "time_limit": flags["time_limit"]}
        with progress_line("Peak in MW") as progress:
            plan = plan_peak(demand, resources, progress=progress, **settings)
            variants = [
                v for limit, values in wanted for v in sweep(demand, resources, limit, values, **settings)
            ]
        if flags["plot"]:
            plot_plan(plan, flags["plot"], variants=variants)
    if plan.gap > flags["gap"] + 1e-9:
        click.echo(f"Warning: the search ended at a gap of {plan.gap:.3%}; raise --time-limit.", err=True)
    sent = sender.send(plan) if sender else {}
    if as_json:
        print_json(_as_json(plan, variants, source) | sent)
    else:
        _print(plan, variants, flags["schedule"])


def _read(file: Path, meter: MeterFlags) -> "MeterFile":
    try:
        return meter.inspect(file)
    except BadInput as error:
        if "unit" in meter.options or getattr(error.__cause__, "option", None) != "unit":
            raise
    click.echo(f"Warning: {file} names no unit, so it is read as MW; give --unit if that is wrong.", err=True)
    return meter.inspect(file, unit="MW")


def _warn_of_gaps(demand: "MeterSeries") -> None:
    if missing := len(demand) - demand.readings:
        click.echo(f"Warning: {missing:,} of {len(demand):,} hours lack readings and are left out.", err=True)


def _limits(flags: dict[str, Any]) -> "Limits":
    from ..market.planning import Limits, Window

    same = ("every_day", "min_duration", "max_duration", "max_hours", "max_per_day")
    return Limits(
        window=Window.parse(flags["window"]),
        lunch=None if flags["lunch"].lower() == "none" else Window.parse(flags["lunch"]),
        **{name: flags[name] for name in same},
    )


def _resources(flags: dict[str, Any], demand: "MeterSeries", limits: "Limits") -> "list[Resource]":
    from dataclasses import replace

    from ..market.planning import equal_resources, read_resources

    share, total_mw = flags["capacity_share"], flags["capacity_mw"]
    if share and total_mw:
        raise BadInput("give --capacity-share or --capacity-mw, not both")
    total_mw = share * demand.peak_kw / 1000 if share else total_mw
    if flags["resources"].lstrip("-").isdecimal():
        if total_mw is None:
            raise BadInput("equal resources need --capacity-share or --capacity-mw")
        return equal_resources(int(flags["resources"]), total_mw=total_mw, limits=limits)
    listed = read_resources(flags["resources"], limits=limits)
    factor = total_mw / sum(resource.capacity_mw for resource in listed) if total_mw else 1
    return [replace(resource, capacity_mw=resource.capacity_mw * factor) for resource in listed]


def _parse_sweeps(sweeps: tuple[str, ...]) -> list[tuple[Any, list[Any] | None]]:
    from ..market.planning import Limit, Window

    wanted: list[tuple[Any, list[Any] | None]] = []
    for text in sweeps:
        name, _, values = text.partition("=")
        if text == "all":
            wanted += [(limit, None) for limit in Limit]
        elif name not in _SWEEPS:
            raise BadInput(f"--sweep takes {', '.join(_SWEEPS)} or all, not {text!r}")
        else:
            parse: Any = {"window": Window.parse, "capacity": float}.get(name, int)
            try:
                wanted.append(
                    (Limit(name), [parse(value) for value in values.split(",")] if values else None)
                )
            except ValueError:
                raise BadInput(
                    f"--sweep {text}: write it as hours=20,30 or window=8-21,10-19 or capacity=0.5,2"
                ) from None
    return wanted


def _figures(plan: "Plan") -> dict[str, Any]:
    return {
        "peak_before_mw": round(plan.peak_before_mw, 9),
        "peak_after_mw": round(plan.peak_after_mw, 9),
        "reduction_mw": round(plan.reduction_mw, 9),
        "contribution_percent": round(plan.contribution * 100, 6),
        "gap": plan.gap,
        "limited_by": plan.limited_by,
        "dispatched_hours": plan.dispatched_hours,
    }


def _as_json(plan: "Plan", variants: "list[Variant]", source: "MeterFile") -> dict[str, Any]:
    from ..market.planning import Window

    document = _figures(plan) | {
        "peak_after_at": shown(plan.peak_after_at, source),
        "peak_bound_mw": round(plan.peak_bound_mw, 9),
        "hours_bound": plan.hours_bound,
        "resources": [
            {
                "name": resource.name,
                "capacity_mw": resource.capacity_mw,
                "dispatches": [
                    {"start": shown(dispatch.start, source), "hours": dispatch.hours}
                    for dispatch in plan.dispatches[resource.name]
                ],
            }
            for resource in plan.resources
        ],
    }
    if variants:
        document["sweeps"] = [
            {"limit": v.limit, "value": str(v.value) if isinstance(v.value, Window) else v.value}
            | _figures(v.plan)
            for v in variants
        ]
    return document


def _print(plan: "Plan", variants: "list[Variant]", every_dispatch: bool) -> None:
    least = (
        "the fewest"
        if plan.dispatched_hours == plan.hours_bound
        else f"at least {plan.hours_bound:,} are needed"
    )
    click.echo(
        f"The peak falls from {plan.peak_before_mw:,.7g} MW to {plan.peak_after_mw:,.7g} MW: "
        f"by {plan.reduction_mw:,.6g} MW, or {plan.contribution:.2%}.\n"
        + (f"The optimum is at most {plan.gap:.4%} lower.\n" if plan.gap else "That is proven optimal.\n")
        + f"The new peak is on {plan.peak_after_at:%a %Y-%m-%d at %H:%M}, "
        f"set by {' and '.join(_LIMIT_NAMES[limit] for limit in plan.limited_by)}.\n"
        f"{len(plan.resources)} resources are dispatched for {plan.dispatched_hours:,} hours ({least})."
    )
    if every_dispatch:
        rows = [(r, dispatch) for r in plan.resources for dispatch in plan.dispatches[r.name]]
        say()
        print_table(
            ["Resource", "Start", "Hours", "MW"],
            ([r.name, f"{d.start:%Y-%m-%d %H:%M}", str(d.hours), f"{r.capacity_mw:,.6g}"] for r, d in rows),
            numbers=range(2, 4),
        )
    elif plan.dispatched_hours:
        _print_days(plan)
    if variants:
        say()
        print_table(
            ["Limit", "Value", "Set by", "Reduction", "Change (points)", "Hours"],
            (
                [
                    v.limit,
                    str(v.value),
                    ", ".join(v.plan.limited_by),
                    f"{v.plan.contribution:.2%}",
                    f"{round((v.plan.contribution - plan.contribution) * 100, 2) + 0:+.2f}",
                    f"{v.plan.dispatched_hours:,}",
                ]
                for v in variants
            ),
            numbers=range(2, 6),
        )


def _print_days(plan: "Plan") -> None:
    days: dict[str, list[tuple[str, datetime, int]]] = {}
    for name, dispatches in plan.dispatches.items():
        for dispatch in dispatches:
            days.setdefault(f"{dispatch.start:%Y-%m-%d %a}", []).append(
                (name, dispatch.start, dispatch.hours)
            )
    say()
    print_table(
        ["Day", "From", "To", "Resources", "Events", "Hours"],
        (
            [
                day,
                f"{min(start.hour for _, start, _ in events):02}:00",
                f"{max(start.hour + hours for _, start, hours in events):02}:00",
                str(len({name for name, _, _ in events})),
                str(len(events)),
                str(sum(hours for _, _, hours in events)),
            ]
            for day, events in sorted(days.items())
        ),
        numbers=range(1, 6),
    )
