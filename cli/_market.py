"""`negawatt market`: clear the day-ahead and real-time wholesale markets."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ._market_options import bad_input, print_table, say
from ._output import json_option, print_json
from ._solving import progress_line, solver_options

if TYPE_CHECKING:
    from ..market.wholesale import Case, DayAhead, Dispatch, Settlement


@click.group(name="market")
def command() -> None:
    """Clear the day-ahead and real-time wholesale markets.

    FILE is a pglib-uc JSON case, to which demand-side bids and real-time conditions may be added.
    Power is in MW and prices are per MWh.
    """


def _case_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for option in (
        json_option,
        click.option("--statement", is_flag=True, help="Also settle, and show what each unit earns or pays."),
        click.option(
            "--period",
            type=click.IntRange(1),
            metavar="MINUTES",
            help="Split the file's day-ahead periods into shorter ones, such as 30.",
        ),
        solver_options(gap=0.001, time_limit=600),
        click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path)),
    ):
        function = option(function)
    return function


@command.command("day-ahead")
@_case_options
def day_ahead(
    file: Path, gap: float, time_limit: float, period: int | None, statement: bool, as_json: bool
) -> None:
    """Commit units, and price energy and reserve for each period."""
    from ..market.wholesale import settle

    case = _read(file, period)
    day = _clear(case, gap, time_limit)
    settlement = settle(case, day) if statement else None
    if as_json:
        print_json(_day_ahead_json(case, day) | _statement_json(settlement))
        return
    _print_objective(day)
    signs = {name: bid.kind.sign for name, bid in case.demand_side_bids.items()}
    say()
    print_table(
        ["Start", "Demand MW", "Demand-side MW", "Units on", "Price", "Reserve price", "Short MW"],
        (
            [
                _clock(t * case.period_minutes),
                f"{day.demand_mw[t]:,.2f}",
                f"{sum(sign * day.output_mw[name][t] for name, sign in signs.items()):,.2f}",
                str(sum(day.committed[name][t] for name in case.thermal_generators)),
                f"{day.prices[t]:,.2f}",
                f"{day.reserve_prices[t]:,.2f}",
                f"{day.shortage_mw[t]:,.2f}" if day.shortage_mw[t] else "",
            ]
            for t in range(case.time_periods)
        ),
        numbers=range(1, 7),
    )
    _print_statement(settlement)


@command.command("real-time")
@_case_options
def real_time(
    file: Path, gap: float, time_limit: float, period: int | None, statement: bool, as_json: bool
) -> None:
    """Clear the day-ahead market, then dispatch its committed units every five minutes."""
    from ..market.wholesale import clear_real_time, settle

    case = _read(file, period)
    with bad_input():
        per_period = case.intervals_per_period
    day = _clear(case, gap, time_limit)
    dispatches = list(clear_real_time(case, day))
    _warn_of_slack("intervals", "is short of energy", [d.shortage_mw for d in dispatches])
    _warn_of_slack("intervals", "has a surplus", [d.surplus_mw for d in dispatches])
    _warn_of_slack("intervals", "is short of regulation", [d.regulation_shortage_mw for d in dispatches])
    settlement = settle(case, day, dispatches) if statement else None
    if as_json:
        document = _real_time_json(case, dispatches) | {"day_ahead": _day_ahead_json(case, day)}
        print_json(document | _statement_json(settlement))
        return
    _print_objective(day)
    click.echo(f"Real-time cost {sum(d.objective for d in dispatches):,.2f} in {len(dispatches)} intervals.")
    periods = [dispatches[first : first + per_period] for first in range(0, len(dispatches), per_period)]
    say()
    print_table(
        ["Start", "Demand MW", "Day-ahead price", "Real-time mean", "Lowest", "Highest", "Regulation price"],
        (
            [
                _clock(t * case.period_minutes),
                f"{sum(d.demand_mw for d in part) / len(part):,.2f}",
                f"{day.prices[t]:,.2f}",
                f"{sum(d.price for d in part) / len(part):,.2f}",
                f"{min(d.price for d in part):,.2f}",
                f"{max(d.price for d in part):,.2f}",
                f"{sum(d.regulation_price for d in part) / len(part):,.2f}",
            ]
            for t, part in enumerate(periods)
        ),
        numbers=range(1, 7),
    )
    _print_statement(settlement)


def _read(file: Path, period: int | None) -> "Case":
    from ..market.wholesale import read_case

    with bad_input():
        case = read_case(file)
        return case.with_period(period) if period else case


def _clear(case: "Case", gap: float, time_limit: float) -> "DayAhead":
    from ..market.wholesale import SolveError, clear_day_ahead

    try:
        with bad_input(), progress_line("Day-ahead market") as progress:
            day = clear_day_ahead(case, gap=gap, time_limit=time_limit, progress=progress)
    except SolveError as error:
        raise click.ClickException(str(error)) from None
    if day.gap > gap + 1e-7:
        click.echo(f"Warning: the search ended at a gap of {day.gap:.3%}; raise --time-limit.", err=True)
    _warn_of_slack("periods", "is short of energy", day.shortage_mw)
    _warn_of_slack("periods", "has a surplus", day.surplus_mw)
    _warn_of_slack("periods", "is short of reserve", day.reserve_shortage_mw)
    return day


def _warn_of_slack(steps: str, what: str, slack_mw: Sequence[float]) -> None:
    if count := sum(mw > 1e-6 for mw in slack_mw):
        click.echo(
            f"Warning: the market {what} in {count} of {len(slack_mw)} {steps}, by up to "
            f"{max(slack_mw):,.2f} MW; the price there is at its limit.",
            err=True,
        )


def _print_objective(day: "DayAhead") -> None:
    click.echo(f"Day-ahead objective {day.objective:,.2f}; bound {day.bound:,.2f}; gap {day.gap:.3%}.")


def _clock(minute: int) -> str:
    days, rest = divmod(minute, 1440)
    return f"{rest // 60:02}:{rest % 60:02}" + (f" +{days}" if days else "")


def _day_ahead_json(case: "Case", day: "DayAhead") -> dict[str, Any]:
    return {
        "objective": day.objective,
        "bound": day.bound,
        "gap": day.gap,
        "period_minutes": case.period_minutes,
        "prices": day.prices,
        "reserve_prices": day.reserve_prices,
        "demand_mw": day.demand_mw,
        "units": day.output_mw,
        "reserve_mw": {name: mw for name, mw in day.reserve_mw.items() if any(mw)},
        "committed": day.committed,
        "shortage_mw": day.shortage_mw,
        "surplus_mw": day.surplus_mw,
        "reserve_shortage_mw": day.reserve_shortage_mw,
    }


def _real_time_json(case: "Case", dispatches: "list[Dispatch]") -> dict[str, Any]:
    regulating = sorted({name for d in dispatches for name in d.regulation_mw})
    return {
        "objective": round(sum(d.objective for d in dispatches), 6),
        "interval_minutes": case.real_time.interval_minutes,
        "prices": [d.price for d in dispatches],
        "regulation_prices": [d.regulation_price for d in dispatches],
        "demand_mw": [d.demand_mw for d in dispatches],
        "units": {name: [d.output_mw[name] for d in dispatches] for name in dispatches[0].output_mw},
        "regulation_mw": {name: [d.regulation_mw.get(name, 0.0) for d in dispatches] for name in regulating},
        "shortage_mw": [d.shortage_mw for d in dispatches],
        "surplus_mw": [d.surplus_mw for d in dispatches],
        "regulation_shortage_mw": [d.regulation_shortage_mw for d in dispatches],
    }


def _statement_json(settlement: "Settlement | None") -> dict[str, Any]:
    from ..market.wholesale import Item

    if settlement is None:
        return {}
    accounts = {
        name: {item.value: account.amount(item) for item in Item} | {"total": account.total}
        for name, account in settlement.accounts.items()
    }
    return {"statement": {"accounts": accounts, "energy_balance": settlement.energy_balance}}


def _print_statement(settlement: "Settlement | None") -> None:
    from ..market.wholesale import Item

    if settlement is not None:
        say()
        print_table(
            ["Account", "Day-ahead energy", "Real-time energy", "Capacity", "Reserve", "Regulation", "Total"],
            (
                [name, *(f"{account.amount(item):,}" for item in Item), f"{account.total:,}"]
                for name, account in settlement.accounts.items()
                if account.lines
            ),
            numbers=range(1, 7),
        )
        click.echo(f"\nEnergy receipts less payments: {settlement.energy_balance:,}")
