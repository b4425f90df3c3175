"""When sites were asked to reduce. Such a day is no reference day, and its low load is no surprise."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import date, datetime, timedelta

import sqlalchemy as sa

from .._model._rulebook import Rulebook
from .._model._slots import SLOT
from .._model._trades import Assignment
from .._store import _tables as db
from .._store._queries import OF_NO_TEST

Call = tuple[datetime, datetime]

BASELINES_REACH = timedelta(days=366)


def read_calls(
    connection: sa.Connection, site_ids: Iterable[str], since: datetime, until: datetime
) -> dict[str, list[Call]]:
    """Return each site's assignments and wholesale dispatches that overlap a span, in order of time."""
    site_ids, assigned, bids = list(site_ids), db.assignments.c, db.wholesale_bids.c
    # Only a released assignment can end early, so the others need not be fetched and parsed.
    if_released = sa.case((assigned.document.contains('"released_at":null'), None), else_=assigned.document)
    assignments = sa.select(assigned.site_id, assigned.start, assigned.end, if_released).where(
        db.among(assigned.site_id, site_ids), assigned.start < until, assigned.end > since, OF_NO_TEST
    )
    trades = sa.select(bids.site_id, bids.called_from, bids.called_until, sa.null()).where(
        db.among(bids.site_id, site_ids), bids.called_from < until, bids.called_until > since
    )
    calls = defaultdict(set)
    for site_id, start, end, document in connection.execute(assignments.union_all(trades)):
        if start < (end := Assignment.model_validate_json(document).until if document else end):
            calls[site_id].add((start, end))
    return {site_id: sorted(spans) for site_id, spans in calls.items()}


def called_days(rulebook: Rulebook, calls: Iterable[Call]) -> dict[date, Call]:
    """Return the days that these calls touch, each with its first call."""
    return {
        rulebook.day(moment): (start, until)
        for start, until in sorted(calls, reverse=True)
        for moment in (start, until - SLOT)
    }


def read_called_days(
    connection: sa.Connection, rulebook: Rulebook, site_id: str, before: datetime
) -> list[date]:
    """Return the days on which one site was asked to reduce, in the year before `before`."""
    calls = read_calls(connection, [site_id], before - BASELINES_REACH, before)
    return list(called_days(rulebook, calls.get(site_id, ())))


def read_expected_lows(
    connection: sa.Connection, site_ids: Collection[str], since: datetime, until: datetime
) -> dict[str, list[Call]]:
    """Return when each site had a reason to cut its load: a call, or a day of bidding at market prices."""
    bids, days = db.wholesale_bids.c, db.wholesale_days.c
    traded = sa.select(bids.site_id, days.start, days.end).where(
        bids.day_id == days.id, db.among(bids.site_id, site_ids), days.start < until, days.end > since
    )
    spans = read_calls(connection, site_ids, since, until)
    for site_id, start, end in connection.execute(traded):
        spans.setdefault(site_id, []).append((start, end))
    return spans
