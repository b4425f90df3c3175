"""From our VTN, through the VEN and a site file, to a real server of each protocol."""

import asyncio
import json
import shutil
import struct
import subprocess
import sys
from dataclasses import dataclass
from typing import Any

import pytest
from aiohttp import web
from bacpypes3.primitivedata import Null, Real
from equipment import BacnetDevice, ModbusDevice, ObixServer, sunspec_device

from negawatt.schemas import Opt, Quality, Unit

MODBUS = '[links.a]\nprotocol = "modbus"\nhost = "127.0.0.1"\nport = {port}\n'
BACNET = '[links.a]\nprotocol = "bacnet"\nhost = "127.0.0.1"\nport = {port}\ntimeout_seconds = {timeout}\n'
OBIX = (
    '[links.a]\nprotocol = "obix"\nurl = "http://127.0.0.1:{port}/obix"\n'
    'username = "dr"\npassword_env = "OBIX_PASSWORD"\n'
)

MODBUS_BUILDING = """
[meter]
link = "a"
power_kw = { address = 10, type = "int32", word_order = "little", scale = 0.001 }
[loads.hvac]
link = "a"
command = { address = 12, type = "int16", scale = 0.1 }
offsets = [1, 2.5, 4]
max_value = 26
stages_kw = [10, 25, 40]
"""
BACNET_BUILDING = """
[meter]
link = "a"
power_kw = { object = "analog-input,2" }
[loads.hvac]
link = "a"
command = { object = "analog-value,1", priority = 12 }
offsets = [1, 2.5, 4]
stages_kw = [10, 25, 40]
"""
OBIX_BUILDING = """
[meter]
link = "a"
power_kw = { href = "power/" }
[loads.hvac]
link = "a"
command = { href = "setpoint/", release = "null" }
offsets = [1, 2.5, 4]
stages_kw = [10, 25, 40]
"""
MODBUS_BATTERY = """
[meter]
link = "a"
power_kw = { address = 0, type = "float32" }
[battery]
link = "a"
capacity_kwh = 100
max_charge_kw = 20
max_discharge_kw = 30.06
soc_percent = { address = 2, scale = 0.1, invalid = 65535 }
power_kw = { address = 3, type = "int16", scale = -0.1 }
setpoint_kw = { address = 4, type = "int16", scale = -0.1 }
enable = { address = 5, release = 0, write_function = 6 }
watchdog = { address = 6, release = 0 }
"""
KEEP_CHARGED = "control.keep_charged = true\n"
SUNSPEC = '[meter]\ndriver = "sunspec"\nlink = "a"\n[battery]\ndriver = "sunspec"\nlink = "a"\n'

METER_203 = (203, 105, {18: 12000, 22: 1, 46: 1, 47: 0, 54: 0})
NAMEPLATE_120 = (120, 26, {3: 5000, 4: 1, 19: 1000, 20: 2})
STORAGE_124 = (
    124,
    24,
    {2: 4000, 5: 0, 7: 10, 8: 9000, 12: 10000, 13: 10000, 15: 0, 18: 1, 21: 0, 22: -2, 25: -2},
)
DER_MODELS = (
    (701, 153, {10: 0, 116: 1}),
    (702, 50, {2: 5000, 10: 2000, 11: 3000, 45: 1}),
    (704, 65, {22: 0, 23: 0, 24: 0, 25: 0, 30: 1, 31: 0, 32: 0, 55: 0}),
    (713, 7, {2: 1000, 4: 900, 7: 2, 8: -1}),
)


def modbus_building():
    return ModbusDevice({10: 120_000 & 0xFFFF, 11: 120_000 >> 16, 12: 230})


def modbus_battery():
    return ModbusDevice(dict(enumerate([*struct.unpack(">2H", struct.pack(">f", 120)), 900, 0, 0, 0, 0])))


