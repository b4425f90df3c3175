"""A VTN's TLS, its handling of HTTP, its tokens and its scopes."""

import secrets
from datetime import timedelta

from ..._link import PeerLostError
from ..._message import VTN
from .._as_clients import NAME_MEMBER, AsClients
from .._client import BL, A
from .._session import SECOND, new_name
from .._shapes import KINDS
from .._tls import client_context, limit_to_old_versions, negotiated_version, unverified_context
from .._values import is_number
from ._registry import case

_NO_TLS = "this run has no TLS"


@case(VTN, 3001)
async def old_versions(s: AsClients) -> None:
    """A handshake with TLS 1.1 or older fails."""
    s.skip_unless(s.has_tls, _NO_TLS)
    version = await negotiated_version(s.url, limit_to_old_versions(unverified_context()), s.settings)
    s.expect(3001, version is None, None, "no handshake", f"one with {version}")


@case(VTN, 3002)
async def no_certificate(s: AsClients) -> None:
    """A client with no certificate is served."""
    s.skip_unless(s.has_tls, _NO_TLS)
    try:
        context = client_context(s.settings, show_certificate=False)
        reply = await s.call(s.reader, "GET", "/programs", query={"limit": 1}, tls=context)
        s.expect_status(3002, reply, 200)
    except PeerLostError as error:
        s.expect(3002, False, None, "200, unless this deployment demands certificates", str(error))


@case(VTN, 3012)
async def unknown_path(s: AsClients) -> None:
    """A collection that does not exist gets 404."""
    s.expect_status(3012, await s.call(s.reader, "GET", f"/{new_name('collection')}"), 404)


@case(VTN, 3013)
async def unknown_method(s: AsClients) -> None:
    """PATCH and POST on an object are refused, and change nothing."""
    program = await s.make(
        "program"
    )  # never a whole collection, where a mistake could delete others' objects
    for method in ("PATCH", "POST"):
        reply = await s.call(BL, method, program.path, {"programName": new_name("program")})
        s.adopt("program", BL, "/programs", {}, reply)
        s.expect(3013, reply.refused, reply, f"a 4xx for {method}")
    after = await s.get(program)
    s.expect(
        3013, after.members.get("programName") == program.name, after, "the program unchanged", "another"
    )


@case(VTN, 3014)
async def compression(s: AsClients) -> None:
    """A reply is compressed only as the client offered, and then says so."""
    event = await s.make("event", intervals=s.intervals(*range(1000)))
    for offered in ("identity", "gzip"):
        reply = await s.call(BL, "GET", event.path, headers={"Accept-Encoding": offered}, provoking=True)
        coding = reply.headers.get("content-encoding", "identity").lower()
        s.expect(3014, coding in ("identity", offered), reply, f"no coding but {offered}", coding)
        s.expect(
            3014, reply.members.get("id") == event.id, reply, f"the event, read as {coding}", "something else"
        )


@case(VTN, 3020, 3026)
async def form(s: AsClients) -> None:
    """Client credentials in a form get a bearer token, which states its lifetime and is not cached."""
    reply = await s.request_token(BL, basic=False)
    s.skip_unless(reply.status != 501, "this VTN issues no tokens")
    is_bearer = str(reply.members.get("token_type")).lower() == "bearer"
    s.require(
        3020, reply.status == 200 and reply.members.get("access_token") and is_bearer, reply, "a Bearer token"
    )
    s.expect(3026, "expires_in" in reply.members, reply, "expires_in", "none")
    s.expect(
        3026, "no-store" in reply.headers.get("cache-control", ""), reply, "Cache-Control: no-store", "none"
    )


@case(VTN, 3021)
async def basic(s: AsClients) -> None:
    """Client credentials as HTTP Basic get a token."""
    s.expect_status(3021, await s.request_token(BL, basic=True), 200)


@case(VTN, 3022)
async def wrong_credentials(s: AsClients) -> None:
    """A wrong secret and an unknown client get invalid_client."""
    for field in ("client_secret", "client_id"):
        reply = await s.request_token(A, basic=None, url=None, **{field: new_name("wrong")})
        right = (
            reply.status in (400, 401, *([] if s.is_31 else [403]))
            and reply.members.get("error") == "invalid_client"
        )
        s.expect(3022, right, reply, f"400 or 401 with invalid_client for a wrong {field}")


@case(VTN, 3023, 3024)
async def wrong_grant(s: AsClients) -> None:
    """Another grant type, and none, get 400."""
    s.expect_status(3023, await s.request_token(A, grant_type="password"), 400)
    s.expect_status(3024, await s.request_token(A, grant_type=None), 400)


