"""Marks beside meter values, imports and flags as records, and a cursor for each shard of intake.

The days that are already stored are left as they are. With no marks, they are read as they always were.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("trading_meter_days", sa.Column("marks", sa.LargeBinary))
    op.add_column("trading_meter_days", sa.Column("known", sa.Integer))
    op.add_column("trading_meter_days", sa.Column("lowest", sa.Double))
    op.add_column("trading_meter_days", sa.Column("highest", sa.Double))
    _create_records("meter_imports", "site_id", "status")
    _create_records("meter_flags", "site_id", "customer_id", "status")
    op.create_table(
        "trading_intake_findings",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("found_at", sa.BigInteger, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
    )

    op.create_table(
        "trading_meter_states",
        sa.Column("site_id", sa.Text, primary_key=True),
        sa.Column("reported_until", sa.Integer, nullable=False),
        sa.Column("rewrites", sa.BigInteger, nullable=False),
        sa.Column("needs_backfill", sa.Boolean, nullable=False),
    )
    op.execute(
        "INSERT INTO trading_meter_states (site_id, reported_until, rewrites, needs_backfill) "
        "SELECT id, 0, 0, id IN (SELECT subject FROM trading_jobs WHERE kind = 'backfill') FROM trading_sites"
    )
    op.execute("DELETE FROM trading_jobs WHERE kind = 'backfill'")

    cursors = op.create_table(
        "trading_intake_cursors",
        sa.Column("shard", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("sequence", sa.BigInteger, nullable=False),
        sa.Column("worked_at", sa.BigInteger),
        sa.Column("caught_up_at", sa.BigInteger),
    )
    cursor = op.get_bind().scalar(sa.text("SELECT value FROM trading_marks WHERE name = 'readings'"))
    op.bulk_insert(cursors, [{"shard": shard, "sequence": int(cursor or 0)} for shard in range(16)])
    op.execute("DELETE FROM trading_marks WHERE name = 'readings'")


def _create_records(name: str, *searched: str) -> None:
    op.create_table(
        f"trading_{name}",
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        *(sa.Column(column, sa.Text, index=True) for column in searched),
        sa.Column("document", sa.Text, nullable=False),
    )
