"""The OpenADR 2.0 client: carries requests between the logic and the VTN, one at a time."""

import asyncio
import contextlib
from datetime import timedelta

from ...certs import CertificateError
from ...schemas import CreatePartyRegistration, Message, Profile, Report
from ...transport import Refusal, TransportError
from .._log import log
from .._runtime._context import Context
from .._types import Registration
from ._exchange import describe_outcome, outcome_of
from ._link import Link
from ._protocol import Protocol, Settings
from ._registrar import State
from ._reporter import Reporter

_REGISTRATION_RACE_S = 5
_RETRY_LISTENING = timedelta(seconds=10)


class V2Client:
    """The runtime's `Client` for 2.0a and 2.0b."""

    def __init__(
        self, context: Context, link: Link, settings: Settings, registration_request: CreatePartyRegistration
    ) -> None:
        self._context = context
        self._link = link
        self._registration_request = registration_request
        self.protocol = Protocol(
            settings,
            context.records,
            context.events,
            context.opts,
            context.catalog,
            context.readings,
            context.rng,
        )
        self._is_open = self._has_begun = False
        self._not_registering = asyncio.Event()

    @property
    def reporter(self) -> Reporter:
        return self.protocol.reporter

    @property
    def registration(self) -> Registration | None:
        return self.protocol.registrar.current

    @property
    def is_registered(self) -> bool:
        return self.protocol.registrar.state is State.REGISTERED

    @property
    def is_flushed(self) -> bool:
        return self.protocol.is_flushed

    @property
    def has_opt_service(self) -> bool:
        return self._registration_request.profile is Profile.B

    @property
    def registration_changes(self) -> list[Registration | None]:
        return self.protocol.registration_changes

    @property
    def received_reports(self) -> list[Report]:
        return self.protocol.requester.received

    async def open(self) -> None:
        try:
            await self._link.open(self._serve, self._on_reconnect)
        except CertificateError as error:  # the stored events must run, and the clock may be what is wrong
            log.error("cannot connect or listen yet: %s", error)
            self._context.health.set_problem("vtn", str(error))
        else:
            self._is_open = True

    def begin(self) -> None:
        if self._is_open:
            request = self._link.complete(self._registration_request)
            self.protocol.begin(self._link.vtn, request, self._context.now())
            self._not_registering = asyncio.Event()
            self._not_registering.set()
            self._has_begun = True

    async def close(self) -> None:
        self._is_open = self._has_begun = False
        await self._link.close()

    def note_clock_change(self) -> None:
        self.protocol.note_clock_change()

    def register(self) -> None:
        self.protocol.register()

    async def leave(self) -> None:
        self.protocol.leave(self._context.now())
        self._context.commit()
        await self._context.until(lambda: self.protocol.registrar.state is not State.LEAVING)

    async def run(self) -> None:
        context, protocol = self._context, self.protocol
        while not self._has_begun:
            await context.clock.sleep(_RETRY_LISTENING)
            await self.open()
            self.begin()
        while True:
            now = context.now()
            if protocol.only_listens and not context.timekeeper.is_confirmed:
                context.confirm_time(None)  # no reply is coming that could tell the time
            exchange = protocol.next_request(now, is_time_confirmed=context.timekeeper.is_confirmed)
            context.health.set_problem("registration", protocol.registrar.fault)
            context.commit()
            if exchange is None:
                await context.wait_for_change(protocol.idle_for(now))
                continue
            if isinstance(exchange.message, CreatePartyRegistration):
                self._not_registering.clear()
            try:
                reply = await self._link.send(exchange.message)
            except TransportError as error:
                context.health.set_problem("vtn", str(error))
                protocol.on_failure(exchange, error, context.now())
            else:
                outcome = outcome_of(reply)
                failure = f"the VTN failed: {describe_outcome(outcome)}" if outcome.code >= 500 else None
                context.health.set_problem("vtn", failure)
                context.note_contact(self._link.vtn_time)
                protocol.on_reply(exchange, reply, context.now())
            finally:
                self._not_registering.set()

    async def _serve(self, request: Message) -> Message | None:
        if not self._has_begun:
            raise Refusal(503, "the VEN is starting or stopping", retry_after=timedelta(seconds=1))
        # The VTN's first push can overtake its answer to the registration.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REGISTRATION_RACE_S):
                await self._not_registering.wait()
        self._context.health.note_contact()
        answer = self.protocol.receive(request, self._context.now())
        self._context.commit()
        return answer

    def _on_reconnect(self) -> None:
        self.protocol.note_reconnection()
        self._context.commit()
