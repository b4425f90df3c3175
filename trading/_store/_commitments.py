"""The kW of each site that a month's capacity payments are for, so that none is sold twice."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

import sqlalchemy as sa

from .._model._parties import Contract, Registration
from .._model._rulebook import month_span
from . import _tables as db
from ._rulebooks import Rulebooks


def read_nominated_kw(
    connection: sa.Connection, rulebooks: Rulebooks, month: str, *, apart_from: str = ""
) -> Counter[str]:
    """Return each site's kW in the month's nominations that are paid for capacity, but for one."""
    taken_kw: Counter[str] = Counter()
    for each in db.nominations.find(
        connection, db.nominations.c.month == month, db.nominations.c.id != apart_from
    ):
        if rulebooks.of_month(connection, each.program_id, month).rules.capacity:
            taken_kw.update(each.sites_kw)
    return taken_kw


def read_registered_kw(connection: sa.Connection, month: str) -> dict[str, float]:
    """Return each site's part of its resource's registration for a month."""
    taken_kw: dict[str, float] = {}
    for resource in db.resources.find(connection):
        for registration in resource.registrations:
            for contract, kw in _share_registration(connection, resource.id, registration, month):
                taken_kw[contract.site_id] = max(taken_kw.get(contract.site_id, 0), kw)
    return taken_kw


def read_committed_months(connection: sa.Connection, program_id: str, since: str) -> set[str]:
    """Return the months, from `since` on, for which any resource is nominated or registered in a program."""
    columns = db.nominations.c
    months = set(
        connection.scalars(sa.select(columns.month).where(columns.program_id == program_id).distinct())
    )
    for resource in db.resources.find(connection):
        for registration in resource.registrations:
            day = registration.start
            while day < registration.end and (registration.program_id or "reliability") == program_id:
                months.add(f"{day:%Y-%m}")
                day = month_span(f"{day:%Y-%m}")[1]
    return {month for month in months if month >= since}


def find_oversold(
    connection: sa.Connection, rulebooks: Rulebooks, resource_id: str, registration: Registration, month: str
) -> str | None:
    """Return the fault, if a site's part of a new registration is more than its nominations leave of it."""
    if nominated_kw := read_nominated_kw(connection, rulebooks, month):
        for contract, kw in _share_registration(connection, resource_id, registration, month):
            if round(kw, 3) > (left_kw := round(contract.capacity_kw - nominated_kw[contract.site_id], 3)):
                return (
                    f"takes {kw:g} kW of {contract.site_id}, whose nominations for {month} "
                    f"leave {max(left_kw, 0):g} kW"
                )
    return None


def _share_registration(
    connection: sa.Connection, resource_id: str, registration: Registration, month: str
) -> list[tuple[Contract, float]]:
    """Share the registered kW among the primary contracts as an order would, on each one's first day."""
    first, end = month_span(month)
    first, end, columns = max(first, registration.start), min(end, registration.end), db.contracts.c
    if end <= first:
        return []
    found = db.contracts.find(
        connection, columns.resource_id == resource_id, columns.start < end, columns.end > first
    )
    primaries = [each for each in found if each.role == "primary" and each.start < each.end]
    total_kw = {day: _total_kw(primaries, day) for day in {max(each.start, first) for each in primaries}}
    return [
        (each, each.capacity_kw * min(registration.capacity_kw / total_kw[max(each.start, first)], 1))
        for each in primaries
    ]


def _total_kw(contracts: Sequence[Contract], day: date) -> float:
    return sum(each.capacity_kw for each in contracts if each.start <= day < each.end)
