"""The VEN: an OpenADR 2.0 and 3 client to embed in a device or a gateway."""

from ..certs import Credentials
from ..transport import Clock, Limits, SimulatedClock, Trace, XmppAccount
from ._runtime._store import StateError
from ._tester import VenTester
from ._threaded import VenThread
from ._types import Answer, Decline, EventChange, Health, KnownEvent, Push, Reading, Registration, Resource
from ._ven import Device, Ven

__all__ = [
    "Answer",
    "Clock",
    "Credentials",
    "Decline",
    "Device",
    "EventChange",
    "Health",
    "KnownEvent",
    "Limits",
    "Push",
    "Reading",
    "Registration",
    "Resource",
    "SimulatedClock",
    "StateError",
    "Trace",
    "Ven",
    "VenTester",
    "VenThread",
    "XmppAccount",
]