def sunspec_124(base=40000):
    return sunspec_device((103, 50, {14: 0, 15: 0}), NAMEPLATE_120, STORAGE_124, METER_203, base=base)


def storage_124(device):
    at = device.at[124]
    return device.registers[at + 5], device.signed(at + 12), device.signed(at + 13)


def storage_704(device):
    return device.registers[device.at[704] + 22], device.signed(device.at[704] + 24, 2)


@dataclass
class Case:
    server: Any
    link: str
    devices: str
    look: Any
    commanded: Any
    released: Any

    def text(self, server, timeout=5):
        return self.link.format(port=server.port, timeout=timeout) + self.devices


CASES = {
    "modbus-load": Case(modbus_building, MODBUS, MODBUS_BUILDING, lambda d: d.registers[12], 255, 230),
    "modbus-battery": Case(
        modbus_battery, MODBUS, MODBUS_BATTERY, lambda d: (d.signed(4), d.registers[5]), (-250, 1), (0, 0)
    ),
    "sunspec-124": Case(sunspec_124, MODBUS, SUNSPEC, storage_124, (3, 6250, -6250), (0, 10000, 10000)),
    "sunspec-704": Case(
        lambda: sunspec_device(*DER_MODELS, METER_203), MODBUS, SUNSPEC, storage_704, (1, 25000), (0, 0)
    ),
    "bacnet": Case(
        BacnetDevice,
        BACNET,
        BACNET_BUILDING,
        lambda d: (d.setpoint.presentValue, d.setpoint.priorityArray[11].real),
        (25.5, 25.5),
        (23, None),
    ),
    "obix": Case(ObixServer, OBIX, OBIX_BUILDING, lambda d: d.values["setpoint"], "25.5", None),
}
each_protocol = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


async def dispatch(rig, minutes=10, lead=5):
    return await rig.send("LOAD_DISPATCH", "delta", (minutes, -25), unit=Unit.KW, lead=lead)


@each_protocol
async def test_an_event_is_written_and_released_and_readings_arrive(rig, site_file, case):
    async with case.server() as server:
        await rig.start(site_file(case.text(server)))
        event = await dispatch(rig)
        await rig.until(4.9)
        assert await rig.opt(event) is Opt.IN
        assert case.look(server) != case.commanded
        for minute in (5, 14.9):
            await rig.until(minute)
            assert case.look(server) == case.commanded
        await rig.until(15)
        assert case.look(server) == case.released
        readings = await rig.readings("power")
        assert len(readings) >= 2
        assert {(reading.value, reading.unit) for reading in readings} == {(120, Unit.KW)}
        await dispatch(rig, lead=0)
        await rig.until(18)
        assert case.look(server) == case.commanded
        await rig.ven.stop()
        assert case.look(server) == case.released


@each_protocol
async def test_a_link_cut_midway_reports_bad_quality_and_comes_back(rig, site_file, case):
    async with case.server() as server:
        text = "[site]\nevery_seconds = 60\nreport_every_seconds = 60\n" + case.text(server, timeout=0.4)
        await rig.start(site_file(text))
        await dispatch(rig)
        await rig.until(6.9)
        assert case.look(server) == case.commanded
        await server.cut()
        await rig.until(7)
        await server.restore()
        await rig.until(9)
        assert case.look(server) == case.commanded
        values = [(reading.value, reading.quality) for reading in await rig.readings("power")]
        assert [quality for _, quality in values].count(Quality.BAD_COMM_FAILURE) == 1
        assert all((value == 120) == (quality != Quality.BAD_COMM_FAILURE) for value, quality in values)
        assert values[-1][0] == 120
        await rig.ven.stop()


@each_protocol
async def test_a_release_that_was_missed_is_made_when_the_link_returns(rig, site_file, case):
    async with case.server() as server:
        await rig.start(site_file(case.text(server, timeout=0.4)))
        await dispatch(rig, minutes=2)
        await rig.until(6.9)
        await server.cut()
        await rig.until(7)
        assert case.look(server) == case.commanded
        await server.restore()
        await rig.until(7.2)
        assert case.look(server) == case.released
        await rig.ven.stop()


