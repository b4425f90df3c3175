"""Delivers to VENs that do not poll: in order, with retries, and so that a dead one delays no other."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from ... import schemas
from ...schemas import Code, Message
from ...transport import Backoff, TransportError
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._handlers import Tasks, log
from .._model._ven_cache import KnownVen
from .._store import _outbox
from .._store._outbox import Mail
from ._events import distribution, has_news
from ._polling import URGENT, give_up
from ._rejection import Rejected
from ._router import SERVICES

Send = Callable[[KnownVen, Message], Awaitable[Message | None]]

_AT_ONCE = 500
_RETRIES_AT_ONCE = 100
_NEVER_ACCEPTED = (400, 404, 405, 406, 413, 501)  # statuses after which a request must not be repeated
_ANSWERS: dict[type[Message], type[Message]] = {
    schemas.RegisterReport: schemas.RegisteredReport,
    schemas.CreateReport: schemas.CreatedReport,
    schemas.UpdateReport: schemas.UpdatedReport,
    schemas.CancelReport: schemas.CanceledReport,
    schemas.CancelPartyRegistration: schemas.CanceledPartyRegistration,
}


@dataclass(slots=True)
class _Courier:
    news: asyncio.Event = field(default_factory=asyncio.Event)
    revived: asyncio.Event = field(default_factory=asyncio.Event)


class Pusher:
    """Each VEN that has something waiting gets a task, which ends when all of it is answered."""

    def __init__(self, node: Node, send: Send, is_leader: Callable[[], bool], tasks: Tasks) -> None:
        self._node = node
        self._send = send
        self._is_leader = is_leader
        self._tasks = tasks
        self._couriers: dict[KnownVen, _Courier] = {}
        self._first_tries = asyncio.Semaphore(_AT_ONCE)
        self._retries = asyncio.Semaphore(_RETRIES_AT_ONCE)

    def consider(self, vens: Iterable[KnownVen], *, revived: bool = False) -> None:
        """`revived` says that these may be reachable again, so that they need not sit out their back-off."""
        if not self._is_leader():
            return
        for ven in vens:
            if courier := self._couriers.get(ven):
                courier.news.set()
                if revived:
                    courier.revived.set()
            elif ven.is_pushed_to and (
                min(ven.mail_at, ven.resend_at) < math.inf or has_news(self._node, ven)
            ):
                self._couriers[ven] = courier = _Courier()
                self._tasks.spawn(self._serve(ven, courier), f"push to {ven.ven_id}")

    async def _serve(self, ven: KnownVen, courier: _Courier) -> None:
        clock, backoff, failing = self._node.clock, Backoff(), False
        try:
            while self._is_leader() and ven in self._node.fleet.pushed_to:
                courier.news.clear()
                courier.revived.clear()
                try:
                    async with self._retries if failing else self._first_tries:
                        sent = (
                            self._is_leader()
                            and ven in self._node.fleet.pushed_to
                            and await self._push_next(ven)
                        )
                except (TransportError, DatabaseUnavailable) as error:
                    if not failing:
                        log.warning("cannot push to VEN %r, and will keep trying: %s", ven.ven_id, error)
                    failing = True
                    await clock.wait(courier.revived, backoff.next(getattr(error, "retry_after", None)))
                    continue
                failing = False
                backoff.reset()
                if sent or courier.news.is_set():
                    continue
                if (due_at := min(ven.mail_at, ven.resend_at)) == math.inf:
                    return
                wait = max(due_at - clock.monotonic(), 0) + 0.001
                await clock.wait(courier.news, timedelta(seconds=wait))
        finally:
            del self._couriers[ven]

    async def _push_next(self, ven: KnownVen) -> bool:
        node = self._node
        mails = []
        if ven.mail_at < math.inf:
            ven.mail_at = math.inf  # news that comes in meanwhile lowers it again
            try:
                mails = await node.database.read(lambda connection: _outbox.of_ven(connection, ven.id))
            except BaseException:
                ven.mail_at = -math.inf
                raise
        if mails:
            ven.mail_at = -math.inf
        mail = next((each for each in mails if each.is_a(*URGENT)), None)
        if mail is None and has_news(node, ven) and await self._push_events(ven, always=False):
            return True
        mail = mail or next(iter(mails), None)
        if mail is None:
            return False
        if wait := mail.wait(node.clock.now(), node.settings.redeliver_after):  # rule 309: all else waits too
            ven.mail_at = node.clock.monotonic() + wait.total_seconds()
            ven.resend_at = max(ven.resend_at, ven.mail_at)
            return False
        await self._push_mail(ven, mail)
        return True

    async def _push_events(self, ven: KnownVen, *, always: bool) -> bool:
        message = await distribution(self._node, ven, None, ven.profile, always=always)
        if message is None:
            return False
        try:
            reply = await self._send(ven, message)
        except TransportError as error:
            if error.status not in _NEVER_ACCEPTED:
                ven.served = 0
                raise
            log.warning("VEN %r does not take its events: %s", ven.ven_id, error)
            return True
        if isinstance(reply, schemas.CreatedEvent):  # early, but plain in meaning
            await self._take_answer(ven, reply)
        return True

    async def _push_mail(self, ven: KnownVen, mail: Mail) -> None:
        node, message = self._node, mail.message()
        try:
            if message is None:
                await self._push_events(ven, always=True)
            else:
                await self._exchange(ven, mail, message)
        except TransportError as error:
            if error.status not in _NEVER_ACCEPTED:
                raise
            reason, now = str(error), node.clock.now()
            await node.change(lambda connection: give_up(connection, mail, reason, now))
        else:
            await node.change(lambda connection: _outbox.remove(connection, [mail]))

    async def _exchange(self, ven: KnownVen, mail: Mail, message: Message) -> None:
        reply = await self._send(ven, message)
        outcome: schemas.Outcome = getattr(reply, "outcome", None) or schemas.Outcome()
        if outcome.code == Code.NOT_REGISTERED and not mail.is_a(schemas.CancelPartyRegistration):
            raise TransportError("it says that it is not registered", retryable=True)
        if expected := _ANSWERS.get(type(message)):
            # A reply belongs to its HTTP request, whatever it echoes; and some VENs send a bare oadrResponse.
            answer: Any = reply if isinstance(reply, expected) else expected()
            paired = replace(answer, outcome=replace(outcome, request_id=mail.request_id))
            await self._take_answer(ven, paired)

    async def _take_answer(self, ven: KnownVen, answer: Message) -> None:
        try:
            await SERVICES[type(answer)](self._node, ven, answer)
        except Rejected as error:
            log.warning("cannot use the reply of VEN %r to a push: %.300s", ven.ven_id, error)
