"""Reads and writes OpenADR 3's objects. Each reader and writer is built once, from the declarations."""

import dataclasses
import functools
import json
import typing
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from .._copies import copier
from .._errors import DecodeError, EncodeError, LimitError
from .._namespaces import Profile
from ._names import target_names, typed_targets
from ._objects import (
    BOTH,
    EITHER_DESCRIPTOR,
    OBJECT_TYPE_OF,
    OPERATION_OF_VERB,
    TARGET,
    Addressable,
    Event,
    EventPayloadDescriptor,
    Interval,
    IntervalPeriod,
    Member,
    Program,
    ReportDescriptor,
    ReportPayloadDescriptor,
    Resource,
    ValuesMap,
    Ven,
)
from ._values import BOOLEAN, NAME, NO_TIME, TEXT, TIME, Scalar

T = TypeVar("T")
Json = dict[str, Any]
_Convert = Callable[[Any], Any]

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)
_USUAL_PAYLOAD_TYPES = frozenset(["USAGE", "DEMAND", "READING", "DELTA_USAGE", "SIMPLE", "PRICE"])

# The members of a 3.0 program that 3.1 turned into attributes.
_PROGRAM_DETAILS = {
    "programLongName": ("PROGRAM_LONG_NAME", TEXT),
    "retailerName": ("RETAILER_NAME", TEXT),
    "retailerLongName": ("RETAILER_LONG_NAME", TEXT),
    "programType": ("PROGRAM_TYPE", TEXT),
    "country": ("COUNTRY", TEXT),
    "principalSubdivision": ("PRINCIPAL_SUBDIVISION", TEXT),
    "bindingEvents": ("BINDING_EVENTS", BOOLEAN),
    "localPrice": ("LOCAL_PRICE", BOOLEAN),
}


class _Fault(ValueError):
    """A bad value. Its path is filled in on the way out, so that a good document pays nothing for it."""

    def __init__(self, error: ValueError | str, step: str) -> None:
        self.reason: str = error.reason if isinstance(error, _Fault) else str(error)
        self.path: str = step + (error.path if isinstance(error, _Fault) else "")


def read(kind: type[T], document: Any, profile: Profile = Profile.V3_1, *, lenient: bool = False) -> T:
    """Read one object of this `kind` from JSON bytes, JSON text, or what `json.loads` gave.

    `null` counts as absent, unknown members are passed over, and no `objectType` is needed. With `lenient`,
    as a client reads a VTN, a member is needed only where the object means nothing without it, and a report
    descriptor that cannot be read is left out. Raises `DecodeError`, whose `path` names the member.
    """
    if isinstance(document, bytes | str):
        document = parse_json(document)
    declared: type = kind
    try:
        result: T = _build_reader(declared, _check_profile(profile), lenient)(document)
    except ValueError as error:
        fault = _Fault(error, "")
        raise DecodeError(fault.reason, path=fault.path.lstrip(".") or kind.__name__.lower()) from None
    return result


def write(thing: object, profile: Profile = Profile.V3_1, *, request: bool = False) -> Json:
    """Return an object as the dictionary to send as JSON. What is absent is left out, and nothing is null.

    With `request`, it is what a client sends: what the VTN sets is left out, and a 3.1 ven or resource says
    whether a VEN or business logic (which names a `client_id`) is writing. Raises `EncodeError`.
    """
    kind: type = type(thing)
    try:
        document: Json = _build_writer(kind, _check_profile(profile))(thing)
    except ValueError as error:
        fault = _Fault(error, "")
        raise EncodeError(f"{fault.path.lstrip('.')}: {fault.reason}") from None
    if request:
        for name in ("id", "createdDateTime", "modificationDateTime", "objectType"):
            document.pop(name, None)
        if not isinstance(thing, Ven | Resource):
            document.pop("clientID", None)
        elif profile == Profile.V3_1:
            writer = "BL" if thing.client_id else "VEN"
            document["objectType"] = f"{writer}_{OBJECT_TYPE_OF[kind]}_REQUEST"
    return document


