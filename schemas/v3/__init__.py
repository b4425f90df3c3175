"""OpenADR 3.0.1 and 3.1: typed objects, their JSON, and an event's timing. Nothing here does I/O.

event = v3.read(v3.Event, body, Profile.V3_1)
for span in v3.spans(event, end=tomorrow):
    print(span.type, span.start, span.end, span.value)
"""

from ._codec import read, write
from ._objects import (
    Event,
    EventPayloadDescriptor,
    Interval,
    IntervalPeriod,
    ObjectOperations,
    Point,
    Program,
    ProgramDescription,
    Report,
    ReportDescriptor,
    ReportedResource,
    ReportPayloadDescriptor,
    Resource,
    Subscription,
    ValuesMap,
    Ven,
)
from ._timing import Span, spans

__all__ = [
    "Event",
    "EventPayloadDescriptor",
    "Interval",
    "IntervalPeriod",
    "ObjectOperations",
    "Point",
    "Program",
    "ProgramDescription",
    "Report",
    "ReportDescriptor",
    "ReportPayloadDescriptor",
    "ReportedResource",
    "Resource",
    "Span",
    "Subscription",
    "ValuesMap",
    "Ven",
    "read",
    "spans",
    "write",
]
