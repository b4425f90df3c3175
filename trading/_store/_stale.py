"""Notes which sites' settled figures are out of date, so that late data redoes those sites alone."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import sqlalchemy as sa

from . import _tables as db
from ._bulk import among, insert_rows
from ._context import Transaction
from ._settlement_tables import stale_sites

_BASELINES_REACH = timedelta(days=366)


@dataclass(frozen=True, slots=True)
class StaleMark:
    """A change that an order or a market day has yet to be settled on."""

    id: str
    subject: str
    site_id: str | None
    start: datetime
    end: datetime
    cause: str


def mark_stale(tx: Transaction, changes: Iterable[tuple[str, datetime, datetime]], cause: str) -> None:
    """Have each order and market day settled again that a change may bear on, as its load or its baseline.

    A change is a site's ID with the start and end of what changed. `cause` is a phrase such as "late
    readings", which the customer reads on an adjustment.
    """
    spans = defaultdict(list)
    for site_id, start, end in changes:
        spans[site_id].append((start, end))
    if not spans:
        return
    since = min(start for each in spans.values() for start, _ in each)
    parts, orders, bids, days = db.assignments.c, db.orders.c, db.wholesale_bids.c, db.wholesale_days.c
    ended = sa.union(
        sa.select(orders.id, parts.site_id, orders.start, orders.end, sa.literal_column("'settle'"))
        .join_from(db.orders.table, db.assignments.table, parts.order_id == orders.id)
        .where(orders.end > since, orders.end <= tx.now, orders.status != "cancelled")
        .where(among(parts.site_id, spans)),
        sa.select(days.id, bids.site_id, days.start, days.end, sa.literal_column("'wholesale-settle'"))
        .join_from(db.wholesale_days.table, db.wholesale_bids.table, bids.day_id == days.id)
        .where(days.end > since, days.end <= tx.now, days.status.in_(["cleared", "settled"]))
        .where(among(bids.site_id, spans)),
    )
    rows, jobs = [], defaultdict(set)
    for subject, site_id, opens, closes, job_kind in tx.connection.execute(ended).all():
        for start, end in spans[site_id]:
            if start < closes and opens < end + _BASELINES_REACH:
                row = {"subject": subject, "site_id": site_id, "start": start, "end": end, "cause": cause}
                rows.append(row | {"id": uuid.uuid4().hex})
                jobs[job_kind].add(subject)
    insert_rows(tx.connection, stale_sites, rows)
    for job_kind, subjects in sorted(jobs.items()):
        tx.schedule_many(job_kind, subjects, tx.now + tx.settings.settle_after)


def request_recalculation(tx: Transaction, order_ids: Sequence[str]) -> None:
    """Have these orders' money worked out again at once, from the figures that they have."""
    mark = {"site_id": None, "start": tx.now, "end": tx.now, "cause": ""}
    insert_rows(
        tx.connection, stale_sites, [mark | {"id": uuid.uuid4().hex, "subject": id} for id in order_ids]
    )
    tx.schedule_many("settle", order_ids)


def read_marks(connection: sa.Connection, subject: str) -> list[StaleMark]:
    """Return the marks on an order or a market day."""
    query = stale_sites.select().where(stale_sites.c.subject == subject).order_by(stale_sites.c.start)
    return [StaleMark(*row) for row in connection.execute(query)]


def clear_marks(tx: Transaction, marks: Sequence[StaleMark]) -> None:
    """Remove the marks that a settlement has read. Any that came since stay for the next."""
    if marks:
        tx.connection.execute(
            stale_sites.delete().where(among(stale_sites.c.id, (mark.id for mark in marks)))
        )
