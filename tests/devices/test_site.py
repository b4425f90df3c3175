"""A simulated battery and building under our VTN's events."""

import asyncio
import contextlib
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import pytest
from site_rig import MINUTE, START

from negawatt.devices import (
    BatteryPolicy,
    DeviceError,
    EventPolicy,
    MeterReading,
    SimulatedBattery,
    SimulatedBuilding,
    SimulatedMeter,
    Site,
)
from negawatt.market.tariffs import load_tariff
from negawatt.schemas import Opt, Quality, Target, Unit

WON = Unit.parse("KRW/kWh")


class Plant:
    """200 kW of base load, 60 kW of cooling that sheds 6.7 kW a stage, and a 100 kWh battery at 1C."""

    def __init__(self, soc=1.0, base_kw=200, building=True, **settings):
        self.battery = SimulatedBattery(capacity_kwh=100, soc=soc)
        self.hvac = SimulatedBuilding(hvac_kw=100, max_temperature_c=28)
        self.meter = SimulatedMeter(base_kw, self.battery, *[self.hvac] * building)
        self.site = Site(
            meter=self.meter, battery=self.battery, loads={"hvac": self.hvac} if building else {}, **settings
        )

    def attach(self, ven):
        self.site.attach(ven)

    async def grid_kw(self):
        return (await self.meter.read()).power_kw


def buildings(count, **settings):
    loads = {f"zone-{n}": SimulatedBuilding(hvac_kw=150) for n in range(count)}
    return Site(loads=loads, **settings), lambda: [load.stage for load in loads.values()]


async def test_simple_sheds_and_spreads_the_battery_over_the_event(rig):
    plant = Plant(battery_policy=BatteryPolicy(reserve_kwh=50))
    await rig.start(plant)
    await rig.send("SIMPLE", "level", (20, 1), (10, 0), (20, 3))
    await rig.until(5)
    assert (plant.hvac.stage, plant.battery.power_kw) == (1, pytest.approx(50 * 0.99 * 1.5))
    assert await plant.grid_kw() < 260 - 74 - 6
    await rig.until(25)
    assert plant.hvac.stage == 0
    assert plant.battery.power_kw < 0
    await rig.until(54.9)
    assert plant.hvac.stage == 3
    await rig.until(55)
    # It gave half of its 50 kWh, charged for 10 minutes, and then ran at its limit for 20.
    assert (plant.hvac.stage, plant.battery.soc) == (0, pytest.approx(0.75 + 0.91 / 6 - 1 / 3 / 0.99))


@pytest.mark.parametrize(
    ("kind", "value", "unit", "expected_kw"),
    [
        ("setpoint", 0.15, Unit.MW, 150),
        ("delta", -40_000, Unit.W, 160),
        ("multiplier", 0.9, None, 180),
        ("delta", 30, Unit.KW, 230),
    ],
)
async def test_the_battery_follows_a_dispatch(rig, kind, value, unit, expected_kw):
    plant = Plant(soc=0.5, building=False)
    await rig.start(plant)
    event = await rig.send("LOAD_DISPATCH", kind, (10, value), unit=unit)
    await rig.until(10)
    assert await rig.opt(event) is Opt.IN
    assert await plant.grid_kw() == pytest.approx(expected_kw)


async def test_loads_shed_only_what_the_battery_cannot_give(rig):
    plant = Plant()
    await rig.start(plant)
    await rig.send("LOAD_DISPATCH", "delta", (5, -90), (5, -110), unit=Unit.KW)
    await rig.until(6)
    assert (plant.hvac.stage, plant.battery.power_kw) == (0, 90)
    await rig.until(11)
    assert (plant.hvac.stage, plant.battery.power_kw) == (2, pytest.approx(110 - 40 / 3))


