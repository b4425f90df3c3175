"""The clients of OpenADR 3's business logic."""

from dataclasses import asdict

import sqlalchemy as sa

from .._model._documents import StoredBusinessClient
from ._changes import Changed, log_change
from ._rest_tables import business_clients


def load_all(connection: sa.Connection) -> dict[str, StoredBusinessClient]:
    rows = connection.execute(business_clients.select().order_by("created_at", "client_id")).mappings()
    return {row["client_id"]: StoredBusinessClient(**row) for row in rows}


def exists(connection: sa.Connection, client_id: str) -> bool:
    return connection.execute(business_clients.select().filter_by(client_id=client_id)).first() is not None


def add(connection: sa.Connection, client: StoredBusinessClient) -> None:
    connection.execute(business_clients.insert(), asdict(client))
    log_change(connection, Changed.BUSINESS_CLIENT, [0])


def remove(connection: sa.Connection, client_id: str) -> None:
    connection.execute(business_clients.delete().filter_by(client_id=client_id))
    log_change(connection, Changed.BUSINESS_CLIENT, [0])
