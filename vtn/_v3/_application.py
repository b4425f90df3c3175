"""Takes each request of the REST API through the limits, the token and the body to its collection."""

import asyncio
import hashlib
import re
import ssl
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from pydantic_core import from_json

from ...certs import Credentials
from ...schemas import DecodeError, EncodeError, LimitError, Profile, v3
from ...schemas.v3._codec import format_json, parse_json
from ...transport import Limits, Peer, Refusal, Trace, TrustedProxy
from ...transport._compression import choose_coding, compress, decompress
from ...transport._connection import Answer
from ...transport._dispatcher import RefusalLog
from ...transport._http_parser import RequestHead
from ...transport._limits import RateLimiter
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._handlers import log
from .._model._documents import KINDS
from .._model._timings import Timings
from .._model._ven_cache import CachedVen
from ._collection import Collection
from ._events import Events
from ._identity import Authenticator, Bearer, is_registered_as, register
from ._programs import Programs
from ._request import Caller, Request
from ._routes import JSON, Route, describe_problem, find_route
from ._tokens import TokenError

_READ_ON_THE_LOOP = 64 * 1024
_LARGEST_WITHOUT_TOKEN = 16 * 1024
_WORTH_COMPRESSING = 1024
_SECRET_HEADERS = {**JSON, "Cache-Control": "no-store", "Pragma": "no-cache"}
_BEARER_TOKEN = re.compile(rb'("bearerToken"\s*:\s*)"(?:[^"\\]|\\.)*"')
_HEALTHY: Answer = 200, {"Content-Type": "text/plain", "Cache-Control": "no-store"}, b"ok\n"


@dataclass(slots=True)
class Admission:
    """A request's head, read once for its connection. `route` is a Refusal where it has none."""

    route: Route | Refusal
    peer: Peer
    head: RequestHead
    bearer: Bearer
    coding: str | None
    known_etags: str


@dataclass(frozen=True, slots=True)
class _KeptList:
    """The last list of events that a VEN was sent, with all that it was made from."""

    sources: tuple[object, ...]
    valid_until: datetime
    answer: Answer