async def test_a_set_point_is_held_as_the_load_moves(rig):
    plant = Plant(base_kw=lambda now: 200 + (now - START) / MINUTE)
    await rig.start(plant)
    await rig.send("LOAD_DISPATCH", "setpoint", (30, 200), unit=Unit.KW)
    for minute in range(5, 35, 5):
        await rig.until(minute)
        assert await plant.grid_kw() == pytest.approx(200)


@pytest.mark.parametrize(
    ("name", "kind", "minutes", "value", "unit", "why"),
    [
        (
            "LOAD_DISPATCH",
            "delta",
            10,
            -130,
            Unit.KW,
            "asks for 130.0 kW less, and the site can give 120.0 kW",
        ),
        ("LOAD_DISPATCH", "delta", 180, -60, Unit.KW, "asks for 60.0 kW less, and the site can give 53.0 kW"),
        ("LOAD_DISPATCH", "setpoint", 10, 100, Unit.KW, "asks for 160.0 kW less"),
        ("LOAD_DISPATCH", "delta", 10, 20, Unit.KW, "asks for 20.0 kW more, and the site can take 0.0 kW"),
        ("LOAD_DISPATCH", "delta", 10, -1, Unit.KVAR, "cannot convert kVAR to kW"),
        ("CHARGE_STATE", "setpoint", 60, 150, Unit.KWH, "a charge of 150% is outside 0% to 100%"),
        ("CHARGE_STATE", "multiplier", 10, 0.2, None, "cannot go from 100% to 20% in time"),
    ],
)
async def test_it_opts_out_of_what_it_cannot_deliver(rig, caplog, name, kind, minutes, value, unit, why):
    plant = Plant()
    await rig.start(plant)
    event = await rig.send(name, kind, (minutes, value), unit=unit)
    await rig.until(6)
    assert await rig.opt(event) is Opt.OUT
    assert why in caplog.text
    assert (plant.hvac.stage, plant.battery.power_kw) == (0, 0)


async def test_energy_promised_to_one_event_is_not_promised_to_the_next(rig):
    await rig.start(Plant(building=False))
    first = await rig.send("LOAD_DISPATCH", "delta", (60, -80), unit=Unit.KW, lead=30)
    await rig.until(3)
    second = await rig.send("LOAD_DISPATCH", "delta", (60, -80), unit=Unit.KW, lead=87)
    await rig.until(6)
    later = await rig.send("LOAD_DISPATCH", "delta", (60, -80), unit=Unit.KW, lead=200)
    await rig.until(9)
    assert [await rig.opt(event) for event in (first, second, later)] == [Opt.IN, Opt.OUT, Opt.IN]


async def test_an_event_is_judged_again_just_before_it_starts(rig):
    plant = Plant(building=False)
    await rig.start(plant)
    plant.battery.online = False
    event = await rig.send("LOAD_DISPATCH", "delta", (10, -50), unit=Unit.KW, lead=20)
    await rig.until(4)
    assert await rig.opt(event) is Opt.IN
    await rig.until(6)
    assert await rig.opt(event) is Opt.OUT


async def test_it_stops_arbitrage_and_charges_ahead_of_a_known_event(rig):
    plant = Plant(
        soc=0.2, building=False, battery_policy=BatteryPolicy(tariff=load_tariff("kepco-general-b-hv-a-2023"))
    )
    await rig.start(plant)
    await rig.until(62)
    assert plant.battery.power_kw == 100  # on-peak hours have begun
    event = await rig.send("LOAD_DISPATCH", "delta", (30, -100), unit=Unit.KW, lead=50)
    await rig.until(112)
    assert await rig.opt(event) is Opt.IN
    assert plant.battery.soc > 0.8
    await rig.until(141.9)
    assert plant.battery.power_kw == 100


