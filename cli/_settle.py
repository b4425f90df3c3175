"""`negawatt settle`: payments and penalties, for a case file or for one site and event."""

from datetime import tzinfo
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from . import _market_options as shared
from ._market_options import DAY, FILE, TIME_OF_DAY, figure, print_table, say
from ._meter_options import MeterFlags, meter_options
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..market._case_file import Case
    from ..market._settle_case import SettledCase

_MAX_PANELS = 24
_AMOUNT = click.FloatRange(0)


@click.command("settle")
@click.argument("file", type=FILE)
@click.option("--csv", "csv_file", type=FILE, help="Write the statement as CSV.")
@shared.plot_option
@shared.show_preset_option("--show-rules", "settlement")
@click.option(
    "--rules", help=f"A preset ({shared.presets('settlement')}) or a TOML file.  [default: fixed-rate]"
)
@click.option("--day", type=DAY, help="The day of the event.")
@click.option("--from", "start", type=TIME_OF_DAY, default="14:00", show_default=True, help="Its start.")
@click.option("--to", "end", type=TIME_OF_DAY, default="17:00", show_default=True, help="Its end.")
@click.option("--capacity-kw", type=_AMOUNT, help="The reduction under contract, all of which was ordered.")
@click.option("--price", type=_AMOUNT, help="The price of a kWh reduced.  [default: the rules', if any]")
@click.option(
    "--capacity-price", type=_AMOUNT, help="The price of a kW for the month.  [default: the rules']"
)
@click.option(
    "--bid-price", type=_AMOUNT, help="In a spot market, the price at which the capacity was offered."
)
@click.option("--method", help="The baseline method.  [default: the rules']")
@shared.holidays_option
@shared.exclude_option
@shared.adjust_option
@shared.reference_kw_option
@shared.abnormal_days_option
@meter_options
@json_option
def command(
    file: Path, csv_file: Path | None, plot: Path | None, meter: MeterFlags, as_json: bool, **site: Any
) -> None:
    """Compute payments and penalties. Each line shows its formula and inputs.

    FILE is a case in TOML, with a resource's customers and events (see docs/settlement.md).

    Or FILE is one site's meter file, and the flags from --rules to --abnormal-days describe one event;
    --day and --capacity-kw are then required, and --price unless the rules have one. Under a capacity
    program, the event's whole month is settled.
    """
    from ..market._case_file import load_case
    from ..market._plot import plot_baselines
    from ..market._settle_case import settle_case

    with shared.bad_input():
        if file.suffix.lower() == ".toml":
            _refuse_flags(site)
            case, folder, clock = load_case(file), file.parent, None
        else:
            (case, clock), folder = _one_site(file, site, meter), Path()
        inputs = {file.resolve(), *((folder / c.meter).resolve() for c in case.customers if c.meter)}
        for output in filter(None, (csv_file, plot)):
            if output.resolve() in inputs:
                raise BadInput(f"{output} is an input, and would be overwritten")
        settled = settle_case(case, folder, meter.options, clock)
        if plot and not 1 <= len(settled.baselines) <= _MAX_PANELS:
            raise BadInput(
                f"--plot draws 1 to {_MAX_PANELS} baselines, and this case has {len(settled.baselines)}"
            )
        if plot:
            plot_baselines(plot, settled.baselines)
    if csv_file:
        try:
            csv_file.write_text(settled.statement.to_csv(), encoding="utf-8-sig", newline="")
        except OSError as error:
            raise BadInput(f"{csv_file} cannot be written: {error.strerror}") from None
    if as_json:
        print_json(_as_json(settled))
    else:
        _print(settled)


def _refuse_flags(site: dict[str, Any]) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in site and context.get_parameter_source(option.name) != ParameterSource.DEFAULT:
            raise BadInput(f"{option.opts[0]} is for a meter file: a case file holds this itself")


def _one_site(file: Path, site: dict[str, Any], meter: MeterFlags) -> tuple["Case", tzinfo | None]:
    """The flags as a case, and the site's clock where only the file gives it."""
    from ..market import load_method, load_rules
    from ..market._case_file import Case, Customer, Event
    from ..market._settle_case import default_flow

    terms = load_rules(site["rules"] or "fixed-rate")
    needed = ["day", "capacity_kw"] + ["price"] * (terms.energy.price is None)
    if absent := [f"--{name.replace('_', '-')}" for name in needed if site[name] is None]:
        raise BadInput(f"to settle one meter file, give {', '.join(absent)}; or name a case file (.toml)")
    rules, capacity_kw = site["rules"] or "fixed-rate", Decimal(str(site["capacity_kw"]))
    start, end = shared.event_times(site["day"], site["start"], site["end"])
    changes = {"timezone": meter.options.get("tz"), "holidays": site["holidays"]}
    if site["capacity_price"] is not None:
        if terms.capacity is None:
            raise BadInput(f"--capacity-price is for a capacity program, which {terms.name} is not")
        changes["capacity"] = {"prices": {f"{start:%Y-%m}": str(site["capacity_price"])}}
    options = default_flow(load_method(site["method"] or terms.baseline)) | meter.options
    if (
        clock := None
        if changes["timezone"]
        else _clock_in_file(file, options, rules_named=bool(site["rules"]))
    ):
        changes["timezone"] = f"{start.replace(tzinfo=clock):%z}"
    customer = Customer(
        name=file.name,
        capacity_kw=capacity_kw,
        meter=str(file),
        method=site["method"],
        adjustment=site["adjust"],
        abnormal_days=site["abnormal_days"],
        reference_kw=site["reference_kw"],
    )
    event = Event(
        start=start,
        end=end,
        price=None if site["price"] is None else Decimal(str(site["price"])),
        offered_kw=Decimal(0) if site["bid_price"] is None else capacity_kw,
        bid_price=Decimal(str(site["bid_price"] or 0)),
    )
    case = Case(
        rules=rules,
        changes={key: value for key, value in changes.items() if value},
        month=f"{start:%Y-%m}" if terms.capacity else None,
        exclude=site["exclude"],
        customers=(customer,),
        events=(event,),
    )
    return case, clock


