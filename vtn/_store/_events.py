"""Events. Each function takes the same few statements for any number of them."""

import json
import sys
from collections.abc import Collection, Iterable, Sequence
from dataclasses import fields
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import EventStatus
from .._errors import NotFound
from .._model._event_cache import StoredEvent
from .._model._time import to_micros
from .._model._validation import is_name
from .._model._ven_cache import StoredVen
from .._records import Targets
from ._changes import Changed, log_change
from ._sql import among, insert_rows, replacing
from ._tables import Row, answers, event_targets, events, opts, vens

_c = events.c
_SELECT = sa.select(_c.id, _c.event_id, _c.xml, _c.format, _c.targets, _c.former_targets, _c.live_until)
_BY_KEYS = _SELECT.where(among(_c.id, "keys"))
_BY_IDS = _SELECT.where(among(_c.event_id, "event_ids"))
_DIGESTS = sa.select(_c.event_id, _c.digest).where(among(_c.event_id, "event_ids"))
_CURRENT = sa.select(_c.id, _c.xml).where(among(_c.id, "keys"))
_CHANGING = (
    "cancelled",
    "near_at",
    "starts_at",
    "ends_at",
    "live_until",
    "xml",
    "format",
    "targets",
    "former_targets",
)
_SAVING = f"{replacing('event_id', _CHANGING)} RETURNING event_id, id"
_REMOVE_TARGETS = event_targets.delete().where(among(event_targets.c.event, "keys"))


class NewVersion(NamedTuple):
    """A version of an event with its row, which is worked out before the write lock is taken."""

    stored: StoredEvent
    row: tuple[Any, ...]
    targets: list[str]


class EventFilter(NamedTuple):
    ven: StoredVen | None
    status: EventStatus | None
    start: datetime | None
    end: datetime | None
    now: datetime
    words: Sequence[str] = ()


def load_live(connection: sa.Connection, after: datetime) -> list[StoredEvent]:
    return [_event(row) for row in connection.execute(_SELECT.where(_is_live(after)).order_by(_c.id))]


def load(connection: sa.Connection, keys: Collection[int]) -> list[StoredEvent]:
    return [_event(row) for row in connection.execute(_BY_KEYS, {"keys": keys}).all()] if keys else []


def find_all(connection: sa.Connection, event_ids: Iterable[str]) -> dict[str, StoredEvent]:
    names = list(filter(is_name, event_ids))  # PostgreSQL takes no NUL
    rows = connection.execute(_BY_IDS, {"event_ids": names}).all() if names else ()
    return {row.event_id: _event(row) for row in rows}


def find(connection: sa.Connection, event_id: str) -> StoredEvent | None:
    return find_all(connection, [event_id]).get(event_id)


def get(connection: sa.Connection, event_id: str) -> StoredEvent:
    stored = find(connection, event_id)
    if stored is None:
        raise NotFound(f"there is no event {event_id!r}")
    return stored


def digests_of(connection: sa.Connection, event_ids: Collection[str]) -> dict[str, str]:
    return {row[0]: row[1] for row in connection.execute(_DIGESTS, {"event_ids": event_ids})}


def select(
    connection: sa.Connection,
    wanted: EventFilter,
    after: tuple[int, ...] | None,
    by_start: bool,
    newest_first: bool,
    limit: int,
) -> list[tuple[tuple[int, ...], StoredEvent]]:
    """Return the events that pass the filter, each with its position in the order of creation or of start."""
    keys = [*([sa.type_coerce(_c.starts_at, sa.BigInteger).label("micros")] if by_start else []), _c.id]
    query = _SELECT.add_columns(*keys[:-1]).order_by(*(key.desc() if newest_first else key for key in keys))
    query, parameters = query.where(*map(_mentions, wanted.words)).limit(limit), {}
    if after is not None:
        place, last = sa.tuple_(*keys), sa.tuple_(*(sa.literal(each, sa.BigInteger) for each in after))
        query = query.where(place < last if newest_first else place > last)
    if wanted.start is not None:
        query = query.where(_ends_after(wanted.start))
    if wanted.end is not None:
        query = query.where(_c.starts_at < wanted.end)
    if wanted.status is not None:
        query = query.where(_has_status(wanted.status, wanted.now))
    if (ven := wanted.ven) is not None:
        own = Targets(ven_ids=(ven.ven_id,), groups=ven.groups, resources=ven.resources, everyone=True)
        query = query.where(
            _c.id.in_(sa.select(event_targets.c.event).where(among(event_targets.c.target, "own")))
        )
        parameters["own"] = _target_names(own)
    rows = connection.execute(query, parameters)
    return [((row.micros, row.id) if by_start else (row.id,), _event(row)) for row in rows]


