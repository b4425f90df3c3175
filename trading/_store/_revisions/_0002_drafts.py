"""Drafts, disputes, each site's settled figures, and the marks that late data leaves."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    _create_records("drafts", "status", "kind", "subject", "month", "resource_id", "customer_id")
    _create_records("disputes", "status", "statement_id", "customer_id")
    _create_records("settlements")
    _create_records("settled_sites", "order_id", "customer_id")
    op.create_table(
        "trading_stale_sites",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("subject", sa.Text, nullable=False, index=True),
        sa.Column("site_id", sa.Text, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("cause", sa.Text, nullable=False),
    )


def _create_records(name: str, *searched: str) -> None:
    op.create_table(
        f"trading_{name}",
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        *(sa.Column(column, sa.Text, index=True) for column in searched),
        sa.Column("document", sa.Text, nullable=False),
    )
