"""Copies the VENs' answers to their assignments."""

import asyncio
from collections.abc import Sequence
from datetime import datetime

from ...schemas import Opt
from ...vtn import EventAnswer
from .._model._access import SYSTEM
from .._model._trades import Assignment, Order
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._stale import mark_stale
from ._event_ids import order_of


class AnswerRecorder:
    """Records answers as they come. Those that arrive together share a commit.

    An answer that a crash keeps from being recorded is found by the order's next check.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._answered: set[str] = set()
        self._wake = context.add_loop(self._record_waiting)
        context.on_attach(lambda vtn: vtn.on_opt(self._note))

    async def _note(self, answer: EventAnswer) -> None:
        if order_of(answer.event_id):
            self._answered.add(answer.event_id)
            self._wake.set()

    async def _record_waiting(self) -> datetime | None:
        ids, self._answered = self._answered, set()
        if ids:
            try:
                await _catch_up(self._context, db.among(db.assignments.c.id, ids))
            except Exception:
                self._answered |= ids
                raise
        return None


async def catch_up_on_answers(context: Context, order: Order) -> None:
    """Bring an order's assignments into line with the answers that the VTN holds."""
    await _catch_up(context, db.assignments.c.order_id == order.id)


async def record_answers(context: Context, assignments: Sequence[Assignment]) -> list[Assignment]:
    """Bring assignments into line with the answers that the VTN holds, and return them as they then stand."""
    stored = await context.vtn.event_answers([each.id for each in assignments])
    answers = {
        each.id: answer
        for each in assignments
        for answer in stored.get(each.id, ())
        if answer.ven_id == each.ven_id
    }
    by_resource = [
        each.site_id for each in assignments if each.id in answers and answers[each.id].resource_opts
    ]
    sites = await context.read(lambda c: db.sites.get_many(c, by_resource)) if by_resource else {}
    now = context.now()

    def as_answered(assignment: Assignment) -> Assignment:
        site = sites.get(assignment.site_id)
        return _with_answer(assignment, answers[assignment.id], site.ven_resource_id if site else None, now)

    def find_news() -> list[Assignment]:
        return [each for each in assignments if each.id in answers and as_answered(each) is not each]

    if not (news := await asyncio.to_thread(find_news)):
        return list(assignments)
    store = await asyncio.to_thread(db.assignments.prepare_edits, news, as_answered)

    def record(tx: Transaction) -> dict[str, Assignment]:
        changes = store(tx.connection)
        note_answers(tx, changes)
        return {new.id: new for _, new in changes}

    recorded = await context.write(SYSTEM, record)
    changed = {each.id: recorded.get(each.id) or as_answered(each) for each in news}
    return [changed.get(each.id, each) for each in assignments]


def note_answers(tx: Transaction, changes: Sequence[tuple[Assignment, Assignment]]) -> None:
    """Do what follows from new answers, given each assignment before and after."""
    declined = [new for _, new in changes if new.status == "opted-out"]
    tx.audit_many(
        ("assignment.opted-out", each.order_id, {"site_id": each.site_id, "reason": each.reason})
        for each in declined
    )
    tx.schedule_many("monitor", (each.order_id for each in declined))
    # Another order may have been paid for that time, and must give it back.
    returned = [(old.site_id, old.start, old.end) for old, _ in changes if old.opted_out_at]
    mark_stale(tx, returned, "a late answer to the event")


async def _catch_up(context: Context, where: db.Where) -> None:
    fetched = await context.read(lambda connection: db.assignments.fetch(connection, where))
    await record_answers(context, await asyncio.to_thread(fetched.parse))


def _with_answer(
    assignment: Assignment, answer: EventAnswer, resource_id: str | None, now: datetime
) -> Assignment:
    """Return the assignment as an answer leaves it: the same object, if that is no news."""
    opt, when = answer.resource_opts.get(resource_id or "", answer.opt), answer.answered_at or now
    changes: dict[str, object]
    if opt is Opt.OUT or answer.code not in (None, 200):
        reason = answer.reason or (f"response code {answer.code}" if answer.code not in (None, 200) else None)
        changes = {"status": "opted-out", "reason": reason, "opted_out_at": when}
    elif opt is Opt.IN:
        changes = {"status": "accepted", "reason": None, "accepted_at": when, "opted_out_at": None}
    else:
        return assignment
    return assignment if changes["status"] == assignment.status else assignment.model_copy(update=changes)
