"""The checks on every message from the peer, whichever scenario brought it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .._json_message import JsonMessage
from .._message import BOTH, VEN, VTN, Role
from ._shapes import Topic, Verdict
from ._values import REPORT_VALUES, objects_in, value_faults

# A check yields one verdict for each thing that it looked at. One that yields none has judged nothing.
Verdicts = Iterator[Verdict]


@dataclass(frozen=True, slots=True)
class Context:
    """What a check knows besides the message. `verdicts` are those of the message's shape."""

    profile: str
    verdicts: list[Verdict]
    has_tls: bool


Judge = Callable[[JsonMessage, Context], Verdicts]


@dataclass(frozen=True, slots=True)
class Check:
    id: str
    title: str
    rule: int
    senders: tuple[Role, ...]
    judge: Judge


CHECKS: list[Check] = []


def _check(rule: int, *senders: Role) -> Callable[[Judge], Judge]:
    """Register a check. The function's name is its ID, and the docstring its title."""

    def register(judge: Judge) -> Judge:
        check_id = "message." + judge.__name__.replace("_", "-")
        CHECKS.append(Check(check_id, (judge.__doc__ or "").rstrip("."), rule, senders, judge))
        return judge

    return register


def _verdict(right: object, fault: str, path: str = "", *, tolerated: bool = False) -> Verdict:
    return Verdict("schema", path, "" if right else fault, tolerated)


def _about(topic: Topic, context: Context) -> Verdicts:
    return (each for each in context.verdicts if each.topic == topic)


def _is_json(message: JsonMessage, *other_types: str) -> Verdicts:
    right = message.media_type in ("application/json", *other_types)
    yield _verdict(right, f"the Content-Type is {message.media_type!r}, not application/json")
    yield _verdict(not message.unreadable, f"the body is not JSON: {message.unreadable}")


@_check(3005, VTN)
def json_reply(message: JsonMessage, context: Context) -> Verdicts:
    """A successful reply is JSON."""
    if message.ok:
        yield from _is_json(message)


@_check(3006, VTN)
def reply_schema(message: JsonMessage, context: Context) -> Verdicts:
    """A successful reply fits its schema."""
    if message.ok and context.verdicts:
        yield from _about("schema", context)


@_check(3007, VEN)
def request_schema(message: JsonMessage, context: Context) -> Verdicts:
    """A request's body is JSON, and fits its schema."""
    if message.shape:
        yield from _is_json(message)
        yield from _about("schema", context)


@_check(3008, *BOTH)
def times(message: JsonMessage, context: Context) -> Verdicts:
    """Times are RFC 3339."""
    return _about("time", context)


@_check(3009, *BOTH)
def durations(message: JsonMessage, context: Context) -> Verdicts:
    """Durations fit the schema's pattern."""
    return _about("duration", context)


@_check(3010, VTN)
def problem(message: JsonMessage, context: Context) -> Verdicts:
    """An error has a problem object."""
    if message.shape == "problem":
        yield from _is_json(message, "application/problem+json")
        yield from _about("schema", context)


@_check(3011, VTN)
def problem_status(message: JsonMessage, context: Context) -> Verdicts:
    """A problem's status is that of its reply."""
    if message.shape == "problem" and (status := message.members.get("status")) is not None:
        yield _verdict(
            status == message.status, f"HTTP {message.status} has the status {status!r}", "/status"
        )


@_check(3032, VTN)
def bearer_challenge(message: JsonMessage, context: Context) -> Verdicts:
    """A 401 has WWW-Authenticate: Bearer."""
    if message.status == 401 and message.shape == "problem":
        right = "bearer" in message.headers.get("www-authenticate", "").lower()
        yield _verdict(right, "no WWW-Authenticate header names Bearer")


@_check(3051, VTN)
def metadata(message: JsonMessage, context: Context) -> Verdicts:
    """An object has its id, its two times and its objectType."""
    return _about("metadata", context)


@_check(3052, VTN)
def ids(message: JsonMessage, context: Context) -> Verdicts:
    """IDs are well formed, and none occurs twice in a list."""
    yield from _about("id", context)
    listed = [str(each["id"]) for each in objects_in(message.document) if "id" in each]
    if listed:
        yield _verdict(len(set(listed)) == len(listed), "two objects of the list have one id")


@_check(3122, VTN)
def notification_schema(message: JsonMessage, context: Context) -> Verdicts:
    """A notification is JSON, and fits its schema."""
    if message.shape == "notification":
        yield from _is_json(message)
        yield from _about("schema", context)


@_check(3123, VTN)
@_check(3124, VTN)
def operation(message: JsonMessage, context: Context) -> Verdicts:
    """A notification names its operation in its version's words."""
    return _about("operation", context)


@_check(3095, VEN)
def paging_parameters(message: JsonMessage, context: Context) -> Verdicts:
    """limit and skip are in range, and filters are of the right version."""
    if message.method != "GET" or "/auth/" in message.path:
        return
    for name, most in (("limit", 50), ("skip", 2**31 - 1)):
        values = message.query.get(name, [])
        right = all(each.isdecimal() and len(each) < 11 and int(each) <= most for each in values)
        yield _verdict(right, f"{name} is {values!r:.40}, not a whole number from 0 to {most}")
    for name in ("targetType", "targetValues") if context.profile == "3.1" else ("targets", "active"):
        yield _verdict(name not in message.query, f"{name} is not of {context.profile}", tolerated=True)


@_check(3118, VEN)
def own_request_form(message: JsonMessage, context: Context) -> Verdicts:
    """A VEN writes its ven and resources in the VEN's form, with no targets."""
    if message.shape in ("ven request", "resource request"):
        form = f"VEN_{message.shape.split()[0].upper()}_REQUEST"
        yield _verdict(message.members.get("objectType") == form, f"objectType is not {form}", "/objectType")
        yield _verdict(not message.members.get("targets"), "only business logic writes targets", "/targets")


@_check(3141, VEN)
def https_callback(message: JsonMessage, context: Context) -> Verdicts:
    """A VEN's callback is https."""
    for at, entry in enumerate(objects_in(message.document, "objectOperations")):
        right = str(entry.get("callbackUrl")).lower().startswith("https://")
        path = f"/objectOperations[{at}]/callbackUrl"
        yield _verdict(right, "the callback is not https", path, tolerated=not context.has_tls)


@_check(3186, VEN)
def report_values(message: JsonMessage, context: Context) -> Verdicts:
    """Standard report payloads hold values of their type and range."""
    if message.shape == "report request":
        for at, resource in enumerate(objects_in(message.document, "resources")):
            for path, fault in value_faults(resource, REPORT_VALUES, context.profile):
                yield Verdict("schema", f"/resources[{at}]{path}", fault)
