"""A VTN's registration service, its polls and its transports."""

from .. import _payloads as xml
from .._as_ven import AsVen
from .._http import HttpLink, service_url
from .._message import VTN, Message
from .._session import Evidence
from .._xml import make
from ._registry import HTTP, NO_SIGNED_PROFILE_A, case

# For a wrong venID, one part of the profile asks for 452 and another for 463.
_WRONG_VEN = (452, 463)


@case(VTN, "registration", 404)
async def query(s: AsVen) -> None:
    """A query is answered with the VTN's profiles."""
    answer = await s.ask(xml.request("oadrQueryRegistration"))
    s.must(404, answer.accepted and answer.body.has("oadrProfiles"), answer, "code 200 and oadrProfiles")


@case(VTN, "registration", 402)
async def reregister(s: AsVen) -> None:
    """A VEN can register again with its IDs."""
    answer = await s.register(s.registration(again=True))
    s.must(402, answer.registers, answer, "code 200 with both IDs")


@case(VTN, "registration", 406, last=True)
async def start_afresh(s: AsVen) -> None:
    """A registered VEN can register anew, without its registrationID."""
    answer = await s.register()
    s.require(406, answer.registers, answer, "code 200 with both IDs")
    await s.start_up()


@case(VTN, "registration", 400, last=True)
async def wrong_registration_id(s: AsVen) -> None:
    """A re-registration with an unknown registrationID gets 452."""
    answer = await s.ask(s.registration(again=True, registration_id=xml.new_id("unknown")), provoking=True)
    s.registered = not answer.accepted
    s.should(400, answer.code == 452, answer, "code 452")


@case(VTN, "registration", 48, over=HTTP, last=True)
async def push_without_address(s: AsVen) -> None:
    """A registration for push that gives no address is refused."""
    payload = xml.create_registration(s.settings.name, ven_id=s.settings.ven_id, transport="push")
    answer = await s.ask(payload, provoking=True)
    s.registered = not answer.accepted
    s.must(48, answer.refused, answer, "a 4xx code")


@case(VTN, "registration", 401)
async def request_reregistration(s: AsVen) -> None:
    """The VTN can ask the VEN to register again."""
    await s.run_driver("request a re-registration", lambda driver: driver.request_reregistration(s.ven_id))
    request = await s.expect("oadrRequestReregistration")
    s.require(401, request.name, request, "oadrRequestReregistration")
    await s.drain_queue()


@case(VTN, "registration", 407, 517, 404, last=True)
async def cancel_by_ven(s: AsVen) -> None:
    """After the VEN cancels its registration, it is a stranger."""
    answer = await s.ask(xml.cancel_registration(s.transcript.registration_id, s.ven_id))
    s.registered = False
    later = await s.ask(xml.request_event(s.ven_id), provoking=True) if answer.accepted else answer
    wanted = "the VEN to be unknown after its cancellation" if answer.accepted else "code 200"
    s.require(407, answer.accepted and not later.accepted, later, wanted)

    # With no certificate to go by, a VTN cannot tell an unregistered VEN from a wrong ID.
    codes = _WRONG_VEN if s.settings.credentials is None else (463,)
    s.must(
        517,
        later.code in codes and later.name == "oadrDistributeEvent",
        later,
        "oadrDistributeEvent with code 463",
    )

    reply = await s.ask(xml.request("oadrQueryRegistration"))
    ids = [
        each for each in (reply.body.one("registrationID"), reply.body.one("venID")) if each and each.text()
    ]
    s.must(
        404,
        not ids,
        Evidence(f"a {ids[0].name}" if ids else "", reply, *ids[:1]),
        "no IDs for an unregistered VEN",
    )


@case(VTN, "registration", 401, last=True)
async def cancel_by_vtn(s: AsVen) -> None:
    """The VTN can cancel the registration, and names it."""
    await s.run_driver("cancel the registration", lambda driver: driver.cancel_registration(s.ven_id))
    request = await s.expect("oadrCancelPartyRegistration")
    right = request.body.text("registrationID") == s.transcript.registration_id
    s.must(401, right, request, f"oadrCancelPartyRegistration for {s.transcript.registration_id!r}")
    await s.wait_until(lambda: True)


@case(VTN, "poll", 501, 500, over=("pull",))
async def empty_queue(s: AsVen) -> None:
    """With nothing waiting, a poll gets oadrResponse."""
    reply = await s.drain_queue()
    assert reply is not None
    s.require(501, reply.name and not reply.refused, reply, "an answer to oadrPoll")
    # Rule 502 lets a VTN repeat its events, so one that never stops is only ill-advised.
    level = "should" if reply.name == "oadrDistributeEvent" else "must"
    s.must(500, reply.name == "oadrResponse", reply, "oadrResponse once all was answered", level=level)


@case(VTN, "poll", 500, over=("pull",))
async def wrong_ven_id(s: AsVen) -> None:
    """A poll with a wrong venID gets 452."""
    reply = await s.ask(xml.poll(xml.new_id("unknown")), provoking=True)
    s.must(
        500, reply.name == "oadrResponse" and reply.code in _WRONG_VEN, reply, "oadrResponse with code 452"
    )


