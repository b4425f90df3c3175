"""Real controllers: changing scale factors, Niagara's points, plain BACnet objects, serial lines."""

import asyncio
import itertools
import os
import struct

import pytest
from aiohttp import web
from equipment import BacnetDevice, ModbusDevice, ObixServer
from lxml import etree

from negawatt.schemas import Opt, Quality

OBIX = '[links.a]\nprotocol = "obix"\nurl = "http://127.0.0.1:{}/obix/"\n'


@pytest.mark.parametrize("readable", [range(10, 15), (10, 14)], ids=["one-request", "gap-refused"])
async def test_a_value_is_never_paired_with_another_moments_exponent(rig, site_file, readable):
    moments = itertools.cycle([(32700, 0)] * 4 + [(3270, 1)] * 3)

    class Meter(ModbusDevice):
        async def _serve(self, *request):
            self.registers[10], self.registers[14] = next(moments)
            return await super()._serve(*request)

    async with Meter(dict.fromkeys(readable, 0)) as device:
        text = f'[links.a]\nprotocol = "modbus"\nhost = "127.0.0.1"\nport = {device.port}\n'
        text += "[site]\nreport_every_seconds = 60\n"
        await rig.start(
            site_file(text + '[meter]\nlink = "a"\npower_kw = { address = 10, exponent_address = 14 }')
        )
        await rig.until(15)
        assert {each.value for each in await rig.readings("power")} == {32700}
        await rig.ven.stop()


async def test_a_bacnet_object_with_no_priority_array_gets_no_write_request(rig, site_file, caplog):
    async with BacnetDevice() as device:
        requests = []

        async def refuse(apdu):
            requests.append(apdu)

        device._app.do_WritePropertyRequest = refuse
        text = f'[links.a]\nprotocol = "bacnet"\nhost = "127.0.0.1"\nport = {device.port}\n'
        text += '[loads.x]\nlink = "a"\ncommand.object = "analog-value,2"\nvalues = [26]\nstages_kw = [1]'
        await rig.start(site_file(text))
        await rig.simple(1, 5, lead=0)
        await rig.until(2)
        await rig.ven.stop()
        assert requests == []
        assert "no priority array is never written" in caplog.text
        assert "may still be overridden" not in caplog.text


class Niagara(ObixServer):
    """A writable point with a station's operations. An override runs out unless it is permanent."""

    def __init__(self, clock, kind):
        super().__init__()
        self.clock, self.kind, self.calls = clock, kind, []
        self.in8, self.expires = None, None

    @property
    def override(self):
        return self.in8 if self.expires is None or self.clock.monotonic() < self.expires else None

    async def _serve(self, request):
        operation = request.match_info["operation"].strip("/")
        if request.method == "GET" and operation:
            return self._xml(f'<op href="{request.path}"/>')
        if request.method != "GET":
            sent = etree.fromstring(await request.read())
            self.calls.append(operation)
            self.in8 = {"active": "true", "inactive": "false"}.get(operation)
            if operation == "override":
                self.in8 = sent.find("{*}real[@name='value']").get("val")
            if self.in8:
                duration = sent.find("{*}reltime[@name='duration']").get("val")
                self.expires = self.clock.monotonic() + int(duration.removeprefix("PT").removesuffix("S"))
        names = ["auto", "set", *(["override"] if self.kind == "real" else ["active", "inactive"])]
        return web.Response(
            text=f'<{self.kind} xmlns="http://obix.org/ns/schema/1.0" val="{self.override or 1}">'
            f'<{self.kind} name="in8" null="{str(self.override is None).lower()}"/>'
            f'<abstime name="overrideExpiration" null="{str(self.expires is None).lower()}"/>'
            + "".join(f'<op name="{name}" href="{name}/"/>' for name in names)
            + f"</{self.kind}>"
        )


