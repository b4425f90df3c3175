"""Chooses what a poll gets next: a queued message, the list of events, or nothing."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from ... import schemas
from ...schemas import Message, Outcome
from .._cluster._replica import Node
from .._handlers import log
from .._model._states import RegistrationState
from .._model._ven_cache import CachedVen
from .._records import RequestState
from .._store import _outbox, _reports, _vens
from .._store._outbox import QueuedMessage
from ._events import build_event_list, has_unsent_events

_ATTEMPTS = 5
_OK = Outcome(description="OK")
# These go ahead of events (rule 309). The rest must not, as some VENs take only one message a round.
URGENT = (schemas.RegisterReport, schemas.CancelPartyRegistration, schemas.RequestReregistration)
_UNANSWERED = (schemas.DistributeEvent, schemas.CreatedReport)  # neither has an answer of its own


class _Choice(NamedTuple):
    taken: QueuedMessage | None
    abandoned: list[QueuedMessage]
    seconds_until_next: float


async def next_for_poll(node: Node, ven: CachedVen) -> Message | None:
    if has_unsent_events(node, ven):
        message = await _take_queued_message(node, ven, urgent_only=True) or await build_event_list(
            node, ven, _OK, ven.profile
        )
        if message is not None:
            return message
    return await _take_queued_message(node, ven, urgent_only=False)


async def _take_queued_message(node: Node, ven: CachedVen, *, urgent_only: bool) -> Message | None:
    monotonic, now, patience = node.clock.monotonic(), node.clock.now(), node.settings.redeliver_after
    if monotonic < ven.next_message_due:
        return None

    def take(connection: sa.Connection) -> _Choice:
        choice = _choose(_outbox.of_ven(connection, ven.id), now, patience, urgent_only=urgent_only)
        for queued in choice.abandoned:
            abandon_message(
                connection, queued, f"the VEN was sent it {_ATTEMPTS} times, and did not answer", now
            )
        if choice.taken is not None and choice.taken.is_a(*_UNANSWERED):
            _outbox.remove(connection, [choice.taken])
        elif choice.taken is not None:
            _outbox.mark_sent(connection, choice.taken, now)
        return choice

    ven.next_message_due = math.inf  # a change that comes in meanwhile lowers it again
    due_at = -math.inf
    try:
        # A look is only a read, so that a poll with nothing due is answered while writes fail.
        queue = await node.database._read_each(_outbox.of_each, ven.id)
        choice = _choose(queue, now, patience, urgent_only=urgent_only)
        if choice.taken or choice.abandoned:
            # Giving up on a VEN that is leaving ends its registration, which the next poll must see.
            is_leaving = ven.state is RegistrationState.LEAVING
            choice = await (node.change if is_leaving else node.database.write)(take)
        due_at = monotonic + choice.seconds_until_next
    finally:
        ven.next_message_due = min(ven.next_message_due, due_at)
    if choice.taken is None:
        return None
    return choice.taken.message() or await build_event_list(node, ven, _OK, ven.profile, always=True)


def _choose(queue: list[QueuedMessage], now: datetime, patience: timedelta, *, urgent_only: bool) -> _Choice:
    taken, abandoned, wait = None, [], math.inf
    for queued in queue:
        if remaining := queued.wait(now, patience):
            wait = min(wait, remaining.total_seconds())
        elif queued.attempts >= _ATTEMPTS:
            abandoned.append(queued)
        elif taken is not None or (urgent_only and not queued.is_a(*URGENT)):
            wait = 0
        else:
            taken = queued
            if not queued.is_a(*_UNANSWERED):
                wait = min(wait, patience.total_seconds())
    return _Choice(taken, abandoned, wait)


def abandon_message(connection: sa.Connection, queued: QueuedMessage, reason: str, now: datetime) -> None:
    ven = _vens.find(connection, "id", queued.ven)
    if ven is None:
        return
    log.warning("giving up on oadr%s for VEN %r: %s", queued.kind, ven.ven_id, reason)
    _outbox.remove(connection, [queued])
    if queued.is_a(schemas.CancelPartyRegistration) and ven.state is RegistrationState.LEAVING:
        _vens.unregister(connection, ven)
    elif queued.is_a(schemas.CreateReport):
        requests = _reports.requests_of(connection, ven.id)
        lost = [
            each
            for each in requests
            if each.state == RequestState.REQUESTED and each.was_asked_in(queued.request_id)
        ]
        _reports.set_state(connection, lost, RequestState.REFUSED, now, reason)