@pytest.mark.parametrize(
    ("kind", "value", "unit", "soc"),
    [("setpoint", 80, Unit.KWH, 0.8), ("delta", -15_000, Unit.WH, 0.85), ("multiplier", 0.75, None, 0.75)],
)
async def test_it_goes_to_a_charge_state_and_stays(rig, kind, value, unit, soc):
    plant = Plant(building=False)
    await rig.start(plant)
    await rig.send("CHARGE_STATE", kind, (30, value), unit=unit)
    await rig.until(31)
    assert (plant.battery.soc, plant.battery.power_kw) == (pytest.approx(soc, abs=0.005), 0)
    assert (await rig.readings("battery-soc"))[-1].value == pytest.approx(soc * 100, abs=0.5)


@pytest.mark.parametrize(
    ("kind", "values", "unit"),
    [
        ("price", (100, 250, 900), WON),
        ("priceRelative", (0, 150, 800), WON),
        ("priceMultiplier", (1, 2.5, 9), None),
    ],
)
async def test_prices_choose_the_stage(rig, kind, values, unit):
    site, stages = buildings(1, event_policy=EventPolicy(price_levels=(200, 400, 800), normal_price=100))
    await rig.start(site)
    await rig.send("ELECTRICITY_PRICE", kind, *((2, value) for value in values), unit=unit)
    seen = []
    for minute in (5, 7, 9, 11):
        await rig.until(minute)
        seen += stages()
    assert seen == [0, 1, 3, 0]


@pytest.mark.parametrize(
    ("by_stage", "expected"),
    [(False, [[2, 2, 0], [2, 0, 0], [0, 0, 0]]), (True, [[2, 2, 1], [2, 2, 0], [2, 1, 0]])],
)
async def test_recovery_is_staggered(rig, by_stage, expected):
    site, stages = buildings(3, event_policy=EventPolicy(stagger=MINUTE * 1.5, recover_by_stage=by_stage))
    await rig.start(site)
    await rig.simple(2, 5)
    before = [2, 2, 2]
    for step, after in enumerate(expected):
        await rig.until(10 + step * 1.5 - 0.01)
        assert stages() == before
        await rig.until(10 + step * 1.5)
        assert stages() == (before := after)


async def test_shutdown_releases_everything_at_once(rig):
    site, stages = buildings(3)
    await rig.start(site)
    await rig.simple(3, 0)
    await rig.until(6)
    assert stages() == [3, 3, 3]
    await rig.ven.stop()
    assert stages() == [0, 0, 0]


async def test_cancellation_releases(rig):
    site, stages = buildings(1)
    await rig.start(site)
    event = await rig.simple(3, 60)
    await rig.until(6)
    assert stages() == [3]
    await rig.vtn.cancel_event(event)
    await rig.until(9)
    assert stages() == [0]


async def test_a_comfort_limit_overrules_the_event(rig):
    hvac = SimulatedBuilding(hvac_kw=100, max_temperature_c=24, time_constant=timedelta(hours=2))
    await rig.start(Site(loads={"hvac": hvac}))
    await rig.simple(3, 60)
    trace = []
    for minute in range(5, 60):
        await rig.until(minute)
        trace.append((hvac.stage, hvac.temperature_c))
    assert 24 <= max(temperature for _, temperature in trace) < 24.1
    assert 2 <= sum(a != b for (a, _), (b, _) in pairwise(trace)) <= 4
    assert (await rig.readings("hvac-temperature"))[-1].unit == Unit.CELSIUS


async def test_a_manual_override_releases_opts_out_and_shows_in_the_status_report(rig):
    plant = Plant()
    await rig.start(plant)
    event = await rig.simple(2, 30)
    await rig.until(6)
    plant.site.manual_override = True
    await rig.until(7)
    assert (plant.hvac.stage, plant.battery.commanded_kw) == (0, None)
    other = await rig.simple(1, 5, lead=60)
    await rig.until(11)
    assert [await rig.opt(event), await rig.opt(other)] == [Opt.OUT, Opt.OUT]
    assert (await rig.readings("status"))[-1].status.manual_override
    plant.site.manual_override = False
    await rig.until(16)
    assert (await rig.opt(event), plant.hvac.stage) == (Opt.IN, 2)
    assert not (await rig.readings("status"))[-1].status.manual_override


