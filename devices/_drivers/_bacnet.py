"""BACnet/IP, on bacpypes3. Devices are addressed directly, so nothing is ever broadcast."""

import asyncio
import re
import socket
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from .._interfaces import DeviceError
from ._journal import Journal
from ._points import DeviceProtocol, LinkContext, Point, PointTable, Port, Positive, Table

_OBJECT = re.compile(r"(analog|binary|multi-state)-(input|output|value)[,:](\d{1,7})")
_MINIMUM_ON_OFF = 6  # the priority that a device keeps for its own timers
_FAULT, _OVERRIDDEN, _OUT_OF_SERVICE = 1, 2, 3  # bits of Status_Flags


class _NotThere(DeviceError):
    """The device has no such object or property."""


class BacnetLinkTable(Table):
    protocol: Literal["bacnet"]
    host: Annotated[str, Field(min_length=1)]
    port: Port = 47808
    local_port: Annotated[int, Field(ge=0, le=65535)] = 0
    local_device_id: Annotated[int, Field(ge=0, le=4194302)] = 4194302
    timeout_seconds: Positive = 3.0


class BacnetPointTable(PointTable):
    object: str
    priority: Annotated[int, Field(ge=3, le=16)] = 10  # 1 and 2 are for life safety

    @field_validator("object")
    @classmethod
    def _names_an_object(cls, text: str) -> str:
        if not (match := _OBJECT.fullmatch(text)) or int(match[3]) > 4194302:
            raise ValueError(
                f"{text!r} is not an analog, binary or multi-state object, such as 'analog-value,1'"
            )
        return text.replace(":", ",")

    @field_validator("priority")
    @classmethod
    def _is_not_reserved(cls, priority: int) -> int:
        if priority == _MINIMUM_ON_OFF:
            raise ValueError("6 is reserved for minimum on and off times")
        return priority


class BacnetLink:
    """One device. Links on the same local interface and port share one endpoint."""

    def __init__(self, table: BacnetLinkTable, context: LinkContext) -> None:
        import bacpypes3  # noqa: F401 (a missing extra must show when the file is loaded)

        self.name = f"bacnet://{table.host}:{table.port}"
        self._table, self._stacks = table, context.shared
        self._route: tuple[str, tuple[str, int]] | None = None
        self._lock = asyncio.Lock()  # small controllers serve one request at a time

    async def read(self, target: str, name: str) -> Any:
        return await self._ask(
            f"reading {name} of {target}", lambda app, to: app.read_property(to, target, name)
        )

    async def command(self, target: str, value: float | None, priority: int) -> None:
        from bacpypes3.primitivedata import Null

        sent = Null(()) if value is None else value
        await self._ask(
            f"writing {target}",
            lambda app, to: app.write_property(to, target, "present-value", sent, priority=priority),
        )

    async def close(self) -> None:
        self._route = None
        while self._stacks:  # the site closes its links together
            self._stacks.popitem()[1].close()

    async def _ask(self, what: str, send: Callable[[Any, str], Awaitable[Any]]) -> Any:
        from bacpypes3.apdu import ErrorRejectAbortNack

        async with self._lock:
            try:
                self._route = self._route or await self._find_route()
                async with asyncio.timeout(self._table.timeout_seconds):
                    answer = await send(self._stack(self._route[1]), self._route[0])
                if isinstance(answer, ErrorRejectAbortNack):
                    raise answer
            except ErrorRejectAbortNack as error:  # not an Exception, so nothing above would catch it
                missing = str(getattr(error, "errorCode", "")) in ("unknown-property", "unknown-object")
                raise (_NotThere if missing else DeviceError)(f"{self.name}: {error} when {what}") from None
            except OSError as error:
                self._route = None  # its address may have changed, or ours
                fault = "no answer" if isinstance(error, TimeoutError) else error.strerror
                raise DeviceError(f"{self.name}: {fault} when {what}") from None
        return answer

    async def _find_route(self) -> tuple[str, tuple[str, int]]:
        """The device's address, and the one local address that faces it."""
        table = self._table
        found = await asyncio.get_running_loop().getaddrinfo(table.host, table.port, family=socket.AF_INET)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect(found[0][4])  # sends nothing
            return f"{found[0][4][0]}:{table.port}", (probe.getsockname()[0], table.local_port)

    def _stack(self, local: tuple[str, int]) -> Any:
        from bacpypes3.ipv4.app import NormalApplication
        from bacpypes3.local.device import DeviceObject
        from bacpypes3.pdu import IPv4Address

        if local not in self._stacks:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.bind(local)  # bacpypes3 would share a port in use, or retry for ever in silence
                port = probe.getsockname()[1]
            device = DeviceObject(
                objectIdentifier=("device", self._table.local_device_id),
                objectName="Negawatt",
                apduTimeout=max(1, int(self._table.timeout_seconds * 1000 / 3)),
                numberOfApduRetries=2,
            )
            self._stacks[local] = NormalApplication(device, IPv4Address(f"{local[0]}/32:{port}"))
        return self._stacks[local]


class BacnetPoint(Point):
    """The present value of an object. It is written at a priority, and released by relinquishing that."""

    def __init__(self, link: BacnetLink, table: BacnetPointTable, journal: Journal) -> None:
        super().__init__(f"{link.name}/{table.object}", link, table, journal)
        self.whole_numbers = not table.object.startswith("analog")
        self._link, self._object, self._priority = link, table.object, table.priority
        self._has_priority_array = False

    def check_writable(self, *values: float) -> None:
        if "-input" in self._object:
            raise ValueError(f"{self._object} is an input, and cannot be commanded")
        for raw in map(self._to_raw, values):
            if (self._object.startswith("binary") and raw not in (0, 1)) or (
                self._object.startswith("multi") and raw < 1
            ):
                raise ValueError(f"{self._object} cannot hold {raw:g}")

    async def release(self) -> None:
        try:
            await self._check_commandable()
        except _NotThere:
            return  # it was never written
        await self._link.command(self._object, None, self._priority)

    async def is_overridden(self) -> bool:
        slots = (await self._priority_array())[: self._priority - 1]
        above = (slot for number, slot in enumerate(slots, 1) if number != _MINIMUM_ON_OFF)
        return any(slot.null is None for slot in above) or bool((await self._flags())[_OVERRIDDEN])

    def restores(self) -> bool:
        return False

    async def _check_commandable(self) -> None:
        """Without a priority array, a value could not be relinquished."""
        if not self._has_priority_array:
            await self._priority_array()

    async def _priority_array(self) -> list[Any]:
        try:
            slots = list(await self._link.read(self._object, "priority-array"))
        except _NotThere as error:
            self._has_priority_array = False
            raise _NotThere(f"{error}; an object with no priority array is never written") from None
        self._has_priority_array = True
        return slots

    async def _flags(self) -> Any:
        return await self._link.read(self._object, "status-flags")

    async def _read(self) -> float:
        flags = await self._flags()
        if flags[_FAULT] or flags[_OUT_OF_SERVICE]:
            raise DeviceError(f"{self.key} is {'in fault' if flags[_FAULT] else 'out of service'}")
        return float(await self._link.read(self._object, "present-value"))

    async def _write(self, raw: float) -> None:
        await self._check_commandable()
        await self._link.command(self._object, raw, self._priority)


BACNET = DeviceProtocol(BacnetLinkTable, BacnetLink, BacnetPointTable, BacnetPoint)
