"""Enrolled VENs, their registrations and revoked certificates."""

import functools
import itertools
import json
import math
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import TypeVar

import sqlalchemy as sa

from ...schemas import Profile
from .._errors import NotFound
from .._model._states import RegistrationState, RegistrationTrigger, next_registration_state
from .._model._time import to_micros
from .._model._validation import is_name
from .._model._ven_cache import STORED_FIELDS, CachedVen, StoredVen
from .._records import Delivery
from . import _documents
from . import _tables as tables
from ._changes import Changed, log_change
from ._reading_writes import delete_of_ven
from ._sql import among, is_sqlite, upsert
from ._tables import Row, outbox, revocations, vens

_T = TypeVar("_T")

_WRITTEN = [name for name in STORED_FIELDS if name not in ("id", "last_seen")]
_LISTS = ("groups", "resources")
_SELECT = sa.select(
    *(sa.cast(vens.c[name], sa.Text) if name in _LISTS else vens.c[name] for name in STORED_FIELDS),
    sa.exists().where(outbox.c.ven == vens.c.id).label("has_queued_message"),
)
_BY_KEYS = _SELECT.where(among(vens.c.id, "keys"))
_BY = {
    name: _SELECT.where(vens.c[name] == sa.bindparam("value")).order_by(vens.c.id)
    for name in ("id", "ven_id", "name", "fingerprint", "jid", "client_id")
}
_UPDATE = vens.update().where(vens.c.id == sa.bindparam("key"))
# It passes over a row that is locked, so it can never deadlock with a write under the global lock.
_SAVE_LAST_SEEN = (
    "UPDATE vens SET last_seen = greatest(last_seen, seen.at) "
    "FROM unnest($1::bigint[], $2::bigint[]) AS seen (id, at) "
    "WHERE vens.id = seen.id "
    "AND vens.id IN (SELECT id FROM vens WHERE id = ANY($1) FOR NO KEY UPDATE SKIP LOCKED)"
)
_SAVE_LAST_SEEN_IN_SQLITE = (
    "UPDATE vens SET last_seen = seen.value "
    "FROM json_each(?) AS seen WHERE vens.id = CAST(seen.key AS INTEGER)"
)


def chunks(items: Iterable[_T], size: int = 5000) -> Iterator[list[_T]]:
    """Few enough to be the parameters of one statement."""
    rest = iter(items)
    while chunk := list(itertools.islice(rest, size)):
        yield chunk


def _ven(row: Row) -> CachedVen:
    values = dict(zip(STORED_FIELDS, row, strict=False))
    values["groups"], values["resources"] = _names(values["groups"]), _names(values["resources"])
    values["state"], values["profile"], values["delivery"] = _words(
        values["state"], values["profile"], values["delivery"]
    )
    return CachedVen(**values, next_message_due=-math.inf if row[-1] else math.inf)


# A fleet has few different values of these, and a node that starts reads them for every VEN.
@functools.lru_cache(maxsize=1024)
def _names(text: str) -> tuple[str, ...]:
    return tuple(map(sys.intern, json.loads(text)))


@functools.cache
def _words(
    state: str, profile: str | None, delivery: str | None
) -> tuple[RegistrationState, Profile | None, Delivery | None]:
    return (
        RegistrationState(state),
        Profile(profile) if profile else None,
        Delivery(delivery) if delivery else None,
    )


def load_all(connection: sa.Connection) -> dict[int, CachedVen]:
    return {ven.id: ven for ven in map(_ven, connection.execute(_SELECT.order_by(vens.c.id)))}


def load(connection: sa.Connection, keys: Collection[int]) -> dict[int, CachedVen]:
    rows = connection.execute(_BY_KEYS, {"keys": keys}) if keys else ()
    return {ven.id: ven for ven in map(_ven, rows)}


def load_sightings(
    connection: sa.Connection, after: int, limit: int, keys: Collection[int] | None
) -> Sequence[Row]:
    """Return the key, `last_seen` and certificate's expiry of some VENs: all that the change log omits."""
    query = sa.select(vens.c.id, vens.c.last_seen, vens.c.certificate_expires_at).where(vens.c.id > after)
    if keys is not None:
        query = query.where(among(vens.c.id, "keys"))
    return connection.execute(query.order_by(vens.c.id).limit(limit), {"keys": keys}).all()


