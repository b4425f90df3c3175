"""Notes which sites' settled figures are out of date, so that late data redoes those sites alone."""

import uuid
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta

import sqlalchemy as sa

from . import _tables as db
from ._bulk import among, insert_rows
from ._context import Transaction
from ._settlement_tables import stale_sites

_BASELINES_REACH = timedelta(days=366)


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
    rows, jobs = [], set()
    for subject, site_id, opens, closes, job_kind in tx.connection.execute(ended).all():
        for start, end in spans[site_id]:
            if start < closes and opens < end + _BASELINES_REACH:
                row = {"subject": subject, "site_id": site_id, "start": start, "end": end, "cause": cause}
                rows.append(row | {"id": uuid.uuid4().hex})
                jobs.add((job_kind, subject))
    insert_rows(tx.connection, stale_sites, rows)
    for job_kind, subject in sorted(jobs):
        tx.schedule(job_kind, subject, tx.now + tx.settings.settle_after)
