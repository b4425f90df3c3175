"""The simple types: how each is read, written and described in XSD."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from enum import StrEnum
from typing import Any

from ._time import format_duration, format_time, parse_duration, parse_time


@dataclass(frozen=True, slots=True, eq=False)
class Scalar:
    """`read` gets text that the schema has accepted. `write` returns escaped text, or raises."""

    name: str
    base: str
    expected: str
    read: Callable[[str], Any]
    write: Callable[[Any], str]
    facets: tuple[tuple[str, str], ...] = ()
    fixed: str | None = None
    extensible: bool = False


_NEEDS_CARE = re.compile(r"[^ !#-%'-;=?-~]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"})
EXTENSION_PATTERN = r"x-\S.*"
_EXTENSION = re.compile(r"x-[^ \t\r\n][^\r\n]*")

# RFC 3986, once the characters that XML Schema escapes for the writer are taken as letters.
_URI_CHAR = r"(?:[^%/?#:@\[\]]|%[0-9A-Fa-f]{2})"
_URI = re.compile(
    rf"(?:[A-Za-z][A-Za-z0-9+.-]*:|(?![^/?#]*:))"
    rf"(?://(?:(?:{_URI_CHAR}|:)*+@)?(?:\[[^\]]*\]|{_URI_CHAR}*+)(?::[0-9]{{1,9}})?(?![^/?#])|(?!//))"
    rf"(?:{_URI_CHAR}|[:@/?])*+(?:#(?:{_URI_CHAR}|[:@/?])*+)?"
)


def _write_text(text: str) -> str:
    if _NEEDS_CARE.search(text) is None:
        return text
    if forbidden := _NOT_XML.search(text):
        raise ValueError(f"XML cannot carry the character {forbidden[0]!r}")
    return text.translate(_ESCAPES)


def _collapse(text: str) -> str:
    return re.sub(r"[ \t\r\n]+", " ", text).strip(" ")


def _write_uri(text: str) -> str:
    if not _URI.fullmatch(_collapse(text)):
        raise ValueError(f"{text!r} is not a URI")
    return _write_text(text)


def _write_float(number: float) -> str:
    if math.isfinite(number):
        return repr(float(number))
    return "NaN" if math.isnan(number) else "INF" if number > 0 else "-INF"


def _write_decimal(number: Decimal | float) -> str:
    if not math.isfinite(number):
        raise ValueError(f"{number} is not a finite number")
    return format(Decimal(str(number)), "f")


def _write_bool(flag: bool) -> str:
    if flag not in (True, False):
        raise ValueError(f"{flag!r} is neither True nor False")
    return "true" if flag else "false"


def _whole(highest: int, form: str = "d") -> Callable[[int], str]:
    def write(number: int) -> str:
        if not 0 <= operator.index(number) <= highest:
            raise ValueError(f"{number} is outside 0 to {highest}")
        return format(int(number), form)

    return write


def one_of(
    name: str, values: Iterable[str], *, base: str = "token", extensible: bool = False, expected: str = ""
) -> Scalar:
    """A closed list, or with `extensible` one that also takes names starting with `x-`."""
    known = {str(value): value for value in values}
    expected = expected or "one of " + ", ".join(known) + (", or a name starting with x-" * extensible)

    def read(text: str) -> str:
        return known.get(text) or known.get(text := _collapse(text), text)

    def write(value: str) -> str:
        if value in known or (extensible and _EXTENSION.fullmatch(value)):
            return _write_text(str(value))
        raise ValueError(f"{value!r} is not {expected}")

    facets = tuple(("enumeration", value) for value in known)
    return Scalar(name, base, expected, read, write, facets, extensible=extensible)


@functools.cache
def fixed(value: str) -> Scalar:
    """An element that has one possible content. Left empty, it means that content."""
    return Scalar("", "string", repr(value), lambda _: value, one_of("", [value]).write, fixed=value)


TEXT = Scalar("", "string", "text", str, _write_text)
URI = Scalar("", "anyURI", "a URI", _collapse, _write_uri)
FLOAT = Scalar("", "float", "a number", float, _write_float)
DECIMAL = Scalar("", "decimal", "a decimal number", Decimal, _write_decimal)
BOOLEAN = Scalar("", "boolean", "true or false", lambda text: text.strip() in ("true", "1"), _write_bool)
COUNT = Scalar("", "unsignedInt", "a whole number from 0 to 4294967295", int, _whole(2**32 - 1))
PERCENT = Scalar(
    "Percent", "unsignedInt", "a whole number from 0 to 100", int, _whole(100), (("maxInclusive", "100"),)
)
RESPONSE_CODE = Scalar(
    "ResponseCode", "string", "three digits, such as 200", int, _whole(999, "03d"), (("pattern", "[0-9]{3}"),)
)
TIME = Scalar(
    "UtcTime",
    "dateTime",
    "a UTC time such as 2031-05-04T09:30:00Z",
    parse_time,
    format_time,
    (("pattern", r"[+\-]?\d{4}(-\d\d){2}T\d\d(:\d\d){2}(\.\d*)?Z?"),),
)
_read_short_duration = functools.lru_cache(maxsize=256)(parse_duration)
DURATION = Scalar(
    "Duration",
    "string",
    "a duration in whole units, such as PT15M",
    lambda text: _read_short_duration(text) if len(text) < 32 else parse_duration(text),
    format_duration,
    (("pattern", r"\d+W|[+\-]?P(\d+Y)?(\d+M)?(\d+D)?T?(\d+H)?(\d+M)?(\d+S)?"),),
)
ALWAYS_OR_NEVER = Scalar(
    "AlwaysOrNever",
    "string",
    "always or never",
    lambda text: text == "always",
    lambda flag: "always" if _write_bool(flag) == "true" else "never",
    (("enumeration", "always"), ("enumeration", "never")),
)

_OF_TYPE: dict[type, Scalar] = {
    str: TEXT,
    float: FLOAT,
    Decimal: DECIMAL,
    bool: BOOLEAN,
    int: COUNT,
    datetime: TIME,
    timedelta: DURATION,
}


@functools.cache
def scalar_of(kind: type) -> Scalar:
    return one_of(kind.__name__, kind) if issubclass(kind, StrEnum) else _OF_TYPE[kind]
