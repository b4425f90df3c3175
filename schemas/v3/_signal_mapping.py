"""A 2.0b signal's name and type against a 3.x payload type.

No number may change its meaning. So what has no standard type goes under a private one, which a foreign VEN
passes over, and never under the nearest standard type.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .._events import Signal
from .._namespaces import Profile
from .._units import Unit, UnitKind
from .._vocabulary import SignalName, SignalType
from ._objects import EventPayloadDescriptor
from ._units import Convert, read_unit, write_unit

_SETPOINT, _PRICE = SignalType.SETPOINT, SignalType.PRICE

# Each payload type with its signal's name and type, and the units that it must be in.
_STANDARD: dict[str, tuple[str, SignalType, str | None]] = {
    "SIMPLE": (SignalName.SIMPLE, SignalType.LEVEL, None),
    "PRICE": (SignalName.ELECTRICITY_PRICE, _PRICE, "KWH"),
    "DISPATCH_SETPOINT": (SignalName.LOAD_DISPATCH, _SETPOINT, "KW"),
    "DISPATCH_SETPOINT_RELATIVE": (SignalName.LOAD_DISPATCH, SignalType.DELTA, "KW"),
    "CHARGE_STATE_SETPOINT": (SignalName.CHARGE_STATE, _SETPOINT, "KWH"),
    "CONTROL_SETPOINT": (SignalName.LOAD_CONTROL, SignalType.CONTROL_SETPOINT, None),
    "CONTROL_LEVEL_OFFSET": (SignalName.LOAD_CONTROL, SignalType.CONTROL_LEVEL_OFFSET, None),
    "CONTROL_LEVEL_OFFSET_PERCENT": (SignalName.LOAD_CONTROL, SignalType.CONTROL_PERCENT_OFFSET, None),
}
_ONLY_IN_3_1_UP_TO = {"CONTROL_LEVEL_OFFSET": 10, "CONTROL_LEVEL_OFFSET_PERCENT": 1}

# The numeric types that 2.0b lacks. Their signals are named `x-` and the type.
_WITHOUT_2B_NAME = {"PRICE_ALTERNATE": _PRICE, "EXPORT_PRICE": _PRICE, "GHG": SignalType.LEVEL} | {
    f"{direction}_CAPACITY_{what}": _PRICE if what.endswith(("FEE", "PRICE")) else _SETPOINT
    for direction in ("IMPORT", "EXPORT")
    for what in ("LIMIT", "SUBSCRIPTION", "RESERVATION", "RESERVATION_FEE", "AVAILABLE", "AVAILABLE_PRICE")
}
NUMERIC_PAYLOAD_TYPES = frozenset({*_STANDARD, *_WITHOUT_2B_NAME})
_PRIVATE = re.compile(rf"x-(.+?)-({'|'.join(SignalType)})")
_NAMES_2B = frozenset(SignalName)


class SignalForm(NamedTuple):
    """What a payload type is as a signal, and the function that brings its values into `unit`."""

    name: str
    type: SignalType
    unit: Unit | None
    convert: Convert


def signal_of_payload_type(payload_type: str) -> tuple[str, SignalType | None]:
    """Return the signal name of a payload type, and its signal type where the payload type fixes one."""
    if payload_type in _STANDARD:
        name, kind, _ = _STANDARD[payload_type]
        return name, None if name == SignalName.CHARGE_STATE else kind
    if match := _PRIVATE.fullmatch(payload_type):
        return match[1] if match[1] in _NAMES_2B else f"x-{match[1]}", SignalType(match[2])
    name = payload_type if payload_type.startswith("x-") else f"x-{payload_type}"
    return name, _WITHOUT_2B_NAME.get(payload_type)


def write_payload_type(
    signal: Signal, siblings: Sequence[Signal], profile: Profile
) -> tuple[EventPayloadDescriptor, Convert]:
    """Return a signal's descriptor, and the function that brings its values into the descriptor's units."""
    units, currency, convert = write_unit(signal.unit, profile)
    name = signal.canonical_name
    if name == SignalName.ENERGY_PRICE and not any(
        (each.name, each.type) == (SignalName.ELECTRICITY_PRICE, _PRICE) for each in siblings
    ):
        name = SignalName.ELECTRICITY_PRICE
    found = next((key for key, form in _STANDARD.items() if form == (name, signal.type, units)), None)
    if found in _ONLY_IN_3_1_UP_TO:
        largest = max(abs(interval.value) for interval in signal.intervals)
        if profile != Profile.V3_1 or largest > _ONLY_IN_3_1_UP_TO[found]:
            found = None
        elif found.endswith("PERCENT"):
            units = "PERCENT"
    elif (name, signal.type, profile) == (SignalName.CHARGE_STATE, SignalType.MULTIPLIER, Profile.V3_1):
        found, units = "CHARGE_STATE_SETPOINT", "PERCENT"
    elif name.startswith("x-"):
        fixed = _WITHOUT_2B_NAME.get(name[2:])
        if fixed is signal.type or (fixed and name == "x-GHG"):
            found = name[2:]
        elif fixed is None and not _PRIVATE.fullmatch(name):
            found = name
    if found in ("SIMPLE", "CONTROL_LEVEL_OFFSET"):
        convert = round
    payload_type = found or f"x-{signal.canonical_name.removeprefix('x-')}-{signal.type}"
    return EventPayloadDescriptor(payload_type=payload_type, units=units, currency=currency), convert


def read_payload_type(
    payload_type: str, descriptor: EventPayloadDescriptor | None, values: Sequence[float], profile: Profile
) -> SignalForm:
    """Return what a numeric payload type is as a signal. With no descriptor, its unit stays unknown."""
    name, kind = signal_of_payload_type(payload_type)
    units, currency = (descriptor.units, descriptor.currency) if descriptor else (None, None)
    unit, convert = read_unit(units, currency, profile)
    in_percent = (units or "").upper() == "PERCENT"
    if payload_type == "CHARGE_STATE_SETPOINT":
        if in_percent:  # a fraction in 3.1, though peers of both versions send 80 for 80%
            scale = 100 if max(values) > 1 else 1
            return SignalForm(name, SignalType.MULTIPLIER, None, lambda value: value / scale)
        kind = _SETPOINT
    elif name == SignalName.SIMPLE or (payload_type in _ONLY_IN_3_1_UP_TO and in_percent):
        unit, convert = None, float
    if kind is _PRICE and unit and currency is None and unit.kind is not UnitKind.CUSTOM:
        unit = None  # "KWH" with no currency says what is priced, and not in what
    return SignalForm(
        name, kind or (_PRICE if currency else _SETPOINT if unit else SignalType.LEVEL), unit, convert
    )
