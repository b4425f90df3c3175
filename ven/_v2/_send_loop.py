"""Carries the logic's requests to the VTN, one at a time, and the VTN's pushed requests to the logic."""

import asyncio
import contextlib

from ...schemas import CreatePartyRegistration, Message
from ...transport import TransportError
from .._runtime._context import Core
from ._link import Link

_REGISTRATION_RACE_S = 5


class Conversation:
    def __init__(self, core: Core, link: Link) -> None:
        self._core = core
        self._link = link
        self._not_registering = asyncio.Event()
        self._not_registering.set()

    async def run(self) -> None:
        core, protocol = self._core, self._core.protocol
        while True:
            now = core.now()
            exchange = protocol.next(now)
            core.changed()
            if exchange is None:
                await core.any_change(protocol.idle_for(now))
                continue
            if isinstance(exchange.message, CreatePartyRegistration):
                self._not_registering.clear()
            try:
                reply = await self._link.send(exchange.message)
            except TransportError as error:
                protocol.failed(exchange, error, core.now())
            else:
                protocol.answered(exchange, reply, core.now())
            finally:
                self._not_registering.set()

    async def serve(self, request: Message) -> Message | None:
        # The VTN's first push can overtake its answer to the registration.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REGISTRATION_RACE_S):
                await self._not_registering.wait()
        answer = self._core.protocol.receive(request, self._core.now())
        self._core.changed()
        return answer
