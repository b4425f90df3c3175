"""Units of measure, and the XML form of each."""

import functools
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, ClassVar

from ._currencies import CURRENCIES
from ._layout import OPAQUE, Choice, Field, Option, Variant
from ._scalars import TEXT, Scalar, fixed, one_of


class UnitKind(StrEnum):
    """The kind of quantity that a unit measures, as the schema names it."""

    REAL_POWER = "powerReal"
    APPARENT_POWER = "powerApparent"
    REACTIVE_POWER = "powerReactive"
    REAL_ENERGY = "energyReal"
    APPARENT_ENERGY = "energyApparent"
    REACTIVE_ENERGY = "energyReactive"
    VOLTAGE = "voltage"
    CURRENT = "current"
    FREQUENCY = "frequency"
    THERM = "Therm"
    TEMPERATURE = "temperature"
    CURRENCY = "currency"
    CURRENCY_PER_KWH = "currencyPerKWh"
    CURRENCY_PER_KW = "currencyPerKW"
    CURRENCY_PER_THERM = "currencyPerThm"
    PULSE_COUNT = "pulseCount"
    CUSTOM = "customUnit"
    GREEN_BUTTON = "oadrGBDataDescription"


class Scale(StrEnum):
    """An SI prefix."""

    PICO = "p"
    NANO = "n"
    MICRO = "micro"
    MILLI = "m"
    CENTI = "c"
    DECI = "d"
    NONE = "none"
    KILO = "k"
    MEGA = "M"
    GIGA = "G"
    TERA = "T"


_EXPONENTS = dict(zip(Scale, (-12, -9, -6, -3, -2, -1, 0, 3, 6, 9, 12), strict=True))

