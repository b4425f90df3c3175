"""What holds for every payload, for its transport, and for registration."""

import re
from urllib.parse import unquote

from .._message import ANSWER, BOTH, SERVICE, VEN, VTN, Message
from .._transcript import Transcript
from .._xml import Node, qualified
from ._registry import Verdicts, check

_DURATIONS = ("duration", "startafter", "oadrMinPeriod", "oadrMaxPeriod")
_ISO_DURATION = re.compile(r"[+-]?P(\d+W|(?=\d|T\d)(\d+Y)?(\d+M)?(\d+D)?(T(?=\d)(\d+H)?(\d+M)?(\d+S)?)?)")
_DELIVERED_BY_POLL = (
    "oadrResponse",
    "oadrDistributeEvent",
    "oadrCreateReport",
    "oadrRegisterReport",
    "oadrCancelReport",
    "oadrUpdateReport",
    "oadrCancelPartyRegistration",
    "oadrRequestReregistration",
    "oadrCreatedReport",  # the profile gives the answer to a pull VEN's piggybacked request no other way
)


def _leaves(message: Message, *names: str) -> list[Node]:
    return [each for name in names for each in message.body.all(f".//{name}") if each.text()]


@check((), BOTH, level="should")
def envelope(message: Message, transcript: Transcript) -> Verdicts:
    """A 2.0b payload is wrapped in oadrPayload.

    The text demands it, but the schema and one of the profile's own examples do without.
    """
    if message.profile == "2.0b":
        yield message.root is not message.body.element, message.body, "the oadrPayload envelope is missing"


@check(1, BOTH)
def utc_times(message: Message, transcript: Transcript) -> Verdicts:
    """Times are in UTC and end in Z."""
    for node in _leaves(message, "date-time", "createdDateTime", "modificationDateTime"):
        yield node.text().endswith("Z"), node, f"{node.text()!r} does not end in Z"


@check(1, BOTH)
def whole_durations(message: Message, transcript: Transcript) -> Verdicts:
    """Durations have no decimals."""
    for node in _leaves(message, *_DURATIONS):
        yield not re.search("[.,]", node.text()), node, f"the duration {node.text()!r} has a fraction"


@check(1, BOTH, level="should")
def iso_durations(message: Message, transcript: Transcript) -> Verdicts:
    """Durations are ISO 8601, which is narrower than the schema's pattern."""
    for node in _leaves(message, *_DURATIONS):
        if not re.search("[.,]", node.text()):
            yield _ISO_DURATION.fullmatch(node.text()), node, f"{node.text()!r} is not an ISO 8601 duration"


@check(45, BOTH)
def no_schema_location(message: Message, transcript: Transcript) -> Verdicts:
    """No element has a schemaLocation."""
    assert message.root is not None
    found = [
        Node(element)
        for element in message.root.iter("*")
        if any(str(name).lower().endswith("schemalocation") for name in element.attrib)
    ]
    yield not found, found[0] if found else None, "a schemaLocation attribute is present"


@check(509, BOTH)
def schema_version(message: Message, transcript: Transcript) -> Verdicts:
    """A 2.0b payload has its schemaVersion."""
    if message.profile == "2.0b":
        version = message.body.element.get(qualified("ei:schemaVersion"))
        right = version is not None and (version in ("2.0a", "2.0b") or version.startswith("x-"))
        found = "no ei:schemaVersion" if version is None else f"the schemaVersion {version!r}"
        yield right, message.body, f"{message.name} has {found}"


@check(53, BOTH)
def content_type(message: Message, transcript: Transcript) -> Verdicts:
    """The Content-Type is application/xml."""
    if message.headers is not None:
        value = message.headers.get("content-type", "")
        right = re.fullmatch(r'application/xml(\s*;\s*charset="?utf-8"?)?\s*', value, re.IGNORECASE)
        yield right, None, f"the Content-Type is {value!r}, not application/xml"


@check(53, BOTH)
def content_length(message: Message, transcript: Transcript) -> Verdicts:
    """The body has a Content-Length, and is not chunked."""
    if message.headers is not None:
        yield "content-length" in message.headers, None, "there is no Content-Length header"