def write_notification(thing: Addressable, operation: str, profile: Profile) -> Json:
    """Return the body of a webhook call. `operation` is `CREATE` or the like; 3.0 says it as a verb."""
    if profile == Profile.V3_0:
        operation = next(verb for verb, word in OPERATION_OF_VERB.items() if word == operation)
    return {
        "objectType": OBJECT_TYPE_OF[type(thing)],
        "operation": operation,
        "object": write(thing, profile),
    }


def parse_json(text: bytes | str) -> Any:
    """Parse JSON. Raises `DecodeError`."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise DecodeError(f"not JSON: {error.msg}", line=error.lineno) from None
    except ValueError as error:
        raise DecodeError(f"not JSON: {error}") from None
    except RecursionError:
        raise LimitError("the JSON is nested too deeply") from None


def format_json(document: object) -> bytes:
    return _ENCODER.encode(document).encode()


def _check_profile(profile: Profile) -> Profile:
    if profile not in BOTH:
        raise ValueError(f"{profile} is not a version of OpenADR 3; give Profile.V3_0 or Profile.V3_1")
    return Profile(profile)


def _list_members(kind: type, profile: Profile) -> Iterator[tuple[str, Member, bool]]:
    """Yield each field's name and member, and whether the object cannot do without it."""
    hints = typing.get_type_hints(kind, include_extras=True)
    for field in dataclasses.fields(kind):
        member: Member = hints[field.name].__metadata__[0]
        if profile in member.versions:
            yield field.name, member, field.default is dataclasses.MISSING


@functools.cache
def _build_reader(kind: type, profile: Profile, lenient: bool) -> _Convert:
    steps = [
        (
            field,
            member.name,
            _build_member_reader(member, profile, lenient),
            essential or (profile in member.required and not lenient),
            member.is_metadata,
        )
        for field, member, essential in _list_members(kind, profile)
    ]
    has_details = kind is Program and profile is Profile.V3_0

    def read_object(document: Any) -> Any:
        if type(document) is not dict:
            raise ValueError("must be a JSON object")
        fields = {}
        for field, name, read_member, needed, is_metadata in steps:
            value = document.get(name)
            if value is not None:
                try:
                    fields[field] = read_member(value)
                except ValueError as error:
                    if not is_metadata:
                        raise _Fault(error, f".{name}") from None
            elif needed:
                raise _Fault("is required", f".{name}")
        if has_details:
            fields["attributes"] = tuple(_read_program_details(document))
        return kind(**fields)

    return _with_plain_intervals_read(read_object) if kind is Interval else read_object


def _with_plain_intervals_read(read_any: _Convert) -> _Convert:
    """Add a short cut for what a report is nearly all made of: an id, and one payload with one number."""
    no_values, with_values = ValuesMap(type="", values=()), copier(ValuesMap, "type", "values")
    no_interval, with_payloads = Interval(id=0), copier(Interval, "id", "payloads")

    def read_interval(document: Any) -> Any:
        try:
            (payload,) = payloads = document["payloads"]
            (value,) = listed = payload["values"]
            number, name = document["id"], payload["type"]
            is_plain = len(document) == 2 and _is_plain(number, name, value)
        except (LookupError, TypeError, ValueError):
            is_plain = False
        if not is_plain or type(payloads) is not list or type(listed) is not list:
            return read_any(document)
        return with_payloads(no_interval, number, (with_values(no_values, name, (value,)),))

    return read_interval


def _with_plain_intervals_written(write_any: _Convert) -> _Convert:
    def write_interval(interval: Any) -> Any:
        number, payloads = interval.id, interval.payloads
        if interval.period is None and payloads and len(payloads) == 1:
            name, values = payloads[0].type, payloads[0].values
            if values and len(values) == 1 and _is_plain(number, name, values[0]):
                return {"id": number, "payloads": [{"type": name, "values": [values[0]]}]}
        return write_any(interval)

    return write_interval


def _is_plain(number: Any, name: Any, value: Any) -> bool:
    return (
        type(number) is int
        and 0 <= number < 2**31
        and type(name) is str
        and name in _USUAL_PAYLOAD_TYPES
        and (type(value) is float or type(value) is int)
        and -1e300 < value < 1e300
    )


