"""Units between OpenADR 2.0b, which has scales, and OpenADR 3, which has one scale for each kind."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .._currencies import CURRENCIES
from .._namespaces import Profile
from .._units import Scale, Unit, UnitKind
from ._names import fit_name

_UNITS = {
    "KW": Unit.KW,
    "KWH": Unit.KWH,
    "KVA": Unit.KVA,
    "KVAH": Unit(kind=UnitKind.APPARENT_ENERGY, scale=Scale.KILO),
    "KVAR": Unit.KVAR,
    "KVARH": Unit(kind=UnitKind.REACTIVE_ENERGY, scale=Scale.KILO),
    "VOLTS": Unit.VOLT,
    "AMPS": Unit.AMPERE,
    "CELSIUS": Unit.CELSIUS,
    "FAHRENHEIT": Unit.FAHRENHEIT,
    "THERMS": Unit(kind=UnitKind.THERM),
}
_PRICED = {
    "KWH": UnitKind.CURRENCY_PER_KWH,
    "KW": UnitKind.CURRENCY_PER_KW,
    "THERMS": UnitKind.CURRENCY_PER_THERM,
    None: UnitKind.CURRENCY,
}
Convert = Callable[[float], float]


class WireUnit(NamedTuple):
    """A descriptor's `units` and `currency`, and the function that brings a value into them."""

    units: str | None
    currency: str | None = None
    convert: Convert = float


def write_unit(unit: Unit | None, profile: Profile) -> WireUnit:
    """Return the 3.x form of a unit. One that 3.x lacks goes under its printed name, as a private unit."""
    if unit is None:
        return WireUnit(None)
    for units, kind in _PRICED.items():
        if unit.kind is kind:
            return WireUnit(
                units, unit.symbol, lambda value: unit.convert(value, replace(unit, scale=Scale.NONE))
            )
    if unit.kind is UnitKind.CUSTOM and str(unit) == "%":
        # 3.1's PERCENT is a fraction, and 3.0 gives it no scale.
        return (
            WireUnit("PERCENT", None, lambda value: value / 100) if profile == Profile.V3_1 else WireUnit("%")
        )
    for units, standard in _UNITS.items():
        with contextlib.suppress(ValueError):
            unit.convert(1, standard)
            return WireUnit(units, None, functools.partial(unit.convert, to=standard))
    return WireUnit(fit_name(str(unit)))


def read_unit(units: str | None, currency: str | None, profile: Profile) -> tuple[Unit | None, Convert]:
    """Return a descriptor's unit, or None if it is unknown, and the function that brings a value into it."""
    standard = units and units.upper()
    if currency is not None:
        known = standard in _PRICED and currency.upper() in CURRENCIES
        return (Unit(kind=_PRICED[standard], symbol=currency.upper()) if known else None), float
    if units is None:
        return None, float
    if standard in _UNITS:
        return _UNITS[standard], float
    if standard == "PERCENT":
        if profile == Profile.V3_1:
            return Unit.PERCENT, lambda value: round(value * 100, 10)
        return Unit.custom("PERCENT", "PERCENT"), float
    try:
        return Unit.parse(units), float
    except ValueError:
        return Unit.custom(units, units), float
