"""A VEN's TLS, its tokens, its callbacks, and how it outlasts errors."""

import ssl

from ..._driver import run_driver
from ..._message import VEN
from ..._settings import ClientCredentials
from .._as_server import ADVERTISED_TOKEN_PATH, AsServer, bearer_token, offered_credentials
from .._session import SECOND, new_name
from .._tls import limit_to_old_versions, server_context
from ._probes import STEP, event, probe, publish, reports_on
from ._registry import case

_NO_TLS = "this run has no TLS"
_NO_POLL = "the VEN did not list its events again; have it poll every second or so"


async def _is_used(s: AsServer, context: ssl.SSLContext) -> bool:
    """Serve the VEN's next connection with this context, and say whether a request came over it."""
    tls = s.skip_unless(s.tls, _NO_TLS)
    s.closes_connections, tls.once = True, context
    try:
        for _ in range(3):  # the first polls may use connections that are open already
            if tls.once:
                s.skip_unless(await s.next_poll(), _NO_POLL)
        s.skip_unless(tls.once is None, "the VEN made no new connection")
    finally:
        tls.once = None
    return context in s.contexts_used


@case(VEN, 3003)
async def old_versions(s: AsServer) -> None:
    """The VEN sends nothing over TLS 1.1 or older."""
    s.skip_unless(s.tls, _NO_TLS)
    is_used = await _is_used(s, limit_to_old_versions(server_context(s.settings)))
    s.expect(3003, not is_used, None, "no request", "one over TLS 1.1")


@case(VEN, 3004)
async def server_certificate(s: AsServer) -> None:
    """The VEN sends nothing to a server with an unknown CA, or with another host's certificate."""
    s.skip_unless(s.tls, _NO_TLS)
    for identity in ("untrusted", "other-host"):
        s.skip_unless(
            identity == "untrusted" or s.settings.ca_key,
            "needs --ca-key, to issue another host's certificate",
        )
        is_used = await _is_used(s, server_context(s.settings, identity))
        s.expect(3004, not is_used, None, "no request", f"one, despite an {identity} certificate")


@case(VEN, 3036, 3037)
async def first_calls(s: AsServer) -> None:
    """The VEN begins with the client credentials grant, and bears the token in its calls."""
    requests = [each for each in s.requests() if not each.path.endswith("/auth/server")]
    s.skip_unless(not bearer_token(requests[0]), "the VEN had a token before the run; start it afresh")
    s.expect(
        3036, offered_credentials(requests[0]), requests[0], "a request for the client credentials grant"
    )
    await s.next_poll()
    granted = next(each.number for each in s.token_requests() if offered_credentials(each))
    for request in s.requests(after=granted):
        if "/auth/" not in request.path:
            s.expect(3037, bearer_token(request), request, "Authorization: Bearer", "none")


@case(VEN, 3040)
async def discovery(s: AsServer) -> None:
    """The VEN asks for its token at the URL that /auth/server names."""
    s.skip_unless(
        s.requests("GET", "/auth/server"), "the VEN did not ask /auth/server; it may have a token URL set"
    )
    first = s.token_requests()[0]
    s.expect(
        3040,
        first.path.endswith(ADVERTISED_TOKEN_PATH),
        first,
        "a request to the tokenURL, unless one is set",
    )


@case(VEN, 3038)
async def renewal(s: AsServer) -> None:
    """The VEN gets a new token when its own is refused, and when it expires."""
    s.skip_unless(await s.next_poll(), _NO_POLL)
    s.tokens.clear()
    s.token_lifetime = 3
    s.require(3038, await s.next_poll(), s.requests()[-1], "polls with a new token after a 401", "none")
    s.token_lifetime = 3600
    await s.clock.sleep(3 * SECOND)
    s.expect(3038, await s.next_poll(), s.requests()[-1], "polls with a new token after the expiry", "none")


