"""The EiOpt service: opts for one event, and opt schedules."""

from dataclasses import replace

import sqlalchemy as sa

from ...schemas import CanceledOpt, CancelOpt, Code, CreatedOpt, CreateOpt, Message
from .._cluster._replica import Node
from .._errors import Rejected
from .._model._answers import NO_ANSWER, Answer
from .._model._ven_cache import CachedVen
from .._records import OptSchedule
from .._store import _answers, _opts
from ._event_rules import check_version
from ._events import find_event
from ._opt_rules import apply_opt, check_opt
from ._rejection import success


async def create_opt(node: Node, ven: CachedVen, request: CreateOpt) -> Message:
    check_opt(request, ven)
    now, handlers = node.clock.now(), node.handlers
    content = replace(request, request_id="")  # a retry may bear a new one
    if request.event is None:
        if await node.database.write(lambda connection: _opts.add(connection, ven.id, content, None, now)):
            handlers.notify(handlers.opt_schedule, _opts.schedule_of(request, now), ven.ven_id)
        return CreatedOpt(outcome=success(request), opt_id=request.opt_id)

    event_id = request.event.event_id
    stored = check_version(await find_event(node, event_id), ven, event_id, request.event.modification_number)

    def work(connection: sa.Connection) -> Answer | None:
        pair = (stored.id, ven.id)
        locked = _answers.load(connection, [pair], lock=True)
        before = locked.get(pair, NO_ANSWER)
        after = apply_opt(before, stored, ven, request, now)
        _opts.add(connection, ven.id, content, stored.id, now)
        if after == before:
            return None
        _answers.save(connection, {pair: after}, locked)
        return after

    if answer := await node.database._write_for_cluster(work):
        handlers.notify(handlers.opt, answer.record(event_id, ven.ven_id), ven.ven_id)
    return CreatedOpt(outcome=success(request), opt_id=request.opt_id)


async def cancel_opt(node: Node, ven: CachedVen, request: CancelOpt) -> Message:
    now = node.clock.now()

    def work(connection: sa.Connection) -> list[OptSchedule]:
        binding = _opts.with_id(connection, ven.id, request.opt_id, now)
        if not binding:
            raise Rejected(Code.INVALID_ID, f"this VEN has sent no opt {request.opt_id!r}")  # rule 208
        if all(binding):  # rule 211
            raise Rejected(Code.NOT_ALLOWED, "an opt for a pending or active event is changed by another opt")
        return _opts.cancel(connection, ven.id, request.opt_id, now)

    for schedule in await node.database.write(work):
        node.handlers.notify(node.handlers.opt_schedule, schedule, ven.ven_id)
    return CanceledOpt(outcome=success(request), opt_id=request.opt_id)