CRASH = """
import asyncio, os, sys
from datetime import timedelta
from negawatt.devices import load_site
from negawatt.schemas import Signal
from negawatt.ven import SimulatedClock, Ven
from negawatt.vtn import Vtn
from datetime import UTC, datetime

async def main():
    clock = SimulatedClock(datetime(2027, 1, 1, tzinfo=UTC), patience=timedelta(seconds=60))
    async with Vtn(db=sys.argv[2], insecure_http=True, port=0, open_enrollment=True, clock=clock) as vtn:
        ven = Ven(vtn.url, name="site", insecure_http=True, clock=clock)
        ven.attach(load_site(sys.argv[1]))
        await ven.start()
        ven_id = (await ven.wait_registered()).ven_id
        signal = Signal.simple(3, timedelta(hours=1))
        await vtn.create_event(start=clock.now(), signals=[signal], ven_ids=[ven_id])
        await clock.advance(timedelta(minutes=2))
        os._exit(9)

asyncio.run(main())
"""


async def test_overrides_left_by_a_crash_are_released_at_the_next_start(rig, site_file, tmp_path):
    async with modbus_building() as modbus, BacnetDevice() as bacnet, ObixServer() as obix:
        text = MODBUS.format(port=modbus.port) + MODBUS_BUILDING
        text += BACNET.format(port=bacnet.port, timeout=10).replace("links.a", "links.b")
        text += OBIX.format(port=obix.port).replace("links.a", "links.c")
        text += '[loads.fan]\nlink = "b"\ncommand.object = "multi-state-output,1"\n'
        text += "values = [2, 1]\nstages_kw = [1, 2]\n"
        text += '[loads.hall]\nlink = "b"\ncommand.object = "binary-value,1"\nvalues = [0]\nstages_kw = [1]\n'
        text += '[loads.lamp]\nlink = "c"\ncommand = { href = "lights/", type = "bool" }\n'
        text += "values = [0]\nstages_kw = [1]\n"
        site_file(text)

        def look():
            return (
                modbus.registers[12],
                bacnet.fan.presentValue,
                int(bacnet.lights.presentValue),
                obix.values["lights"],
            )

        crash = [sys.executable, "-c", CRASH, tmp_path / "site.toml", tmp_path / "other.db"]
        assert (await asyncio.to_thread(subprocess.run, crash, timeout=120)).returncode == 9
        assert look() == (260, 1, 0, "false")  # max_value cut the offset short
        await rig.start(site_file(text))
        assert look() == (230, 3, 1, "true")
        assert json.loads((tmp_path / "site.overrides.json").read_text()) == {"format": 1, "originals": {}}
        await rig.ven.stop()


async def test_a_set_point_is_written_once_and_again_only_if_the_device_forgets(rig, site_file):
    async with modbus_building() as server:
        await rig.start(site_file(CASES["modbus-load"].text(server)))
        await rig.simple(1, 20)
        await rig.until(10)
        assert server.writes == [(12, [240])]
        server.registers[12] = 230
        await rig.until(15)
        assert server.writes == [(12, [240])] * 2
        await rig.ven.stop()


async def test_nothing_is_overridden_that_could_not_be_restored(rig, site_file, caplog, tmp_path):
    async with modbus_building() as server:
        (tmp_path / "gone").mkdir()
        await rig.start(
            site_file('[site]\njournal = "gone/journal.json"\n' + CASES["modbus-load"].text(server))
        )
        shutil.rmtree(tmp_path / "gone")
        await rig.simple(1, 20)
        await rig.until(6)
        assert server.writes == []
        assert "set site.journal" in caplog.text
        await rig.ven.stop()


