"""What a VEN says about events: its responses and its opts."""

from collections.abc import Iterator

from .._message import VEN, Message
from .._transcript import Transcript
from .._views import Event
from .._xml import Node
from ._registry import EVENT_ONLY_PROPERTIES, Verdicts, check, none_of, only_device_classes

_CREATED = "oadrCreatedEvent"


def _known(message: Message, transcript: Transcript) -> Iterator[tuple[Node, list[tuple[Message, Event]]]]:
    for response in message.responses:
        if deliveries := transcript.deliveries(response.text("qualifiedEventID/eventID")):
            yield response, deliveries


@check(35, VEN, _CREATED)
def responses_present(message: Message, transcript: Transcript) -> Verdicts:
    """oadrCreatedEvent has event responses, unless it reports an error."""
    if message.accepted:
        yield message.responses, message.fields, f"code {message.code} came without eventResponses"


@check(42, VEN, _CREATED)
def outer_request_id(message: Message, transcript: Transcript) -> Verdicts:
    """Beside event responses, the top-level requestID is empty."""
    if message.responses:
        path = "eiResponse/requestID"
        yield not message.fields.has(path), message.fields.one(path), "this requestID must be empty"


@check(42, VEN, _CREATED)
def response_request_id(message: Message, transcript: Transcript) -> Verdicts:
    """An event response quotes the requestID of a list that held the event."""
    for response, deliveries in _known(message, transcript):
        found = response.text("requestID")
        right = any(found == delivery.request_id for delivery, _ in deliveries)
        yield (
            right,
            response.one("requestID"),
            f"the requestID is {found!r}, not {deliveries[-1][0].request_id!r}",
        )


@check((12, 62), VEN, _CREATED)
def never_is_not_answered(message: Message, transcript: Transcript) -> Verdicts:
    """An event marked never gets no response."""
    for response, deliveries in _known(message, transcript):
        asked = any(event.needs_answer for _, event in deliveries)
        yield asked, response, f"event {deliveries[0][1].id!r} was answered, though marked never"


@check(36, VEN, _CREATED)
def cancellation_answered_once(message: Message, transcript: Transcript) -> Verdicts:
    """A cancelled event is not answered again, unless it is sent again."""
    for response, deliveries in _known(message, transcript):
        last, event = deliveries[-1]
        if event.status == "cancelled" and event.needs_answer:
            earlier = [
                each
                for sent in transcript.sent(VEN, _CREATED, after=last.number)
                for each in sent.responses
                if sent.raw != message.raw  # a retry says nothing new
                and each.text("qualifiedEventID/eventID") == event.id
                and each.integer("qualifiedEventID/modificationNumber") == event.version
            ]
            times = sum(each.status == "cancelled" for _, each in deliveries)
            yield len(earlier) < times, response, f"the cancellation of {event.id!r} was acknowledged already"


@check(48, VEN, _CREATED, level="should")
def faulty_event_opts_out(message: Message, transcript: Transcript) -> Verdicts:
    """An event response with an error code says optOut."""
    for response in message.responses:
        if (code := response.text("responseCode")).startswith("4"):
            yield (
                response.text("optType") == "optOut",
                response.one("optType"),
                f"code {code} came with optIn",
            )


@check(200, VEN, "oadrCreateOpt")
def availability_properties(message: Message, transcript: Transcript) -> Verdicts:
    """An availability window has none of an event's extra properties."""
    for properties in message.body.all("vavailability//properties"):
        yield from none_of(properties, EVENT_ONLY_PROPERTIES, "an availability window")


@check(204, VEN, "oadrCreateOpt")
def opt_has_id(message: Message, transcript: Transcript) -> Verdicts:
    """oadrCreateOpt has an optID."""
    yield message.body.has("optID"), message.body.one("optID"), "the optID is empty"


@check(208, VEN, "oadrCancelOpt")
def opt_cancellation_has_id(message: Message, transcript: Transcript) -> Verdicts:
    """oadrCancelOpt has an optID."""
    yield message.body.has("optID"), message.body.one("optID"), "the optID is empty"


@check(206, VEN, "oadrCreateOpt")
def opt_shape(message: Message, transcript: Transcript) -> Verdicts:
    """An opt names an event, or else has a schedule."""
    if message.body.has("qualifiedEventID"):
        yield from none_of(message.body, ("vavailability", "marketContext"), "an opt for an event")
    else:
        yield (
            message.body.has("vavailability"),
            message.body,
            "the opt has neither an event nor a vavailability",
        )


@check(206, VEN, "oadrCreateOpt")
def opt_for_answerable_event(message: Message, transcript: Transcript) -> Verdicts:
    """No opt is sent for an event marked never."""
    if deliveries := transcript.deliveries(message.body.text("qualifiedEventID/eventID")):
        where = message.body.one("qualifiedEventID")
        yield deliveries[-1][1].needs_answer, where, "the event was last sent with oadrResponseRequired never"


@check(209, VEN, "oadrCreateOpt")
def opt_device_class(message: Message, transcript: Transcript) -> Verdicts:
    """oadrDeviceClass holds device classes, or is left out."""
    return only_device_classes(message.body, "oadrDeviceClass")


@check(211, VEN, "oadrCancelOpt")
def event_opt_is_not_cancelled(message: Message, transcript: Transcript) -> Verdicts:
    """The opt for a pending or active event is not cancelled."""
    opt_id = message.body.text("optID")
    opts = [each for each in transcript.sent(VEN, "oadrCreateOpt") if each.body.text("optID") == opt_id]
    lists = transcript.sent(VEN.other, "oadrDistributeEvent")[-1:]
    live = {each.id for sent in lists for each in sent.events if each.pending or each.status == "active"}
    if opts:  # one ID may serve for all opts, so a schedule among them makes the cancellation right
        right = any(each.body.text("qualifiedEventID/eventID") not in live for each in opts)
        yield right, message.body.one("optID"), f"opt {opt_id!r} is for an event that is not over"
