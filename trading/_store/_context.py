"""What all services share: transactions, the audit trail, durable jobs and idempotency keys.

A change of state, its audit entry, its notifications and the jobs that follow from it commit together. A job
reads, does any outside work (which must be harmless to repeat), and then commits its result together with
its own removal. If another node finished it first, or it was scheduled anew meanwhile because its inputs
changed, that commit does nothing. So each result takes effect once, through any crash and on any node.
"""

import asyncio
import hashlib
import json
import uuid
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, TypeVar

import sqlalchemy as sa
from pydantic_core import to_jsonable_python

from ...vtn import Conflict, DatabaseUnavailable, Vtn
from .._model._access import SYSTEM, Caller, Invalid
from .._model._fields import Model, is_printable
from .._model._parties import AuditEntry, Notification
from .._model._rulebook import Rulebook
from .._model._settings import Settings
from . import _tables as db

T = TypeVar("T")
M = TypeVar("M", bound=Model)

_KEY_LIFE = timedelta(days=7)


@dataclass(frozen=True, slots=True)
class Job:
    kind: str
    subject: str
    token: str
    failures: int


class _Noted(Model):
    pass


class Transaction:
    """One atomic write. No other write, on any node, runs at the same time."""

    def __init__(self, connection: sa.Connection, caller: Caller, now: datetime, settings: Settings) -> None:
        self.connection, self.caller, self.now, self.settings = connection, caller, now, settings
        self.scheduled = self.notified = False

    def new_id(self, prefix: str) -> str:
        """The next ID of a series with no gaps, such as `statement-12`."""
        counters = db.counters
        number = self.connection.scalar(
            counters.update()
            .where(counters.c.name == prefix)
            .values(value=counters.c.value + 1)
            .returning(counters.c.value)
        )
        if number is None:
            number = 1
            self.connection.execute(counters.insert().values(name=prefix, value=number))
        return f"{prefix}-{number}"

    def audit(self, action: str, subject: str, detail: object = None) -> None:
        entry = AuditEntry(
            id=self.new_id("audit"),
            at=self.now,
            actor=self.caller.name,
            action=action,
            subject=subject,
            detail=to_jsonable_python(detail or {}),
        )
        db.audit.add(self.connection, entry)

    def notify(self, topic: str, summary: str, data: object, *, customer_id: str | None = None) -> None:
        """Queue a message for the operators, or for one customer. `data` must be theirs to see."""
        settings = self.settings
        routes: list[tuple[Any, str]] = [
            ("webhook", hook.name)
            for hook in settings.webhooks
            if hook.customer_id == customer_id and _wanted(hook.topics, topic)
        ]
        if settings.smtp and _wanted(settings.smtp.topics, topic):
            addresses: Iterable[str | None] = settings.smtp.operators
            if customer_id is not None:
                addresses = [db.customers.get(self.connection, customer_id).email]
            routes += [("email", address) for address in addresses if address]
        for channel, recipient in routes:
            message = Notification(
                id=f"msg_{uuid.uuid4().hex}",
                topic=topic,
                channel=channel,
                recipient=recipient,
                summary=summary,
                data=to_jsonable_python(data),
                created_at=self.now,
                due_at=self.now,
            )
            db.outbox.add(self.connection, message)
            self.notified = True

    def schedule(self, kind: str, subject: str, due_at: datetime | None = None) -> None:
        """Have a job run at `due_at` (by default now), or when it was due already if that is sooner."""
        jobs = db.jobs
        due_at = due_at or self.now
        earlier = self.connection.scalar(
            jobs.delete().where(jobs.c.kind == kind, jobs.c.subject == subject).returning(jobs.c.due_at)
        )
        row = {"due_at": min(due_at, earlier or due_at), "token": uuid.uuid4().hex, "failures": 0}
        self.connection.execute(jobs.insert().values(kind=kind, subject=subject, **row))
        self.scheduled = True

    def unschedule(self, kind: str, subject: str) -> None:
        self.connection.execute(db.jobs.delete().where(db.jobs.c.kind == kind, db.jobs.c.subject == subject))

    def set_checkpoint(self, name: str, value: str) -> None:
        self.connection.execute(db.marks.delete().where(db.marks.c.name == name))
        self.connection.execute(db.marks.insert().values(name=name, value=value))