class RestApplication:
    """The transport's `Application` for OpenADR 3. An admission of None is a health check."""

    def __init__(
        self,
        node: Node,
        authenticator: Authenticator,
        collections: dict[str, Collection],
        *,
        limits: Limits,
        prefix: str,
        proxy: TrustedProxy | None,
        trace: Trace,
        token_url: Callable[[str], str],
        after_write: Callable[[], None],
    ) -> None:
        self._node, self._authenticator, self._collections = node, authenticator, collections
        events, programs = collections["EVENT"], collections["PROGRAM"]
        assert isinstance(events, Events) and isinstance(programs, Programs)
        self._events, self._programs = events, programs
        self._limits, self._prefix, self._proxy, self._trace = limits, prefix, proxy, trace
        self._token_url, self._after_write = token_url, after_write
        self._rate = RateLimiter(limits) if limits.rate else None
        self._refusals = RefusalLog()
        self._kept_lists: dict[int, _KeptList] = {}
        self.credentials: Credentials | None = None
        self.needs_proxy = False
        self.statuses: Counter[int] = Counter()
        self.timings: defaultdict[str, Timings] = defaultdict(Timings)
        self.in_flight = 0

    def tls_context(self) -> ssl.SSLContext | None:
        if self.credentials is None:
            return None
        self.credentials.check_expiry()
        return self.credentials.server_context(client_certificate=False)

    def accept(self, peer: Peer, tls: ssl.SSLObject) -> None:
        """A client of OpenADR 3 shows no certificate, so there is nothing to note."""

    def note_failed_connection(self, peer: Peer, cause: str, *, in_handshake: bool) -> None:
        self.statuses[0] += in_handshake
        self._refusals.add(peer, cause)

    def admit(self, head: RequestHead, peer: Peer) -> Admission | None:
        headers = head.headers
        if head.target in ("/healthz", f"{self._prefix}/healthz") and head.method in ("GET", "HEAD"):
            return None
        if self._proxy and self._proxy.includes(peer.address):
            peer = Peer(
                address=headers.get("x-forwarded-for", "").rpartition(",")[2].strip()[:45] or peer.address
            )
        elif self.needs_proxy:
            raise Refusal(403, "this port has no TLS, and serves only the trusted proxy")
        scheme, _, token = headers.get("authorization", "").partition(" ")
        bearer = Bearer(token.strip() if scheme.lower() == "bearer" else "")
        if not bearer.token and (head.length or 0) > _LARGEST_WITHOUT_TOKEN:
            raise Refusal(401, "send an access token, as Authorization: Bearer")
        route: Route | Refusal
        try:
            route = find_route(head.method, head.target, self._prefix)
        except Refusal as refusal:
            route = refusal.with_traceback(None)  # it is answered later, so that the connection stays open
        coding = choose_coding(headers.get("accept-encoding", "")[:200])
        return Admission(route, peer, head, bearer, coding, headers.get("if-none-match", ""))

    async def answer(self, admission: Admission | None, body: bytes) -> Answer:
        if admission is None:
            return _HEALTHY
        began, route = time.monotonic(), admission.route
        if isinstance(route, Refusal):
            return self.refuse(route, admission.peer)
        self.in_flight += 1
        try:
            if self.in_flight > self._limits.in_flight:
                raise Refusal(
                    503, "the server is overloaded; try again later", retry_after=timedelta(seconds=5)
                )
            if began > self._node.fresh_until:  # an event that is missing from a list counts as cancelled
                await self._node.refresh()
            status, headers, content = await self._serve(admission, route, body)
        except Refusal as refusal:
            return self.refuse(refusal, admission.peer)
        except DatabaseUnavailable:
            lost = Refusal(
                503, "the VTN cannot reach its database just now", retry_after=timedelta(seconds=2)
            )
            return self.refuse(lost, admission.peer)
        except Exception:
            log.exception("failed to answer a request from %s", admission.peer)
            return self.refuse(Refusal(500, "the server failed; its log has the cause"), admission.peer)
        finally:
            self.in_flight -= 1
        known = admission.known_etags
        if known and (etag := headers.get("ETag")) and (etag[2:] in known or known == "*"):
            status, headers, content = 304, {"ETag": etag}, b""
        elif admission.coding and len(content) > _WORTH_COMPRESSING:
            headers = {**headers, "Content-Encoding": admission.coding, "Vary": "Accept-Encoding"}
            content = compress(content, admission.coding)
        self.statuses[status] += 1
        self.timings[f"{route.action} {route.kind.lower()}".strip()].add(time.monotonic() - began)
        return status, headers, content

    def refuse(self, refusal: Refusal, peer: Peer) -> Answer:
        self.statuses[refusal.status] += 1
        if refusal.status != 404:  # that is how a VEN learns of a cancellation
            self._refusals.add(peer, f"HTTP {refusal.status}, {refusal.reason}")
        return describe_problem(refusal)

    async def _serve(self, admission: Admission, route: Route, body: bytes) -> Answer:
        if route.action == "token":
            return await self._grant_token(admission, route, body)
        if route.action == "token-server":
            return 200, JSON, format_json({"tokenURL": self._token_url(self._origin(admission))})
        is_routine = route.kind == "REPORT" or (route.kind, route.action) == ("EVENT", "search")
        caller = self._authenticator.recognize(admission.bearer)
        if caller is None or caller.ven is None or not is_routine:  # these see any node's writes at once
            await self._node.refresh()
            caller = self._authenticator.recognize(admission.bearer) or await self._authenticate(admission)
        self._count_request(caller.client_id)
        if (ven := caller.ven) is None:
            await self._programs.add_own_programs()
        else:
            if not is_registered_as(ven, route.profile):
                await register(self._node, ven, route.profile)
            self._node.note_last_seen(ven, self._node.clock.monotonic())
            if route.action == "search" and route.kind == "EVENT":
                return await self._poll_events(admission, route, caller, ven)
        if route.action == "notifiers":
            return 200, JSON, b'{"WEBHOOK":true}'
        request = Request(caller, route.profile, route.query, route.object_id, route.ven_id)
        collection = self._collections[route.kind]
        if route.action in ("search", "read"):
            return _with_etag(
                await (collection.search if route.action == "search" else collection.read)(request)
            )
        return await self._write(admission, route, request, body)

    async def _poll_events(
        self, admission: Admission, route: Route, caller: Caller, ven: CachedVen
    ) -> Answer:
        """Answer a VEN's poll. Until something that its list is made from changes, the last answer serves."""
        node = self._node
        sources = (
            node.event_cache.revision,
            node.documents.revision,
            ven.registration_id,
            route.profile,
            route.query,
            ven.name,
            ven.groups,
            ven.resources,
        )
        kept = self._kept_lists.get(ven.id)
        if kept is None or kept.sources != sources or node.clock.now() >= kept.valid_until:
            listed = await self._events.list_events(Request(caller, route.profile, route.query))
            answer = _with_etag(listed.json)
            if kept is None or kept.answer[2] != listed.json:
                self._record("sent", listed.json, admission.peer, ven)
            kept = self._kept_lists[ven.id] = _KeptList(sources, listed.valid_until, answer)
        return kept.answer

    async def _write(self, admission: Admission, route: Route, request: Request, body: bytes) -> Answer:
        collection, ven = self._collections[route.kind], request.caller.ven
        collection.check_may_write(request)
        try:
            if route.action == "delete":
                content = await collection.delete(request)
            else:
                body = decompress(
                    body, admission.head.headers.get("content-encoding", ""), self._limits.body_bytes
                )
                thing = await self._read_object(route, body)
                write = collection.create if route.action == "create" else collection.replace
                content = await write(request, thing)
        except (DecodeError, EncodeError) as error:
            self._record("received", body, admission.peer, ven, str(error))
            raise Refusal(413 if isinstance(error, LimitError) else 400, str(error)) from None
        self._record("received", body, admission.peer, ven)
        self._after_write()
        if route.kind == "REPORT" and b'"EVENT_PAYLOAD_DESCRIPTOR"' in body:
            content = _without_descriptors(content)
        return 201 if route.action == "create" else 200, JSON, content

    async def _read_object(self, route: Route, body: bytes) -> Any:
        if len(body) <= _READ_ON_THE_LOOP:
            return v3.read(KINDS[route.kind], _parse_quickly(body), route.profile)
        if body.count(b",") + body.count(b"[") > self._limits.items:
            raise LimitError(f"the body has more than {self._limits.items} values")
        return await asyncio.to_thread(v3.read, KINDS[route.kind], body, route.profile)

    async def _authenticate(self, admission: Admission) -> Caller:
        try:
            return await self._authenticator.authenticate(admission.bearer)
        except Refusal:
            self._count_request(f"refused {admission.peer.address}")
            raise

    async def _grant_token(self, admission: Admission, route: Route, body: bytes) -> Answer:
        authorization = admission.head.headers.get("authorization", "")
        try:
            if len(body) > _LARGEST_WITHOUT_TOKEN:
                raise TokenError("invalid_request", "the form is too large")
            client_id, grant = await self._authenticator.grant_token(body, authorization, route.profile)
        except TokenError as error:
            self._count_request(f"refused {admission.peer.address}")
            self._refusals.add(admission.peer, f"a token request: {error}")
            content = format_json({"error": error.code, "error_description": str(error)})
            if error.code == "invalid_client" and route.profile is Profile.V3_1:  # 3.0 lists no 401
                return 401, {**_SECRET_HEADERS, "WWW-Authenticate": 'Basic realm="OpenADR"'}, content
            return 400, _SECRET_HEADERS, content
        self._count_request(client_id)
        return 200, _SECRET_HEADERS, format_json(grant)

    def _count_request(self, identity: str) -> None:
        if self._rate and (wait := self._rate.wait(identity)):
            reason = f"over the limit of {self._limits.rate:g} requests a second; slow down"
            raise Refusal(429, reason, retry_after=timedelta(seconds=wait))

    def _origin(self, admission: Admission) -> str:
        """Return the base URL by which this client reached the API."""
        scheme = "https" if self.credentials or self._proxy else "http"
        return f"{scheme}://{admission.head.headers.get('host', '')}{self._prefix}"

    def _record(
        self, direction: str, body: bytes, peer: Peer, ven: CachedVen | None, error: str | None = None
    ) -> None:
        if ven is not None and body and not getattr(self._trace, "is_idle", False):
            shown = _BEARER_TOKEN.sub(rb'\1"(hidden)"', body) if b"earerToken" in body else body
            self._trace.record(direction, shown, peer, ven.ven_id, error)


def _parse_quickly(body: bytes) -> Any:
    try:
        return from_json(body)
    except ValueError:  # the standard library takes more, such as a byte order mark, and words the fault
        return parse_json(body)


def _without_descriptors(report: bytes) -> bytes:
    """Return the reply for a client that labels a report's descriptors as an event's, and reads no others."""
    return format_json(
        {name: each for name, each in parse_json(report).items() if name != "payloadDescriptors"}
    )


def _with_etag(content: bytes) -> Answer:
    etag = f'W/"{hashlib.blake2b(content, digest_size=12).hexdigest()}"'  # weak, as it may be sent compressed
    return 200, {**JSON, "ETag": etag, "Cache-Control": "private, no-cache"}, content
