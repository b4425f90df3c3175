"""Placing an order: the form, and the page that shows its sites, kW and cost and asks before dispatch."""

from datetime import timedelta
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from aiohttp import web

from ...vtn import Conflict, NotFound
from .._model._access import OPERATORS, Invalid
from .._model._programs import Program
from .._model._trades import NewOrder, OrderPreview
from .._store import _tables as db
from ._choices import choices_of, usual_program
from ._forms import MOST_CHOICES, Form
from ._lists import Column, ListSpec, ShownList, field, read_rows
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path

_FIELDS = (
    "program_id",
    "kind",
    "resource_id",
    "start",
    "end",
    "kw",
    "price",
    "reference",
    "site_ids",
    "test",
)
_LONGEST_QUERY = 7000  # the server takes no longer request line
_SITES = ListSpec(
    "sites",
    [
        Column("Site", "name", id="site_id", link="/sites/{}"),
        Column("Role", "role", "status"),
        Column("Customer", "customer", id="customer_id", link="/customers/{}"),
        Column("Most kW", "most_kw", "number"),
        Column("kWh", "kwh", "kwh"),
        Column("Payment", "payment", "money", unit="currency"),
    ],
    statuses=("primary", "reserve"),
)


def read_site_ids(form: Form) -> list[str] | None:
    """Return the IDs that a form lists, with spaces, commas or new lines between them."""
    return form.values.get("site_ids", "").replace(",", " ").split() or None


def preview_address(page: str, fields: dict[str, str]) -> Redirect:
    """Return the way to the page that previews a form. Raises `Invalid` if it lists too many sites."""
    query = urlencode(fields)
    if len(query) > _LONGEST_QUERY:
        raise Invalid({"site_ids": "are too many for this form; use the API"})
    return Redirect(f"{page}?{query}")


async def read_previewed_sites(request: PageRequest, preview: OrderPreview) -> ShownList:
    """Read a page of the sites that a preview would call."""
    owners = db.among(db.customers.c.id, {site.customer_id for site in preview.sites})
    query = sa.select(db.customers.c.id, field(db.customers, "name")).where(owners)
    names = {row[0]: row[1] for row in await request.context.read(lambda c: c.execute(query).all())}
    rows = [
        dict(vars(site), currency=preview.currency, customer=names[site.customer_id])
        for site in preview.sites
    ]
    return await read_rows(request, _SITES, rows)


def add_pages(console: Console) -> None:
    trading = console.trading

    async def program_of(request: PageRequest, form: Form) -> Program:
        """Return the program that a form names, on whose clock its times are."""
        try:
            program = await trading.programs.get(
                request.caller, form.text("program_id") or form.text("kind") or "reliability"
            )
        except NotFound as error:
            raise Invalid({"program_id": str(error)}) from None
        request.zone = form.zone = ZoneInfo(program.timezone)
        return program

    async def read_order(request: PageRequest, form: Form) -> tuple[NewOrder, Program]:
        program = await program_of(request, form)
        new = form.model(
            NewOrder,
            kind=form.text("kind"),
            program_id=form.text("program_id"),
            resource_id=form.text("resource_id", required=True),
            start=form.moment("start"),
            end=form.moment("end", required=True),
            kw=form.number("kw"),
            price=form.digits("price"),
            reference=form.text("reference"),
            site_ids=read_site_ids(form),
            test=form.flag("test") or None,
        )
        return new, program

    @console.page("/new-order", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        given, defaults = request.filters(), {}
        if not given.values.keys() & {"program_id", "kind"}:
            given.values["program_id"] = await request.context.read(usual_program)
        with given.catching():
            program = await program_of(request, given)
            start = request.next_hour(program.limits.notice + timedelta(minutes=5))
            defaults = {"program_id": program.id, "start": start, "end": start + timedelta(hours=1)}
        programs = await trading.programs.search(request.caller, limit=MOST_CHOICES)
        types = request.context.program_types
        return request.page(
            "order_form",
            form=request.form("/new-order", defaults | given.values),
            programs=[
                (each.id, f"{each.name} ({each.timezone}, {each.currency})")
                for each in programs
                if types[each.kind].cancellable
            ],
            resources=await choices_of(console, request, "resources"),
        )

    @console.action("/new-order", draft, roles=OPERATORS)
    async def place(request: PageRequest, form: Form) -> Redirect:
        new, _ = await read_order(request, form)
        if not form.flag("confirmed"):
            await trading.orders.preview(request.caller, new)  # so that a fault is shown beside its field
            return preview_address("/order-preview", _order_fields(form))
        order = await trading.orders.place(request.caller, new, key=form.key)
        return Redirect(path("orders", order.id), "The order is placed, and its events are on their way.")

    @console.page("/order-preview", roles=OPERATORS)
    async def confirmation(request: PageRequest) -> web.Response:
        given = request.filters()
        if ticked := request.http.query.getall("site", ()):
            picked = urlencode(_order_fields(given) | {"site_ids": " ".join(ticked)})
            return request.redirect(Redirect(f"/order-preview?{picked}"))
        try:
            new, program = await read_order(request, given)
            preview = await trading.orders.preview(request.caller, new)
        except Invalid as error:  # as after Dispatch and the browser's Back, or once its start has passed
            raise Conflict(
                f"this order cannot be placed now ({error}); see under Orders whether it was"
            ) from None
        return request.page(
            "order_preview",
            preview=preview,
            program=program,
            resource=await trading.portfolio.resource(request.caller, new.resource_id),
            sites=await read_previewed_sites(request, preview),
            fields=_order_fields(given),
        )


def _order_fields(form: Form) -> dict[str, str]:
    return {name: form.values[name] for name in _FIELDS if name in form.values}
