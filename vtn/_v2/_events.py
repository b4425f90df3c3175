"""The EiEvent service: lists of events out, and answers in."""

import math
import random
from dataclasses import replace
from datetime import datetime

import sqlalchemy as sa

from ...schemas import (
    Code,
    CreatedEvent,
    DistributeEvent,
    EventResponse,
    Message,
    Outcome,
    Profile,
    RequestEvent,
    Response,
)
from .._cluster._replica import Node
from .._errors import Rejected
from .._handlers import log
from .._model._answers import NO_ANSWER, Answer, is_acknowledged, is_repeat
from .._model._event_cache import StoredEvent
from .._model._ven_cache import CachedVen
from .._records import EventAnswer
from .._store import _answers, _changes, _events
from .._store._answers import Pair
from . import _event_rules as rules
from ._rejection import invalid_part_refusals, partly_rejected, success

_Submission = tuple[CachedVen, list[tuple[StoredEvent, EventResponse]], datetime]


async def request_event(node: Node, ven: CachedVen, request: RequestEvent, profile: Profile) -> Message:
    profile = Profile.A if Profile.A in (profile, ven.profile) else Profile.B
    message = await build_event_list(
        node, ven, success(request), profile, always=True, limit=request.reply_limit
    )
    assert message is not None
    return message


def has_unsent_events(node: Node, ven: CachedVen) -> bool:
    """Whether the VEN may need its list of events. It asks only this node's memory."""
    if node.clock.monotonic() >= ven.events_resend_due:
        return True
    if ven.served_revision != node.event_cache.revision:
        events = rules.events_of(node.event_cache, ven, ven.profile, node.clock.now())
        if any(stored.revision > ven.served_revision for stored in events):
            return True
        ven.served_revision = node.event_cache.revision
    return False


async def build_event_list(
    node: Node,
    ven: CachedVen,
    outcome: Outcome | None,
    profile: Profile | None,
    *,
    always: bool = False,
    limit: int | None = None,
) -> DistributeEvent | None:
    """The VEN's complete list, or None if it has nothing new (rule 502) and no answer is overdue."""
    # Another node may just have sent a newer list, and the VEN cancels whatever this one leaves out.
    for has_caught_up in (False, True):
        now, revision, sequence = node.clock.now(), node.event_cache.revision, node.sequence
        events = rules.events_of(node.event_cache, ven, profile, now)
        latest, answers = await node.database._read_each(
            _load_answers, [(each.id, ven.id) for each in events]
        )
        if latest == sequence or has_caught_up:
            break
        await node.catch_up()
    events = rules.select_listed_events(events, ven, answers, now)
    unheard = [each for each in events if not is_acknowledged(each, ven, answers.get(each.id, NO_ANSWER))]
    unanswered = tuple(each.id for each in unheard if each.event.response_required)
    is_due = always or any(each.revision > ven.served_revision for each in unheard)
    is_repeat = not is_due and bool(unanswered) and node.clock.monotonic() >= ven.events_resend_due  # rule 52
    is_due = is_due or is_repeat
    if limit is None or limit >= len(events):
        ven.served_revision, ven.unanswered = revision, unanswered
        if not unanswered:
            ven.events_resend_due = math.inf
        elif is_due or ven.events_resend_due == math.inf:
            ven.events_resend_due = node.clock.monotonic() + node.settings.redeliver_after.total_seconds()
    if not is_due:
        return None
    listed = [rules.as_sent(stored, ven, profile, now) for stored in events[:limit]]  # rule 27
    if is_repeat:  # pyoadr-ven cannot read this optional element, and would never learn of a cancellation
        listed = [replace(each, modified_at=None) for each in listed]
    return DistributeEvent(
        outcome=outcome,  # rule 40
        request_id=f"vtn-{random.getrandbits(128):032x}",  # rule 41; no secret, so no system call
        vtn_id=node.settings.vtn_id,
        events=tuple(listed),
    )


def _load_answers(connection: sa.Connection, wanted: list[list[Pair]]) -> list[tuple[int, dict[int, Answer]]]:
    latest = _changes.latest(connection)
    found = _answers.load(connection, {pair for pairs in wanted for pair in pairs})
    return [(latest, {pair[0]: found[pair] for pair in pairs if pair in found}) for pairs in wanted]


async def find_event(node: Node, event_id: str) -> StoredEvent | None:
    """Look an event up, in the database if it ended too long ago to be cached. A late answer still counts."""
    return node.event_cache.by_id.get(event_id) or await node.database._read_each(_load_events, event_id)


def _load_events(connection: sa.Connection, event_ids: list[str]) -> list[StoredEvent | None]:
    found = _events.find_all(connection, event_ids)
    return [found.get(event_id) for event_id in event_ids]


async def created_event(node: Node, ven: CachedVen, message: CreatedEvent) -> Message:
    responses = []
    refusals = invalid_part_refusals(message)
    if not message.outcome.ok:  # rule 25
        outcome = message.outcome
        is_suspect = outcome.code == Code.INVALID_ID and node.settings.vtn_id.islower()
        log.warning(
            "VEN %r refused its events with %d: %.300r%s",
            ven.ven_id,
            outcome.code,
            outcome.description,
            "; openleadr's client does so unless the vtnID has a capital letter" if is_suspect else "",
        )
    else:
        for response in message.responses:
            stored = await find_event(node, response.event_id)
            try:
                stored = rules.check_version(stored, ven, response.event_id, response.modification_number)
            except Rejected as refusal:
                refusals.append(refusal)
            else:
                responses.append((stored, response))
    if responses:
        waiting, revision = ven.unanswered, ven.served_revision
        for answer in await node.database._write_each(_store_answers, (ven, responses, node.clock.now())):
            node.handlers.notify(node.handlers.opt, answer, ven.ven_id)
        if ven.unanswered is waiting and ven.served_revision == revision:  # no newer list went out meanwhile
            done = {stored.id for stored, _ in responses}
            ven.unanswered = tuple(key for key in waiting if key not in done)
            if not ven.unanswered:
                ven.events_resend_due = math.inf
    if refusals:
        raise partly_rejected(refusals, len(responses), "answers")
    return Response(outcome=success(message), ven_id=ven.ven_id)


def _store_answers(connection: sa.Connection, submissions: list[_Submission]) -> list[list[EventAnswer]]:
    pairs = {(stored.id, ven.id) for ven, responses, _ in submissions for stored, _ in responses}
    locked = _answers.load(connection, pairs, lock=True)
    changed: dict[Pair, Answer] = {}
    results = []
    for ven, responses, now in submissions:
        new_answers = []
        for stored, response in responses:
            pair, event_id = (stored.id, ven.id), stored.event_id
            before = changed.get(pair) or locked.get(pair, NO_ANSWER)
            after = rules.apply_response(before, stored, ven, response, now)
            if after != before:
                changed[pair] = after
                if not is_repeat(before, after):
                    new_answers.append(after.record(event_id, ven.ven_id))
        results.append(new_answers)
    _answers.save(connection, changed, locked)
    return results