async def test_a_lost_meter_releases_the_battery_but_not_the_building(rig):
    plant = Plant()
    await rig.start(plant)
    await rig.simple(2, 30)
    await rig.until(6)
    plant.meter.online = False
    await rig.until(11)
    assert (plant.hvac.stage, plant.battery.commanded_kw) == (2, None)
    assert (await rig.readings("power"))[-1].quality == Quality.BAD_COMM_FAILURE
    assert not (await rig.readings("status"))[-1].status.online
    plant.meter.online = True
    await rig.until(11.2)
    assert plant.battery.power_kw == 100


async def test_a_driver_that_hangs_raises_or_repeats_itself_harms_only_its_own_device(rig):
    class Hangs(SimulatedBuilding):
        async def read(self):
            if rig.clock.now() > START + 5 * MINUTE:
                await asyncio.Event().wait()
            return await super().read()

    class Raises(SimulatedBuilding):
        async def shed(self, stage):
            await super().shed(stage)
            raise KeyError(stage)

    class Stale(SimulatedBuilding):
        async def read(self):
            return replace(await super().read(), measured_at=START + 2 * MINUTE)

    loads = {kind.__name__: kind(hvac_kw=10) for kind in (Hangs, Raises, Stale, SimulatedBuilding)}
    await rig.start(Site(loads=loads, timeout=timedelta(seconds=0.2), report_every=60 * MINUTE))
    await rig.simple(1, 30)
    await rig.until(5)
    assert [load.stage for load in loads.values()] == [1, 0, 1, 1]
    await rig.until(5.2)
    assert [load.stage for load in loads.values()] == [0, 0, 0, 1]


async def test_a_load_that_keeps_refusing_is_rested_and_the_battery_stands_in(rig):
    tries = []

    class Refuses(SimulatedBuilding):
        async def shed(self, stage):
            tries.append((rig.clock.now() - START) / MINUTE)
            raise DeviceError("refused")

    battery = SimulatedBattery(capacity_kwh=100, soc=1)
    loads = {"hvac": Refuses(hvac_kw=300)}
    await rig.start(Site(meter=SimulatedMeter(200, battery), battery=battery, loads=loads))
    await rig.send("LOAD_DISPATCH", "delta", (30, -110), unit=Unit.KW)
    await rig.until(11)
    assert battery.power_kw == 100  # and not the 90 kW that would do beside the load's first stage
    assert not (await rig.readings("status"))[-1].status.online
    await rig.until(19)
    assert [round(later - earlier) for earlier, later in pairwise(tries)] == [0, 1, 2, 4]


async def test_a_command_in_flight_at_shutdown_cannot_follow_the_release(rig):
    entered = asyncio.Event()

    class Slow(SimulatedBuilding):
        """Its release is still owed when the event comes, and then outlasts a cancellation."""

        async def release(self):
            if not rig.ven.in_force("SIMPLE") and not entered.is_set():
                raise DeviceError("not yet")
            if not entered.is_set():
                entered.set()
                with contextlib.suppress(asyncio.CancelledError):  # as asyncio.wait_for can, in Python 3.11
                    await asyncio.Event().wait()
                await asyncio.sleep(0.01)
            await super().release()

    class Hangs(SimulatedBuilding):
        async def shed(self, stage):
            await asyncio.Event().wait()

    slow = Slow(hvac_kw=10)
    await rig.start(Site(loads={"slow": slow, "other": Hangs(hvac_kw=10)}))
    await rig.simple(1, 30, lead=3)
    advancing = asyncio.create_task(rig.until(5))
    await entered.wait()
    await rig.ven.stop()
    await advancing
    assert slow.stage == 0


