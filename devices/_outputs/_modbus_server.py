"""A Modbus TCP server from which a PLC reads the site's signals, and to which it writes an opt-out.

The framing is written here, as it is a few lines, and pymodbus's server interface differs between the
releases that we support. PLC programs depend on the register map in docs/site-links.md: only add to it.
"""

import asyncio
import contextlib
import ipaddress
import math
import struct
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field, field_validator

from ...ven import Ven
from .._control._status import SiteStatus
from .._drivers._points import Port, SignalNames, Table
from .._log import log

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_OPT_OUT_REGISTER, _OPT_OUT_COIL = 5, 0
_REGISTERS, _BITS = 40, 8
_MOST_CLIENTS = 16
_IDLE_S = 600.0
_RETRY = timedelta(seconds=10)
_LARGEST_FLOAT = 3.4e38


class ModbusServerTable(Table):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Port = 5020
    clients: list[str] | None = None
    read_only: bool = False
    word_order: Literal["big", "little"] = "big"
    signals: SignalNames = Field(default_factory=list)

    @field_validator("clients")
    @classmethod
    def _are_networks(cls, clients: list[str]) -> list[str]:
        return [str(ipaddress.ip_network(each, strict=False)) for each in clients]


class _Refusal(Exception):
    """A request is answered with this Modbus exception code."""


