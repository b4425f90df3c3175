"""The suite as an OpenADR 3 VTN, waiting for the VEN that it judges."""

import base64
import itertools
import json
import math
import re
import secrets
import ssl
from collections import deque
from collections.abc import Callable
from datetime import datetime, timedelta
from urllib.parse import parse_qs, unquote_plus, urlencode

from aiohttp import web

from ...transport import Clock
from .._driver import Driver
from .._json_message import Json, JsonMessage
from .._link import PeerLostError
from .._message import VTN
from .._settings import ClientCredentials, Settings
from ._http import Listener, drop_connection, json_response, new_client, read_request, send_request
from ._session import SECOND, Session, new_name
from ._shapes import KINDS
from ._tls import SwitchingContext, server_context, unverified_context
from ._values import objects_in, operation_word, write_time

PROGRAM_ID, GRANT = "conformance-program", "conformance-grant"
TOKEN_PATH, ADVERTISED_TOKEN_PATH = "/auth/token", "/auth/issue"
Events = list[dict[str, Json]]
_COLLECTION = re.compile(rf"/({'|'.join(KINDS)})s(?:/([^/]+))?/?$")
_UNLIMITED_PAGE = 20  # a VTN may cut a list anywhere if the client gives no limit


def _problem(status: int, detail: str, **headers: str) -> web.Response:
    return json_response({"status": status, "detail": detail}, status, **headers)