async def test_a_battery_is_never_commanded_beyond_its_limits_and_its_watchdog_is_fed(rig, site_file):
    async with modbus_battery() as server:
        await rig.start(site_file(CASES["modbus-battery"].text(server)))
        await rig.simple(3, 10)
        await rig.until(4)
        assert server.signed(4) == 200
        count = server.registers[6]
        await rig.until(8)
        assert server.signed(4) == -300  # 30.06 kW is rounded down
        assert server.registers[6] >= count + 4
        server.registers[2] = 65535
        await rig.until(9)
        assert (server.signed(4), server.registers[5]) == (0, 0)
        await rig.ven.stop()


async def test_a_refused_command_releases_the_battery_and_shows_in_its_status(rig, site_file, caplog):
    async with modbus_battery() as server:
        await rig.start(site_file(KEEP_CHARGED + CASES["modbus-battery"].text(server)))
        server.read_only = {6}
        await rig.until(11)
        assert (server.signed(4), server.registers[5]) == (0, 0)
        assert not (await rig.readings("status"))[-1].status.online
        assert caplog.text.count("cannot command the battery") == 1
        assert "illegal data value when writing 6" in caplog.text
        await rig.ven.stop()


async def test_a_frozen_gateway_counts_as_stale(rig, site_file):
    async with modbus_battery() as server:
        server.registers[7] = 1
        await server.cut()
        await server.restore()
        text = KEEP_CHARGED + CASES["modbus-battery"].text(server) + "heartbeat = { address = 7 }\n"
        await rig.start(site_file(text))
        await rig.until(3)
        assert server.registers[5] == 1
        await rig.until(4)
        assert server.registers[5] == 0
        server.registers[7] = 2
        await rig.until(5)
        assert server.registers[5] == 1
        await rig.ven.stop()


@pytest.mark.parametrize("base", [0, 50000])
async def test_sunspec_is_found_at_its_other_bases_and_sets_the_reversion_timer(rig, site_file, base):
    async with sunspec_124(base) as server:
        text = KEEP_CHARGED + MODBUS.format(port=server.port) + SUNSPEC + "max_charge_kw = 10\n"
        await rig.start(site_file(text))
        assert storage_124(server) == (3, -2500, 2500)
        assert server.registers[server.at[124] + 15] == 180
        await rig.until(11)
        assert (await rig.readings("battery-soc"))[-1].value == pytest.approx(90)
        await rig.ven.stop()


async def test_sunspec_follows_derating_local_control_and_a_map_that_moves(rig, site_file):
    async with sunspec_device(*DER_MODELS, METER_203) as server:
        await rig.start(site_file(KEEP_CHARGED + MODBUS.format(port=server.port) + SUNSPEC))
        at = server.at[704]
        assert (server.registers[at + 23], server.registers[at + 30], server.signed(at + 31, 2)) == (
            1,
            0,
            180,
        )
        event = await rig.simple(3, 20)
        server.registers[server.at[702] + 35] = 1200
        await rig.until(6)
        assert storage_704(server) == (1, 12000)

        moved = sunspec_device((802, 62, {17: 0}), *DER_MODELS, METER_203)
        await server.cut()
        server.registers, server.at = moved.registers, moved.at
        await server.restore()
        await rig.until(8)
        assert storage_704(server) == (1, 30000)

        for offset, value in {34: 5000, 59: 0xFFFF, 46: 40, 62: 0}.items():  # 500.0 V, and at most 40 A
            server.registers[server.at[802] + offset] = value
        await rig.until(9)
        assert storage_704(server) == (1, 19800)

        server.registers[server.at[802] + 17] = 1
        await rig.until(11)
        assert storage_704(server) == (0, 0)
        assert await rig.opt(event) is Opt.OUT
        await rig.ven.stop()


