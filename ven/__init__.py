"""The VEN: an OpenADR 2.0b client to embed in a device or a gateway."""

from ..certs import Credentials
from ..transport import Clock, Limits, SimulatedClock, Trace, XmppAccount
from ._runtime._store import StateError
from ._types import Decline, EventChange, KnownEvent, Push, Reading, Registration, Resource
from ._ven import Device, Ven

__all__ = [
    "Clock",
    "Credentials",
    "Decline",
    "Device",
    "EventChange",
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
    "XmppAccount",
]
