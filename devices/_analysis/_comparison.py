"""A meter file's bill with no battery, and under each of the three battery controls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np

from ...market import MeterSeries
from ...market.minutes import MarkovModel, MinuteModel
from ...market.tariffs import Tariff, compute_bill
from .._control._battery import BatteryPolicy
from .._interfaces import BatteryLimits, require
from ._simulation import MINUTE, QUARTER, BatteryRun, simulate_battery
from ._tuning import tune_battery


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BatteryComparison:
    """One load, simulated with no battery and under each control."""

    load: MeterSeries
    """The one-minute load that was simulated."""
    runs: Mapping[str, BatteryRun]
    """Under "none", "conventional", "demand-control" and, if it was asked for, "forecast"."""
    policies: Mapping[str, BatteryPolicy]
    tuned_on_simulated_load: bool
    """Whether the two controls with a target were tuned on some of the very time that was simulated."""
    notes: tuple[str, ...]
    """What was assumed, filled in or tuned: to be shown with the figures."""


def compare_battery_controls(
    load: MeterSeries,
    limits: BatteryLimits,
    tariff: Tariff,
    *,
    history: MeterSeries | None = None,
    model: MinuteModel | None = None,
    target_kw: float | None = None,
    contract_kw: float = 0.0,
    wear_per_kwh: float = 0.0,
    with_forecast: bool = False,
    seed: int = 0,
    on_progress: Callable[[float], None] | None = None,
) -> BatteryComparison:
    """Simulate each control on a load.

    The two with a target are tuned on `history`, or else on the load itself. `with_forecast` adds the
    strategy "forecast", which learns from what `history` has outside the time simulated, and then as it goes.

    Readings longer than a minute get their minutes from `model`. Tuning uses another draw of them.
    Raises ValueError for less than a day of readings, or readings that do not fall on whole minutes.
    """
    notes: list[str] = []
    minutes = _to_minutes(load, tariff, model, seed, notes)
    if load.time_at(0).utcoffset() != load.start.astimezone(tariff.tz).utcoffset():
        notes.append(
            f"The load's clock is {load.tz}, but the tariff's hours are those of {tariff.tz}. "
            "To move them, extend the tariff in a file that sets timezone."
        )
    past = _to_minutes(load if history is None else history, tariff, model, seed + 1, [])
    tuned = "The reserves were" if target_kw else "The peak reference and the reserves were"
    if hindsight := past.start < minutes.end and minutes.start < past.end:
        what = "the very load" if history is None else "load from the very time"
        notes.append(
            f"{tuned} tuned on {what} simulated, which usually flatters the result: a site has no hindsight."
        )
    else:
        first, last = past.time_at(0), past.time_at(len(past) - 1)
        notes.append(f"{tuned} tuned on the load from {first:%Y-%m-%d} to {last:%Y-%m-%d}.")
    if (days := len(minutes) / 1440) < 360 or days > 370:
        notes.append(
            f"The figures are for {days:.0f} days, not a year. A part month pays its whole demand charge."
        )

    def part(index: int) -> Callable[[float], None] | None:
        return on_progress and (lambda done: on_progress((index + done) / (4 + with_forecast)))

    quarters, idle = minutes.resample(QUARTER), np.zeros(len(minutes))
    bill = compute_bill(tariff, quarters.start, quarters.kw, contract_kw=contract_kw)
    runs = {
        "none": BatteryRun(battery_kw=idle, soc=idle, grid=quarters, bill=bill, benefit_per_kwh=Decimal(0))
    }
    policies = {}
    for index, name in enumerate(("conventional", "demand-control")):
        policy = BatteryPolicy(
            tariff=tariff,
            target_kw=target_kw,
            wear_per_kwh=wear_per_kwh,
            demand_control=name == "demand-control",
        )
        policy = tune_battery(past, limits, policy, contract_kw=contract_kw, on_progress=part(2 * index))
        runs[name] = simulate_battery(
            minutes, limits, policy, contract_kw=contract_kw, on_progress=part(2 * index + 1)
        )
        policies[name] = policy
    if with_forecast:
        policy = policies["forecast"] = BatteryPolicy(
            strategy="forecast", tariff=tariff, wear_per_kwh=wear_per_kwh
        )
        learned = _history_to_learn(None if history is None else past, minutes, notes)
        runs["forecast"] = simulate_battery(
            minutes, limits, policy, history=learned, contract_kw=contract_kw, on_progress=part(4)
        )
    return BatteryComparison(
        load=minutes, runs=runs, policies=policies, tuned_on_simulated_load=hindsight, notes=tuple(notes)
    )


def _history_to_learn(past: MeterSeries | None, load: MeterSeries, notes: list[str]) -> MeterSeries | None:
    """Return the part of the history that shows the forecast nothing of the time simulated."""
    if past is not None and past.start < load.end and load.start < past.end:
        past = past.between(past.start, load.start) if past.start < load.start else None
    if past is None:
        notes.append("The strategy forecast began with no history, and learned the load as it passed.")
    else:
        first, last = past.time_at(0), past.time_at(len(past) - 1)
        notes.append(
            f"The strategy forecast first learned the load from {first:%Y-%m-%d} to {last:%Y-%m-%d}."
        )
    return past


def _to_minutes(
    load: MeterSeries, tariff: Tariff, model: MinuteModel | None, seed: int, notes: list[str]
) -> MeterSeries:
    """Whole quarter hours of one-minute load, with no gaps, on the tariff's clock."""
    load = load.resample(MINUTE) if load.interval < MINUTE else load
    count, rest = divmod(load.interval, MINUTE)
    require(
        not rest and load.start.timestamp() % 60 == 0,
        f"readings of {load.interval} do not fall on whole minutes",
    )
    known = np.flatnonzero(~np.isnan(load.kwh))
    require(len(known) * count >= 1440, "there must be at least a day of readings")
    span = np.arange(known[0], known[-1] + 1)
    if missing := len(span) - len(known):
        notes.append(
            f"{missing:,} of {len(span):,} readings were missing, and were filled in by straight lines."
        )
    kwh = np.repeat(np.interp(span, known, load.kwh[known]) / count, count)
    start = (load.start + int(known[0]) * load.interval).timestamp()
    lead = int(-start % 900 // 60)
    kwh = kwh[lead : lead + (len(kwh) - lead) // 15 * 15]
    minutes = replace(
        load, start=datetime.fromtimestamp(start + lead * 60, UTC), interval=MINUTE, kwh=kwh, tz=tariff.tz
    )
    if count == 1:
        return minutes
    if count > 15:
        notes.append(
            f"Readings of {count} minutes hide the 15-minute peaks, so demand charges come out too low."
        )
    if model is None:
        notes.append(
            "The minutes within each quarter hour are generated, assuming a deviation of 1.34% of the peak."
        )
    else:
        notes.append("The minutes within each quarter hour are generated by the model given.")
    return (model or MarkovModel.assumed()).generate(minutes.resample(QUARTER), seed=seed)
