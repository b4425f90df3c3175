"""SunSpec devices as they come in the field, laid out by the SunSpec Alliance's own model files."""

import json
from itertools import accumulate

import pytest
from equipment import sunspec_device
from reference import shared

from negawatt.devices._drivers import _sunspec_map as ours
from negawatt.devices._drivers._sunspec_status import ALARMS, STATES
from negawatt.schemas import Opt, Unit

STORED_AS = {"enum16": "uint16", "bitfield16": "uint16", "count": "uint16", "sunssf": "int16"}
STORED_AS |= {"bitfield32": "uint32", "acc32": "uint32"}
LINK = '[links.a]\nprotocol = "modbus"\nhost = "127.0.0.1"\nport = {}\n'
METER = '[meter]\ndriver = "sunspec"\nlink = "a"\n'
BATTERY = '[battery]\ndriver = "sunspec"\nlink = "a"\ncapacity_kwh = 20\n'
RATED = "max_charge_kw = 10\nmax_discharge_kw = 10\n"
EXPORT = "control.allow_export = true\n"

INVERTER = (103, 50, {14: 0, 15: 0})
STORAGE = (124, 24, {2: 10000, 5: 0, 8: 9000, 12: 10000, 13: 10000, 15: 0, 18: 0, 22: -2, 25: -2})
SET_POINT = (704, 65, {22: 0, 23: 0, 24: 0, 25: 0, 30: 1, 31: 0, 32: 0, 55: 0})
CHARGE = (713, 7, {4: 900, 8: -1})
GRID = (203, 105, {18: 2000, 22: 0})


def points(group):
    offsets = accumulate((point["size"] for point in group["points"]), initial=0)
    return {
        point["name"]: point | {"offset": at} for point, at in zip(group["points"], offsets, strict=False)
    }


def model_file(number):
    return json.loads(shared(f"equipment/sunspec/model_{number}.json").read_bytes())["group"]


def with_points(model, changes):
    return (*model[:2], model[2] | changes)


def settings(device, model, *offsets):
    return tuple(device.signed(device.at[model] + offset) for offset in offsets)


def dc_inputs(*modules):
    registers = {4: 0, 8: len(modules)}
    for place, (label, watts) in enumerate(modules):
        registers[21 + 20 * place] = watts
        text = label.encode().ljust(16, b"\0")
        registers |= {11 + 20 * place + n: int.from_bytes(text[2 * n : 2 * n + 2]) for n in range(8)}
    return (160, 8 + 20 * len(modules), registers)


@pytest.mark.parametrize("number", [103, 120, 121, 124, 160, 203, 701, 702, 704, 713, 715, 802])
def test_our_points_states_and_alarms_are_those_of_the_published_model(number):
    theirs = points(model_file(number))
    for name, field in ours.MODELS[number].items():
        point = theirs[name]
        factor = theirs[point["sf"]]["offset"] if "sf" in point else None
        assert field == (point["offset"], STORED_AS.get(point["type"], point["type"]), factor), name
        symbols = {each["value"]: each["name"] for each in point.get("symbols", ())}
        assert all(symbols[value] == state for value, (state, _) in STATES.get((number, name), {}).items())
        if (number, name) in ALARMS:
            assert dict(enumerate(ALARMS[number, name])) == symbols
    if number == 160:
        block = model_file(160)["groups"][0]
        module = points(block)
        assert sum(point["size"] for point in theirs.values()) == ours.FIRST_MODULE
        assert sum(point["size"] for point in block["points"]) == ours.MODULE_LENGTH
        assert module["DCW"]["offset"] == ours.MODULE_POWER
        assert slice(module["IDStr"]["offset"], module["DCA"]["offset"]) == ours.MODULE_LABEL


@pytest.mark.parametrize(
    ("keys", "power_kw", "total_kwh"),
    [("invert = true", 2, 7), ("reversed_ct = true", 2, 3), ("invert = true\nreversed_ct = true", -2, 3)],
)
async def test_invert_changes_only_the_sign_and_a_reversed_ct_the_counters_too(
    rig, site_file, keys, power_kw, total_kwh
):
    async with sunspec_device((203, 105, {18: -2000, 22: 0, 38: 0, 39: 9, 46: 0, 47: 9, 54: 3})) as device:
        await rig.start(site_file(LINK.format(device.port) + METER + keys))
        await rig.until(6)
        device.registers[device.at[203] + 39] += 3
        device.registers[device.at[203] + 47] += 7
        await rig.until(16)
        assert {each.value for each in await rig.readings("power")} == {power_kw}
        assert sum(each.value for each in await rig.readings("energy")) == total_kwh
        await rig.ven.stop()


