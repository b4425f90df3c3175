"""The suite as a VEN, in front of the VTN that it judges."""

import asyncio
import contextlib
from collections.abc import Callable
from datetime import timedelta

from ..transport import Clock
from . import _payloads as xml
from ._driver import Driver, EventPlan
from ._link import Link, Packet, PeerLostError, SkipError
from ._message import VEN, Message
from ._session import Session, Signing
from ._settings import Settings
from ._views import Event
from ._xml import Element, make

_POLL_PAUSE = timedelta(seconds=0.5)
_MAX_QUEUED_PAYLOADS = 25


class AsVen(Session):
    role = VEN

    def __init__(
        self, address: str, settings: Settings, link: Link, driver: Driver | None, clock: Clock
    ) -> None:
        super().__init__(settings, link, driver, clock)
        self.peer_address = address
        self.transcript.transport = "xmpp" if settings.xmpp else "push" if settings.push else "pull"
        self.registered = False
        self.answers_events = True
        self.specifiers: tuple[str, ...] = (xml.USAGE, xml.STATUS)
        self._created: list[str] = []
        self._registering = asyncio.Lock()
        self._queue_is_empty = False

    async def ensure_registered(self) -> None:
        if not self.registered:
            answer = await self.register()
            if not self.registered:
                advice = (
                    "Enrol it, or give a name and a venID that the VTN knows"
                    if answer.code is not None or answer.failure in ("HTTP 401", "HTTP 403")
                    else "Check that this is the address of a working OpenADR 2.0b VTN"
                )
                raise PeerLostError(
                    f"the VTN did not register {self.settings.name!r}: got {answer.describe()}"
                    f"{', but no IDs' if answer.accepted else ''} (message {answer.number}). {advice}"
                )
            await self.start_up()

    async def ensure_registered_again(self) -> None:
        if not self.registered:
            answer = await self.register()
            self.skip_unless(
                self.registered, f"the VTN did not register the VEN again: got {answer.describe()}"
            )
            await self.start_up()

    async def clean_up(self) -> None:
        self.answers_events = True
        created, self._created = self._created, []
        for event_id in created:
            event = self.transcript.deliveries(event_id)[-1][1]
            if self.driver and event.status != "cancelled" and event.status_at(self.now) != "completed":
                with contextlib.suppress(Exception):
                    await self.driver.cancel_event(event_id)
        if created and self.registered:
            await self.fetch()
            await self.drain_queue()

    def registration(self, *, again: bool = False, registration_id: str | None = None) -> Element:
        return xml.create_registration(
            self.settings.name,
            ven_id=self.ven_id if again else self.settings.ven_id,
            registration_id=self.transcript.registration_id
            if again and registration_id is None
            else registration_id,
            transport=self.transcript.transport,
            address=self.link.address or None,
            signs=self.settings.sign,
        )

    async def register(self, payload: Element | None = None) -> Message:
        async with self._registering:
            answer = await self.post(self.registration() if payload is None else payload)
            if answer.registers:  # else an earlier registration stands
                self.registered = True
                self.transcript.ven_id, self.transcript.vtn_id = answer.ven_id, answer.body.text("vtnID")
                self.transcript.registration_id = answer.body.text("registrationID")
        return answer

    async def start_up(self) -> None:
        await self.offer(xml.USAGE, xml.STATUS)
        await self.fetch()
        await self.drain_queue()

    async def offer(self, *specifiers: str, report_id: str | None = None) -> Message:
        self.specifiers = specifiers
        reports = [xml.metadata(each, self.now, report_id=report_id) for each in specifiers]
        return await self.ask(xml.register_report(self.ven_id, reports))

    async def ask(self, payload: Element, *, provoking: bool = False, signing: Signing = "valid") -> Message:
        reply = await self.post(payload, provoking=provoking, signing=signing)
        if not reply.provoked and (reply.name == "oadrDistributeEvent" or reply.requests):
            self._queue_answer(reply)
        return reply

    async def fetch(self, *, limit: int | None = None) -> Message:
        """Ask for the events, and answer them."""
        reply = await self.ask(xml.request_event(self.ven_id, limit=limit))
        await self.wait_until(lambda: True)
        return reply

    async def poll(self) -> Message:
        reply = await self.post(xml.poll(self.ven_id))
        self._queue_is_empty = not reply.initiated
        if reply.initiated:
            self._queue_answer(reply)
        return reply

    async def drain_queue(self) -> Message | None:
        """Take all that the VTN has waiting, and return the last reply to a poll."""
        reply = None
        if self.transcript.transport != "pull":
            await self.pause(_POLL_PAUSE)
        for _ in range(_MAX_QUEUED_PAYLOADS if self.transcript.transport == "pull" else 0):
            await self.wait_until(lambda: True)
            reply = await self.poll()
            if not reply.initiated or not self.registered:
                break
        await self.wait_until(lambda: True)
        return reply

    async def _idle(self, longest: timedelta) -> None:
        if self.transcript.transport != "pull" or not self.registered:
            await super()._idle(longest)
            return
        if self._queue_is_empty:
            await self.clock.sleep(min(longest, _POLL_PAUSE))
        await self.poll()

    async def create_event(self, plan: EventPlan) -> tuple[Message, Event | None]:
        """Have the VTN create an event, and wait for it to arrive by poll or push."""
        known = {event.id for each in self.transcript.messages for event in each.events}

        def news(message: Message) -> list[Event]:
            return [each for each in message.events if each.id not in known]

        await self.run_driver("create an event", lambda driver: driver.create_event(self.ven_id, plan))
        self._queue_is_empty = False
        delivery = await self.expect("oadrDistributeEvent", news)
        self._created += [each.id for each in news(delivery)]
        return delivery, next(iter(news(delivery)), None)

    async def new_event(self, plan: EventPlan | None = None) -> Event:
        delivery, event = await self.create_event(plan or EventPlan(start=self.tomorrow))
        return self.skip_unless(event, f"the new event did not arrive: got {delivery.describe()}")

    async def any_event(self, where: Callable[[Event], object] = lambda event: True) -> Event:
        """A live event that asks for a response: a new one if possible, else one that is there."""
        with contextlib.suppress(SkipError):
            return await self.new_event()
        events = (await self.fetch()).events
        live = (each for each in events if each.needs_answer and (each.pending or each.status == "active"))
        return self.skip_unless(
            next(filter(where, live), None), "needs an event for this VEN, or a driver to create one"
        )

    async def _match_to_request(self, message: Message, packet: Packet) -> None:
        # A push can overtake the answer to the registration, which has the IDs that it is judged by.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2), self._registering:
                pass

    def _queue_answer(self, message: Message) -> None:
        """Answer, in a request of our own, what came as the reply to another."""
        if (reply := self._respond(message)) is not None:
            self._queued_sends.appendleft(lambda: self.post(reply, answering=message))

    def _respond(self, message: Message) -> Element | None:
        if message.name == "oadrDistributeEvent":
            events = [(each.id, each.version) for each in message.events if each.needs_answer]
            if events and self.answers_events:
                self.queue_post(xml.created_event(self.ven_id, message.request_id, events))
            return None
        if message.name == "oadrRequestReregistration":
            self._queued_sends.append(lambda: self.register(self.registration(again=True)))
            return xml.reply("oadrResponse", "", xml.ven(self.ven_id))
        if message.name == "oadrCancelPartyRegistration":
            self.registered = False
            ids = (make("ei:registrationID", self.transcript.registration_id), xml.ven(self.ven_id))
            return xml.reply("oadrCanceledPartyRegistration", message.request_id, ids)
        reply = self._respond_to_reports(message, [xml.metadata(each, self.now) for each in self.specifiers])
        if reply is None and message.reply_to is None:
            return xml.reply("oadrResponse", message.request_id, xml.ven(self.ven_id), code=459)
        return reply
