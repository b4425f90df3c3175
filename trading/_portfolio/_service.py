"""Customers, sites, resources, and the contracts that enrol a site in a resource."""

from collections.abc import Iterable
from datetime import date, timedelta

import numpy as np
import sqlalchemy as sa

from ...market import load_method, rrmse
from ...vtn import Conflict, NotFound, Page
from .._metering import _series
from .._model._access import Caller, Invalid
from .._model._fields import Model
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
from .._store._context import Context, Transaction
from .._store._queries import in_force, visible_site, visible_to
from ._site_csv import read_sites

_MAX_FAULTS = 50


class SiteImport(Model):
    customers_added: int
    sites_added: int
    sites_unchanged: int


async def _check_ven(context: Context, site: Site) -> None:
    try:
        await context.vtn.get_ven(site.ven_id)
    except NotFound:
        raise Invalid({"ven_id": f"no VEN {site.ven_id!r} is enrolled; enrol it first"}) from None


class Portfolio:
    def __init__(self, context: Context) -> None:
        self._context = context

    async def add_customer(self, caller: Caller, customer: Customer, *, key: str | None = None) -> Customer:
        caller.require_operator()
        return await self._context.create(
            caller, key, customer, Customer, lambda tx: _add_customer(tx, customer)
        )

    async def change_customer(self, caller: Caller, customer: Customer) -> Customer:
        caller.require_operator()

        def change(tx: Transaction) -> Customer:
            db.customers.get(tx.connection, customer.id)
            tx.audit("customer.changed", customer.id, customer)
            return db.customers.update(tx.connection, customer)

        return await self._context.write(caller, change)

    async def customer(self, caller: Caller, id: str) -> Customer:
        where = db.customers.where(id=caller.customer_id)
        return await self._context.read(lambda connection: db.customers.get(connection, id, *where))

    async def customers(
        self, caller: Caller, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Customer]:
        where = db.customers.where(id=caller.customer_id)
        return await self._context.read(lambda c: db.customers.page(c, *where, limit=limit, cursor=cursor))

    async def add_site(self, caller: Caller, site: Site, *, key: str | None = None) -> Site:
        caller.require_operator()
        await _check_ven(self._context, site)
        return await self._context.create(caller, key, site, Site, lambda tx: _add_site(tx, site))

    async def change_site(self, caller: Caller, site: Site) -> Site:
        """Replace a site's details. Its series stays, so a new VEN or meter carries on from the old one."""
        caller.require_operator()
        await _check_ven(self._context, site)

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
            _check_unshared(tx.connection, site)
            if (site.ven_id, site.meter_point, site.meter_kind) != (
                old.ven_id,
                old.meter_point,
                old.meter_kind,
            ):
                tx.schedule("backfill", site.id)
            tx.audit("site.changed", site.id, site)
            return db.sites.update(tx.connection, site)

        return await self._context.write(caller, change)

    async def import_sites(self, caller: Caller, file: bytes, *, key: str | None = None) -> SiteImport:
        """Add sites, and their customers, from CSV: all of them, or none and each bad line's fault."""
        caller.require_operator()
        rows, faults = read_sites(file)
        for line, _, site in rows:
            try:
                await _check_ven(self._context, site)
            except Invalid as error:
                faults[line] = str(error)

        def add(tx: Transaction) -> SiteImport:
            customers = sites = 0
            for line, customer, site in rows:
                if line in faults:
                    continue
                try:
                    if customer and not db.customers.has(tx.connection, customer.id):
                        _add_customer(tx, customer)
                        customers += 1
                    if db.sites.first(tx.connection, db.sites.c.id == site.id) != site:
                        _add_site(tx, site)
                        sites += 1
                except (Invalid, Conflict) as error:
                    faults[line] = str(error)
            if faults:
                raise Invalid({f"line {line}": faults[line] for line in sorted(faults)[:_MAX_FAULTS]})
            return SiteImport(customers_added=customers, sites_added=sites, sites_unchanged=len(rows) - sites)

        return await self._context.create(caller, key, file.hex(), SiteImport, add)

    async def site(self, caller: Caller, id: str) -> Site:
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
        where = [*visible_to(caller, db.sites), *db.sites.where(customer_id=customer_id, ven_id=ven_id)]
        return await self._context.read(lambda c: db.sites.page(c, *where, limit=limit, cursor=cursor))

    async def entry_test(self, caller: Caller, site_id: str, *, method: str | None = None) -> EntryTest:
        """The RRMSE test as it would come out today. It stores nothing."""
        today = self._context.rulebook.day(self._context.now())

        def run(connection: sa.Connection) -> EntryTest:
            visible_site(connection, caller, site_id)
            return self._entry_test(connection, site_id, method, today)

        return await self._context.read(run)

    async def add_contract(self, caller: Caller, new: NewContract, *, key: str | None = None) -> Contract:
        """Enrol a site in a resource. It must pass the RRMSE test, unless the contract waives that."""
        caller.require_operator()
        if new.end <= new.start:
            raise Invalid({"end": "must be after start"})
        _check_method(new.baseline_method, "baseline_method")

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
            test = None
            if new.entry_test_waiver is None:
                day = min(new.start, self._context.rulebook.day(tx.now))
                test = self._entry_test(tx.connection, site.id, new.baseline_method, day)
                if len(test.by_day) < test.days_required:
                    found = f"{len(test.by_day)} of the {test.days_required} working days"
                    raise Invalid(
                        {"site_id": f"the entry test has only {found} it needs; import more history"}
                    )
                if not test.passed:
                    result = f"RRMSE {test.rrmse:.1%} with {test.method}, above {test.limit:.0%}"
                    raise Invalid({"site_id": f"fails the entry test: {result}; try another baseline_method"})
            contract = Contract(
                **dict(new), id=tx.new_id("contract"), customer_id=site.customer_id, entry_test=test
            )
            tx.audit("contract.added", contract.id, new)
            self._close_months_again(tx, new.resource_id, new.start)
            return db.contracts.add(tx.connection, contract)

        return await self._context.create(caller, key, new, Contract, add)

    async def end_contract(self, caller: Caller, id: str, end: date) -> Contract:
        """Bring a contract's end forward, to today at the earliest."""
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
        where = [
            *visible_to(caller, db.contracts),
            *db.contracts.where(site_id=site_id, resource_id=resource_id),
        ]
        return await self._context.read(lambda c: db.contracts.page(c, *where, limit=limit, cursor=cursor))

    async def add_resource(self, caller: Caller, new: NewResource, *, key: str | None = None) -> Resource:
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
        """Commit a resource to the capacity program, if it meets the market's size rules on its first day."""
        caller.require_operator()
        size, kw = self._context.settings.resource, registration.capacity_kw

        def register(tx: Transaction) -> Resource:
            resource = db.resources.get(tx.connection, id)
            months = set(_months(registration))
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
            if faults:
                raise Invalid(faults)
            for month in months:
                closes = self._context.rulebook.at(month_span(month)[1]) + tx.settings.close_month_after
                tx.schedule("month", f"{month}/{id}", closes)
            tx.audit("resource.registered", id, registration)
            registrations = sorted((*resource.registrations, registration), key=lambda each: each.start)
            return db.resources.update(tx.connection, resource, registrations=tuple(registrations))

        return await self._context.create(caller, key, [id, registration], Resource, register)

    async def end_registration(self, caller: Caller, id: str, end: date) -> Resource:
        """End the registration that covers `end` on that day, as on a suspension."""
        caller.require_operator()

        def shorten(tx: Transaction) -> Resource:
            resource = db.resources.get(tx.connection, id)
            current = resource.registration_on(end)
            if current is None:
                raise Invalid({"end": f"{id} is not registered on {end}"})
            kept = [each for each in resource.registrations if each is not current]
            kept += [current.model_copy(update={"end": end})] if end > current.start else []
            tx.audit("resource.registration-ended", id, {"end": end})
            self._close_months_again(tx, id, end)
            registrations = tuple(sorted(kept, key=lambda each: each.start))
            return db.resources.update(tx.connection, resource, registrations=registrations)

        return await self._context.write(caller, shorten)

    async def resource(self, caller: Caller, id: str) -> Resource:
        caller.require_operator()
        return await self._context.read(lambda connection: db.resources.get(connection, id))

    async def resources(
        self, caller: Caller, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Resource]:
        caller.require_operator()
        return await self._context.read(lambda c: db.resources.page(c, limit=limit, cursor=cursor))

    def _close_months_again(self, tx: Transaction, resource_id: str, since: date) -> None:
        issued = db.statements.c
        query = sa.select(issued.month).distinct()
        query = query.where(issued.kind == "month", issued.resource_id == resource_id)
        for month in tx.connection.scalars(query.where(issued.month >= f"{since:%Y-%m}")).all():
            tx.schedule("month", f"{month}/{resource_id}", tx.now + tx.settings.settle_after)

    def _entry_test(
        self, connection: sa.Connection, site_id: str, method: str | None, day: date
    ) -> EntryTest:
        rulebook, terms = self._context.rulebook, self._context.settings.entry_test
        _check_method(method, "method")
        before = day - timedelta(days=terms.days_before)
        end = rulebook.at(before)
        history = _series.series(
            connection, rulebook, site_id, end - timedelta(days=2 * terms.days + 120), end
        )
        known = np.flatnonzero(~np.isnan(history.kwh))
        if not len(known):
            raise Invalid({"site_id": f"the entry test needs meter history before {before}; import some"})
        try:
            result = rrmse(
                history.between(history.time_at(known[0]), end),
                method=method or rulebook.rules.baseline,
                before=before,
                calendar=rulebook.calendar,
                exclude=_series.called_days(connection, rulebook, site_id, end),
                days=terms.days,
                hours=terms.hours,
                limit=terms.limit,
            )
        except ValueError as error:
            raise Invalid({"site_id": f"the entry test cannot be run: {error}"}) from None
        return EntryTest(
            method=result.method,
            day=day,
            rrmse=result.value,
            limit=result.limit,
            passed=result.passed,
            days_required=result.days_required,
            by_day=dict(result.by_day),
        )


