"""OpenADR 3's programs, events, subscriptions, vens and resources."""

from collections.abc import Collection
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from ...schemas import Profile
from .._model._documents import Document
from ._changes import Changed, log_change
from ._rest_tables import documents, report_documents, webhook_calls
from ._sql import among
from ._tables import Row

_c = documents.c
_WRITTEN = [column.name for column in documents.columns if column.name != "id"]


def load_all(connection: sa.Connection) -> dict[int, Document]:
    return {each.id: each for each in _select(connection)}


def load(connection: sa.Connection, keys: Collection[int]) -> dict[int, Document]:
    rows = connection.execute(documents.select().where(among(_c.id, "keys")), {"keys": keys}) if keys else ()
    return {row.id: _document(row) for row in rows}


def find(connection: sa.Connection, kind: str, object_id: str) -> Document | None:
    return next(iter(_select(connection, _c.kind == kind, _c.object_id == object_id)), None)


def find_named(connection: sa.Connection, kind: str, name: str) -> list[Document]:
    return _select(connection, _c.kind == kind, _c.name == name)


def load_owned(connection: sa.Connection, kind: str, ven: int | None) -> list[Document]:
    return _select(connection, _c.kind == kind, _c.ven == (ven or 0))


def count_owned(connection: sa.Connection, kind: str, ven: int | None) -> int:
    return connection.execute(
        sa.select(sa.func.count()).where(_c.kind == kind, _c.ven == (ven or 0))
    ).scalar_one()


def has_any(connection: sa.Connection, kind: str) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(_c.kind == kind))))


def has_events(connection: sa.Connection, program_id: str) -> bool:
    return bool(
        connection.scalar(sa.select(sa.exists().where(_c.kind == "EVENT", _c.program_id == program_id)))
    )


def save(connection: sa.Connection, document: Document) -> None:
    values = {name: getattr(document, name) for name in _WRITTEN}
    if document.id:
        connection.execute(documents.update().where(_c.id == document.id), values)
    else:
        document.id = connection.execute(documents.insert().returning(_c.id), values).scalar_one()
    log_change(connection, Changed.DOCUMENT, [document.id])


def remove(connection: sa.Connection, keys: Collection[int]) -> None:
    if keys:
        connection.execute(documents.delete().where(among(_c.id, "keys")), {"keys": keys})
        connection.execute(
            webhook_calls.delete().where(among(webhook_calls.c.subscription, "keys")), {"keys": keys}
        )
        log_change(connection, Changed.DOCUMENT, keys)


def remove_of_ven(connection: sa.Connection, ven: int) -> None:
    connection.execute(report_documents.delete().where(report_documents.c.ven == ven))
    remove(connection, _keys(connection, _c.ven == ven))


def remove_of_business_client(connection: sa.Connection, client_id: str) -> None:
    remove(connection, _keys(connection, _c.business_client == client_id))


def remove_ended_events(connection: sa.Connection, before: datetime) -> int:
    keys = _keys(connection, _c.kind == "EVENT", _c.ends_at < before, _c.modified_at < before)
    remove(connection, keys)
    return len(keys)


def _keys(connection: sa.Connection, *where: sa.ColumnElement[bool]) -> list[int]:
    return list(connection.scalars(sa.select(_c.id).where(*where)))


def _select(connection: sa.Connection, *where: sa.ColumnElement[bool]) -> list[Document]:
    return [_document(row) for row in connection.execute(documents.select().where(*where).order_by(_c.id))]


def _document(row: Row) -> Document:
    converted: dict[str, Any] = {
        "profile": Profile(row.profile),
        "targets": tuple(row.targets),
        "grants": tuple(row.grants),
    }
    return Document(**row._asdict() | converted)