@check(511, BOTH)
def endpoint(message: Message, transcript: Transcript) -> Verdicts:
    """A payload is posted to its own service."""
    if message.path is not None and message.profile == "2.0b":
        # The profile names no endpoint for oadrResponse, so any of them will do.
        services = [SERVICE[message.name]] if message.name in SERVICE else sorted(set(SERVICE.values()))
        right = unquote(message.path).endswith(tuple(f"/OpenADR2/Simple/2.0b/{each}" for each in services))
        yield right, None, f"{message.name} went to {message.path}, not to .../2.0b/{' or '.join(services)}"


@check((), BOTH)
def reply_type(message: Message, transcript: Transcript) -> Verdicts:
    """A request that succeeds is answered by the payload that belongs to it."""
    request = message.answers
    if request and request.name in ANSWER and not message.provoked and message.accepted:
        # The profile leaves open how a VTN says that it has no events.
        no_events = (request.name, message.name) == ("oadrRequestEvent", "oadrResponse")
        right = message.name == ANSWER[request.name] or no_events
        yield (
            right,
            message.body,
            f"{request.name} was answered by {message.name}, not {ANSWER[request.name]}",
        )


@check(51, VTN)
def poll_reply(message: Message, transcript: Transcript) -> Verdicts:
    """A poll brings only what a VTN could have pushed."""
    if message.reply_to and message.reply_to.name == "oadrPoll":
        yield message.name in _DELIVERED_BY_POLL, message.body, f"{message.name} cannot answer a poll"


@check(23, VTN)
def vtn_asks_for_no_events(message: Message, transcript: Transcript) -> Verdicts:
    """A VTN never sends oadrRequestEvent."""
    yield message.name != "oadrRequestEvent", message.body, "only a VEN may send oadrRequestEvent"


@check(401, BOTH)
def registration_direction(message: Message, transcript: Transcript) -> Verdicts:
    """Registration requests come from the side that they belong to."""
    others = {
        VTN: ("oadrQueryRegistration", "oadrCreatePartyRegistration"),
        VEN: ("oadrRequestReregistration",),
    }
    wrong = message.name in others[message.sender]
    yield not wrong, message.body, f"only a {message.sender.other} may send {message.name}"


@check((51, 500), BOTH)
def only_pull_polls(message: Message, transcript: Transcript) -> Verdicts:
    """Neither a VTN nor a push VEN sends oadrPoll."""
    if message.sender is VTN or transcript.transport != "pull":
        who = "a VTN" if message.sender is VTN else f"a VEN that registered for {transcript.transport}"
        yield message.name != "oadrPoll", message.body, f"{who} must not poll"


@check(508, VEN)
def ven_names_itself(message: Message, transcript: Transcript) -> Verdicts:
    """All that a VEN sends has its venID."""
    if message.name not in ("oadrQueryRegistration", "oadrCreatePartyRegistration") and transcript.ven_id:
        right = message.ven_id == transcript.ven_id or (message.provoked and message.ven_id)
        found = f"the venID {message.ven_id!r}, not {transcript.ven_id!r}" if message.ven_id else "no venID"
        yield right, message.fields.one("venID") or message.body, f"{message.name} has {found}"


@check(21, VTN)
def vtn_keeps_ids(message: Message, transcript: Transcript) -> Verdicts:
    """A VTN's payloads have the IDs that it gave at registration."""
    registering = message.answers and message.answers.name == "oadrCreatePartyRegistration"
    if transcript.registration_id and not message.provoked and not registering:
        for name, expected in (("venID", transcript.ven_id), ("vtnID", transcript.vtn_id)):
            if found := message.body.text(name):
                yield found == expected, message.body.one(name), f"{name} is {found!r}, but was {expected!r}"


def _echo(message: Message, service: str) -> Verdicts:
    request = message.answers
    if request and request.request_id and SERVICE.get(request.name) == service and message.code is not None:
        found = message.fields.text("eiResponse/requestID")
        where = message.fields.one("eiResponse/requestID")
        yield found == request.request_id, where, f"the requestID is {found!r}, not {request.request_id!r}"


