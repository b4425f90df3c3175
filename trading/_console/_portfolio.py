"""The operator's pages for customers and resources."""

from aiohttp import web

from .._model._parties import Customer, NewResource, Registration
from ._forms import Form
from ._request import PAGE_SIZE, Done, Visit
from ._server import Console
from ._templates import path


def add_pages(console: Console) -> None:
    portfolio, rulebook = console.trading.portfolio, console.rulebook

    def read_customer(form: Form, id: str | None) -> Customer:
        return form.model(Customer, id=id, name=form.text("name", required=True), email=form.text("email"))

    @console.page("/customers", operators_only=True)
    async def customers(visit: Visit) -> web.Response:
        found = await portfolio.customers(visit.caller, limit=PAGE_SIZE, cursor=visit.cursor)
        return visit.page("customers", customers=found, form=visit.form("/customers"))

    @console.action("/customers", customers, operators_only=True)
    async def add_customer(visit: Visit, form: Form) -> Done:
        new = read_customer(form, form.text("id", required=True))
        await portfolio.add_customer(visit.caller, new, key=form.key)
        return Done("/customers", f"The customer {new.id} is added.")

    @console.page("/customers/{id}/edit", operators_only=True)
    async def customer(visit: Visit) -> web.Response:
        found = await portfolio.customer(visit.caller, visit["id"])
        form = visit.form(path("customers", found.id, "edit"), dict(found))
        return visit.page("customer_form", customer=found, form=form)

    @console.action("/customers/{id}/edit", customer, operators_only=True)
    async def change_customer(visit: Visit, form: Form) -> Done:
        await portfolio.change_customer(visit.caller, read_customer(form, visit["id"]))
        return Done("/customers", "The customer is changed.")

    @console.page("/resources", operators_only=True)
    async def resources(visit: Visit) -> web.Response:
        found = await portfolio.resources(visit.caller, limit=PAGE_SIZE, cursor=visit.cursor)
        today = rulebook.day(visit.now)
        return visit.page("resources", resources=found, today=today, form=visit.form("/resources"))

    @console.action("/resources", resources, operators_only=True)
    async def add_resource(visit: Visit, form: Form) -> Done:
        new = form.model(NewResource, **{name: form.text(name, required=True) for name in ("id", "name")})
        await portfolio.add_resource(visit.caller, new, key=form.key)
        return Done(path("resources", new.id), "The resource is added. Give it sites from their own pages.")

    @console.page("/resources/{id}", operators_only=True)
    async def resource(visit: Visit) -> web.Response:
        found, today = await portfolio.resource(visit.caller, visit["id"]), rulebook.day(visit.now)
        term = {"start": today, "end": rulebook.trading_year(today)[1]}
        return visit.page(
            "resource",
            resource=found,
            contracts=await portfolio.contracts(
                visit.caller, resource_id=found.id, limit=PAGE_SIZE, cursor=visit.cursor
            ),
            form=visit.form(path("resources", found.id, "register"), term),
            size=console.trading.settings.resource,
        )

    @console.action("/resources/{id}/register", resource, operators_only=True)
    async def register(visit: Visit, form: Form) -> Done:
        start, end = form.day("start"), form.day("end")
        if start and end and end <= start:
            form.fault("end", "must be after start")
        new = form.model(
            Registration, capacity_kw=form.number("capacity_kw", required=True), start=start, end=end
        )
        await portfolio.register_resource(visit.caller, visit["id"], new, key=form.key)
        return Done(path("resources", visit["id"]), "The resource is registered.")

    @console.action("/resources/{id}/end", resource, operators_only=True)
    async def end_registration(visit: Visit, form: Form) -> Done:
        end = form.day("end")
        form.check()
        assert end is not None
        await portfolio.end_registration(visit.caller, visit["id"], end)
        return Done(path("resources", visit["id"]), f"The registration ends on {end}.")
