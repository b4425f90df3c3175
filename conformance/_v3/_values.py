"""Times, durations and payload values, read from raw JSON. What is unreadable gives None."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from .._json_message import Json

FOREVER = "P9999Y"
NO_TIME = {"3.0": "0000-00-00", "3.1": "0001-01-01"}
_NO_TIME = re.compile(r"(0000-00-00|0001-01-01)(T00:00:00(\.0+)?(Z|\+00:00)?)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[Tt]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)", re.ASCII)
_DURATION = re.compile(
    r"(-?)P(?=\d|T\d)(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W|(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?",
    re.ASCII,
)
_UNIT_SECONDS = (365 * 86400, 30 * 86400, 7 * 86400, 86400, 3600, 60, 1)
_DEFAULTS = {"aggregate": False, "historical": True, "repeat": 1, "reportIntervals": "INTERVALS"}
_DEFAULTS |= dict.fromkeys(("startInterval", "numIntervals", "frequency"), -1)

# What a standard payload's values may be: a JSON type with its bounds, or a set of words.
_Range = tuple[type, float, float] | frozenset[str]
_NUMBER, _NOT_NEGATIVE = (float, -math.inf, math.inf), (float, 0, math.inf)
_FRACTION, _LEVEL, _TEXT = (float, 0, 1), (int, 0, 3), (str, 0, math.inf)


def _each(names: str, allowed: _Range) -> dict[str, _Range]:
    return dict.fromkeys(names.split(), allowed)


EVENT_VALUES = {
    **_each("SIMPLE", _LEVEL),
    **_each("PRICE PRICE_ALTERNATE EXPORT_PRICE EXPORT_CAPACITY_SUBSCRIPTION", _NUMBER),
    **{
        f"{direction}_CAPACITY_{name}": _NOT_NEGATIVE if name in ("LIMIT", "RESERVATION") else _NUMBER
        for direction in ("IMPORT", "EXPORT")
        for name in ("LIMIT", "RESERVATION", "RESERVATION_FEE", "AVAILABLE", "AVAILABLE_PRICE")
    },
    **_each("CHARGE_STATE_SETPOINT GHG IMPORT_CAPACITY_SUBSCRIPTION DISPATCH_SETPOINT", _NOT_NEGATIVE),
    **_each("DISPATCH_SETPOINT_RELATIVE", _NOT_NEGATIVE),
    **_each("DISPATCH_INSTRUCTION ALERT_GRID_EMERGENCY", (str, 1, 128)),
    **_each("CONTROL_LEVEL_OFFSET", (int, -10, 10)),
    **_each("CONTROL_LEVEL_OFFSET_PERCENT", (float, -1, 1)),
    **_each("OLS", _FRACTION),
    **_each("CTA2045_REBOOT CTA2045_SET_OVERRIDE_STATUS", (int, 0, 1)),
    **_each("ALERT_BLACK_START ALERT_POSSIBLE_OUTAGE ALERT_FLEX_ALERT ALERT_FIRE ALERT_FREEZING", _TEXT),
    **_each("ALERT_WIND ALERT_TSUNAMI ALERT_AIR_QUALITY ALERT_OTHER", _TEXT),
    **_each("CURVE", (dict, 0, 0)),
}
_STATES = {
    f"{mode}_{state}"
    for mode in ("IDLE", "RUNNING")
    for state in ("NORMAL", "CURTAILED", "HEIGHTENED", "OPTED_OUT")
}
REPORT_VALUES = {
    **_each("USAGE DEMAND", _NOT_NEGATIVE),
    **_each("READING DELTA_USAGE BASELINE REGULATION_SETPOINT USAGE_FORECAST", _NUMBER),
    **_each("UP_REGULATION_AVAILABLE DOWN_REGULATION_AVAILABLE STORAGE_USABLE_CAPACITY", _NUMBER),
    **_each("STORAGE_MAX_DISCHARGE_POWER STORAGE_MAX_CHARGE_POWER STORAGE_DISPATCH_FORECAST", _NUMBER),
    **_each("LOAD_SHED_DELTA_AVAILABLE GENERATION_DELTA_AVAILABLE IMPORT_RESERVATION_CAPACITY", _NUMBER),
    **_each("IMPORT_RESERVATION_FEE EXPORT_RESERVATION_CAPACITY EXPORT_RESERVATION_FEE", _NUMBER),
    **_each("STORAGE_CHARGE_LEVEL", _FRACTION),
    **_each("SIMPLE_LEVEL", _LEVEL),
    **_each("DATA_QUALITY", frozenset({"OK", "MISSING", "ESTIMATED", "BAD"})),
    **_each(
        "OPERATING_STATE",
        frozenset({"NORMAL", "ERROR", "SGD_ERROR_CONDITION", "AGGREGATED_REPORT", *_STATES}),
    ),
}


def objects_in(holder: Json, name: str | None = None) -> list[dict[str, Json]]:
    """Return the JSON objects in an array, or in the array that is a member of `holder`."""
    items = holder if name is None else holder.get(name) if isinstance(holder, dict) else None
    return [each for each in items if isinstance(each, dict)] if isinstance(items, list) else []


def is_number(value: Json) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_integer(value: Json) -> bool:
    return value.is_integer() if isinstance(value, float) else is_number(value)


def is_no_time(value: Json) -> bool:
    return isinstance(value, str) and bool(_NO_TIME.fullmatch(value))


def read_time(value: Json) -> datetime | None:
    if not isinstance(value, str) or not _TIME.fullmatch(value):
        return None
    try:
        return datetime.fromisoformat(value.upper())
    except ValueError:
        return None


def write_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def read_seconds(value: Json) -> float | None:
    match = _DURATION.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return None
    seconds = sum(float(n or 0) * unit for n, unit in zip(match.groups()[1:], _UNIT_SECONDS, strict=True))
    return -seconds if match[1] else seconds


def write_duration(length: timedelta) -> str:
    return f"PT{round(length.total_seconds())}S"


def period_of(holder: Json) -> dict[str, Json]:
    period = holder.get("intervalPeriod")
    return period if isinstance(period, dict) else {}


def place_intervals(holder: Json) -> list[tuple[float, float] | None]:
    """Return each interval's start and end as timestamps, as inherited from its event or resource."""
    inherited = period_of(holder)
    first = read_time(inherited.get("start"))
    position = first.timestamp() if first else None
    spans: list[tuple[float, float] | None] = []
    for interval in objects_in(holder, "intervals"):
        own = period_of(interval)
        start = None if is_no_time(own.get("start")) else read_time(own.get("start"))
        position = start.timestamp() if start else position
        length = read_seconds(own.get("duration") or inherited.get("duration")) or 0
        spans.append(None if position is None else (position, position + length))
        position = None if position is None else position + length
    return spans