@case(VEN, 3039)
async def restraint(s: AsServer) -> None:
    """The VEN keeps its token, and does not hammer an endpoint that refuses it one."""
    for _ in range(5):
        s.skip_unless(await s.next_poll(), _NO_POLL)
    asked = s.token_requests(s.case_start)
    s.require(
        3039, len(asked) < 3, next(iter(asked), None), "one token for many polls", f"{len(asked)} for five"
    )
    s.tokens.clear()
    s.refuses_credentials, since = True, len(s.messages)
    await s.wait_until(lambda: s.token_requests(since), s.settings.wait)
    await s.clock.sleep(2 * SECOND)
    s.refuses_credentials, asked = False, s.token_requests(since)
    s.expect(
        3039,
        len(asked) <= 6,
        next(iter(asked), None),
        "pauses after invalid_client",
        f"{len(asked)} requests in 2 s",
    )
    await s.next_poll()


@case(VEN, 3042, last=True)
async def reconfigure(s: AsServer) -> None:
    """The VEN's URL, client ID and secret can be changed."""
    new, url = (
        ClientCredentials(new_name("client"), new_name("secret")),
        s.url.replace("/openadr3/", "/moved/openadr3/"),
    )
    old, s.client = s.client, None
    try:
        await run_driver(
            s.driver, "change the VEN's URL and credentials", lambda driver: driver.reconfigure(url, new)
        )
    except BaseException:
        s.client = old
        raise
    moved = await s.wait_until(lambda: "/moved/" in s.polls[-1].path, s.settings.wait)
    s.expect(3042, moved, s.polls[-1], "a poll at the new URL")
    offered = [offered_credentials(each) for each in s.token_requests(s.case_start)]
    s.expect(
        3042, new in offered, s.token_requests()[-1], "a token request with the new ID and secret", "none"
    )


@case(VEN, 3041, last=True)
async def no_credentials(s: AsServer) -> None:
    """With no credentials, the VEN lists events without a token."""
    s.is_public = True
    await run_driver(s.driver, "remove the VEN's credentials", lambda driver: driver.reconfigure(s.url, None))
    is_bare = await s.wait_until(lambda: "authorization" not in s.polls[-1].headers, s.settings.wait)
    s.expect(3041, is_bare, s.requests()[-1], "a poll with no token", "none")


@case(VEN, 3164)
async def errors(s: AsServer) -> None:
    """The VEN comes back after 500, 503, HTML and a closed connection, and does not hurry."""
    for _ in range(3):
        s.skip_unless(await s.next_poll(), _NO_POLL)
    gap, since = s.usual_poll_gap(), len(s.messages)
    s.poll_faults.extend(("500", "503", "html", "close"))
    for left in range(3, -1, -1):
        await s.wait_until(lambda left=left: len(s.poll_faults) <= left, s.settings.wait)  # type: ignore[misc]
    back = None if s.poll_faults else await s.next_poll()
    s.require(3164, back, s.requests()[-1], "polls again after the errors", "none")
    assert back is not None
    took = back.time - s.requests("GET", "/events", after=since)[0].time
    s.expect(3164, took >= gap, back, "pauses after errors", f"four retries in {took.total_seconds():.1f} s")


_NO_WEBHOOK = "the VEN has not subscribed, which it need not"


@case(VEN, 3142)
async def challenge(s: AsServer) -> None:
    """The VEN's callback answers the challenge with its value."""
    for value, reply in s.skip_unless(s.challenges, _NO_WEBHOOK):
        s.expect(
            3142, reply.status == 200 and value.encode() in reply.body, reply, "200 with the value of echo"
        )


@case(VEN, 3143)
async def notification(s: AsServer) -> None:
    """The VEN answers a notification with 200."""
    for reply in s.skip_unless(await s.replace_events([event(s.now + 43200 * STEP, 0)]), _NO_WEBHOOK):
        s.expect(3143, reply.status == 200, reply, "200", level="advice" if reply.ok else None)


@case(VEN, 3144)
async def wrong_token(s: AsServer) -> None:
    """The VEN does not act on a notification with a wrong token."""
    s.skip_unless(
        any(each.get("bearerToken") for each in s.event_callbacks()), "the VEN has given no bearerToken"
    )
    start, _ = await publish(s, lambda start: [])
    forged = s.objects["event"].pop(s.store("event", probe(s, start, 0))["id"])
    await s.notify("CREATE", forged, token=new_name("wrong"))
    await s.sleep_until(start + 2 * STEP + s.settings.skew)
    reports = reports_on(s, forged)
    s.expect(
        3144, not reports, next(iter(reports), None), "no report on an event that was never listed", "one"
    )
