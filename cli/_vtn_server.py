"""Puts a VTN, its trading system and its operator API together, and runs them until a signal."""

import asyncio
import contextlib
import logging
import os
import signal
import ssl
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..trading import Trading
from ..vtn import (
    AddressPolicy,
    Credentials,
    DatabaseUnavailable,
    Limits,
    OperatorApi,
    Trace,
    TrustedProxy,
    Vtn,
    XmppAccount,
)
from ._console import BadInput
from ._credentials import PASSWORD_VARIABLE, load_credentials, load_server_credentials
from ._vtn_config import ServerConfig, UpstreamTable

if TYPE_CHECKING:
    from ..ven import Ven

_log = logging.getLogger("negawatt.vtn")


class Server:
    def __init__(self, config: ServerConfig, token: str) -> None:
        self._config = config
        try:
            self.vtn = self._vtn()
            self.api = OperatorApi(
                self.vtn,
                token=token,
                host=config.api_host or config.host,
                port=config.api_port,
                tls=self._api_tls(),
            )
            trading = Trading(config.trading)
            self.vtn.attach(trading)
            trading.add_routes(self.api)
            self._upstreams = [_upstream_ven(table, trading) for table in config.upstream]
        except (ValueError, OSError) as error:
            raise BadInput(str(error)) from None

    async def run(self, on_ready: Callable[[], None]) -> None:
        stopping, loop = asyncio.Event(), asyncio.get_running_loop()
        with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
            loop.add_signal_handler(signal.SIGINT, stopping.set)
            loop.add_signal_handler(signal.SIGTERM, stopping.set)
            loop.add_signal_handler(signal.SIGHUP, self._renew_certificates)
        async with contextlib.AsyncExitStack() as running:
            try:
                await running.enter_async_context(self.vtn)
                await running.enter_async_context(self.api)
            except (DatabaseUnavailable, ValueError) as error:
                raise BadInput(str(error)) from None
            except OSError as error:
                raise BadInput(
                    f"cannot listen: {error}; choose another --host, --port or --api-port"
                ) from None
            if self._upstreams:
                self.vtn.spawn(self._follow_upstreams())
            on_ready()
            await stopping.wait()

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
            proxy=TrustedProxy(config.proxy.addresses, header=config.proxy.header) if config.proxy else None,
            xmpp=XmppAccount(
                **xmpp.model_dump(),
                password=os.environ.get("NEGAWATT_XMPP_PASSWORD"),
                component_secret=os.environ.get("NEGAWATT_XMPP_COMPONENT_SECRET"),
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
            trace=Trace(config.trace.file, peers=config.trace.peers) if config.trace else None,
        )

    def _credentials(self) -> Credentials | None:
        config = self._config
        may_do_without = config.insecure_http or config.proxy is not None
        return load_server_credentials(config.certs, may_do_without, config.certification)

    def _api_tls(self) -> ssl.SSLContext | None:
        cert, key = self._config.api_cert, self._config.api_key
        if cert is None:
            if key is not None:
                raise BadInput("--api-key needs --api-cert")
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(cert, key, os.environ.get(PASSWORD_VARIABLE, ""))
        except OSError as error:
            raise BadInput(f"--api-cert {cert} and its --api-key cannot be loaded: {error}") from None
        return context

    def _renew_certificates(self) -> None:
        try:
            if credentials := self._credentials():
                self.vtn.credentials = credentials
                _log.info("read the certificates in %s again", self._config.certs)
        except BadInput as error:
            _log.error("keeping the old certificates: %s", error.message)

    async def _follow_upstreams(self) -> None:
        """Be the upstream VTNs' VEN on one node only, since that VEN has one registration."""
        try:
            running = False
            while True:
                try:
                    leading = await self.vtn.hold_lease("upstream")
                except DatabaseUnavailable:
                    leading = False
                if leading != running:
                    await asyncio.gather(*(ven.start() if leading else ven.stop() for ven in self._upstreams))
                    running = leading
                await self.vtn.clock.sleep(self.vtn.poll_interval)
        finally:
            await asyncio.gather(*(ven.stop() for ven in self._upstreams))


def _upstream_ven(table: UpstreamTable, trading: Trading) -> "Ven":
    from ..ven import Ven

    ven = Ven(
        table.url,
        name=table.name,
        ven_id=table.ven_id,
        state=table.state,
        credentials=load_credentials(table.cert, table.key, table.ca, table.insecure_http),
        insecure_http=table.insecure_http,
        sign=table.sign,
        verify=table.verify,
    )
    trading.follow(ven, resource_id=table.resource_id, kind=table.kind)
    return ven
