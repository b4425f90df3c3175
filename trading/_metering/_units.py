"""Converts OpenADR's units to trading's kW and kWh."""

from typing import Literal

from ...schemas import Unit, UnitKind


def in_kilo(value: float, unit: Unit | None) -> tuple[Literal["kW", "kWh"] | None, float]:
    """Return a reading as kW or kWh. The name is None if it is neither real power nor real energy."""
    if unit is not None and unit.kind is UnitKind.REAL_POWER:
        return "kW", unit.convert(value, Unit.KW)
    if unit is not None and (unit.kind is UnitKind.REAL_ENERGY or unit.pulse_factor is not None):
        return "kWh", unit.convert(value, Unit.KWH)
    return None, value
