"""The suite as a VTN, waiting for the VEN that it judges."""

from collections import deque
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from ..transport import Clock
from . import _payloads as xml
from ._driver import Driver
from ._http import HttpLink, is_listening
from ._link import Link, Packet, PeerLostError
from ._message import ANSWER, VTN, Message
from ._session import Evidence, Session, Signing
from ._settings import Settings
from ._xml import Element, Node, make

DEFAULT_VEN_ID = "Conformance-VEN"
POLL_INTERVAL = timedelta(seconds=1)
_LOGICAL_ANSWERS = set(ANSWER.values()) - {"oadrDistributeEvent"}


@dataclass
class _QueuedPayload:
    """A payload that waits for a poll."""

    payload: Element
    provoking: bool = False
    signing: Signing = "valid"
    sent: Message | None = None


@dataclass(frozen=True)
class Verdict(Evidence):
    """What the VEN said about one event. `code` is None if it said nothing."""

    code: int | None = None
    version: int | None = None
    opt: str = ""

    @property
    def accepted(self) -> bool:
        return self.code is not None and 200 <= self.code < 300

    @property
    def refused(self) -> bool:
        return self.code is not None and 400 <= self.code < 500


def _event_id(event: Element) -> str:
    return Node(event).text("eiEvent/eventDescriptor/eventID")


