"""Add OpenADR 3's clients, documents, reports and webhook calls."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"
rolling = True  # upgrade every node before the first OpenADR 3 VEN connects


def upgrade() -> None:
    op.add_column("vens", sa.Column("client_id", sa.Text()))
    op.add_column("vens", sa.Column("secret_hash", sa.Text()))
    op.create_index("vens_by_client_id", "vens", ["client_id"], unique=True)
    op.create_table(
        "business_clients",
        _required("client_id", sa.Text),
        _required("name", sa.Text),
        sa.Column("secret_hash", sa.Text()),
        _required("created_at", sa.BigInteger),
        sa.PrimaryKeyConstraint("client_id", name="business_clients_pk"),
    )
    _create_numbered_table(
        "documents",
        _required("kind", sa.Text),
        _required("object_id", sa.Text),
        sa.Column("name", sa.Text()),
        sa.Column("ven", sa.BigInteger()),
        sa.Column("business_client", sa.Text()),
        sa.Column("program_id", sa.Text()),
        _required("profile", sa.Text),
        _required("json", sa.LargeBinary),
        _required("targets", sa.JSON),
        _required("grants", sa.JSON),
        _required("created_at", sa.BigInteger),
        _required("modified_at", sa.BigInteger),
        sa.Column("ends_at", sa.BigInteger()),
        sa.Column("mirror_id", sa.Text()),
        _required("read_only", sa.Boolean),
        sa.UniqueConstraint("kind", "object_id", name="documents_unique_kind_object_id"),
        indexed=("name", "ven", "program_id"),
    )
    _create_numbered_table(
        "report_documents",
        _required("object_id", sa.Text),
        _required("ven", sa.BigInteger),
        _required("event_id", sa.Text),
        _required("program_id", sa.Text),
        _required("client_name", sa.Text),
        _required("profile", sa.Text),
        _required("json", sa.LargeBinary),
        _required("modified_at", sa.BigInteger),
        sa.UniqueConstraint("object_id", name="report_documents_unique_object_id"),
        indexed=("ven",),
    )
    _create_numbered_table(
        "webhook_calls",
        _required("subscription", sa.BigInteger),
        _required("url", sa.Text),
        _required("operation", sa.Text),
        sa.Column("event", sa.BigInteger()),
        sa.Column("document", sa.Text()),
        _required("queued_at", sa.BigInteger),
        _required("due_at", sa.BigInteger),
        _required("attempts", sa.Integer),
        sa.Column("error", sa.Text()),
        indexed=("subscription",),
    )


def _required(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def _create_numbered_table(name: str, *parts: Any, indexed: tuple[str, ...]) -> None:
    key = _required("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"))
    op.create_table(
        name, key, *parts, sa.PrimaryKeyConstraint("id", name=f"{name}_pk"), sqlite_autoincrement=True
    )
    for column in indexed:
        op.create_index(f"{name}_by_{column}", name, [column])
