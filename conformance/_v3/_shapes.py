"""The JSON shapes of OpenADR 3.0.1 and 3.1.0, and the check of a document against them."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from .._json_message import Json
from ._values import is_integer, is_no_time, is_number, read_seconds, read_time

KINDS = ("program", "event", "report", "subscription", "ven", "resource")
Topic = Literal["schema", "time", "duration", "id", "metadata", "operation"]
VERBS, WORDS = ("GET", "POST", "PUT", "DELETE"), ("READ", "CREATE", "UPDATE", "DELETE")
_METADATA = ("id", "createdDateTime", "modificationDateTime", "objectType")


@dataclass(frozen=True, slots=True)
class Verdict:
    """What was found at one path. `fault` is "" if it is right, and `tolerated` if readings differ."""

    topic: Topic
    path: str
    fault: str = ""
    tolerated: bool = False


Shape = Callable[[Json, str], Iterator[Verdict]]


def _scalar(expected: str, is_right: Callable[[Json], object], topic: Topic = "schema") -> Shape:
    def check(value: Json, path: str) -> Iterator[Verdict]:
        if not is_right(value):
            yield Verdict(topic, path, f"expected {expected}, got {value!r:.60}")
        elif topic != "schema":
            yield Verdict(topic, path)

    return check


def _text(least: int, most: int) -> Shape:
    return _scalar(
        f"text of {least} to {most} characters",
        lambda value: isinstance(value, str) and least <= len(value) <= most,
    )


def _integer(least: float = -(2**31), most: float = 2**31 - 1) -> Shape:
    return _scalar(
        f"a whole number from {least} to {most}", lambda value: is_integer(value) and least <= value <= most
    )


def _word(*words: str, tolerating: tuple[str, ...] = (), topic: Topic = "schema") -> Shape:
    exact = _scalar(" or ".join(words), lambda value: value in words, topic)
    return lambda value, path: (replace(each, tolerated=value in tolerating) for each in exact(value, path))


@dataclass(frozen=True)
class _Nullable:
    shape: Shape

    def __call__(self, value: Json, path: str) -> Iterator[Verdict]:
        return self.shape(value, path)


def _array(item: Shape) -> Shape:
    def check(value: Json, path: str) -> Iterator[Verdict]:
        if not isinstance(value, list):
            yield Verdict("schema", path, f"expected an array, got {value!r:.60}")
        for at, each in enumerate(value if isinstance(value, list) else ()):
            yield from item(each, f"{path}[{at}]")

    return check


def _object(members: Mapping[str, Shape], *, stored: bool = False) -> Shape:
    """A name that ends in ! is required. One that ends in ? is so by the schema, but may be absent."""

    def check(value: Json, path: str) -> Iterator[Verdict]:
        if not isinstance(value, dict):
            yield Verdict("schema", path, f"expected an object, got {value!r:.60}")
            return
        for key, shape in members.items():
            name = key.rstrip("!?")
            is_metadata = stored and name in _METADATA
            if value.get(name) is not None:
                yield from shape(value[name], f"{path}/{name}")
                yield from [Verdict("metadata", path)] if is_metadata else ()
            elif key != name:
                yield Verdict(
                    "metadata" if is_metadata else "schema", path, f"{name} is missing", key[-1] == "?"
                )
            elif name in value and not isinstance(shape, _Nullable):
                yield Verdict("schema", f"{path}/{name}", "null is not allowed here; leave it out", True)

    return check


_STRING = _scalar("text", lambda value: isinstance(value, str))
_BOOLEAN = _scalar("true or false", lambda value: isinstance(value, bool))
_NUMBER = _scalar("a number", is_number)
_NAME = _text(1, 128)
_URL = _scalar(
    "an absolute URL", lambda value: isinstance(value, str) and re.match(r"[A-Za-z][\w+.-]*:", value)
)
_TIME = _scalar("an RFC 3339 time", read_time, "time")
_START = _scalar("an RFC 3339 time", lambda value: read_time(value) or is_no_time(value), "time")
_DURATION = _scalar("an ISO 8601 duration", lambda value: read_seconds(value) is not None, "duration")
_POINT = _object({"x!": _NUMBER, "y!": _NUMBER})
_OBJECT_TYPE = _word(*(kind.upper() for kind in KINDS))


def _id(topic: Topic) -> Shape:
    return _scalar(
        "1 to 128 letters, digits, - or _",
        lambda value: isinstance(value, str) and re.fullmatch(r"[A-Za-z0-9_-]{1,128}", value),
        topic,
    )


def _payload_value(value: Json, path: str) -> Iterator[Verdict]:
    if isinstance(value, dict):
        yield from _POINT(value, path)
    elif not isinstance(value, int | float | str):
        yield Verdict("schema", path, f"expected a number, text, a boolean or a point, got {value!r:.60}")


_VALUES_MAP = _object({"type!": _NAME, "values!": _array(_payload_value)})
_ATTRIBUTES = _Nullable(_array(_VALUES_MAP))
_OPTIONAL_TEXT = _Nullable(_STRING)


def _contents(is_31: bool, stored: bool) -> dict[str, dict[str, Shape]]:
    """Return each kind's members, without its metadata."""
    required_in_30 = "" if is_31 else "!"
    reference, targets = _id("schema"), _Nullable(_array(_NAME if is_31 else _VALUES_MAP))
    label = _Nullable(_NAME if is_31 else _STRING)
    period = _object({f"start{required_in_30}": _START, "duration": _DURATION, "randomizeStart": _DURATION})
    intervals = _array(
        _object({"id!": _integer(), "intervalPeriod": period, "payloads!": _array(_VALUES_MAP)})
    )
    tag = "objectType?" if is_31 else "objectType"
    of_event = _object(
        {
            tag: _word("EVENT_PAYLOAD_DESCRIPTOR"),
            "payloadType!": _NAME,
            "units": label,
            "currency": _OPTIONAL_TEXT,
        }
    )
    measured: dict[str, Shape] = {"payloadType!": _NAME, "readingType": label, "units": label}
    quality = {"accuracy": _Nullable(_NUMBER), "confidence": _Nullable(_integer(0, 100))}
    of_report = _object({tag: _word("REPORT_PAYLOAD_DESCRIPTOR"), **measured, **quality})

    def of_either(value: Json, path: str) -> Iterator[Verdict]:
        is_report = isinstance(value, dict) and value.get("objectType") == "REPORT_PAYLOAD_DESCRIPTOR"
        return (of_report if is_report else of_event)(value, path)

    request: dict[str, Shape] = {
        **measured,
        "targets": targets,
        "aggregate": _BOOLEAN,
        "historical": _BOOLEAN,
    }
    request |= dict.fromkeys(("startInterval", "numIntervals", "frequency", "repeat"), _integer())
    if is_31:
        request["reportIntervals"] = _word("INTERVALS", "SUB_INTERVALS", "OPEN_INTERVALS")
    # The texts of 3.0 differ on the words, and a VTN returns those that its client sent.
    operation = _word(*WORDS, tolerating=VERBS if stored else ()) if is_31 else _word(*WORDS, *VERBS)
    entry = {"objects!": _array(_OBJECT_TYPE), "operations!": _array(operation), "callbackUrl!": _URL}
    series = _object({"resourceName!": _NAME, "intervalPeriod": period, "intervals!": intervals})
    contents: dict[str, dict[str, Shape]] = {
        "program": {
            "programName!": _NAME,
            "intervalPeriod": period,
            "programDescriptions": _Nullable(_array(_object({"URL!": _URL}))),
            "payloadDescriptors": _Nullable(_array(of_either)),
            "targets": targets,
        },
        "event": {
            "programID!": reference,
            "eventName": _OPTIONAL_TEXT,
            "priority": _Nullable(_integer(0, math.inf)),
            "targets": targets,
            "reportDescriptors": _Nullable(_array(_object(request))),
            "payloadDescriptors": _Nullable(_array(of_event)),
            "intervalPeriod": period,
            f"intervals{required_in_30}": intervals,
        },
        "report": {
            "eventID!": reference,
            "clientName!": _NAME,
            "reportName": _OPTIONAL_TEXT,
            "payloadDescriptors": _Nullable(_array(of_report)),
            "resources!": _array(series),
        },
        "subscription": {
            "clientName!": _NAME,
            f"programID{required_in_30}": reference,
            "objectOperations!": _array(_object(entry | {"bearerToken": _OPTIONAL_TEXT})),
            "targets": targets,
        },
        "ven": {"venName!": _NAME, "attributes": _ATTRIBUTES, "targets": targets},
        "resource": {"resourceName!": _NAME, "attributes": _ATTRIBUTES, "targets": targets},
    }
    if is_31:
        contents["program"]["attributes"] = _ATTRIBUTES
        contents["event"]["duration"] = _DURATION
        contents["resource"]["venID!" if stored else "venID?"] = reference
        for kind in ("report", "subscription", "ven", "resource") if stored else ():
            contents[kind]["clientID?" if kind == "resource" else "clientID!"] = _NAME
        return contents
    details = ("programLongName", "retailerName", "retailerLongName", "programType", "country")
    contents["program"] |= dict.fromkeys((*details, "principalSubdivision"), _OPTIONAL_TEXT)
    contents["program"] |= dict.fromkeys(("bindingEvents", "localPrice"), _Nullable(_BOOLEAN))
    contents["program"]["timeZoneOffset"] = _DURATION
    contents["report"]["programID!"] = contents["resource"]["venID"] = reference
    contents["ven"]["resources"] = _Nullable(_array(_object(contents["resource"])))
    return contents


