"""Puts a VTN, its trading system and its operator API together, and runs them until a signal."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..trading import Trading
from ..vtn import (
    AddressPolicy,
    Credentials,
    DatabaseUnavailable,
    Limits,
    OperatorApi,
    Trace,
    TrustedIssuer,
    TrustedProxy,
    Vtn,
    XmppAccount,
)
from ._config import ServerConfig
from ._credentials import RenewableTls, load_server_credentials
from ._metrics import SharedMetrics
from ._secrets import PASSWORD_VARIABLE, read_secret
from ._upstream import StandbyVen, follow_upstreams

_log = logging.getLogger("negawatt.vtn")


@dataclass(frozen=True, slots=True)
class Addresses:
    url: str
    api_url: str
    rest_url: str | None


@dataclass(frozen=True, slots=True)
class WorkerResources:
    """What a worker gets from its parent."""

    number: int
    port: socket.socket
    api_port: socket.socket
    rest_port: socket.socket | None
    metrics: Path
    parent_pipe: int


class Server:
    def __init__(self, config: ServerConfig, token: str, resources: WorkerResources | None = None) -> None:
        self._config, self._resources = config, resources
        try:
            self.vtn = self._vtn()
            self._api_tls = self._load_api_tls()
            self.api = OperatorApi(
                self.vtn,
                token=token,
                host=config.api_host or config.host,
                port=config.api_port,
                tls=self._api_tls.context if self._api_tls else None,
                sock=resources.api_port if resources else None,
            )
            trading = Trading(config.trading)
            self.vtn.attach(trading)
            trading.add_routes(self.api)
            self._upstreams = [StandbyVen(table, trading) for table in config.upstream]
        except OSError as error:
            raise ValueError(str(error)) from None

    async def run(self, on_ready: Callable[[Addresses], None]) -> None:
        stopping, loop = asyncio.Event(), asyncio.get_running_loop()
        with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
            loop.add_signal_handler(signal.SIGINT, stopping.set)
            loop.add_signal_handler(signal.SIGTERM, stopping.set)
            loop.add_signal_handler(signal.SIGHUP, self._renew_certificates)
        if (resources := self._resources) is not None:
            loop.add_reader(resources.parent_pipe, _stop_without_parent, resources, stopping)
        async with contextlib.AsyncExitStack() as running:
            try:
                await running.enter_async_context(self.vtn)
                await running.enter_async_context(self.api)
            except DatabaseUnavailable as error:
                raise ValueError(str(error)) from None
            except OSError as error:
                raise ValueError(
                    f"cannot listen: {error}; choose another --host, --port, --api-port or --rest-port"
                ) from None
            if self._upstreams:
                self.vtn.spawn(follow_upstreams(self.vtn, self._upstreams))
            if resources is not None:
                shared = SharedMetrics(self.api.metrics, resources.metrics, resources.number)
                self.api.metrics = shared.registry
                self.vtn.spawn(shared.keep_sharing())
            gc.freeze()  # a full collection would walk the whole fleet, while every VEN waits
            running.callback(gc.unfreeze)
            rest_url = None if self._config.rest_port is None else self.vtn.rest_url
            on_ready(Addresses(self.vtn.url, self.api.url, rest_url))
            await stopping.wait()
            _log.info("stopping, once the requests in hand are answered")

    def _vtn(self) -> Vtn:
        config, xmpp = self._config, self._config.xmpp
        limits = config.limits.model_dump(exclude_none=True)
        if config.rate_limit is not None:
            limits["rate"] = config.rate_limit
        return Vtn(
            config.db,
            vtn_id=config.vtn_id,
            credentials=self._credentials(),
            insecure_http=config.insecure_http,
            host=config.host,
            port=config.port,
            prefix=config.prefix,
            sock=self._resources.port if self._resources else None,
            proxy=TrustedProxy(config.proxy.addresses, header=config.proxy.header) if config.proxy else None,
            xmpp=XmppAccount(
                **xmpp.model_dump(),
                password=read_secret("NEGAWATT_XMPP_PASSWORD"),
                component_secret=read_secret("NEGAWATT_XMPP_COMPONENT_SECRET"),
            )
            if xmpp
            else None,
            poll_interval=config.poll_interval,
            open_enrollment=config.open_enrollment,
            sign=config.sign,
            verify=config.verify,
            strict=config.strict,
            limits=Limits(**limits),
            push_to=AddressPolicy(**config.push.model_dump()),
            request_telemetry=config.request_telemetry,
            telemetry_interval=config.telemetry_interval,
            redeliver_after=config.redeliver_after,
            keep_readings=config.keep_readings,
            keep_events=config.keep_events,
            trace=Trace(config.trace.file, peers=config.trace.peers) if config.trace else None,
            rest_port=config.rest_port,
            rest_sock=self._resources.rest_port if self._resources else None,
            rest_credentials=self._load_rest_credentials(),
            public_url=config.public_url,
            token_lifetime=config.token_lifetime,
            token_issuer=TrustedIssuer(**config.token_issuer.model_dump()) if config.token_issuer else None,
            keep_reports=config.keep_reports,
        )

    def _credentials(self) -> Credentials | None:
        config = self._config
        may_do_without = config.insecure_http or config.proxy is not None
        return load_server_credentials(config.certs, may_do_without, config.certification, config.crl)

    def _load_rest_credentials(self) -> Credentials | None:
        config = self._config
        if config.rest_port is None and (config.rest_cert or config.public_url or config.token_issuer):
            raise ValueError("--rest-cert, --public-url and token_issuer need --rest-port")
        if config.rest_cert is None:
            if config.rest_key is not None:
                raise ValueError("--rest-key needs --rest-cert")
            return None
        return Credentials(config.rest_cert, config.rest_key, password=read_secret(PASSWORD_VARIABLE))

    def _load_api_tls(self) -> RenewableTls | None:
        cert, key = self._config.api_cert, self._config.api_key
        if cert is None and key is not None:
            raise ValueError("--api-key needs --api-cert")
        return None if cert is None else RenewableTls(cert, key, "--api")

    def _renew_certificates(self) -> None:
        try:
            if credentials := self._credentials():
                self.vtn.credentials = credentials
                _log.info("read the certificates in %s again", self._config.certs)
        except ValueError as error:
            _log.error("keeping the old certificates: %s", error)
        try:
            if self._api_tls is not None:
                self._api_tls.renew()
                _log.info("read the API's certificate %s again", self._config.api_cert)
        except ValueError as error:
            _log.error("keeping the API's old certificate: %s", error)
        try:
            if credentials := self._load_rest_credentials():
                self.vtn.rest_credentials = credentials
                _log.info("read the OpenADR 3 certificate %s again", self._config.rest_cert)
        except ValueError as error:
            _log.error("keeping the old OpenADR 3 certificate: %s", error)


def _stop_without_parent(resources: WorkerResources, stopping: asyncio.Event) -> None:
    asyncio.get_running_loop().remove_reader(resources.parent_pipe)
    stopping.set()


def allow_many_connections() -> None:
    """Raise the limit on open files. Each VEN's connection takes one, and the usual soft limit is 1,024."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def tell_systemd_ready() -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
