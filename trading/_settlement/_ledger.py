"""Reads and writes the statements and drafts on one subject, by sets.

Changes are prepared outside the write lock, down to their JSON. The write only checks that the ledger is as
it was read, takes the IDs as a range, and inserts.
"""

import asyncio
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from .._model._fields import as_json
from .._model._parties import Customer
from .._model._settings import Settings
from .._model._statements import Draft, Statement, StatementLine
from .._store import _tables as db
from .._store._bulk import upsert_rows
from .._store._context import Context, Message, Transaction, get_checkpoint
from .._store._notifications import is_mailed, outbox_rows
from .._store._settlement_tables import drafts
from ._privacy import without_totals
from ._states import DRAFT, DraftEvent, next_state

Party = str | None
"""A customer's ID, or None for the resource."""

_ISSUED = "statement.issued"
_MOST_NAMED = 20  # drafts and reasons in one notification


@dataclass(frozen=True, slots=True)
class Subject:
    """What one resource's statements are about: an order, a month or a market day."""

    kind: str
    id: str
    month: str
    resource_id: str

    @classmethod
    def of(cls, record: Statement | Draft) -> "Subject":
        return cls(record.kind, record.subject, record.month, record.resource_id)

    @property
    def checkpoint(self) -> str:
        """The name of the value that changes with each write to this subject's ledger."""
        return f"ledger/{self.kind}/{self.id}/{self.resource_id}"


@dataclass(slots=True)
class Account:
    """One party's statements and drafts on a subject, oldest first."""

    statements: list[Statement] = field(default_factory=list)
    held: Draft | None = None
    rejected: list[Draft] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class StoredLedger:
    """A subject's ledger as it was read."""

    subject: Subject
    version: str | None
    _statements: db.Fetched[Statement]
    _drafts: db.Fetched[Draft]

    def accounts(self) -> dict[Party, Account]:
        """Parse the records. A party that has none gets an empty account."""
        accounts: dict[Party, Account] = defaultdict(Account)
        for statement in self._statements.parse():
            accounts[statement.customer_id].statements.append(statement)
        for draft in self._drafts.parse():
            if draft.status == "held":
                accounts[draft.customer_id].held = draft
            else:
                accounts[draft.customer_id].rejected.append(draft)
        return accounts

    def is_current(self, connection: sa.Connection) -> bool:
        return get_checkpoint(connection, self.subject.checkpoint) == self.version


def read_ledger(connection: sa.Connection, subject: Subject, only: Sequence[Party] = ()) -> StoredLedger:
    """Read a subject's ledger: that of every party, or `only` of some."""

    def conditions(records: db.Records[Any]) -> list[db.Where]:
        where = records.where(kind=subject.kind, subject=subject.id, resource_id=subject.resource_id)
        return [*where, sa.or_(*(records.c.customer_id == party for party in only))] if only else where

    return StoredLedger(
        subject,
        get_checkpoint(connection, subject.checkpoint),
        db.statements.fetch(connection, *conditions(db.statements)),
        drafts.fetch(connection, *conditions(drafts), drafts.c.status.in_(["held", "rejected"])),
    )


def is_from_first_release(accounts: Mapping[Party, Account]) -> bool:
    """Say whether the subject was issued before statements had an explanation."""
    return any(each.statements and not each.statements[0].explanation for each in accounts.values())


def total_of(lines: Iterable[StatementLine]) -> Decimal:
    return sum((line.amount for line in lines), Decimal(0))


@dataclass(slots=True)
class _Issue:
    statement: Statement
    row: dict[str, Any]
    draft_row: dict[str, Any] | None
    summary: object
    outbox_rows: list[dict[str, Any]] | None = None
    """Its notifications, with `LedgerChanges._placeholder` for its ID."""