# The description and the symbols that the schema allows for each kind. The first symbol is the default.
_WORDS: dict[UnitKind, tuple[str, tuple[str, ...]]] = {
    UnitKind.REAL_POWER: ("RealPower", ("W", "J/s")),
    UnitKind.APPARENT_POWER: ("ApparentPower", ("VA",)),
    UnitKind.REACTIVE_POWER: ("ReactivePower", ("VAR",)),
    UnitKind.REAL_ENERGY: ("RealEnergy", ("Wh",)),
    UnitKind.APPARENT_ENERGY: ("ApparentEnergy", ("VAh",)),
    UnitKind.REACTIVE_ENERGY: ("ReactiveEnergy", ("VARh",)),
    UnitKind.VOLTAGE: ("Voltage", ("V",)),
    UnitKind.CURRENT: ("Current", ("A",)),
    UnitKind.FREQUENCY: ("Frequency", ("Hz",)),
    UnitKind.THERM: ("Therm", ("thm",)),
    UnitKind.TEMPERATURE: ("temperature", ("celsius", "fahrenheit")),
    UnitKind.PULSE_COUNT: ("pulse count", ("count",)),
    UnitKind.CURRENCY: ("currency", ()),
    UnitKind.CURRENCY_PER_KWH: ("currencyPerKWh", ()),
    UnitKind.CURRENCY_PER_KW: ("currencyPerKW", ()),
    UnitKind.CURRENCY_PER_THERM: ("currency", ()),
    UnitKind.CUSTOM: ("", ()),
    UnitKind.GREEN_BUTTON: ("", ()),
}
POWER_KINDS = frozenset({UnitKind.REAL_POWER, UnitKind.APPARENT_POWER, UnitKind.REACTIVE_POWER})
ENERGY_KINDS = frozenset({UnitKind.REAL_ENERGY, UnitKind.APPARENT_ENERGY, UnitKind.REACTIVE_ENERGY})
CURRENCY_SUFFIXES = {
    UnitKind.CURRENCY: "",
    UnitKind.CURRENCY_PER_KWH: "/kWh",
    UnitKind.CURRENCY_PER_KW: "/kW",
    UnitKind.CURRENCY_PER_THERM: "/thm",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Supply:
    """The supply that a power is measured on. The schema demands it; zeros leave it unstated."""

    hertz: Annotated[Decimal, "power:hertz"] = Decimal(0)
    volts: Annotated[Decimal, "power:voltage"] = Decimal(0)
    ac: Annotated[bool, "power:ac"] = True


@dataclass(frozen=True, slots=True, kw_only=True)
class Unit:
    """A unit of measure: `Unit.KW`, `Unit.parse("KRW/kWh")`, `Unit.custom("StateOfCharge", "%")`.

    Equality disregards `supply`, so a peer's kilowatts equal `Unit.KW`.
    """

    kind: UnitKind
    scale: Scale = Scale.NONE
    symbol: str = ""
    description: str = ""
    supply: Supply | None = field(default=None, compare=False)
    pulse_factor: float | None = None  # kWh for each pulse
    feed: str | None = None  # the Atom feed, as XML, that describes Green Button data

    W: ClassVar["Unit"]
    KW: ClassVar["Unit"]
    MW: ClassVar["Unit"]
    WH: ClassVar["Unit"]
    KWH: ClassVar["Unit"]
    MWH: ClassVar["Unit"]
    KVA: ClassVar["Unit"]
    KVAR: ClassVar["Unit"]
    VOLT: ClassVar["Unit"]
    AMPERE: ClassVar["Unit"]
    HERTZ: ClassVar["Unit"]
    CELSIUS: ClassVar["Unit"]
    FAHRENHEIT: ClassVar["Unit"]
    PERCENT: ClassVar["Unit"]

    def __post_init__(self) -> None:
        description, symbols = _WORDS[self.kind]
        if not self.description:
            object.__setattr__(self, "description", description)
        if symbols and not self.symbol:
            object.__setattr__(self, "symbol", symbols[0])
        if self.is_power and self.supply is None:
            object.__setattr__(self, "supply", Supply())

    def __str__(self) -> str:
        prefix = "" if self.scale == Scale.NONE else self.scale
        return f"{prefix}{self.symbol}{CURRENCY_SUFFIXES.get(self.kind, '')}"

    @property
    def is_power(self) -> bool:
        """Whether this is a unit of real, apparent or reactive power."""
        return self.kind in POWER_KINDS

    @property
    def is_energy(self) -> bool:
        """Whether this is a unit of real, apparent or reactive energy."""
        return self.kind in ENERGY_KINDS

    @staticmethod
    def custom(description: str, symbol: str, scale: Scale = Scale.NONE) -> "Unit":
        """Make a unit that the schema has no element for."""
        return Unit(kind=UnitKind.CUSTOM, description=description, symbol=symbol, scale=scale)

    @staticmethod
    def parse(text: str) -> "Unit":
        """Return the standard unit that prints as `text`: `kW`, `MWh`, `celsius`, `USD/kWh`, `%`.

        Case matters. Raises ValueError for any other text.
        """
        for scale in Scale:
            prefix = "" if scale is Scale.NONE else scale
            if text.startswith(prefix) and (found := _unscaled().get(text[len(prefix) :])):
                return Unit(kind=found[0], symbol=found[1], scale=scale)
        if text == "%":
            return Unit.PERCENT
        raise ValueError(f"{text!r} is not a unit; write one such as kW, MWh, kVAR, V, celsius, % or USD/kWh")

    def convert(self, value: float, to: "Unit") -> float:
        """Convert `value` from this unit to another scale of it, or from pulses to energy.

        Raises ValueError if the units measure different things.
        """
        if self.pulse_factor is not None and to.kind == UnitKind.REAL_ENERGY:
            return Unit.KWH.convert(value * self.pulse_factor, to)
        if self.kind != to.kind or (self.symbol != to.symbol and not self.is_power):
            raise ValueError(f"cannot convert {self} to {to}")
        shift = _EXPONENTS[self.scale] - _EXPONENTS[to.scale]
        return value * 10.0**shift if shift >= 0 else value / 10.0**-shift


@functools.cache
def _unscaled() -> dict[str, tuple[UnitKind, str]]:
    table = {symbol: (kind, symbol) for kind, (_, symbols) in _WORDS.items() for symbol in symbols}
    del table["count"]  # means nothing without its factor
    return table | {c + suffix: (kind, c) for kind, suffix in CURRENCY_SUFFIXES.items() for c in CURRENCIES}


Unit.W = Unit(kind=UnitKind.REAL_POWER)
Unit.KW = Unit(kind=UnitKind.REAL_POWER, scale=Scale.KILO)
Unit.MW = Unit(kind=UnitKind.REAL_POWER, scale=Scale.MEGA)
Unit.WH = Unit(kind=UnitKind.REAL_ENERGY)
Unit.KWH = Unit(kind=UnitKind.REAL_ENERGY, scale=Scale.KILO)
Unit.MWH = Unit(kind=UnitKind.REAL_ENERGY, scale=Scale.MEGA)
Unit.KVA = Unit(kind=UnitKind.APPARENT_POWER, scale=Scale.KILO)
Unit.KVAR = Unit(kind=UnitKind.REACTIVE_POWER, scale=Scale.KILO)
Unit.VOLT = Unit(kind=UnitKind.VOLTAGE)
Unit.AMPERE = Unit(kind=UnitKind.CURRENT)
Unit.HERTZ = Unit(kind=UnitKind.FREQUENCY)
Unit.CELSIUS = Unit(kind=UnitKind.TEMPERATURE)
Unit.FAHRENHEIT = Unit(kind=UnitKind.TEMPERATURE, symbol="fahrenheit")
Unit.PERCENT = Unit.custom("percent", "%")

_SCALE = one_of("Scale", Scale, base="string")
_CURRENCY = one_of("Currency", CURRENCIES, expected="an ISO 4217 code that existed in 2010, such as USD")
_CURRENCY_DESCRIPTION = one_of("CurrencyDescription", ["currency", "currencyPerKW", "currencyPerKWh"])


def _item_types(kind: UnitKind) -> tuple[Scalar, Scalar]:
    """The types of `itemDescription` and `itemUnits`."""
    if kind in CURRENCY_SUFFIXES:
        return _CURRENCY_DESCRIPTION, _CURRENCY
    if kind is UnitKind.CUSTOM:
        return TEXT, TEXT
    description, symbols = _WORDS[kind]
    return fixed(description), one_of(f"{kind}Symbol", symbols) if symbols[1:] else fixed(symbols[0])


def _form(kind: UnitKind) -> Option:
    prefix = "power" if kind in {*POWER_KINDS, *ENERGY_KINDS, UnitKind.VOLTAGE} else "oadr"
    if kind is UnitKind.GREEN_BUTTON:
        fields = [Field("feed", "atom:feed", OPAQUE)]
    else:
        description, symbol = _item_types(kind)
        fields = [
            Field("description", f"{prefix}:itemDescription", description),
            Field("symbol", f"{prefix}:itemUnits", symbol),
            Field("pulse_factor", "oadr:pulseFactor", float)
            if kind is UnitKind.PULSE_COUNT
            else Field("scale", "scale:siScaleCode", _SCALE),
        ]
    if kind in POWER_KINDS:
        fields.append(Field("supply", "power:powerAttributes", Supply))
    variant = Variant(f"{kind}Unit", Unit, tuple(fields), {"kind": kind})
    return Option(f"{prefix}:{kind}", variant, lambda unit: isinstance(unit, Unit) and unit.kind == kind)


ANY_UNIT = Choice(tuple(_form(kind) for kind in UnitKind), "?")
