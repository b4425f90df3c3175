"""A VTN's subscriptions and notifications."""

import asyncio

from ..._json_message import Json, JsonMessage
from ..._message import VTN
from .._as_clients import NAME_MEMBER, AsClients, Made
from .._callbacks import Callback, Echo, notified_object
from .._client import BL, A, B, Party
from .._session import SECOND, new_name
from .._shapes import KINDS
from .._values import first_difference
from ._registry import case

_ALL = "CREATE UPDATE DELETE"


async def _subscribe(
    s: AsClients, objects: str = "EVENT", operations: str = "CREATE", who: Party = BL, **members: Json
) -> tuple[Callback, Made]:
    callback = s.callbacks.add()
    entries = [s.entry(callback, objects, operations)]
    return callback, await s.make("subscription", who, objectOperations=entries, **members)


async def _notification(
    s: AsClients, callback: Callback, made: Made, operation: str | None = None
) -> JsonMessage | None:
    return next(iter(await s.wait_until(lambda: callback.about(made.id, operation))), None)


async def _expect_notified(
    s: AsClients, rule: int, callback: Callback, made: Made, operation: str = "CREATE"
) -> JsonMessage:
    found = await _notification(s, callback, made, operation)
    s.require(rule, found, made.reply, f"a notification of {operation} for this {made.kind}", "none in time")
    assert found is not None
    return found


async def _await_marker(s: AsClients, callback: Callback, marker: Made) -> JsonMessage:
    """Wait for a notification that is due, and a moment more, since no order is promised."""
    found = s.skip_unless(await _notification(s, callback, marker), "no notification came at all")
    await s.clock.sleep(SECOND / 2)
    return found


def _expect_silence(s: AsClients, rule: int, heard: list[JsonMessage], about: str) -> None:
    s.expect(rule, not heard, next(iter(heard), None), f"no notification of {about}", "one")


@case(VTN, 3120)
async def notifiers(s: AsClients) -> None:
    """GET /notifiers says that there are webhooks."""
    reply = await s.call(s.reader, "GET", "/notifiers", shape="notifiers")
    s.require(3120, reply.members.get("WEBHOOK") is True, reply, "WEBHOOK: true", "none" * reply.ok)
    reply = await s.call(A, "GET", "/notifiers", shape="notifiers")
    s.expect(3120, reply.ok, reply, "200 for a VEN too", level="advice")


@case(VTN, 3121, 3122)
async def every_operation(s: AsClients) -> None:
    """Creating, changing and deleting each kind of object is notified, with the object as it stands."""
    # A 3.0 subscription is for one program, so nothing says that it hears of other kinds.
    kinds = KINDS if s.is_31 else ("event", "report")
    callback, _ = await _subscribe(s, " ".join(kinds).upper(), _ALL)
    for kind in kinds:
        with s.part():
            made = await s.make(kind)
            change: dict[str, Json] = {NAME_MEMBER[kind]: new_name(kind)}
            for operation in _ALL.split():
                if operation != "CREATE":
                    reply = await (s.put(made, **change) if operation == "UPDATE" else s.delete(made))
                    s.skip_unless(reply.ok, f"{operation} of a {kind} got {reply.describe()}")
                found = await _expect_notified(s, 3121, callback, made, operation)
                expected = made.body | (change if operation != "CREATE" else {})
                difference = first_difference(expected, notified_object(found))
                s.expect(3122, not difference, found, f"the {kind} as it stands", difference)
                named = found.members.get("objectType")
                s.expect(3122, named == kind.upper(), found, f"the objectType {kind.upper()}", repr(named))
        if any(3121 in each.rules for each in s.findings):
            return  # each missing notification costs the whole timeout


@case(VTN, 3125)
async def only_what_is_subscribed(s: AsClients) -> None:
    """A subscription to the deletion of events hears of nothing else."""
    callback, _ = await _subscribe(s, "EVENT", "DELETE")
    event, report = await s.make("event"), await s.make("report")
    await s.put(event, priority=1)
    await s.delete(report)
    await s.delete(event)
    await _await_marker(s, callback, event)
    heard = [
        *callback.about(event.id, "CREATE"),
        *callback.about(event.id, "UPDATE"),
        *callback.about(report.id),
    ]
    _expect_silence(s, 3125, heard, "what was not subscribed to")