class LedgerChanges:
    """Statements to issue and drafts to store. New records have an empty ID until `commit`."""

    def __init__(self, subject: Subject, now: datetime) -> None:
        self.subject, self.now = subject, now
        self._issues: list[_Issue] = []
        self._new_drafts: list[tuple[Draft, dict[str, Any]]] = []
        self._draft_rows: list[dict[str, Any]] = []
        self._newly_held: list[Draft] = []
        self._audit: list[tuple[str, str, object]] = []
        self._placeholder = uuid.uuid4().hex

    @property
    def issues(self) -> bool:
        """Whether any statement is to be issued."""
        return bool(self._issues)

    def new_draft(self, party: Party, account: Account, **content: Any) -> Draft:
        """Return a draft for this subject, which is what both a held and an issued statement start as."""
        subject = self.subject
        return Draft(
            id="",
            kind=subject.kind,
            subject=subject.id,
            month=subject.month,
            resource_id=subject.resource_id,
            customer_id=party,
            adjusts=account.statements[0].id if account.statements else None,
            total=total_of(content["lines"]),
            created_at=self.now,
            **content,
        )

    def issue(self, account: Account, content: Draft, *, by: str | None = None, closes: bool = False) -> None:
        """Issue a statement with a draft's content. With `closes`, the account's held draft becomes it."""
        shared = {name: value for name, value in content if name in Statement.model_fields}
        statement = Statement.model_validate(
            shared
            | {
                "id": "",
                "revision": len(account.statements),
                "adjusts": account.statements[0].id if account.statements else None,
                "issued_at": self.now,
                "approved_by": by,
                "status": "unpaid" if content.total else "nothing-due",
            }
        )
        draft_row = None
        if closes and account.held:
            event: DraftEvent = "approved" if by else "cleared"
            closed = self._advance(_succeed(account.held, content), event, decided_by=by)
            (draft_row,) = drafts.to_rows([closed])
        (row,) = db.statements.to_rows([statement])
        self._issues.append(_Issue(statement, row, draft_row, as_json(_summary(statement))))

    def hold(self, account: Account, content: Draft, event: DraftEvent = "recalculated") -> Draft:
        """Store a draft, in place of the one that the account has."""
        if (held := account.held) is None:
            self._new_drafts.append((content, drafts.to_rows([content])[0]))
            return content
        draft = _succeed(held, content)
        if draft != held:
            self._draft_rows += drafts.to_rows([self._advance(draft, event)])
            if event == "recalculated" and _reason_keys(draft) - _reason_keys(held):
                self._newly_held.append(draft)
        return draft

    def close(self, draft: Draft, event: DraftEvent, **changes: Any) -> Draft:
        """End a draft without a statement."""
        draft = self._advance(draft, event, **changes)
        self._draft_rows += drafts.to_rows([draft])
        return draft

    def fetch_addressees(self, connection: sa.Connection, settings: Settings) -> db.Fetched[Customer]:
        """Read the customers to whom these statements are to be mailed."""
        if not (self._issues and is_mailed(settings, _ISSUED)):
            return db.Fetched(Customer, ())
        ids = {id for each in self._issues if (id := each.statement.customer_id)}
        return db.customers.fetch(connection, db.among(db.customers.c.id, ids))

    def prepare_notifications(self, settings: Settings, addressees: db.Fetched[Customer]) -> None:
        """Write the statements' notifications ahead, which `commit` would otherwise do under the lock."""
        addresses = {each.id: each.email for each in addressees.parse() if each.email}
        listeners = {None, *addresses, *(hook.customer_id for hook in settings.webhooks)}
        for each in self._issues:
            each.outbox_rows = []
            if each.statement.customer_id in listeners:
                message = _issue_message(each.statement.model_copy(update={"id": self._placeholder}))
                each.outbox_rows = outbox_rows(settings, [message], addresses, self.now)

    def commit(self, tx: Transaction) -> list[Statement]:
        """Store the changes, with their audit entries and notifications, and return the new statements."""
        issued, draft_rows, held = [], list(self._draft_rows), list(self._newly_held)
        statement_rows, audit, issue_audit, news = [], list(self._audit), [], []
        if any(each.outbox_rows is None for each in self._issues):
            self.prepare_notifications(tx.settings, self.fetch_addressees(tx.connection, tx.settings))
        for id, each in zip(tx.new_ids("statement", len(self._issues)), self._issues, strict=True):
            issued.append(each.statement.model_copy(update={"id": id}))
            statement_rows.append(_with_id(each.row, id))
            issue_audit.append((_ISSUED, id, each.summary))
            for row in each.outbox_rows or ():
                news.append(row | {"document": row["document"].replace(self._placeholder, id)})
            if each.draft_row:
                linked = each.draft_row["document"].replace('"statement_id":null', f'"statement_id":"{id}"')
                draft_rows.append(each.draft_row | {"document": linked})
        for id, (draft, row) in zip(
            tx.new_ids("draft", len(self._new_drafts)), self._new_drafts, strict=True
        ):
            held.append(draft.model_copy(update={"id": id}))
            draft_rows.append(_with_id(row, id))
            audit.append(("draft.held", id, _summary(draft)))
        db.statements.add_rows(tx.connection, statement_rows)
        upsert_rows(tx.connection, drafts.table, draft_rows, keys=["id"])
        tx.audit_many([*audit, *issue_audit])
        tx.queue_rows(news)
        tx.notify_many([self._hold_message(held)] if held else [])
        tx.set_checkpoint(self.subject.checkpoint, uuid.uuid4().hex)
        return issued

    def _advance(self, draft: Draft, event: DraftEvent, **changes: Any) -> Draft:
        status = next_state(DRAFT, draft.id, draft.status, event)
        draft = draft.model_copy(update={"status": status, **changes})
        self._audit.append((f"draft.{event}", draft.id, _summary(draft)))
        return draft

    def _hold_message(self, held: Sequence[Draft]) -> Message:
        """One message for the subject, as one fault may hold thousands of drafts."""
        reasons = list(dict.fromkeys(reason for draft in held for reason in draft.reasons))
        data = {
            "subject": self.subject.id,
            "resource_id": self.subject.resource_id,
            "count": len(held),
            "draft_ids": [draft.id for draft in held[:_MOST_NAMED]],
            "reasons": reasons[:_MOST_NAMED],
        }
        count = f"{len(held)} statement{'s' * (len(held) > 1)}"
        return Message("statement.held", f"{count} for {self.subject.id} held: {reasons[0].text}", data)