@pytest.mark.parametrize(("keep_charged", "between_kw"), [(False, None), (True, -100)])
async def test_between_events_a_battery_is_released_unless_it_has_a_task(rig, keep_charged, between_kw):
    plant = Plant(soc=0.5, building=False, battery_policy=BatteryPolicy(keep_charged=keep_charged))
    await rig.start(plant)
    assert plant.battery.commanded_kw == between_kw
    await rig.send("LOAD_DISPATCH", "delta", (5, -40), unit=Unit.KW)
    seen = []
    for minute in (4, 5, 10):
        await rig.until(minute)
        seen.append(plant.battery.commanded_kw)
    assert seen == [-100, 40, between_kw]


async def test_demand_control_holds_the_metered_quarter_hours_even_against_an_event(rig):
    def base_kw(now):
        return 290 if 20 <= (now - START) / MINUTE < 40 else 200

    plant = Plant(soc=0.3, base_kw=base_kw, building=False, battery_policy=BatteryPolicy(target_kw=250))
    await rig.start(plant)
    await rig.send("CHARGE_STATE", "multiplier", (60, 1.0))
    totals = []
    for minute in range(0, 61, 15):
        await rig.until(minute)
        totals.append((await plant.meter.read()).imported_kwh)
    demands = [(after - before) * 4 for before, after in pairwise(totals)]
    assert all(235 < demand <= 250.001 for demand in demands)
    assert sum(reading.value for reading in await rig.readings("energy")) == pytest.approx(
        totals[-1], rel=0.1
    )


async def test_an_impossible_reading_does_not_raise_the_target(rig):
    class Glitches(SimulatedMeter):
        async def read(self):
            reading = await super().read()
            return MeterReading(power_kw=32767 if rig.clock.now() == START + 5 * MINUTE else reading.power_kw)

    battery = SimulatedBattery(capacity_kwh=100, soc=1)
    policy = BatteryPolicy(target_kw=250, max_kw=500)
    await rig.start(Site(meter=Glitches(270, battery), battery=battery, battery_policy=policy))
    await rig.until(20)
    assert battery.power_kw == pytest.approx(20)


@pytest.mark.parametrize("tariff", [None, "kepco-industrial-b-hv-a-2024"])
async def test_a_raised_target_outlasts_a_restart(rig, tmp_path, tariff):
    policy = BatteryPolicy(target_kw=250, shaving_kwh=100, tariff=tariff and load_tariff(tariff))
    settings = {"building": False, "battery_policy": policy, "peaks_file": tmp_path / "peaks.json"}
    await rig.start(Plant(base_kw=400, **settings))
    await rig.until(16)
    await rig.ven.stop()
    assert settings["peaks_file"].read_text() == '{"format": 1, "peaks_kw": {"2027-07": 300.0}}'

    plant = Plant(base_kw=320, **settings)
    await rig.start(plant)
    await rig.until(18)
    assert await plant.grid_kw() == pytest.approx(300)


async def test_a_peak_that_cannot_be_written_down_does_not_stop_the_control(rig, tmp_path, caplog):
    policy = BatteryPolicy(target_kw=250)
    plant = Plant(base_kw=400, building=False, battery_policy=policy, peaks_file=tmp_path / "gone/peaks.json")
    await rig.start(plant)
    await rig.until(17)
    assert caplog.text.count("a restart will forget") == 1
    assert plant.battery.power_kw == pytest.approx(100)


async def test_two_sites_on_one_ven_answer_only_their_own_events(rig):
    (north, north_stages), (south, south_stages) = (
        buildings(1, resource="north"),
        buildings(1, resource="south"),
    )
    await rig.start(north, south)
    await rig.simple(2, 5, within=Target(resource_ids=("south",)))
    await rig.simple(1, 10, lead=10)
    await rig.until(6)
    assert north_stages() + south_stages() == [0, 2]
    await rig.until(11)
    assert north_stages() + south_stages() == [1, 1]
    north.manual_override = True
    await rig.until(13)
    assert north_stages() + south_stages() == [0, 1]
    north.manual_override = False
    await rig.until(15)
    assert north_stages() + south_stages() == [1, 1]