def _in_either_form(kind: str, members: dict[str, Shape]) -> Shape:
    """Return the shape of a 3.1 ven or resource request, whose objectType tells who writes it."""
    forms = _word(f"VEN_{kind.upper()}_REQUEST", f"BL_{kind.upper()}_REQUEST")
    by_ven = _object({"objectType!": forms, **members})
    by_business = _object(
        {"objectType!": forms, "clientID!" if kind == "ven" else "clientID?": _NAME, **members}
    )

    def check(value: Json, path: str) -> Iterator[Verdict]:
        is_business = isinstance(value, dict) and str(value.get("objectType")).startswith("BL_")
        return (by_business if is_business else by_ven)(value, path)

    return check


@functools.cache
def _shapes(profile: str) -> dict[str, Shape]:
    is_31 = profile == "3.1"
    shapes: dict[str, Shape] = {}
    for kind, members in _contents(is_31, stored=True).items():
        # No ven or resource can meet the 3.1 schema, which demands both of these types at once.
        types = [kind.upper(), *([f"BL_{kind.upper()}_REQUEST"] if is_31 and kind in KINDS[4:] else [])]
        metadata = {"id!": _id("id"), "createdDateTime!": _TIME, "modificationDateTime!": _TIME}
        shapes[kind] = _object({**metadata, "objectType!": _word(*types), **members}, stored=True)
        shapes[f"{kind}[]"] = _array(shapes[kind])
    for kind, members in _contents(is_31, stored=False).items():
        if is_31 and kind in KINDS[4:]:
            shapes[f"{kind} request"] = _in_either_form(kind, members)
        else:
            metadata = {"id": _id("schema"), "createdDateTime": _TIME, "modificationDateTime": _TIME}
            shapes[f"{kind} request"] = _object(
                members if is_31 else {**metadata, "objectType": _word(kind.upper()), **members}
            )
    operation = (
        _word(*WORDS, topic="operation") if is_31 else _word(*VERBS, tolerating=WORDS, topic="operation")
    )
    envelope = {"objectType!": _OBJECT_TYPE, "operation!": operation}
    envelope["targets"] = _Nullable(_array(_NAME if is_31 else _VALUES_MAP))

    def notification(value: Json, path: str) -> Iterator[Verdict]:
        kind = str(value.get("objectType")).lower() if isinstance(value, dict) else ""
        return _object(envelope | {"object!": shapes[kind] if kind in KINDS else _object({})})(value, path)

    token_type = _scalar("Bearer", lambda value: str(value).lower() == "bearer")  # RFC 6749 ignores its case
    problem = dict.fromkeys(("type", "title", "detail", "instance"), _STRING) | {"status": _integer(100, 599)}
    return shapes | {
        "notification": notification,
        "problem": _object(problem),
        "token": _object(
            {"access_token!": _text(1, 4096), "token_type!": token_type, "expires_in": _integer()}
        ),
        "auth server": _object({"tokenURL!": _URL}),
        "notifiers": _object({"WEBHOOK!": _BOOLEAN}),
    }


def check_shape(document: Json, shape: str, profile: str) -> list[Verdict]:
    """Judge a document as a kind, "KIND[]", "KIND request", "notification", "problem" and so on."""
    return list(_shapes(profile)[shape](document, ""))
