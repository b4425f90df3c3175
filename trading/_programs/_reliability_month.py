"""A month of the reliability program: the basic payment for capacity, and the penalty."""

from datetime import date, timedelta
from decimal import Decimal

import sqlalchemy as sa

from ... import market
from .._model._parties import Contract, Registration
from .._model._rulebook import Rulebook, month_span
from .._model._trades import Order
from .._settlement._lines import StatementDraft, exact, resource_deliveries
from .._store import _tables as db


def calculate_month_lines(
    connection: sa.Connection, rulebook: Rulebook, resource_id: str, month: str
) -> tuple[StatementDraft, list[Order]]:
    """The basic payment and penalty, and the orders whose settlement they must still wait for.

    The trading year's earlier months are reckoned too, for the penalty and the low days that they carry over.
    """
    resource = db.resources.get(connection, resource_id)
    first, end = month_span(month)
    day, earlier, waiting = rulebook.trading_year(first)[0], None, []
    draft = StatementDraft(rulebook.rules)
    while day < end:
        following = month_span(f"{day:%Y-%m}")[1]
        registration = next((r for r in resource.registrations if r.start < following and r.end > day), None)
        if registration and draft.rules.capacity:
            orders = db.orders.find(
                connection,
                *db.orders.where(resource_id=resource_id, kind="reliability"),
                db.orders.c.status != "cancelled",
                db.orders.c.start >= rulebook.at(day),
                db.orders.c.start < rulebook.at(following),
            )
            if waiting := [order for order in orders if order.status != "settled"]:
                break
            into = draft if day == first else StatementDraft(draft.rules)
            earlier = _month(connection, rulebook, into, resource_id, registration, day, orders, earlier)
        day = following
    return draft, waiting


def _month(
    connection: sa.Connection,
    rulebook: Rulebook,
    draft: StatementDraft,
    resource_id: str,
    registration: Registration,
    first: date,
    orders: list[Order],
    earlier: market.Statement | None,
) -> market.Statement:
    month, columns = f"{first:%Y-%m}", db.contracts.c
    end = month_span(month)[1]
    contracts = {
        contract.id: contract
        for contract in db.contracts.find(
            connection, columns.resource_id == resource_id, columns.start < end, columns.end > first
        )
    }

    def kw_days(contract: Contract) -> Decimal:
        opens, closes = (
            max(first, contract.start, registration.start),
            min(end, contract.end, registration.end),
        )
        return exact(contract.capacity_kw) * max((closes - opens).days, 0) * (contract.role == "primary")

    weights = {id: kw_days(contract) for id, contract in contracts.items()}
    if not any(weights.values()):
        raise ValueError(
            f"{resource_id} has no primary contract in {month}; add one, or end its registration"
        )
    capacities = market.share(exact(registration.capacity_kw), weights, unit="0.001")
    deliveries = [
        delivery
        for order in orders
        for delivery in resource_deliveries(order, db.performances.get(connection, order.id))
    ]
    statement = market.settle_month(
        draft.rules,
        month,
        deliveries,
        contracts=[market.Contract(customer=id, capacity_kw=kw) for id, kw in capacities.items()],
        first_day=registration.start,
        last_day=registration.end - timedelta(days=1),
        calendar=rulebook.calendar,
        carried_penalty=earlier.carried_penalty if earlier else 0,
        low_days=earlier.low_days if earlier else 0,
    )
    for line in statement.lines:  # energy has been paid on the events' statements
        if line.kind == "basic":
            shares = {id: kw for id, kw in capacities.items() if kw}
            draft.add_shared(line, contracts, "capacity_kw", shares)
        elif line.kind == "penalty":
            blame = {id: -part for id, part in line.parts.items() if part}
            draft.add_shared(line, contracts, "blame", blame)
    draft.notes += [note for note in statement.notes if "has no data" not in note]
    return statement
