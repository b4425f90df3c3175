"""Customers, sites, resources, and the contracts that enrol a site in a resource."""

import asyncio
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from typing import Literal

import sqlalchemy as sa

from ...vtn import Conflict, NotFound, Page
from .._metering import request_backfill
from .._model._access import STAFF, Caller, Invalid
from .._model._parties import (
    Contract,
    Customer,
    EntryTest,
    NewContract,
    NewResource,
    Registration,
    Resource,
    Site,
)
from .._model._rulebook import month_span
from .._store import _tables as db
from .._store._commitments import find_oversold
from .._store._context import Context, Transaction
from .._store._queries import in_force, visible_site, visible_to
from .._store._settlement_tables import drafts
from ._entry_test import check_method, check_passed, needs_entry_test, run_entry_test
from ._site_csv import read_sites
from ._sites import SiteImport, add_listed_sites, add_site, check_unshared, sites_of_vens, unknown_ven


class Portfolio:
    """Customers, sites, resources and contracts. A participant may read its own; the rest is for operators.

    Each list raises `Invalid` for a bad `limit` or `cursor`.
    """

    def __init__(self, context: Context, on_new_meter: Callable[[], None]) -> None:
        self._context, self._on_new_meter = context, on_new_meter

    async def add_customer(self, caller: Caller, customer: Customer, *, key: str | None = None) -> Customer:
        """Add a customer. Raises `Conflict` if its ID is taken."""
        caller.require_operator()
        return await self._context.create(
            caller, key, customer, Customer, lambda tx: _add_customer(tx, customer)
        )

    async def change_customer(self, caller: Caller, customer: Customer) -> Customer:
        """Replace a customer's details. Raises `NotFound`."""
        caller.require_operator()

        def change(tx: Transaction) -> Customer:
            db.customers.get(tx.connection, customer.id)
            tx.audit("customer.changed", customer.id, customer)
            return db.customers.update(tx.connection, customer)

        return await self._context.write(caller, change)

    async def customer(self, caller: Caller, id: str) -> Customer:
        """Return a customer. Raises `NotFound`."""
        where = db.customers.where(id=caller.customer_id)
        return await self._context.read(lambda connection: db.customers.get(connection, id, *where))

    async def customers(
        self, caller: Caller, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Customer]:
        """List customers, in the order in which they were added."""
        where = db.customers.where(id=caller.customer_id)
        return await self._context.read(lambda c: db.customers.page(c, *where, limit=limit, cursor=cursor))

    async def add_site(self, caller: Caller, site: Site, *, key: str | None = None) -> Site:
        """Add a site, and take in what its meter point has reported so far.

        Raises `Conflict` if its ID is taken, and `Invalid` for an unknown customer or VEN or a shared meter.
        """
        caller.require_operator()
        await self._check_ven(site)
        site = await self._context.create(caller, key, site, Site, lambda tx: add_site(tx, site))
        self._on_new_meter()
        return site

    async def change_site(self, caller: Caller, site: Site) -> Site:
        """Replace a site's details. Its series stays, so a new VEN or meter carries on from the old one.

        Raises `NotFound`, and `Invalid` for another customer, a shared meter or less kW than is contracted.
        """
        caller.require_operator()
        await self._check_ven(site)

        def change(tx: Transaction) -> Site:
            old = db.sites.get(tx.connection, site.id)
            if site.customer_id != old.customer_id:
                raise Invalid(
                    {"customer_id": "cannot change, as the site's history is its owner's; add a site"}
                )
            running = db.contracts.c.end > self._context.rulebook.day(tx.now)
            for contract in db.contracts.find(tx.connection, db.contracts.c.site_id == site.id, running):
                if contract.capacity_kw > site.capacity_kw:
                    raise Invalid(
                        {"capacity_kw": f"is below the {contract.capacity_kw:g} kW of {contract.id}"}
                    )
            check_unshared(site, sites_of_vens(tx.connection, [site]))
            if (site.ven_id, site.meter_point, site.meter_kind) != (
                old.ven_id,
                old.meter_point,
                old.meter_kind,
            ):
                request_backfill(tx.connection, [site.id])
            tx.audit("site.changed", site.id, site)
            return db.sites.update(tx.connection, site)

        site = await self._context.write(caller, change)
        self._on_new_meter()
        return site

    async def import_sites(
        self, caller: Caller, file: bytes, *, decimal: Literal[".", ","] | None = None, key: str | None = None
    ) -> SiteImport:
        """Add sites, and their customers, from CSV or a workbook: all of them, or none.

        `decimal` is the decimal mark, if the file leaves it open. Raises `Invalid` with each line's fault.
        """
        caller.require_operator()
        listed = await asyncio.to_thread(read_sites, file, decimal)
        enrolled = await self._context.vtn.get_vens({s.ven_id for s in listed.sites.values() if s.ven_id})
        result = await self._context.create(
            caller,
            key,
            file.hex() + (decimal or ""),
            SiteImport,
            lambda tx: add_listed_sites(tx, listed, enrolled),
        )
        self._on_new_meter()
        return result

    async def site(self, caller: Caller, id: str) -> Site:
        """Return a site. Raises `NotFound`."""
        return await self._context.read(lambda connection: visible_site(connection, caller, id))

    async def sites(
        self,
        caller: Caller,
        *,
        customer_id: str | None = None,
        ven_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Site]:
        """List sites, in the order in which they were added."""
        where = [*visible_to(caller, db.sites), *db.sites.where(customer_id=customer_id, ven_id=ven_id)]
        return await self._context.read(lambda c: db.sites.page(c, *where, limit=limit, cursor=cursor))

    async def entry_test(self, caller: Caller, site_id: str, *, method: str | None = None) -> EntryTest:
        """Return the RRMSE test as it would come out today. It stores nothing.

        Raises `NotFound`, and `Invalid` for an unknown method or too little history.
        """
        await self.site(caller, site_id)
        return await run_entry_test(
            self._context, site_id, method, self._context.rulebook.day(self._context.now())
        )

    async def add_contract(self, caller: Caller, new: NewContract, *, key: str | None = None) -> Contract:
        """Enrol a site in a resource. It must pass the RRMSE test, unless that is waived or does not apply.

        Raises `Conflict` if the site has a contract for any of those days, and `Invalid`.
        """
        caller.require_operator()
        if new.end <= new.start:
            raise Invalid({"end": "must be after start"})
        check_method(new.baseline_method, "baseline_method")
        # The test reads months of data, so it runs before the write. Its verdict waits its turn in there.
        test: EntryTest | Invalid | None = None
        if needs_entry_test(new):
            day = min(new.start, self._context.rulebook.day(self._context.now()))
            try:
                test = await run_entry_test(self._context, new.site_id, new.baseline_method, day)
                check_passed(test)
            except Invalid as error:
                test = error

        def add(tx: Transaction) -> Contract:
            site = db.sites.referred(tx.connection, new.site_id, "site_id")
            db.resources.referred(tx.connection, new.resource_id, "resource_id")
            if new.capacity_kw > site.capacity_kw:
                raise Invalid({"capacity_kw": f"is above the site's {site.capacity_kw:g} kW"})
            terms = db.contracts.c
            clash = db.contracts.first(
                tx.connection,
                terms.site_id == site.id,
                terms.start < new.end,
                terms.end > new.start,
                terms.start < terms.end,  # not one that was ended before it began
            )
            if clash:
                raise Conflict(f"{site.id} already has {clash.id} from {clash.start} to {clash.end}")
            if isinstance(test, Invalid):
                raise test
            contract = Contract(
                **dict(new), id=tx.new_id("contract"), customer_id=site.customer_id, entry_test=test
            )
            tx.audit("contract.added", contract.id, new)
            close_months_again(tx, new.resource_id, new.start)
            return db.contracts.add(tx.connection, contract)

        return await self._context.create(caller, key, new, Contract, add)

    async def end_contract(self, caller: Caller, id: str, end: date) -> Contract:
        """Bring a contract's end forward, to today at the earliest.

        Raises `NotFound`, `Invalid`, and `Conflict` if the site is committed to an order after that.
        """
        caller.require_operator()
        rulebook = self._context.rulebook

        def shorten(tx: Transaction) -> Contract:
            contract = db.contracts.get(tx.connection, id)
            earliest = max(contract.start, rulebook.day(tx.now))
            if not earliest <= end <= contract.end:
                raise Invalid({"end": f"must be from {earliest} to {contract.end}"})
            parts = db.assignments.c
            for part in db.assignments.find(
                tx.connection, parts.site_id == contract.site_id, parts.end > rulebook.at(end)
            ):
                if part.contract_id == id and part.until > max(part.start, rulebook.at(end)):
                    raise Conflict(
                        f"the site is committed to {part.order_id} until {rulebook.show(part.until)}"
                    )
            tx.audit("contract.ended", id, {"end": end})
            return db.contracts.update(tx.connection, contract, end=end)

        return await self._context.write(caller, shorten)

    async def contracts(
        self,
        caller: Caller,
        *,
        site_id: str | None = None,
        resource_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Contract]:
        """List contracts, in the order in which they were added."""
        where = [
            *visible_to(caller, db.contracts),
            *db.contracts.where(site_id=site_id, resource_id=resource_id),
        ]
        return await self._context.read(lambda c: db.contracts.page(c, *where, limit=limit, cursor=cursor))

    async def add_resource(self, caller: Caller, new: NewResource, *, key: str | None = None) -> Resource:
        """Add a resource. Raises `Conflict` if its ID is taken."""
        caller.require_operator()

        def add(tx: Transaction) -> Resource:
            if db.resources.has(tx.connection, new.id):
                raise Conflict(f"there is already a resource {new.id!r}")
            tx.audit("resource.added", new.id, new)
            return db.resources.add(tx.connection, Resource(id=new.id, name=new.name))

        return await self._context.create(caller, key, new, Resource, add)

    async def register_resource(
        self, caller: Caller, id: str, registration: Registration, *, key: str | None = None
    ) -> Resource:
        """Commit a resource to the capacity program, if it meets the market's size rules on its first day.

        Raises `NotFound`, `Invalid`, and `Conflict` if another registration shares a month with it.
        """
        caller.require_operator()
        size, kw = self._context.settings.resource, registration.capacity_kw

        def register(tx: Transaction) -> Resource:
            resource = db.resources.get(tx.connection, id)
            rulebooks, months = self._context.rulebooks, set(_months(registration))
            rulebook = rulebooks.default
            if registration.program_id is not None:
                # Its first day begins on the program's own clock, which a later moment will tell.
                later = rulebook.at(registration.start + timedelta(days=2))
                start = rulebooks.for_trade(tx.connection, registration.program_id, later).at(
                    registration.start
                )
                rulebook = rulebooks.for_trade(
                    tx.connection, registration.program_id, start, kind="reliability"
                )
            for other in resource.registrations:
                if months.intersection(_months(other)):
                    raise Conflict(
                        f"{id} is registered from {other.start} to {other.end}, which shares a month"
                    )
            contracts = db.contracts.find(
                tx.connection, db.contracts.c.resource_id == id, *in_force(registration.start)
            )
            contracted = round(sum(each.capacity_kw for each in contracts if each.role == "primary"), 3)
            faults = {}
            if len(contracts) < size.min_sites:
                faults["start"] = f"{len(contracts)} sites have a contract that day; {size.min_sites} must"
            if kw < size.min_capacity_kw:
                faults["capacity_kw"] = f"the market's minimum is {size.min_capacity_kw:g} kW"
            elif kw > (size.max_capacity_kw or kw):
                faults["capacity_kw"] = f"the market's maximum is {size.max_capacity_kw:g} kW"
            elif kw > contracted:
                faults["capacity_kw"] = f"is above the {contracted:g} kW of the primary contracts"
            else:
                oversold = (
                    find_oversold(tx.connection, rulebooks, id, registration, m) for m in sorted(months)
                )
                if fault := next(filter(None, oversold), None):
                    faults["capacity_kw"] = fault
            if faults:
                raise Invalid(faults)
            for month in months:
                closes = rulebook.at(month_span(month)[1]) + tx.settings.close_month_after
                tx.schedule("month", f"{month}/{id}", closes)
            tx.audit("resource.registered", id, registration)
            registrations = sorted((*resource.registrations, registration), key=lambda each: each.start)
            return db.resources.update(tx.connection, resource, registrations=tuple(registrations))

        return await self._context.create(caller, key, [id, registration], Resource, register)

    async def end_registration(self, caller: Caller, id: str, end: date) -> Resource:
        """End the registration that covers `end` on that day, as on a suspension.

        Raises `NotFound`, and `Invalid` if none covers that day.
        """
        caller.require_operator()

        def shorten(tx: Transaction) -> Resource:
            resource = db.resources.get(tx.connection, id)
            current = resource.registration_on(end)
            if current is None:
                raise Invalid({"end": f"{id} is not registered on {end}"})
            kept = [each for each in resource.registrations if each is not current]
            kept += [current.model_copy(update={"end": end})] if end > current.start else []
            tx.audit("resource.registration-ended", id, {"end": end})
            close_months_again(tx, id, end)
            registrations = tuple(sorted(kept, key=lambda each: each.start))
            return db.resources.update(tx.connection, resource, registrations=registrations)

        return await self._context.write(caller, shorten)

    async def resource(self, caller: Caller, id: str) -> Resource:
        """Return a resource. Raises `NotFound`."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: db.resources.get(connection, id))

    async def resources(
        self, caller: Caller, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Resource]:
        """List resources, in the order in which they were added."""
        caller.require(STAFF)
        return await self._context.read(lambda c: db.resources.page(c, limit=limit, cursor=cursor))

    async def _check_ven(self, site: Site) -> None:
        if site.ven_id is None:
            return
        try:
            await self._context.vtn.get_ven(site.ven_id)
        except NotFound:
            raise unknown_ven(site) from None


def _months(registration: Registration) -> Iterable[str]:
    day = registration.start
    while day < registration.end:
        yield f"{day:%Y-%m}"
        day = month_span(f"{day:%Y-%m}")[1]


def _add_customer(tx: Transaction, customer: Customer) -> Customer:
    if db.customers.has(tx.connection, customer.id):
        raise Conflict(f"there is already a customer {customer.id!r}")
    tx.audit("customer.added", customer.id, customer)
    return db.customers.add(tx.connection, customer)


def close_months_again(tx: Transaction, resource_id: str, since: date) -> None:
    """Have the months that a resource has closed, from a day on, worked out again."""
    closed = [
        sa.select(table.c.subject).where(
            table.c.kind == "month", table.c.resource_id == resource_id, table.c.month >= f"{since:%Y-%m}"
        )
        for table in (db.statements, drafts)
    ]
    months = [f"{subject}/{resource_id}" for subject in tx.connection.scalars(sa.union(*closed))]
    tx.schedule_many("month", months, tx.now + tx.settings.settle_after)
