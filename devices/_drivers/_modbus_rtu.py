"""Modbus RTU on a serial line, on pymodbus and pyserial."""

import asyncio
import os
import time
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from .._interfaces import DeviceError
from ._modbus import ModbusLink, ModbusPoint, ModbusPointTable, NoAnswer, Send
from ._points import DeviceProtocol, LinkContext, Positive, Table

if TYPE_CHECKING:
    from pymodbus.client import AsyncModbusSerialClient

_SHORTEST_GAP_S = 0.00175  # between frames, above 19,200 baud


class RtuLinkTable(Table):
    protocol: Literal["modbus-rtu"]
    device: Annotated[str, Field(min_length=1)]
    baud_rate: Annotated[int, Field(ge=300, le=1_000_000)] = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Literal[1, 2] = 1
    local_echo: bool = False
    unit_id: Annotated[int, Field(ge=1, le=247)] = 1
    timeout_seconds: Positive = 1.0


class RtuLink(ModbusLink):
    """One serial line, on which a unit that is silent must not starve the others."""

    def __init__(self, table: RtuLinkTable, context: LinkContext) -> None:
        import serial  # noqa: F401 (a missing extra must show when the file is loaded)

        super().__init__(f"modbus-rtu://{table.device}", table.unit_id)
        if context.shared.setdefault(os.path.realpath(table.device), self) is not self:
            raise ValueError(
                f"another link uses {table.device}; use one link, and give each device a unit_id"
            )
        self._table = table
        self._gap_s = max(3.5 * 11 / table.baud_rate, _SHORTEST_GAP_S)  # 3.5 characters of 11 bits
        self._silent_since: dict[int, float] = {}

    def check_unit(self, unit_id: int) -> int:
        if not 1 <= unit_id <= 247:  # 0 would write to every device on the line
            raise ValueError(f"unit_id must be from 1 to 247 on a serial line, not {unit_id}")
        return unit_id

    def _new_client(self) -> "AsyncModbusSerialClient":
        from pymodbus.client import AsyncModbusSerialClient

        table = self._table
        return AsyncModbusSerialClient(
            table.device,
            baudrate=table.baud_rate,
            parity=table.parity[0].upper(),
            stopbits=table.stop_bits,
            handle_local_echo=table.local_echo,
            timeout=table.timeout_seconds,
            retries=0,
            reconnect_delay=0,
        )

    def _connect_error(self) -> DeviceError:
        device = self._table.device
        if not os.path.exists(device):
            cause = "there is no such device"
        elif not os.access(device, os.R_OK | os.W_OK):
            cause = "permission denied; add the user to the device's group, such as dialout"
        else:
            cause = "another program holds it, or it does not take these settings"
        return DeviceError(f"{self.name}: cannot open the port: {cause}")

    async def _exchange(self, unit_id: int, what: str, send: Send) -> Any:
        if unit_id not in self._silent_since:
            try:
                return await self._exchange_once(unit_id, what, send)
            except NoAnswer:
                pass  # noise on the line costs a frame now and then
        return await self._exchange_once(unit_id, what, send)

    async def _exchange_once(self, unit_id: int, what: str, send: Send) -> Any:
        if (since := self._silent_since.get(unit_id)) is not None:
            # A frame has no transaction ID, so a late answer would pass for that of the unit's next request.
            await asyncio.sleep(since + self._table.timeout_seconds - time.monotonic())
        async with self._lock:
            await asyncio.sleep(self._gap_s)
            try:
                reply = await self._send(what, send)
            except (NoAnswer, asyncio.CancelledError):
                self._silent_since[unit_id] = time.monotonic()
                raise
        self._silent_since.pop(unit_id, None)
        return reply


MODBUS_RTU = DeviceProtocol(RtuLinkTable, RtuLink, ModbusPointTable, ModbusPoint)
