"""The strategy "forecast", over recorded load and on a live site."""

import json
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from site_rig import START

from negawatt.devices import (
    BatteryLimits,
    BatteryPolicy,
    SimulatedBattery,
    SimulatedMeter,
    Site,
    compare_battery_controls,
    simulate_battery,
)
from negawatt.market import MeterSeries
from negawatt.market.tariffs import load_tariff
from negawatt.schemas import Opt, Unit
from negawatt.ven import SimulatedClock, Ven

TARIFF = load_tariff("kepco-industrial-b-hv-a-2013")
MONDAY = datetime(2018, 7, 2, tzinfo=TARIFF.tz)
LIMITS = BatteryLimits(capacity_kwh=100, max_charge_kw=100, max_discharge_kw=100)
FORECAST = BatteryPolicy(strategy="forecast", tariff=TARIFF)
DAY = timedelta(days=1)


def days(*peaks_kw, start=MONDAY, noise_kw=0.0):
    """300 kW, and each day's peak from 13:00 to 17:00."""
    kw = np.full((len(peaks_kw), 1440), 300.0)
    kw[:, 13 * 60 : 17 * 60] = np.array(peaks_kw)[:, None]
    kw = kw.ravel() + np.random.default_rng(1).normal(0, noise_kw, kw.size)
    return MeterSeries(start=start, interval=timedelta(minutes=1), kwh=kw / 60, tz=TARIFF.tz)


HISTORY = days(*[500] * 7, start=MONDAY - 7 * DAY)


def billed_kw(run):
    return run.bill.months[0].peak_kw


@pytest.mark.parametrize("minute", [1440 + 9 * 60 + 7, 1440 + 14 * 60, 2 * 1440 + 13 * 60 + 14])
def test_it_cannot_see_ahead(minute):
    load = days(480, 520, 500, noise_kw=8)
    other = replace(load, kwh=load.kwh * np.where(np.arange(len(load)) < minute, 1, 1.6))
    first, second = (
        simulate_battery(each, LIMITS, FORECAST, history=HISTORY).battery_kw for each in (load, other)
    )
    assert np.array_equal(first[: minute + 1], second[: minute + 1])
    assert not np.array_equal(first, second)


def test_history_from_the_time_simulated_is_refused_or_cut_off():
    whole = days(500, 500, 700)
    load = whole.between(MONDAY + 2 * DAY, whole.end)
    with pytest.raises(ValueError, match="see ahead"):
        simulate_battery(load, LIMITS, FORECAST, history=whole)
    given, earlier = (
        compare_battery_controls(load, LIMITS, TARIFF, history=each, target_kw=600, with_forecast=True)
        for each in (whole, whole.between(MONDAY, load.start))
    )
    assert np.array_equal(given.runs["forecast"].battery_kw, earlier.runs["forecast"].battery_kw)


def test_it_finds_the_level_that_the_battery_can_hold_through_a_long_peak():
    run = simulate_battery(days(500, 500), LIMITS, FORECAST, history=HISTORY)
    assert billed_kw(run) == pytest.approx(500 - 99 / 4, abs=0.5)


def test_on_a_day_above_all_others_the_cap_rises_before_the_battery_is_empty():
    load = days(500, 560)
    assert billed_kw(simulate_battery(load, LIMITS, FORECAST, history=HISTORY)) < 555
    fixed = BatteryPolicy(tariff=TARIFF, target_kw=476, shaving_kwh=100)
    assert billed_kw(simulate_battery(load, LIMITS, fixed)) == pytest.approx(560)


def test_with_no_history_it_learns_as_it_goes():
    run = simulate_battery(days(500, 500, 500, start=MONDAY.replace(month=4, day=30)), LIMITS, FORECAST)
    assert run.bill.months[1].peak_kw == pytest.approx(500 - 99 / 4, abs=0.5)


