"""The controller over recorded load: worked cases, and properties that hold for any load."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import shared

from negawatt.devices import (
    BatteryLimits,
    BatteryPolicy,
    SimulatedBattery,
    SimulatedBuilding,
    SimulatedMeter,
    compare_battery_controls,
    simulate_battery,
    tune_battery,
)
from negawatt.market import MeterSeries, read_meter
from negawatt.market.tariffs import load_tariff
from negawatt.ven import SimulatedClock

TARIFF = load_tariff("kepco-industrial-b-hv-a-2013")
TUESDAY = datetime(2018, 7, 3, tzinfo=TARIFF.tz)
MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
LIMITS = BatteryLimits(capacity_kwh=100, max_charge_kw=100, max_discharge_kw=100)
HOLD = BatteryPolicy(tariff=TARIFF, target_kw=500, shaving_kwh=100)
TEN = 10 * 60


def minutes(kw, start=TUESDAY):
    return MeterSeries(start=start, interval=MINUTE, kwh=np.asarray(kw, dtype=float) / 60, tz=TARIFF.tz)


def day(*changes, days=1):
    """300 kW, but for (first minute, length, kW)."""
    kw = np.full(1440 * days, 300.0)
    for first, length, value in changes:
        kw[first : first + length] = value
    return minutes(kw)


def test_demand_control_makes_up_for_the_minute_that_conventional_control_misses():
    load = day((TEN, 15, 575))
    assert simulate_battery(load, LIMITS, replace(HOLD, demand_control=False)).grid.peak_kw == pytest.approx(
        505
    )
    run = simulate_battery(load, LIMITS, HOLD)
    assert run.grid.peak_kw == pytest.approx(500)
    assert run.battery_kw[TEN + 1] == pytest.approx(75 * 15 / 14)


def test_below_the_release_line_a_high_load_is_left_alone():
    load = day((TEN + 10, 4, 600))
    assert simulate_battery(load, LIMITS, HOLD).battery_kw.max() == 100
    assert simulate_battery(load, LIMITS, replace(HOLD, max_kw=700)).battery_kw.max() == 0


def test_the_grid_is_kept_under_the_maximum_line_even_off_peak():
    run = simulate_battery(day((300, 30, 750)), LIMITS, replace(HOLD, max_kw=700))
    assert run.battery_kw[301:330] == pytest.approx(50)


def test_a_target_that_cannot_be_held_is_raised_to_what_was_metered():
    run = simulate_battery(day((TEN, 15, 700), (TEN + 240, 15, 590)), LIMITS, HOLD)
    assert run.grid.peak_kw == pytest.approx(700 - 100 * 14 / 15)
    assert run.battery_kw[TEN + 240 : TEN + 260].max() == 0


def test_a_passing_spike_does_not_raise_the_target():
    run = simulate_battery(day((TEN, 1, 1500), (TEN + 240, 15, 560)), LIMITS, HOLD)
    assert run.grid.peak_kw == pytest.approx(500)


@pytest.mark.parametrize("demand_control", [True, False])
def test_small_misses_do_not_make_the_target_creep_up(demand_control):
    """The load rises by 30 kW in the last minute of each period, which costs 2 kW every time."""
    load = day((TEN - 15, 255, 510), *((TEN + 14 + 15 * n, 1, 540) for n in range(0, 16, 2)))
    run = simulate_battery(load, LIMITS, replace(HOLD, demand_control=demand_control))
    assert run.grid.peak_kw == pytest.approx(502)


@pytest.mark.parametrize(("month", "second_peak_kw"), [(7, 590), (5, 500)])
def test_a_raised_target_lasts_as_long_as_the_ratchet(month, second_peak_kw):
    load = replace(
        day((TEN, 15, 700), (1440 + TEN, 15, 590), days=2), start=TUESDAY.replace(month=month, day=31)
    )
    assert simulate_battery(load, LIMITS, HOLD).bill.months[1].peak_kw == pytest.approx(second_peak_kw)


def test_only_demand_control_draws_on_the_reserve():
    policy = replace(HOLD, reserve_kwh=30, shaving_kwh=0)
    assert simulate_battery(day(), LIMITS, policy).soc[TEN:].min() == pytest.approx(0.3)
    late = day((TEN + 240, 15, 560))
    assert simulate_battery(late, LIMITS, policy).grid.peak_kw == pytest.approx(500)
    assert simulate_battery(
        late, LIMITS, replace(policy, demand_control=False)
    ).grid.peak_kw == pytest.approx(560)


def test_arbitrage_buys_off_peak_and_sells_on_peak_unless_wear_costs_more():
    run = simulate_battery(day(), LIMITS, BatteryPolicy(tariff=TARIFF))
    assert run.battery_kw[: 9 * 60].sum() / 60 == pytest.approx(-100 / 0.91)
    assert run.battery_kw[TEN : TEN + 120].sum() / 60 == pytest.approx(99)
    bought = 100 / 0.91 + 100  # the next charge begins at 23:00
    assert float(run.benefit_per_kwh) == pytest.approx((99 * 191.1 - bought * 56.1) * 1.137 / 100, abs=0.03)
    assert (
        simulate_battery(day(), LIMITS, BatteryPolicy(tariff=TARIFF, wear_per_kwh=130)).battery_kw.max() == 0
    )


def test_tuning_finds_what_the_battery_can_hold_and_frees_it_afterwards():
    load = day((TEN, 120, 600), days=2)
    policy = tune_battery(load, LIMITS, BatteryPolicy(tariff=TARIFF))
    assert policy.target_kw == pytest.approx(600 - 99 / 2, abs=2)
    assert policy.reserve_kwh + policy.shaving_kwh[9] > 95
    assert policy.shaving_kwh[13] == 0
    assert simulate_battery(load, LIMITS, policy).grid.peak_kw < 553


def test_tuning_carries_over_what_a_night_cannot_put_back():
    load = day(*((1440 * n + 9 * 60, 9 * 60, 600) for n in (1, 2, 3)), days=4)
    limits = BatteryLimits(capacity_kwh=2500, max_charge_kw=2500, max_discharge_kw=2500)
    policy = tune_battery(load, limits, BatteryPolicy(tariff=TARIFF, target_kw=425))
    assert policy.shaving_kwh[23] > 0
    assert simulate_battery(load, limits, policy).bill.months[0].peak_kw < 430


@st.composite
def cases(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    kw = np.repeat(random.uniform(-100, 700, 48), 5) + random.normal(
        0, draw(st.sampled_from([0, 5, 80])), 240
    )
    limits = BatteryLimits(
        capacity_kwh=draw(st.floats(1, 500)),
        max_charge_kw=draw(st.floats(0, 500)),
        max_discharge_kw=draw(st.floats(0, 500)),
        min_soc=draw(st.floats(0, 0.4)),
        max_soc=draw(st.floats(0.5, 1)),
        charge_efficiency=draw(st.floats(0.5, 1)),
        discharge_efficiency=draw(st.floats(0.5, 1)),
    )
    policy = BatteryPolicy(
        tariff=TARIFF,
        target_kw=draw(st.none() | st.floats(1, 600)),
        demand_control=draw(st.booleans()),
        max_kw=draw(st.none() | st.floats(600, 900)),
        reserve_kwh=draw(st.floats(0, 100)),
        shaving_kwh=draw(st.floats(0, 100)),
        allow_export=draw(st.booleans()),
    )
    return minutes(kw, TUESDAY + 7 * HOUR + HOUR * draw(st.sampled_from([0, 0, 1, 14]))), limits, policy


@given(cases())
def test_energy_balances_and_limits_hold(case):
    load, limits, policy = case
    run = simulate_battery(load, limits, policy)
    power = run.battery_kw
    assert -limits.max_charge_kw <= power.min() <= power.max() <= limits.max_discharge_kw
    assert limits.min_soc - 1e-9 <= run.soc.min() <= run.soc.max() <= limits.max_soc + 1e-9
    stored = np.cumsum(
        -power.clip(max=0) * limits.charge_efficiency - power.clip(min=0) / limits.discharge_efficiency
    )
    assert (run.soc - limits.min_soc) * limits.capacity_kwh == pytest.approx(stored / 60, abs=1e-6)
    assert run.grid.total_kwh == pytest.approx(load.total_kwh - power.sum() / 60)
    if not policy.allow_export:
        assert (power[1:] <= load.kw[:-1].clip(min=0) + 1e-9).all()


@settings(max_examples=40)
@given(cases(), st.integers(0, 239))
def test_the_controller_never_sees_the_future(case, minute):
    load, limits, policy = case
    other = replace(load, kwh=np.concatenate([load.kwh[:minute], load.kwh[minute:] * 3 + 1]))
    first, second = (simulate_battery(each, limits, policy).battery_kw for each in (load, other))
    assert (first[: minute + 1] == second[: minute + 1]).all()


def test_two_weeks_of_the_steel_plant_rank_the_controls():
    year = read_meter(shared("data/steel_gwangyang_2018_15min.csv.gz"), tz="Asia/Seoul")
    load = year.between(*(datetime(2018, 11, date, tzinfo=TARIFF.tz) for date in (12, 26)))
    limits = BatteryLimits(capacity_kwh=63, max_charge_kw=63, max_discharge_kw=63)
    comparison = compare_battery_controls(load, limits, TARIFF)
    none, conventional, controlled = (run.grid.peak_kw for run in comparison.runs.values())
    assert none == pytest.approx(628.72)
    assert none - 63 <= controlled < conventional < none
    assert any("tuned on the very load" in note for note in comparison.notes)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (day((5, 1, np.nan)), "gaps"),
        (day().resample(HOUR), "in minutes"),
        (minutes([1] * 20), "whole quarter hours"),
    ],
)
def test_unusable_load_is_refused(load, message):
    with pytest.raises(ValueError, match=message):
        simulate_battery(load, LIMITS, HOLD)


async def test_the_simulated_battery_keeps_its_limits_and_the_meter_counts_it():
    clock, battery = (
        SimulatedClock(TUESDAY),
        SimulatedBattery(capacity_kwh=100, c_rate=0.5, soc=0.5, max_soc=0.9),
    )
    meter = SimulatedMeter(10, battery)
    await meter.open(clock)
    await battery.set_power(-500)
    assert battery.power_kw == -50
    await clock.advance(2 * HOUR)
    assert (battery.soc, battery.power_kw) == (pytest.approx(0.9), pytest.approx(0))
    assert (await meter.read()).imported_kwh == pytest.approx(20 + 40 / 0.91)


@pytest.mark.parametrize(("heating", "outdoor_c", "shed_c"), [(False, 32, 25), (True, 14, 21)])
async def test_the_simulated_building_saves_first_much_then_what_it_promised_and_rebounds(
    heating, outdoor_c, shed_c
):
    clock, building = (
        SimulatedClock(TUESDAY),
        SimulatedBuilding(hvac_kw=100, heating=heating, outdoor_c=outdoor_c),
    )
    await building.open(clock)
    assert building.power_kw == pytest.approx(60)
    await building.shed(2)
    assert building.power_kw == 0
    await clock.advance(12 * HOUR)
    assert building.temperature_c == pytest.approx(shed_c)
    assert building.power_kw == pytest.approx(60 - building.stages_kw[1])
    await building.release()
    assert building.power_kw == 100
