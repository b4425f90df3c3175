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
from .._errors import DatabaseUnavailable, Rejected
from .._handlers import Tasks, log
from .._model._ven_cache import CachedVen
from .._store import _outbox
from .._store._outbox import QueuedMessage
from ._events import build_event_list, has_unsent_events
from ._polling import URGENT, abandon_message
from ._router import SERVICES

Send = Callable[[CachedVen, Message], Awaitable[Message | None]]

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
class _PushState:
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    revived: asyncio.Event = field(default_factory=asyncio.Event)


class Pusher:
    """Pushes to VENs. Each that has something waiting gets a task, which ends when all is answered."""

    def __init__(self, node: Node, send: Send, is_leader: Callable[[], bool], tasks: Tasks) -> None:
        self._node = node
        self._send = send
        self._is_leader = is_leader
        self._tasks = tasks
        self._pushes: dict[CachedVen, _PushState] = {}
        self._first_tries = asyncio.Semaphore(_AT_ONCE)
        self._retries = asyncio.Semaphore(_RETRIES_AT_ONCE)

    def wake(self, vens: Iterable[CachedVen], *, revived: bool = False) -> None:
        """Push what waits for these VENs. With `revived` they may be back, and skip their back-off."""
        if not self._is_leader():
            return
        for ven in vens:
            if push := self._pushes.get(ven):
                push.changed.set()
                if revived:
                    push.revived.set()
            elif ven.is_pushed_to and (
                min(ven.next_message_due, ven.events_resend_due) < math.inf
                or has_unsent_events(self._node, ven)
            ):
                self._pushes[ven] = push = _PushState()
                self._tasks.spawn(self._serve(ven, push), f"push to {ven.ven_id}")

    async def _serve(self, ven: CachedVen, push: _PushState) -> None:
        clock, backoff, failing = self._node.clock, Backoff(), False
        try:
            while self._is_leader() and ven in self._node.ven_cache.pushed_to:
                push.changed.clear()
                push.revived.clear()
                try:
                    async with self._retries if failing else self._first_tries:
                        sent = (
                            self._is_leader()
                            and ven in self._node.ven_cache.pushed_to
                            and await self._push_next(ven)
                        )
                except (TransportError, DatabaseUnavailable) as error:
                    if not failing:
                        log.warning("cannot push to VEN %r, and will keep trying: %s", ven.ven_id, error)
                    failing = True
                    await clock.wait(push.revived, backoff.next(getattr(error, "retry_after", None)))
                    continue
                failing = False
                backoff.reset()
                if sent or push.changed.is_set():
                    continue
                if (due_at := min(ven.next_message_due, ven.events_resend_due)) == math.inf:
                    return
                wait = max(due_at - clock.monotonic(), 0) + 0.001
                await clock.wait(push.changed, timedelta(seconds=wait))
        finally:
            del self._pushes[ven]

    async def _push_next(self, ven: CachedVen) -> bool:
        node = self._node
        queue = []
        if ven.next_message_due < math.inf:
            ven.next_message_due = math.inf  # a change that comes in meanwhile lowers it again
            try:
                queue = await node.database.read(lambda connection: _outbox.of_ven(connection, ven.id))
            except BaseException:
                ven.next_message_due = -math.inf
                raise
        if queue:
            ven.next_message_due = -math.inf
        queued = next((each for each in queue if each.is_a(*URGENT)), None)
        if queued is None and has_unsent_events(node, ven) and await self._push_events(ven, always=False):
            return True
        if not queue:
            return False
        now, patience = node.clock.now(), node.settings.redeliver_after
        queued = queued or min(queue, key=lambda each: each.wait(now, patience))
        if wait := queued.wait(now, patience):
            ven.next_message_due = node.clock.monotonic() + wait.total_seconds()
            if queued.is_a(*URGENT):  # rule 309: all else waits too
                ven.events_resend_due = max(ven.events_resend_due, ven.next_message_due)
            return False
        await self._push_queued_message(ven, queued)
        return True

    async def _push_events(self, ven: CachedVen, *, always: bool) -> bool:
        message = await build_event_list(self._node, ven, None, ven.profile, always=always)
        if message is None:
            return False
        try:
            reply = await self._send(ven, message)
        except TransportError as error:
            if error.status not in _NEVER_ACCEPTED:
                ven.served_revision = 0
                raise
            log.warning("VEN %r does not take its events: %s", ven.ven_id, error)
            return True
        if isinstance(reply, schemas.CreatedEvent):  # early, but plain in meaning
            await self._take_answer(ven, reply)
        return True

    async def _push_queued_message(self, ven: CachedVen, queued: QueuedMessage) -> None:
        node, message = self._node, queued.message()
        try:
            if message is None:
                await self._push_events(ven, always=True)
            else:
                await self._exchange(ven, queued, message)
        except TransportError as error:
            if error.status not in _NEVER_ACCEPTED:
                raise
            reason, now = str(error), node.clock.now()
            await node.change(lambda connection: abandon_message(connection, queued, reason, now))
        else:
            await node.change(lambda connection: _outbox.remove(connection, [queued]))

    async def _exchange(self, ven: CachedVen, queued: QueuedMessage, message: Message) -> None:
        reply = await self._send(ven, message)
        outcome: schemas.Outcome = getattr(reply, "outcome", None) or schemas.Outcome()
        if outcome.code == Code.NOT_REGISTERED and not queued.is_a(schemas.CancelPartyRegistration):
            raise TransportError("it says that it is not registered", retryable=True)
        if expected := _ANSWERS.get(type(message)):
            # A reply belongs to its HTTP request, whatever it echoes; and some VENs send a bare oadrResponse.
            answer: Any = reply if isinstance(reply, expected) else expected()
            paired = replace(answer, outcome=replace(outcome, request_id=queued.request_id))
            await self._take_answer(ven, paired)

    async def _take_answer(self, ven: CachedVen, answer: Message) -> None:
        try:
            await SERVICES[type(answer)](self._node, ven, answer)
        except Rejected as error:
            log.warning("cannot use the reply of VEN %r to a push: %.300s", ven.ven_id, error)
