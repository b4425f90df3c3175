"""`negawatt battery`: what a battery would save a site."""

from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..market.tariffs import tariff_presets
from ._meter_options import MeterFlags, meter_options
from ._output import BadInput, console, json_option, print_json

if TYPE_CHECKING:
    from ..devices import BatteryComparison
    from ..market import MeterSeries

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_POSITIVE = click.FloatRange(min=0, max=1e9, min_open=True)
_FLAGS_OF_ANY_FILE = ("tz", "date_order", "decimal", "encoding", "skip_bad_rows")
_QUARTER = timedelta(minutes=15)
_YEAR = click.IntRange(1970, 9000)
_EFFICIENCY = click.FloatRange(min=0, max=1, min_open=True)


@click.group()
def command() -> None:
    """Simulate a battery against a tariff."""


@command.command(epilog="\b\nTariff presets:\n" + "\n".join(f"  {name}" for name in tariff_presets()))
@click.argument("file", type=_FILE)
@click.option(
    "--tariff", "tariff_name", required=True, metavar="PRESET_OR_FILE", help="A preset below, or TOML."
)
@click.option(
    "--capacity-kwh", type=_POSITIVE, help="The battery's size.  [default: 10% of the peak for an hour]"
)
@click.option(
    "--c-rate", type=_POSITIVE, default=1.0, show_default=True, help="Its power, in capacities an hour."
)
@click.option("--charge-efficiency", type=_EFFICIENCY, default=0.91, show_default=True)
@click.option("--discharge-efficiency", type=_EFFICIENCY, default=0.99, show_default=True)
@click.option(
    "--contract-kw", type=click.FloatRange(0, 1e9), default=0.0, help="For a tariff with a floor on demand."
)
@click.option(
    "--wear-per-kwh",
    type=click.FloatRange(0, 1e9),
    default=0.0,
    help="The least gain for which arbitrage discharges a kWh, in the tariff's currency.",
)
@click.option("--target-kw", type=_POSITIVE, help="The peak reference.  [default: tuned]")
@click.option("--year", type=_YEAR, help="Simulate only this calendar year.  [default: the whole file]")
@click.option("--tune-on", type=_FILE, help="Tune on this meter file, and learn from it.  [default: FILE]")
@click.option("--tune-year", type=_YEAR, help="Tune on this year, such as the one before.")
@click.option(
    "--minutes-from", type=_FILE, help="One-minute readings, to train the hybrid model of variation."
)
@click.option("--minutes-column", metavar="NAME", help="The column of loads in that file.")
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="For the generated minutes."
)
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw the result: .png, .svg or .pdf."
)
@meter_options
@json_option
def simulate(
    file: Path,
    tariff_name: str,
    capacity_kwh: float | None,
    c_rate: float,
    charge_efficiency: float,
    discharge_efficiency: float,
    contract_kw: float,
    wear_per_kwh: float,
    target_kw: float | None,
    year: int | None,
    tune_on: Path | None,
    tune_year: int | None,
    minutes_from: Path | None,
    minutes_column: str | None,
    seed: int,
    plot: Path | None,
    meter: MeterFlags,
    as_json: bool,
) -> None:
    """Bill a meter file with no battery, and under conventional, demand and forecast control.

    The battery runs minute by minute under the live controller, which never sees future load. Times in a file
    are taken to be the tariff's unless the file or --tz says otherwise.
    """
    from rich.progress import Progress

    from ..devices import BatteryLimits, compare_battery_controls
    from ..market.minutes import HybridModel
    from ..market.tariffs import load_tariff

    draw = _plotter(plot) if plot else None
    try:
        tariff = load_tariff(tariff_name)
        zone = tariff.tz.key
        whole = _read(meter, file, zone)
        load = _in_year(whole, year, "--year")
        if capacity_kwh is None:
            demand = load if _QUARTER % load.interval else load.resample(_QUARTER)
            if not demand.peak_kw > 0:
                raise BadInput(f"{file} holds no load")
            capacity_kwh = demand.peak_kw / 10
        limits = BatteryLimits(
            capacity_kwh=capacity_kwh,
            max_charge_kw=capacity_kwh * c_rate,
            max_discharge_kw=capacity_kwh * c_rate,
            charge_efficiency=charge_efficiency,
            discharge_efficiency=discharge_efficiency,
        )
        history = None
        if tune_on or tune_year:
            history = _in_year(_read(meter, tune_on, zone) if tune_on else whole, tune_year, "--tune-year")
        model = None
        if minutes_from:  # variation has no unit, so any will do
            flags = {name: value for name, value in meter.options.items() if name in _FLAGS_OF_ANY_FILE}
            minutes = MeterFlags(flags).read(minutes_from, tz=zone, unit="kW", column=minutes_column)
            model = HybridModel.fit(minutes, tariff, seed=seed)
        errors = console(stderr=True)
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            bar = progress.add_task("Simulating", total=1)
            comparison = compare_battery_controls(
                load,
                limits,
                tariff,
                history=history,
                model=model,
                target_kw=target_kw,
                contract_kw=contract_kw,
                wear_per_kwh=wear_per_kwh,
                with_forecast=True,
                seed=seed,
                on_progress=lambda done: progress.update(bar, completed=done),
            )
    except ValueError as error:
        raise BadInput(str(error)) from None

    document = {
        "tariff": tariff.name,
        "currency": tariff.currency,
        "start": comparison.load.start,
        "end": comparison.load.end,
        "capacity_kwh": round(capacity_kwh, 3),
        "power_kw": round(limits.max_discharge_kw, 3),
        "tuned_on_simulated_load": comparison.tuned_on_simulated_load,
        "notes": list(comparison.notes),
        "strategies": _strategies(comparison),
    }
    if as_json:
        print_json(document)
    _show(document, stderr=as_json)
    if draw:
        draw(comparison)


