"""Sends the queued webhook calls. One node does it, under a lease, and each call is made at least once.

A subscription's calls go in order, and one that fails holds up only that subscription. Whether the
subscriber may still see the object is decided again just before each call.
"""

import asyncio
from dataclasses import replace
from datetime import timedelta
from functools import partial

import sqlalchemy as sa

from ...schemas import EventStatus
from ...schemas.v3._codec import format_json, write_notification
from .._cluster._leases import Leases
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._handlers import Tasks, log
from .._model._documents import Document
from .._model._event_cache import StoredEvent, union
from .._store import _events, _webhook_calls
from .._store._webhook_calls import WebhookCall
from ._answers import imply_answers
from ._callbacks import CallbackClient, CallbackFailed
from ._notifications import find_subscriber, list_callbacks, list_calls_for_events, show_to_subscriber

_LEASE = "vtn.webhooks"
_SWEEP = timedelta(seconds=5)  # for calls that another node queued, and for a lease that has come free
_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(hours=1)
_GIVE_UP_AFTER = timedelta(days=1)
_AT_ONCE = 400


class WebhookSender:
    def __init__(self, node: Node, leases: Leases, callbacks: CallbackClient) -> None:
        self._node, self._leases, self._callbacks = node, leases, callbacks
        self.tasks = Tasks(node.clock)
        self._sending: set[int] = set()  # subscriptions
        self._followed: int | None = None
        self.work_waiting = asyncio.Event()
        self.sent = self.failed = 0

    def start(self) -> None:
        self.tasks.spawn(self._run(), "webhooks")

    async def stop(self) -> None:
        await self.tasks.stop()

    async def _run(self) -> None:
        node = self._node
        while True:
            self.work_waiting.clear()
            try:
                if node.documents.subscriptions and await self._leases.hold(_LEASE):
                    await self._queue_calls_for_events()
                    await self._start_due_calls()
            except DatabaseUnavailable:
                pass  # the node has logged it
            except Exception:
                log.exception("cannot send webhooks")
            await node.clock.wait(self.work_waiting, _SWEEP if node.documents.subscriptions else None)

    async def _queue_calls_for_events(self) -> None:
        """Turn the change log's new event versions into calls. The log is written in each event's commit."""
        node = self._node
        upto = node.sequence
        if upto is None or upto == self._followed:
            return
        after, events = await node.database.read(partial(_webhook_calls.load_changed_events, upto=upto))
        calls = list(list_calls_for_events(node, events))

        def work(connection: sa.Connection) -> None:
            if _webhook_calls.advance_events_cursor(connection, after, upto):
                _webhook_calls.add(connection, calls, node.clock.now())

        if after < upto:
            await node.database.write_unlocked(work)
        self._followed = upto

    async def _start_due_calls(self) -> None:
        node = self._node
        wanted = partial(_webhook_calls.list_due, now=node.clock.now(), limit=_AT_ONCE + len(self._sending))
        for key in await node.database.read(wanted):
            if key not in self._sending and len(self._sending) < _AT_ONCE:
                self._sending.add(key)
                self.tasks.spawn(self._send_in_order(key), f"webhook {key}")

    async def _send_in_order(self, key: int) -> None:
        node, is_crowded = self._node, len(self._sending) >= _AT_ONCE
        try:
            while self._leases.is_held(_LEASE):
                call = await node.database.read(partial(_webhook_calls.load_next, subscription=key))
                if call is None or not await self._attempt(call):
                    break
        except DatabaseUnavailable:
            pass
        finally:
            self._sending.discard(key)
            if is_crowded:
                self.work_waiting.set()

    async def _attempt(self, call: WebhookCall) -> bool:
        """Make one call, and say whether the next may follow."""
        node = self._node
        try:
            await node.refresh()
            if subscription := node.documents.by_key.get(call.subscription):
                await self._send(subscription, call)
        except CallbackFailed as error:
            self.failed += 1
            now, cause = node.clock.now(), str(error)
            wait = min(_FIRST_RETRY * 2 ** min(call.attempts, 20), _LONGEST_RETRY)
            if not call.attempts:
                log.warning(
                    "the webhook of subscription %s failed: %s",
                    subscription and subscription.object_id,
                    cause,
                )
            work = partial(
                _webhook_calls.postpone,
                call=call,
                until=now + wait,
                cause=cause,
                drop_before=now - _GIVE_UP_AFTER,
            )
            await node.database.write_unlocked(work)
            return False
        await node.database.write_unlocked(partial(_webhook_calls.remove, call=call))
        return True

    async def _send(self, subscription: Document, call: WebhookCall) -> None:
        node = self._node
        subject: Document | StoredEvent | None = call.document
        if call.event is not None:
            subject = next(iter(await node.database.read(partial(_events.load, keys=[call.event]))), None)
            if subject and call.operation == "DELETE":
                subject = _as_it_stood(subject)
        callbacks = list_callbacks(
            subscription, call.document.kind if call.document else "EVENT", call.operation
        )
        thing = subject and call.url in callbacks and show_to_subscriber(node, subscription, subject)
        if not thing:
            return
        body = format_json(write_notification(thing, call.operation, subscription.profile))
        await self._callbacks.notify(call.url, body, callbacks[call.url])
        self.sent += 1
        subscriber = find_subscriber(node, subscription)
        stored = _find_copy(node, subject) if isinstance(subject, Document) else subject
        if stored and call.operation != "DELETE" and subscriber and subscriber.ven:
            await imply_answers(node, subscriber.ven, [stored])


def _find_copy(node: Node, sent: Document) -> StoredEvent | None:
    """Return the row that takes a posted event's answers, unless the event has changed since."""
    current = node.documents.by_kind[sent.kind].get(sent.object_id) if sent.kind == "EVENT" else None
    if current is None or current.json != sent.json:
        return None
    return node.event_cache.by_id.get(current.mirror_id or "")


def _as_it_stood(stored: StoredEvent) -> StoredEvent:
    """Return a cancelled or re-aimed event as those who are losing it last saw it."""
    return StoredEvent.encode(
        replace(stored.event, status=EventStatus.FAR),
        id=stored.id,
        targets=union(stored.targets, stored.former_targets or stored.targets),
        live_until=stored.live_until,
    )
