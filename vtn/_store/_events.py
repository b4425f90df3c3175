"""Events, and each VEN's answer to them."""

import sys
from collections.abc import Collection, Iterator
from dataclasses import fields
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from ...schemas import EventStatus, Opt
from .._errors import NotFound
from .._model._answers import Answer
from .._model._event_cache import StoredEvent
from .._model._validation import is_name
from .._records import Targets
from ._changes import Changed, log_change
from ._engines import upsert
from ._tables import Row, answers, events
from ._vens import chunks
from ._xml import dump_event, load_event

Pair = tuple[int, int]  # event, VEN

_ANSWER_FIELDS = [field.name for field in fields(Answer)]
_SAVE_ANSWERS: dict[str, sa.Insert] = {}  # by dialect
_ANSWERS = answers.select().where(
    answers.c.event == sa.bindparam("event"), answers.c.ven.in_(sa.bindparam("vens", expanding=True))
)


def _targets(stored: dict[str, Any]) -> Targets:
    stored["ven_ids"] = tuple(map(sys.intern, stored["ven_ids"]))
    return Targets(**stored)


def _plain(targets: Targets) -> dict[str, Any]:
    return {field.name: getattr(targets, field.name) for field in fields(targets)}


def _event(row: Row) -> StoredEvent:
    return StoredEvent(
        id=row.id,
        event=load_event(row.xml),
        targets=_targets(row.targets),
        former_targets=row.former_targets and _targets(row.former_targets),
        live_until=row.live_until,
    )


def load_live(connection: sa.Connection, after: datetime) -> list[StoredEvent]:
    live = events.c.live_until.is_(None) | (events.c.live_until > after)
    return [_event(row) for row in connection.execute(events.select().where(live).order_by(events.c.id))]


def load(connection: sa.Connection, keys: Collection[int]) -> list[StoredEvent]:
    queries = (events.select().where(events.c.id.in_(chunk)) for chunk in chunks(keys))
    return [_event(row) for query in queries for row in connection.execute(query)]


def find(connection: sa.Connection, event_id: str) -> StoredEvent | None:
    row = connection.execute(events.select().filter_by(event_id=event_id)).first()
    return None if row is None else _event(row)


def get(connection: sa.Connection, event_id: str) -> StoredEvent:
    stored = find(connection, event_id) if is_name(event_id) else None  # PostgreSQL takes no NUL
    if stored is None:
        raise NotFound(f"there is no event {event_id!r}")
    return stored


def digest_of(connection: sa.Connection, event_id: str) -> str | None:
    digest: str | None = connection.scalar(sa.select(events.c.digest).filter_by(event_id=event_id))
    return digest


def scan(
    connection: sa.Connection,
    after: int | None,
    start: datetime | None,
    end: datetime | None,
    newest_first: bool,
) -> Iterator[StoredEvent]:
    """The events that overlap a period, in order of creation."""
    query = events.select().order_by(events.c.id.desc() if newest_first else events.c.id).limit(100)
    if start is not None:
        query = query.where(events.c.ends_at.is_(None) | (events.c.ends_at > start))
    if end is not None:
        query = query.where(events.c.starts_at < end)
    while True:
        rest = sa.true() if after is None else events.c.id < after if newest_first else events.c.id > after
        rows = connection.execute(query.where(rest)).all()
        if not rows:
            return
        yield from map(_event, rows)
        after = rows[-1].id


def save(connection: sa.Connection, stored: StoredEvent, digest: str = "") -> None:
    event = stored.event
    values = {
        "cancelled": event.status is EventStatus.CANCELLED,
        "starts_at": event.start,
        "ends_at": event.end,
        "live_until": stored.live_until,
        "xml": dump_event(event),
        "targets": _plain(stored.targets),
        "former_targets": stored.former_targets and _plain(stored.former_targets),
    }
    if values["cancelled"] and event.end is None and event.modified_at is not None:
        values["ends_at"] = max(event.start, event.modified_at)
    if stored.id:
        connection.execute(events.update().where(events.c.id == stored.id), values)
    else:
        values |= {"event_id": event.event_id, "digest": digest}
        stored.id = connection.execute(events.insert().returning(events.c.id), values).scalar_one()
    log_change(connection, Changed.EVENT, [stored.id])


def load_answers(connection: sa.Connection, pairs: Collection[Pair]) -> dict[Pair, Answer]:
    by_event: dict[int, list[int]] = {}
    for event, ven in pairs:
        by_event.setdefault(event, []).append(ven)
    found = {}
    for event, vens in by_event.items():
        for chunk in chunks(vens):
            for row in connection.execute(_ANSWERS, {"event": event, "vens": chunk}).mappings():
                values = {name: row[name] for name in _ANSWER_FIELDS}
                for name in ("opt", "cancellation_opt", "override"):
                    values[name] = values[name] and Opt(values[name])
                values["resource_opts"] = {name: Opt(opt) for name, opt in values["resource_opts"].items()}
                found[event, row["ven"]] = Answer(**values)
    return found


def answerers(connection: sa.Connection, event: int, after: int, limit: int) -> list[int]:
    query = sa.select(answers.c.ven).where(answers.c.event == event, answers.c.ven > after)
    return list(connection.scalars(query.order_by(answers.c.ven).limit(limit)))


def save_answers(connection: sa.Connection, changed: dict[Pair, Answer]) -> None:
    if not changed:
        return
    if (dialect := connection.dialect.name) not in _SAVE_ANSWERS:
        statement = upsert(connection, answers)
        replacing = {name: statement.excluded[name] for name in _ANSWER_FIELDS}
        _SAVE_ANSWERS[dialect] = statement.on_conflict_do_update(
            index_elements=["event", "ven"], set_=replacing
        )
    rows = [
        {"event": event, "ven": ven, **{name: getattr(answer, name) for name in _ANSWER_FIELDS}}
        for (event, ven), answer in changed.items()
    ]
    connection.execute(_SAVE_ANSWERS[dialect], rows)