def _months(registration: Registration) -> Iterable[str]:
    day = registration.start
    while day < registration.end:
        yield f"{day:%Y-%m}"
        day = month_span(f"{day:%Y-%m}")[1]


def _check_method(name: str | None, field: str) -> None:
    if name is None:
        return
    try:
        if not name.replace("-", "").isalnum():  # a caller must not have files read
            raise ValueError("must be a name such as max-4-5")
        load_method(name)
    except ValueError as error:
        raise Invalid({field: str(error)}) from None


def _add_customer(tx: Transaction, customer: Customer) -> Customer:
    if db.customers.has(tx.connection, customer.id):
        raise Conflict(f"there is already a customer {customer.id!r}")
    tx.audit("customer.added", customer.id, customer)
    return db.customers.add(tx.connection, customer)


def _add_site(tx: Transaction, site: Site) -> Site:
    if db.sites.has(tx.connection, site.id):
        raise Conflict(f"there is already a site {site.id!r}")
    db.customers.referred(tx.connection, site.customer_id, "customer_id")
    _check_unshared(tx.connection, site)
    tx.audit("site.added", site.id, site)
    tx.schedule("backfill", site.id)
    return db.sites.add(tx.connection, site)


def _check_unshared(connection: sa.Connection, site: Site) -> None:
    for other in db.sites.find(connection, db.sites.c.ven_id == site.ven_id, db.sites.c.id != site.id):
        if other.meter_point == site.meter_point:
            raise Invalid(
                {"meter_point": "another site of this VEN has it, and would be paid for the same kWh"}
            )
        if (
            None in (site.ven_resource_id, other.ven_resource_id)
            or site.ven_resource_id == other.ven_resource_id
        ):
            raise Invalid(
                {"ven_resource_id": "sites that share a VEN must each name a resource of their own"}
            )
