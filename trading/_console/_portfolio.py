"""The operator's pages for customers and resources."""

from aiohttp import web

from .._model._access import OPERATORS, STAFF
from .._model._parties import Customer, NewResource, Registration, Resource
from .._store import _tables as db
from ._forms import Form, stamp_of
from ._lists import Row, read_list
from ._lists._money import STATEMENTS
from ._lists._portfolio import CONTRACTS, CUSTOMERS, RESOURCES, SITES
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path


def add_pages(console: Console) -> None:
    portfolio, rulebook = console.trading.portfolio, console.rulebook

    def read_customer(form: Form, id: str | None) -> Customer:
        return form.model(Customer, id=id, name=form.text("name", required=True), email=form.text("email"))

    @console.page("/customers", roles=STAFF)
    async def customers(request: PageRequest) -> web.Response:
        found = await read_list(request, CUSTOMERS)
        return request.page("customers", customers=found, form=request.form("/customers"))

    @console.action("/customers", customers, roles=OPERATORS)
    async def add_customer(request: PageRequest, form: Form) -> Redirect:
        new = read_customer(form, form.text("id", required=True))
        await portfolio.add_customer(request.caller, new, key=form.key)
        return Redirect("/customers", f"The customer {new.id} is added.")

    @console.page("/customers/{id}", roles=STAFF)
    async def customer_details(request: PageRequest) -> web.Response:
        found = await portfolio.customer(request.caller, request["id"])
        its_statements = db.statements.c.customer_id == found.id
        return request.page(
            "customer",
            customer=found,
            sites=await read_list(request, SITES.without("Customer"), db.sites.c.customer_id == found.id),
            statements=await read_list(
                request, STATEMENTS.without("Party"), its_statements, prefix="statements-"
            ),
        )

    @console.page("/customers/{id}/edit", roles=OPERATORS)
    async def customer(request: PageRequest) -> web.Response:
        found = await portfolio.customer(request.caller, request["id"])
        form = request.form(path("customers", found.id, "edit"), dict(found) | stamp_of(found))
        return request.page("customer_form", customer=found, form=form)

    @console.action("/customers/{id}/edit", customer, roles=OPERATORS)
    async def change_customer(request: PageRequest, form: Form) -> Redirect:
        form.require_opened_on(await portfolio.customer(request.caller, request["id"]))
        await portfolio.change_customer(request.caller, read_customer(form, request["id"]))
        return Redirect("/customers", "The customer is changed.")

    @console.page("/resources", roles=STAFF)
    async def resources(request: PageRequest) -> web.Response:
        async def add_registered(rows: list[Row]) -> None:
            for row in rows:
                registration = Resource.model_validate_json(row["document"]).registration_on(
                    rulebook.day(request.now)
                )
                row["registered_kw"] = registration and registration.capacity_kw

        found = await read_list(request, RESOURCES, extend=add_registered)
        return request.page("resources", resources=found, form=request.form("/resources"))

    @console.action("/resources", resources, roles=OPERATORS)
    async def add_resource(request: PageRequest, form: Form) -> Redirect:
        new = form.model(NewResource, **{name: form.text(name, required=True) for name in ("id", "name")})
        await portfolio.add_resource(request.caller, new, key=form.key)
        return Redirect(
            path("resources", new.id), "The resource is added. Give it sites from their own pages."
        )

    @console.page("/resources/{id}", roles=STAFF)
    async def resource(request: PageRequest) -> web.Response:
        found, today = await portfolio.resource(request.caller, request["id"]), rulebook.day(request.now)
        term = {"start": today, "end": rulebook.trading_year(today)[1]}
        return request.page(
            "resource",
            resource=found,
            contracts=await read_list(request, CONTRACTS, db.contracts.c.resource_id == found.id),
            form=request.form(path("resources", found.id, "register"), term),
            programs=[
                (each.id, each.name)
                for each in await console.trading.programs.search(request.caller)
                if each.kind == "reliability" and each.id != "reliability"
            ],
            size=console.trading.settings.resource,
        )

    @console.action("/resources/{id}/register", resource, roles=OPERATORS)
    async def register(request: PageRequest, form: Form) -> Redirect:
        start, end = form.day("start"), form.day("end")
        if start and end and end <= start:
            form.fault("end", "must be after start")
        new = form.model(
            Registration,
            capacity_kw=form.number("capacity_kw", required=True),
            start=start,
            end=end,
            program_id=form.text("program_id"),
        )
        await portfolio.register_resource(request.caller, request["id"], new, key=form.key)
        return Redirect(path("resources", request["id"]), "The resource is registered.")

    @console.action("/resources/{id}/close", resource, roles=OPERATORS)
    async def close_month(request: PageRequest, form: Form) -> Redirect:
        month = form.text("month", required=True) or ""
        form.check()
        issued = await console.trading.statements.close_month(request.caller, request["id"], month)
        return Redirect(path("statements", month=month), f"{month} is closed. New statements: {len(issued)}.")

    @console.action("/resources/{id}/end", resource, roles=OPERATORS)
    async def end_registration(request: PageRequest, form: Form) -> Redirect:
        end = form.day("end")
        form.check()
        assert end is not None
        await portfolio.end_registration(request.caller, request["id"], end)
        return Redirect(path("resources", request["id"]), f"The registration ends on {end}.")
