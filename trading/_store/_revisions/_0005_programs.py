"""Programs as dated records, the rules that trades keep, nominations, and what live checks store."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"
rolling = False  # an older node could not read the orders that a newer one stores


def upgrade() -> None:
    _records("program_versions", program_id=sa.Text(), version=sa.Integer())
    _records("frozen_rules")
    _records("nominations", program_id=sa.Text(), month=sa.Text(), resource_id=sa.Text())
    _records("order_checks")
    op.create_table(
        "trading_baselines",
        sa.Column("order_id", sa.Text(), primary_key=True),
        sa.Column("site_id", sa.Text(), primary_key=True),
        sa.Column("stamp", sa.Text(), nullable=False),
        sa.Column("kwh", sa.LargeBinary(), nullable=False),
        sa.Column("meter_sign", sa.Integer(), nullable=False),
    )
    op.add_column("trading_orders", sa.Column("program_id", sa.Text()))
    op.execute("UPDATE trading_orders SET program_id = kind")  # each kind had one program, of that name
    op.create_index("ix_trading_orders_program_id", "trading_orders", ["program_id"])


def _records(name: str, **columns: Any) -> None:
    op.create_table(
        f"trading_{name}",
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("id", sa.Text(), nullable=False, unique=True),
        *(sa.Column(column, kind, index=True) for column, kind in columns.items()),
        sa.Column("document", sa.Text(), nullable=False),
    )
