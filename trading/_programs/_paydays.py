"""Finds the month with which a nomination is paid, and keeps to one payment a season as the terms change."""

from datetime import date

import sqlalchemy as sa

from .._model._access import Invalid
from .._model._rulebook import Rulebook, month_span
from .._settlement._months import month_job, month_subject
from .._store import _tables as db
from .._store._context import Transaction
from .._store._rulebooks import Rulebooks


def schedule_payment(
    tx: Transaction, rulebooks: Rulebooks, program_id: str, month: str, resource_id: str
) -> None:
    """Have a nomination's capacity settled after its month, or after its season."""
    for paid_in, rulebook in _paying_months(tx.connection, rulebooks, program_id, month).items():
        _schedule(tx, rulebook, paid_in, resource_id)


def reschedule_payments(tx: Transaction, rulebooks: Rulebooks, program_id: str, effective: date) -> None:
    """Follow a new version, which may have moved a season's end or begun to pay for capacity.

    Raises `Invalid` if a season would then be paid twice, or never.
    """
    columns, month = db.nominations.c, f"{effective:%Y-%m}"
    opens = rulebooks.of_month(tx.connection, program_id, month).trading_year(effective)[0]
    _paying_months(tx.connection, rulebooks, program_id, month)
    nominated = sa.select(columns.month, columns.resource_id).where(
        columns.program_id == program_id, columns.month >= f"{opens:%Y-%m}"
    )
    rows = tx.connection.execute(nominated).all()
    paying = {each: _paying_months(tx.connection, rulebooks, program_id, each) for each, _ in set(rows)}
    for each, resource_id in rows:
        for paid_in, rulebook in paying[each].items():
            if paid_in >= month:  # the version bears on no earlier month
                _schedule(tx, rulebook, paid_in, resource_id)


def _schedule(tx: Transaction, rulebook: Rulebook, month: str, resource_id: str) -> None:
    closes = rulebook.at(month_span(month)[1]) + tx.settings.close_month_after
    tx.schedule("month", month_job(resource_id, month_subject(rulebook, month)), closes)


def _paying_months(
    connection: sa.Connection, rulebooks: Rulebooks, program_id: str, month: str
) -> dict[str, Rulebook]:
    """Return the month that pays for `month`, with its rulebook, or nothing if no capacity is paid."""
    own = rulebooks.of_month(connection, program_id, month)
    if not _is_paid_by_season(own):
        return {month: own} if own.rules.capacity else {}
    (day, end), found = own.trading_year(month_span(month)[0]), {}
    while day < end:  # each month goes by the terms of its own first day
        rulebook = rulebooks.of_month(connection, program_id, each := f"{day:%Y-%m}")
        if _is_paid_by_season(rulebook) and day.month == (rulebook.limits.months or (12,))[-1]:
            found[each] = rulebook
        day = month_span(each)[1]
    if len(found) != 1:
        outcome = f"twice, with {' and '.join(found)}" if found else "in no month"
        advice = "date the change no later than the first day of its last month, old and new"
        raise Invalid({"effective": f"the season of {month} would be paid {outcome}; {advice}"})
    return found


def _is_paid_by_season(rulebook: Rulebook) -> bool:
    capacity = rulebook.rules.capacity
    return bool(capacity and capacity.performance and capacity.performance.paid_each == "season")
