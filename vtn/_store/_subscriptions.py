"""VENs' requests for the VTN's own reports."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from ...schemas import ReportRequest
from .._model._stored_forms import dump_request, load_request
from ._changes import Changed, log_change
from ._tables import subscriptions

_c = subscriptions.c


@dataclass(frozen=True, slots=True, kw_only=True)
class Subscription:
    id: int
    ven: int
    report_request_id: str
    xml: bytes
    due_at: datetime | None
    closing: bool
    progress: dict[str, Any]

    @property
    def request(self) -> ReportRequest:
        return load_request(self.xml)


def of_ven(connection: sa.Connection, ven: int) -> dict[str, Subscription]:
    rows = connection.execute(subscriptions.select().filter_by(ven=ven).order_by(_c.id)).mappings()
    return {row["report_request_id"]: Subscription(**row) for row in rows}


def soonest(connection: sa.Connection, limit: int) -> list[Subscription]:
    query = subscriptions.select().where(_c.due_at.is_not(None)).order_by(_c.due_at, _c.id).limit(limit)
    return [Subscription(**row) for row in connection.execute(query).mappings()]


def add(connection: sa.Connection, ven: int, request: ReportRequest, due_at: datetime) -> None:
    row = {"ven": ven, "report_request_id": request.report_request_id, "xml": dump_request(request)}
    connection.execute(subscriptions.insert(), {**row, "due_at": due_at, "closing": False, "progress": {}})
    log_change(connection, Changed.SUBSCRIPTION, [ven])


def close(connection: sa.Connection, subscription: Subscription, last_report_at: datetime | None) -> None:
    connection.execute(
        subscriptions.update().filter_by(id=subscription.id), {"due_at": last_report_at, "closing": True}
    )
    log_change(connection, Changed.SUBSCRIPTION, [subscription.ven])


def advance(
    connection: sa.Connection, old: Subscription, due_at: datetime | None, progress: dict[str, Any]
) -> bool:
    """Store a subscription's progress. Return False if it was cancelled or served since it was read."""
    unchanged = subscriptions.update().filter_by(id=old.id, due_at=old.due_at, closing=old.closing)
    return bool(connection.execute(unchanged, {"due_at": due_at, "progress": progress}).rowcount)


def forget(connection: sa.Connection, finished: Collection[Subscription]) -> None:
    if finished:
        connection.execute(subscriptions.delete().where(_c.id.in_([each.id for each in finished])))
