"""Chooses what a poll gets next: a queued message, the list of events, or nothing."""

import math
from datetime import datetime, timedelta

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

    def work(connection: sa.Connection) -> tuple[QueuedMessage | None, float]:
        taken, wait = None, timedelta.max
        for queued in _outbox.of_ven(connection, ven.id):
            if remaining := queued.wait(now, patience):
                wait = min(wait, remaining)
            elif queued.attempts >= _ATTEMPTS:
                abandon_message(
                    connection, queued, f"the VEN was sent it {_ATTEMPTS} times, and did not answer", now
                )
            elif taken is not None or (urgent_only and not queued.is_a(*URGENT)):
                wait = timedelta(0)
            elif queued.is_a(
                schemas.DistributeEvent, schemas.CreatedReport
            ):  # neither has an answer of its own
                _outbox.remove(connection, [taken := queued])
            else:
                _outbox.mark_sent(connection, taken := queued, now)
                wait = min(wait, patience)
        return taken, math.inf if wait == timedelta.max else monotonic + wait.total_seconds()

    ven.next_message_due = math.inf  # a change that comes in meanwhile lowers it again
    due_at = -math.inf
    try:
        # Giving up on a VEN that is leaving ends its registration, which the next poll must see.
        queued, due_at = await (
            node.change if ven.state is RegistrationState.LEAVING else node.database.write
        )(work)
    finally:
        ven.next_message_due = min(ven.next_message_due, due_at)
    if queued is None:
        return None
    return queued.message() or await build_event_list(node, ven, _OK, ven.profile, always=True)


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
