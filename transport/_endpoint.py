"""The serving side of Simple HTTP, for a VTN or a push VEN."""

import socket
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING
from urllib.parse import quote

from ..certs import Credentials
from ..schemas import Service
from ._addresses import TrustedProxy
from ._clock import Clock
from ._http_handler import HttpHandler
from ._mounting import mount_application
from ._peer import Handler
from ._server import Server
from ._urls import normalize_path
from ._wire import Wire

if TYPE_CHECKING:
    from aiohttp import web


class HttpEndpoint:
    """Serves the OpenADR paths below `prefix`: by itself with `start`, or in an aiohttp app with `mount`.

    A client must show a certificate, to us or to `proxy`. With `insecure_http` it need not, and `start`
    serves plain HTTP, as it does behind a proxy when there are no credentials. `clock` gives the Date header.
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
        clock: Clock | None = None,
    ) -> None:
        self.wire = wire
        self._clock = clock or Clock()
        self._insecure = insecure_http
        self._prefix = normalize_path(quote(prefix, safe="/%:@!$&'()*+,;="))
        self._proxy = proxy
        self._http = HttpHandler(
            handler,
            wire,
            credentials,
            insecure_http=insecure_http,
            prefix=self._prefix,
            proxy=proxy,
            services=services,
        )
        self.statuses: Counter[int] = self._http.statuses
        """How many answers had each HTTP status. 0 counts failed handshakes."""
        self._server: Server | None = None

    @property
    def credentials(self) -> Credentials | None:
        """The certificates that are served. Assign new ones to renew them; open connections keep the old."""
        return self._http.credentials

    @credentials.setter
    def credentials(self, credentials: Credentials | None) -> None:
        self._http.credentials = credentials

    @property
    def in_flight(self) -> int:
        """The number of requests that are being handled."""
        return self._http.dispatcher.in_flight

    @property
    def connections(self) -> int:
        """The number of open connections to the stand-alone server."""
        return self._server.connections if self._server else 0

    @property
    def port(self) -> int:
        """The port that is listened on. Raises RuntimeError before `start`."""
        return self._running_server().port

    @property
    def url(self) -> str:
        """The base URL. Listening on every address, it names loopback. Raises RuntimeError before `start`."""
        return self._running_server().origin + self._prefix

    async def start(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        reuse_port: bool = False,
        sock: socket.socket | None = None,
    ) -> None:
        """Listen. Port 0 takes a free one. With `reuse_port` or one `sock`, processes share a port.

        Raises OSError if the port cannot be had, ValueError if there are no usable credentials and nothing in
        their place, and RuntimeError if the endpoint is already started.
        """
        if self._server is not None:
            raise RuntimeError("the endpoint is already started")
        if self.credentials is None and not self._insecure and self._proxy is None:
            raise ValueError("serving needs credentials for mutual TLS, a trusted proxy, or insecure_http")
        self._http.uses_tls = self.credentials is not None and not self._insecure
        server = Server(self._http, self.wire.limits, self._clock)
        await server.listen(host, port, reuse_port, sock)
        self._server = server

    async def stop(self, *, grace: float = 10) -> None:
        """Stop listening, give requests in hand `grace` seconds to be answered, and close all connections."""
        server, self._server = self._server, None
        if server is not None:
            await server.close(grace)

    def mount(self, app: "web.Application") -> None:
        """Add the paths to `app`. Run it with `credentials.server_context()`, or behind the trusted proxy."""
        mount_application(app, f"{self._prefix}/OpenADR2", self._http, self.wire.limits, self._clock)

    def _running_server(self) -> Server:
        if self._server is None:
            raise RuntimeError("the endpoint has no address until it is started")
        return self._server