class AsVtn(Session):
    role = VTN

    def __init__(self, settings: Settings, link: Link, driver: Driver | None, clock: Clock) -> None:
        super().__init__(settings, link, driver, clock)
        self.transcript.vtn_id = settings.vtn_id
        self.registered = False
        self.piggyback: Element | None = None  # goes out in the next oadrRegisteredReport
        self.embed_cancellation_of: str | None = None  # goes out in the next oadrUpdatedReport for it
        self._events: list[Element] = []
        self._outbox: deque[_QueuedPayload] = deque()
        self._unanswered: list[Message] = []
        self._start_up_awaited_for = -1
        if settings.ven_url and settings.ven_id:
            self.transcript.ven_id, self.transcript.transport = settings.ven_id, "push"
            self.peer_address = settings.ven_url

    @property
    def report_only(self) -> bool:
        return any(
            each.body.flag("oadrReportOnly")
            for each in self.received("oadrCreatePartyRegistration", after=0)[-1:]
        )

    async def ensure_registered(self) -> None:
        if self.settings.ven_url and not self.registered:
            await self._wait_for_listener(self.settings.ven_url)
        if not await self.wait_until(lambda: self.registered, self.settings.wait):
            raise PeerLostError(self._explain_absence())
        if self._start_up_awaited_for != self.transcript.registered_at:
            self._start_up_awaited_for = registered_at = self.transcript.registered_at
            wanted = [
                "oadrRegisterReport",
                "oadrRegisteredReport",
                *([] if self.report_only else ["oadrRequestEvent"]),
            ]
            await self.wait_until(
                lambda: not registered_at or all(self.received(name, after=registered_at) for name in wanted)
            )

    async def ensure_registered_again(self) -> None:
        await self.withdraw_events()
        self.skip_unless(await self.wait_until(lambda: self.registered), "the VEN has not registered again")
        await self.ensure_registered()

    async def _wait_for_listener(self, url: str) -> None:
        """A 2.0a push VEN says nothing first, so it counts as registered once its port is open."""
        deadline = self.clock.monotonic() + self.settings.wait.total_seconds()
        while not await is_listening(url, self.settings):
            if self.clock.monotonic() >= deadline:
                raise PeerLostError(
                    f"no VEN listened at {url} within {self.settings.wait.total_seconds():g} s"
                )
            await self.clock.sleep(POLL_INTERVAL)
        self.registered = True

    def _explain_absence(self) -> str:
        text = f"no VEN registered at {self.link.address} within {self.settings.wait.total_seconds():g} s"
        heard = [each for each in self.transcript.messages if each.sender is self.peer]
        tls = self.link.tls if isinstance(self.link, HttpLink) else None
        if heard and heard[-1].profile == "2.0a" != self.transcript.profile:
            return f"{text}: the one that came speaks 2.0a; give --profile 2.0a"
        if heard:
            return f"{text}; the last to come was {heard[-1].unreadable or heard[-1].describe()}"
        if tls and tls.hellos:
            return (
                f"{text}: {tls.hellos} TLS handshakes failed. "
                "Check that each side trusts the other's CA, and that the VEN offers TLS 1.2"
            )
        return f"{text}, and no request came. Point the VEN at that address"

    async def clean_up(self) -> None:
        self.piggyback = self.embed_cancellation_of = None
        if self.registered and (running := self.transcript.running(self.role)):
            await self.ask(xml.cancel_report(self.ven_id, *(each.id for each in running)))

    async def withdraw_events(self) -> None:
        if self._events and self.registered:
            await self.deliver()

    # Sending

    async def send_to_ven(
        self, payload: Element, *, provoking: bool = False, signing: Signing = "valid"
    ) -> Message:
        """Get a payload to the VEN, by push or by its next poll, and return it as it was sent."""
        if self.transcript.transport != "pull":
            reply = await self.post(payload, provoking=provoking, signing=signing)
            assert reply.reply_to is not None
            reply.reply_to.answer = reply
            return reply.reply_to
        queued = _QueuedPayload(payload, provoking or signing != "valid", signing)
        self._outbox.append(queued)
        if sent := await self.wait_until(lambda: queued.sent, self.settings.wait):
            return sent
        self._outbox.remove(queued)
        last = next(each for each in reversed(self.transcript.messages) if each.sender is self.peer)
        raise PeerLostError(
            f"the VEN did not poll for {self.settings.wait.total_seconds():g} s; "
            f"its last message was {last.describe()} (message {last.number})"
        )

    async def ask(self, payload: Element, *, provoking: bool = False, signing: Signing = "valid") -> Message:
        sent = await self.send_to_ven(payload, provoking=provoking, signing=signing)
        return await self.wait_until(lambda: sent.answer) or self.missing_message(sent)

    def _send_soon(self, payload: Element) -> None:
        if self.transcript.transport == "pull":
            self._outbox.append(_QueuedPayload(payload))
        else:
            self._queued_sends.append(lambda: self._push_when_listening(payload))

    async def _push_when_listening(self, payload: Element) -> None:
        """Give the VEN time to read the reply that has just gone out, which may be what registers it."""
        if self.transcript.transport == "xmpp" and not self.settings.xmpp:
            raise PeerLostError("the VEN came over HTTP but registered for XMPP; to use XMPP, give --jid")
        await self.clock.sleep(POLL_INTERVAL / 2)
        await self.post(payload)

    def event(self, event_id: str | None = None, **parts: Any) -> Element:
        """A sound event for tomorrow, but for the parts given."""
        parts.setdefault("start", self.tomorrow)
        parts.setdefault("target", xml.ven(self.ven_id))
        parts.setdefault("market_context", self.settings.market_context or xml.MARKET_CONTEXT)
        return xml.event(event_id or xml.new_id("event"), **parts)

    async def send_events(
        self,
        *events: Element,
        vtn_id: str | None = None,
        request_id: str | None = None,
        provoking: bool = False,
        signing: Signing = "valid",
    ) -> Message:
        self.skip_unless(not self.report_only, "a report-only VEN takes no events")
        self._events = [] if provoking or vtn_id or signing != "valid" else list(events)
        now = self.clock.now().replace(microsecond=123000)  # rule 1 allows a fraction
        answering = "" if self.transcript.transport == "pull" else None  # rule 40
        payload = xml.distribute_event(
            vtn_id or self.transcript.vtn_id, events, now, request_id=request_id, answering=answering
        )
        return await self.send_to_ven(payload, provoking=provoking or bool(vtn_id), signing=signing)

    async def deliver(
        self,
        *events: Element,
        vtn_id: str | None = None,
        request_id: str | None = None,
        provoking: bool = False,
    ) -> list[Verdict]:
        """Send these as the whole list of events, and return the VEN's verdict on each."""
        sent = await self.send_events(*events, vtn_id=vtn_id, request_id=request_id, provoking=provoking)
        due = [each.id for each in sent.events if each.needs_answer]
        await self.wait_until(lambda: all(self.verdict(sent, each).code for each in due))
        return [self.verdict(sent, _event_id(each)) for each in events]

    def verdict(self, sent: Message, event_id: str) -> Verdict:
        replies = self.received("oadrCreatedEvent", after=sent.number)
        for message in replies:
            for response in message.responses:
                code = response.integer("responseCode")
                overruled = message.refused and code == 200  # rule 25: the top-level error is what counts
                if response.text("qualifiedEventID/eventID") == event_id and not overruled:
                    version = response.integer("qualifiedEventID/modificationNumber")
                    text = f"code {code} and {response.text('optType')} for modification {version}"
                    return Verdict(text, message, response, code, version, response.text("optType"))
        for message in (*replies, *self.received("oadrResponse", after=sent.number)):
            if message.code and not message.accepted:
                text = f"{message.describe()} for the whole list"
                return Verdict(text, message, message.fields.one("eiResponse"), message.code)
        refusal = sent.answer.failure if sent.answer else ""
        return Verdict(refusal or f"no response within {self.settings.timeout.total_seconds():g} s", sent)

    # Receiving

    async def _match_to_request(self, message: Message, packet: Packet) -> None:
        if self.settings.profile is None and not self.ven_id and message.ven_id:
            self.transcript.profile = message.profile
        if packet.source:
            self.peer_address = packet.source
        if message.name == "oadrCreatedEvent":
            lists = [
                each
                for each in self.transcript.messages
                if each.name == "oadrDistributeEvent" and each.sender is VTN
            ]
            message.reply_to = lists[-1] if lists else None
        if message.name not in _LOGICAL_ANSWERS:
            return
        quoted = message.fields.text("eiResponse/requestID")

        def fits(sent: Message) -> bool:
            generic_error = message.name == "oadrResponse" and not message.accepted
            return ANSWER.get(sent.name, "oadrCreatedReport") == message.name or generic_error

        by_id = [
            each
            for each in self.transcript.messages
            if quoted and each.sender is VTN and _request_id_to_quote(each) == quoted
        ]
        candidates = [each for each in by_id if each.initiated or each.requests] or list(
            filter(fits, self._unanswered)
        )
        if candidates:
            message.answers = candidates[-1]
            self._unanswered = [each for each in self._unanswered if each is not message.answers]

    def _reply(self, request: Message, payload: Element) -> bytes:
        queued = _QueuedPayload(payload)
        poll = "oadrRequestEvent" if self.transcript.profile == "2.0a" else "oadrPoll"
        if request.name == poll and self._outbox and self.transcript.transport == "pull":
            queued = self._outbox.popleft()
            if poll == "oadrRequestEvent":  # its eiResponse can only now quote the request
                queued.payload.replace(queued.payload[0], xml.outcome(request.request_id))
        sent = queued.sent = self.record_sent(
            self.serialize(queued.payload, queued.signing), provoking=queued.provoking, reply_to=request
        )
        if (sent.initiated and sent.name in ANSWER) or sent.requests:
            self._unanswered.append(sent)
        return sent.raw

    def _respond(self, message: Message) -> Element | None:
        name, request_id, ven = message.name, message.request_id, xml.ven(self.ven_id)
        if not name or message.profile != self.transcript.profile:
            return xml.reply("oadrResponse", "", code=459)
        if message.profile == "2.0a" and name not in ("oadrRequestEvent", "oadrCreatedEvent"):
            return xml.reply("oadrResponse", "", code=459)
        if name == "oadrQueryRegistration":
            return xml.created_registration(request_id, self.transcript.vtn_id, POLL_INTERVAL)
        if name == "oadrCreatePartyRegistration":
            return self._register(message)
        if not self.ven_id and message.ven_id:  # registered out of band, or in an earlier run (rule 405)
            self.transcript.ven_id, self.registered = message.ven_id, True
            self.transcript.transport = "xmpp" if self.settings.xmpp else "pull"
        if name == "oadrResponse":
            return None
        if name == "oadrRequestEvent":
            return xml.distribute_event(self.transcript.vtn_id, self._events, self.now, answering=request_id)
        if name in ("oadrCreateOpt", "oadrCancelOpt"):
            return xml.reply(ANSWER[name], request_id, make("ei:optID", message.body.text("optID")))
        if name == "oadrCancelPartyRegistration":
            self.registered = False
            return xml.reply(
                ANSWER[name], request_id, make("ei:registrationID", message.body.text("registrationID")), ven
            )
        if name == "oadrRegisterReport" and self.piggyback is not None:
            wanted, self.piggyback = self.piggyback, None
            return xml.reply(ANSWER[name], request_id, wanted, ven)
        if name == "oadrUpdateReport" and self.embed_cancellation_of in [
            each.request_id for each in message.reports
        ]:
            cancellation = xml.cancel_report(self.ven_id, self.embed_cancellation_of or "")
            self.embed_cancellation_of = None
            return xml.reply(ANSWER[name], request_id, cancellation, ven)
        reply = self._respond_to_reports(message, []) if name in ANSWER else None
        return xml.reply("oadrResponse", request_id, xml.ven(self.ven_id)) if reply is None else reply

    def _register(self, message: Message) -> Element:
        body, transcript = message.body, self.transcript
        address = body.text("oadrTransportAddress")
        if body.text("oadrTransportName") == "xmpp":
            transcript.transport = "xmpp"
        elif body.text("oadrHttpPullModel") in ("false", "0") and address.startswith("http"):
            transcript.transport, self.peer_address = "push", address
        else:
            transcript.transport = "pull"
        transcript.ven_id = message.ven_id or transcript.ven_id or self.settings.ven_id or DEFAULT_VEN_ID
        transcript.registration_id = body.text("registrationID") or xml.new_id("registration")
        if not body.has("registrationID"):
            self._outbox = deque(
                each for each in self._outbox if Node(each.payload).name != "oadrRegisterReport"
            )
            self._send_soon(xml.register_report(self.ven_id))  # rule 301
            self._outbox.rotate(1)  # rule 309: it goes first
        self.registered = True
        return xml.created_registration(
            message.request_id,
            transcript.vtn_id,
            POLL_INTERVAL,
            transcript.ven_id,
            transcript.registration_id,
        )


def _request_id_to_quote(sent: Message) -> str:
    """The requestID that an answer quotes. A piggybacked request has only the one in its eiResponse."""
    return sent.request_id or (sent.fields.text("eiResponse/requestID") if sent.requests else "")