@pytest.mark.parametrize(
    ("model", "length", "registers", "logged", "opt"),
    [
        (103, 50, {14: 0, 15: 0, 38: 7}, "103.St FAULT", Opt.OUT),
        (103, 50, {14: 0, 15: 0, 38: 2, 40: 0, 41: 0}, "", Opt.IN),
        (103, 50, {14: 0, 15: 0, 40: 0, 41: 1 << 7}, "103.Evt1 OVER_TEMP", Opt.OUT),
        (103, 50, {14: 0, 15: 0, 40: 0, 41: 1 << 5}, "", Opt.IN),
        (701, 153, {5: 0, 10: 0, 116: 0}, "701.ConnSt DISCONNECTED", Opt.OUT),
        (701, 153, {6: 1, 7: 0, 10: 0, 116: 0}, "701.Alrm MANUFACTURER_ALRM", Opt.OUT),
        (713, 7, {6: 2}, "713.Sta ERROR", Opt.OUT),
        (713, 7, {6: 1}, "warns of 713.Sta WARNING", Opt.IN),
        (715, 7, {2: 1}, "manual override", Opt.OUT),
        (802, 62, {22: 99}, "802.State FAULT", Opt.OUT),
        (802, 62, {22: 5}, "SOC PROTECTION", Opt.OUT),
        (802, 62, {26: 0, 27: 1 << 2}, "warns of 802.Evt1 OVER_TEMP_WARNING", Opt.IN),
    ],
)
async def test_a_fault_or_local_control_opts_out_and_a_warning_does_not(
    rig, site_file, caplog, model, length, registers, logged, opt
):
    models = {103: INVERTER, 124: STORAGE, model: (model, length, registers)}
    async with sunspec_device(*models.values()) as device:
        await rig.start(
            site_file(EXPORT + LINK.format(device.port) + BATTERY + 'ignore_alarms = ["CABINET_OPEN"]')
        )
        event = await rig.simple(1, 10, lead=2)
        await rig.until(3)
        assert await rig.opt(event) is opt
        assert bool(device.writes) == (opt is Opt.IN)
        assert logged in caplog.text
        await rig.ven.stop()


async def test_a_faulted_battery_stays_out_of_a_distant_event_until_it_is_mended(rig, site_file):
    async with sunspec_device(with_points(INVERTER, {38: 7}), STORAGE) as device:
        await rig.start(site_file(EXPORT + LINK.format(device.port) + BATTERY))
        event = await rig.simple(1, 10, lead=600)
        await rig.until(3)
        assert await rig.opt(event) is Opt.OUT
        device.registers[device.at[103] + 38] = 4
        await rig.until(6)
        assert await rig.opt(event) is Opt.IN
        await rig.ven.stop()


async def test_a_heartbeat_that_stops_releases_the_battery(rig, site_file):
    async with sunspec_device(INVERTER, STORAGE, (802, 62, {18: 1})) as device:
        await rig.start(
            site_file("control.keep_charged = true\n" + EXPORT + LINK.format(device.port) + BATTERY)
        )
        await rig.until(5)
        assert settings(device, 124, 5) == (3,)  # a counter that has never moved is not implemented
        device.registers[device.at[802] + 18] = 2
        await rig.until(11)
        assert settings(device, 124, 5) == (0,)
        await rig.ven.stop()


SUN = [("MPPT 1", 4000), ("MPPT 2", 4000)]


