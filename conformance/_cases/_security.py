"""TLS, XML signatures and XMPP's ping, for both roles."""

from .. import _payloads as xml
from .._as_ven import AsVen
from .._as_vtn import AsVtn
from .._http import HttpLink, service_url
from .._message import BOTH, VEN, VTN, Message
from .._session import Evidence, Session, Signing
from .._tls import ECC_SUITE, OTHER_SUITES, RSA_SUITE, STANDARD_SUITES, TlsServer, context_for, handshake
from ._registry import HTTP, case

_NO_TLS = "this run has no TLS"
_NO_CA_KEY = "needs --ca-key, to issue an expired certificate"


def _skip_without_tls(s: Session) -> None:
    s.skip_unless(s.peer_address.startswith("https:") and s.settings.credentials, _NO_TLS)


@case(VTN, "security", 67, 68, over=HTTP)
async def standard_suites(s: AsVen) -> None:
    """The VTN takes each of the two standard suites, with a sound certificate for it."""
    _skip_without_tls(s)
    results = {suite: await handshake(s.peer_address, s.settings, suite) for suite in STANDARD_SUITES}
    refused = [suite for suite, result in results.items() if result is None]
    s.must(
        67,
        not refused,
        Evidence(f"no handshake with {' or '.join(refused)}"),
        f"TLS 1.2 with {ECC_SUITE} and with {RSA_SUITE}",
    )
    s.skip_unless(len(refused) < 2, "no certificate was seen")
    faults = [fault for result in results.values() if result and (fault := result.certificate_fault())]
    s.must(68, not faults, Evidence(" and ".join(faults)), "X.509v3 with RSA of 2048 bits or ECC of 224")


@case(VTN, "security", 67, over=HTTP)
@case(VEN, "security", 67, over=("push",))
async def preferred_suite(s: Session) -> None:
    """As a server, the peer picks a standard suite from among others."""
    _skip_without_tls(s)
    result = await handshake(s.peer_address, s.settings, ":".join((OTHER_SUITES, *STANDARD_SUITES)))
    # The rule binds only the factory settings, and the suite cannot tell whether these are they.
    suite = result.suite if result else "no TLS 1.2 handshake"
    s.should(
        67,
        suite in STANDARD_SUITES,
        Evidence(suite),
        "a standard suite, unless this deployment chose otherwise",
    )


async def _request_with_identity(s: AsVen, identity: str) -> Message:
    link, url = s.link, service_url(s.peer_address, "EiEvent")
    assert isinstance(link, HttpLink)
    context = context_for(s.settings, identity=identity)
    return await s.post(
        xml.request_event(s.ven_id), provoking=True, via=lambda raw: link.post(url, raw, tls=context)
    )


def _is_refusal(reply: Message) -> bool:
    """The rule asks for HTTP 403, but after a failed handshake there is no HTTP to say it in."""
    return reply.failure.startswith(("no ", "HTTP 4"))


@case(VTN, "security", 517, over=HTTP)
async def no_certificate(s: AsVen) -> None:
    """A client without a certificate is turned away."""
    _skip_without_tls(s)
    reply = await _request_with_identity(s, "none")
    s.must(517, _is_refusal(reply), reply, "a failed handshake or HTTP 403")


@case(VTN, "security", 517, over=HTTP)
async def untrusted_certificate(s: AsVen) -> None:
    """A certificate from an unknown CA is turned away."""
    _skip_without_tls(s)
    reply = await _request_with_identity(s, "untrusted")
    s.must(517, _is_refusal(reply), reply, "a failed handshake or HTTP 403")


@case(VTN, "security", 516, over=HTTP)
async def expired_client(s: AsVen) -> None:
    """An expired certificate is turned away."""
    _skip_without_tls(s)
    s.skip_unless(s.settings.ca_key, _NO_CA_KEY)
    reply = await _request_with_identity(s, "expired")
    s.must(516, _is_refusal(reply), reply, "a failed handshake or HTTP 403")


