"""What all services share: the database, the rules, the background work and idempotency keys."""

import asyncio
import hashlib
import json
import uuid
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, TypeVar

import sqlalchemy as sa
from prometheus_client.registry import Collector

from ...vtn import Conflict, DatabaseUnavailable, Vtn
from .._model._access import SYSTEM, Caller, Invalid
from .._model._fields import Model, as_json, is_printable
from .._model._program_type import ProgramType
from .._model._settings import Settings
from . import _jobs
from . import _tables as db
from ._jobs import Job as Job
from ._notifications import Message as Message
from ._rulebooks import Rulebooks
from ._transaction import Transaction as Transaction
from ._transaction import get_checkpoint as get_checkpoint

T = TypeVar("T")
M = TypeVar("M", bound=Model)
Step = Callable[[], Awaitable[datetime | None]]

_KEY_LIFE = timedelta(days=7)


@dataclass(slots=True)
class JobQueue:
    """Kinds of job that one node runs one after another. No queue waits for another."""

    claimed_at_once: int
    handlers: dict[str, Callable[[Job], Awaitable[None]]] = field(default_factory=dict)
    wake: asyncio.Event = field(default_factory=asyncio.Event)


class _Noted(Model):
    pass


class Context:
    """The services' access to the VTN, to the database and to each other's jobs."""

    def __init__(self, settings: Settings, program_types: Mapping[str, ProgramType[Any]]) -> None:
        self.settings, self.program_types = settings, program_types
        self.rulebooks = Rulebooks(settings)
        self.rulebook = self.rulebooks.default  # for the server's own clock and calendar
        self.node_id = uuid.uuid4().hex
        self.queues: dict[str, JobQueue] = {}
        self.loops: list[tuple[asyncio.Event, Step]] = []
        self.attach_hooks: list[Callable[[Vtn], object]] = []
        self.metrics: list[Collector] = []
        self.mail_waiting = asyncio.Event()
        self.attached: Vtn | None = None

    @property
    def vtn(self) -> Vtn:
        if self.attached is None:
            raise RuntimeError("trading has no VTN yet; call vtn.attach(trading) and start the VTN first")
        return self.attached

    def now(self) -> datetime:
        return self.vtn.clock.now()

    def add_job(
        self, kind: str, handler: Callable[[Job], Awaitable[None]], *, queue: str, claimed_at_once: int = 1
    ) -> None:
        """Have `handler` run the jobs of a kind. It must end each with `finish`, or raise.

        A claim is a commit, so a queue of many small jobs should take several with each.
        """
        self.queues.setdefault(queue, JobQueue(claimed_at_once)).handlers[kind] = handler

    def add_loop(self, step: Step, wake: asyncio.Event | None = None) -> asyncio.Event:
        """Have `step` run at the start, at the time that it returns, at each sweep, and when woken.

        Returns the event that wakes it.
        """
        wake = wake or asyncio.Event()
        self.loops.append((wake, step))
        return wake

    def on_attach(self, hook: Callable[[Vtn], object]) -> None:
        """Have `hook` called with the VTN before that starts, to add handlers to it."""
        self.attach_hooks.append(hook)

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        return await self.vtn.database.read(work)

    async def write(self, caller: Caller, work: Callable[[Transaction], T]) -> T:
        def transact(connection: sa.Connection) -> tuple[Transaction, T]:
            tx = Transaction(connection, caller, self.now(), self.settings)
            return tx, work(tx)

        try:
            tx, result = await self.vtn.database.write(transact)
        except DatabaseUnavailable:  # the commit may have gone through all the same
            for wake in (*(queue.wake for queue in self.queues.values()), self.mail_waiting):
                wake.set()
            raise
        for queue in self.queues.values():
            if not tx.scheduled_kinds.isdisjoint(queue.handlers):
                queue.wake.set()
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
        text = json.dumps([model.__name__, as_json(request)], sort_keys=True)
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

    async def finish(
        self,
        job: Job,
        work: Callable[[Transaction], object] = lambda tx: None,
        *,
        even_if_outdated: bool = False,
    ) -> None:
        """Commit a job's result, unless another node has taken it over or it has been scheduled again.

        With `even_if_outdated`, a job that was scheduled again commits too, and then runs once more. That is
        for work which frequent changes must not keep from ever finishing.
        """

        def commit(tx: Transaction) -> None:
            state = _jobs.finish(tx.connection, job)
            if state == "current" or (state == "outdated" and even_if_outdated):
                work(tx)

        await self.write(SYSTEM, commit)
