"""Payout batches."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"
rolling = False  # an older node would let a statement in a batch be paid on its own as well


def upgrade() -> None:
    for table, columns in (("payout_batches", ["status"]), ("payouts", ["batch_id", "customer_id"])):
        op.create_table(
            f"trading_{table}",
            sa.Column("seq", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
            sa.Column("id", sa.Text(), nullable=False, unique=True),
            *(sa.Column(column, sa.Text(), index=True) for column in columns),
            sa.Column("document", sa.Text(), nullable=False),
        )
    op.create_table(
        "trading_batched_statements",
        sa.Column("statement_id", sa.Text(), primary_key=True),
        sa.Column("batch_id", sa.Text(), nullable=False, index=True),
    )
