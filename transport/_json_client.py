"""The calling side of OpenADR 3: JSON over HTTPS, with an OAuth token that renews itself."""

import base64
import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from urllib.parse import quote_plus, urlencode, urlsplit

from ..certs import Credentials
from ..schemas import DecodeError
from ..schemas.v3._codec import format_json, parse_json
from ._client_base import BaseHttpClient, Response
from ._client_failures import parse_retry_after
from ._client_tls import TlsChoice
from ._clock import Clock
from ._compression import decompress
from ._errors import Refusal, TransportError, printable
from ._peer import Peer
from ._trace import Trace
from ._wire import Wire

_RENEW_AFTER = 0.9  # of a token's life
_TOKEN = re.compile(r"[!-~]{1,16384}")
_CALLBACK_TOKEN = re.compile(rb'("bearerToken"\s*:\s*")(?:[^"\\]|\\.)*')
_ADVICE = {
    401: "the VTN does not accept our token, or wants one",
    403: "the VTN does not let this client do that",
    407: "the proxy wants a user name and password that it accepts",
}


@dataclass(frozen=True, slots=True)
class OAuthSettings:
    """A client's credentials for the client-credentials grant."""

    client_id: str
    client_secret: str = field(repr=False)
    token_url: str | None
    scope: str | None

    @staticmethod
    def of(
        client_id: str | None, client_secret: str | None, token_url: str | None, scope: str | None
    ) -> "OAuthSettings | None":
        """Return the settings, or None for a client with no login. Raises ValueError for half a login."""
        if client_id and client_secret:
            return OAuthSettings(client_id, client_secret, token_url, scope)
        if (client_id, client_secret, token_url, scope) != (None,) * 4:
            raise ValueError("a client that logs in needs both its client_id and its client_secret")
        return None


class JsonReply(NamedTuple):
    """A successful reply. `document` is None if it has no body, as under 304."""

    status: int
    document: Any
    etag: str | None