class ModbusServer:
    """Answers for any unit ID. Holding and input registers are the same, and so are coils and inputs."""

    def __init__(self, table: ModbusServerTable) -> None:
        self.signals: Sequence[str] = table.signals
        self.opted_out = False
        self._table = table
        self._server: asyncio.Server | None = None
        self._retrying: asyncio.Task[None] | None = None
        self._clients: dict[asyncio.StreamWriter, None] = {}  # the one heard from last is at the end
        self._fault: str | None = None

    async def start(self, ven: Ven, status: Callable[[], SiteStatus], step_now: Callable[[], None]) -> None:
        self._clock, self._status, self._step_now = ven.clock, status, step_now
        if not await self._listen():
            self._retrying = ven.clock.spawn(self._keep_trying(), "the Modbus server")

    def refresh(self) -> None:
        """Do nothing: each request is answered from the status at that moment."""

    async def stop(self) -> None:
        if self._retrying is not None:
            self._retrying.cancel()
        if self._server is not None:
            self._server.close()
        for writer in self._clients:
            writer.close()
        self._retrying = self._server = None

    async def _listen(self) -> bool:
        table = self._table
        try:
            self._server = await asyncio.start_server(self._serve, table.host, table.port)
        except OSError as error:  # at boot, the address may not be up yet
            if self._fault != str(error):
                log.error("the Modbus server cannot listen on %s:%d: %s", table.host, table.port, error)
            self._fault = str(error)
        return self._server is not None

    async def _keep_trying(self) -> None:
        while True:
            await self._clock.sleep(_RETRY)
            if await self._listen():
                return

    def _admits(self, writer: asyncio.StreamWriter) -> bool:
        if self._table.clients is None:
            return True
        peer = writer.get_extra_info("peername")
        return bool(peer) and any(
            ipaddress.ip_address(peer[0]) in ipaddress.ip_network(each) for each in self._table.clients
        )

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            if not self._admits(writer):
                return
            if len(self._clients) >= _MOST_CLIENTS:  # a PLC that restarts leaves its old connection open
                oldest = next(iter(self._clients))
                del self._clients[oldest]
                oldest.close()
            try:
                while True:
                    self._clients.pop(writer, None)
                    self._clients[writer] = None
                    async with asyncio.timeout(_IDLE_S):
                        transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(7))
                        if protocol != 0 or not 2 <= length <= 254:
                            return
                        reply = self._answer(await reader.readexactly(length - 1))
                        writer.write(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
                        await writer.drain()
            finally:
                self._clients.pop(writer, None)

    def _answer(self, request: bytes) -> bytes:
        function = request[0]
        try:
            if function not in (1, 2, 3, 4) and (function not in (5, 6, 15, 16) or self._table.read_only):
                raise _Refusal(_ILLEGAL_FUNCTION)
            if len(request) < 5:
                raise _Refusal(_ILLEGAL_VALUE)
            address, number = struct.unpack_from(">HH", request, 1)
            if function <= 4:
                data = self._read(function <= 2, address, number)
                return bytes([function, len(data)]) + data
            self._write(function, address, number, request[5:])
            return request[:5]
        except _Refusal as refusal:
            return bytes([function | 0x80, refusal.args[0]])

    def _read(self, bits: bool, address: int, count: int) -> bytes:
        if not 1 <= count <= (2000 if bits else 125):
            raise _Refusal(_ILLEGAL_VALUE)
        if address + count > (_BITS if bits else _REGISTERS):
            raise _Refusal(_ILLEGAL_ADDRESS)
        status = self._status()
        if bits:
            wanted = self._bits(status)[address : address + count]
            return bytes([sum(bit << place for place, bit in enumerate(wanted))])
        return struct.pack(f">{count}H", *self._registers(status)[address : address + count])

    def _write(self, function: int, address: int, number: int, rest: bytes) -> None:
        is_coil, is_single = function in (5, 15), function in (5, 6)
        if address != (_OPT_OUT_COIL if is_coil else _OPT_OUT_REGISTER) or (not is_single and number > 1):
            raise _Refusal(_ILLEGAL_ADDRESS)
        value: int | None
        if is_single:
            value = {0xFF00: 1, 0: 0}.get(number) if is_coil else number
        elif number == 1 and len(rest) == (2 if is_coil else 3):
            value = rest[1] & 1 if is_coil else int.from_bytes(rest[1:])
        else:
            value = None
        if value not in (0, 1):
            raise _Refusal(_ILLEGAL_VALUE)
        if bool(value) != self.opted_out:  # a PLC writes in every scan
            log.warning("a Modbus client has turned the opt-out %s", "on" if value else "off")
            self.opted_out = bool(value)
            self._step_now()

    def _bits(self, status: SiteStatus) -> list[bool]:
        return [
            self.opted_out,
            status.active is not None,
            status.pending is not None,
            *(status.level >= level for level in (1, 2, 3)),
            status.overridden,
            status.devices_online,
        ]

    def _registers(self, status: SiteStatus) -> list[int]:
        active, pending, now = status.active, status.pending, status.now
        measures = (
            status.price,
            status.next_price,
            status.import_limit_kw,
            status.export_limit_kw,
            status.load_setpoint_kw,
            status.load_reduction_kw,
        )
        words = [
            int(self._clock.monotonic()) & 0xFFFF,
            status.level,
            active is not None,
            pending is not None,
            status.pending_level,
            self.opted_out,
            status.overridden,
            status.devices_online,
            sum(1 << place for place, value in enumerate(measures) if value is not None),
            0,
        ]
        moments = (
            now,
            active.start if active else None,
            active.end if active else None,
            pending.start if pending else None,
            pending.end if pending else None,
            status.next_price_at,
        )
        counts = [0.0 if moment is None else moment.timestamp() for moment in moments]
        counts += [
            _seconds_until(active.end if active else None, now),
            _seconds_until(pending.start if pending else None, now),
            0,
        ]
        pairs = [struct.pack(">I", min(max(int(count), 0), 0xFFFFFFFF)) for count in counts]
        pairs += [
            struct.pack(">f", max(-_LARGEST_FLOAT, min(each or 0.0, _LARGEST_FLOAT))) for each in measures
        ]
        order = 1 if self._table.word_order == "big" else -1
        return words + [word for pair in pairs for word in struct.unpack(">2H", pair)[::order]]


def _seconds_until(moment: datetime | None, now: datetime) -> int:
    return 0 if moment is None else math.ceil((moment - now).total_seconds())