def keys_seen_since(connection: sa.Connection, moment: datetime) -> set[int]:
    return set(connection.scalars(sa.select(vens.c.id).where(vens.c.last_seen >= moment)).all())


def find_all(connection: sa.Connection, column: str, value: object) -> list[CachedVen]:
    return [] if value is None else [_ven(row) for row in connection.execute(_BY[column], {"value": value})]


def find(connection: sa.Connection, column: str, value: object) -> CachedVen | None:
    return next(iter(find_all(connection, column, value)), None)


def get(connection: sa.Connection, ven_id: str) -> CachedVen:
    ven = find(connection, "ven_id", ven_id) if is_name(ven_id) else None  # PostgreSQL takes no NUL
    if ven is None:
        raise NotFound(f"no VEN is enrolled with the ID {ven_id!r}")
    return ven


def save(connection: sa.Connection, ven: StoredVen) -> None:
    values = {name: getattr(ven, name) for name in _WRITTEN}
    if ven.id:
        connection.execute(_UPDATE, {"key": ven.id, **values})
    else:
        ven.id = connection.execute(vens.insert().returning(vens.c.id), values).scalar_one()
    log_change(connection, Changed.VEN, [ven.id])


def wipe_session(connection: sa.Connection, key: int) -> None:
    """Forget what belongs to a registration (rules 406, 407). Readings and answers stay, for settlement."""
    for table in (outbox, tables.offers, tables.report_requests, tables.subscriptions):
        connection.execute(table.delete().where(table.c.ven == key))


def unregister(connection: sa.Connection, ven: StoredVen) -> None:
    wipe_session(connection, ven.id)
    connection.execute(tables.opts.delete().where(tables.opts.c.ven == ven.id))
    ven.state = next_registration_state(ven.state, RegistrationTrigger.END)
    ven.delivery = ven.address = None
    save(connection, ven)


def remove(connection: sa.Connection, key: int) -> None:
    """Delete a VEN and all that is its, taking the tables in the order in which its messages lock them."""
    for table in (tables.answers, tables.opts, tables.traces):
        connection.execute(table.delete().where(table.c.ven == key))
    delete_of_ven(connection, key)
    _documents.remove_of_ven(connection, key)
    wipe_session(connection, key)
    connection.execute(vens.delete().where(vens.c.id == key))
    log_change(connection, Changed.VEN, [key])


def revoke(connection: sa.Connection, credential: str, now: datetime) -> None:
    """Bar a fingerprint or JID from open enrolment."""
    statement = upsert(connection, revocations).values(credential=credential, revoked_at=now)
    connection.execute(statement.on_conflict_do_nothing())


def reinstate(connection: sa.Connection, credential: str) -> None:
    connection.execute(revocations.delete().where(revocations.c.credential == credential))


def is_revoked(connection: sa.Connection, credential: str) -> bool:
    return connection.execute(revocations.select().filter_by(credential=credential)).first() is not None


def save_last_seen(connection: sa.Connection, moments: list[tuple[int, datetime | None]]) -> None:
    if is_sqlite(connection):
        seen = json.dumps({key: at and to_micros(at) for key, at in moments})
        connection.exec_driver_sql(_SAVE_LAST_SEEN_IN_SQLITE, (seen,))
    else:
        keys, times = [key for key, _ in moments], [at and to_micros(at) for _, at in moments]
        connection.exec_driver_sql(_SAVE_LAST_SEEN, (tuple(keys), tuple(times)))


def save_expiries(connection: sa.Connection, expiries: Mapping[int, tuple[str | None, datetime]]) -> None:
    """Store when certificates expire, by VEN and fingerprint. One that has been replaced is passed over."""
    # As with sightings, a locked row is passed over. The write that holds it has every node learn it anew.
    free = sa.select(vens.c.id, vens.c.fingerprint).where(among(vens.c.id, "keys"))
    rows = connection.execute(
        free.with_for_update(skip_locked=True, key_share=True), {"keys": list(expiries)}
    )
    current = [key for key, fingerprint in rows if expiries[key][0] == fingerprint]
    if current:
        connection.execute(
            _UPDATE, [{"key": key, "certificate_expires_at": expiries[key][1]} for key in current]
        )


def load_expiring(connection: sa.Connection, before: datetime) -> list[CachedVen]:
    expiry = vens.c.certificate_expires_at
    return [
        _ven(row)
        for row in connection.execute(_SELECT.where(expiry < before, ~vens.c.revoked).order_by(expiry))
    ]
