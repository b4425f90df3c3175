"""A PLC, played by pymodbus's client, reads a site's signals and opts out."""

import asyncio
import contextlib
import socket
import struct

import pytest
from ports import free_port
from pymodbus.client import AsyncModbusTcpClient
from site_rig import START

from negawatt.schemas import Opt, Unit


@pytest.fixture
def port():
    return free_port()


@contextlib.asynccontextmanager
async def plc(port):
    client = AsyncModbusTcpClient("127.0.0.1", port=port, timeout=20)
    assert await client.connect()
    with contextlib.closing(client):
        yield client


async def read_map(client):
    registers = (await client.read_holding_registers(0, count=40)).registers
    values = struct.unpack(">10H9I6f", struct.pack(">40H", *registers))
    minutes = [(each - START.timestamp()) / 60 if each else None for each in values[10:16]]
    return {
        "flags": values[1:6],
        "known": values[8],
        "minutes": minutes,
        "left": values[16:18],
        "floats": values[19:],
    }


async def test_a_plc_follows_an_event_and_a_price(rig, site_file, port):
    await rig.start(site_file(f"modbus_server.port = {port}\nevents.price_levels = [200, 300, 400]"))
    async with plc(port) as client:
        assert (await read_map(client))["flags"] == (0, 0, 0, 0, 0)
        await rig.simple(2, 10, lead=5)
        await rig.until(3)
        seen = await read_map(client)
        assert (seen["flags"], seen["left"]) == ((0, 0, 1, 2, 0), (0, 120))
        assert seen["minutes"] == [3, None, None, 5, 15, None]
        await rig.until(6)
        seen = await read_map(client)
        assert (seen["flags"], seen["left"], seen["known"]) == ((2, 1, 0, 0, 0), (540, 0), 0)
        assert (await client.read_discrete_inputs(1, count=5)).bits[:5] == [True, False, True, True, False]
        assert (await client.read_input_registers(0, count=2, device_id=255)).registers == [360, 2]

        await rig.send("ELECTRICITY_PRICE", "price", (20, 450), (20, -5), unit=Unit.parse("KRW/kWh"), lead=0)
        await rig.until(16)
        seen = await read_map(client)
        assert (seen["flags"][0], seen["known"], seen["floats"][:2], seen["minutes"][5]) == (
            3,
            3,
            (450, -5),
            26,
        )


async def test_a_plc_opts_out_and_in_again(rig, site_file, port):
    await rig.start(
        site_file(f'modbus_server.port = {port}\nloads.x = {{ driver = "simulated", hvac_kw = 50 }}')
    )
    event = await rig.simple(2, 30, lead=0)
    await rig.until(3)
    async with plc(port) as client:
        for minute, (write, opted_out) in enumerate(
            [
                (lambda: client.write_coil(0, True), True),
                (lambda: client.write_registers(5, [0]), False),
                (lambda: client.write_register(5, 1), True),
                (lambda: client.write_coils(0, [False]), False),
            ]
        ):
            assert not (await write()).isError()
            await rig.until(4 + minute)
            assert await rig.opt(event) is (Opt.OUT if opted_out else Opt.IN)
            assert (await read_map(client))["flags"] == ((0, 0, 0, 0, 1) if opted_out else (2, 1, 0, 0, 0))


async def test_only_the_signals_that_the_plc_acts_on_are_accepted(rig, site_file, port):
    text = f'[modbus_server]\nport = {port}\nword_order = "little"\nsignals = ["x-IMPORT_CAPACITY_LIMIT"]'
    await rig.start(site_file(text))
    limit = await rig.send("x-IMPORT_CAPACITY_LIMIT", "setpoint", (10, 40_000), unit=Unit.W, lead=0)
    dispatch = await rig.send("LOAD_DISPATCH", "delta", (10, -5), unit=Unit.KW, lead=0)
    await rig.until(3)
    assert (await rig.opt(limit), await rig.opt(dispatch)) == (Opt.IN, Opt.OUT)
    async with plc(port) as client:
        low, high = (await client.read_holding_registers(32, count=2)).registers
        assert struct.unpack(">f", struct.pack(">2H", high, low)) == (40,)


async def test_wrong_requests_get_exceptions_and_change_nothing(rig, site_file, port):
    await rig.start(site_file(f"modbus_server.port = {port}"))
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    for request, reply in [
        ("03 0027 0002", "83 02"),
        ("03 0000 0000", "83 03"),
        ("03", "83 03"),
        ("06 0001 0001", "86 02"),
        ("06 0005 0007", "86 03"),
        ("05 0000 0001", "85 03"),
        ("10 0005 0001 02", "90 03"),
        ("2b 0e01 00", "ab 01"),
        ("03 0005 0001", "03 02 0000"),
    ]:
        pdu, expected = bytes.fromhex(request), bytes.fromhex(reply)
        writer.write(struct.pack(">HHHB", 9, 0, len(pdu) + 1, 1) + pdu)
        assert (
            await reader.readexactly(7 + len(expected))
            == struct.pack(">HHHB", 9, 0, len(expected) + 1, 1) + expected
        )
    writer.write(b"GET / HTTP/1.1\r\n\r\n")
    with contextlib.suppress(ConnectionError):
        assert await reader.read() == b""
    writer.close()


async def test_a_stranger_is_dropped_and_a_read_only_server_takes_no_opt_out(rig, site_file, port):
    await rig.start(site_file(f'[modbus_server]\nport = {port}\nread_only = true\nclients = ["127.0.0.1"]'))
    reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=("127.0.0.2", 0))
    assert await reader.read() == b""
    writer.close()
    async with plc(port) as client:
        assert (await client.write_coil(0, True)).exception_code == 1


async def test_a_port_that_is_taken_stops_nothing_and_is_tried_again(rig, site_file, caplog):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        await rig.start(site_file(f"modbus_server.port = {port}"))
        await rig.until(1)
    assert caplog.text.count("cannot listen") == 1
    await rig.until(2)
    async with plc(port) as client:
        assert (await read_map(client))["flags"] == (0, 0, 0, 0, 0)
