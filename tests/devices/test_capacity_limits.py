"""Import and export limits: a ceiling, and never a set point."""

import pytest

from negawatt.devices import BatteryPolicy, SimulatedBattery, SimulatedBuilding, SimulatedMeter, Site
from negawatt.schemas import Opt, Unit

IMPORT, EXPORT = "x-IMPORT_CAPACITY_LIMIT", "x-EXPORT_CAPACITY_LIMIT"


def plant(base_kw, soc, *loads, **policy):
    battery = SimulatedBattery(capacity_kwh=100, soc=soc)
    meter = SimulatedMeter(base_kw, battery, *loads)
    named = {f"load-{n}": load for n, load in enumerate(loads)}

    async def grid_kw():
        return pytest.approx((await meter.read()).power_kw)

    return (
        Site(meter=meter, battery=battery, loads=named, battery_policy=BatteryPolicy(**policy)),
        battery,
        grid_kw,
    )


@pytest.mark.parametrize(("unit", "per_kw"), [(Unit.KW, 1), (Unit.W, 1000), (None, 1)])
async def test_an_import_limit_is_held_and_never_raises_the_load(rig, unit, per_kw):
    site, battery, grid_kw = plant(200, 1.0)
    await rig.start(site)
    await rig.send(IMPORT, "setpoint", (10, 250 * per_kw), (10, 160 * per_kw), unit=unit)
    await rig.until(10)
    assert await grid_kw() == 200
    await rig.until(20)
    assert await grid_kw() == 160
    await rig.until(25)
    assert battery.commanded_kw is None


async def test_charging_takes_only_the_room_under_the_limit(rig):
    site, _, grid_kw = plant(200, 0.1, keep_charged=True)
    await rig.start(site)
    await rig.send(IMPORT, "setpoint", (10, 230), unit=Unit.KW)
    await rig.until(4)
    assert await grid_kw() == 300
    await rig.until(6)
    assert await grid_kw() == 230


async def test_a_battery_under_its_own_control_is_taken_over_when_it_would_break_the_limit(rig):
    site, battery, grid_kw = plant(200, 0.1)
    await rig.start(site)
    await rig.send(IMPORT, "setpoint", (20, 230), unit=Unit.KW, lead=0)
    await rig.until(3)
    battery.commanded_kw = -80
    for minute in (4, 5, 6):
        await rig.until(minute)
        assert (await grid_kw(), battery.commanded_kw) == (200, 0)


async def test_loads_shed_what_the_battery_cannot_give_and_a_shortfall_is_logged(rig, caplog):
    hvac = SimulatedBuilding(hvac_kw=100)
    site, battery, _ = plant(200, 0.0, hvac)
    await rig.start(site)
    event = await rig.send(IMPORT, "setpoint", (10, 255), (10, 100), unit=Unit.KW, lead=0)
    for minute in range(3, 10):  # though the room's first saving is far above the stage's 6.7 kW
        await rig.until(minute)
        assert (hvac.stage > 0, caplog.text) == (True, "")
    await rig.until(12)
    assert (hvac.stage, await rig.opt(event)) == (3, Opt.IN)
    assert caplog.text.count("cannot hold its capacity limit") == 1
    await rig.until(20)
    assert (hvac.stage, battery.commanded_kw) == (0, None)


async def test_the_battery_fills_ahead_of_a_limit_that_will_bind(rig):
    site, battery, _ = plant(200, 0.0)
    await rig.start(site)
    await rig.send(IMPORT, "setpoint", (10, 150), unit=Unit.KW, lead=30)
    await rig.until(4)
    assert battery.power_kw == -100


async def test_an_export_limit_stores_the_sun_and_outranks_an_event(rig):
    site, _, grid_kw = plant(-50, 0.5, allow_export=True)
    await rig.start(site)
    await rig.send(EXPORT, "setpoint", (10, 20), (10, 70), unit=Unit.KW)
    await rig.until(6)
    assert await grid_kw() == -20
    await rig.simple(3, 10, lead=9)
    await rig.until(16)
    assert await grid_kw() == -70


async def test_a_limit_needs_a_meter_and_real_power(rig, caplog):
    await rig.start(Site(loads={"hvac": SimulatedBuilding(hvac_kw=100)}))
    events = [await rig.send(IMPORT, "setpoint", (10, 50), unit=unit) for unit in (Unit.KW, Unit.KVA)]
    await rig.until(3)
    assert [await rig.opt(event) for event in events] == [Opt.OUT] * 2
    assert "no meter to steer by" in caplog.text
