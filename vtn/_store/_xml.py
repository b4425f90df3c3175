"""OpenADR objects to and from their stored form. XML is a format that no change to our classes can alter."""

from typing import TypeVar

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


def dump_request(request: ReportRequest) -> bytes:
    return encode(CreateReport(requests=(request,)))


def load_request(xml: bytes) -> ReportRequest:
    return load_message(xml, CreateReport).requests[0]
