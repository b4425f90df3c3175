"""A job is claimed before it runs."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("trading_jobs", sa.Column("claimed_by", sa.Text()))
    op.add_column("trading_jobs", sa.Column("claimed_until", sa.BigInteger()))