@case(VTN, 3126)
async def one_program(s: AsClients) -> None:
    """A subscription with a programID hears nothing of another program."""
    callback, _ = await _subscribe(s, programID=(await s.parent("program")).id)
    other = await s.make("event", programID=(await s.make("program")).id)
    await _await_marker(s, callback, await s.make("event"))
    _expect_silence(s, 3126, callback.about(other.id), "another program's event")


@case(VTN, 3127)
async def targets(s: AsClients) -> None:
    """A subscription with a target hears of events that bear it, and not of those with another."""
    wanted, unwanted = new_name("target"), new_name("target")
    if s.is_31:
        await s.make("resource", owner=A, targets=[wanted, unwanted])
    callback, _ = await _subscribe(s, who=A if s.is_31 else BL, targets=s.targets(wanted))
    other = await s.make("event", targets=s.targets(unwanted))
    await _expect_notified(s, 3127, callback, await s.make("event", targets=s.targets(wanted)))
    await s.clock.sleep(SECOND / 2)
    _expect_silence(s, 3127, callback.about(other.id), "an event with another target")


@case(VTN, 3128, 3129)
async def entries(s: AsClients) -> None:
    """Each entry is notified at its own callback, with its own bearer token."""
    first, second, token = s.callbacks.add(), s.callbacks.add(), new_name("token")
    both = [s.entry(first) | {"bearerToken": token}, s.entry(second, "EVENT", "DELETE")]
    await s.make("subscription", objectOperations=both)
    event = await s.make("event")
    created = await _await_marker(s, first, event)
    s.expect(
        3129,
        created.headers.get("authorization") == f"Bearer {token}",
        created,
        "the bearerToken",
        "another or none",
    )
    await s.delete(event)
    await _expect_notified(s, 3128, second, event, "DELETE")
    _expect_silence(
        s, 3128, first.about(event.id, "DELETE") + second.about(event.id, "CREATE"), "the other entry"
    )


@case(VTN, 3130)
async def changed_and_deleted(s: AsClients) -> None:
    """A changed subscription applies as changed, and a deleted one brings nothing more."""
    (old, subscription), (control, _), new = await _subscribe(s), await _subscribe(s), s.callbacks.add()
    reply = await s.put(subscription, objectOperations=[s.entry(new)])
    s.skip_unless(reply.ok, f"the subscription could not be changed: got {reply.describe()}")
    event = await s.make("event")
    await _await_marker(s, control, event)
    await _expect_notified(s, 3130, new, event)
    await s.delete(subscription)
    last = await s.make("event")
    await _await_marker(s, control, last)
    _expect_silence(
        s, 3130, old.about(event.id) + new.about(last.id), "an event at a callback that was given up"
    )


@case(VTN, 3131)
async def refused_write(s: AsClients) -> None:
    """A write that is refused is not notified."""
    program, other, event = await s.parent("program"), await s.make("program"), await s.make("event")
    callback, _ = await _subscribe(s, "PROGRAM EVENT", "CREATE UPDATE")
    replies = [
        await s.put(event, programID=None, provoking=True),
        await s.put(program, programName=other.name),
    ]
    s.skip_unless(all(each.refused for each in replies), "the VTN took a write that is wrong")
    await _await_marker(s, callback, await s.make("event"))
    _expect_silence(
        s, 3131, callback.about(event.id, "UPDATE") + callback.about(program.id, "UPDATE"), "a refused write"
    )