def _succeed(held: Draft, content: Draft) -> Draft:
    """Return new content under a held draft's identity."""
    version = held.version + (content.lines != held.lines)
    return content.model_copy(update={"id": held.id, "created_at": held.created_at, "version": version})


def _reason_keys(draft: Draft) -> set[tuple[str, str | None]]:
    return {(reason.code, reason.site_id) for reason in draft.reasons}


def _with_id(row: dict[str, Any], id: str) -> dict[str, Any]:
    return row | {"id": id, "document": row["document"].replace('"id":""', f'"id":"{id}"', 1)}


def _summary(record: Statement | Draft) -> dict[str, object]:
    summary: dict[str, object] = {
        "subject": record.subject,
        "customer_id": record.customer_id,
        "total": record.total,
    }
    if isinstance(record, Draft):
        summary |= {"reasons": sorted({each.code for each in record.reasons}), "comment": record.comment}
    return summary


async def prepare_notifications(context: Context, changes: LedgerChanges) -> None:
    """Do `LedgerChanges.prepare_notifications` off the event loop."""
    if changes.issues:
        addressees = await context.read(lambda c: changes.fetch_addressees(c, context.settings))
        await asyncio.to_thread(changes.prepare_notifications, context.settings, addressees)


def _issue_message(statement: Statement) -> Message:
    what = "adjustment" if statement.adjusts else "statement"
    summary = f"{statement.id}: {what} for {statement.subject}, {statement.total:,f} {statement.currency}"
    return Message(_ISSUED, summary, without_totals(statement), statement.customer_id)
