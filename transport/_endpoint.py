"""The serving side of Simple HTTP, for a VTN or a push VEN."""

import asyncio
import functools
import math
import socket
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import quote

from cryptography import x509

from ..certs import Credentials, fingerprint
from ..schemas import Service
from ._addresses import TrustedProxy, forwarded_certificate
from ._compression import choose_coding, compress, decompress
from ._dispatcher import Dispatcher
from ._errors import Refusal
from ._peer import Handler, Peer
from ._urls import normalize_path, routes
from ._wire import Wire

if TYPE_CHECKING:
    from aiohttp import web

    from ._server import Server

_XML = {"Content-Type": "application/xml"}  # rule 53
_ACCEPTED_TYPES = {"application/xml", "application/xml;charset=utf-8"}


@dataclass(frozen=True, slots=True)
class Admission:
    """A request whose head has passed every check."""

    service: Service
    length: int
    coding: str
    reply_coding: str | None
    peer: Peer
    valid_until: float


Answer = tuple[int, Mapping[str, str], bytes]


class HttpEndpoint:
    """Serves the OpenADR paths below `prefix`: by itself with `start`, or in an aiohttp app with `mount`.

    A client must show a certificate, to us or to `proxy`. With `insecure_http` it need not, and `start`
    serves plain HTTP, as it does behind a proxy when there are no credentials.
    """

    def __init__(
        self,
        handler: Handler,
        wire: Wire,
        credentials: Credentials | None = None,
        *,
        insecure_http: bool = False,
        prefix: str = "",
        proxy: TrustedProxy | None = None,
        services: Iterable[Service] = tuple(Service),
    ) -> None:
        self.wire = wire
        self.credentials = credentials
        """Assign new ones to renew them with no restart; open connections keep the old."""
        self.statuses: Counter[int] = Counter()
        """How many answers had each HTTP status. 0 counts failed handshakes."""
        self._dispatcher = Dispatcher(handler, wire)
        self._insecure = insecure_http
        self._prefix = normalize_path(quote(prefix, safe="/%:@!$&'()*+,;="))
        self._proxy = proxy
        served = set(services)
        self._routes = {path: each for path, each in routes(self._prefix).items() if each in served}
        self._server: Server | None = None

    @property
    def in_flight(self) -> int:
        return self._dispatcher.in_flight

    @property
    def connections(self) -> int:
        return len(self._server.connections) if self._server else 0

    @property
    def port(self) -> int:
        return self._running().port

    @property
    def url(self) -> str:
        """The base URL, once started. Listening on every address, it names loopback."""
        server = self._running()
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(server.host, server.host)
        scheme = "https" if server.tls else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{server.port}{self._prefix}"

    async def start(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        reuse_port: bool = False,
        sock: socket.socket | None = None,
    ) -> None:
        """Listen. Port 0 takes a free one. With `reuse_port` or one `sock`, processes share a port."""
        from ._server import Server

        if self._server is not None:
            raise RuntimeError("the endpoint is already started")
        if self.credentials is None and not self._insecure and self._proxy is None:
            raise ValueError("serving needs credentials for mutual TLS, a trusted proxy, or insecure_http")
        server = Server(self, tls=self.credentials is not None and not self._insecure)
        await server.listen(host, port, reuse_port, sock)
        self._server = server

    async def stop(self, *, grace: float = 10) -> None:
        """Stop listening, give requests in hand `grace` seconds to be answered, and close all connections."""
        server, self._server = self._server, None
        if server is not None:
            await server.close(grace)

    def mount(self, app: "web.Application") -> None:
        """Add the paths to `app`. Run it with `credentials.server_context()`, or behind the trusted proxy."""
        from aiohttp import web

        async def serve(request: web.Request) -> web.Response:
            transport = request.transport
            tls = transport and transport.get_extra_info("ssl_object")
            caller = identify(request.remote or "", tls.getpeercert(True) if tls else None)
            # aiohttp has already undone any Content-Encoding.
            fields = [
                (name, value) for name, value in request.headers.items() if name.lower() != "content-encoding"
            ]
            target = f"{self._prefix}/OpenADR2/{quote(request.match_info['rest'])}"
            try:
                admission = self._admit(request.method, target, fields, caller)
                status, headers, body = await self._answer(admission, await self._read(request))
            except Refusal as refusal:
                status, headers, body = self._refuse(refusal, caller)
            response = web.Response(status=status, headers=headers, body=body)
            if not request.content.at_eof():
                response.force_close()
            return response

        app.router.add_route("*", self._prefix + "/OpenADR2/{rest:.*}", serve)

    async def _read(self, request: "web.Request") -> bytes:
        from aiohttp import web

        limits = self.wire.limits
        body = bytearray()
        try:
            async with asyncio.timeout(limits.stall.total_seconds()):
                async for chunk in request.content.iter_any():
                    body += chunk
                    if len(body) > limits.body_bytes:
                        raise Refusal(
                            413, f"once decompressed, the body is over the limit of {limits.body_bytes} bytes"
                        )
        except TimeoutError:
            raise Refusal(408, "the request did not arrive in time") from None
        except (web.RequestPayloadError, ConnectionError):
            raise Refusal(406, "the body is cut short, or does not match its Content-Encoding") from None
        return bytes(body)

    def _admit(self, method: str, target: str, fields: Iterable[tuple[str, str]], peer: Peer) -> Admission:
        headers: dict[str, str] = {}
        for name, value in fields:
            name = name.lower()
            headers[name] = f"{headers[name]},{value}" if name in headers else value
        peer = self._authenticate(peer, headers)
        if method != "POST":
            raise Refusal(501, "OpenADR uses POST only")
        service = self._routes.get(target) or self._routes.get(normalize_path(target))  # rule 511
        if service is None:
            raise Refusal(404, f"no such service; the paths here are {', '.join(self._routes)}")
        length = headers.get("content-length", "")
        if "transfer-encoding" in headers or not length:
            raise Refusal(411, "OpenADR requires Content-Length, and forbids chunked transfer")
        if not (length.isascii() and length.isdigit()):
            raise Refusal(400, "Content-Length must be one number")
        if len(length) > 18 or int(length) > self.wire.limits.body_bytes:
            raise Refusal(413, f"the body is over the limit of {self.wire.limits.body_bytes} bytes")
        content_type = headers.get("content-type", "")
        if content_type.lower().replace(" ", "").replace('"', "") not in _ACCEPTED_TYPES:  # rule 53
            raise Refusal(406, f"Content-Type must be application/xml, in UTF-8, not {content_type[:80]!r}")
        accepted = headers.get("accept-encoding")
        return Admission(
            service,
            int(length),
            headers.get("content-encoding", ""),
            choose_coding(accepted[:200]) if accepted else None,
            peer,
            peer.certificate.not_valid_after_utc.timestamp() if peer.certificate else math.inf,
        )

    def _authenticate(self, peer: Peer, headers: Mapping[str, str]) -> Peer:
        proxy = self._proxy
        if proxy is not None and proxy.includes(peer.address):
            return self._forwarded(proxy, peer, headers)
        header = proxy.header if proxy else "X-Client-Cert"
        if header.lower() in headers:
            raise Refusal(
                403, f"{header} is accepted from a trusted proxy only, and {peer.address} is not one"
            )
        if peer.certificate is None and (proxy is not None or not self._insecure):
            raise Refusal(403, "a client certificate is required")  # rule 517
        return peer

    def _forwarded(self, proxy: TrustedProxy, peer: Peer, headers: Mapping[str, str]) -> Peer:
        value = headers.get(proxy.header.lower())
        if not value:
            raise Refusal(403, f"the proxy passed on no client certificate in {proxy.header}")
        try:
            # Two values mean that the proxy added its own to one that the client made up.
            if "," in value:
                raise ValueError("it has more than one value")
            certificate = forwarded_certificate(value)
            if self.credentials is not None:
                self.wire._check_trust((certificate,), self.credentials)
        except (ValueError, x509.InvalidVersion) as error:
            raise Refusal(403, f"the certificate in {proxy.header} cannot be used: {error}") from None
        address = headers.get("x-forwarded-for", "").rpartition(",")[2].strip()[:45] or peer.address
        return Peer(address=address, fingerprint=fingerprint(certificate), certificate=certificate)

    async def _answer(self, admission: Admission, body: bytes) -> Answer:
        try:
            # A kept-alive connection or a resumed session can outlive its certificate.
            if time.time() > admission.valid_until:  # rule 516
                raise Refusal(403, "the client certificate has expired; it has to be replaced")
            if admission.coding:
                body = decompress(body, admission.coding, self.wire.limits.body_bytes)
            reply = await self._dispatcher.answer(body, admission.peer, admission.service)
        except Refusal as refusal:
            return self._refuse(refusal, admission.peer)
        self.statuses[200] += 1
        if reply and (coding := admission.reply_coding):
            return 200, {**_XML, "Content-Encoding": coding}, compress(reply, coding)
        return 200, _XML, reply

    def _refuse(self, refusal: Refusal, peer: Peer) -> Answer:
        self.statuses[refusal.status] += 1
        self._dispatcher.complain(peer, f"HTTP {refusal.status}, {refusal.reason}")
        headers = {"Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff"}
        if refusal.retry_after is not None:
            headers["Retry-After"] = str(math.ceil(refusal.retry_after.total_seconds()))
        return refusal.status, headers, f"{refusal.reason}\n".encode(errors="replace")

    def _running(self) -> "Server":
        if self._server is None:
            raise RuntimeError("the endpoint has no address until it is started")
        return self._server


@functools.lru_cache(maxsize=1024)
def identify(address: str, der: bytes | None) -> Peer:
    if der is None:
        return Peer(address=address)
    certificate = x509.load_der_x509_certificate(der)
    return Peer(address=address, fingerprint=fingerprint(certificate), certificate=certificate)
