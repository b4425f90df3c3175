"""Modbus points, and the link over TCP, on pymodbus."""

import asyncio
import contextlib
import struct
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from .._interfaces import DeviceError
from ._journal import Journal
from ._points import DeviceProtocol, LinkContext, Point, PointTable, Port, Positive, Table

if TYPE_CHECKING:
    from pymodbus.client import AsyncModbusTcpClient, ModbusBaseClient

MOST_REGISTERS = 125  # in one request

Send = Callable[["ModbusBaseClient"], Awaitable[Any]]
Address = Annotated[int, Field(ge=0, le=65535)]
UnitId = Annotated[int, Field(ge=0, le=255)]
Kind = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]

_LAYOUTS = {
    "int16": struct.Struct(">h"),
    "uint16": struct.Struct(">H"),
    "int32": struct.Struct(">i"),
    "uint32": struct.Struct(">I"),
    "int64": struct.Struct(">q"),
    "uint64": struct.Struct(">Q"),
    "float32": struct.Struct(">f"),
    "float64": struct.Struct(">d"),
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "no answer behind the gateway",
}


def width(kind: str) -> int:
    return _LAYOUTS[kind].size // 2


def from_registers(kind: str, registers: Sequence[int]) -> float:
    value: float = _LAYOUTS[kind].unpack(struct.pack(f">{len(registers)}H", *registers))[0]
    return value


def to_registers(kind: str, value: float) -> list[int]:
    try:
        packed = _LAYOUTS[kind].pack(value if kind.startswith("float") else round(value))
    except (struct.error, OverflowError):
        raise DeviceError(f"the raw value {value:g} does not fit {kind}; check type and scale") from None
    return list(struct.unpack(f">{width(kind)}H", packed))