class AsServer(Session):
    role = VTN

    def __init__(self, settings: Settings, driver: Driver | None, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.driver = driver
        self.has_tls = settings.credentials is not None and not settings.insecure_http
        self.listener = Listener(settings, self._serve)
        self.http = new_client(settings)
        self.tls: SwitchingContext | None = None
        self.contexts_used: set[ssl.SSLContext] = set()
        self.closes_connections = self.refuses_credentials = self.is_public = self.grant_was_shown = False
        self.client = next(iter(settings.ven_clients), None)  # with none, any credentials will do
        self.client_id = self.client.id if self.client else ""
        self.first_client_id = ""  # a driver may change it later
        self.tokens: dict[str, float] = {}  # with the time at which each expires
        self.token_lifetime = 3600
        self.poll_faults: deque[str] = deque()  # how the next polls fail
        self.challenges: list[tuple[str, JsonMessage]] = []
        self.polls: list[JsonMessage] = []  # the requests for a first page of events that were served
        self.reports_at_all: bool | None = None
        self.objects: dict[str, dict[str, dict[str, Json]]] = {kind: {} for kind in KINDS}
        self.store("program", {"id": PROGRAM_ID, "programName": settings.market_context or "conformance"})
        self._at_next_poll: Callable[[], object] | None = None

    @property
    def url(self) -> str:
        return f"{self.listener.address}/openadr3/{'3.1.0' if self.is_31 else '3.0.1'}"

    async def open(self) -> None:
        if self.has_tls:
            self.tls = SwitchingContext(ssl.PROTOCOL_TLS_SERVER)
            self.tls.usual = server_context(self.settings)
        await self.listener.open(self.tls)

    async def wait_for_ven(self) -> None:
        """Raises PeerLostError unless a VEN lists events in time."""
        if not await self.wait_until(lambda: self.polls, self.settings.wait):
            text = f"no VEN listed events at {self.url} within {self.settings.wait.total_seconds():g} s"
            if self.messages:
                last = self.messages[-1]
                raise PeerLostError(f"{text}; {last.name} was {last.describe()}")
            if self.tls and self.tls.handshakes:
                raise PeerLostError(f"{text}: its TLS handshakes failed. Have it trust the suite's CA")
            raise PeerLostError(f"{text}, and no request came. Point the VEN at that address")

    async def clean_up(self) -> None:
        self.closes_connections = self.refuses_credentials = False
        self._at_next_poll, self.token_lifetime = None, 3600
        self.poll_faults.clear()
        await self.replace_events([])

    # What the VEN has sent

    def requests(
        self, method: str = "", ending: str | tuple[str, ...] = "", *, after: int = 0
    ) -> list[JsonMessage]:
        return [
            each
            for each in self.messages[after:]
            if each.sender is self.peer
            and each.method
            and method in ("", each.method)
            and each.path.endswith(ending)
        ]

    def token_requests(self, after: int = 0) -> list[JsonMessage]:
        return self.requests("", (TOKEN_PATH, ADVERTISED_TOKEN_PATH), after=after)

    async def next_poll(self) -> JsonMessage | None:
        count = len(self.polls)
        return next(iter(await self.wait_until(lambda: self.polls[count:], self.settings.wait)), None)

    # Events

    def store(self, kind: str, body: dict[str, Json]) -> dict[str, Json]:
        """Keep an object with its metadata. Its modification time moves only if its content does."""
        object_id, now = body.get("id") or new_name(kind), write_time(self.now)
        old = self.objects[kind].get(object_id, {})
        metadata = {
            "id": object_id,
            "createdDateTime": old.get("createdDateTime", now),
            "objectType": kind.upper(),
        }
        new = body | metadata | {"modificationDateTime": old.get("modificationDateTime")}
        self.objects[kind][object_id] = new if new == old else new | {"modificationDateTime": now}
        return self.objects[kind][object_id]

    def _set_events(self, events: Events) -> list[tuple[str, dict[str, Json]]]:
        old = dict(self.objects["event"])
        new = {each["id"]: self.store("event", each) for each in events}
        self.objects["event"] = new
        changed = [
            ("UPDATE" if key in old else "CREATE", each) for key, each in new.items() if each != old.get(key)
        ]
        return changed + [("DELETE", each) for key, each in old.items() if key not in new]

    async def replace_events(self, events: Events) -> list[JsonMessage]:
        """Make these the whole list, and return the replies to the notifications of that."""
        return [reply for change in self._set_events(events) for reply in await self.notify(*change)]

    async def publish(self, build: Callable[[datetime], Events]) -> tuple[datetime, Events]:
        """List the events of `build(start)`, for a start just after the VEN has read them."""
        built: list[tuple[datetime, Events]] = []

        def make() -> Events:
            start = self.now + SECOND * math.ceil(self.settings.skew.total_seconds() / 2 + 1)
            built.append((start, build(start)))
            return built[0][1]

        if self.event_callbacks():
            await self.replace_events(make())
        else:
            self._at_next_poll = lambda: self._set_events(make())
            if not await self.next_poll():
                raise PeerLostError(
                    f"the VEN did not list events for {self.settings.wait.total_seconds():g} s"
                )
        return built[0]

    async def change_events(self, events: Events) -> None:
        """Replace the list, and wait until the VEN has been told or has read it."""
        if not await self.replace_events(events):
            self.skip_unless(await self.next_poll(), "the VEN did not list its events again")

    def event_callbacks(self) -> list[dict[str, Json]]:
        entries = (
            each
            for one in self.objects["subscription"].values()
            for each in objects_in(one, "objectOperations")
        )
        return [each for each in entries if "EVENT" in str(each.get("objects"))]

    async def notify(
        self, operation: str, event: dict[str, Json], *, token: str | None = None
    ) -> list[JsonMessage]:
        word = operation if self.is_31 else {"CREATE": "POST", "UPDATE": "PUT"}.get(operation, operation)
        body = json.dumps({"objectType": "EVENT", "operation": word, "object": event}).encode()
        replies = []
        for entry in self.event_callbacks():
            wanted = entry.get("operations")
            if isinstance(wanted, list) and operation in map(operation_word, wanted):
                bearer = token or entry.get("bearerToken")
                headers = {"Content-Type": "application/json"} | (
                    {"Authorization": f"Bearer {bearer}"} if bearer else {}
                )
                replies.append(await self._call_back("POST", str(entry.get("callbackUrl")), body, headers))
        return replies

    async def _call_back(self, method: str, url: str, body: bytes, headers: dict[str, str]) -> JsonMessage:
        try:
            return await send_request(
                self, self.http, method, url, tls=unverified_context(), body=body, headers=headers
            )
        except (PeerLostError, ValueError) as error:
            return JsonMessage(sender=self.peer, time=self.clock.now(), failure=str(error))

    # Serving

    async def _serve(self, request: web.BaseRequest) -> web.Response:
        if connection := request.get_extra_info("ssl_object"):
            self.contexts_used.add(connection.context)
        match = _COLLECTION.search(request.path)
        is_write = match and request.method in ("POST", "PUT")
        message = await read_request(self, request, f"{match[1]} request" if match and is_write else "")
        self.record(message)
        response = await self._respond(message, match)
        response = drop_connection(request) if response is None else response
        body = response.body if isinstance(response.body, bytes) else b""
        self.record(
            JsonMessage(sender=VTN, time=self.clock.now(), status=response.status, body=body, answers=message)
        )
        if self.closes_connections:
            response.force_close()
        return response

    async def _respond(self, request: JsonMessage, match: re.Match[str] | None) -> web.Response | None:
        if request.path.endswith("/auth/server") and self.is_31:
            origin = f"http{'s' * self.has_tls}://{request.headers.get('host')}"
            base = self.url if self.settings.address else origin + request.path.removesuffix("/auth/server")
            return json_response({"tokenURL": base + ADVERTISED_TOKEN_PATH})
        if request.path.endswith((TOKEN_PATH, ADVERTISED_TOKEN_PATH)):
            return self._issue_token(request)
        if match is None and not (self.is_31 and request.path.endswith("/notifiers")):
            return _problem(404, "there is no such path")
        if not self.is_public and self.tokens.get(bearer_token(request), -math.inf) <= self.clock.monotonic():
            return _problem(401, "the token is absent, unknown or expired", **{"WWW-Authenticate": "Bearer"})
        if match is None:
            return json_response({"WEBHOOK": True})
        kind, object_id = match.groups()
        if object_id and object_id not in self.objects[kind]:
            return _problem(404, f"there is no such {kind}")
        if request.method == "GET":
            return json_response(self.objects[kind][object_id]) if object_id else self._list(kind, request)
        if kind in ("program", "event"):
            return _problem(403, f"a VEN cannot write a {kind}")
        if (request.method, bool(object_id)) == ("DELETE", True):
            return json_response(self.objects[kind].pop(object_id))
        if request.method != ("PUT" if object_id else "POST"):
            return _problem(405, "this path has no such method")
        return await self._write(kind, object_id, request)

    def _issue_token(self, request: JsonMessage) -> web.Response:
        offered = offered_credentials(request)
        if offered is None:
            return json_response({"error": "invalid_request"}, 400)
        if self.refuses_credentials or (self.client and offered != self.client):
            return json_response({"error": "invalid_client"}, 401)
        token, self.client_id = secrets.token_urlsafe(24), offered.id
        self.first_client_id = self.first_client_id or offered.id
        self.secrets |= {token, offered.secret}
        self.tokens[token] = self.clock.monotonic() + self.token_lifetime
        return json_response(
            {"access_token": token, "token_type": "Bearer", "expires_in": self.token_lifetime}
        )

    def _list(self, kind: str, request: JsonMessage) -> web.Response | None:
        def number(name: str, default: int) -> int:
            text = request.query.get(name, [""])[0][:9]
            return int(text) if text.isdecimal() else default

        skip, limit = number("skip", 0), min(number("limit", _UNLIMITED_PAGE), 50)
        if kind == "event" and self.poll_faults:
            fault = self.poll_faults.popleft()
            if fault == "html":
                return web.Response(body=b"<html>Sign in</html>", content_type="text/html")
            return None if fault == "close" else _problem(int(fault), "a fault, on purpose")
        if kind == "event" and not skip:
            self.polls.append(request)
            if action := self._at_next_poll:
                self._at_next_poll = None
                action()
        # Events are not filtered by program, so that a VEN which is set to its own still gets them.
        names_grant = GRANT in request.query.get("targets", ())
        listed = [
            each
            for each in self.objects[kind].values()
            if kind != "event" or names_grant or not each.get("targets")
        ]
        for name in ("venName", "resourceName", "clientName"):
            listed = [
                each for each in listed if name not in request.query or each.get(name) in request.query[name]
            ]
        self.grant_was_shown |= kind == "ven" and bool(listed)
        return json_response(listed[skip : skip + limit])

    async def _write(self, kind: str, object_id: str | None, request: JsonMessage) -> web.Response:
        if not isinstance(request.document, dict):
            return _problem(400, "the body is not a JSON object")
        body = request.members | {"id": object_id}
        if self.is_31:
            body |= {"clientID": self.client_id or "anonymous"} | (
                {"targets": [GRANT]} if kind == "ven" else {}
            )
            self.grant_was_shown |= kind == "ven"
            for entry in objects_in(body, "objectOperations"):
                if not await self._passes_challenge(str(entry.get("callbackUrl"))):
                    return _problem(400, "the callback failed its challenge")
        return json_response(self.store(kind, body), 200 if object_id else 201)

    async def _passes_challenge(self, url: str) -> bool:
        value = secrets.token_hex(8)
        reply = await self._call_back(
            "GET", f"{url}{'&' if '?' in url else '?'}{urlencode({'echo': value})}", b"", {}
        )
        self.challenges.append((value, reply))
        return reply.status == 200 and value.encode() in reply.body

    def usual_poll_gap(self) -> timedelta:
        """Return the longest time between recent polls, up to a second."""
        recent = self.polls[-4:]
        return min(max((b.time - a.time for a, b in itertools.pairwise(recent)), default=SECOND), SECOND)


def bearer_token(request: JsonMessage) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def offered_credentials(request: JsonMessage) -> ClientCredentials | None:
    """Return what a request for the client credentials grant holds, in its form or as Basic."""
    form = {name: values[0] for name, values in parse_qs(request.body.decode(errors="replace")).items()}
    name, secret = form.get("client_id", ""), form.get("client_secret", "")
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        try:
            name, _, secret = map(unquote_plus, base64.b64decode(encoded).decode().partition(":"))
        except ValueError:
            return None
    is_grant = request.method == "POST" and form.get("grant_type") == "client_credentials"
    return ClientCredentials(name, secret) if is_grant and name and secret else None