def prepare(stored: StoredEvent, digest: str = "") -> NewVersion:
    """Work out the row of a version. `digest` is kept only from an event's first version."""
    event = stored.event
    is_cancelled, end = event.status is EventStatus.CANCELLED, event.end
    if is_cancelled and end is None and event.modified_at is not None:
        end = max(event.start, event.modified_at)
    start, ramp_up = to_micros(event.start), (event.ramp_up or timedelta(0)) // timedelta(microseconds=1)
    row = (
        stored.event_id,
        digest,
        is_cancelled,
        start - min(ramp_up, 2**62) if ramp_up > 0 else None,
        start,
        end and to_micros(end),
        stored.live_until and to_micros(stored.live_until),
        stored.encoded,
        stored.format,
        _dump_targets(stored.targets),
        stored.former_targets and _dump_targets(stored.former_targets),
    )
    return NewVersion(stored, row, _target_names(stored.targets))


def save(connection: sa.Connection, versions: Sequence[NewVersion]) -> None:
    """Add or replace these events, which must differ in their IDs, and give each new one its key."""
    if replaced := [each.stored.id for each in versions if each.stored.id]:
        connection.execute(_REMOVE_TARGETS, {"keys": replaced})
    rows = [each.row for each in versions]
    added = insert_rows(connection, events, ("event_id", "digest", *_CHANGING), rows, _SAVING)
    keys = {row.event_id: row.id for row in added}
    targets: list[tuple[str, int]] = []
    for stored, _, names in versions:
        stored.id = keys[stored.event_id]
        targets += [(name, stored.id) for name in names]
    insert_rows(connection, event_targets, ("target", "event"), targets)
    log_change(connection, Changed.EVENT, sorted(keys.values()))


def replace_unchanged(
    connection: sa.Connection, changes: Sequence[tuple[StoredEvent, NewVersion]]
) -> set[str]:
    """Store each new version whose old one is still current, and return their event IDs."""
    rows = connection.execute(_CURRENT, {"keys": [old.id for old, _ in changes]})
    current = {row.id: row.xml for row in rows}
    versions = [new for old, new in changes if current.get(old.id) == old.encoded]
    save(connection, versions)
    return {each.stored.event_id for each in versions}


def delete_ended(connection: sa.Connection, before: datetime, limit: int) -> int:
    """Delete events that no VEN has needed since `before`, with their answers. Return how many."""
    keys = connection.scalars(sa.select(_c.id).where(_c.live_until < before).limit(limit)).all()
    for column in (answers.c.event, opts.c.event, event_targets.c.event, _c.id) if keys else ():
        connection.execute(sa.delete(column.table).where(among(column, "keys")), {"keys": keys})
    return len(keys)


def _is_live(moment: datetime) -> sa.ColumnElement[bool]:
    return _c.live_until.is_(None) | (_c.live_until > moment)


def _ends_after(moment: datetime) -> sa.ColumnElement[bool]:
    return _c.ends_at.is_(None) | (_c.ends_at > moment)


def _mentions(word: str) -> sa.ColumnElement[bool]:
    """Whether a word is in an event's ID, in a target's ID, or in the name of a VEN that it names."""
    if not word.isprintable():
        return sa.false()
    # SQLite folds only ASCII, so other letters are tried in the cases in which names are written.
    spellings = [word] if word.isascii() else sorted({word, word.lower(), word.upper(), word.title()})

    def holds(text: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        return sa.or_(*(text.icontains(each, autoescape=True) for each in spellings))

    target = event_targets.c.target
    matches = [
        target.startswith(kind) & holds(sa.func.substr(target, len(kind) + 1, type_=sa.Text))
        for kind in ("ven:", "group:", "resource:")
    ]
    named = sa.select(sa.literal("ven:") + vens.c.ven_id).where(holds(vens.c.name))
    targeted = sa.select(event_targets.c.event).where(sa.or_(*matches, target.in_(named)))
    return holds(_c.event_id) | _c.id.in_(targeted)


def _has_status(status: EventStatus, now: datetime) -> sa.ColumnElement[bool]:
    """`Event.status_at`, in SQL."""
    if status is EventStatus.CANCELLED:
        return _c.cancelled == sa.true()
    conditions = {
        EventStatus.FAR: (_c.starts_at > now) & (_c.near_at.is_(None) | (_c.near_at > now)),
        EventStatus.NEAR: (_c.starts_at > now) & (_c.near_at <= now),
        EventStatus.ACTIVE: (_c.starts_at <= now) & _ends_after(now),
        EventStatus.COMPLETED: _c.ends_at <= now,
    }
    return (_c.cancelled == sa.false()) & conditions.get(status, sa.false())


def _event(row: Row) -> StoredEvent:
    key, event_id, encoded, format, targets, former_targets, live_until, *_ = row
    return StoredEvent(
        id=key,
        event_id=event_id,
        encoded=encoded,
        format=format,
        targets=_load_targets(targets),
        former_targets=former_targets and _load_targets(former_targets),
        live_until=live_until,
    )


def _load_targets(stored: dict[str, Any]) -> Targets:
    stored["ven_ids"] = tuple(map(sys.intern, stored["ven_ids"]))
    return Targets(**stored)


def _dump_targets(targets: Targets) -> str:
    return json.dumps({each.name: getattr(targets, each.name) for each in fields(targets)})


def _target_names(targets: Targets) -> list[str]:
    kinds = (("ven", targets.ven_ids), ("group", targets.groups), ("resource", targets.resources))
    return [f"{kind}:{name}" for kind, names in kinds for name in names] + ["everyone"] * targets.everyone
