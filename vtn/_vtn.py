"""The VTN: its settings, and the order in which its parts start and stop."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Coroutine
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from ..certs import Credentials
from ..transport import (
    AddressPolicy,
    Clock,
    HttpEndpoint,
    Limits,
    SimulatedClock,
    Trace,
    TrustedProxy,
    Wire,
    XmppAccount,
)
from ._cluster._leases import Leases
from ._cluster._replica import Node
from ._cluster._retention import expire_old_data, keep_partitions_ready, prepare_partitions
from ._errors import DatabaseUnavailable
from ._handlers import Tasks
from ._methods._answers import AnswerMethods
from ._methods._clients import ClientMethods
from ._methods._events import EventMethods
from ._methods._hooks import Hooks
from ._methods._reports import ReportMethods
from ._methods._vens import VenMethods
from ._model._settings import Settings
from ._model._validation import check_name
from ._store._database import Database
from ._v2._leader_tasks import LeaderTasks
from ._v2._nonces import SharedNonces
from ._v2._request_stats import RequestStats
from ._v2._router import Router
from ._v2._tracing import DatabaseTrace
from ._v3._issuer import TrustedIssuer
from ._v3._service import RestService

if TYPE_CHECKING:
    from aiohttp import web

_T = TypeVar("_T")

_READY_SECONDS = 2


class _Bundle(Protocol):
    def attach(self, vtn: "Vtn", /) -> object: ...


class Vtn(Hooks, VenMethods, EventMethods, AnswerMethods, ReportMethods, ClientMethods):
    """An OpenADR server on `db`: a SQLite file's path, or a `postgresql://` URL.

    Any number of them may share one database. The methods work between `start` and `stop`, and what they
    change is durable when they return. Each may raise DatabaseUnavailable, and RuntimeError outside that
    time. The constructor raises ValueError for a wrong setting.

    Args:
        credentials: For mutual TLS. Without them, give `insecure_http` or a `proxy` that ends TLS.
        port: 0 takes a free one, which `url` names. None serves no VENs: for a script that only manages.
        reuse_port, sock: Two ways for several processes to serve one port.
        open_enrollment: Let any VEN that passes TLS register, not only those that were enrolled.
        sign, verify: XML signatures on what is sent, and required on what is received.
        strict: Refuse the quirks of other stacks that are otherwise tolerated.
        push_to: Where push VENs may be called. By default, public addresses only.
        request_telemetry: Ask each VEN for every telemetry point that it offers.
        telemetry_interval: How often, within what the VEN offers. By default, as often as it can.
        redeliver_after: How long to wait for a VEN's answer before sending a message again.
        keep_readings: Delete readings that are older than this. By default they are kept for good.
        keep_events: Delete events, with their answers, this long after they end. At least a day.
        trace: A file for the messages of chosen peers, even of those that are not enrolled.
        rest_port: Serve OpenADR 3.0 and 3.1 on this port too, or with `rest_sock` on that socket. 0 takes a
            free one, which `rest_url` names.
        rest_credentials: That port's own certificate, such as a public CA's. By default, `credentials`.
        public_url: Its address as clients see it, behind a proxy.
        token_lifetime: Of the access tokens that the VTN issues.
        token_issuer: An identity provider whose tokens are taken too.
        keep_reports: How long OpenADR 3 reports can be read back. Their readings stay.
    """

    def __init__(
        self,
        db: str | os.PathLike[str],
        *,
        vtn_id: str = "NegawattVTN",
        credentials: Credentials | None = None,
        insecure_http: bool = False,
        host: str = "127.0.0.1",
        port: int | None = 0,
        prefix: str = "",
        reuse_port: bool = False,
        sock: socket.socket | None = None,
        proxy: TrustedProxy | None = None,
        xmpp: XmppAccount | None = None,
        poll_interval: timedelta = timedelta(seconds=10),
        open_enrollment: bool = False,
        sign: bool = False,
        verify: bool = False,
        strict: bool = False,
        limits: Limits | None = None,
        push_to: AddressPolicy | None = None,
        request_telemetry: bool = True,
        telemetry_interval: timedelta | None = None,
        redeliver_after: timedelta = timedelta(seconds=30),
        keep_readings: timedelta | None = None,
        keep_events: timedelta | None = None,
        trace: Trace | None = None,
        clock: Clock | None = None,
        rest_port: int | None = None,
        rest_sock: socket.socket | None = None,
        rest_credentials: Credentials | None = None,
        public_url: str | None = None,
        token_lifetime: timedelta = timedelta(hours=1),
        token_issuer: TrustedIssuer | None = None,
        keep_reports: timedelta = timedelta(days=2),
    ) -> None:
        if port is not None and credentials is None and proxy is None and not insecure_http:
            raise ValueError("a VTN needs credentials for mutual TLS, a trusted proxy, or insecure_http=True")
        if keep_readings is not None and not timedelta(0) < keep_readings <= timedelta(days=36_525):
            raise ValueError(f"keep_readings must be above zero and at most 100 years, not {keep_readings}")
        if keep_events is not None and not timedelta(days=1) <= keep_events <= timedelta(days=36_525):
            raise ValueError(f"keep_events must be from a day to 100 years, not {keep_events}")
        settings = Settings(
            strict=strict,
            vtn_id=vtn_id,
            poll_interval=poll_interval,
            redeliver_after=redeliver_after,
            open_enrollment=open_enrollment,
            insecure_http=insecure_http,
            xmpp=xmpp is not None,
            push_to=push_to or AddressPolicy(),
            pushes_over_tls=credentials is not None or port is None,  # a script leaves that to the servers
            request_telemetry=request_telemetry,
            telemetry_interval=telemetry_interval,
        )
        self._node = node = Node(settings, Database(db), clock or Clock())
        if limits is None:  # the rate limit runs on real time, which a simulated day outruns
            limits = Limits(rate=0) if isinstance(clock, SimulatedClock) else Limits()
        trace = DatabaseTrace(node, trace)
        self._wire = wire = Wire(
            credentials,
            strict=strict,
            sign=sign,
            verify=verify,
            limits=limits,
            trace=trace,
            nonces=SharedNonces(node.database),
            partial=True,
        )
        self._request_stats = RequestStats(node, Router(node).handle)
        handle = self._request_stats.handle
        self._endpoint = HttpEndpoint(
            handle,
            wire,
            credentials,
            insecure_http=insecure_http,
            prefix=prefix,
            proxy=proxy,
            clock=node.clock,
        )
        self._leases = Leases(node.database, on_change=lambda: self._leader_tasks.on_lease_change())
        self._leader_tasks: LeaderTasks = LeaderTasks(node, self._leases, handle, wire, credentials, xmpp)
        self._host, self._port, self._reuse_port, self._sock = host, port, reuse_port, sock
        self._reaches_out = port is not None or xmpp is not None
        self._keep_readings, self._keep_events = keep_readings, keep_events
        self._rest: RestService | None = None
        self._rest_port, self._rest_sock = 0 if rest_sock else rest_port, rest_sock
        self._has_rest_credentials = rest_credentials is not None
        if self._rest_port is not None:
            self._rest = RestService(
                node,
                self._leases,
                credentials=rest_credentials or (None if insecure_http else credentials),
                trusted=credentials or rest_credentials,
                limits=limits,
                prefix=prefix,
                proxy=proxy,
                trace=trace,
                public_url=public_url,
                issuer=token_issuer,
                token_lifetime=token_lifetime,
                keep_reports=keep_reports,
            )
        self._work = Tasks(node.clock)
        self._is_serving = False
        self._shutdown: contextlib.AsyncExitStack | None = None
        self._stopped = asyncio.Event()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    @property
    def vtn_id(self) -> str:
        """The vtnID that VENs are told."""
        return self._node.settings.vtn_id

    @property
    def poll_interval(self) -> timedelta:
        """How often pull VENs are asked to poll."""
        return self._node.settings.poll_interval

    @property
    def clock(self) -> Clock:
        """The clock by which the VTN tells the time and waits."""
        return self._node.clock

    @property
    def database(self) -> Database:
        """The database, in which extensions may keep tables of their own."""
        return self._node.database

    @property
    def url(self) -> str:
        """The base URL to give VENs. Raises RuntimeError unless it serves a port of its own."""
        return self._endpoint.url

    @property
    def rest_url(self) -> str:
        """Where OpenADR 3 is served, once started. Add `/openadr3/3.0.1` or `/openadr3/3.1.0` for a client.

        Raises RuntimeError if there is no `rest_port`.
        """
        return self._running_rest().url

    @property
    def rest_credentials(self) -> Credentials | None:
        """The certificate of the OpenADR 3 port. Assign a new one to renew it with no restart."""
        return self._rest.application.credentials if self._rest else None

    @rest_credentials.setter
    def rest_credentials(self, credentials: Credentials) -> None:
        self._running_rest().application.credentials, self._has_rest_credentials = credentials, True

    def _running_rest(self) -> RestService:
        if self._rest is None:
            raise RuntimeError("this VTN does not serve OpenADR 3; give it a rest_port")
        return self._rest

    @property
    def credentials(self) -> Credentials | None:
        """The VTN's certificate and key. Assign new ones to renew them with no restart."""
        return self._endpoint.credentials

    @credentials.setter
    def credentials(self, credentials: Credentials) -> None:
        self._wire.credentials = self._endpoint.credentials = self._leader_tasks.client.credentials = (
            credentials
        )
        if self._leader_tasks.link is not None:
            self._leader_tasks.link.credentials = credentials
        if self._rest and self.rest_credentials and not self._has_rest_credentials:
            self._rest.application.credentials = credentials

    def attach(self, bundle: _Bundle) -> None:
        """Let `bundle.attach(vtn)` add its handlers, hooks and migrations."""
        bundle.attach(self)

    def mount(self, app: "web.Application") -> None:
        """Serve the OpenADR paths in `app` and not on a port of its own, and start and stop with `app`.

        Run `app` with `credentials.server_context()`, or behind the trusted proxy. With any `rest_port`,
        OpenADR 3's paths are mounted too; its clients show no certificate.
        """

        async def lifetime(_: "web.Application") -> AsyncIterator[None]:
            async with self if self._shutdown is None else contextlib.nullcontext():
                yield

        self._port, self._reaches_out = None, True
        self._endpoint.mount(app)
        if self._rest:
            self._rest_port = None
            self._rest.mount(app)
        app.cleanup_ctx.append(lifetime)

    def spawn(self, work: Coroutine[Any, Any, _T], name: str | None = None) -> asyncio.Task[_T]:
        """Run `work` in the background until it ends or the VTN stops. It should wait only on `clock`."""
        return self._work.spawn(work, name or getattr(work, "__qualname__", None))

    async def hold_lease(self, name: str) -> bool:
        """Whether this node, and no other, is the one to do the work called `name`. Ask before each piece.

        It keeps the lease until it stops. If it dies, a node that has asked takes over within 8 seconds.
        Raises ValueError for a bad name, and DatabaseUnavailable.
        """
        return await self._leases.hold(check_name("name", name))

    async def hold_shards(self, name: str, count: int) -> frozenset[int]:
        """Return this node's share of the `count` parts of the work called `name`. Ask before each piece.

        No two nodes hold one part. The parts are spread evenly over the nodes that have asked, within about
        10 seconds of one coming or going. Raises ValueError unless `count` is from 1 to 1024 and always the
        same, and DatabaseUnavailable.
        """
        if not 1 <= count <= 1024:
            raise ValueError(f"count must be from 1 to 1024, not {count}")
        return await self._leases.hold_shards(check_name("name", name), count)

    async def is_ready(self, *, writes: bool = True) -> bool:
        """Whether this node is serving, and can read its database and write to it.

        With `writes=False` reading is enough, as it is for polls and for events that are already stored.
        """
        if not self._is_serving:
            return False
        try:
            async with asyncio.timeout(_READY_SECONDS):
                await self._node.refresh()
                return not writes or await self.database._is_writable()
        except (DatabaseUnavailable, TimeoutError):
            return False

    async def start(self) -> None:
        """Open and migrate the database, run the start hooks, and begin serving.

        Raises DatabaseUnavailable, OSError if a port cannot be had, RuntimeError if it is already running,
        and whatever a start hook raises.
        """
        if self._shutdown is not None:
            raise RuntimeError("the VTN is already running")
        node, loops = self._node, Tasks(self.clock)
        self._shutdown = shutdown = contextlib.AsyncExitStack()
        self._stopped.clear()
        try:
            await node.database._open()
            shutdown.push_async_callback(node.database._close)
            shutdown.push_async_callback(node.finish_rounds)
            shutdown.callback(node.handlers.close)
            shutdown.push_async_callback(self._leases.release)
            shutdown.push_async_callback(node.flush_last_seen, every_ven=True)
            shutdown.push_async_callback(loops.stop)
            node.sequence = None
            await node.catch_up()
            for loop in (node.follow, node.run_maintenance, self._leases.keep_renewing):
                loops.adopt(asyncio.create_task(loop(), name=f"vtn {loop.__name__}"))
            if node.database._is_postgres:
                await prepare_partitions(node)
                loops.adopt(asyncio.create_task(keep_partitions_ready(node), name="vtn partitions"))
            shutdown.push_async_callback(self._work.stop)
            for hook in node.handlers.start:
                await hook.call()
            shutdown.push_async_callback(node.handlers.run_stop_hooks)
            shutdown.push_async_callback(node.handlers.finish)
            if self._reaches_out:
                shutdown.push_async_callback(self._leader_tasks.stop)
                await self._leader_tasks.start()
            if self._port is not None:
                await self._endpoint.start(
                    self._host, self._port, reuse_port=self._reuse_port, sock=self._sock
                )
                shutdown.push_async_callback(self._endpoint.stop)
            if self._keep_readings or self._keep_events:
                self.spawn(expire_old_data(node, self._leases, self._keep_readings, self._keep_events))
            if self._rest:
                await self._rest.start(
                    shutdown, self._host, self._rest_port, self._reuse_port, self._rest_sock
                )
            self._is_serving = True
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Answer the requests in hand, run the stop hooks, and close the database."""
        shutdown, self._shutdown, self._is_serving = self._shutdown, None, False
        if shutdown is not None:
            try:
                await shutdown.aclose()
            finally:
                self._stopped.set()

    async def run(self) -> None:
        """Start if need be, and serve until `stop` or until this task is cancelled. It raises as `start`
        does.
        """
        if self._shutdown is None:
            await self.start()
        try:
            await self._stopped.wait()
        finally:
            await self.stop()
