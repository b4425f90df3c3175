"""The calling side of Simple HTTP, for a VEN or a pushing VTN."""

import asyncio
import contextlib
import dataclasses
import email.utils
import os
import ssl
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Self

from .. import __version__
from ..certs import CertificateError, Credentials, explain_handshake, normalize_fingerprint
from ..schemas import Message, Profile, Service
from ._addresses import AddressPolicy
from ._compression import decompress
from ._errors import Refusal, TransportError, printable
from ._peer import Peer
from ._urls import service_url, split_url
from ._wire import Wire

if TYPE_CHECKING:
    import aiohttp

    from ._connector import Call

_LONGEST_RETRY_AFTER = timedelta(hours=1)
_ADVICE = {
    403: "the peer does not accept our certificate or signature",
    404: "the URL is wrong, or the peer lacks this operation",
    406: "the peer finds the message invalid",
    413: "the message is too large for the peer",
    503: "the peer is busy or unavailable",
}


class HttpClient:
    """Posts messages over kept-alive connections, and follows no redirect. Retrying is left to the caller.

    `http://` URLs need `insecure_http`. `policy` bounds the addresses that may be called, `connections` how
    many requests are out at once, and `compress` asks for compressed replies.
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
    ) -> None:
        if timeout <= timedelta(0):
            raise ValueError(f"timeout must be above zero, not {timeout}")
        self.wire = wire
        self.credentials = credentials
        """Assign new ones to renew them with no restart."""
        self._insecure = insecure_http
        self._timeout = timeout.total_seconds()
        self._policy = policy
        self._connections = connections
        self._headers = {
            "Content-Type": "application/xml",
            "User-Agent": f"negawatt/{__version__}",
        }  # rule 53
        if compress:
            self._headers["Accept-Encoding"] = "gzip, deflate"
        self._session: aiohttp.ClientSession | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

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
        if secure and self.credentials is None:
            raise ValueError(f"{url} needs credentials: a certificate, its key and the peer's CA")
        if self._policy is not None:
            self._policy.check_url(url)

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

        from ._connector import Call

        try:
            self.check_url(url)
            pinned = None if fingerprint is None else normalize_fingerprint(fingerprint)
        except ValueError as error:
            raise TransportError(str(error), retryable=False) from None
        target = service_url(url, service or message.service, profile)
        callee = Peer(address=split_url(url).hostname or "", profile=profile)
        try:
            async with asyncio.timeout(self._timeout):
                while True:
                    call = Call(callee, pinned)
                    body = self.wire.write(message, dataclasses.replace(callee, fingerprint=pinned))
                    try:
                        status, headers, data = await self._post(target, body, call)
                        break
                    except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionError):
                        if not call.reused:  # else the peer had just closed an idle connection
                            raise
        except TimeoutError:
            raise TransportError(f"{target} did not answer in {self._timeout:g} s", retryable=True) from None
        except CertificateError as error:
            raise TransportError(str(error), retryable=False) from None
        except (aiohttp.ClientError, OSError) as error:
            raise _explained(error, target, call) from error
        if status // 100 != 2:
            raise await self._failure(target, message, call, status, headers, data)
        try:
            return await self._read(message, call, headers, data)
        except Refusal as refusal:
            cause = f"the reply of {target} cannot be used: {printable(refusal.reason, 500)}"
            raise TransportError(cause, retryable=False, status=status) from None

    async def _post(self, target: str, body: bytes, call: "Call") -> tuple[int, Mapping[str, str], bytes]:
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
        context: ssl.SSLContext | bool = True
        if self.credentials is not None and target.startswith("https:"):
            self.credentials.check_expiry()
            context = self.credentials.client_context(check_hostname=call.pinned is None)
        most = self.wire.limits.body_bytes
        token = current_call.set(call)
        try:
            async with self._session.post(
                target, data=body, headers=self._headers, ssl=context, allow_redirects=False
            ) as response:
                data = bytearray()
                async for chunk in response.content.iter_any():
                    data += chunk
                    if len(data) > most:
                        cause = f"the reply of {target} is over the limit of {most} bytes"
                        raise TransportError(cause, retryable=False, status=response.status)
                return response.status, response.headers, bytes(data)
        finally:
            current_call.reset(token)

    async def _read(
        self, request: Message, call: "Call", headers: Mapping[str, str], data: bytes
    ) -> Message | None:
        data = decompress(data, headers.get("Content-Encoding", ""), self.wire.limits.body_bytes)
        if not data.strip():
            return None
        reply, peer = await self.wire.read(data, call.peer, answering=request)
        if call.peer.certificate is None and peer.certificate is not None:
            # With no TLS, only this keeps any other holder of a trusted certificate from answering.
            expected = peer.fingerprint == call.pinned if call.pinned else peer.is_host(peer.address)
            if not expected:
                raise Refusal(
                    403, f"it is signed by {peer.fingerprint}, which is not the party that was called"
                )
        return reply

    async def _failure(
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
            if b"openadr.org" in data:
                reply = await self._read(request, call, {}, data)
        words = data[:2000].decode(errors="replace")
        if outcome := getattr(reply, "outcome", None):
            words = f"code {outcome.code}, {outcome.description or 'no description'}"
        advice = _ADVICE.get(status)
        if status // 100 == 3:
            advice, words = "redirects are not followed", f"it points to {headers.get('Location')}"
        return TransportError(
            f"{target} answered HTTP {status}"
            + (f" ({advice})" if advice else "")
            + (f": {printable(words)}" if words.strip() else ""),
            retryable=status in (408, 429) or (status >= 500 and status != 501),
            status=status,
            retry_after=_retry_after(headers.get("Retry-After", "")),
            reply=reply,
        )


def _retry_after(text: str) -> timedelta | None:
    try:
        if text.isdigit():
            wait = timedelta(seconds=int(text))
        else:
            wait = email.utils.parsedate_to_datetime(text) - datetime.now(UTC)
    except (ValueError, TypeError, OverflowError):
        return None
    return min(max(wait, timedelta(0)), _LONGEST_RETRY_AFTER)


def _explained(error: Exception, target: str, call: "Call") -> TransportError:
    import aiohttp

    causes: list[BaseException] = [error]
    while (deeper := causes[-1].__cause__) is not None and deeper not in causes:
        causes.append(deeper)
    root = causes[-1]
    secure = target.startswith("https:")
    if call.denied and not call.dialled:
        cause = f"the address policy does not allow {call.denied}; the operator can add its network"
        return TransportError(f"nothing was sent to {target}: {cause}", retryable=False)
    if isinstance(root, ssl.SSLError) and not isinstance(root, ssl.SSLEOFError):
        return TransportError(f"TLS with {target} failed: {explain_handshake(root)}", retryable=False)
    hung_up = isinstance(root, ConnectionResetError | BrokenPipeError | aiohttp.ServerDisconnectedError)
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        cause = f"the name {call.peer.address} cannot be found; check the URL and the DNS"
    elif hung_up and secure:
        cause = explain_handshake(ConnectionResetError())
    elif hung_up:
        cause = "the peer hung up without answering; if it expects TLS, use https://"
    elif isinstance(root, OSError) and root.errno and root.errno > 0:
        cause = f"{os.strerror(root.errno).lower()}; check the host and port, and that the peer is running"
    else:
        cause = printable(str(error)) or type(error).__name__
    return TransportError(f"cannot reach {target}: {cause}", retryable=True)
