"""What a case works with, in either role: sending, waiting and judging."""

import asyncio
import copy
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, TypeVar

from lxml import etree

from ..transport import Clock
from . import _payloads as xml
from ._driver import Driver, run_driver
from ._inspector import Inspector
from ._link import Link, Packet, PeerLostError, SkipError, StopError
from ._message import SERVICE, Message, Role
from ._results import Finding, finding
from ._settings import Settings
from ._signature import sign
from ._transcript import Transcript
from ._xml import ZERO, Element, Node, qualified

_T = TypeVar("_T")
Signing = Literal["valid", "absent", "broken", "stale", "unprotected"]
Rules = int | tuple[int, ...]


@dataclass(frozen=True)
class Evidence:
    """Evidence that is less, or other, than a whole message."""

    description: str
    message: Message | None = None
    node: Node | None = None

    def describe(self) -> str:
        return self.description


class Session(ABC):
    role: Role  # the suite's

    def __init__(self, settings: Settings, link: Link, driver: Driver | None, clock: Clock) -> None:
        self.settings = settings
        self.link = link
        self.driver = driver
        self.clock = clock
        self.peer = self.role.other
        self.peer_address = ""
        self.transcript = Transcript(skew=settings.skew, signed=settings.sign)
        self.transcript.profile = settings.profile or "2.0b"
        self.inspector = Inspector(settings.schema)
        self.findings: list[Finding] = []
        self.judged: set[int] = set()
        self.cited: set[int] = set()  # the numbers of the messages that the case has judged
        self.case_start = 0  # the transcript's length when the case began
        self._message_arrived = asyncio.Event()
        self._queued_sends: deque[Callable[[], Awaitable[object]]] = (
            deque()
        )  # what we are obliged to send next
        self._key = settings.credentials._private_key if settings.sign and settings.credentials else None

    @property
    def ven_id(self) -> str:
        return self.transcript.ven_id

    @property
    def now(self) -> datetime:
        return self.clock.now().replace(microsecond=0)

    @property
    def tomorrow(self) -> datetime:
        """A start far enough off that no real load is shed before the suite withdraws the event."""
        return self.now.replace(minute=0, second=0) + timedelta(days=1)

    @abstractmethod
    async def ensure_registered(self) -> None:
        """Be registered, with the start-up exchanges done. Raises PeerLostError if that cannot be."""

    @abstractmethod
    async def ensure_registered_again(self) -> None:
        """As `ready`, where a case may have ended the registration. No rule promises a new one."""

    @abstractmethod
    async def clean_up(self) -> None:
        """Withdraw what the last case left running."""

    @abstractmethod
    def _respond(self, message: Message) -> Element | None:
        """The reply to the peer's request; None is an empty one."""

    # Judging

    def must(
        self, rules: Rules, right: object, seen: Message | Evidence, expected: str, *, level: str = "must"
    ) -> bool:
        """Judge the rules, with a finding of "expected ..., got ..." unless `right`. Return `right`."""
        rules = (rules,) if isinstance(rules, int) else rules
        self.judged.update(rules)
        if evidence := seen if isinstance(seen, Message) else seen.message:
            self.cited.add(evidence.number)
        if not right:
            if isinstance(seen, Message):
                where = (seen.fields.one("eiResponse/responseCode") or seen.body) if seen.name else None
                seen = Evidence(seen.describe(), seen, where)
            self.findings.append(
                finding(rules, level, f"expected {expected}, got {seen.description}", seen.message, seen.node)
            )
        return bool(right)

    def should(self, rules: Rules, right: object, seen: Message | Evidence, expected: str) -> bool:
        return self.must(rules, right, seen, expected, level="should")

    def require(self, rules: Rules, right: object, seen: Message | Evidence, expected: str) -> None:
        """As `must`, but the case ends here if it does not hold."""
        if not self.must(rules, right, seen, expected):
            raise StopError

    def skip_unless(self, value: _T | None, otherwise: str) -> _T:
        """Return the value, or skip the case for the reason `otherwise` if it is false."""
        if not value:
            raise SkipError(otherwise)
        return value

    async def run_driver(self, what: str, action: Callable[[Driver], Awaitable[None]]) -> None:
        await run_driver(self.driver, what, action)

    # Sending

    def serialize(self, payload: Element, signing: Signing = "valid") -> bytes:
        root = xml.wrap(xml.as_profile_a(payload) if self.transcript.profile == "2.0a" else payload)
        if self._key and self.settings.credentials and signing != "absent" and root.prefix == "oadr":
            age = timedelta(days=2) if signing == "stale" else ZERO
            sent = None if signing == "unprotected" else self.clock.now() - age
            sign(root, self.settings.credentials.certificate, self._key, sent)
            if signing == "broken":  # a change that means nothing, but is not what was signed
                root[-1].text = " "
        return etree.tostring(root, xml_declaration=True, encoding="UTF-8")

    def record(self, message: Message) -> Message:
        message.number = len(self.transcript.messages) + 1
        if message.sender is self.peer:
            self.inspector.inspect(message, self.transcript)
        self.transcript.append(message)
        if message.answers:
            message.answers.answer = message
        self._message_arrived.set()
        return message

    def record_sent(self, raw: bytes, *, provoking: bool = False, reply_to: Message | None = None) -> Message:
        answers = reply_to if reply_to and reply_to.name != "oadrPoll" else None
        time = self.clock.now()
        return self.record(
            Message(
                raw=raw, sender=self.role, time=time, provoking=provoking, reply_to=reply_to, answers=answers
            )
        )

    async def post(
        self,
        payload: Element,
        *,
        provoking: bool = False,
        signing: Signing = "valid",
        answering: Message | None = None,
        via: Callable[[bytes], Awaitable[Packet]] | None = None,
    ) -> Message:
        """Send a request over the transport, and return the reply to it."""
        sent = self.record_sent(self.serialize(payload, signing), provoking=provoking or signing != "valid")
        if answering:
            sent.answers, answering.answer = answering, sent
        service = SERVICE.get(sent.name, "EiRegisterParty")
        packet = await (
            via(sent.raw) if via else self.link.send(self.peer_address, service, sent.profile, sent.raw)
        )
        reply = Message(
            raw=packet.raw,
            sender=self.peer,
            time=self.clock.now(),
            reply_to=sent,
            answers=None if sent.name == "oadrPoll" and packet.raw else sent,
            headers=packet.headers,
            failure=packet.failure,
        )
        if not packet.failure.startswith("no "):
            return self.record(reply)
        if sent.provoking or via:
            return reply
        raise PeerLostError(
            f"{sent.name} (message {sent.number}) to {self.peer_address} got {packet.failure}"
        )

    async def ask(self, payload: Element, *, provoking: bool = False, signing: Signing = "valid") -> Message:
        """Send a request and return its logical answer, which has no name if none came."""
        return await self.post(payload, provoking=provoking, signing=signing)

    def queue_post(self, payload: Element, *, answering: Message | None = None) -> None:
        self._queued_sends.append(lambda: self.post(copy.deepcopy(payload), answering=answering))

    # Receiving

    async def receive(self, packet: Packet) -> bytes:
        message = Message(
            raw=packet.raw, sender=self.peer, time=self.clock.now(), path=packet.path, headers=packet.headers
        )
        await self._match_to_request(message, packet)
        self.record(message)
        reply = self._respond(message)
        return b"" if reply is None else self._reply(message, reply)

    @abstractmethod
    async def _match_to_request(self, message: Message, packet: Packet) -> None:
        """Work out, before it is judged, what an incoming request answers."""

    def _reply(self, request: Message, payload: Element) -> bytes:
        return self.record_sent(self.serialize(payload), reply_to=request).raw

    def received(
        self, name: str, where: Callable[[Message], object] | None = None, *, after: int | None = None
    ) -> list[Message]:
        """The peer's messages of this name since `after`; by default since the case began."""
        found = self.transcript.sent(self.peer, name, after=self.case_start if after is None else after)
        return [each for each in found if where is None or where(each)]

    def missing_message(
        self, request: Message | None = None, what: str = "answer", within: timedelta | None = None
    ) -> Message:
        seconds = (within or self.settings.timeout).total_seconds()
        return Message(
            raw=b"",
            sender=self.peer,
            time=self.clock.now(),
            answers=request,
            failure=f"no {what} within {seconds:g} s",
        )

    async def expect(
        self,
        name: str,
        where: Callable[[Message], object] | None = None,
        *,
        after: Message | None = None,
    ) -> Message:
        """The first such message from the peer, or one with no name if none comes in time."""
        found = await self.wait_until(
            lambda: self.received(name, where, after=after.number if after else None)
        )
        return found[0] if found else self.missing_message(after, "such " + name if where else name)

    async def wait_until(self, condition: Callable[[], _T], within: timedelta | None = None) -> _T:
        """Keep up the suite's side of the protocol until the condition holds or the time is up."""
        deadline = (
            self.clock.monotonic() + (self.settings.timeout if within is None else within).total_seconds()
        )
        while True:
            while (
                self._queued_sends
                and self.clock.monotonic() < deadline + self.settings.timeout.total_seconds()
            ):
                await self._queued_sends.popleft()()
            self._message_arrived.clear()
            left = timedelta(seconds=deadline - self.clock.monotonic())
            if (result := condition()) or left <= ZERO:
                return result
            await self._idle(left)

    async def pause(self, length: timedelta) -> None:
        await self.wait_until(lambda: False, length)

    async def _idle(self, longest: timedelta) -> None:
        await self.clock.wait(self._message_arrived, longest)

    # The report service, which is the same in both roles

    def _respond_to_reports(self, message: Message, offer: list[Element]) -> Element | None:
        ven, request_id = xml.ven(self.ven_id), message.request_id
        if message.name == "oadrRegisterReport":
            return xml.reply("oadrRegisteredReport", request_id, ven)
        if message.name == "oadrUpdateReport":
            return xml.reply("oadrUpdatedReport", request_id, ven)
        if message.name not in ("oadrCreateReport", "oadrCancelReport", "oadrRegisteredReport"):
            return None
        known = {each.findtext(qualified("ei:reportSpecifierID")) for each in offer}
        ended = self.transcript.cancelled(self.peer)
        metadata = self.transcript.sent(self.role, "oadrRegisterReport")[-1:]
        requests = [
            each
            for _, each in self.transcript.requested(
                self.peer, after=metadata[0].number if metadata else None
            )
        ]
        pending = xml.pending(
            dict.fromkeys(each.id for each in requests if each.specifier in known and each.id not in ended)
        )
        if message.name == "oadrCancelReport":
            return xml.reply("oadrCanceledReport", request_id, pending, ven)
        # A peer that asks for metadata in each acknowledgement of it must not keep us going for ever.
        circular = message.answers is not None and message.answers.body.has("reportRequestID")
        for request in message.requests:
            if request.for_metadata and not circular:
                self._send_soon(xml.register_report(self.ven_id, offer, asked_as=request.id))
        sound = all(each.for_metadata or each.specifier in known for each in message.requests)
        request_id = request_id or message.body.text("eiResponse/requestID")
        return xml.reply("oadrCreatedReport", request_id, pending, ven, code=200 if sound else 452)

    def _send_soon(self, payload: Element) -> None:
        self._queued_sends.append(lambda: self.ask(payload))
