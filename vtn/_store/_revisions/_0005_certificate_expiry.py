"""Keep when each VEN's certificate expires."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"
rolling = True


def upgrade() -> None:
    op.add_column("vens", sa.Column("certificate_expires_at", sa.BigInteger()))
