"""What follows from new meter data: flags for an operator, audit entries, and orders to settle again."""

import json
import uuid
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from .._model._slots import SLOTS_PER_HOUR, slot_of
from .._store import _tables as db
from .._store._meter_tables import intake_findings
from . import _marks
from ._estimation import Slots
from ._marks import Marks

JOINED_WITHIN = SLOTS_PER_HOUR  # suspect values this near each other share a flag

_MOST_FLAGS = 20  # of one reason, from one file or report
_COMMIT_MARGIN = timedelta(minutes=1)
_ROWS_AT_ONCE = 50


class Suspicion(NamedTuple):
    """Slots of a site that have one suspect state, or `REVISED`."""

    site_id: str
    mark: int
    first: int
    last: int


class Revision(NamedTuple):
    """A VEN's change to consecutive slots."""

    site_id: str
    first: int
    earlier_kwh: list[float | None]
    kwh: list[float | None]
    needs_review: bool
    """False if it only puts back what the VEN had sent first."""


@dataclass(slots=True)
class Findings:
    """The consequences of a write to meter data that need the global lock."""

    changes: list[tuple[str, int, int]] = field(default_factory=list)
    suspicions: list[Suspicion] = field(default_factory=list)
    revisions: list[Revision] = field(default_factory=list)
    sites_to_recheck: list[str] = field(default_factory=list)
    """Those where values under an open flag have been replaced."""

    def note_suspects(self, site_id: str, slots: Slots, states: Marks) -> None:
        """Add a suspicion for each stretch of these slots that has a suspect state."""
        for state in np.unique(states[states >= _marks.SUSPECT]).tolist():
            suspect = slots[states == state]
            breaks = np.flatnonzero(np.diff(suspect) > JOINED_WITHIN + 1) + 1
            for run in np.split(suspect, breaks) if len(breaks) < _MOST_FLAGS else [suspect]:
                self.suspicions.append(Suspicion(site_id, state, int(run[0]), int(run[-1]) + 1))


def leave_findings(connection: sa.Connection, findings: Findings, now: datetime) -> bool:
    """Store the findings for `take_findings`, and return whether there were any.

    Live telemetry has none, as it bears on no order that has ended. So most batches never take the lock.
    """
    if findings.changes:
        ends = [
            sa.select(sa.func.max(table.c.end)).where(table.c.end <= now + _COMMIT_MARGIN).scalar_subquery()
            for table in (db.orders, db.wholesale_days)
        ]
        ended = max((slot_of(end) for end in connection.execute(sa.select(*ends)).one() if end), default=0)
        findings.changes = [change for change in findings.changes if change[1] < ended]
    parts = [findings.changes, findings.suspicions, findings.revisions, findings.sites_to_recheck]
    if any(parts):
        row = {"id": uuid.uuid4().hex, "found_at": now, "document": json.dumps(parts)}
        connection.execute(intake_findings.insert(), row)
    return any(parts)


def take_findings(connection: sa.Connection) -> tuple[Findings, bool]:
    """Remove the oldest stored findings and return them as one, and whether more wait."""
    rows = connection.execute(
        intake_findings.select().order_by(intake_findings.c.found_at).limit(_ROWS_AT_ONCE)
    ).all()
    findings = Findings()
    for row in rows:
        changes, suspicions, revisions, sites = json.loads(row.document)
        findings.changes += map(tuple, changes)
        findings.suspicions += (Suspicion(*each) for each in suspicions)
        findings.revisions += (Revision(*each) for each in revisions)
        findings.sites_to_recheck += sites
    if rows:
        connection.execute(
            intake_findings.delete().where(db.among(intake_findings.c.id, [r.id for r in rows]))
        )
    return findings, len(rows) == _ROWS_AT_ONCE
