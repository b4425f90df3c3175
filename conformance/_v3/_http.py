"""HTTP for OpenADR 3: a client and a listener that hand over the bytes as they came."""

import json
import ssl
import zlib
from collections.abc import Awaitable, Callable, Mapping
from urllib.parse import parse_qs, urlsplit

import aiohttp
from aiohttp import web
from yarl import URL

from ...certs import explain_handshake
from .._http import describe_os_error, lower_names
from .._json_message import Json, JsonMessage
from .._link import PeerLostError
from .._settings import Settings
from ._session import Session

_MAX_BODY_BYTES = 16 * 1024 * 1024


def new_client(settings: Settings) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        timeout=aiohttp.ClientTimeout(total=settings.timeout.total_seconds()),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        skip_auto_headers=("Content-Type",),
    )


async def send_request(
    session: Session,
    client: aiohttp.ClientSession,
    method: str,
    url: str,
    *,
    tls: ssl.SSLContext,
    body: bytes = b"",
    headers: Mapping[str, str] | None = None,
    shape_of: Callable[[int], str] = lambda status: "",
    provoking: bool = False,
) -> JsonMessage:
    """Record a request and its reply, and return the reply. Raises PeerLostError if it cannot connect."""
    parts = urlsplit(url)
    path = parts.path + (f"?{parts.query}" if parts.query else "")
    request = JsonMessage(
        sender=session.role,
        time=session.clock.now(),
        method=method,
        path=path,
        body=body,
        provoking=provoking,
    )
    session.record(request)
    sent = {"Accept-Encoding": "identity", "Accept": "application/json, */*", **(headers or {})}
    status, failure, received, content = 0, "", {}, bytearray()
    try:
        async with client.request(
            method, URL(url, encoded=True), data=body or None, headers=sent, ssl=tls, allow_redirects=False
        ) as response:
            async for chunk in response.content.iter_any():
                content += chunk
                if len(content) > _MAX_BODY_BYTES:
                    raise aiohttp.ClientPayloadError(f"the body has more than {_MAX_BODY_BYTES} bytes")
            status, received = response.status, lower_names(response.headers)
    except TimeoutError:
        failure = f"no reply within {session.settings.timeout.total_seconds():g} s"
    except aiohttp.ClientConnectorError as error:
        cause = error.os_error
        is_handshake = isinstance(cause, ssl.SSLError | ConnectionResetError)
        reason = explain_handshake(cause) if is_handshake else describe_os_error(cause)
        raise PeerLostError(f"cannot connect to {parts.scheme}://{parts.netloc}: {reason}") from None
    except (aiohttp.ClientError, ssl.SSLError) as error:
        failure = f"no reply: {' '.join(str(error).split())[:200]}"
    reply = JsonMessage(
        sender=session.peer,
        time=session.clock.now(),
        status=status,
        headers=received,
        body=_decompress(bytes(content), received.get("content-encoding", "")),
        shape=shape_of(status),
        provoking=provoking,
        failure=failure,
        answers=request,
    )
    token = reply.members.get("access_token")
    session.secrets |= {token} if isinstance(token, str) else set()
    return session.record(reply)


def _decompress(body: bytes, coding: str) -> bytes:
    """Return the body as its header says to read it, or as it is if that fails."""
    try:
        is_packed = coding.lower() in ("gzip", "deflate")
        return (
            zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, _MAX_BODY_BYTES) if is_packed else body
        )
    except zlib.error:
        return body


async def read_request(session: Session, request: web.BaseRequest, shape: str = "") -> JsonMessage:
    """Return the peer's request, not yet recorded."""
    return JsonMessage(
        sender=session.peer,
        body=await request.clone(client_max_size=_MAX_BODY_BYTES).read(),
        time=session.clock.now(),
        method=request.method,
        path=request.path,
        query=parse_qs(request.rel_url.raw_query_string, keep_blank_values=True),
        headers=lower_names(request.headers),
        shape=shape,
    )


def json_response(document: Json, status: int = 200, **headers: str) -> web.Response:
    return web.Response(
        body=json.dumps(document).encode(), status=status, headers=headers, content_type="application/json"
    )


def drop_connection(request: web.BaseRequest) -> web.Response:
    if request.transport:
        request.transport.abort()
    return web.Response(status=503)


class Listener:
    """The suite's own server, on the host and port of its settings."""

    def __init__(
        self, settings: Settings, handler: Callable[[web.BaseRequest], Awaitable[web.Response]]
    ) -> None:
        self._settings = settings
        self._runner = web.ServerRunner(web.Server(handler, access_log=None), shutdown_timeout=0.5)
        self.address = ""

    async def open(self, tls: ssl.SSLContext | None) -> None:
        """Raises ValueError if the port cannot be had."""
        host, port = self._settings.host, self._settings.port
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, host, port, ssl_context=tls).start()
        except OSError as error:
            raise ValueError(f"cannot listen on {host}:{port}: {describe_os_error(error)}") from None
        own = URL.build(scheme="https" if tls else "http", host=host, port=self._runner.addresses[0][1])
        self.address = (self._settings.address or str(own)).rstrip("/")

    async def close(self) -> None:
        await self._runner.cleanup()