def _clock_in_file(path: Path, options: dict[str, Any], *, rules_named: bool) -> tzinfo | None:
    from ..market import MeterFileError, inspect_meter

    try:
        file = inspect_meter(path, **options)
    except MeterFileError as error:
        raise ValueError(f"{path}: {error}") from None
    if "tz" in file.assumptions and not rules_named:
        raise ValueError(f"{path}: {file.assumptions['tz']}")
    return file.series.tz if file.zone_known and "tz" not in file.assumptions else None


def _as_json(settled: "SettledCase") -> dict[str, object]:
    statement = settled.statement
    return {
        "rules": statement.rules,
        "currency": statement.currency,
        "time_zone": str(settled.clock),
        "holidays": settled.rules.holidays or None,
        "holidays_used": [{"day": day, "name": name} for day, name in settled.holidays.items()],
        "performance_factor": statement.performance_factor,
        "total": statement.total,
        "aggregator_fee": statement.aggregator_fee,
        "delivery_rate": statement.delivery_rate,
        "shortfall_kwh": statement.shortfall_kwh,
        "carried_penalty": statement.carried_penalty,
        "low_days": statement.low_days,
        "suspended": statement.suspended,
        "lines": [
            {
                name: getattr(line, name)
                for name in ("kind", "label", "start", "amount", "formula", "inputs", "parts")
            }
            for line in statement.lines
        ],
        "payouts": [
            {name: getattr(payout, name) for name in ("customer", "gross", "share", "fee", "net")}
            for payout in statement.payouts
        ],
        "periods": [
            {
                name: getattr(delivery, name)
                for name in (
                    "start",
                    "kind",
                    "ordered_kwh",
                    "reduction_kwh",
                    "delivery_rate",
                    "reductions_kwh",
                )
            }
            for delivery in settled.deliveries
        ],
        "baselines": [
            {
                "customer": name,
                "method": result.method,
                "adjustment_kw": result.adjustment_kw,
                "adjustment_ratio": result.adjustment_ratio,
                "hours": shared.hours_json(result),
            }
            for name, _, result in settled.baselines
        ],
        "notes": [*statement.notes, *settled.notes, *shared.sources_note(settled.rules)],
    }


def _print(settled: "SettledCase") -> None:
    statement = settled.statement
    say(f"Statement under {statement.rules}, in {statement.currency}")
    say(f"Time zone: {settled.clock}. Public holidays: {settled.rules.holidays or 'none'}.")
    if settled.holidays:
        say(f"Holidays used: {'; '.join(f'{day} {name}' for day, name in settled.holidays.items())}.")
    periods = [
        (
            f"{d.start:%Y-%m-%d %H:%M}",
            d.kind,
            figure(float(d.ordered_kwh)),
            figure(float(d.reduction_kwh)),
            "" if d.delivery_rate is None else f"{d.delivery_rate:.1%}",
        )
        for d in settled.deliveries
    ]
    if periods:
        say()
        print_table(("Period", "Kind", "Ordered kWh", "Reduced kWh", "Delivered"), periods, numbers=(2, 3, 4))
    say()
    for line in statement.lines:
        when = f", {line.start:%Y-%m-%d %H:%M}" if line.start else ""
        say(f"{line.amount:>15,f}  {line.label}{when}")
        say(f"{'':19}= {line.formula}")
        say(f"{'':19}= {line.working}")
    say(f"{statement.total:>15,f}  Total")
    say()
    payouts = [
        (p.customer, f"{p.gross:,f}", f"{p.share:.1%}", f"{p.fee:,f}", f"{p.net:,f}")
        for p in statement.payouts
    ]
    print_table(("Customer", "Gross", "Share", "Aggregator's fee", "Payout"), payouts, numbers=(1, 2, 3, 4))
    for note in (*statement.notes, *settled.notes, *shared.sources_note(settled.rules)):
        say(f"Note: {note}.")
