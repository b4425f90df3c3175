"""What a SunSpec battery's states and alarms say about whether it can be commanded."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from ._sunspec_map import Model

_FAULT, _WARNING, _LOCAL, _NO_DISCHARGE, _NO_CHARGE = "fault", "warning", "local", "no discharge", "no charge"

_INVERTER_STATES = {1: ("OFF", _FAULT), 6: ("SHUTTING_DOWN", _FAULT), 7: ("FAULT", _FAULT)}
_CHARGE_STATES = {1: ("OFF", _FAULT), 7: ("TESTING", _FAULT)}
_CONTROL_MODES = {1: ("LOCAL", _LOCAL)}
_OLD_INVERTERS = (101, 102, 103, 111, 112, 113)

# A state that is not listed is no obstacle: an inverter that sleeps or stands by wakes when commanded.
STATES: dict[tuple[int, str], dict[int, tuple[str, str]]] = {
    **{(number, "St"): _INVERTER_STATES for number in _OLD_INVERTERS},
    (124, "ChaSt"): _CHARGE_STATES,
    (701, "St"): {0: ("OFF", _FAULT)},
    (701, "InvSt"): {0: ("OFF", _FAULT), 5: ("SHUTTING_DOWN", _FAULT), 6: ("FAULT", _FAULT)},
    (701, "ConnSt"): {0: ("DISCONNECTED", _FAULT)},
    (713, "Sta"): {1: ("WARNING", _WARNING), 2: ("ERROR", _FAULT)},
    (715, "LocRemCtl"): _CONTROL_MODES,
    (715, "OpCtl"): {0: ("STOP", _FAULT)},
    (802, "ChaSt"): _CHARGE_STATES,
    (802, "LocRemCtl"): _CONTROL_MODES,
    (802, "State"): {
        1: ("DISCONNECTED", _FAULT),
        2: ("INITIALIZING", _FAULT),
        5: ("SOC PROTECTION", _NO_DISCHARGE),
        6: ("SUSPENDING", _FAULT),
        99: ("FAULT", _FAULT),
    },
    (802, "ReqInvState"): {2: ("STOP", _FAULT)},
}

_INVERTER_ALARMS = (
    *("GROUND_FAULT", "DC_OVER_VOLT", "AC_DISCONNECT", "DC_DISCONNECT", "GRID_DISCONNECT", "CABINET_OPEN"),
    *("MANUAL_SHUTDOWN", "OVER_TEMP", "OVER_FREQUENCY", "UNDER_FREQUENCY", "AC_OVER_VOLT", "AC_UNDER_VOLT"),
    *("BLOWN_STRING_FUSE", "UNDER_TEMP", "MEMORY_LOSS", "HW_TEST_FAILURE"),
)
_PAIRED = (
    *("OVER_TEMP", "UNDER_TEMP", "OVER_CHARGE_CURRENT", "OVER_DISCHARGE_CURRENT", "OVER_VOLT", "UNDER_VOLT"),
    *("UNDER_SOC_MIN", "OVER_SOC_MAX"),
)
_BATTERY_ALARMS = (
    "COMMUNICATION_ERROR",
    *(f"{cause}_{grade}" for cause in _PAIRED for grade in ("ALARM", "WARNING")),
    *("VOLTAGE_IMBALANCE_WARNING", "TEMPERATURE_IMBALANCE_ALARM", "TEMPERATURE_IMBALANCE_WARNING"),
    *("CONTACTOR_ERROR", "FAN_ERROR", "GROUND_FAULT", "OPEN_DOOR_ERROR", "CURRENT_IMBALANCE_WARNING"),
    *("OTHER_ALARM", "OTHER_WARNING", "RESERVED_1", "CONFIGURATION_ALARM", "CONFIGURATION_WARNING"),
)
# The names of the bits, from bit 0.
ALARMS: dict[tuple[int, str], tuple[str, ...]] = {
    **{(number, "Evt1"): _INVERTER_ALARMS for number in _OLD_INVERTERS},
    (701, "Alrm"): (*_INVERTER_ALARMS, "MANUFACTURER_ALRM"),
    (802, "Evt1"): _BATTERY_ALARMS,
}
ALARM_NAMES = frozenset(name for names in ALARMS.values() for name in names)
# Only a command the other way can clear these two.
_ONE_WAY_ALARMS = {"UNDER_SOC_MIN_ALARM": _NO_DISCHARGE, "OVER_SOC_MAX_ALARM": _NO_CHARGE}


@dataclass(slots=True)
class Status:
    """The states and alarms that are set, each named as in `802.State FAULT`."""

    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    local_control: bool = False
    may_charge: bool = True
    may_discharge: bool = True


def read_status(models: Mapping[int, Model], ignored_alarms: Collection[str]) -> Status:
    """Sort what the models report by its effect."""
    status = Status()
    for text, effect in _findings(models, ignored_alarms):
        if effect == _LOCAL:
            status.local_control = True
        else:
            (status.faults if effect == _FAULT else status.warnings).append(text)
            status.may_charge &= effect != _NO_CHARGE
            status.may_discharge &= effect != _NO_DISCHARGE
    return status


def _findings(models: Mapping[int, Model], ignored_alarms: Collection[str]) -> Iterator[tuple[str, str]]:
    is_on = 701 in models and models[701].get("St") == 1
    for (number, point), states in STATES.items():
        value = models[number].get(point) if number in models else None
        # OpCtl is the last command, and holds STOP in a device that has never been given one.
        if value is not None and int(value) in states and not (point == "OpCtl" and is_on):
            name, effect = states[int(value)]
            yield f"{number}.{point} {name}", effect
    for (number, point), names in ALARMS.items():
        bits = int(models[number].get(point) or 0) if number in models else 0
        for bit, name in enumerate(names):
            if bits >> bit & 1 and name not in ignored_alarms:
                is_mild = name.endswith("_WARNING") or name.startswith("RESERVED")
                yield f"{number}.{point} {name}", _ONE_WAY_ALARMS.get(name, _WARNING if is_mild else _FAULT)