@pytest.mark.parametrize(("wear_per_kwh", "cycles"), [(0, 2), (100, 1), (150, 0)])
def test_it_makes_only_the_cycles_that_pay_for_their_wear(wear_per_kwh, cycles):
    # A kWh sold on-peak gains 70 won if it was bought at midday, and 129 if at night.
    policy = replace(FORECAST, target_kw=900, wear_per_kwh=wear_per_kwh)
    run = simulate_battery(days(500), LIMITS, policy, history=HISTORY)
    assert run.battery_kw.clip(min=0).sum() / 60 / 99 == pytest.approx(cycles, abs=0.1)


def test_it_never_exports_or_sells_the_reserve():
    load = days(500, 500)
    run = simulate_battery(
        replace(load, kwh=load.kwh / 10), LIMITS, replace(FORECAST, target_kw=900, reserve_kwh=40)
    )
    assert run.grid.kw.min() >= -1e-9
    assert run.soc[1440:].min() == pytest.approx(0.4)


KEPT_HISTORY = Path(__file__).parents[2] / "fixtures" / "site-history-1" / "history.json"
"""What a live site wrote after a Monday of `office_kw`. It never changes."""


def live_site(soc, base_kw=300, folder=None, **policy):
    battery = SimulatedBattery(capacity_kwh=100, soc=soc)
    files = {"peaks_file": folder / "peaks.json", "history_file": folder / "history.json"} if folder else {}
    spans = {"every": timedelta(minutes=5), "report_every": DAY}
    meter, policy = SimulatedMeter(base_kw, battery), replace(FORECAST, **policy)
    return Site(meter=meter, battery=battery, battery_policy=policy, **spans, **files), battery


async def test_a_live_site_fills_for_an_event_on_its_first_day_and_serves_it(rig):
    site, battery = live_site(0.3)
    await rig.start(site)
    event = await rig.send("LOAD_DISPATCH", "delta", (60, -90), unit=Unit.KW, lead=70)
    for minute in (71, 129):
        await rig.until(minute)
        assert (await rig.opt(event), battery.power_kw) == (Opt.IN, 90)


async def test_a_live_site_trades_on_the_prices_of_an_event(rig):
    site, battery = live_site(1.0, target_kw=900)
    await rig.start(site)
    await rig.send("ELECTRICITY_PRICE", "price", (30, 900), (30, 10), unit=Unit.parse("KRW/kWh"), lead=15)
    await rig.until(20)
    assert battery.power_kw == pytest.approx(100)  # the tariff alone would hold it for the afternoon
    await rig.until(50)
    assert battery.power_kw == pytest.approx(-100)


async def run_alone(site, clock, span):
    ven = Ven("http://127.0.0.1:1", name="site", insecure_http=True, clock=clock, longest_backoff=DAY)
    ven.attach(site)
    async with ven:
        await clock.advance(span)


def office_kw(moment):
    return 500 if 13 <= moment.astimezone(TARIFF.tz).hour < 17 else 300


async def test_a_live_site_writes_down_its_day_and_its_peak(tmp_path):
    clock = SimulatedClock(START - timedelta(hours=12), patience=timedelta(seconds=60))
    await run_alone(live_site(0.5, office_kw, tmp_path)[0], clock, DAY + timedelta(minutes=20))
    loads = json.loads((tmp_path / "history.json").read_text())["days_kw"]["2027-07-06"]
    assert (loads[4], loads[40], loads[60]) == pytest.approx((300, 300, 500))
    assert 475 < json.loads((tmp_path / "peaks.json").read_text())["peaks_kw"]["2027-07"] <= 520


@pytest.mark.parametrize("damaged", [False, True])
async def test_format_1_of_the_history_file_is_used_and_a_damaged_one_set_aside(tmp_path, damaged):
    kept = KEPT_HISTORY.read_text()
    (tmp_path / "history.json").write_text(kept.replace("300.0, ", "", 1) if damaged else kept)
    site, battery = live_site(0.5, office_kw, tmp_path)
    await run_alone(site, SimulatedClock(START, patience=timedelta(seconds=60)), timedelta(minutes=55))
    assert (battery.soc > 0.95) != damaged  # only with its history does it know of the afternoon's peak
    assert (tmp_path / "history.json.damaged").exists() == damaged