@case(VTN, "transport", 38, over=("push", "xmpp"))
async def pushes(s: AsVen) -> None:
    """The VTN sends requests to the address that the VEN registered."""

    def pushed() -> list[Message]:
        return [each for each in s.transcript.messages if each.sender is VTN and each.reply_to is None]

    s.must(
        38,
        await s.wait_until(pushed),
        s.missing_message(what=f"request at {s.link.address}"),
        "the VTN to push its metadata",
    )


def _http(s: AsVen) -> HttpLink:
    assert isinstance(s.link, HttpLink)
    return s.link


@case(VTN, "transport", 53, over=HTTP)
async def charset(s: AsVen) -> None:
    """The Content-Type may name its charset."""
    url, kind = service_url(s.peer_address, "EiEvent"), "application/xml; charset=utf-8"
    reply = await s.post(
        xml.request_event(s.ven_id), via=lambda raw: _http(s).post(url, raw, content_type=kind)
    )
    s.must(53, reply.name and not reply.refused, reply, f"{kind} to be accepted")


@case(VTN, "transport", 511, over=HTTP)
async def equivalent_url(s: AsVen) -> None:
    """A path with a percent-encoded letter is the same path."""
    url = service_url(s.peer_address, "%45iEvent")
    reply = await s.post(xml.request_event(s.ven_id), via=lambda raw: _http(s).post(url, raw))
    s.must(511, reply.name and not reply.refused, reply, "%45iEvent to be taken for EiEvent")


@case(VTN, "transport", 507, 515, over=("xmpp",))
async def xmpp_services(s: AsVen) -> None:
    """The VTN's services can be discovered, and answer over XMPP."""
    from .._xmpp import XmppLink

    assert isinstance(s.link, XmppLink)
    s.must(
        515, not s.link.discovery_fault, Evidence(s.link.discovery_fault), "all four services by discovery"
    )
    reply = await s.fetch()
    s.must(507, reply.accepted or reply.events, reply, "oadrRequestEvent to work over XMPP")


@case(VTN, "general", 517)
async def wrong_ven_id_in_request(s: AsVen) -> None:
    """A request with a wrong venID gets 452, in the payload that normally answers it."""
    reply = await s.ask(xml.request_event(xml.new_id("unknown")), provoking=True)
    s.must(
        517,
        reply.name == "oadrDistributeEvent" and reply.code in _WRONG_VEN,
        reply,
        "oadrDistributeEvent with code 452",
    )


@case(VTN, "general", 512)
async def ven_id_case(s: AsVen) -> None:
    """A venID in other letter case is another venID."""
    other = s.ven_id.swapcase()
    s.skip_unless(other != s.ven_id, f"the venID {s.ven_id!r} has no letters")
    reply = await s.ask(xml.request_event(other), provoking=True)
    s.must(512, not reply.accepted and not reply.events, reply, f"{other!r} to be refused")


@case(VTN, "general", 46)
async def empty_optional_element(s: AsVen) -> None:
    """An empty optional element is taken as absent."""
    answer = await s.ask(
        xml.request(
            "oadrRegisterReport",
            (xml.metadata(each, s.now) for each in s.specifiers),
            xml.ven(s.ven_id),
            make("ei:reportRequestID"),
        )
    )
    s.must(46, answer.accepted, answer, "metadata with an empty reportRequestID to be accepted")
    await s.drain_queue()


@case(VTN, "general", 33)
async def unexpected_payload(s: AsVen) -> None:
    """A payload that only a VTN may send gets 459."""
    reply = await s.ask(make("oadr:oadrRequestReregistration", xml.ven(s.ven_id)), provoking=True)
    # The transport has its own way to say that an operation is not supported.
    unsupported = reply.failure == "HTTP 404" or "XMPP" in reply.failure
    s.must(33, reply.code == 459 or unsupported, reply, "code 459")


@case(VTN, "general", 33)
async def invalid_payload(s: AsVen) -> None:
    """A payload that breaks the schema is refused."""
    payload = xml.request_event(s.ven_id)
    payload[0].append(make("pyld:replyLimit", "many"))
    reply = await s.ask(payload, provoking=True)
    s.should(
        33,
        (reply.failure or reply.refused) and not reply.failure.startswith(("HTTP 5", "no ")),
        reply,
        "HTTP 406, or another refusal",
    )


@case(VTN, "general", 506, over=HTTP)
async def profile_a(s: AsVen) -> None:
    """The VTN answers a 2.0a VEN in 2.0a."""
    s.skip_unless(not s.settings.sign, NO_SIGNED_PROFILE_A)
    reply = await s.post(xml.request_event(s.ven_id, prefix="oadra"))
    s.must(506, reply.name and reply.profile == "2.0a", reply, "a 2.0a payload from OpenADR2/Simple/EiEvent")
