"""A VEN's start-up, its polling and its registration."""

import itertools
from datetime import timedelta

from .. import _payloads as xml
from .._as_vtn import POLL_INTERVAL, AsVtn
from .._message import VEN, Message
from .._session import Evidence
from .._xml import make
from ._registry import case

_REGISTER = "oadrCreatePartyRegistration"
_KNOWN_BEFORE = "the VEN was registered before the run; start it afresh"


@case(VEN, "registration", 405)
async def register_first(s: AsVtn) -> None:
    """The VEN registers before it sends anything else."""
    s.skip_unless(s.transcript.registered_at, _KNOWN_BEFORE)
    first = next(
        each
        for each in s.transcript.messages
        if each.name not in ("", "oadrQueryRegistration") and each.sender is VEN
    )
    s.should(405, first.name == _REGISTER, first, _REGISTER)


@case(VEN, "registration", 405)
async def request_events(s: AsVtn) -> None:
    """After a new registration, the VEN asks for its events."""
    s.skip_unless(s.transcript.registered_at, _KNOWN_BEFORE)
    s.skip_unless(not s.report_only, "a report-only VEN takes no events")
    asked = s.received(
        "oadrRequestEvent", after=s.transcript.registered_at
    )  # the start-up has been waited for already
    s.must(
        405,
        asked,
        s.missing_message(s.transcript.messages[s.transcript.registered_at - 1], "oadrRequestEvent"),
        "a request for events",
    )


def _has_ids(s: AsVtn, registration: Message, registration_id: str) -> tuple[bool, Message | Evidence, str]:
    found = (registration.body.text("registrationID"), registration.ven_id)
    right = all(found) and found[1] == s.ven_id and registration_id in ("", found[0])
    seen = Evidence(f"registrationID {found[0]!r} and venID {found[1]!r}", registration, registration.body)
    return right, seen if registration.name else registration, "a re-registration with the VEN's two IDs"


@case(VEN, "registration", 500, 402)
async def reregister_on_request(s: AsVtn) -> None:
    """Asked to register again, the VEN acknowledges, and does so with its IDs."""
    registration_id = s.transcript.registration_id
    sent = await s.send_to_ven(make("oadr:oadrRequestReregistration", xml.ven(s.ven_id)))
    registration = await s.expect(_REGISTER, after=sent)
    answer = await s.wait_until(lambda: sent.answer) or s.missing_message(sent)
    s.must(500, answer.name == "oadrResponse", answer, "oadrResponse to acknowledge the request")
    s.must(402, *_has_ids(s, registration, registration_id))
    await s.pause(POLL_INTERVAL)  # for the metadata that may follow, which ends all report requests


@case(VEN, "registration", 402)
async def reregister(s: AsVtn) -> None:
    """The VEN can register again of its own accord."""
    registration_id = s.transcript.registration_id
    await s.run_driver("make the VEN register again", lambda driver: driver.reregister())
    s.must(402, *_has_ids(s, await s.expect(_REGISTER), registration_id))
    await s.pause(POLL_INTERVAL)


@case(VEN, "registration", 400, last=True)
async def wrong_registration_id(s: AsVtn) -> None:
    """The cancellation of an unknown registrationID gets 452."""
    answer = await s.ask(xml.cancel_registration(xml.new_id("unknown"), s.ven_id), provoking=True)
    s.registered = not answer.accepted or bool(s.received(_REGISTER))
    s.should(400, answer.code == 452, answer, "code 452")


@case(VEN, "registration", 407, last=True)
async def cancel_by_vtn(s: AsVtn) -> None:
    """The VEN confirms the cancellation of its registration, and then forgets it."""
    registration_id = s.skip_unless(s.transcript.registration_id, _KNOWN_BEFORE)
    answer = await s.ask(xml.cancel_registration(registration_id, s.ven_id))
    s.registered = bool(s.received(_REGISTER))
    seen, expected = answer, "oadrCanceledPartyRegistration with code 200"
    if answer.accepted:
        await s.pause(4 * POLL_INTERVAL)
        later = [each for each in s.transcript.messages[answer.number :] if each.sender is VEN]
        again = next((each for each in later if each.name == _REGISTER), None)
        # What was already on its way is no sign of remembering.
        stale = [
            each
            for each in itertools.takewhile(lambda each: each is not again, later)
            if each.ven_id and each.time - answer.time > 2 * POLL_INTERVAL
        ] + ([again] if again and again.body.has("registrationID") else [])
        seen, expected = next(iter(stale), answer), "nothing more under the cancelled registration"
    s.must(407, seen is answer and answer.accepted, seen, expected)


@case(VEN, "registration", 401, last=True)
async def cancel_by_ven(s: AsVtn) -> None:
    """The VEN can cancel its registration, and names it."""
    await s.run_driver("cancel the registration", lambda driver: driver.cancel_registration(s.ven_id))
    request = await s.expect("oadrCancelPartyRegistration")
    right = request.name and s.transcript.registration_id in ("", request.body.text("registrationID"))
    s.must(401, right, request, f"oadrCancelPartyRegistration for {s.transcript.registration_id!r}")


@case(VEN, "poll", 37, 501, over=("pull",))
async def polls(s: AsVtn) -> None:
    """A pull VEN sends oadrPoll."""
    polled = await s.wait_until(lambda: s.received("oadrPoll", after=0), s.settings.wait)
    s.must((37, 501), polled, s.missing_message(what="oadrPoll", within=s.settings.wait), "a poll")


@case(VEN, "poll", 500, over=("pull",))
async def rate(s: AsVtn) -> None:
    """With nothing waiting, the VEN polls no faster than it was told to."""
    s.skip_unless(s.transcript.registration_id, _KNOWN_BEFORE)

    def idle_polls() -> list[Message]:
        quiet = [each.reply_to for each in s.transcript.sent(s.role, "oadrResponse", after=s.case_start)]
        return [each for each in quiet if each and each.name == "oadrPoll"]

    await s.wait_until(lambda: len(idle_polls()) > 3)
    found = idle_polls()
    s.skip_unless(len(found) > 3, "the VEN polls more slowly than asked, which it may")
    gap: timedelta = (found[-1].time - found[0].time) / (len(found) - 1)
    seen = Evidence(f"one every {gap.total_seconds():.2f} s", found[-1])
    s.should(
        500, gap >= POLL_INTERVAL / 2, seen, f"a poll every {POLL_INTERVAL.total_seconds():g} s"
    )  # half, for jitter


@case(VEN, "report", 301)
async def take_metadata(s: AsVtn) -> None:
    """The VEN acknowledges the VTN's metadata, which offers nothing."""
    answer = await s.ask(xml.register_report(s.ven_id))
    s.must(301, answer.accepted, answer, "oadrRegisteredReport with code 200")