def value_faults(holder: Json, allowed: dict[str, _Range], profile: str) -> Iterator[tuple[str, str]]:
    """Yield a path, and a fault or "", for each value of a standard type in the holder's intervals."""
    for at, interval in enumerate(objects_in(holder, "intervals")):
        for place, payload in enumerate(objects_in(interval, "payloads")):
            name, values = str(payload.get("type")), payload.get("values")
            limits = allowed.get(name)
            if profile == "3.0" and name in ("STORAGE_CHARGE_LEVEL", "OLS"):  # 3.0 gives percentages no scale
                limits = _NUMBER
            for value in values if limits and isinstance(values, list) else ():
                fault = "" if limits and _is_allowed(value, limits) else f"{name} cannot be {value!r:.60}"
                yield f"/intervals[{at}]/payloads[{place}]/values", fault


def _is_allowed(value: Json, limits: _Range) -> bool:
    if isinstance(limits, frozenset):
        return isinstance(value, str) and value in limits
    kind, least, most = limits
    if kind is dict:  # the enumeration nests the points one array deeper than the guide does
        return isinstance(value, dict | list)
    if kind is str:
        return isinstance(value, str) and least <= len(value) <= most
    return (is_integer if kind is int else is_number)(value) and bool(least <= value <= most)


def first_difference(sent: Json, found: Json, path: str = "") -> str:
    """Describe the first part of `sent` that `found` lacks, or return "". It compares values, not text."""
    name = path.rpartition("/")[2]
    if sent in (None, [], {}) or name == "bearerToken" or path == "/objectType":
        return ""
    if isinstance(sent, dict) and isinstance(found, dict):
        parts = (first_difference(value, found.get(key), f"{path}/{key}") for key, value in sent.items())
        return next(filter(None, parts), "")
    if isinstance(sent, list) and isinstance(found, list) and len(sent) == len(found):
        if name in ("targets", "objects", "operations"):
            sent, found = sorted(sent, key=_sort_key), sorted(found, key=_sort_key)
        pairs = enumerate(zip(sent, found, strict=True))
        return next(filter(None, (first_difference(a, b, f"{path}[{at}]") for at, (a, b) in pairs)), "")
    if found is None and name == "objectType":  # a descriptor's place tells its kind
        return ""
    same = _meaning(name, sent) == _meaning(name, _DEFAULTS.get(name) if found is None else found)
    return "" if same else f"{path} as {found!r:.80}, not {sent!r:.80}"


def _sort_key(item: Json) -> str:
    return str(item.get("type")) if isinstance(item, dict) else operation_word(item)


def operation_word(word: Json) -> str:
    """Return an operation in the words of 3.1."""
    return {"GET": "READ", "POST": "CREATE", "PUT": "UPDATE"}.get(str(word), str(word))


def _meaning(name: str, value: Json) -> object:
    if name in ("duration", "randomizeStart"):
        return read_seconds(value or "PT0S")
    if name in ("start", "createdDateTime", "modificationDateTime"):
        return "no time" if is_no_time(value) else read_time(value)
    return operation_word(value) if name.startswith("operations[") else (isinstance(value, bool), value)
