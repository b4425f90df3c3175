"""What people decide about money: drafts, manual adjustments and disputes."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from decimal import Decimal

import sqlalchemy as sa
from pydantic import TypeAdapter, ValidationError

from ...vtn import Conflict, Page
from .._model._access import BIDDERS, STAFF, Caller, Invalid
from .._model._fields import Text
from .._model._statements import Dispute, Draft, NewAdjustment, Statement, StatementLine
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._queries import visible_to
from .._store._settlement_tables import disputes, drafts
from ._holds import MANUAL_AMOUNT, MANUAL_KEY, REVIEW
from ._ledger import (
    Account,
    LedgerChanges,
    StoredLedger,
    Subject,
    prepare_notifications,
    read_ledger,
    total_of,
)
from ._months import is_priced_for_good, keep_month_rules, month_job
from ._orders import approve_figures
from ._settler import Settler
from ._states import DISPUTE, DRAFT, DraftEvent, next_state


class Review:
    """Held drafts, manual adjustments and disputes.

    All but `dispute` and `disputes` are for operators, and raise `Forbidden` for a participant. An unknown
    ID raises `NotFound`, and so does another customer's.
    """

    def __init__(self, context: Context, settlers: Mapping[str, Settler]) -> None:
        self._context, self._settlers = context, settlers

    async def drafts(
        self,
        caller: Caller,
        *,
        status: str | None = "held",
        subject: str | None = None,
        month: str | None = None,
        resource_id: str | None = None,
        customer_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Draft]:
        """List drafts, newest first: by default, those that are held. Raises `Invalid` for a bad page."""
        caller.require(STAFF)
        where = drafts.where(
            status=status, subject=subject, month=month, resource_id=resource_id, customer_id=customer_id
        )
        return await self._context.read(
            lambda c: drafts.page(c, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def count_held(self, caller: Caller, *, subject: str | None = None) -> int:
        """Count the drafts that are held."""
        caller.require(STAFF)
        where = drafts.where(status="held", subject=subject)
        query = sa.select(sa.func.count()).select_from(drafts.table).where(*where)
        return await self._context.read(lambda connection: connection.scalar(query) or 0)

    async def draft(self, caller: Caller, id: str) -> Draft:
        """Return a draft, whatever its status."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: drafts.get(connection, id))

    async def recalculate(self, caller: Caller, id: str) -> Draft:
        """Work a draft's subject out again from the data as it is now. If no doubt is left, it is issued."""
        caller.require_operator()
        draft = await self.draft(caller, id)
        with contextlib.suppress(Conflict):  # the draft itself says what is lacking
            await self._settle(caller, draft, if_due=False)
        return await self.draft(caller, id)

    async def approve(
        self, caller: Caller, id: str, *, version: int | None = None, comment: str | None = None
    ) -> Statement:
        """Issue a draft in spite of its reasons, and return its statement. A repeat changes nothing.

        Money that was held only because it depends on this draft's sites follows by itself. Raises
        `Conflict` if the draft has no amount, is rejected or dropped, or has other lines than it had at
        `version`: by default, when this was called.
        """
        caller.require_operator()
        comment = comment and _checked_text("comment", comment)
        seen = await self.draft(caller, id)
        if seen.status == "held":
            await self._settle(caller, seen, if_due=True)  # data may have been mended a moment ago

        def approve(tx: Transaction) -> Statement:
            draft = drafts.get(tx.connection, id)
            if draft.statement_id:
                return db.statements.get(tx.connection, draft.statement_id)
            changes, account = _open(tx, draft)
            _check_decidable(draft, "approved")
            if draft.version != (version or seen.version):
                raise Conflict(f"{id} has changed, and is now for {draft.total:,f}; review it again")
            changes.issue(account, draft.model_copy(update={"comment": comment}), by=caller.name, closes=True)
            if draft.kind == "event" and draft.customer_id:
                approve_figures(tx, draft.subject, {line.site_id for line in draft.lines if line.site_id})
            elif draft.kind == "month":
                keep_month_rules(self._context, tx, Subject.of(draft))
            elif draft.kind == "wholesale" and draft.customer_id:
                self._settlers[draft.kind].schedule(tx, draft.subject)
            return changes.commit(tx)[0]

        return await self._context.write(caller, approve)

    async def approve_routine(self, caller: Caller, subject: str) -> int:
        """Issue each of a subject's drafts that only `review = "always"` holds, and count them."""
        caller.require_operator()
        count = 0
        for first in await self._context.read(lambda connection: _first_held(connection, subject)):
            with contextlib.suppress(Conflict):
                await self._settle(caller, first, if_due=True)
            count += await self._approve_routine(caller, Subject.of(first))
        return count

    async def reject(self, caller: Caller, id: str, reason: str) -> Draft:
        """Refuse a draft. The same amounts are not proposed again while they are in doubt.

        Raises `Invalid` without a reason, and `Conflict` unless the draft is held and has an amount.
        """
        caller.require_operator()
        reason = _checked_text("reason", reason)

        def reject(tx: Transaction) -> Draft:
            draft = drafts.get(tx.connection, id)
            if (draft.status, draft.comment) == ("rejected", reason):
                return draft
            _check_decidable(draft, "rejected")
            changes = LedgerChanges(Subject.of(draft), tx.now)
            draft = changes.close(draft, "rejected", decided_by=caller.name, comment=reason)
            changes.commit(tx)
            return draft

        return await self._context.write(caller, reject)

    async def adjust_draft(
        self, caller: Caller, id: str, new: NewAdjustment, *, key: str | None = None
    ) -> Draft:
        """Add an amount to a draft, which then waits for approval even if its other reasons go.

        Raises `Invalid` for an amount of 0, and `Conflict` unless the draft is held and has an amount.
        """
        caller.require_operator()

        def adjust(tx: Transaction) -> Draft:
            draft = drafts.get(tx.connection, id)
            _check_decidable(draft, "adjusted")
            changes, account = _open(tx, draft)
            lines = (*draft.lines, _manual_line(tx, new, draft))
            reasons = tuple(dict.fromkeys([*draft.reasons, MANUAL_AMOUNT]))
            content = draft.model_copy(update={"lines": lines, "total": total_of(lines), "reasons": reasons})
            draft = changes.hold(account, content, "adjusted")
            changes.commit(tx)
            return draft

        return await self._context.create(caller, key, [id, new], Draft, adjust)

    async def adjust_statement(
        self, caller: Caller, id: str, new: NewAdjustment, *, key: str | None = None
    ) -> Statement:
        """Issue an adjustment by hand, to a statement's party. Raises `Invalid` for an amount of 0."""
        caller.require_operator()
        return await self._context.create(
            caller, key, [id, new], Statement, lambda tx: _issue_manual(tx, id, new)
        )

    async def dispute(
        self, caller: Caller, statement_id: str, reason: str, *, key: str | None = None
    ) -> Dispute:
        """Object to a statement, and tell the operators.

        Raises `Invalid` without a reason, and `Conflict` if a dispute about it is already open.
        """
        caller.require(BIDDERS)
        reason = _checked_text("reason", reason)

        def open_dispute(tx: Transaction) -> Dispute:
            statement = db.statements.get(tx.connection, statement_id, *visible_to(caller, db.statements))
            if earlier := disputes.first(
                tx.connection, *disputes.where(statement_id=statement.id, status="open")
            ):
                raise Conflict(f"{statement.id} is already disputed, in {earlier.id}")
            dispute = Dispute(
                id=tx.new_id("dispute"),
                statement_id=statement.id,
                customer_id=statement.customer_id,
                reason=reason,
                opened_at=tx.now,
                opened_by=caller.name,
            )
            tx.audit("statement.disputed", statement.id, dispute)
            tx.notify("statement.disputed", f"{statement.id} is disputed: {reason}", dispute)
            return disputes.add(tx.connection, dispute)

        return await self._context.create(caller, key, [statement_id, reason], Dispute, open_dispute)

    async def disputes(
        self,
        caller: Caller,
        *,
        status: str | None = None,
        statement_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Dispute]:
        """List disputes, newest first. A participant sees its own. Raises `Invalid` for a bad page."""
        where = [*disputes.where(status=status, statement_id=statement_id), *visible_to(caller, disputes)]
        return await self._context.read(
            lambda connection: disputes.page(connection, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def resolve_dispute(
        self, caller: Caller, id: str, answer: str, *, amount: Decimal | None = None, key: str | None = None
    ) -> Dispute:
        """Answer a dispute, and issue an adjustment if an `amount` is given.

        Raises `Invalid` without an answer, and `Conflict` if the dispute is already resolved.
        """
        caller.require_operator()
        answer = _checked_text("answer", answer)
        try:
            new = NewAdjustment(amount=amount, reason=answer) if amount else None
        except ValidationError as error:
            raise Invalid.from_validation(error) from None

        def resolve(tx: Transaction) -> Dispute:
            dispute = disputes.get(tx.connection, id)
            dispute = disputes.update(
                tx.connection,
                dispute,
                status=next_state(DISPUTE, id, dispute.status, "resolved"),
                answer=answer,
                resolved_at=tx.now,
                resolved_by=caller.name,
                adjustment_id=_issue_manual(tx, dispute.statement_id, new).id if new else None,
            )
            tx.audit("statement.dispute-resolved", dispute.statement_id, dispute)
            summary = f"The dispute about {dispute.statement_id} is answered: {answer}"
            tx.notify("statement.dispute-resolved", summary, dispute, customer_id=dispute.customer_id)
            return dispute

        return await self._context.create(caller, key, [id, answer, amount], Dispute, resolve)

    async def _settle(self, caller: Caller, draft: Draft, *, if_due: bool) -> None:
        subject = month_job(draft.resource_id, draft.subject) if draft.kind == "month" else draft.subject
        if draft.kind == "month" and if_due:  # a change of price schedules no job
            if_due = await self._context.read(lambda c: is_priced_for_good(c, Subject.of(draft)))
        await self._settlers[draft.kind].settle_now(caller, subject, if_due=if_due)

    async def _approve_routine(self, caller: Caller, subject: Subject) -> int:
        def prepare(ledger: StoredLedger) -> LedgerChanges:
            changes = LedgerChanges(subject, self._context.now())
            for account in ledger.accounts().values():
                if account.held and account.held.reasons == (REVIEW,):
                    changes.issue(account, account.held, by=caller.name, closes=True)
            return changes

        ledger = await self._context.read(lambda connection: read_ledger(connection, subject))
        changes = await asyncio.to_thread(prepare, ledger)
        await prepare_notifications(self._context, changes)

        def commit(tx: Transaction) -> int:
            if not ledger.is_current(tx.connection):
                raise Conflict(f"the drafts for {subject.id} have just changed; review them again")
            if subject.kind == "month" and changes.issues:
                keep_month_rules(self._context, tx, subject)
            return len(changes.commit(tx))

        return await self._context.write(caller, commit)


def _first_held(connection: sa.Connection, subject: str) -> list[Draft]:
    """Return one held draft for each resource that has any on a subject."""
    firsts = sa.select(sa.func.max(drafts.c.seq)).where(*drafts.where(status="held", subject=subject))
    return drafts.find(connection, drafts.c.seq.in_(firsts.group_by(drafts.c.kind, drafts.c.resource_id)))


def _open(tx: Transaction, record: Statement | Draft) -> tuple[LedgerChanges, Account]:
    subject, party = Subject.of(record), record.customer_id
    return LedgerChanges(subject, tx.now), read_ledger(tx.connection, subject, [party]).accounts()[party]


def _check_decidable(draft: Draft, event: DraftEvent) -> None:
    next_state(DRAFT, draft.id, draft.status, event)
    if not draft.lines:
        raise Conflict(f"{draft.id} has no amount yet: {draft.reasons[0].text}")


def _issue_manual(tx: Transaction, statement_id: str, new: NewAdjustment) -> Statement:
    statement = db.statements.get(tx.connection, statement_id)
    changes, account = _open(tx, statement)
    content = changes.new_draft(
        statement.customer_id,
        account,
        currency=statement.currency,
        lines=(_manual_line(tx, new, statement),),
        explanation=(f"This adjustment was made by hand: {new.reason}",),
        reasons=(),
    )
    changes.issue(account, content, by=tx.caller.name)
    return changes.commit(tx)[0]


def _manual_line(tx: Transaction, new: NewAdjustment, to: Statement | Draft) -> StatementLine:
    if not new.amount:
        raise Invalid({"amount": "must not be 0"})
    unit = _smallest_unit(to.lines)
    if new.amount % unit:
        raise Invalid({"amount": f"must be a multiple of {unit:f} {to.currency}"})
    amount = new.amount.quantize(unit)
    tx.audit("statement.adjusted-by-hand", to.id, new)
    return StatementLine(
        key=MANUAL_KEY + tx.new_id("adjustment"),
        label=f"Manual adjustment: {new.reason}",
        formula="amount",
        inputs={"amount": f"{amount:f}"},
        amount=amount,
    )


def _smallest_unit(lines: Iterable[StatementLine]) -> Decimal:
    """Return the last decimal place that these amounts are written with."""
    return Decimal(1).scaleb(min(0, *(int(line.amount.as_tuple().exponent) for line in lines)))


def _checked_text(field: str, text: str) -> str:
    try:
        checked: str = TypeAdapter(Text).validate_python(text)
    except ValidationError:
        raise Invalid({field: "must be one line of 1 to 255 characters"}) from None
    return checked
