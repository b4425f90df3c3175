"""The lists of statements, drafts, disputes and balances."""

from decimal import Decimal
from typing import Any, get_args

import sqlalchemy as sa

from ..._model._statements import DisputeStatus, DraftStatus, StatementStatus
from ..._store import _tables as db
from ..._store._queries import visible_to
from ..._store._settlement_tables import disputes, drafts
from .._request import PageRequest
from ._reading import ShownList, read_list
from ._spec import Column, ListSpec, Row, field, matches_name, name_of, named

_statements = db.statements.c


def party_column(bills: "db.Records[Any] | sa.Subquery") -> Column:
    """Return the column of the customer, or else the resource, that a statement or a draft is for."""
    customer_id, resource_id = bills.c.customer_id, bills.c.resource_id
    return Column(
        "Party",
        sa.func.coalesce(
            name_of(db.customers, customer_id), name_of(db.resources, resource_id) + " (resource)"
        ),
        id=sa.func.coalesce(customer_id, resource_id),
        search=lambda word: (
            matches_name(db.customers, customer_id, word)
            | customer_id.is_(None) & matches_name(db.resources, resource_id, word)
        ),
    )


def _adjustment_mark(bills: "db.Records[Any]") -> sa.ColumnElement[Any]:
    return sa.case((field(bills, "adjusts").is_not(None), "(adjustment)"))


_is_paid = sa.exists().where(db.payments.c.statement_id == _statements.id)
_is_disputed = sa.exists().where(disputes.c.statement_id == _statements.id, disputes.c.status == "open")
STATEMENTS = ListSpec(
    "statements",
    [
        Column("Statement", _statements.id, link="/statements/{}", sort=_statements.seq),
        Column(
            "Status",
            sa.case(
                (_is_paid, "paid"),
                (sa.cast(_statements.total, sa.Double) == 0, "nothing-due"),
                else_="unpaid",
            ),
            "status",
            unit=sa.case((_is_disputed, "disputed")),
        ),
        party_column(db.statements),
        Column("For", _statements.subject, unit=_adjustment_mark(db.statements)),
        Column("Month", _statements.month),
        Column("Total", _statements.total, "money", unit=_statements.currency),
    ],
    key=_statements.seq,
    visible=lambda customer_id: _statements.customer_id == customer_id,
    is_newest_first=True,
    statuses=get_args(StatementStatus),
    filters={name: _statements[name] for name in ("month", "customer_id", "resource_id", "subject")},
    search_hint="Party, order or month",
)

DRAFTS = ListSpec(
    "drafts",
    [
        Column("Draft", drafts.c.id, link="/drafts/{}", sort=drafts.c.seq),
        Column("Status", drafts.c.status, "status"),
        party_column(drafts),
        Column("For", drafts.c.subject, unit=_adjustment_mark(drafts)),
        Column(
            "Total",
            sa.case((field(drafts, "lines.0.key").is_not(None), field(drafts, "total"))),
            "money",
            unit=field(drafts, "currency"),
        ),
        Column(
            "Why",
            field(drafts, "reasons.0.text"),
            "long",
            unit=sa.case((field(drafts, "reasons.1.code").is_not(None), "(and more)")),
        ),
    ],
    key=drafts.c.seq,
    is_newest_first=True,
    statuses=get_args(DraftStatus),
    first_status="held",
    filters={name: drafts.c[name] for name in ("customer_id", "subject")},
    extras={"subject": drafts.c.subject, "first_reason": field(drafts, "reasons.0.code")},
    search_hint="Party, order or reason",
)

DISPUTES = ListSpec(
    "disputes",
    [
        Column("Statement", disputes.c.statement_id, link="/statements/{}", sort=disputes.c.seq),
        Column("Status", disputes.c.status, "status"),
        named("Customer", db.customers, disputes.c.customer_id, is_for_staff=True),
        Column("Opened by", field(disputes, "opened_by")),
        Column("Opened", field(disputes, "opened_at"), "moment"),
        Column("Reason", field(disputes, "reason"), "long"),
    ],
    key=disputes.c.seq,
    visible=lambda customer_id: disputes.c.customer_id == customer_id,
    is_newest_first=True,
    statuses=get_args(DisputeStatus),
    first_status="open",
    search_hint="Customer or reason",
)


async def read_balances(request: PageRequest, month: str, customer_id: str | None) -> ShownList:
    """Read a page of a month's balances. SQL finds and sorts them, and Python adds each up exactly."""
    where = db.statements.where(month=month, customer_id=customer_id)
    parties = _statements.customer_id, _statements.resource_id, _statements.currency
    amount = sa.cast(_statements.total, sa.Double)
    sums = (
        sa.select(
            *parties,
            sa.func.min(_statements.seq).label("seq"),
            sa.func.sum(amount).label("total"),
            sa.func.sum(sa.case((_is_paid, amount), else_=0)).label("paid"),
            sa.func.sum(sa.case((_is_paid | (amount == 0), 0), else_=1)).label("open"),
        )
        .where(*where, *visible_to(request.caller, db.statements))
        .group_by(*parties)
        .subquery()
    )
    spec = ListSpec(
        "balances",
        [
            party_column(sums),
            Column("Status", sa.case((sums.c.open > 0, "unpaid"), else_="paid"), "status"),
            named("Resource", db.resources, sums.c.resource_id),
            Column("Total", "total", "money", unit=sums.c.currency, sort=sums.c.total),
            Column("Paid", "paid", "money", sort=sums.c.paid),
            Column("Unpaid", "unpaid", "money", sort=sums.c.total - sums.c.paid),
        ],
        key=sums.c.seq,
        visible="everyone",
        statuses=("unpaid", "paid"),
        extras={each.name: sums.c[each.name] for each in parties},
        search_hint="Customer or resource",
    )

    async def add_sums(rows: list[Row]) -> None:
        by_party = {tuple(row[each.name] for each in parties): row for row in rows}
        customer_ids = {row["customer_id"] for row in rows} - {None}
        query = sa.select(*parties, _statements.total, _is_paid).where(
            *where, db.among(_statements.customer_id, customer_ids) | _statements.customer_id.is_(None)
        )
        for *party, total, is_paid in await request.context.read(lambda c: c.execute(query).all()):
            if (row := by_party.get(tuple(party))) is not None:
                row["total"] = row.get("total", 0) + Decimal(total)
                row["paid"] = row.get("paid", 0) + Decimal(total) * is_paid
                row["unpaid"] = row["total"] - row["paid"]

    return await read_list(request, spec, prefix="balances-", extend=add_sums)