def _read(meter: MeterFlags, path: Path, zone: str) -> "MeterSeries":
    """A file that knows its zone keeps it, so that a clash with the tariff's gets its note."""
    from ..market import MeterFileError, inspect_meter

    try:
        has_zone = "tz" in meter.options or inspect_meter(path, **meter.options).zone_known
    except MeterFileError:
        has_zone = False
    return meter.read(path) if has_zone else meter.read(path, tz=zone)


def _in_year(load: "MeterSeries", year: int | None, flag: str) -> "MeterSeries":
    if year is None:
        return load
    part = load.between(datetime(year, 1, 1, tzinfo=load.tz), datetime(year + 1, 1, 1, tzinfo=load.tz))
    if not part.readings:
        first, last = load.time_at(0), load.time_at(len(load) - 1)
        raise BadInput(f"{flag}: no readings in {year}; they run from {first:%Y-%m-%d} to {last:%Y-%m-%d}")
    return part


def _strategies(comparison: "BatteryComparison") -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for name, run in comparison.runs.items():
        months = run.bill.months
        found[name] = {
            "peak_kw": round(run.grid.peak_kw, 2),
            "billed_peak_kw": round(max(month.peak_kw for month in months), 2),
            "bill": run.bill.total,
            "energy_charge": sum(month.energy_charge for month in months),
            "demand_charge": sum(month.demand_charge for month in months),
            "tax": sum(month.tax for month in months),
            "saving": comparison.runs["none"].bill.total - run.bill.total,
            "benefit_per_kwh": run.benefit_per_kwh,
            "discharged_kwh": round(float(run.battery_kw.clip(min=0).sum()) / 60, 1),
        }
        if (policy := comparison.policies.get(name)) and policy.target_kw:
            found[name]["target_kw"] = round(policy.target_kw, 2)
            found[name]["reserve_kwh"] = round(policy.reserve_kwh, 2)
            found[name]["shaving_kwh"] = [round(policy.shaving_kwh_at(hour), 2) for hour in range(24)]
    return found


def _show(document: dict[str, Any], *, stderr: bool) -> None:
    from rich import box
    from rich.table import Table

    screen, currency = console(stderr=stderr), document["currency"]
    screen.print(
        f"{document['capacity_kwh']:,.1f} kWh, {document['power_kw']:,.1f} kW battery "
        f"on {document['tariff']}, {(document['end'] - document['start']).total_seconds() / 86400:,.0f} days"
    )
    table = Table("", box=box.SIMPLE_HEAD)
    for name in document["strategies"]:
        table.add_column(name, justify="right")
    for label, key in (
        ("Peak, kW", "peak_kw"),
        ("Peak in billed hours, kW", "billed_peak_kw"),
        ("Peak reference, kW", "target_kw"),
        ("Reserved capacity, kWh", "reserve_kwh"),
        (f"Bill, {currency}", "bill"),
        (f"Saving, {currency}", "saving"),
        (f"Benefit, {currency}/kWh", "benefit_per_kwh"),
    ):
        values = (strategy.get(key) for strategy in document["strategies"].values())
        table.add_row(
            label, *("" if v is None else f"{v:,.1f}" if isinstance(v, float) else f"{v:,}" for v in values)
        )
    screen.print(table)
    for note in document["notes"]:
        screen.print(note)


def _plotter(path: Path) -> Callable[["BatteryComparison"], None]:
    """Fails now, and not after the simulation, if the plot cannot be made."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise BadInput(f"--plot: {path} must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise BadInput(f"--plot: there is no folder {path.parent}")
    from ._battery_plot import draw

    def save(comparison: "BatteryComparison") -> None:
        try:
            draw(comparison).savefig(path, dpi=120)
        except OSError as error:
            raise BadInput(f"--plot: cannot write {path}: {error.strerror}") from None

    return save
