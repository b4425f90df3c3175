"""Runs a settlement, as a job or on request: calculate outside the write lock, then commit once.

The commit is refused if another one on the same subject came between, and the work is then done again. So
nothing is stated twice, whichever node is killed when. Data that arrives meanwhile does not spoil a run: it
leaves a mark and schedules the next one.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import sqlalchemy as sa

from ...vtn import Conflict
from .._metering import intake_lag
from .._model._access import Caller
from .._model._statements import HoldReason, Statement
from .._store import _tables as db
from .._store._context import Context, Job, Transaction, get_checkpoint
from ._ledger import LedgerChanges, StoredLedger, prepare_notifications

_log = logging.getLogger("negawatt.trading")

_WHILE_BLOCKED = timedelta(hours=1)
_ATTEMPTS = 5
_INTAKE_POLL_SECONDS, _INTAKE_POLLS = 0.05, 200


@dataclass(frozen=True, slots=True)
class Outcome:
    """A settlement that is ready to commit."""

    changes: Sequence[LedgerChanges]
    is_current: Callable[[sa.Connection], bool]
    store: Callable[[Transaction], object] = lambda tx: None
    """Writes whatever goes with the statements."""
    blocked: str | None = None
    """Why no amount could be worked out."""


def blocked_outcome(ledger: StoredLedger, currency: str, reason: HoldReason, now: datetime) -> Outcome:
    """Return the outcome that shows, as the resource's draft with no lines, what is lacking."""
    changes, account = LedgerChanges(ledger.subject, now), ledger.accounts()[None]
    changes.hold(account, changes.new_draft(None, account, currency=currency, lines=(), reasons=(reason,)))
    return Outcome([changes], ledger.is_current, blocked=reason.text)


class Settler:
    """Settles one kind of subject.

    `prepare` gets the job's subject, and whether to measure everything afresh. It raises `Conflict` while it
    is too early.
    """

    def __init__(
        self, context: Context, job_kind: str, prepare: Callable[[str, bool], Awaitable[Outcome]]
    ) -> None:
        self._context, self._job_kind, self._prepare = context, job_kind, prepare
        context.add_job(job_kind, self._run_job, queue="settlement")

    async def settle_now(self, caller: Caller, subject: str, *, if_due: bool = False) -> list[Statement]:
        """Settle without waiting, and return what that issued. With `if_due`, only if a job is waiting.

        Raises `Conflict` if it is too early, or something is lacking.
        """
        for _ in range(_ATTEMPTS):
            token = await self._context.read(partial(self._job_token, subject))
            if if_due and token is None:
                return []
            outcome = await self._work_out(subject, afresh=not if_due)
            issued = await self._context.write(caller, partial(self._commit_now, subject, token, outcome))
            if outcome.blocked:
                raise Conflict(outcome.blocked)
            if issued is not None:
                return issued
        raise Conflict(f"{subject} is being changed by someone else; try again")

    def schedule(self, tx: Transaction, subject: str) -> None:
        """Have a subject settled again once this write is over."""
        tx.schedule(self._job_kind, subject)

    async def _work_out(self, subject: str, *, afresh: bool) -> Outcome:
        await self._wait_for_intake()
        outcome = await self._prepare(subject, afresh)
        for changes in outcome.changes:
            await prepare_notifications(self._context, changes)
        return outcome

    async def _wait_for_intake(self) -> None:
        """Let the readings that are already stored be taken in, or they would be settled as missing."""
        context, began = self._context, self._context.now()
        for _ in range(_INTAKE_POLLS):
            if (lag := await intake_lag(context)) <= max(context.now() - began, timedelta(0)):
                return
            await asyncio.sleep(_INTAKE_POLL_SECONDS)  # real time, as that is what intake takes
        if lag > context.settings.settle_after:
            raise Conflict("stored readings have waited longer than settle_after to be taken in")

    def _job_token(self, subject: str, connection: sa.Connection) -> str | None:
        jobs = db.jobs.c
        query = sa.select(jobs.token).where(jobs.kind == self._job_kind, jobs.subject == subject)
        token: str | None = connection.scalar(query)
        return token

    def _commit_now(
        self, subject: str, token: str | None, outcome: Outcome, tx: Transaction
    ) -> list[Statement] | None:
        if not outcome.is_current(tx.connection):
            return None
        if self._job_token(subject, tx.connection) == token:
            tx.unschedule(self._job_kind, subject)
        return self._commit(subject, outcome, tx)

    async def _run_job(self, job: Job) -> None:
        try:
            outcome = await self._work_out(job.subject, afresh=False)
        except Conflict as error:
            return await self._context.finish(job, partial(self._note_blocked, job.subject, str(error)))

        def commit(tx: Transaction) -> None:
            if outcome.is_current(tx.connection):
                self._commit(job.subject, outcome, tx)
            else:
                tx.schedule(job.kind, job.subject)

        await self._context.finish(job, commit, even_if_outdated=True)

    def _commit(self, subject: str, outcome: Outcome, tx: Transaction) -> list[Statement]:
        outcome.store(tx)
        if outcome.blocked:
            self._note_blocked(subject, outcome.blocked, tx)
        return [statement for changes in outcome.changes for statement in changes.commit(tx)]

    def _note_blocked(self, subject: str, reason: str, tx: Transaction) -> None:
        """Try again later, and tell the operators once for each reason."""
        tx.schedule(self._job_kind, subject, tx.now + _WHILE_BLOCKED)
        if get_checkpoint(tx.connection, f"blocked/{subject}") != reason:
            tx.set_checkpoint(f"blocked/{subject}", reason)
            _log.warning("cannot settle %s: %s", subject, reason)
            tx.audit("statement.blocked", subject, {"reason": reason})
            tx.notify("statement.blocked", f"Cannot settle: {reason}", {"subject": subject, "reason": reason})
