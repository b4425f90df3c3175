"""The JSON forms of OpenADR 3's simple values, each with its reader and its writer."""

import calendar
import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from .._time import format_time, parse_duration

NO_TIME = datetime(1, 1, 1, tzinfo=UTC)
"""The start that names no moment: "now" on an event, and "after the one before" on a later interval."""

FOREVER = parse_duration("P9999Y")
"""The duration that has no end."""

LONGEST_NAME = 128
OBJECT_ID_PATTERN = re.compile(r"[A-Za-z0-9_-]{1,128}")

_TIME = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)", re.ASCII)
_NO_TIME = re.compile(r"(0001-01-01|0000-00-00)([T ]00:00:00(\.0+)?(Z|[+-]00:00)?)?")
_DURATION = re.compile(
    r"-?P(?=\d|T\d)(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)([DW]))?(?:T(?:\d+H)?(?:\d+M)?(?:\d+(?:\.\d+)?S)?)?",
    re.ASCII,
)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[!-~]*")
_DEEPEST_EXTENSION = 8


@dataclass(frozen=True, slots=True)
class Scalar:
    """A kind of simple value. `read` raises ValueError with the reason."""

    read: Callable[[Any], Any]
    write: Callable[[Any], Any] = lambda value: value


def is_endless(duration: timedelta) -> bool:
    return duration.days >= 1000 * 365


def add_duration(moment: datetime, duration: timedelta) -> datetime | None:
    """Return the end of `duration`, counting months by the calendar, or None if it has none."""
    if is_endless(duration):
        return None
    try:
        match = None if type(duration) is timedelta else _DURATION.fullmatch(getattr(duration, "text", ""))
        if match is None:
            return moment + duration
        years, months = (int(number or 0) for number in match.group(1, 2))
        year, month = divmod((moment.year + years) * 12 + moment.month - 1 + months, 12)
        day = min(moment.day, calendar.monthrange(year, month + 1)[1])
        return moment.replace(year, month + 1, day) + (duration - timedelta(days=365 * years + 30 * months))
    except (OverflowError, ValueError):
        return None


def read_text(value: Any) -> str:
    if type(value) is not str:
        raise ValueError("must be text")
    if not value.isprintable() and _UNSTORABLE.search(value):
        raise ValueError("holds a NUL or half of a surrogate pair")
    return value


def read_number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e300:
        raise ValueError("must be a finite number")
    number: float = value
    return number


def _read_name(value: Any) -> str:
    if type(value) is str and 0 < len(value) <= LONGEST_NAME and value.isprintable():
        return value
    if not 1 <= len(read_text(value)) <= LONGEST_NAME:
        raise ValueError(f"must have 1 to {LONGEST_NAME} characters")
    return str(value)


def _read_object_id(value: Any) -> str:
    if not OBJECT_ID_PATTERN.fullmatch(read_text(value)):
        raise ValueError("must be 1 to 128 of A-Z, a-z, 0-9, _ and -")
    return str(value)


def _read_url(value: Any) -> str:
    if len(read_text(value)) > 8000 or not _URL.fullmatch(value):
        raise ValueError("must be an absolute URL of at most 8,000 ASCII characters")
    return str(value)


def _read_boolean(value: Any) -> bool:
    if type(value) is not bool:
        raise ValueError("must be true or false")
    return value


def _read_time(value: Any) -> datetime:
    if type(value) is str:
        if value.startswith("000") and _NO_TIME.fullmatch(value):
            return NO_TIME
        if _TIME.fullmatch(value):
            try:
                return datetime.fromisoformat(value.upper()).astimezone(UTC)
            except (ValueError, OverflowError):
                pass
    raise ValueError("must be a date and time with a zone, such as 2031-07-01T05:00:00Z")


_last_time: tuple[datetime | None, str] = None, ""


def _write_time(moment: datetime) -> str:
    """Keep the last text, since a new object's two times are one."""
    global _last_time
    if (last := _last_time)[0] is not moment:
        last = _last_time = moment, format_time(moment)
    return last[1]


def _read_duration(value: Any) -> timedelta:
    if type(value) is not str or len(value) > 80:
        raise ValueError("must be a duration such as PT15M")
    return _parse_duration(value)


@functools.lru_cache(maxsize=256)
def _parse_duration(text: str) -> timedelta:
    match = _DURATION.fullmatch(text)
    if match is None:
        raise ValueError("must be a duration such as PT15M")
    if match[4] == "W":  # the schema lets weeks stand beside other parts
        text = text.replace(f"{match[3]}W", f"{7 * int(match[3])}D")
    return parse_duration(text)


def _write_duration(duration: timedelta) -> str:
    """Write hours, minutes and seconds, which every client reads. Years and months stay as they came."""
    if text := getattr(duration, "text", None):
        return str(text)
    length = abs(duration)
    hours, rest = divmod(length.days * 86400 + length.seconds, 3600)
    minutes, seconds = divmod(rest, 60)
    fraction = f".{length.microseconds:06d}".rstrip("0") if length.microseconds else ""
    body = (f"{hours}H" if hours else "") + (f"{minutes}M" if minutes else "")
    body += f"{seconds}{fraction}S" if seconds or fraction or not body else ""
    return f"{'-' if duration.days < 0 else ''}PT{body}"


def _write_number(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError("must be a finite number")
    return value


def _read_extension(value: Any, depth: int = 0) -> Any:
    if depth > _DEEPEST_EXTENSION or (not depth and type(value) is not dict):
        raise ValueError("must be a shallow object")
    if type(value) is dict:
        return {read_text(key): _read_extension(inner, depth + 1) for key, inner in value.items()}
    if type(value) is list:
        return [_read_extension(inner, depth + 1) for inner in value]
    if type(value) is str:
        return read_text(value)
    return value if value is None or type(value) is bool else read_number(value)


def integer(low: int = -(2**31), high: int = 2**31 - 1) -> Scalar:
    def read(value: Any) -> int:
        if type(value) is float and value.is_integer():
            value = int(value)
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"must be a whole number from {low} to {high}")
        return value

    return Scalar(read, read)


def one_of(*words: str) -> Scalar:
    def read(value: Any) -> str:
        if value not in words:
            raise ValueError(f"must be one of {', '.join(words)}")
        return str(value)

    return Scalar(read, read)


TEXT = Scalar(read_text, lambda value: read_text(str(value)))
NAME = Scalar(_read_name, lambda value: _read_name(str(value)))
OBJECT_ID = Scalar(_read_object_id, _read_object_id)
URL = Scalar(_read_url, _read_url)
BOOLEAN = Scalar(_read_boolean)
NUMBER = Scalar(read_number, _write_number)
TIME = Scalar(_read_time, _write_time)
DURATION = Scalar(_read_duration, _write_duration)
EXTENSION = Scalar(_read_extension, dict)