@case(VTN, 3025)
async def wider_scope(s: AsClients) -> None:
    """A VEN that asks for write_events does not get it."""
    body = await s.draft("event")
    reply = await s.request_token(A, scope="write_events")
    if reply.ok:
        reply = await s.post("event", body, token=str(reply.members.get("access_token")))
        s.expect_status(3025, reply, 403)
    else:
        s.expect(3025, reply.refused, reply, "invalid_scope, or a token without that scope")


@case(VTN, 3027, 3028)
async def discovery(s: AsClients) -> None:
    """GET /auth/server needs no token, and names a URL whose tokens work."""
    reply = await s.call(None, "GET", "/auth/server", shape="auth server")
    url = str(reply.members.get("tokenURL"))
    s.require(
        3027, reply.ok and url.startswith(("https://", "http://")), reply, "200 with an absolute tokenURL"
    )
    s.skip_unless(
        s.may_send_secrets_to(url), f"the tokenURL {url!r} is on another server; give it as --token-url"
    )
    reply = await s.request_token(BL, url=url)
    if reply.ok:
        reply = await s.call(
            None, "GET", "/programs", query={"limit": 1}, token=str(reply.members.get("access_token"))
        )
    s.expect(3028, reply.ok, reply, "a token that lists programs")


def _refusals(s: AsClients) -> tuple[int, ...]:
    s.skip_unless(not s.settings.public, "the VTN is declared public")
    return (401,) if s.is_31 else (401, 403)


@case(VTN, 3029)
async def absent(s: AsClients) -> None:
    """Every method on every collection is refused without a token."""
    statuses = _refusals(s)
    for kind in KINDS:
        with s.part():
            made = await s.make(kind)
            twin = made.body | {NAME_MEMBER[kind]: new_name(kind)}
            replies = [
                await s.call(None, "GET", made.collection, query={"limit": 1}),
                await s.post(kind, twin, token=""),
                await s.call(None, "GET", made.path),
                await s.call(None, "PUT", made.path, made.body),
                await s.call(None, "DELETE", made.path),
            ]
            for reply in replies:
                s.expect_status(3029, reply, *statuses)


@case(VTN, 3030)
async def forged(s: AsClients) -> None:
    """A made-up token, and a real one with characters changed, are refused."""
    statuses, real = _refusals(s), await s.token_of(BL)
    # The last character of base64 has spare bits, so a change there may be none.
    altered = real[:-6] + "".join("B" if each == "A" else "A" for each in real[-6:-2]) + real[-2:]
    s.secrets.add(altered)
    for token in (secrets.token_urlsafe(24), altered):
        s.expect_status(
            3030, await s.call(None, "GET", "/programs", query={"limit": 1}, token=token), *statuses
        )


@case(VTN, 3031)
async def expired(s: AsClients) -> None:
    """A token is refused once it has expired."""
    statuses, issued = _refusals(s), (await s.request_token(BL)).members
    lifetime = issued.get("expires_in", 0)
    s.skip_unless(is_number(lifetime) and lifetime > 0, "tokens state no lifetime")
    s.skip_unless(
        lifetime <= s.settings.wait.total_seconds(),
        f"tokens last {lifetime} s; to wait that long, raise --wait",
    )
    await s.clock.sleep(timedelta(seconds=lifetime) + s.settings.skew + SECOND)
    reply = await s.call(None, "GET", "/programs", query={"limit": 1}, token=str(issued.get("access_token")))
    s.expect_status(3031, reply, *statuses)


@case(VTN, 3033, 3034)
async def ven_scopes(s: AsClients) -> None:
    """A VEN can neither create, change nor delete a program or an event."""
    for rule, kind in ((3033, "program"), (3034, "event")):
        made = await s.make(kind)
        s.expect_status(rule, await s.post(kind, await s.draft(kind), A), 403)
        s.expect_status(
            rule, await s.put(made, A, provoking=False, **{NAME_MEMBER[kind]: new_name(kind)}), 403
        )
        s.expect_status(rule, await s.delete(made, A), 403)
        after = await s.get(made)
        s.expect(
            rule,
            after.members.get(NAME_MEMBER[kind]) == made.name,
            after,
            f"the {kind} unchanged",
            "a change",
        )


@case(VTN, 3035)
async def business_scopes(s: AsClients) -> None:
    """Business logic cannot create a report."""
    scope = str((await s.request_token(BL)).members.get("scope"))
    s.skip_unless("write_reports" not in scope, "this business client has been given write_reports")
    s.expect_status(3035, await s.post("report", await s.draft("report", BL), BL), 403)
