"""Answers to events. OpenADR 3 has none, so delivery counts as acceptance until a report says otherwise.

Without that, trading would take every 3.x site for silent, and call reserves on top of it.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from ...schemas import Code, Opt
from ...schemas.v3._report_mapping import OptAnswer
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._model._answers import NO_ANSWER, Answer, is_cancelled_for
from .._model._event_cache import StoredEvent
from .._model._ven_cache import CachedVen
from .._records import EventAnswer
from .._store import _answers


class Reply(NamedTuple):
    """What one VEN has just shown of one event: that it has it, and perhaps its opts."""

    stored: StoredEvent
    ven: CachedVen
    opts: Sequence[OptAnswer]
    now: datetime


async def imply_answers(node: Node, ven: CachedVen, delivered: Sequence[StoredEvent]) -> bool:
    """Record that the VEN has these versions, once for each. Say whether the record is now up to date."""
    now, noted = node.clock.now(), ven.delivered_versions
    current = [
        each
        for each in delivered
        if each.event.response_required and not (each.live_until and each.live_until < now)
    ]
    fresh = [each for each in current if (each.id, each.event.modification_number) not in noted]
    if fresh:
        try:
            changed = await node.database._write_each(
                store_replies, [Reply(each, ven, (), now) for each in fresh]
            )
        except DatabaseUnavailable:  # the VEN is better off with its events, and the next poll tries again
            return False
        live = {each.id for each in node.event_cache.events_for(ven, now)}
        versions = {*noted, *((each.id, each.event.modification_number) for each in fresh)}
        ven.delivered_versions = tuple(version for version in versions if version[0] in live)
        announce_answers(node, changed)
    return True


def announce_answers(node: Node, answers: Sequence[EventAnswer]) -> None:
    for answer in answers:
        node.handlers.notify(node.handlers.opt, answer, answer.ven_id)


def store_replies(connection: sa.Connection, batches: list[list[Reply]]) -> list[list[EventAnswer]]:
    """Store what each batch of replies changes, and return the answers that have changed."""
    pairs = {(reply.stored.id, reply.ven.id) for replies in batches for reply in replies}
    locked = _answers.load(connection, pairs, lock=True)
    changed: dict[_answers.Pair, Answer] = {}
    results: list[list[EventAnswer]] = []
    for replies in batches:
        results.append([])
        for reply in replies:
            pair = reply.stored.id, reply.ven.id
            before = changed.get(pair) or locked.get(pair, NO_ANSWER)
            if (after := _apply_reply(before, reply)) != before:
                changed[pair] = after
                results[-1].append(after.record(reply.stored.event.event_id, reply.ven.ven_id))
    _answers.save(connection, changed, locked)
    return results


def _apply_reply(answer: Answer, reply: Reply) -> Answer:
    stored, ven, version = reply.stored, reply.ven, reply.stored.event.modification_number
    if is_cancelled_for(stored, ven) or version < (answer.modification_number or 0):
        return answer
    if answer.modification_number != version or answer.registration_id != ven.registration_id:
        # An opt-out stands through later versions, as in 2.0b. A refusal was of one version only.
        stays_out = answer.override is Opt.OUT
        answer = Answer(
            modification_number=version,
            registration_id=ven.registration_id,
            opt=Opt.IN,
            override=Opt.OUT if stays_out else None,
            resource_opts=answer.resource_opts,
            reason=answer.reason if stays_out else None,
            answered_at=reply.now,
        )
    for opt in reply.opts:
        answer = replace(_apply_opt(answer, opt, reply), answered_at=reply.now)
    return answer


def _apply_opt(answer: Answer, opt: OptAnswer, reply: Reply) -> Answer:
    stored, ven, reason = reply.stored, reply.ven, opt.reason and opt.reason[:500]
    is_current = opt.modification_number in (None, stored.event.modification_number)
    if opt.code not in (None, Code.OK):
        refusal = replace(
            answer, opt=Opt.OUT, code=opt.code, description=reason, override=None, resource_opts={}
        )
        return refusal if is_current else answer
    if not is_current and (opt.opt is Opt.IN or answer.code is not None):
        return answer  # it has been overtaken, or accepts what the VEN has not seen
    answer = replace(answer, code=Code.OK, opt=Opt.IN, description=None, reason=reason)
    targeted = stored.event.target.resource_ids or ven.resources
    # A foreign VEN reports its state under its meter's name, and that stands for all of it.
    if opt.resource_name is None or (opt.resource_name not in targeted and opt.modification_number is None):
        return replace(answer, override=opt.opt, resource_opts={})
    opts = {**answer.resource_opts, opt.resource_name: opt.opt}
    if targeted and all(opts.get(resource) is opt.opt for resource in targeted):
        return replace(answer, override=opt.opt, resource_opts=opts)
    return replace(answer, resource_opts=opts)
