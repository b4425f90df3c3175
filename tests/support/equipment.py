"""Real protocol servers on loopback: pymodbus's, bacpypes3's, and a small oBIX one. Each link can be cut."""

import asyncio
import base64
import socket

from aiohttp import web
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.analog import AnalogInputObject, AnalogValueObject, AnalogValueObjectCmd
from bacpypes3.local.binary import BinaryValueObjectCmd
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.multistate import MultiStateOutputObject
from bacpypes3.pdu import IPv4Address
from lxml import etree
from ports import free_port
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


class ModbusDevice:
    """`registers` maps addresses to values; any other address is refused."""

    def __init__(self, registers):
        self.registers = {address: value & 0xFFFF for address, value in registers.items()}
        self.writes = []
        self.read_only = set()
        self.port = free_port()

    def signed(self, address, count=1):
        words = b"".join(self.registers[address + n].to_bytes(2) for n in range(count))
        return int.from_bytes(words, signed=True)

    async def __aenter__(self):
        await self.restore()
        return self

    async def __aexit__(self, *_):
        await self.cut()

    async def restore(self):
        first = min(self.registers)
        block = SimData(first, count=max(self.registers) - first + 1, values=0, datatype=DataType.REGISTERS)
        device = SimDevice(id=1, simdata=[block], action=self._serve)
        self._server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self._server.serve_forever(background=True)

    async def cut(self):
        await self._server.shutdown()
        await asyncio.sleep(0)

    async def _serve(self, function, first, address, count, current, new):
        addresses = range(address, address + count)
        if any(each not in self.registers for each in addresses):
            return ExcCodes.ILLEGAL_ADDRESS
        if new is not None:
            if self.read_only.intersection(addresses):
                return ExcCodes.ILLEGAL_VALUE
            self.registers.update(zip(addresses, new, strict=True))
            self.writes.append((address, list(new)))
        current[address - first : address - first + count] = [self.registers[each] for each in addresses]
        return None


def sunspec_device(*models, base=40000):
    """A device of (model number, length, {offset: value}); `device.at[number]` is where a model begins."""
    registers, at, address = {base: 0x5375, base + 1: 0x6E53}, {}, base + 2
    for number, length, points in ((1, 66, {}), *models):
        at[number] = address
        for offset, value in (
            dict.fromkeys(range(length + 2), 0xFFFF) | points | {0: number, 1: length}
        ).items():
            registers[address + offset] = value
        address += length + 2
    device = ModbusDevice(registers | {address: 0xFFFF, address + 1: 0})
    device.at = at
    return device


class BacnetDevice:
    async def __aenter__(self):
        self.port = free_port(socket.SOCK_DGRAM)
        device = DeviceObject(objectIdentifier=("device", 7), objectName="air handler")
        self._app = NormalApplication(device, IPv4Address(f"127.0.0.1/32:{self.port}"))
        celsius = {"units": "degreesCelsius"}
        self.setpoint = self._add(
            AnalogValueObjectCmd, "analog-value,1", 23.0, relinquishDefault=23.0, **celsius
        )
        self.plain = self._add(AnalogValueObject, "analog-value,2", 23.0, **celsius)
        self.room = self._add(AnalogInputObject, "analog-input,1", 24.0, **celsius)
        self.power = self._add(AnalogInputObject, "analog-input,2", 120.0, units="kilowatts")
        self.lights = self._add(
            BinaryValueObjectCmd, "binary-value,1", "active", relinquishDefault="active", statusFlags=[0] * 4
        )
        self.fan = self._add(
            MultiStateOutputObject, "multi-state-output,1", 3, relinquishDefault=3, numberOfStates=3
        )
        self._receive = self._app.normal.server.confirmation
        await self._app.normal.server._local_transport_ready.wait()
        return self

    async def __aexit__(self, *_):
        self._app.close()

    async def cut(self):
        async def drop(pdu):
            pass

        self._app.normal.server.confirmation = drop

    async def restore(self):
        self._app.normal.server.confirmation = self._receive

    def _add(self, kind, identifier, value, **more):
        made = kind(
            objectIdentifier=identifier, objectName=identifier, presentValue=value, outOfService=False, **more
        )
        self._app.add_object(made)
        return made


class ObixServer:
    """`setpoint` is a WritablePoint with a fallback, and the others are written by PUT."""

    PASSWORD = "päss:word"

    def __init__(self):
        self.values = {"setpoint": None, "plain": "23", "room": "24", "power": "120", "lights": "true"}
        self.statuses = {}
        self.reply = None
        self.port = free_port()

    async def __aenter__(self):
        await self.restore()
        return self

    async def __aexit__(self, *_):
        await self.cut()

    async def restore(self):
        app = web.Application()
        app.router.add_route("*", "/obix/{name}/{operation:.*}", self._serve)
        self._runner = web.AppRunner(app)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def cut(self):
        await self._runner.cleanup()

    async def _serve(self, request):
        if (
            request.headers.get("Authorization")
            != "Basic " + base64.b64encode(f"dr:{self.PASSWORD}".encode()).decode()
        ):
            return web.Response(status=401)
        if self.reply is not None:
            return self.reply()
        name, operation = request.match_info["name"], request.match_info["operation"]
        kind = "bool" if name == "lights" else "real"
        sent = etree.fromstring(await request.read()) if request.can_read_body else None
        if name not in self.values:
            return self._xml('<err is="obix:BadUriErr" display="no such point"/>')
        if (request.method, name, operation) == ("POST", "setpoint", "writePoint"):
            assert sent.get("is") == "obix:WritePointIn"
            self.values[name] = sent.find("{*}real[@name='value']").get("val")
        elif (request.method, name, operation) == ("POST", "setpoint", "auto"):
            self.values[name] = None
        elif request.method == "PUT" and name != "setpoint" and etree.QName(sent).localname == kind:
            self.values[name] = sent.get("val")
        elif request.method != "GET":
            return self._xml('<err is="obix:UnsupportedErr"/>')
        inner = (
            '<op name="writePoint" href="writePoint" in="obix:WritePointIn"/>' if name == "setpoint" else ""
        )
        return self._xml(
            f'<{kind} xmlns="http://obix.org/ns/schema/1.0" href="/obix/{name}/" '
            f'val="{self.values[name] or 23}" status="{self.statuses.get(name, "ok")}">{inner}</{kind}>'
        )

    @staticmethod
    def _xml(text):
        return web.Response(text=text, content_type="text/xml")
