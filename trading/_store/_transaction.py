"""A write, in which a change of state, its audit entry, its notifications and its jobs commit together."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from .._model._access import Caller
from .._model._fields import as_json
from .._model._parties import AuditEntry
from .._model._settings import Settings
from . import _jobs
from . import _tables as db
from ._bulk import upsert_rows
from ._notifications import Message, is_mailed, outbox_rows, read_addresses


class Transaction:
    """One atomic write. No other, on any node, runs at the same time, so keep it short and work by sets."""

    def __init__(self, connection: sa.Connection, caller: Caller, now: datetime, settings: Settings) -> None:
        self.connection, self.caller, self.now, self.settings = connection, caller, now, settings
        self.scheduled_kinds: set[str] = set()
        self.notified = False

    def new_id(self, prefix: str) -> str:
        """Take the next ID of a series with no gaps, such as `statement-12`."""
        return self.new_ids(prefix, 1)[0]

    def new_ids(self, prefix: str, count: int) -> list[str]:
        """Take the next `count` IDs of a series."""
        last = db.advance_counter(self.connection, prefix, count) if count else 0
        return [f"{prefix}-{number + 1}" for number in range(last - count, last)]

    def audit(self, action: str, subject: str, detail: object = None) -> None:
        """Add an entry to the audit log, in the caller's name."""
        self.audit_many([(action, subject, detail)])

    def audit_many(self, entries: Iterable[tuple[str, str, object]]) -> None:
        """Add an audit entry for each (action, subject, detail)."""
        entries = list(entries)
        records = (
            AuditEntry(
                id=id,
                at=self.now,
                actor=self.caller.name,
                action=action,
                subject=subject,
                detail=as_json(detail or {}),
            )
            for id, (action, subject, detail) in zip(
                self.new_ids("audit", len(entries)), entries, strict=True
            )
        )
        db.audit.add_many(self.connection, records)

    def notify(self, topic: str, summary: str, data: object, *, customer_id: str | None = None) -> None:
        """Queue a message for the operators, or for one customer. `data` must be theirs to see."""
        self.notify_many([Message(topic, summary, data, customer_id)])

    def notify_many(self, messages: Iterable[Message]) -> None:
        """Queue each message."""
        messages = list(messages)
        mailed = (m.customer_id for m in messages if m.customer_id and is_mailed(self.settings, m.topic))
        self.queue_rows(
            outbox_rows(self.settings, messages, read_addresses(self.connection, mailed), self.now)
        )

    def queue_rows(self, rows: Sequence[dict[str, Any]]) -> None:
        """Queue notifications that `outbox_rows` made before the write began."""
        db.outbox.add_rows(self.connection, rows)
        self.notified |= bool(rows)

    def schedule(self, kind: str, subject: str, due_at: datetime | None = None) -> None:
        """Have a job run at `due_at` (by default now), or when it was due already if that is sooner."""
        self.schedule_many(kind, [subject], due_at)

    def schedule_many(self, kind: str, subjects: Iterable[str], due_at: datetime | None = None) -> None:
        """Schedule a job for each subject."""
        if subjects := list(subjects):
            _jobs.schedule(self.connection, kind, subjects, due_at or self.now)
            self.scheduled_kinds.add(kind)

    def unschedule(self, kind: str, subject: str) -> None:
        """Remove a job. A run that is under way will commit nothing."""
        _jobs.unschedule(self.connection, kind, subject)

    def set_checkpoint(self, name: str, value: str) -> None:
        """Record how far some stream has been followed."""
        upsert_rows(self.connection, db.marks, [{"name": name, "value": value}])


def get_checkpoint(connection: sa.Connection, name: str) -> str | None:
    """Return how far some stream has been followed."""
    value: str | None = connection.scalar(sa.select(db.marks.c.value).where(db.marks.c.name == name))
    return value
