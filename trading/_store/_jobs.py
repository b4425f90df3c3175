"""The life of a job: durable work that takes effect once, through any crash and on any node.

A job is a row, named by its kind and subject. It is scheduled in the same commit as the change that calls
for it. A node claims it, reads, does any outside work (which must be harmless to repeat), and then commits
the result together with the row's removal.

Two values guard that commit. The claim keeps other nodes from doing the same work, and lapses if its holder
dies. The token changes whenever the job is scheduled again, and so tells the holder that its inputs changed.

    from      on                       to        result
    (none)    schedule                 waiting
    waiting   schedule                 waiting   (the earlier of the two times holds)
    waiting   claim, when due          running
    running   schedule                 outdated
    running   finish                   (none)    committed
    outdated  finish                   waiting   dropped, unless the job asks to keep it
    running,  postpone, after a fault  waiting   none
    outdated  the claim lapses         waiting   none, once another node has claimed it
    any       unschedule               (none)    dropped
"""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import sqlalchemy as sa

from ._bulk import upsert_rows
from ._tables import Where, jobs

CLAIM_TERM = timedelta(seconds=15)
_FIRST_RETRY = timedelta(seconds=5)
_LONGEST_RETRY = timedelta(minutes=10)
_UNCLAIMED = {"claimed_by": None, "claimed_until": None}


@dataclass(frozen=True, slots=True)
class Job:
    """One run of a job, as its handler gets it."""

    kind: str
    subject: str
    token: str
    failures: int
    claimed_by: str


def schedule(connection: sa.Connection, kind: str, subjects: Iterable[str], due_at: datetime) -> None:
    values = {"kind": kind, "due_at": due_at, "token": uuid.uuid4().hex, "failures": 0}
    upsert_rows(
        connection,
        jobs,
        [values | {"subject": subject} for subject in sorted(set(subjects))],
        merge=lambda new: {"due_at": sa.case((new.due_at < jobs.c.due_at, new.due_at), else_=jobs.c.due_at)},
    )


def unschedule(connection: sa.Connection, kind: str, subject: str) -> None:
    connection.execute(jobs.delete().where(jobs.c.kind == kind, jobs.c.subject == subject))


def next_due(connection: sa.Connection, kinds: Sequence[str], node: str, now: datetime) -> datetime | None:
    """Return when this node may next claim one of these jobs."""
    free_at = sa.case((_is_free(node, now), jobs.c.due_at), else_=jobs.c.claimed_until)
    due_at: datetime | None = connection.scalar(sa.select(sa.func.min(free_at)).where(jobs.c.kind.in_(kinds)))
    return due_at


def claim(connection: sa.Connection, kinds: Sequence[str], node: str, now: datetime, most: int) -> list[Job]:
    """Take up to `most` of the jobs that are due, earliest first."""
    taking = _update_unlocked(kinds, jobs.c.due_at <= now, _is_free(node, now), most=most)
    rows = connection.execute(taking.values(claimed_by=node, claimed_until=now + CLAIM_TERM).returning(jobs))
    return [
        Job(row.kind, row.subject, row.token, row.failures, node)
        for row in sorted(rows, key=lambda row: (row.due_at, row.kind, row.subject))
    ]


def renew(connection: sa.Connection, kinds: Sequence[str], node: str, now: datetime) -> None:
    connection.execute(
        _update_unlocked(kinds, jobs.c.claimed_by == node).values(claimed_until=now + CLAIM_TERM)
    )


def release(connection: sa.Connection, kinds: Sequence[str], node: str) -> None:
    connection.execute(_update_unlocked(kinds, jobs.c.claimed_by == node).values(_UNCLAIMED))


def finish(connection: sa.Connection, job: Job) -> Literal["current", "outdated", "lost"]:
    """End a run, and say in which state it was found. A run that is lost must commit nothing."""
    if connection.execute(jobs.delete().where(*_claimed(job), jobs.c.token == job.token)).rowcount:
        return "current"
    is_held = connection.execute(jobs.update().where(*_claimed(job)).values(_UNCLAIMED)).rowcount
    return "outdated" if is_held else "lost"


def postpone(connection: sa.Connection, job: Job, now: datetime) -> None:
    """Give up a run that failed. The wait doubles with each failure, unless the inputs have changed."""
    due_at = now + min(_FIRST_RETRY * 2 ** min(job.failures, 10), _LONGEST_RETRY)
    held = jobs.update().where(*_claimed(job))
    connection.execute(held.where(jobs.c.token == job.token).values(due_at=due_at, failures=job.failures + 1))
    connection.execute(held.values(_UNCLAIMED))


def _update_unlocked(kinds: Sequence[str], *where: Where, most: int | None = None) -> sa.Update:
    """Claims do not take the write lock. They pass over the rows that a write holds, and so never wait."""
    key = (jobs.c.kind, jobs.c.subject)
    chosen = sa.select(*key).where(jobs.c.kind.in_(kinds), *where).order_by(jobs.c.due_at, *key).limit(most)
    return jobs.update().where(sa.tuple_(*key).in_(chosen.with_for_update(skip_locked=True).correlate(None)))


def _claimed(job: Job) -> list[Where]:
    return [jobs.c.kind == job.kind, jobs.c.subject == job.subject, jobs.c.claimed_by == job.claimed_by]


def _is_free(node: str, now: datetime) -> Where:
    """A node runs one job of a queue at a time, so a claim of its own is left over from a lost reply."""
    return sa.or_(
        jobs.c.claimed_by.is_(None),
        jobs.c.claimed_by == node,
        jobs.c.claimed_until <= now,
        jobs.c.claimed_until > now + 4 * CLAIM_TERM,  # it was taken before the clock was set back
    )
