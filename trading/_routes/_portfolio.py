"""Routes for the portfolio."""

from typing import Literal

from ...vtn import Call, OperatorApi
from .._model._access import Invalid
from .._model._fields import Day, Model
from .._model._overview import Overview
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
from .._portfolio._sites import SiteImport
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


class End(Model):
    end: Day
    """The first day that is no longer covered."""


def _same(call: Call, id: str, body: Customer | Site) -> None:
    caller_of(call).require_operator()
    if id != body.id:
        raise Invalid({"id": "must be the ID in the path; an ID cannot change"})


def add_portfolio(api: OperatorApi, trading: Services) -> None:
    on, portfolio = RouteDecorators(api), trading.portfolio

    @on.get("/overview")
    async def overview(call: Call) -> Overview:
        """Get how much can be shed, what is running, what needs an operator, and the season's earnings."""
        return await trading.overview.get(caller_of(call))

    @on.create("/customers")
    async def add_customer(call: Call, body: Customer) -> Customer:
        """Add a customer."""
        return await portfolio.add_customer(caller_of(call), body, key=call.idempotency_key)

    @on.get("/customers")
    async def customers(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[Customer]:
        """List customers."""
        return listing(await portfolio.customers(caller_of(call), limit=limit, cursor=cursor))

    @on.get("/customers/{id}")
    async def customer(call: Call, id: str) -> Customer:
        """Get a customer."""
        return await portfolio.customer(caller_of(call), id)

    @on.put("/customers/{id}")
    async def change_customer(call: Call, id: str, body: Customer) -> Customer:
        """Replace a customer's details."""
        _same(call, id, body)
        return await portfolio.change_customer(caller_of(call), body)

    @on.create("/sites")
    async def add_site(call: Call, body: Site) -> Site:
        """Add a site. Its VEN must be enrolled."""
        return await portfolio.add_site(caller_of(call), body, key=call.idempotency_key)

    @on.create("/site-imports", tag="sites", consumes=["text/csv"])
    async def import_sites(call: Call, body: bytes, decimal: Literal[".", ","] | None = None) -> SiteImport:
        """Add sites, and their customers, from a CSV file: all of them or none.

        `decimal` is the decimal mark, for a file that leaves a number such as 1.500 open.
        """
        return await portfolio.import_sites(caller_of(call), body, decimal=decimal, key=call.idempotency_key)

    @on.get("/sites")
    async def sites(
        call: Call,
        customer_id: str | None = None,
        ven_id: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Site]:
        """List sites."""
        return listing(
            await portfolio.sites(
                caller_of(call), customer_id=customer_id, ven_id=ven_id, limit=limit, cursor=cursor
            )
        )

    @on.get("/sites/{id}")
    async def site(call: Call, id: str) -> Site:
        """Get a site."""
        return await portfolio.site(caller_of(call), id)

    @on.put("/sites/{id}")
    async def change_site(call: Call, id: str, body: Site) -> Site:
        """Replace a site's details."""
        _same(call, id, body)
        return await portfolio.change_site(caller_of(call), body)

    @on.get("/sites/{id}/entry-test")
    async def entry_test(call: Call, id: str, method: str | None = None) -> EntryTest:
        """Run the RRMSE test as of today."""
        return await portfolio.entry_test(caller_of(call), id, method=method)

    @on.create("/contracts")
    async def add_contract(call: Call, body: NewContract) -> Contract:
        """Enrol a site in a resource, if it passes the RRMSE test."""
        return await portfolio.add_contract(caller_of(call), body, key=call.idempotency_key)

    @on.get("/contracts")
    async def contracts(
        call: Call,
        site_id: str | None = None,
        resource_id: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Contract]:
        """List contracts."""
        return listing(
            await portfolio.contracts(
                caller_of(call), site_id=site_id, resource_id=resource_id, limit=limit, cursor=cursor
            )
        )

    @on.post("/contracts/{id}/end")
    async def end_contract(call: Call, id: str, body: End) -> Contract:
        """Bring a contract's end forward."""
        return await portfolio.end_contract(caller_of(call), id, body.end)

    @on.create("/resources")
    async def add_resource(call: Call, body: NewResource) -> Resource:
        """Add a resource: a group of sites."""
        return await portfolio.add_resource(caller_of(call), body, key=call.idempotency_key)

    @on.get("/resources")
    async def resources(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[Resource]:
        """List resources."""
        return listing(await portfolio.resources(caller_of(call), limit=limit, cursor=cursor))

    @on.get("/resources/{id}")
    async def resource(call: Call, id: str) -> Resource:
        """Get a resource."""
        return await portfolio.resource(caller_of(call), id)

    @on.create("/resources/{id}/registrations")
    async def register(call: Call, id: str, body: Registration) -> Resource:
        """Commit a resource to the capacity program, if it meets the size rules."""
        return await portfolio.register_resource(caller_of(call), id, body, key=call.idempotency_key)

    @on.post("/resources/{id}/registrations/end")
    async def end_registration(call: Call, id: str, body: End) -> Resource:
        """End a registration early."""
        return await portfolio.end_registration(caller_of(call), id, body.end)
