"""Drafts, disputes, each site's settled figures, and the marks that late data leaves."""

import json
import uuid
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    _create_records("drafts", "status", "kind", "subject", "month", "resource_id", "customer_id")
    _create_records("disputes", "status", "statement_id", "customer_id")
    settlements = _create_records("settlements")
    settled_sites = _create_records("settled_sites", "order_id", "customer_id")
    stale_sites = op.create_table(
        "trading_stale_sites",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("subject", sa.Text, nullable=False, index=True),
        sa.Column("site_id", sa.Text),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("cause", sa.Text, nullable=False),
    )
    _copy_settled_figures(settlements, settled_sites, stale_sites)


def _copy_settled_figures(settlements: sa.Table, settled_sites: sa.Table, stale_sites: sa.Table) -> None:
    """Give each site a row with the figures on which it has been paid, so that none is measured again."""
    connection = op.get_bind()
    pending = set(connection.scalars(sa.text("SELECT subject FROM trading_jobs WHERE kind = 'settle'")))
    one_order = sa.text(
        'SELECT p.document, o.document, o.start, o."end" '
        "FROM trading_performances p JOIN trading_orders o ON o.id = p.id WHERE p.id = :id"
    )
    for id in connection.scalars(sa.text("SELECT id FROM trading_performances ORDER BY seq")).all():
        measured_json, order_json, start, end = connection.execute(one_order, {"id": id}).one()
        measured, rows, marks = json.loads(measured_json), [], []
        for site in measured["sites"]:
            _count_as_paid(
                site, [each["reduction_kwh"] if each["complete"] else 0 for each in site["periods"]]
            )
            keys = {"id": f"{id}/{site['site_id']}", "order_id": id, "customer_id": site["customer_id"]}
            rows.append(
                keys | {"document": json.dumps(keys | {"site_id": site["site_id"], "progress": site})}
            )
            if id in pending:  # late data was waiting, and nothing says whose
                span = {"site_id": site["site_id"], "start": start, "end": end, "cause": "late data"}
                marks.append(span | {"id": uuid.uuid4().hex, "subject": id})
        total, sites = measured["total"], measured["sites"]
        periods = range(len(total["periods"]))
        _count_as_paid(total, [sum(site["periods"][n]["reduction_kwh"] for site in sites) for n in periods])
        prices = [] if id in pending else [each.get("price") for each in json.loads(order_json)["periods"]]
        document = json.dumps({"id": id, "total": total, "prices": prices})
        for table, new in (
            (settlements, [{"id": id, "document": document}]),
            (settled_sites, rows),
            (stale_sites, marks),
        ):
            if new:
                connection.execute(table.insert(), new)


def _count_as_paid(progress: dict[str, Any], reductions: list[float | None]) -> None:
    paid = [kwh or 0 for kwh in reductions]
    for figures, kwh in zip([*progress["periods"], progress["overall"]], [*paid, sum(paid)], strict=True):
        asked = figures["requested_kwh"]
        figures["reduction_kwh"], figures["remaining_kwh"] = round(kwh, 6), round(max(asked - kwh, 0), 6)
        figures["delivery_rate"] = round(kwh / asked, 6) if asked else None


def _create_records(name: str, *searched: str) -> sa.Table:
    return op.create_table(
        f"trading_{name}",
        sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        *(sa.Column(column, sa.Text, index=True) for column in searched),
        sa.Column("document", sa.Text, nullable=False),
    )