@pytest.mark.parametrize(
    ("model", "keys", "guessed"),
    [
        (dc_inputs(("StCha 1", 1500), *SUN, ("StDisCha 4", 0)), "", False),
        (dc_inputs(*SUN, *[("MPPT", 0)] * 3, ("StCha", 1500), ("StDisCha", 0)), "", False),
        (dc_inputs(("A", 0), ("B", 1500), *SUN), "storage_modules = [2, 1]", False),
        (dc_inputs(("", 4000), ("", 4000), ("", 1500), ("", 0)), "", True),
        (dc_inputs(*SUN), "", True),
        ((802, 62, {16: 4, 47: 1500, 63: 0}), "", False),
    ],
    ids=["labels", "seven-inputs", "stated", "no-labels", "strings-only", "802"],
)
async def test_the_sun_on_a_hybrid_inverter_is_not_battery_power(
    rig, site_file, caplog, model, keys, guessed
):
    async with sunspec_device(with_points(INVERTER, {14: 6500}), STORAGE, model, GRID) as device:
        await rig.start(site_file(LINK.format(device.port) + METER + BATTERY + keys))
        await rig.simple(3, 30, lead=0)
        await rig.until(7)
        assert {each.value for each in await rig.readings("battery-power")} == {-1.5}
        assert settings(device, 124, 12) == (
            500,
        )  # the grid's 2 kW less the charging, so nothing is exported
        assert ("set storage_modules" in caplog.text) == guessed
        await rig.ven.stop()


async def test_the_set_point_of_a_hybrid_inverter_includes_its_sun(rig, site_file):
    modules = dc_inputs(*SUN, ("StCha", 0), ("StDisCha", 0))
    async with sunspec_device(with_points(INVERTER, {14: 8000}), SET_POINT, CHARGE, modules, GRID) as device:
        await rig.start(site_file(LINK.format(device.port) + METER + BATTERY + RATED))
        await rig.send("LOAD_DISPATCH", "delta", (10, -1), unit=Unit.KW, lead=0)
        await rig.until(3)
        assert settings(device, 704, 22, 25) == (1, 9000)
        await rig.ven.stop()


@pytest.mark.parametrize(
    ("model", "offsets"),
    [
        (with_points(STORAGE, {5: 2, 12: 5000}), (5, 12, 13, 15)),
        (with_points(SET_POINT, {22: 1, 25: 700, 32: 3600}), (22, 23, 25, 30, 32)),
    ],
    ids=["124", "704"],
)
async def test_the_owners_settings_come_back_even_after_a_crash(
    rig, site_file, tmp_path, caplog, model, offsets
):
    async with sunspec_device(INVERTER, model, CHARGE) as device:
        text, before = (
            EXPORT + LINK.format(device.port) + BATTERY + RATED,
            settings(device, model[0], *offsets),
        )
        await rig.start(site_file(text))
        assert device.writes == []
        await rig.simple(1, 10, lead=0)
        await rig.until(3)
        at_crash = dict(device.registers), (tmp_path / "site.overrides.json").read_bytes()
        assert settings(device, model[0], *offsets) != before
        await rig.until(11)
        assert settings(device, model[0], *offsets) == before
        await rig.ven.stop()

        device.registers.update(at_crash[0])
        (tmp_path / "site.overrides.json").write_bytes(at_crash[1])
        assert await site_file(text).release()
        assert settings(device, model[0], *offsets) == before
        assert not caplog.text


async def test_a_command_that_no_journal_knows_of_is_ended(site_file):
    async with sunspec_device(INVERTER, with_points(STORAGE, {5: 3, 12: 4000, 13: -4000})) as device:
        assert await site_file(EXPORT + LINK.format(device.port) + BATTERY).release()
        assert settings(device, 124, 5, 12, 13) == (0, 10000, 10000)


@pytest.mark.parametrize(
    ("timer", "keys", "writes", "warnings"),
    [(0xFFFF, "", 0, 1), (0, "", 20, 0), (0, "revert_seconds = 420", 4, 0)],
)
async def test_an_unchanged_command_is_written_only_to_feed_a_timer(
    rig, site_file, caplog, timer, keys, writes, warnings
):
    async with sunspec_device(INVERTER, with_points(STORAGE, {15: timer})) as device:
        await rig.start(
            site_file("control.keep_charged = true\n" + EXPORT + LINK.format(device.port) + BATTERY + keys)
        )
        device.writes.clear()
        await rig.until(10)
        assert len(device.writes) == writes
        assert caplog.text.count("has no fall-back timer") == warnings
        await rig.ven.stop()
