"""Trading's figures for Prometheus. They are read at each sweep, so that a scrape never waits for them."""

from collections.abc import Iterator
from datetime import datetime

import sqlalchemy as sa
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .._metering._ingest import intake_lag
from .._store import _tables as db
from .._store._context import Context
from .._store._settlement_tables import drafts


class TradingMetrics(Collector):
    """Gauges of the work that waits. They describe the database, so every node shows the same."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._families: list[Metric] = []
        context.add_loop(self._refresh)

    def collect(self) -> Iterator[Metric]:
        return iter(self._families)

    async def _refresh(self) -> datetime | None:
        context, count = self._context, sa.select(sa.func.count())
        earliest = sa.select(db.jobs.c.kind, sa.func.min(db.jobs.c.due_at)).group_by(db.jobs.c.kind)
        waiting = sa.select(
            count.where(drafts.c.status == "held").scalar_subquery(),
            count.where(db.outbox.c.status == "pending").scalar_subquery(),
            count.where(db.outbox.c.status == "failed").scalar_subquery(),
        )
        due, (held, pending, failed) = await context.read(
            lambda c: (c.execute(earliest).all(), c.execute(waiting).one())
        )
        lag, now = await intake_lag(context), context.now()
        overdue = _gauge("oldest_due_job_seconds", "How long the oldest job has been due.", label="queue")
        for name, queue in context.queues.items():
            waits = [(now - due_at).total_seconds() for kind, due_at in due if kind in queue.handlers]
            overdue.add_metric([name], max([0, *waits]))
        notifications = _gauge("notifications", "Notifications that have not been delivered.", label="status")
        notifications.add_metric(["pending"], pending)
        notifications.add_metric(["failed"], failed)
        self._families = [
            _gauge(
                "intake_lag_seconds", "How long readings have waited to be taken in.", lag.total_seconds()
            ),
            _gauge("held_drafts", "Statements that wait for an operator.", held),
            overdue,
            notifications,
        ]
        return None


def _gauge(name: str, meaning: str, value: float | None = None, *, label: str = "") -> GaugeMetricFamily:
    return GaugeMetricFamily(f"negawatt_trading_{name}", meaning, value, labels=[label] if label else None)
