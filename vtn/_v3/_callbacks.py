"""Calls to the addresses that subscribers give. The address policy binds each one, and none is redirected."""

import asyncio
import secrets
import ssl
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from ...certs import Credentials, anonymous_client_context
from ...transport import AddressPolicy, Peer, TransportError

if TYPE_CHECKING:
    import aiohttp

_TIMEOUT_SECONDS = 10
_CONNECTIONS = 500
_ECHO_BYTES = 8192


class CallbackFailed(Exception):
    """A callback could not be reached, or did not answer as it must. The text gives the cause."""


class CallbackClient:
    """Trusts the system's CAs, and those of the VTN's own credentials."""

    def __init__(
        self, policy: AddressPolicy, credentials: Credentials | None, *, insecure_http: bool
    ) -> None:
        self._policy, self._credentials, self._insecure = policy, credentials, insecure_http
        self._session: aiohttp.ClientSession | None = None
        self._tls: ssl.SSLContext | None = None

    def check_url(self, url: str, *, https_only: bool) -> None:
        """Raise ValueError for a URL that will never be called."""
        parts = urlsplit(url)
        if parts.scheme != "https" and (https_only or parts.scheme != "http" or not self._insecure):
            raise ValueError("it must start with https://")
        if parts.username is not None:
            raise ValueError("it must not hold a user name; give a bearerToken instead")
        self._policy.check_url(parts._replace(query="", fragment="").geturl())

    async def challenge(self, url: str) -> None:
        """Have the receiver prove its consent by echoing a random word. Raises CallbackFailed."""
        word = secrets.token_hex(16)
        base = url.partition("#")[0]
        body = await self._call("GET", f"{base}{'&' if '?' in base else '?'}echo={word}", None, {})
        if word.encode() not in body:
            raise CallbackFailed("it did not answer the challenge with the value of the parameter echo")

    async def notify(self, url: str, body: bytes, bearer_token: str | None) -> None:
        """Post a notification. Raises CallbackFailed."""
        authorization = {"Authorization": f"Bearer {bearer_token}"} if bearer_token else {}
        await self._call("POST", url, body, {"Content-Type": "application/json", **authorization})

    async def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def _call(self, method: str, url: str, body: bytes | None, headers: dict[str, str]) -> bytes:
        import aiohttp

        from ...transport._connector import Call, Connector, current_call

        if self._session is None or self._tls is None:
            self._tls = anonymous_client_context(self._credentials.ca if self._credentials else None)
            self._tls.load_default_certs()
            connector = Connector(self._policy, _CONNECTIONS)
            self._session = aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar())
        call = Call(Peer(address=urlsplit(url).hostname or ""), None, None)
        current_call.set(call)
        try:
            async with (
                asyncio.timeout(_TIMEOUT_SECONDS),
                self._session.request(
                    method, url, data=body, headers=headers, ssl=self._tls, allow_redirects=False
                ) as reply,
            ):
                if not 200 <= reply.status < 300:
                    raise CallbackFailed(f"it answered with HTTP {reply.status}")
                content = b""
                while len(content) < _ECHO_BYTES and (more := await reply.content.readany()):
                    content += more
                return content
        except TimeoutError:
            raise CallbackFailed(f"it did not answer within {_TIMEOUT_SECONDS} seconds") from None
        except aiohttp.ClientConnectorCertificateError as error:
            raise CallbackFailed(f"its certificate is not trusted: {error.certificate_error}") from None
        except (aiohttp.ClientError, OSError, ValueError, TransportError) as error:
            if call.denied:
                raise CallbackFailed(f"the VTN may not call the address {call.denied}") from None
            raise CallbackFailed(f"it cannot be reached ({type(error).__name__})") from None
