"""The suite as a VTN's clients: their tokens and their calls."""

import base64
import json
import math
import ssl
from collections.abc import Mapping
from datetime import timedelta
from enum import StrEnum
from urllib.parse import quote_plus, urlencode, urlsplit

from ...transport import Clock
from .._json_message import Json, JsonMessage
from .._link import PeerLostError
from .._message import VEN
from .._settings import ClientCredentials, Settings
from ._http import new_client, send_request
from ._session import Session
from ._tls import client_context
from ._values import is_number

Query = Mapping[str, object]
_ATTEMPTS_WHEN_BUSY = 5


class Party(StrEnum):
    BUSINESS = "business logic"
    FIRST = "the first VEN"
    SECOND = "the second VEN"


BL, A, B = Party


class Clients(Session):
    role = VEN

    def __init__(self, url: str, settings: Settings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.url = url.rstrip("/")
        self.has_tls = url.startswith("https:")
        self.token_url = settings.token_url or f"{self.url}/auth/token"
        self._credentials = dict(zip(Party, (settings.business_client, *settings.ven_clients), strict=False))
        self._tokens: dict[Party, tuple[str, float]] = {}
        self._tls = client_context(settings)
        self._prefers_basic = False
        self.http = new_client(settings)

    @property
    def reader(self) -> Party | None:
        """Who reads what needs no particular client. A public VTN may have been given none."""
        return BL if self._credentials[BL] else None

    def credentials_of(self, who: Party) -> ClientCredentials:
        return self.skip_unless(self._credentials.get(who), f"needs the credentials of {who}")

    async def sign_in(self) -> None:
        """Find the token URL, and get each client a token. Raises PeerLostError if that fails."""
        if self.is_31 and not self.settings.token_url:
            named = (await self.call(None, "GET", "/auth/server", shape="auth server")).members.get(
                "tokenURL"
            )
            if self.may_send_secrets_to(named):
                self.token_url = str(named)
        for who, credentials in self._credentials.items():
            if credentials:
                await self.token_of(who)
        reply = await self.call(self.reader, "GET", "/programs", query={"limit": 1}, shape="program[]")
        if not reply.ok:
            raise PeerLostError(
                f"GET {self.url}/programs got {reply.describe()}. "
                f"Give the base URL of an OpenADR {self.profile} VTN, which often ends in /openadr3/VERSION"
            )

    def may_send_secrets_to(self, url: Json) -> bool:
        """Whether the URL is on a server that the user has named."""
        return isinstance(url, str) and any(
            url.startswith(f"{each.scheme}://{each.netloc}/")
            for each in map(urlsplit, filter(None, (self.url, self.settings.token_url)))
        )

    async def request_token(
        self, who: Party, *, basic: bool | None = None, url: str | None = None, **changes: str | None
    ) -> JsonMessage:
        """Ask for a token. `changes` replace fields of the form, and None leaves one out."""
        own = self.credentials_of(who)
        form = {
            "grant_type": "client_credentials",
            "client_id": own.id,
            "client_secret": own.secret,
        } | changes
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        if self._prefers_basic if basic is None else basic:
            pair = ":".join(quote_plus(form.pop(name) or "") for name in ("client_id", "client_secret"))
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
            self.secrets.add(headers["Authorization"].split()[1])
        body = urlencode({name: value for name, value in form.items() if value is not None}).encode()
        return await self._send("POST", url or self.token_url, body, headers, "token")

    async def token_of(self, who: Party) -> str:
        token, renew_at = self._tokens.get(who, ("", 0))
        if token and self.clock.monotonic() < renew_at:
            return token
        reply = await self.request_token(who)
        if reply.refused and not self._tokens:
            second = await self.request_token(who, basic=True)
            self._prefers_basic, reply = second.ok, second if second.ok else reply
        issued, lifetime = reply.members.get("access_token"), reply.members.get("expires_in")
        if not (reply.ok and isinstance(issued, str) and issued.isascii() and issued.isprintable()):
            raise PeerLostError(
                f"{who} ({self.credentials_of(who).id!r}) got no token at {self.token_url}: "
                f"{reply.describe()}. Check its ID and secret; for another issuer, give --token-url"
            )
        self._tokens[who] = (
            issued,
            self.clock.monotonic() + (lifetime or 0) / 2 if is_number(lifetime) else math.inf,
        )
        return issued

    async def call(
        self,
        who: Party | None,
        method: str,
        path: str,
        body: Json = None,
        *,
        query: Query | None = None,
        shape: str = "",
        token: str | None = None,
        headers: Mapping[str, str] | None = None,
        provoking: bool = False,
        tls: ssl.SSLContext | None = None,
    ) -> JsonMessage:
        """Call as `who`, or with `token`, or with neither. A body of bytes goes as it is."""
        sent = dict(headers or {})
        if token := await self.token_of(who) if who else token:
            sent["Authorization"] = f"Bearer {token}"
        if body is not None:
            sent["Content-Type"] = "application/json"
        content = body if isinstance(body, bytes) else b"" if body is None else json.dumps(body).encode()
        url = self.url + path + (f"?{urlencode(query, doseq=True)}" if query else "")
        return await self._send(method, url, content, sent, shape, provoking, tls)

    async def _send(
        self,
        method: str,
        url: str,
        body: bytes,
        headers: Mapping[str, str],
        shape: str,
        provoking: bool = False,
        tls: ssl.SSLContext | None = None,
    ) -> JsonMessage:
        def shape_of(status: int) -> str:
            return shape if status < 300 else "problem" if 400 <= status <= 500 and shape != "token" else ""

        for attempt in range(_ATTEMPTS_WHEN_BUSY):
            reply = await send_request(
                self,
                self.http,
                method,
                url,
                tls=tls or self._tls,
                body=body,
                headers=headers,
                shape_of=shape_of,
                provoking=provoking,
            )
            if reply.failure and not provoking:
                raise PeerLostError(f"{method} {urlsplit(url).path} got {reply.failure}")
            if reply.status not in (429, 503):
                break
            asked = reply.headers.get("retry-after", "")[:6]
            pause = timedelta(seconds=int(asked) if asked.isdecimal() else 2**attempt)
            await self.clock.sleep(min(pause, self.settings.wait))
        self.skip_unless(reply.status != 429, "the VTN limits the rate of these calls")
        return reply
