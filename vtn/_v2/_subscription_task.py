"""Produces the VTN's own reports when they fall due, and leaves them in the outbox."""

import asyncio
import math
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa

from ...schemas import Message, RegisterReport, Report, UpdateReport
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._handlers import Handler, log
from .._model import _own_reports as rules
from .._model._reports import METADATA
from .._model._request_ids import new_request_id
from .._store import _outbox, _subscriptions
from .._store._subscriptions import Subscription
from ._subscriptions import own_metadata

_AT_ONCE = 200
_HANDLER_SECONDS = 10
_QUEUED_PER_VEN = 1000  # for an absent VEN; past it the oldest reports go
_AFTER_A_FAULT = timedelta(seconds=2)


class SubscriptionTask:
    def __init__(self, node: Node, is_leader: Callable[[], bool]) -> None:
        self._node = node
        self._is_leader = is_leader
        self.changed = asyncio.Event()

    async def run(self) -> None:
        while True:
            self.changed.clear()
            try:
                wait = await self._serve_due() if self._is_leader() else None
            except DatabaseUnavailable:
                wait = _AFTER_A_FAULT
            except Exception:
                log.exception("cannot produce the VTN's reports")
                wait = _AFTER_A_FAULT
            await self._node.clock.wait(self.changed, wait)

    async def _serve_due(self) -> timedelta | None:
        soonest = await self._node.database.read(partial(_subscriptions.soonest, limit=_AT_ONCE))
        now = self._node.clock.now()
        times = [(each, each.due_at) for each in soonest if each.due_at is not None]
        if due := [self._serve(each, due_at, now) for each, due_at in times if due_at <= now]:
            await asyncio.gather(*due)
            return timedelta(0)
        return times[0][1] - now if times else None

    async def _serve(self, subscription: Subscription, due_at: datetime, now: datetime) -> None:
        node, request = self._node, subscription.request
        ven = node.ven_cache.by_key.get(subscription.ven)
        offer, handler = node.offers.get(request.specifier_id, (None, None))
        step = rules.Step(None, None, {})  # what is no longer offered ends here
        messages: list[Message] = []
        reports: list[Report] = []
        if ven is not None and request.specifier_id == METADATA:
            messages.append(own_metadata(node, now, request.report_request_id)(ven.ven_id))  # rule 311
            if not subscription.closing:
                step = rules.Step(None, rules.next_due(request, request.report_every, due_at, now), {})
        elif ven is not None and offer is not None and handler is not None:
            if "HISTORY" in offer.name:
                values = await _ask(handler, _series, ven.ven_id, *rules.history_span(request, now))
                reports = rules.history(request, offer, values or (), now)
            else:
                value = await _ask(handler, _number, ven.ven_id)
                progress, closing = subscription.progress, subscription.closing
                step = rules.take_sample(request, offer, progress, value, due_at, now, closing=closing)
                reports = [step.report] if step.report else []
            messages += [
                UpdateReport(request_id=new_request_id(subscription.id), reports=(each,), ven_id=ven.ven_id)
                for each in reports
            ]
        await node.change(partial(_store, subscription=subscription, step=step, messages=messages))


def _store(
    connection: sa.Connection, subscription: Subscription, step: rules.Step, messages: list[Message]
) -> None:
    if not _subscriptions.advance(connection, subscription, step.due_at, step.progress) or not messages:
        return
    ven, kind = subscription.ven, type(messages[0])
    if kind is RegisterReport:  # rule 306
        for other in _subscriptions.of_ven(connection, ven).values():
            if other.due_at is not None and other.request.specifier_id != METADATA:
                _subscriptions.close(connection, other, None)
    for message in messages:
        _outbox.put(connection, ven, message)
    _outbox.remove(
        connection,
        [queued for queued in _outbox.of_ven(connection, ven) if queued.is_a(kind)][:-_QUEUED_PER_VEN],
    )


async def _ask(handler: Handler, convert: Callable[[Any], Any], ven_id: str, *arguments: object) -> Any:
    try:
        async with asyncio.timeout(_HANDLER_SECONDS):
            return convert(await handler.call(ven_id, *arguments))
    except Exception:
        log.exception(
            "report handler %s failed for VEN %r, which gets a value of bad quality", handler.name, ven_id
        )
        return None


def _number(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value)


def _series(values: Any) -> list[tuple[datetime, float | None]]:
    series = [(moment, _number(value)) for moment, value in values]
    if any(moment.utcoffset() is None for moment, _ in series):
        raise ValueError("each time in a history needs a time zone")
    return series
