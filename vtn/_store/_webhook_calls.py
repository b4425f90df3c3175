"""The queue of webhook calls, and how far the change log's events have been turned into calls."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from ...schemas import Profile
from .._model._documents import Document
from .._model._event_cache import StoredEvent
from .._model._time import to_micros
from . import _changes, _events
from ._rest_tables import webhook_calls
from ._sql import insert_rows, upsert
from ._tables import changes, counters

_c = webhook_calls.c
_CURSOR = "webhooks"
_COLUMNS = ("subscription", "url", "operation", "event", "document", "queued_at", "due_at", "attempts")
_KEPT_OF_A_DOCUMENT = ("kind", "object_id", "ven", "business_client", "program_id", "profile", "targets")


@dataclass(frozen=True, slots=True, kw_only=True)
class WebhookCall:
    id: int = 0
    subscription: int
    url: str
    operation: str
    event: int | None = None
    document: Document | None = None
    attempts: int = 0


def add(connection: sa.Connection, calls: Sequence[WebhookCall], now: datetime) -> None:
    at = to_micros(now)
    rows = [
        (
            each.subscription,
            each.url,
            each.operation,
            each.event,
            each.document and _dump(each.document),
            at,
            at,
            0,
        )
        for each in calls
    ]
    insert_rows(connection, webhook_calls, _COLUMNS, rows)


def list_due(connection: sa.Connection, now: datetime, limit: int) -> list[int]:
    """List the subscriptions that have calls and are not waiting after a failure, oldest call first."""
    query = sa.select(_c.subscription).group_by(_c.subscription)
    query = query.having(sa.func.sum(sa.case((sa.and_(_c.attempts > 0, _c.due_at > now), 1), else_=0)) == 0)
    return list(connection.scalars(query.order_by(sa.func.min(_c.id)).limit(limit)))


def load_next(connection: sa.Connection, subscription: int) -> WebhookCall | None:
    row = connection.execute(
        webhook_calls.select().filter_by(subscription=subscription).order_by(_c.id).limit(1)
    ).first()
    if row is None:
        return None
    return WebhookCall(
        id=row.id,
        subscription=subscription,
        url=row.url,
        operation=row.operation,
        event=row.event,
        document=row.document and _load(row.document, row.queued_at),
        attempts=row.attempts,
    )


def remove(connection: sa.Connection, call: WebhookCall) -> None:
    connection.execute(webhook_calls.delete().where(_c.id == call.id))


def postpone(
    connection: sa.Connection, call: WebhookCall, until: datetime, cause: str, drop_before: datetime
) -> None:
    """Note a failure, and give up on the subscription's calls that have waited too long."""
    values = {"attempts": call.attempts + 1, "due_at": until, "error": cause}
    connection.execute(webhook_calls.update().where(_c.id == call.id), values)
    connection.execute(
        webhook_calls.delete().where(_c.subscription == call.subscription, _c.queued_at < drop_before)
    )


def summarize(connection: sa.Connection) -> dict[int, tuple[int, str | None]]:
    """Return, for each subscription that has calls waiting, how many, and why the first has failed."""
    query = sa.select(_c.subscription, sa.func.count(), sa.func.max(_c.error)).group_by(_c.subscription)
    return {key: (count, error) for key, count, error in connection.execute(query)}


def follow_events_from_now(connection: sa.Connection) -> None:
    statement = upsert(connection, counters).values(
        name=_CURSOR, value=(latest := _changes.latest(connection))
    )
    connection.execute(statement.on_conflict_do_update(index_elements=["name"], set_={"value": latest}))


def load_changed_events(connection: sa.Connection, upto: int) -> tuple[int, list[StoredEvent]]:
    """Return the cursor, and the events that have changed between it and `upto`."""
    after: int = connection.execute(sa.select(counters.c.value).filter_by(name=_CURSOR)).scalar_one()
    query = sa.select(changes.c.subject).where(
        changes.c.sequence > after, changes.c.sequence <= upto, changes.c.kind == _changes.Changed.EVENT.value
    )
    keys = set(connection.scalars(query))
    return after, sorted(_events.load(connection, keys), key=lambda stored: stored.id) if keys else []


def advance_events_cursor(connection: sa.Connection, after: int, upto: int) -> bool:
    """Move the cursor, unless another node has done so since it was read."""
    statement = (
        counters.update().where(counters.c.name == _CURSOR, counters.c.value == after).values(value=upto)
    )
    return bool(connection.execute(statement).rowcount)


def _dump(document: Document) -> str:
    return json.dumps(
        {name: getattr(document, name) for name in _KEPT_OF_A_DOCUMENT} | {"json": document.json.decode()}
    )


def _load(text: str, queued_at: datetime) -> Document:
    kept = json.loads(text)
    kept |= {
        "profile": Profile(kept["profile"]),
        "targets": tuple(kept["targets"]),
        "json": kept["json"].encode(),
    }
    return Document(created_at=queued_at, modified_at=queued_at, **kept)