class JsonClient(BaseHttpClient):
    """Sends and reads JSON, with a bearer token if it has `oauth`. Retrying is left to the caller.

    The other settings are those of `HttpClient`. Raises ValueError for settings that exclude each other.
    """

    def __init__(
        self,
        wire: Wire,
        credentials: Credentials | None,
        *,
        oauth: OAuthSettings | None,
        clock: Clock,
        trace: Trace | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(wire, credentials, compress=True, **settings)
        if oauth and self._access.headers:
            raise ValueError("give a client_id, basic_auth or bearer_token, and no two of them")
        if oauth and oauth.token_url:
            self.check_url(oauth.token_url)
        self.oauth = oauth
        self.token_url = oauth.token_url if oauth else None
        """Where to get tokens. Set it before the first call that needs one."""
        self._clock, self._trace = clock, trace
        self._token: str | None = None
        self._renew_at = -math.inf
        self._sends_basic = False

    def use_secret(self, client_secret: str) -> None:
        """Log in with another secret from now on. Raises ValueError if the client has no login."""
        if self.oauth is None:
            raise ValueError("only a client with a client_id has a secret")
        self.oauth, self._renew_at = replace(self.oauth, client_secret=client_secret), -math.inf

    async def call(
        self,
        method: str,
        url: str,
        document: object = None,
        *,
        etag: str | None = None,
        anonymous: bool = False,
    ) -> JsonReply:
        """Make one request. Raises TransportError, with a `status` unless it was the login that failed."""
        headers = {"If-None-Match": etag} if etag else {}
        body = None if document is None else format_json(document)
        if body is not None:
            headers["Content-Type"] = "application/json"
        may_renew = self.oauth is not None and not anonymous
        if may_renew and self._clock.monotonic() >= self._renew_at:
            await self._fetch_token()
            may_renew = False
        while True:
            login = {"Authorization": f"Bearer {self._token}"} if self._token and not anonymous else {}
            status, reply_headers, data = await self._exchange(method, url, headers | login, body)
            if status not in (401, 403) or not may_renew:  # VTNs say either for a token that has expired
                break
            await self._fetch_token()
            may_renew = False
        self._write_trace(url, body, data)
        if status // 100 != 2 and not (status == 304 and etag):
            raise self._status_error(f"{method} {url}", status, reply_headers, data)
        try:
            return JsonReply(status, parse_json(data) if data.strip() else None, reply_headers.get("ETag"))
        except DecodeError as error:
            cause = f"the reply of {url} cannot be used: {error}"
            raise TransportError(cause, retryable=False, status=status) from None

    async def _fetch_token(self) -> None:
        assert self.token_url is not None
        asked_at = self._clock.monotonic()
        status, headers, data = await self._ask_for_token(self.token_url, self._sends_basic)
        if status in (400, 401):  # RFC 6749 has two ways to send a secret, and some servers take only one
            other = await self._ask_for_token(self.token_url, not self._sends_basic)
            if other[0] == 200:
                (status, headers, data), self._sends_basic = other, not self._sends_basic
        self._access.forget(self._token or "")
        self._token, self._renew_at = None, -math.inf
        if status == 501:  # a VTN with only public data
            self._renew_at = math.inf
            return
        grant = _json_object(data) if status == 200 else {}
        token = grant.get("access_token")
        if not isinstance(token, str) or not _TOKEN.fullmatch(token):
            cause = (
                "its reply has no access_token" if status == 200 else f"HTTP {status}{self._words_of(data)}"
            )
            advice = "; check the client ID and secret" * (status in (400, 401, 403))
            raise TransportError(
                f"got no token from {self.token_url}: {cause}{advice}",
                retryable=status == 429 or status >= 500,
                retry_after=parse_retry_after(headers.get("Retry-After", "")),
            )
        self._access.hide(token)
        self._token, self._renew_at = token, math.inf
        with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError):
            if (life := float(grant["expires_in"])) > 0:
                self._renew_at = asked_at + life * _RENEW_AFTER

    async def _ask_for_token(self, url: str, as_basic: bool) -> Response:
        assert self.oauth is not None
        client_id, secret = self.oauth.client_id, self.oauth.client_secret
        pair = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
        self._access.hide(secret, quote_plus(secret), pair)
        form = {"grant_type": "client_credentials"} | (
            {"scope": self.oauth.scope} if self.oauth.scope else {}
        )
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        if as_basic:
            headers["Authorization"] = f"Basic {pair}"
        else:
            form |= {"client_id": client_id, "client_secret": secret}
        return await self._exchange("POST", url, headers, urlencode(form).encode())

    async def _exchange(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes | None
    ) -> Response:
        import aiohttp

        endpoint = url.partition("?")[0]
        try:
            self.check_url(endpoint)
        except ValueError as error:
            raise TransportError(str(error), retryable=False) from None
        callee = Peer(address=urlsplit(url).hostname or "")
        call, headers = self._new_call(endpoint, callee, None), {"Accept": "application/json", **headers}
        async with self._in_time(endpoint, call):
            while True:
                call.peer, call.dialled, call.reused = callee, False, False
                try:
                    status, reply_headers, data = await self._request(
                        method, url, headers, body, call, TlsChoice()
                    )
                    break
                except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError):
                    if not call.reused:  # else the peer had just closed an idle connection
                        raise
        try:
            coding = reply_headers.get("Content-Encoding", "") if data else ""
            return status, reply_headers, decompress(data, coding, self.wire.limits.body_bytes)
        except Refusal as refusal:
            raise TransportError(
                f"the reply of {endpoint} cannot be used: {refusal}", retryable=False
            ) from None

    def _status_error(
        self, request: str, status: int, headers: Mapping[str, str], data: bytes
    ) -> TransportError:
        advice = "redirects are not followed" if status // 100 == 3 else _ADVICE.get(status)
        cause = f"{request.partition('?')[0]} got HTTP {status}" + (f" ({advice})" if advice else "")
        return TransportError(
            cause + self._words_of(data),
            retryable=status in (408, 429) or (status >= 500 and status != 501),
            status=status,
            retry_after=parse_retry_after(headers.get("Retry-After", "")),
        )

    def _words_of(self, data: bytes) -> str:
        """Return what a problem document, an OAuth error or an error page says, ready to append."""
        problem = _json_object(data)
        parts = [problem.get(name) for name in ("title", "detail", "error", "error_description")]
        words = ": ".join(each for each in parts if isinstance(each, str)) or data[:9000].decode(
            errors="replace"
        )
        return f": {printable(self._access.redact(words))}" if words.strip() else ""

    def _write_trace(self, url: str, sent: bytes | None, received: bytes) -> None:
        for direction, data in (("sent", sent), ("received", received)):
            if self._trace and data:
                text = self._access.redact(_CALLBACK_TOKEN.sub(rb"\1[secret]", data).decode(errors="replace"))
                self._trace.record(direction, text.encode(), Peer(address=urlsplit(url).hostname or ""), None)


def _json_object(data: bytes) -> dict[str, Any]:
    with contextlib.suppress(DecodeError):
        if isinstance(document := parse_json(data), dict):
            return document
    return {}
