"""Finds the month with which a nomination is paid, and keeps to one payment a season as the terms change."""

from collections.abc import Mapping
from datetime import date

import sqlalchemy as sa

from .._model._access import Invalid
from .._model._rulebook import Rulebook, month_span
from .._settlement._months import month_job, month_subject
from .._store import _tables as db
from .._store._commitments import read_committed_months
from .._store._context import Transaction
from .._store._rulebooks import Rulebooks


def schedule_payment(
    tx: Transaction, rulebooks: Rulebooks, program_id: str, month: str, resource_id: str
) -> None:
    """Have a nomination's capacity settled after its month, or after its season."""
    for paid_in, rulebook in _paying_months(tx.connection, rulebooks, program_id, month).items():
        _schedule(tx, rulebook, paid_in, resource_id)


def read_payment_terms(
    connection: sa.Connection, rulebooks: Rulebooks, program_id: str, since: date
) -> dict[str, str]:
    """Return in words how capacity is paid in each month that is nominated or registered, from a day on."""
    terms = {}
    for month in sorted(read_committed_months(connection, program_id, f"{since:%Y-%m}")):
        rulebook = rulebooks.of_month(connection, program_id, month)
        season = rulebook.limits.months if rulebook.kind == "nominated" else ()
        is_paid = rulebook.capacity_paid_each and (not season or month_span(month)[0].month in season)
        terms[month] = f"paid by the {rulebook.capacity_paid_each}" if is_paid else "unpaid"
    return terms


def check_payment_terms(before: Mapping[str, str], after: Mapping[str, str]) -> None:
    """Raise `Invalid` if a new version starts, stops or moves the pay for capacity that is committed."""
    for month, old in before.items():
        if after[month] != old:
            change = f"the capacity that is committed for {month} is {old}, and would be {after[month]}"
            raise Invalid({"rules": f"{change}; withdraw it first, or date the change after it"})


def reschedule_payments(tx: Transaction, rulebooks: Rulebooks, program_id: str, effective: date) -> None:
    """Follow a new version, which may have moved a season's end.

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
    if own.capacity_paid_each != "season":
        return {month: own} if own.rules.capacity else {}
    (day, end), found = own.trading_year(month_span(month)[0]), {}
    while day < end:  # each month goes by the terms of its own first day
        rulebook = rulebooks.of_month(connection, program_id, each := f"{day:%Y-%m}")
        if rulebook.capacity_paid_each == "season" and day.month == (rulebook.limits.months or (12,))[-1]:
            found[each] = rulebook
        day = month_span(each)[1]
    if len(found) != 1:
        outcome = f"twice, with {' and '.join(found)}" if found else "in no month"
        advice = "date the change no later than the first day of its last month, old and new"
        raise Invalid({"effective": f"the season of {month} would be paid {outcome}; {advice}"})
    return found
