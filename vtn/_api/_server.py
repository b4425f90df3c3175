"""`OperatorApi`: the VTN's routes, health checks and metrics, on the REST machinery."""

import socket
import ssl

from aiohttp import web
from prometheus_client import generate_latest

from .._rest._app import RestApp
from .._vtn import Vtn
from . import _clients, _events, _metrics, _reports, _vens

_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


class OperatorApi(RestApp):
    """The JSON API of a `Vtn`, for holders of `token`.

    Add routes before it starts. To serve pages beside them, add plain aiohttp routes to `app`. To publish
    more at `/metrics`, register it with `metrics`, a prometheus_client registry. Raises ValueError for
    a blank token.

    Args:
        sock: A listening socket to serve in place of `port`, which several processes may share.
        in_flight: Requests under `/api` that are handled at once. Further ones get 503.
    """

    def __init__(
        self,
        vtn: Vtn,
        *,
        token: str,
        host: str = "127.0.0.1",
        port: int = 8081,
        tls: ssl.SSLContext | None = None,
        sock: socket.socket | None = None,
        in_flight: int = 200,
    ) -> None:
        if not token.strip():
            raise ValueError("the operator API needs a token that is not blank")
        super().__init__(token=token, host=host, port=port, tls=tls, sock=sock, in_flight=in_flight)
        self.vtn = vtn
        self.metrics = _metrics.registry(vtn, self._statuses)
        self.app.router.add_get("/healthz", self._health)
        self.app.router.add_get("/readyz", self._readiness)
        self.app.router.add_get("/readyz/reads", self._readiness)
        self.app.router.add_get("/metrics", self._scrape)
        for routes in (_vens, _events, _reports, _clients):
            routes.add_routes(self, vtn)

    async def _health(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _readiness(self, request: web.Request) -> web.Response:
        if await self.vtn.is_ready(writes=request.path == "/readyz"):
            return web.json_response({"status": "ready"})
        return web.json_response({"status": "not ready"}, status=503, headers={"Retry-After": "2"})

    async def _scrape(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self.metrics), headers={"Content-Type": _PROMETHEUS_TEXT})
