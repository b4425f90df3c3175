"""Look-ups and access checks that several services share."""

from collections.abc import Iterable
from datetime import date

import sqlalchemy as sa

from .._model._access import Caller
from .._model._parties import Contract, Site
from . import _tables as db

IS_NO_TEST = db.orders.c.kind != "test"
"""Selects the orders that count towards limits and money."""
OF_NO_TEST = db.assignments.c.order_id.not_in(sa.select(db.orders.c.id).where(~IS_NO_TEST).correlate(None))
"""Selects the assignments that commit their sites."""


def visible_to(caller: Caller, records: "db.Records[db.M]") -> list[db.Where]:
    """Return the conditions that narrow a query to what the caller may see."""
    return records.where(customer_id=caller.customer_id)


def visible_site(connection: sa.Connection, caller: Caller, site_id: str) -> Site:
    """Return a site. Raises `NotFound` if there is none, or if it is another customer's."""
    return db.sites.get(connection, site_id, *visible_to(caller, db.sites))


def in_force(day: date) -> list[db.Where]:
    """Return the conditions that select the contracts which cover a day."""
    return [db.contracts.c.start <= day, db.contracts.c.end > day]


def contract_on(connection: sa.Connection, site_id: str, day: date) -> Contract | None:
    """Return the contract that a site has on a day, if it has one."""
    return db.contracts.first(connection, db.contracts.c.site_id == site_id, *in_force(day))


def contracts_on(connection: sa.Connection, site_ids: Iterable[str], day: date) -> dict[str, Contract]:
    """Return the contracts that these sites have on a day, by site."""
    found = db.contracts.find(connection, db.among(db.contracts.c.site_id, site_ids), *in_force(day))
    return {contract.site_id: contract for contract in found}
