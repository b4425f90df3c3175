"""Finding and reading SunSpec models in a Modbus device."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from .._interfaces import DeviceError
from ._modbus import MOST_REGISTERS, ModbusLink, Refused, from_registers, to_registers, width

_MARKER = [0x5375, 0x6E53]  # "SunS"
_BASES = (40000, 0, 50000)
_END = 0xFFFF
_NOT_IMPLEMENTED = {"int16": -0x8000, "uint16": 0xFFFF, "int32": -0x80000000, "uint32": 0xFFFFFFFF}


class Field(NamedTuple):
    """A point of a model. Offsets count from the model's ID register."""

    offset: int
    kind: str = "uint16"
    scale_factor: int | None = None


_INVERTER = {"W": Field(14, "int16", 15), "St": Field(38), "Evt1": Field(40, "uint32")}
_FLOAT_INVERTER = {"W": Field(22, "float32"), "St": Field(48), "Evt1": Field(50, "uint32")}
_METER = {
    "W": Field(18, "int16", 22),
    "TotWhExp": Field(38, "uint32", 54),
    "TotWhImp": Field(46, "uint32", 54),
}
_FLOAT_METER = {"W": Field(28, "float32"), "TotWhExp": Field(60, "float32"), "TotWhImp": Field(68, "float32")}

MODELS: dict[int, dict[str, Field]] = {
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _FLOAT_INVERTER),
    120: {
        "WRtg": Field(3, "uint16", 4),
        "WHRtg": Field(19, "uint16", 20),
        "MaxChaRte": Field(23, "uint16", 24),
        "MaxDisChaRte": Field(25, "uint16", 26),
    },
    121: {"WMax": Field(2, "uint16", 22)},
    124: {
        "WChaMax": Field(2, "uint16", 18),
        "StorCtl_Mod": Field(5),
        "MinRsvPct": Field(7, "uint16", 21),
        "ChaState": Field(8, "uint16", 22),
        "ChaSt": Field(11),
        "OutWRte": Field(12, "int16", 25),
        "InWRte": Field(13, "int16", 25),
        "InOutWRte_RvrtTms": Field(15),
    },
    160: {"DCW_SF": Field(4, "int16"), "N": Field(8)},
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _FLOAT_METER),
    701: {
        "St": Field(3),
        "InvSt": Field(4),
        "ConnSt": Field(5),
        "Alrm": Field(6, "uint32"),
        "W": Field(10, "int16", 116),
    },
    702: {
        "WMaxRtg": Field(2, "uint16", 45),
        "WChaRteMaxRtg": Field(10, "uint16", 45),
        "WDisChaRteMaxRtg": Field(11, "uint16", 45),
        "WMax": Field(26, "uint16", 45),
        "WChaRteMax": Field(34, "uint16", 45),
        "WDisChaRteMax": Field(35, "uint16", 45),
    },
    704: {
        "WSetEna": Field(22),
        "WSetMod": Field(23),
        "WSet": Field(24, "int32", 55),
        "WSetEnaRvrt": Field(30),
        "WSetRvrtTms": Field(31, "uint32"),
    },
    713: {"WHRtg": Field(2, "uint16", 7), "SoC": Field(4, "uint16", 8), "Sta": Field(6)},
    715: {"LocRemCtl": Field(2), "DERHb": Field(3, "uint32"), "OpCtl": Field(8)},
    802: {
        "WHRtg": Field(3, "uint16", 53),
        "WChaRteMax": Field(4, "uint16", 54),
        "WDisChaRteMax": Field(5, "uint16", 54),
        "SoCMax": Field(7, "uint16", 56),
        "SoCMin": Field(8, "uint16", 56),
        "SocRsvMax": Field(9, "uint16", 56),
        "SoCRsvMin": Field(10, "uint16", 56),
        "SoC": Field(11, "uint16", 56),
        "ChaSt": Field(16),
        "LocRemCtl": Field(17),
        "Hb": Field(18),
        "State": Field(22),
        "Evt1": Field(26, "uint32"),
        "V": Field(34, "uint16", 59),
        "AChaMax": Field(45, "uint16", 62),
        "ADisChaMax": Field(46, "uint16", 62),
        "W": Field(47, "int16", 63),
        "ReqInvState": Field(48),
    },
}

# Model 160 ends in one block for each DC input. The offsets of a block's points count from its start.
FIRST_MODULE, MODULE_LENGTH = 10, 20
MODULE_LABEL, MODULE_POWER = slice(1, 9), 11


class Module(NamedTuple):
    """One DC input of model 160: a solar string, or one direction of a battery."""

    label: str
    watts: float | None