@pytest.mark.parametrize(
    ("kind", "href", "value"),
    [("real", "lights/", "0"), ("real", "lights/set/", "0"), ("bool", "lights/", "false")],
)
async def test_a_niagara_point_is_overridden_for_a_time_renewed_and_returned_to_auto(
    rig, site_file, caplog, kind, href, value
):
    async with Niagara(rig.clock, kind) as station:
        load = '[loads.x]\nlink = "a"\nvalues = [0]\nstages_kw = [1]\n'
        load += f'command = {{ href = "{href}", override_seconds = 540 }}'
        await rig.start(site_file(OBIX.format(station.port) + load))
        await rig.simple(1, 12, lead=3)
        for minute in range(3, 15):
            await rig.until(minute + 0.9)
            assert station.override == value
        await rig.until(15)
        assert station.override is None
        assert [call == "auto" for call in station.calls] == [True, False, False, False, False, True]
        assert "set" not in station.calls
        assert not caplog.text
        await rig.ven.stop()


async def test_an_operators_override_in_niagara_is_left_alone(rig, site_file):
    async with Niagara(rig.clock, "real") as station:
        station.in8 = "80"
        load = '[loads.x]\nlink = "a"\nvalues = [0]\nstages_kw = [1]\ncommand.href = "lights/"'
        await rig.start(site_file(OBIX.format(station.port) + load))
        event = await rig.simple(1, 10, lead=2)
        await rig.until(4)
        assert await rig.opt(event) is Opt.OUT
        await rig.ven.stop()
        assert station.calls == []


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return frame + crc.to_bytes(2, "little")


class SerialLine:
    """Units on the far end of a pseudo-terminal, with framing that owes nothing to pymodbus."""

    def __init__(self, units):
        self.units, self.garble = units, 0
        self._heard = b""

    async def __aenter__(self):
        self._far, self._near = os.openpty()
        self.device = os.ttyname(self._near)
        asyncio.get_running_loop().add_reader(self._far, self._hear)
        return self

    async def __aexit__(self, *_):
        asyncio.get_running_loop().remove_reader(self._far)
        os.close(self._far)
        os.close(self._near)

    def _hear(self):
        self._heard += os.read(self._far, 256)
        if len(frame := self._heard) < 8 or with_crc(frame[:-2]) != frame:
            return
        self._heard = b""
        unit, function, address, count = struct.unpack_from(">BBHH", frame)
        if (registers := self.units.get(unit)) is None:
            return
        if function == 16:
            registers.update(enumerate(struct.unpack_from(f">{count}H", frame, 7), address))
            reply = with_crc(frame[:6])
        else:
            values = [registers[address + n] for n in range(count)]
            reply = with_crc(struct.pack(f">BBB{count}H", unit, function, 2 * count, *values))
        if self.garble:
            self.garble, reply = self.garble - 1, reply[:3] + bytes([reply[3] ^ 0x40]) + reply[4:]
        os.write(self._far, reply)


async def test_modbus_rtu_outlasts_noise_and_a_unit_that_falls_silent(rig, site_file, caplog):
    async with SerialLine({1: {0: 120}, 2: {12: 230}}) as line:
        text = f"""
            site.report_every_seconds = 120
            meter = {{ link = "a", power_kw.address = 0 }}
            [links.a]
            protocol = "modbus-rtu"
            device = "{line.device}"
            baud_rate = 115200
            timeout_seconds = 0.4
            [loads.x]
            link = "a"
            command = {{ address = 12, unit_id = 2 }}
            values = [260]
            stages_kw = [9]
        """
        await rig.start(site_file(text))
        await rig.simple(1, 3, lead=3)
        line.garble = 1
        await rig.until(5.9)
        assert line.units[2] == {12: 260}
        assert "cannot read" not in caplog.text
        meter = line.units.pop(1)
        await rig.until(6)
        assert line.units[2] == {12: 230}
        line.units[1] = meter
        await rig.until(11)
        readings = [(each.value, each.quality) for each in await rig.readings("power")]
        assert {value for value, quality in readings if quality != Quality.BAD_COMM_FAILURE} == {120}
        assert (0, Quality.BAD_COMM_FAILURE) in readings
        assert readings[-1][0] == 120
        await rig.ven.stop()


async def test_a_serial_port_that_is_not_there_is_named(site_file, tmp_path, caplog):
    text = f'links.a = {{ protocol = "modbus-rtu", device = "{tmp_path}/ttyUSB0" }}\n'
    load = 'loads.x = { link = "a", command = { address = 1, release = 0 }, values = [1], stages_kw = [1] }'
    assert not await site_file(text + load).release()
    assert "cannot open the port: there is no such device" in caplog.text
