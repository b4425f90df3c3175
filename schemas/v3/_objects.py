"""OpenADR 3's objects. One declaration serves 3.0 and 3.1, for reading and for writing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Annotated, Any, TypeAlias

from .._namespaces import Profile
from ._values import (
    BOOLEAN,
    DURATION,
    EXTENSION,
    NAME,
    NUMBER,
    OBJECT_ID,
    TEXT,
    TIME,
    URL,
    Scalar,
    integer,
    one_of,
    read_number,
    read_text,
)

BOTH = (Profile.V3_0, Profile.V3_1)
_IN_3_0, _IN_3_1 = (Profile.V3_0,), (Profile.V3_1,)
OBJECT_TYPES = ("PROGRAM", "EVENT", "REPORT", "SUBSCRIPTION", "VEN", "RESOURCE")
OPERATION_OF_VERB = {"GET": "READ", "POST": "CREATE", "PUT": "UPDATE", "DELETE": "DELETE"}
_OPERATION = one_of("READ", "CREATE", "UPDATE", "DELETE", "GET", "POST", "PUT")

TARGET = object()
"""Stands for the form of a target, which is a `ValuesMap` in 3.0 and text in 3.1."""


@dataclass(frozen=True, slots=True)
class Member:
    """How a field appears in JSON.

    `form` is a `Scalar`, an object's class, or `TARGET`. A field with no default is always needed;
    `required` adds the versions whose schema demands the member. What `is_metadata` is the VTN's to set, so
    an unreadable value counts as absent.
    """

    name: str
    form: Any
    is_list: bool = False
    required: tuple[Profile, ...] = ()
    versions: tuple[Profile, ...] = BOTH
    is_metadata: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Point:
    """One point of a curve."""

    x: Annotated[float, Member("x", NUMBER)]
    y: Annotated[float, Member("y", NUMBER)]


Value: TypeAlias = float | str | bool | Point


def _read_value(value: Any) -> Value:
    kind = type(value)
    if kind is float or kind is int:
        return read_number(value)
    if kind is dict and "x" in value and "y" in value:
        return Point(x=read_number(value["x"]), y=read_number(value["y"]))
    if kind is not str and kind is not bool:
        raise ValueError("must be a number, text, true, false or a point with x and y")
    return read_text(value) if kind is str else bool(value)


def _write_value(value: Value) -> Any:
    if isinstance(value, Point):
        return {"x": NUMBER.write(value.x), "y": NUMBER.write(value.y)}
    return TEXT.write(value) if isinstance(value, str) else NUMBER.write(value)


@dataclass(frozen=True, slots=True, kw_only=True)
class ValuesMap:
    """A type with its values: a payload, an attribute, or a 3.0 target."""

    type: Annotated[str, Member("type", NAME)]
    values: Annotated[tuple[Value, ...], Member("values", Scalar(_read_value, _write_value), is_list=True)]


Targets: TypeAlias = Annotated[tuple[str | ValuesMap, ...], Member("targets", TARGET, is_list=True)]


@dataclass(frozen=True, slots=True, kw_only=True)
class IntervalPeriod:
    """When an interval lies. On an event: the start of the first interval, and the duration of each."""

    start: Annotated[datetime | None, Member("start", TIME, required=_IN_3_0)] = None
    duration: Annotated[timedelta | None, Member("duration", DURATION)] = None
    randomize_start: Annotated[timedelta | None, Member("randomizeStart", DURATION)] = None


_Period: TypeAlias = Annotated[IntervalPeriod | None, Member("intervalPeriod", IntervalPeriod)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Interval:
    """One step of an event or a report. Its place in the list gives its order, and its `id` does not."""

    id: Annotated[int, Member("id", integer())]
    period: _Period = None
    payloads: Annotated[
        tuple[ValuesMap, ...], Member("payloads", ValuesMap, is_list=True, required=BOTH)
    ] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class EventPayloadDescriptor:
    """The unit and currency of one payload type of an event."""

    payload_type: Annotated[str, Member("payloadType", NAME)]
    units: Annotated[str | None, Member("units", NAME)] = None
    currency: Annotated[str | None, Member("currency", TEXT)] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportPayloadDescriptor:
    """The unit and reading type of one payload type of a report."""

    payload_type: Annotated[str, Member("payloadType", NAME)]
    reading_type: Annotated[str | None, Member("readingType", NAME)] = None
    units: Annotated[str | None, Member("units", NAME)] = None
    accuracy: Annotated[float | None, Member("accuracy", NUMBER)] = None
    confidence: Annotated[int | None, Member("confidence", integer(0, 100))] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportDescriptor:
    """An event's request for reports. Every count is of intervals. None stands for the schema's default."""

    payload_type: Annotated[str, Member("payloadType", NAME)]
    reading_type: Annotated[str | None, Member("readingType", NAME)] = None
    units: Annotated[str | None, Member("units", NAME)] = None
    targets: Targets = ()
    aggregate: Annotated[bool | None, Member("aggregate", BOOLEAN)] = None
    start_interval: Annotated[int | None, Member("startInterval", integer())] = None
    num_intervals: Annotated[int | None, Member("numIntervals", integer())] = None
    historical: Annotated[bool | None, Member("historical", BOOLEAN)] = None
    frequency: Annotated[int | None, Member("frequency", integer())] = None
    repeat: Annotated[int | None, Member("repeat", integer())] = None
    report_intervals: Annotated[
        str | None,
        Member("reportIntervals", one_of("INTERVALS", "SUB_INTERVALS", "OPEN_INTERVALS"), versions=_IN_3_1),
    ] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ProgramDescription:
    """A link to a page about a program."""

    url: Annotated[str, Member("URL", URL)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Addressable:
    """What a VTN gives each object that it stores. `extension` is the private member `x-negawatt`."""

    id: Annotated[str | None, Member("id", OBJECT_ID, is_metadata=True)] = None
    created_at: Annotated[datetime | None, Member("createdDateTime", TIME, is_metadata=True)] = None
    modified_at: Annotated[datetime | None, Member("modificationDateTime", TIME, is_metadata=True)] = None
    extension: Annotated[Mapping[str, Any] | None, Member("x-negawatt", EXTENSION, is_metadata=True)] = field(
        default=None, hash=False
    )


_Attributes: TypeAlias = Annotated[tuple[ValuesMap, ...], Member("attributes", ValuesMap, is_list=True)]
_ClientId: TypeAlias = Annotated[str | None, Member("clientID", NAME, versions=_IN_3_1)]
_ClientName: TypeAlias = Annotated[str | None, Member("clientName", NAME, required=BOTH)]
EITHER_DESCRIPTOR = (EventPayloadDescriptor, ReportPayloadDescriptor)


@dataclass(frozen=True, slots=True, kw_only=True)
class Program(Addressable):
    """A demand-response program or tariff. The details that 3.0 has as members are among `attributes`."""

    name: Annotated[str, Member("programName", NAME)]
    time_zone_offset: Annotated[timedelta | None, Member("timeZoneOffset", DURATION, versions=_IN_3_0)] = None
    period: _Period = None
    descriptions: Annotated[
        tuple[ProgramDescription, ...], Member("programDescriptions", ProgramDescription, is_list=True)
    ] = ()
    payload_descriptors: Annotated[
        tuple[EventPayloadDescriptor | ReportPayloadDescriptor, ...],
        Member("payloadDescriptors", EITHER_DESCRIPTOR, is_list=True),
    ] = ()
    attributes: Annotated[
        tuple[ValuesMap, ...], Member("attributes", ValuesMap, is_list=True, versions=_IN_3_1)
    ] = ()
    targets: Targets = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Event(Addressable):
    """Payloads over time, requests for reports, or both. `spans` works out when each value holds.

    Priority 0 is the highest. `duration` cuts the intervals short, or repeats them.
    """

    program_id: Annotated[str, Member("programID", OBJECT_ID)]
    name: Annotated[str | None, Member("eventName", TEXT)] = None
    duration: Annotated[timedelta | None, Member("duration", DURATION, versions=_IN_3_1)] = None
    priority: Annotated[int | None, Member("priority", integer(0, 2**63))] = None
    targets: Targets = ()
    report_descriptors: Annotated[
        tuple[ReportDescriptor, ...], Member("reportDescriptors", ReportDescriptor, is_list=True)
    ] = ()
    payload_descriptors: Annotated[
        tuple[EventPayloadDescriptor, ...], Member("payloadDescriptors", EventPayloadDescriptor, is_list=True)
    ] = ()
    period: _Period = None
    intervals: Annotated[
        tuple[Interval, ...], Member("intervals", Interval, is_list=True, required=_IN_3_0)
    ] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportedResource:
    """One resource's intervals in a report."""

    name: Annotated[str, Member("resourceName", NAME)]
    period: _Period = None
    intervals: Annotated[tuple[Interval, ...], Member("intervals", Interval, is_list=True)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Report(Addressable):
    """A VEN's answer to an event's report descriptors. `client_name` is free text, and proves nothing."""

    program_id: Annotated[str | None, Member("programID", OBJECT_ID, required=_IN_3_0, versions=_IN_3_0)] = (
        None
    )
    event_id: Annotated[str, Member("eventID", OBJECT_ID)]
    client_id: _ClientId = None
    client_name: _ClientName = None
    name: Annotated[str | None, Member("reportName", TEXT)] = None
    payload_descriptors: Annotated[
        tuple[ReportPayloadDescriptor, ...],
        Member("payloadDescriptors", ReportPayloadDescriptor, is_list=True),
    ] = ()
    resources: Annotated[tuple[ReportedResource, ...], Member("resources", ReportedResource, is_list=True)]


@dataclass(frozen=True, slots=True, kw_only=True)
class ObjectOperations:
    """Which changes go to one callback. `operations` keeps the words that came: `CREATE` or `POST`."""

    objects: Annotated[tuple[str, ...], Member("objects", one_of(*OBJECT_TYPES), is_list=True)]
    operations: Annotated[tuple[str, ...], Member("operations", _OPERATION, is_list=True)]
    callback_url: Annotated[str, Member("callbackUrl", URL)]
    bearer_token: Annotated[str | None, Member("bearerToken", TEXT)] = field(default=None, repr=False)

    def covers(self, object_type: str, operation: str) -> bool:
        """Say whether this asks for an operation (`CREATE` and the like) on a kind of object."""
        words = (OPERATION_OF_VERB.get(word, word) for word in self.operations)
        return object_type in self.objects and operation in words


@dataclass(frozen=True, slots=True, kw_only=True)
class Subscription(Addressable):
    """A client's request to be told of changes by webhook."""

    client_id: _ClientId = None
    client_name: _ClientName = None
    program_id: Annotated[str | None, Member("programID", OBJECT_ID, required=_IN_3_0)] = None
    object_operations: Annotated[
        tuple[ObjectOperations, ...], Member("objectOperations", ObjectOperations, is_list=True)
    ]
    targets: Targets = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Resource(Addressable):
    """A device or system behind a VEN."""

    client_id: _ClientId = None
    name: Annotated[str, Member("resourceName", NAME)]
    ven_id: Annotated[str | None, Member("venID", OBJECT_ID)] = None
    attributes: _Attributes = ()
    targets: Targets = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Ven(Addressable):
    """The object that describes a VEN. Only 3.0 holds `resources` inline."""

    client_id: _ClientId = None
    name: Annotated[str, Member("venName", NAME)]
    attributes: _Attributes = ()
    targets: Targets = ()
    resources: Annotated[
        tuple[Resource, ...], Member("resources", Resource, is_list=True, versions=_IN_3_0)
    ] = ()


OBJECT_TYPE_OF: dict[type, str] = {
    Program: "PROGRAM",
    Event: "EVENT",
    Report: "REPORT",
    Subscription: "SUBSCRIPTION",
    Ven: "VEN",
    Resource: "RESOURCE",
    EventPayloadDescriptor: "EVENT_PAYLOAD_DESCRIPTOR",
    ReportPayloadDescriptor: "REPORT_PAYLOAD_DESCRIPTOR",
}
