"""Recurring events."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"
rolling = False  # an older node cannot read a site that has no VEN, or a test event


def upgrade() -> None:
    days: dict[str, Any] = {"schedule_id": sa.Text(), "day": sa.Date(), "status": sa.Text()}
    for table, columns in (("schedules", {}), ("schedule_days", days)):
        op.create_table(
            f"trading_{table}",
            sa.Column("seq", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
            sa.Column("id", sa.Text(), nullable=False, unique=True),
            *(sa.Column(name, kind, index=True) for name, kind in columns.items()),
            sa.Column("document", sa.Text(), nullable=False),
        )
