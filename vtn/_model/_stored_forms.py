"""OpenADR objects to and from the bytes that are stored, in formats that no change to our classes alters."""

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


class EventFormat(NamedTuple):
    dump: Callable[[Event], bytes]
    load: Callable[[bytes], Event]


XML_2B = "2.0b"
EVENT_FORMATS = {XML_2B: EventFormat(dump_event, load_event)}


def dump_request(request: ReportRequest) -> bytes:
    return encode(CreateReport(requests=(request,)))


def load_request(xml: bytes) -> ReportRequest:
    return load_message(xml, CreateReport).requests[0]