def _build_member_reader(member: Member, profile: Profile, lenient: bool) -> _Convert:
    form = member.form
    read_item: _Convert
    if isinstance(form, Scalar):
        read_item = form.read
    elif form is TARGET:
        read_typed = _build_reader(ValuesMap, profile, lenient)
        read_item = read_typed if profile is Profile.V3_0 else NAME.read
        if lenient:  # some VTNs keep the other version's form

            def read_item(value: Any) -> Any:
                return read_typed(value) if type(value) is dict else NAME.read(str(value))

    elif form is EITHER_DESCRIPTOR:

        def read_item(value: Any) -> Any:
            return _build_reader(_descriptor_kind(value), profile, lenient)(value)

    else:
        read_item = _build_reader(form, profile, lenient)
    if not member.is_list:
        return read_item
    skips_bad_items = lenient and form is ReportDescriptor

    def read_list(values: Any) -> tuple[Any, ...]:
        if type(values) is not list:
            raise ValueError("must be a list")
        items = []
        for position, value in enumerate(values):
            try:
                items.append(read_item(value))
            except ValueError as error:
                if not skips_bad_items:
                    raise _Fault(error, f"[{position}]") from None
        return tuple(items)

    return read_list


def _descriptor_kind(document: Any) -> type:
    """Tell a program's two kinds of descriptor apart, by their label or else by their members."""
    if type(document) is dict:
        label = document.get("objectType")
        if label == "REPORT_PAYLOAD_DESCRIPTOR" or (
            label != "EVENT_PAYLOAD_DESCRIPTOR"
            and {"readingType", "accuracy", "confidence"} & document.keys()
        ):
            return ReportPayloadDescriptor
    return EventPayloadDescriptor


def _read_program_details(document: Json) -> Iterator[ValuesMap]:
    for name, (attribute, form) in _PROGRAM_DETAILS.items():
        if document.get(name) is not None:
            try:
                yield ValuesMap(type=attribute, values=(form.read(document[name]),))
            except ValueError as error:
                raise _Fault(error, f".{name}") from None


@functools.cache
def _build_writer(kind: type, profile: Profile) -> _Convert:
    steps = [
        (
            field,
            member.name,
            _build_member_writer(member, profile),
            member.is_list,
            essential or bool(member.required),
        )
        for field, member, essential in _list_members(kind, profile)
    ]
    required = [member.name for _, member, _ in _list_members(kind, profile) if profile in member.required]
    label = {"objectType": OBJECT_TYPE_OF[kind]} if kind in OBJECT_TYPE_OF else {}

    def write_object(thing: Any) -> Json:
        document: Json = dict(label)
        for field, name, write_member, is_list, even_if_empty in steps:
            value = getattr(thing, field)
            if value is not None and (not is_list or value or even_if_empty):
                try:
                    document[name] = write_member(value)
                except ValueError as error:
                    raise _Fault(error, f".{name}") from None
        if profile is Profile.V3_0:
            _finish_for_3_0(thing, document)
        for name in required:
            if name not in document:
                raise _Fault(f"is required in OpenADR {profile}", f".{name}")
        return document

    return _with_plain_intervals_written(write_object) if kind is Interval else write_object


def _build_member_writer(member: Member, profile: Profile) -> _Convert:
    form = member.form
    if form is TARGET:
        if profile is Profile.V3_1:
            return lambda targets: list(target_names(targets))
        return lambda targets: list(map(_build_writer(ValuesMap, profile), typed_targets(targets)))
    write_item: _Convert
    if form is EITHER_DESCRIPTOR:

        def write_item(descriptor: Any) -> Any:
            kind: type = type(descriptor)
            return _build_writer(kind, profile)(descriptor)

    else:
        write_item = form.write if isinstance(form, Scalar) else _build_writer(form, profile)
    return (lambda items: list(map(write_item, items))) if member.is_list else write_item


def _finish_for_3_0(thing: object, document: Json) -> None:
    if isinstance(thing, IntervalPeriod):
        document.setdefault("start", TIME.write(NO_TIME))
    elif isinstance(thing, Event) and thing.duration:
        raise _Fault("is not in OpenADR 3.0; write out the intervals instead", ".duration")
    elif isinstance(thing, Program):
        values = {each.type: each.values[0] for each in thing.attributes if each.values}
        for name, (attribute, form) in _PROGRAM_DETAILS.items():
            if isinstance(values.get(attribute), bool if form is BOOLEAN else str):
                document[name] = values[attribute]