class Model:
    """One model's registers as read at one moment, so that values and scale factors belong together."""

    def __init__(self, link: ModbusLink, unit_id: int, address: int, registers: list[int]) -> None:
        self.id = registers[0]
        self._link, self._unit_id, self._address, self._registers = link, unit_id, address, registers

    def get(self, name: str) -> float | None:
        """A point's value, or None if the device does not implement it."""
        field = MODELS[self.id][name]
        raw, factor = self._raw(field.offset, field.kind), self._factor(field)
        if (self.id, name, raw, factor) == (802, "W", -1, 0.1):
            return None  # both hold 0xFFFF, the sentinel of an unsigned point
        return None if raw is None or factor is None else raw * factor

    def modules(self) -> list[Module]:
        """Model 160's DC inputs, in order."""
        found, factor = [], self._factor(Field(0, scale_factor=MODELS[160]["DCW_SF"].offset))
        for start in range(FIRST_MODULE, len(self._registers) - MODULE_POWER, MODULE_LENGTH):
            text = b"".join(each.to_bytes(2) for each in self._registers[start:][MODULE_LABEL])
            raw = self._raw(start + MODULE_POWER, "uint16")
            watts = None if raw is None or factor is None else raw * factor
            found.append(Module(text.partition(b"\0")[0].decode("ascii", "ignore").strip(), watts))
        return found[: int(self.get("N") or len(found))]

    async def update(self, values: Mapping[str, float], *, always: bool = False) -> None:
        """Write points that follow each other in one request, unless they hold these values already.

        Rounding is towards zero.
        """
        fields = MODELS[self.id]
        registers: list[int] = []
        for name, value in values.items():
            if (factor := self._factor(fields[name])) is None:
                raise DeviceError(f"{self._link.name}: model {self.id} has no scale factor for {name}")
            registers += to_registers(fields[name].kind, math.trunc(round(value / factor, 6)))
        start = fields[next(iter(values))].offset
        place = slice(start, start + len(registers))
        if always or self._registers[place] != registers:
            await self._link.write(self._unit_id, self._address + start, registers)
            self._registers[place] = registers

    def _factor(self, field: Field) -> float | None:
        exponent = 0 if field.scale_factor is None else self._raw(field.scale_factor, "int16")
        return None if exponent is None or abs(exponent) > 10 else 10.0**exponent

    def _raw(self, offset: int, kind: str) -> float | None:
        if offset + width(kind) > len(self._registers):
            return None
        raw = from_registers(kind, self._registers[offset : offset + width(kind)])
        return None if raw == _NOT_IMPLEMENTED.get(kind) or not math.isfinite(raw) else raw


class SunSpecMap:
    """Where a device keeps its models. It is searched again after any fault: new firmware moves them."""

    def __init__(self, link: ModbusLink, unit_id: int | None) -> None:
        self.link = link
        self._unit_id = link.unit_id if unit_id is None else link.check_unit(unit_id)
        self.name = f"{link.name}/{self._unit_id}"
        self._places: dict[int, tuple[int, int]] = {}

    def missing(self, what: str) -> DeviceError:
        found = ", ".join(map(str, self._places))
        return DeviceError(f"{self.link.name}: unit {self._unit_id} gives no {what}; its models are {found}")

    async def read(self, wanted: Iterable[int]) -> dict[int, Model]:
        """Those of the wanted models that the device has, in the order wanted."""
        try:
            self._places = self._places or await self._discover()
            return {number: await self._read_model(number) for number in wanted if number in self._places}
        except DeviceError:
            self._places = {}
            raise

    async def _read_model(self, number: int) -> Model:
        address, length = self._places[number]
        needed = max(
            max(f.offset + width(f.kind), (f.scale_factor or 0) + 1) for f in MODELS[number].values()
        )
        count = length + 2 if number == 160 else min(needed, length + 2)
        registers = await self.link.read(self._unit_id, address, min(count, MOST_REGISTERS))
        if count > MOST_REGISTERS:  # over five DC inputs
            registers = await self._read_rest(address, count, registers)
        if registers[0] != number:
            raise DeviceError(f"{self.link.name}: model {number} is no longer at {address}")
        return Model(self.link, self._unit_id, address, registers)

    async def _read_rest(self, address: int, count: int, head: list[int]) -> list[int]:
        """Read on to the end of model 160, and again if its scale factor has changed meanwhile."""
        factor_at = MODELS[160]["DCW_SF"].offset
        for _ in range(3):
            registers = list(head)
            while left := count - len(registers):
                registers += await self.link.read(
                    self._unit_id, address + len(registers), min(left, MOST_REGISTERS)
                )
            head = await self.link.read(self._unit_id, address, MOST_REGISTERS)
            if head[factor_at] == registers[factor_at]:
                return registers
        raise DeviceError(f"{self.name}: the scale factor of model 160 changes with every request")

    async def _discover(self) -> dict[int, tuple[int, int]]:
        for base in _BASES:
            if await self._header(base) == _MARKER:
                break
        else:
            raise DeviceError(
                f"{self.link.name}: unit {self._unit_id} has no SunSpec marker at 40000, 0 or 50000; "
                "check unit_id"
            )
        places: dict[int, tuple[int, int]] = {}
        address = base + 2
        while address < 0xFFFF and (header := await self._header(address)) and header[0] not in (_END, 0):
            places.setdefault(header[0], (address, header[1]))
            address += 2 + header[1]
        return places

    async def _header(self, address: int) -> list[int] | None:
        try:
            return await self.link.read(self._unit_id, address, 2)
        except Refused as refusal:
            if refusal.code != 2:  # a busy device has not said that the address is empty
                raise
            return None
