"""Adds sites and their customers by sets, so that a list of thousands holds the write lock only briefly."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import sqlalchemy as sa

from ...vtn import Conflict
from .._metering import request_backfill
from .._model._access import Invalid
from .._model._fields import Extended
from .._model._parties import Customer, Site
from .._store import _tables as db
from .._store._context import Transaction
from ._site_csv import SiteList

_MOST_FAULTS = 50


class SiteImport(Extended):
    """What a list of sites added."""

    customers_added: int
    sites_added: int
    sites_unchanged: int
    notes: tuple[str, ...] = ()
    """The columns and lines that were passed over. Absent if there are none."""

    _added_fields = ("notes",)


def add_site(tx: Transaction, site: Site) -> Site:
    """Add one site. Raises `Conflict` if its ID is taken, and `Invalid`."""
    if db.sites.has(tx.connection, site.id):
        raise Conflict(f"there is already a site {site.id!r}")
    db.customers.referred(tx.connection, site.customer_id, "customer_id")
    check_unshared(site, sites_of_vens(tx.connection, [site]))
    store_sites(tx, [], [site])
    return site


def add_listed_sites(tx: Transaction, listed: SiteList, enrolled: Collection[str]) -> SiteImport:
    """Add a list's sites and customers. Raises `Invalid` with each bad line's fault, and then adds none."""
    every = listed.sites.values()
    stored = db.sites.get_many(tx.connection, (site.id for site in every))
    customer_ids = set(db.customers.get_many(tx.connection, (site.customer_id for site in every)))
    by_ven = defaultdict(list)
    for site in sites_of_vens(tx.connection, every):
        by_ven[site.ven_id].append(site)

    faults, customers, sites = dict(listed.faults), [], []
    for line, site in listed.sites.items():
        if line in listed.customers and site.customer_id not in customer_ids:
            customer_ids.add(site.customer_id)
            customers.append(listed.customers[line])
        try:
            if site.ven_id is not None and site.ven_id not in enrolled:
                raise unknown_ven(site)
            if stored.get(site.id) != site:
                _check_new(site, stored, customer_ids, by_ven[site.ven_id])
                stored[site.id] = site
                by_ven[site.ven_id].append(site)
                sites.append(site)
        except (Invalid, Conflict) as error:
            faults[line] = str(error)
    if faults:
        raise Invalid({f"line {line}": faults[line] for line in sorted(faults)[:_MOST_FAULTS]})
    store_sites(tx, customers, sites)
    return SiteImport(
        customers_added=len(customers),
        sites_added=len(sites),
        sites_unchanged=len(listed.sites) - len(sites),
        notes=listed.notes,
    )


def sites_of_vens(connection: sa.Connection, sites: Iterable[Site]) -> list[Site]:
    """Return the stored sites that these sites' VENs serve."""
    return db.sites.find(connection, db.among(db.sites.c.ven_id, {s.ven_id for s in sites if s.ven_id}))


def unknown_ven(site: Site) -> Invalid:
    return Invalid({"ven_id": f"no VEN {site.ven_id!r} is enrolled; enrol it first"})


def check_unshared(site: Site, of_its_ven: Iterable[Site]) -> None:
    """Raise `Invalid` if another site of the same VEN has this one's meter point or resource."""
    for other in of_its_ven if site.ven_id else ():
        if other.id == site.id:
            continue
        if other.meter_point == site.meter_point:
            raise Invalid(
                {"meter_point": "another site of this VEN has it, and would be paid for the same kWh"}
            )
        if site.ven_resource_id is None or other.ven_resource_id in (None, site.ven_resource_id):
            raise Invalid(
                {"ven_resource_id": "sites that share a VEN must each name a resource of their own"}
            )


def _check_new(
    site: Site, stored: Mapping[str, Site], customer_ids: Collection[str], of_its_ven: Iterable[Site]
) -> None:
    if site.id in stored:
        raise Conflict(f"there is already a site {site.id!r}")
    if site.customer_id not in customer_ids:
        raise Invalid({"customer_id": f"there is no customer {site.customer_id!r}"})
    check_unshared(site, of_its_ven)


def store_sites(tx: Transaction, customers: list[Customer], sites: list[Site]) -> None:
    """Store new customers and sites that have been checked."""
    db.customers.add_many(tx.connection, customers)
    db.sites.add_many(tx.connection, sites)
    request_backfill(tx.connection, (site.id for site in sites if site.ven_id))
    added = [("customer.added", customer.id, customer) for customer in customers]
    tx.audit_many([*added, *(("site.added", site.id, site) for site in sites)])
