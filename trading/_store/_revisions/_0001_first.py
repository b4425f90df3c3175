"""The first tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TEXT, _INSTANT = sa.Text(), sa.BigInteger()


def upgrade() -> None:
    _records("customers")
    _records("sites", "customer_id", "ven_id")
    _records("resources")
    _records("contracts", "site_id", "customer_id", "resource_id", start=sa.Date(), end=sa.Date())
    _records("auctions", "status", start=_INSTANT, end=_INSTANT)
    _records("bids", "auction_id", "site_id", "customer_id")
    _records("programs", "status")
    _records("pledges", "program_id", "site_id", "customer_id")
    _records("orders", "kind", "resource_id", "status", "reference", start=_INSTANT, end=_INSTANT)
    _records("assignments", "order_id", "site_id", "customer_id", start=_INSTANT, end=_INSTANT)
    _records("performances")
    _records("statements", "kind", "subject", "month", "resource_id", "customer_id")
    _records("wholesale_days", "status", start=_INSTANT, end=_INSTANT)
    _records("wholesale_systems")
    _records(
        "wholesale_bids", "day_id", "site_id", "customer_id", called_from=_INSTANT, called_until=_INSTANT
    )
    _records("wholesale_intervals", "day_id")
    _records("audit", "actor", "subject")
    _records("outbox", "status", due_at=_INSTANT)

    op.create_table("trading_counters", _key("name"), _column("value", sa.BigInteger()))
    op.create_table("trading_marks", _key("name"), _column("value"))
    op.create_table(
        "trading_jobs",
        _key("kind"),
        _key("subject"),
        _column("due_at", _INSTANT, index=True),
        _column("token"),
        _column("failures", sa.Integer()),
    )
    op.create_table(
        "trading_replies",
        _key("actor"),
        _key("key"),
        _column("request_hash"),
        _column("reply"),
        _column("created_at", _INSTANT, index=True),
    )
    op.create_table(
        "trading_meter_days",
        _key("site_id"),
        _key("day", sa.Integer()),
        _key("source"),
        _column("kwh", sa.LargeBinary()),
    )
    op.create_table("trading_payments", _key("statement_id"), _column("document"))
    op.create_table(
        "trading_users",
        _key("name"),
        _column("role"),
        sa.Column("customer_id", _TEXT),
        _column("disabled", sa.Boolean()),
        _column("password_hash"),
        _column("failures", sa.Integer()),
        sa.Column("locked_until", _INSTANT),
    )
    op.create_table(
        "trading_secrets",
        _key("hash"),
        _column("id"),
        _column("kind"),
        _column("user_name", index=True),
        _column("label"),
        _column("created_at", _INSTANT),
        sa.Column("expires_at", _INSTANT),
    )
    _append_only("trading_statements", "trading_payments", "trading_audit")


def _records(name: str, *texts: str, **others: Any) -> None:
    op.create_table(
        f"trading_{name}",
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("id", _TEXT, nullable=False, unique=True),
        *(
            sa.Column(column, kind, index=True)
            for column, kind in (dict.fromkeys(texts, _TEXT) | others).items()
        ),
        _column("document"),
    )


def _key(name: str, kind: Any = _TEXT) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _column(name: str, kind: Any = _TEXT, *, index: bool = False) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, index=index)


def _append_only(*tables: str) -> None:
    refusal = "'statements, payments and the audit log never change'"
    if op.get_bind().dialect.name == "sqlite":
        for table in tables:
            for change in ("update", "delete"):
                op.execute(
                    f"CREATE TRIGGER {table}_no_{change} BEFORE {change} ON {table} "
                    f"BEGIN SELECT RAISE(ABORT, {refusal}); END"
                )
        return
    op.execute(
        "CREATE FUNCTION trading_refuse_change() RETURNS trigger LANGUAGE plpgsql AS "
        f"$$ BEGIN RAISE integrity_constraint_violation USING MESSAGE = {refusal}; END $$"
    )
    for table in tables:
        op.execute(
            f"CREATE TRIGGER {table}_no_change BEFORE UPDATE OR DELETE ON {table} "
            "FOR EACH ROW EXECUTE FUNCTION trading_refuse_change()"
        )
