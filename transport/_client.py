"""The calling side of Simple HTTP, for a VEN or a pushing VTN."""

import asyncio
import contextlib
import dataclasses
import email.utils
import os
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Self

from .. import __version__
from ..certs import CertificateError, Credentials, normalize_fingerprint
from ..schemas import Message, Profile, Service
from ._addresses import AddressPolicy
from ._client_access import Access
from ._client_failures import ADVICE, explain_failure, parse_retry_after
from ._client_tls import TlsChoice, TlsChooser
from ._compression import decompress
from ._content_types import BodyFormat, reply_format
from ._errors import Refusal, TransportError, printable
from ._peer import Peer
from ._urls import service_url, split_url
from ._wire import Wire

if TYPE_CHECKING:
    import aiohttp

    from ._connector import Call

_Response = tuple[int, Mapping[str, str], bytes]


class HttpClient:
    """Posts messages over kept-alive connections, and follows no redirect. Retrying is left to the caller.

    `http://` URLs need `insecure_http`. `policy` bounds the addresses that may be called, `connections` how
    many requests are out at once, and `compress` asks for compressed replies.

    Without `credentials`, HTTPS shows no client certificate, and trusts the CAs in `ca` or else the system's.
    `basic_auth`, a user name and password, or `bearer_token` goes with every request. `http_proxy` is the URL
    of an outgoing proxy: None takes it from the environment, and "" uses none. A client with a `policy` uses
    no proxy, which would hide the address that is reached.

    Raises ValueError for settings that are malformed or exclude each other.
    """

    def __init__(
        self,
        wire: Wire,
        credentials: Credentials | None = None,
        *,
        insecure_http: bool = False,
        timeout: timedelta = timedelta(seconds=30),
        policy: AddressPolicy | None = None,
        connections: int = 1000,
        compress: bool = False,
        ca: str | os.PathLike[str] | None = None,
        basic_auth: tuple[str, str] | None = None,
        bearer_token: str | None = None,
        http_proxy: str | None = None,
    ) -> None:
        if timeout <= timedelta(0):
            raise ValueError(f"timeout must be above zero, not {timeout}")
        if policy is not None and http_proxy:
            raise ValueError("an address policy cannot be enforced through a proxy; give one or the other")
        if credentials is not None and ca is not None:
            raise ValueError(
                "`ca` is for a client with no certificate; give the CA to the credentials instead"
            )
        self._access = Access(basic_auth, bearer_token, "" if policy is not None else http_proxy)
        self._tls = TlsChooser(ca)
        self.wire = wire
        self.credentials = credentials
        """Assign new ones to renew them with no restart."""
        self._time_headers: tuple[str, str] = ("", "")
        self._insecure = insecure_http
        self._timeout = timeout.total_seconds()
        self._policy = policy
        self._connections = connections
        self._headers = {
            "Content-Type": "application/xml",  # rule 53
            "User-Agent": f"negawatt/{__version__}",
            **self._access.headers,
        }
        if compress:
            self._headers["Accept-Encoding"] = "gzip, deflate"
        self._session: aiohttp.ClientSession | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def peer_time(self) -> datetime | None:
        """The peer's time by the Date header of its latest reply of any status, or None."""
        date, age = self._time_headers
        try:
            stated = email.utils.parsedate_to_datetime(date)
            waited = timedelta(seconds=int(age) if age.isdigit() else 0)
            return (stated if stated.tzinfo else stated.replace(tzinfo=UTC)).astimezone(UTC) + waited
        except (ValueError, TypeError, OverflowError):
            return None

    async def close(self) -> None:
        """Drop all connections. A later `send` opens new ones."""
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    def check_url(self, url: str) -> None:
        """Raise ValueError if these settings could never call `url`, so that it is found out early."""
        secure = split_url(url).scheme == "https"
        if not secure and not self._insecure:
            raise ValueError(f"{url} is not encrypted; use https://, or allow it with insecure_http")
        if secure and self.credentials is None and self._policy is not None:  # a VEN must know who pushes
            raise ValueError(f"{url} needs credentials: a certificate, its key and the peer's CA")
        if self._policy is not None:
            self._policy.check_url(url)
        self._access.proxy_for(url)

    async def send(
        self,
        url: str,
        message: Message,
        *,
        profile: Profile = Profile.B,
        service: Service | None = None,
        fingerprint: str | None = None,
    ) -> Message | None:
        """Post `message` to its service below the base `url`, and return the reply, None if it is empty.

        With `fingerprint`, the peer must show that certificate, whatever host it names: devices' certificates
        seldom name one. Raises TransportError, or EncodeError for a message that is not valid.
        """
        import aiohttp

        try:
            self.check_url(url)
            pinned = None if fingerprint is None else normalize_fingerprint(fingerprint)
        except ValueError as error:
            raise TransportError(str(error), retryable=False) from None
        target = service_url(url, service or message.service, profile)
        callee = Peer(address=split_url(url).hostname or "", profile=profile)
        call = self._new_call(url, callee, pinned)
        try:
            async with asyncio.timeout(self._timeout):
                status, headers, data = await self._post_with_fallback(url, target, message, call)
        except TimeoutError:
            raise TransportError(f"{target} did not answer in {self._timeout:g} s", retryable=True) from None
        except CertificateError as error:
            raise TransportError(str(error), retryable=False) from None
        except aiohttp.ClientResponseError as error:
            # It quotes the peer, and holds the request's headers, so it is not kept as the cause.
            error.message = self._access.redact(error.message)
            raise explain_failure(error, target, call) from None
        except (aiohttp.ClientError, OSError) as error:
            raise explain_failure(error, target, call) from error
        if status // 100 != 2:
            raise await self._status_error(target, message, call, status, headers, data)
        try:
            return await self._read_reply(message, call, reply_format(headers), data)
        except Refusal as refusal:
            reason = printable(self._access.redact(refusal.reason), 500)
            raise TransportError(
                f"the reply of {target} cannot be used: {reason}", retryable=False, status=status
            ) from None

    def _new_call(self, url: str, callee: Peer, pinned: str | None) -> "Call":
        from ._connector import Call

        proxy = self._access.proxy_for(url)
        return Call(callee, pinned, self.credentials, proxy.url if proxy else None)

    async def _post_with_fallback(self, url: str, target: str, message: Message, call: "Call") -> _Response:
        """Post, and again with the other kind of certificate if the handshake shows that it may be needed."""
        import aiohttp

        callee, server = call.peer, (url, call.pinned)
        choice = self._tls.remembered(server)
        tried: dict[TlsChoice, Exception] = {}
        while True:
            call.peer, call.dialled, call.reused = callee, False, False
            signed_for = dataclasses.replace(callee, fingerprint=call.pinned)
            body = self.wire.write(message, signed_for, as_alternate=choice.show_alternate)
            try:
                response = await self._post(url, target, body, call, choice)
            except (aiohttp.ClientError, OSError) as error:
                dropped = aiohttp.ServerDisconnectedError | aiohttp.ClientOSError | ConnectionError
                if call.reused and isinstance(error, dropped):  # the peer had just closed an idle connection
                    continue
                tried[choice] = error
                fallback = self._tls.fallback(choice, error, call) if target.startswith("https:") else None
                if fallback is None or fallback in tried:
                    telling = self._tls.most_telling(list(tried.values()))
                    raise telling from telling.__cause__
                choice = fallback
                continue
            self._tls.remember(server, choice if response[0] != 403 else TlsChoice())
            return response

    async def _post(self, url: str, target: str, body: bytes, call: "Call", choice: TlsChoice) -> _Response:
        import aiohttp

        from ._connector import Connector, current_call

        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=Connector(self._policy, self._connections),
                timeout=aiohttp.ClientTimeout(),
                cookie_jar=aiohttp.CookieJar(unsafe=True)
                if self._policy is None
                else aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=("Accept", "Accept-Encoding"),
            )
        secure = target.startswith("https:")
        context = self._tls.context(self.credentials, choice, call.pinned is None) if secure else None
        proxy = self._access.proxy_for(url)
        proxy_headers = proxy.headers if proxy else {}
        most = self.wire.limits.body_bytes
        token = current_call.set(call)
        try:
            async with self._session.post(
                target,
                data=body,
                # The proxy reads a plain request itself, and of a tunnelled one only the CONNECT.
                headers=self._headers if secure else self._headers | proxy_headers,
                proxy=call.proxy,
                proxy_headers=proxy_headers or None,
                ssl=context or True,
                allow_redirects=False,
            ) as response:
                self._time_headers = response.headers.get("Date", ""), response.headers.get("Age", "")
                data = bytearray()
                async for chunk in response.content.iter_any():
                    data += chunk
                    if len(data) > most:
                        cause = f"the reply of {target} is over the limit of {most} bytes"
                        raise TransportError(cause, retryable=False, status=response.status)
                return response.status, response.headers, bytes(data)
        finally:
            current_call.reset(token)

    async def _read_reply(
        self, request: Message, call: "Call", body_format: BodyFormat, data: bytes
    ) -> Message | None:
        data = decompress(data, body_format.coding, self.wire.limits.body_bytes)
        if not data.strip():
            return None
        data = self._access.redact_body(data)
        body_format = dataclasses.replace(body_format, coding="")
        reply, peer = await self.wire.read(data, call.peer, answering=request, body_format=body_format)
        if call.peer.certificate is None and peer.certificate is not None:
            # With no TLS, only this keeps any other holder of a trusted certificate from answering.
            expected = peer.fingerprint == call.pinned if call.pinned else peer.is_host(peer.address)
            if not expected:
                raise Refusal(
                    403, f"it is signed by {peer.fingerprint}, which is not the party that was called"
                )
        return reply

    async def _status_error(
        self,
        target: str,
        request: Message,
        call: "Call",
        status: int,
        headers: Mapping[str, str],
        data: bytes,
    ) -> TransportError:
        reply = None
        with contextlib.suppress(Refusal):
            data = decompress(data, headers.get("Content-Encoding", ""), 65536)
            data = self._access.redact_body(data)
            if b"openadr.org" in data:
                reply = await self._read_reply(
                    request, call, dataclasses.replace(reply_format(headers), coding=""), data
                )
        words = data[:2000].decode(errors="replace")
        if outcome := getattr(reply, "outcome", None):
            words = f"code {outcome.code}, {outcome.description or 'no description'}"
        advice = ADVICE.get(status)
        if status // 100 == 3:
            advice, words = "redirects are not followed", f"it points to {headers.get('Location')}"
        return TransportError(
            f"{target} answered HTTP {status}"
            + (f" ({advice})" if advice else "")
            + (f": {printable(self._access.redact(words))}" if words.strip() else ""),
            retryable=status in (408, 429) or (status >= 500 and status != 501),
            status=status,
            retry_after=parse_retry_after(headers.get("Retry-After", "")),
            reply=reply,
        )
