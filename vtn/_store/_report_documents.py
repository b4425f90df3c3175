"""OpenADR 3's reports as they came, kept for a while so that they can be listed and read back."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from ...schemas import Profile
from .._model._documents import Document
from .._model._time import to_micros
from ._rest_tables import report_documents
from ._sql import insert_rows, replacing
from ._tables import Row

_c = report_documents.c
_COLUMNS = ("object_id", "ven", "event_id", "program_id", "client_name", "profile", "json", "modified_at")
_REPLACE = replacing("object_id", _COLUMNS[2:])


class StoredReport(NamedTuple):
    document: Document
    event_id: str
    client_name: str


def save(connection: sa.Connection, reports: Sequence[StoredReport]) -> None:
    rows = {
        each.object_id: (
            each.object_id,
            each.ven,
            event_id,
            each.program_id,
            client_name,
            each.profile.value,
            each.json,
            to_micros(each.modified_at),
        )
        for each, event_id, client_name in reports
    }
    insert_rows(connection, report_documents, _COLUMNS, list(rows.values()), _REPLACE)


def find(connection: sa.Connection, object_id: str) -> Document | None:
    row = connection.execute(report_documents.select().filter_by(object_id=object_id)).first()
    return None if row is None else _document(row)


def select(connection: sa.Connection, skip: int, limit: int, **filters: object) -> list[Document]:
    """List a page of the reports whose columns have these values. A value of None is no filter."""
    given = {name: value for name, value in filters.items() if value is not None}
    query = report_documents.select().filter_by(**given).order_by(_c.id).offset(skip).limit(limit)
    return [_document(row) for row in connection.execute(query)]


def remove(connection: sa.Connection, object_id: str) -> bool:
    return bool(connection.execute(report_documents.delete().filter_by(object_id=object_id)).rowcount)


def remove_oldest(connection: sa.Connection, before: datetime, limit: int) -> int:
    """Delete those of the first `limit` reports that are older than `before`. It needs no index."""
    oldest = sa.select(_c.id).order_by(_c.id).limit(limit)
    return connection.execute(
        report_documents.delete().where(_c.id.in_(oldest), _c.modified_at < before)
    ).rowcount


def _document(row: Row) -> Document:
    return Document(
        id=row.id,
        kind="REPORT",
        object_id=row.object_id,
        ven=row.ven,
        program_id=row.program_id,
        profile=Profile(row.profile),
        json=row.json,
        created_at=row.modified_at,
        modified_at=row.modified_at,
    )