class Refused(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class NoAnswer(DeviceError):
    """A request was sent, and nothing valid came back in time."""


class TcpLinkTable(Table):
    protocol: Literal["modbus"]
    host: Annotated[str, Field(min_length=1)]
    port: Port = 502
    unit_id: UnitId = 1
    timeout_seconds: Positive = 3.0


class ModbusPointTable(PointTable):
    address: Address
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Kind = "uint16"
    word_order: Literal["big", "little"] = "big"
    exponent_address: Address | None = None
    invalid: float | None = None
    unit_id: UnitId | None = None
    write_function: Literal[6, 16] = 16
    release: float | None = None

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.exponent_address is not None and self.table in ("coil", "discrete"):
            raise ValueError(f"a {self.table} has no exponent_address")
        if self.address + width(self.type) > 65536:
            raise ValueError(f"the {self.type} at address {self.address} runs past the last register")
        if self.write_function == 6 and width(self.type) > 1:
            raise ValueError(f"write_function 6 writes one register, and {self.type} takes more")
        return self


class ModbusLink(ABC):
    """One connection, shared by all that is behind it: many devices accept only one."""

    def __init__(self, name: str, unit_id: int) -> None:
        import pymodbus  # noqa: F401 (a missing extra must show when the file is loaded)

        self.name, self.unit_id = name, unit_id
        self._client: ModbusBaseClient | None = None
        self._lock = asyncio.Lock()

    def check_unit(self, unit_id: int) -> int:
        """Return the ID. Raises ValueError if this link cannot address such a unit."""
        return unit_id

    async def read(self, unit_id: int, address: int, count: int, table: str = "holding") -> list[int]:
        method = {
            "holding": "read_holding_registers",
            "input": "read_input_registers",
            "coil": "read_coils",
            "discrete": "read_discrete_inputs",
        }[table]
        what = f"reading {table} {address} of unit {unit_id}"
        reply = await self._ask(
            unit_id, what, lambda client: getattr(client, method)(address, count=count, device_id=unit_id)
        )
        values = reply.registers if table in ("holding", "input") else reply.bits[:count]
        if len(values) != count:
            raise DeviceError(f"{self.name}: {what} gave {len(values)} values instead of {count}")
        return [int(value) for value in values]

    async def write(self, unit_id: int, address: int, values: list[int], function: int = 16) -> None:
        def send(client: "ModbusBaseClient") -> Awaitable[Any]:
            if function == 5:
                return client.write_coil(address, bool(values[0]), device_id=unit_id)
            if function == 6:
                return client.write_register(address, values[0], device_id=unit_id)
            return client.write_registers(address, values, device_id=unit_id)

        await self._ask(unit_id, f"writing {address} of unit {unit_id}", send)

    async def close(self) -> None:
        self._drop()

    @abstractmethod
    def _new_client(self) -> "ModbusBaseClient": ...

    @abstractmethod
    async def _exchange(self, unit_id: int, what: str, send: Send) -> Any:
        """Take the lock and call `_send`, again where that may help."""

    def _connect_error(self) -> DeviceError:
        return DeviceError(f"{self.name}: cannot connect")

    async def _ask(self, unit_id: int, what: str, send: Send) -> Any:
        reply = await self._exchange(unit_id, what, send)
        if reply.isError():
            reason = _EXCEPTIONS.get(reply.exception_code, f"exception {reply.exception_code}")
            raise Refused(f"{self.name}: {reason} when {what}", reply.exception_code)
        return reply

    async def _send(self, what: str, send: Send) -> Any:
        from pymodbus.exceptions import ModbusException

        try:
            if self._client is None or not self._client.connected:
                self._drop()
                self._client = self._new_client()
                if not await self._client.connect():
                    raise self._connect_error()
            return await send(self._client)
        except BaseException as error:
            self._drop()  # a late answer must not be taken for the next request's
            if isinstance(error, ModbusException | OSError):
                raise NoAnswer(f"{self.name}: no answer when {what}") from error
            raise

    def _drop(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None


class TcpLink(ModbusLink):
    """A connection to a Modbus TCP device or gateway."""

    def __init__(self, table: TcpLinkTable, context: LinkContext) -> None:
        super().__init__(f"modbus://{table.host}:{table.port}", table.unit_id)
        self._table = table

    def _new_client(self) -> "AsyncModbusTcpClient":
        from pymodbus.client import AsyncModbusTcpClient

        table = self._table
        return AsyncModbusTcpClient(
            table.host, port=table.port, timeout=table.timeout_seconds, retries=0, reconnect_delay=0
        )

    async def _exchange(self, unit_id: int, what: str, send: Send) -> Any:
        async with self._lock:
            if self._client is not None:
                with contextlib.suppress(NoAnswer):  # a firewall may have dropped an idle connection
                    return await self._send(what, send)
            return await self._send(what, send)


class ModbusPoint(Point):
    """A register, a run of registers or a bit."""

    def __init__(self, link: ModbusLink, table: ModbusPointTable, journal: Journal) -> None:
        self._link, self._table = link, table
        self._unit_id = link.unit_id if table.unit_id is None else link.check_unit(table.unit_id)
        self._is_bit = table.table in ("coil", "discrete")
        self._order = 1 if table.word_order == "big" else -1
        key = f"{link.name}/{self._unit_id}/{table.table}/{table.address}"
        super().__init__(key, link, table, journal, table.release)
        self.whole_numbers = not table.type.startswith("float")
        self._reads_across_gap = True

    def check_writable(self, *values: float) -> None:
        if self._table.table in ("input", "discrete"):
            raise ValueError(f"the {self._table.table} table cannot be written")
        if self._table.exponent_address is not None:
            raise ValueError("a point that is written needs a fixed scale, not exponent_address")
        for value in (*values, self.release_value):
            try:
                if value is not None:
                    to_registers(self._table.type, self._to_raw(value))
            except DeviceError as error:
                raise ValueError(f"cannot write {value:g}: {error}") from None

    async def _read(self) -> float:
        table = self._table
        if table.exponent_address is None:
            values, exponent = (
                await self._read_from(table.address, 1 if self._is_bit else width(table.type)),
                0.0,
            )
        else:
            values, register = await self._read_with_exponent(table.exponent_address)
            exponent = from_registers("int16", [register])
        raw = values[0] if self._is_bit else from_registers(table.type, values[:: self._order])
        if raw == table.invalid:
            raise DeviceError(f"{self.key} holds {raw}, which marks it as invalid")
        if abs(exponent) > 10:
            raise DeviceError(f"{self.key} has the exponent {exponent}, which is out of range")
        return float(raw * 10.0**exponent)

    async def _read_from(self, address: int, count: int) -> list[int]:
        return await self._link.read(self._unit_id, address, count, self._table.table)

    async def _read_with_exponent(self, exponent_at: int) -> tuple[list[int], int]:
        """A device may change both between two requests, so take them in one wherever it allows that."""
        value_at, count = self._table.address, width(self._table.type)
        first = min(value_at, exponent_at)
        span = max(value_at + count, exponent_at + 1) - first
        if span <= MOST_REGISTERS and self._reads_across_gap:
            try:
                block = await self._read_from(first, span)
                return block[value_at - first :][:count], block[exponent_at - first]
            except Refused as refusal:
                if refusal.code not in (2, 3):
                    raise
        before = await self._read_from(exponent_at, 1)
        for _ in range(3):
            values, after = await self._read_from(value_at, count), await self._read_from(exponent_at, 1)
            if after == before:
                self._reads_across_gap = False
                return values, after[0]
            before = after
        raise DeviceError(f"{self.key} has an exponent that changes with every request")

    async def _write(self, raw: float) -> None:
        table = self._table
        values = [int(raw != 0)] if self._is_bit else to_registers(table.type, raw)[:: self._order]
        await self._link.write(
            self._unit_id, table.address, values, 5 if self._is_bit else table.write_function
        )


MODBUS_TCP = DeviceProtocol(TcpLinkTable, TcpLink, ModbusPointTable, ModbusPoint)