@check(207, VTN)
def opt_request_id(message: Message, transcript: Transcript) -> Verdicts:
    """The reply to an opt quotes its requestID."""
    return _echo(message, "EiOpt")


@check(303, BOTH)
def report_request_id(message: Message, transcript: Transcript) -> Verdicts:
    """The reply to a report payload quotes its requestID."""
    return _echo(message, "EiReport")


@check(402, VEN, "oadrCreatePartyRegistration")
def registration_transport(message: Message, transcript: Transcript) -> Verdicts:
    """An HTTP registration says whether it pulls, and if not, where to push."""
    body = message.body
    if body.text("oadrTransportName") == "simpleHttp":
        yield body.has("oadrHttpPullModel"), body, "oadrHttpPullModel is missing"
        if body.has("oadrHttpPullModel") and not body.flag("oadrHttpPullModel"):
            yield body.has("oadrTransportAddress"), body, "a push VEN gives no oadrTransportAddress"


@check(402, VEN, "oadrCreatePartyRegistration")
def reregistration_ids(message: Message, transcript: Transcript) -> Verdicts:
    """A registrationID comes with a venID."""
    if message.body.has("registrationID"):
        yield message.ven_id, message.body.one("registrationID"), "a re-registration has no venID"


def _accepts(message: Message, request: str) -> Message | None:
    asked = message.answers
    return asked if asked and asked.name == request and message.accepted and not message.provoked else None


@check(403, VTN, "oadrCreatedPartyRegistration")
def registration_ids(message: Message, transcript: Transcript) -> Verdicts:
    """An accepted registration has a registrationID and a venID."""
    if _accepts(message, "oadrCreatePartyRegistration"):
        for name in ("registrationID", "venID"):
            yield message.body.has(name), message.body, f"code {message.code} came without a {name}"


@check(403, VTN, "oadrCreatedPartyRegistration")
def poll_rate(message: Message, transcript: Transcript) -> Verdicts:
    """A pull VEN is told how often to poll."""
    request = _accepts(message, "oadrCreatePartyRegistration")
    if request and request.body.flag("oadrHttpPullModel") and message.body.has("registrationID"):
        yield (
            message.body.has("oadrRequestedOadrPollFreq"),
            message.body,
            "oadrRequestedOadrPollFreq is missing",
        )


def _lists_own_transport(message: Message, transcript: Transcript) -> Verdicts:
    transport = "xmpp" if transcript.transport == "xmpp" else "simpleHttp"
    listed = any(
        profile.text("oadrProfileName") == "2.0b" and transport in profile.texts(".//oadrTransportName")
        for profile in message.body.all("oadrProfiles/oadrProfile")
    )
    yield (
        listed,
        message.body.one("oadrProfiles"),
        f"oadrProfiles leaves out 2.0b over {transport}, which is in use",
    )


@check(403, VTN, "oadrCreatedPartyRegistration")
def registration_profiles(message: Message, transcript: Transcript) -> Verdicts:
    """The answer to a registration lists the profile and transport in use."""
    if _accepts(message, "oadrCreatePartyRegistration"):
        yield from _lists_own_transport(message, transcript)


@check(404, VTN, "oadrCreatedPartyRegistration")
def query_profiles(message: Message, transcript: Transcript) -> Verdicts:
    """The answer to a query lists the profile and transport in use."""
    if _accepts(message, "oadrQueryRegistration"):
        yield from _lists_own_transport(message, transcript)


@check(309, BOTH)
def metadata_first(message: Message, transcript: Transcript) -> Verdicts:
    """After a new registration, a party's metadata comes before its other requests."""
    business = (
        "oadrDistributeEvent",
        "oadrCreateReport",
        "oadrUpdateReport",
        "oadrCreateOpt",
        "oadrCancelOpt",
    )
    if transcript.registered_at and message.initiated and message.name in business:
        sent = transcript.sent(message.sender, "oadrRegisterReport")
        yield sent, message.body, f"{message.name} came before the {message.sender}'s oadrRegisterReport"
