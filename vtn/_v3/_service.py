"""The OpenADR 3 side of one VTN node: its port, its collections and its webhooks."""

import contextlib
import socket
from datetime import timedelta
from typing import TYPE_CHECKING
from urllib.parse import quote, urlsplit

from ...certs import Credentials
from ...schemas import Profile
from ...transport import Limits, Trace, TrustedProxy
from ...transport._mounting import mount_application
from ...transport._server import Server
from ...transport._urls import normalize_path
from .._cluster._leases import Leases
from .._cluster._replica import Node
from ._application import RestApplication
from ._callbacks import CallbackClient
from ._events import LISTED_AFTER_END, Events
from ._identity import Authenticator
from ._issuer import JwtVerifier, TrustedIssuer
from ._programs import Programs
from ._reports import Reports, expire_reports
from ._routes import ROOT, VERSION_PATHS
from ._subscriptions import Subscriptions
from ._vens import Resources, Vens
from ._webhooks import WebhookSender

if TYPE_CHECKING:
    from aiohttp import web


class RestService:
    def __init__(
        self,
        node: Node,
        leases: Leases,
        *,
        credentials: Credentials | None,
        trusted: Credentials | None,
        limits: Limits,
        prefix: str,
        proxy: TrustedProxy | None,
        trace: Trace,
        public_url: str | None,
        issuer: TrustedIssuer | None,
        token_lifetime: timedelta,
        keep_reports: timedelta,
    ) -> None:
        insecure_http = node.settings.insecure_http
        if public_url is not None and (
            urlsplit(public_url).scheme not in ("http", "https") or "?" in public_url
        ):
            raise ValueError(f"public_url must be such as https://vtn.example.com, not {public_url!r}")
        for name, span in (("token_lifetime", token_lifetime), ("keep_reports", keep_reports)):
            if not timedelta(seconds=1) <= span <= timedelta(days=36_525):
                raise ValueError(f"{name} must be from a second to 100 years, not {span}")
        node.event_margin = LISTED_AFTER_END
        self._node, self._leases, self._limits, self._keep_reports = node, leases, limits, keep_reports
        self._prefix = normalize_path(quote(prefix, safe="/%:@!$&'()*+,;="))
        self._public_url, self._issuer, self._proxy = public_url and public_url.rstrip("/"), issuer, proxy
        self._callbacks = CallbackClient(node.settings.push_to, trusted, insecure_http=insecure_http)
        self.webhooks = WebhookSender(node, leases, self._callbacks)
        verifier = JwtVerifier(issuer, node.clock, insecure_http=insecure_http) if issuer else None
        events = Events(node)
        self.reports = Reports(node, events)
        subscriptions = Subscriptions(node, self._callbacks)
        collections = (Programs(node), events, self.reports, subscriptions, Vens(node), Resources(node))
        self.application = RestApplication(
            node,
            Authenticator(node, token_lifetime, verifier),
            {collection.kind: collection for collection in collections},
            limits=limits,
            prefix=self._prefix,
            proxy=proxy,
            trace=trace,
            token_url=self._find_token_url,
            after_write=self._wake_webhooks,
        )
        self.application.credentials = credentials
        self._server: Server | None = None

    @property
    def url(self) -> str:
        if self._public_url:
            return self._public_url
        if self._server is None:
            raise RuntimeError("the OpenADR 3 API has no address until the VTN is started")
        return self._server.origin + self._prefix

    def mount(self, app: "web.Application") -> None:
        mount_application(app, f"{self._prefix}{ROOT}", self.application, self._limits, self._node.clock)

    async def start(
        self,
        shutdown: contextlib.AsyncExitStack,
        host: str,
        port: int | None,
        reuse_port: bool,
        sock: socket.socket | None,
    ) -> None:
        """Begin to send webhooks, and to listen if there is a `port`. What ends them goes on `shutdown`."""
        node, application = self._node, self.application
        shutdown.push_async_callback(self._callbacks.close)
        shutdown.push_async_callback(self.webhooks.stop)
        node.change_listeners.append(self._wake_webhooks)
        shutdown.callback(node.change_listeners.remove, self._wake_webhooks)
        self.webhooks.start()
        self.webhooks.tasks.spawn(expire_reports(node, self._leases, self._keep_reports), "expire reports")
        if port is None:
            return
        if application.credentials is None and not node.settings.insecure_http:
            if self._proxy is None:
                raise ValueError(
                    "the OpenADR 3 port needs credentials, a trusted proxy, or insecure_http=True"
                )
            application.needs_proxy = True
        server = Server(application, self._limits, node.clock)
        await server.listen(host, port, reuse_port, sock)
        self._server = server
        shutdown.push_async_callback(server.close, 10)

    def _wake_webhooks(self) -> None:
        if self._node.documents.subscriptions:
            self.webhooks.work_waiting.set()

    def _find_token_url(self, origin: str) -> str:
        if self._issuer and self._issuer.token_url:
            return self._issuer.token_url
        return f"{self._public_url or origin}{ROOT}/{VERSION_PATHS[Profile.V3_1]}/auth/token"
