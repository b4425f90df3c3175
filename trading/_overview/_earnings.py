"""Sums each program's statements over its season."""

from collections import defaultdict
from datetime import date, datetime
from decimal import Decimal

import sqlalchemy as sa

from .._model._access import Caller
from .._model._overview import SeasonEarnings
from .._model._rulebook import Rulebook
from .._store import _tables as db
from .._store._context import Context
from .._store._queries import visible_to

_WHOLESALE = "wholesale"


def read_earnings(
    context: Context, connection: sa.Connection, caller: Caller, now: datetime
) -> list[SeasonEarnings]:
    """Return the earnings of each program that has a statement in its season."""
    issued, today = db.statements.c, context.rulebook.day(now)
    is_market = issued.customer_id.is_(None)
    groups = issued.month, issued.subject, issued.resource_id, issued.currency, is_market
    # Doubles are exact to far below a smallest unit here, and the sums are rounded to that.
    query = sa.select(*groups, sa.func.sum(sa.cast(issued.total, sa.Double))).group_by(*groups)
    query = query.where(
        issued.month >= f"{today.year - 1}-{today.month:02}", *visible_to(caller, db.statements)
    )
    rows = connection.execute(query).all()
    ordered = sa.select(db.orders.c.id, db.orders.c.program_id).where(
        db.among(db.orders.c.id, {r[1] for r in rows})
    )
    program_of = {row[0]: row[1] for row in connection.execute(ordered)}
    resources = db.resources.get_many(connection, {row[2] for row in rows})

    rulebooks = {_WHOLESALE: context.rulebook}
    sums: dict[tuple[str, str], dict[bool, Decimal]] = defaultdict(lambda: defaultdict(Decimal))
    for month, subject, resource_id, currency, by_market, total in rows:
        if subject == month:
            program_id = resources[resource_id].program_in(month)
        else:  # an order, MONTH/PROGRAM, or a market day
            program_id = program_of.get(subject) or subject.partition(f"{month}/")[2] or _WHOLESALE
        if program_id not in rulebooks:
            rulebooks[program_id] = context.rulebooks.at(connection, program_id, now)
        if month >= f"{_season_start(rulebooks[program_id], now):%Y-%m}":
            sums[program_id, currency][bool(by_market)] += Decimal(f"{total:.4f}")

    found = []
    for (program_id, currency), amounts in sorted(sums.items()):
        rulebook, is_wholesale = rulebooks[program_id], program_id == _WHOLESALE
        unit = context.settings.wholesale.smallest_unit if is_wholesale else rulebook.rules.smallest_unit
        found.append(
            SeasonEarnings(
                program_id=program_id,
                name="Wholesale market" if is_wholesale else rulebook.program.name,
                since=_season_start(rulebook, now),
                currency=currency,
                earned=amounts[caller.is_staff].quantize(unit),
                to_customers=amounts[False].quantize(unit),
            )
        )
    return found


def _season_start(rulebook: Rulebook, now: datetime) -> date:
    today, months = rulebook.day(now), rulebook.limits.months
    return (
        date(today.year - (today.month < months[0]), months[0], 1)
        if months
        else rulebook.trading_year(today)[0]
    )