def _server(s: AsVtn) -> TlsServer:
    return s.skip_unless(s.link.tls if isinstance(s.link, HttpLink) else None, _NO_TLS)


@case(VEN, "security", 67, 68, over=HTTP)
async def client_handshake(s: AsVtn) -> None:
    """The VEN offers a standard suite, and shows a sound certificate."""
    latest = s.skip_unless(_server(s).latest, "the VEN made no TLS connection")
    s.must(
        67,
        latest.suite in STANDARD_SUITES,
        Evidence(f"neither, but {latest.suite}"),
        f"an offer of {ECC_SUITE} or {RSA_SUITE}",
    )
    s.must(
        68,
        not latest.certificate_fault(),
        Evidence(latest.certificate_fault()),
        "X.509v3 with RSA of 2048 bits or ECC of 224",
    )


@case(VEN, "security", 516, over=HTTP)
async def expired_server(s: AsVtn) -> None:
    """The VEN sends nothing to a VTN whose certificate has expired."""
    server = _server(s)
    s.skip_unless(s.settings.ca_key, _NO_CA_KEY)
    server.show_expired_once()
    try:
        # A push VEN connects only when it has cause to.
        for _ in range(2 if s.transcript.transport == "push" else 0):
            await s.send_events(s.event())
            await s.wait_until(lambda: server.expired_shown, s.settings.timeout / 5)
        s.skip_unless(await s.wait_until(lambda: server.expired_shown), "the VEN made no new connection")
        mark = len(s.transcript.messages)
        await s.wait_until(lambda: server.expired_accepted or len(s.transcript.messages) > mark)
    finally:
        server.restore()
    s.must(
        516,
        not server.expired_accepted,
        Evidence("a request over that connection"),
        "the VEN to end the handshake",
    )


async def _check_ignored(s: Session, signing: Signing, what: str) -> None:
    s.skip_unless(s.settings.sign, "signatures are optional; if the peer is set to demand them, give --sign")
    seen: Message | Evidence
    if isinstance(s, AsVtn):
        sent = await s.send_events(s.event(), signing=signing)
        [control] = await s.deliver(s.event())  # once this is answered, the first has had its turn
        s.skip_unless(
            control.accepted, f"the VEN did not take a well-signed event: got {control.description}"
        )
        seen = verdict = s.verdict(sent, sent.events[0].id)
        acted = verdict.accepted
    else:
        seen = reply = await s.ask(xml.request_event(s.ven_id), signing=signing)
        acted = reply.accepted or bool(reply.events)
    s.must(514, not acted, seen, f"{what} to be ignored")


@case(BOTH, "security", 514, over=HTTP)
async def unsigned(s: Session) -> None:
    """In high security, a payload without a signature is ignored."""
    await _check_ignored(s, "absent", "an unsigned payload")


@case(BOTH, "security", 514, over=HTTP)
async def altered(s: Session) -> None:
    """A payload that was changed after signing is ignored."""
    await _check_ignored(s, "broken", "an altered payload")


@case(BOTH, "security", 514, over=HTTP)
async def old_signature(s: Session) -> None:
    """A payload that was signed two days ago is ignored."""
    await _check_ignored(s, "stale", "an old signature")


@case(BOTH, "security", 514, over=HTTP)
async def no_replay_protection(s: Session) -> None:
    """A signature without ReplayProtect is ignored."""
    await _check_ignored(s, "unprotected", "a signature without ReplayProtect")


@case(BOTH, "transport", 515, over=("xmpp",))
async def ping(s: Session) -> None:
    """The peer answers an XMPP ping."""
    from .._xmpp import PING, XmppLink

    assert isinstance(s.link, XmppLink)
    reply = await s.link.query(s.link.services.get("EiEvent", s.peer_address), "get", PING)
    s.must(515, not reply.failure, Evidence(reply.failure), "a result")
