"""OpenADR objects to and from the bytes that are stored, in formats that no change to our classes alters."""

import zlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ...schemas import CreateReport, DistributeEvent, Event, Message, ReportRequest, XmlLimits, decode, encode

_M = TypeVar("_M", bound=Message)
_OURS = XmlLimits(max_bytes=2**31, max_depth=256, max_elements=2**31)  # the limits applied on the way in


def load_message(xml: bytes, kind: type[_M]) -> _M:
    message = decode(xml, limits=_OURS)
    assert isinstance(message, kind)
    return message


def dump_event(event: Event) -> bytes:
    return encode(DistributeEvent(request_id="", vtn_id="", events=(event,)))


def load_event(xml: bytes) -> Event:
    return load_message(xml, DistributeEvent).events[0]


def pack_event(xml: bytes) -> bytes:
    """Return an event's XML in the default format."""
    return zlib.compress(xml, 1)


class EventFormat(NamedTuple):
    dump: Callable[[Event], bytes]
    load: Callable[[bytes], Event]
    unpack: Callable[[bytes], bytes]
    """Gives the XML."""


DEFAULT_EVENT_FORMAT = "2.0b+zlib"  # a quarter of the bytes, which counts while an order holds the write lock
EVENT_FORMATS = {
    "2.0b": EventFormat(dump_event, load_event, bytes),
    "2.0b+zlib": EventFormat(
        lambda event: pack_event(dump_event(event)),
        lambda data: load_event(zlib.decompress(data)),
        zlib.decompress,
    ),
}


def dump_request(request: ReportRequest) -> bytes:
    return encode(CreateReport(requests=(request,)))


def load_request(xml: bytes) -> ReportRequest:
    return load_message(xml, CreateReport).requests[0]