@case(VTN, 3132)
async def privacy(s: AsClients) -> None:
    """A VEN is notified only of what it may read, and is shown no other VEN's target."""
    granted, foreign = new_name("target"), new_name("target")
    await s.make("resource", owner=A, targets=[granted])
    await s.ven_id_of(B)
    entitled, _ = await _subscribe(s, who=A, targets=[granted])
    outsiders = [
        (await _subscribe(s, "EVENT REPORT", who=B, targets=named))[0] for named in (None, [granted])
    ]
    event, report = await s.make("event", targets=[granted, foreign]), await s.make("report", A)
    found = await _await_marker(s, entitled, event)
    s.expect(3132, foreign.encode() not in found.body, found, "no target that was not granted", foreign)
    heard = [each for callback in outsiders for made in (event, report) for each in callback.about(made.id)]
    _expect_silence(s, 3132, heard, "what the VEN may not read")


@case(VTN, 3133)
async def plain_callback(s: AsClients) -> None:
    """A callback that is not https is refused, in POST and in PUT."""
    s.skip_unless(s.has_tls, "this run has no TLS")
    async with s.callbacks.plain() as callback:
        entries = [s.entry(callback)]
        reply = await s.post("subscription", await s.draft("subscription", objectOperations=entries))
        s.require(3133, reply.refused, reply, "a 4xx for an http callback")
        reply = await s.put(await s.make("subscription"), objectOperations=entries)
        s.expect(3133, reply.refused, reply, "a 4xx for an http callback")


@case(VTN, 3134, 3135)
async def challenge(s: AsClients) -> None:
    """Each new subscription is first challenged, with a new value."""
    values = []
    for count in (1, 2):
        callback, made = await _subscribe(s)
        values += [
            each.query["echo"]
            for each in callback.challenges
            if each.number < made.reply.number and "echo" in each.query
        ][:1]
        s.require(3134, len(values) == count, made.reply, "a GET with echo before this reply", "none")
    s.expect(3135, values[0] != values[1], callback.challenges[0], "a new value", "the same again")


@case(VTN, 3136, 3137)
async def failed_challenge(s: AsClients) -> None:
    """A callback that fails its challenge is not subscribed, in POST or in PUT."""
    _, sound = await _subscribe(s)
    ways: tuple[Echo, ...] = ("wrong", "404", "close")
    for echo in ways:
        body = await s.draft("subscription", objectOperations=[s.entry(s.callbacks.add(echo=echo))])
        reply = await s.post("subscription", body)
        listing = await s.read_list(BL, "subscription", clientName=body["clientName"])
        is_stored = any(each.get("clientName") == body["clientName"] for each in listing.objects)
        s.expect(3136, reply.refused and not is_stored, reply, f"a 4xx and no subscription (echo: {echo})")
    reply = await s.put(sound, objectOperations=[s.entry(s.callbacks.add(echo="wrong"))])
    s.expect(3137, reply.refused, reply, "a 4xx for a callback that fails its challenge")


@case(VTN, 3138)
async def redirect(s: AsClients) -> None:
    """A redirect from a callback is not followed."""
    (callback, _), elsewhere = await _subscribe(s), s.callbacks.add()
    callback.status, callback.redirect_to = 307, elsewhere.url
    await _await_marker(s, callback, await s.make("event"))
    _expect_silence(s, 3138, elsewhere.notifications, "anything at the redirect's address")


@case(VTN, 3139)
async def retries(s: AsClients) -> None:
    """A notification that fails is not retried at once."""
    callback, _ = await _subscribe(s)
    callback.status, event = 500, await s.make("event")
    first = await _await_marker(s, callback, event)
    hasty = [each for each in callback.about(event.id) if each.time - first.time < SECOND / 2]
    s.expect(3139, len(hasty) < 3, hasty[-1], "pauses between attempts", f"{len(hasty)} in half a second")


@case(VTN, 3140)
async def hung_callback(s: AsClients) -> None:
    """A callback that hangs holds up neither the write nor another subscriber."""
    (hung, _), (other, _) = await _subscribe(s), await _subscribe(s)
    await s.parent("program")
    hung.release = asyncio.Event()
    event = await s.make("event")
    found = await _notification(s, other, event)
    was_held_up = hung.release.is_set()
    hung.release.set()
    s.skip_unless(found, "no notification came at all")
    s.expect(
        3140,
        not was_held_up,
        event.reply,
        "the reply and the other notification at once",
        "them after the hang",
    )
