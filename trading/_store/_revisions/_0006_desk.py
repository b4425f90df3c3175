"""Statements' totals as columns, users' second factor, and uploads of whole portfolios."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"
rolling = False  # an older node would let a user sign in without the second factor


def upgrade() -> None:
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    fields = []
    for name in ("total", "currency"):
        op.add_column("trading_statements", sa.Column(name, sa.Text()))
        fields.append(
            f"{name} = json_extract(document, '$.{name}')"
            if is_sqlite
            else f"{name} = document::json ->> '{name}'"
        )
    # Statements refuse every change, so their guard is lifted while the new columns are filled.
    if is_sqlite:
        guard = "trading_statements_no_update"
        definition = op.get_bind().scalar(sa.text(f"SELECT sql FROM sqlite_master WHERE name = '{guard}'"))
        lift, restore = f"DROP TRIGGER {guard}", definition
    else:
        lift, restore = (
            f"ALTER TABLE trading_statements {verb} TRIGGER trading_statements_no_change"
            for verb in ("DISABLE", "ENABLE")
        )
    op.execute(lift)
    op.execute(f"UPDATE trading_statements SET {', '.join(fields)}")
    op.execute(restore)
    for name in ("total", "currency"):
        op.create_index(f"ix_trading_statements_{name}", "trading_statements", [name])
    op.create_index(
        "ix_trading_statements_sums",
        "trading_statements",
        ["month", "subject", "resource_id", "currency", "customer_id", "total"],
    )
    op.add_column("trading_users", sa.Column("totp_secret", sa.Text()))
    op.add_column("trading_users", sa.Column("totp_step", sa.BigInteger()))
    for table, columns in (("uploads", ["status"]), ("upload_rows", ["upload_id", "status"])):
        op.create_table(
            f"trading_{table}",
            sa.Column("seq", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
            sa.Column("id", sa.Text(), nullable=False, unique=True),
            *(sa.Column(column, sa.Text(), index=True) for column in columns),
            sa.Column("document", sa.Text(), nullable=False),
        )
    op.create_table(
        "trading_upload_parts",
        sa.Column("upload_id", sa.Text(), primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True, autoincrement=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
    )