async def test_a_device_without_sunspec_is_named_as_such(rig, site_file, caplog):
    async with modbus_building() as server:
        await rig.start(site_file(MODBUS.format(port=server.port) + SUNSPEC))
        assert "has no SunSpec marker at 40000, 0 or 50000" in caplog.text
        assert server.writes == []
        await rig.ven.stop()


async def test_an_operators_bacnet_command_opts_out_and_is_left_alone(rig, site_file):
    async with BacnetDevice() as server:
        await rig.start(site_file(CASES["bacnet"].text(server)))
        event = await rig.simple(2, 30)
        await rig.until(6)
        await server.setpoint.write_property("presentValue", Real(21), priority=8)
        await rig.until(11)
        assert CASES["bacnet"].look(server) == (21, None)
        assert await rig.opt(event) is Opt.OUT
        assert (await rig.readings("hvac-status"))[-1].status.manual_override
        await server.setpoint.write_property("presentValue", Null(()), priority=8)
        await rig.until(13)
        assert CASES["bacnet"].look(server) == (25.5, 25.5)
        assert await rig.opt(event) is Opt.IN
        await rig.ven.stop()


@pytest.mark.parametrize("target", ["analog-value,2", "analog-value,99"])
async def test_a_bacnet_object_that_cannot_be_relinquished_is_never_written(rig, site_file, target):
    async with BacnetDevice() as server:
        await rig.start(site_file(CASES["bacnet"].text(server).replace("analog-value,1", target)))
        event = await rig.simple(2, 30)
        await rig.until(5)
        assert server.plain.presentValue == 23
        assert await rig.opt(event) is Opt.OUT
        await rig.ven.stop()


async def test_a_bacnet_sensor_out_of_service_releases_its_load(rig, site_file):
    async with BacnetDevice() as server:
        comfort = 'temperature_c = { object = "analog-input,1" }\nmax_temperature_c = 27\n'
        await rig.start(site_file(CASES["bacnet"].text(server) + comfort))
        await rig.simple(2, 30)
        await rig.until(6)
        assert server.setpoint.presentValue == 25.5
        server.room.outOfService = True
        await rig.until(7)
        assert server.setpoint.presentValue == 23
        await rig.ven.stop()


@pytest.mark.parametrize(
    ("command", "name", "released"),
    [
        ('href = "setpoint/", release_href = "setpoint/auto"', "setpoint", None),
        ('href = "plain/"', "plain", "23"),
        ('href = "plain/", release = 23.0', "plain", "23"),
    ],
)
async def test_each_way_to_release_an_obix_point(rig, site_file, command, name, released):
    async with ObixServer() as server:
        await rig.start(
            site_file(CASES["obix"].text(server).replace('href = "setpoint/", release = "null"', command))
        )
        await rig.simple(1, 1)
        await rig.until(5)
        assert server.values[name] == "24"
        await rig.until(6)
        assert server.values[name] == released
        await rig.ven.stop()


@pytest.mark.parametrize(
    ("body", "status", "logged"),
    [
        ('<real val="120" status="down"/>', 200, "has the status down"),
        ('<real val="120" null="true"/>', 200, "holds no number"),
        ('<real val="NaN"/>', 200, "holds nan"),
        ('<err is="obix:PermissionErr"/>', 200, "obix:PermissionErr"),
        ("<html>log in", 200, "line 1"),
        ("<a>" + " " * 2**21, 200, "the reply is over"),
        ("", 302, "HTTP 302"),
    ],
    ids=lambda value: str(value)[:20],
)
async def test_an_obix_reply_that_is_no_reading_is_not_taken_for_one(
    rig, site_file, caplog, body, status, logged
):
    async with ObixServer() as server:
        server.reply = lambda: web.Response(text=body, status=status, headers={"Location": "/obix/power/"})
        await rig.start(
            site_file(OBIX.format(port=server.port) + '[meter]\nlink = "a"\npower_kw.href = "power/"\n')
        )
        assert "cannot read the meter" in caplog.text
        assert logged in caplog.text
        await rig.ven.stop()
