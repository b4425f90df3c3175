"""Deletes what is of no more use: old notifications, and the live baselines of orders that are over."""

from datetime import datetime, timedelta

import sqlalchemy as sa

from .._model._access import SYSTEM
from . import _tables as db
from ._context import Context

_EVERY = timedelta(hours=1)
_AT_ONCE = 1000  # so that no commit holds the write lock for long


class Retention:
    """An hourly loop. Pending notifications, the audit log and all records of money are kept."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._ran_at: datetime | None = None
        context.add_loop(self._delete_expired)

    async def _delete_expired(self) -> datetime | None:
        context, now = self._context, self._context.now()
        if self._ran_at and self._ran_at <= now < self._ran_at + _EVERY:
            return None
        message_ids, order_id = await context.read(lambda connection: self._find_expired(connection, now))
        if not message_ids and order_id is None:
            self._ran_at = now
            return None

        def delete(connection: sa.Connection) -> None:
            db.outbox.delete(
                connection, db.among(db.outbox.c.id, message_ids), db.outbox.c.status != "pending"
            )
            connection.execute(db.baselines.delete().where(db.baselines.c.order_id == order_id))

        await context.write(SYSTEM, lambda tx: delete(tx.connection))
        return now

    def _find_expired(self, connection: sa.Connection, now: datetime) -> tuple[list[str], str | None]:
        cutoff, is_done = now - self._context.settings.keep_notifications, db.outbox.c.status != "pending"
        oldest = db.outbox.first(connection, is_done)
        messages = (
            db.outbox.find(connection, is_done, limit=_AT_ONCE)
            if oldest and oldest.created_at < cutoff
            else ()
        )
        over = sa.select(db.orders.c.id).where(
            sa.or_(db.orders.c.end < now - _EVERY, db.orders.c.status == "cancelled"),
            sa.exists().where(db.baselines.c.order_id == db.orders.c.id),
        )
        return [each.id for each in messages if each.created_at < cutoff], connection.scalar(over.limit(1))