def get_checkpoint(connection: sa.Connection, name: str) -> str | None:
    """How far some stream has been followed."""
    value: str | None = connection.scalar(sa.select(db.marks.c.value).where(db.marks.c.name == name))
    return value


class Context:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rulebook = Rulebook(settings)
        self.handlers: dict[str, Callable[[Job], Awaitable[None]]] = {}
        self.job_wakers: list[asyncio.Event] = []
        self.mail_waiting = asyncio.Event()
        self.attached: Vtn | None = None

    @property
    def vtn(self) -> Vtn:
        if self.attached is None:
            raise RuntimeError("trading has no VTN yet; call vtn.attach(trading) and start the VTN first")
        return self.attached

    def now(self) -> datetime:
        return self.vtn.clock.now()

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        return await self.vtn.database.read(work)

    async def write(self, caller: Caller, work: Callable[[Transaction], T]) -> T:
        def transact(connection: sa.Connection) -> tuple[Transaction, T]:
            tx = Transaction(connection, caller, self.now(), self.settings)
            return tx, work(tx)

        try:
            tx, result = await self.vtn.database.write(transact)
        except DatabaseUnavailable:  # the commit may have gone through all the same
            for waker in (*self.job_wakers, self.mail_waiting):
                waker.set()
            raise
        for waker in self.job_wakers if tx.scheduled else ():
            waker.set()
        if tx.notified:
            self.mail_waiting.set()
        return result

    async def create(
        self,
        caller: Caller,
        key: str | None,
        request: object,
        model: type[M],
        work: Callable[[Transaction], M],
    ) -> M:
        """Write once for each idempotency `key`: the same `request` again gets the first reply."""
        if key is None:
            return await self.write(caller, work)
        if not 1 <= len(key) <= 255 or not is_printable(key):
            raise Invalid({"idempotency_key": "must be 1 to 255 printable characters"})
        text = json.dumps([model.__name__, to_jsonable_python(request)], sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()
        replies = db.replies

        def once(tx: Transaction) -> M:
            tx.connection.execute(replies.delete().where(replies.c.created_at < tx.now - _KEY_LIFE))
            earlier = tx.connection.execute(
                replies.select().where(replies.c.actor == caller.name, replies.c.key == key)
            ).first()
            if earlier is not None:
                if earlier.request_hash != digest:
                    raise Conflict(f"the idempotency key {key!r} was used for another request; use a new one")
                return model.model_validate_json(earlier.reply)
            result = work(tx)
            reply = result.model_dump_json(exclude={"secret"})
            tx.connection.execute(
                replies.insert().values(
                    actor=caller.name, key=key, request_hash=digest, reply=reply, created_at=tx.now
                )
            )
            return result

        return await self.write(caller, once)

    async def audit(self, caller: Caller, key: str | None, action: str, subject: str, detail: object) -> None:
        """Log a change that was made on the VTN, which knows no users; once for each idempotency `key`."""

        def note(tx: Transaction) -> _Noted:
            tx.audit(action, subject, detail)
            return _Noted()

        key = key and hashlib.sha256(json.dumps([key, action, subject]).encode()).hexdigest()
        await self.create(caller, key, None, _Noted, note)

    async def finish(self, job: Job, work: Callable[[Transaction], object] = lambda tx: None) -> None:
        """Commit a job's result, unless the job has been finished or scheduled anew since it was read."""

        def claimed(tx: Transaction) -> None:
            if tx.connection.execute(db.jobs.delete().where(*this_run(job))).rowcount:
                work(tx)

        await self.write(SYSTEM, claimed)


def this_run(job: Job) -> list[db.Where]:
    return [db.jobs.c.kind == job.kind, db.jobs.c.subject == job.subject, db.jobs.c.token == job.token]


def _wanted(topics: tuple[str, ...], topic: str) -> bool:
    return not topics or topic in topics or topic.partition(".")[0] in topics
