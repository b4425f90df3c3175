"""Orders: the list, and following one's delivery."""

import contextlib
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from aiohttp import web

from ...vtn import NotFound
from .._model._access import BIDDERS, OPERATORS, Caller, Invalid
from .._model._fields import Model, Price
from .._model._trades import Assignment, Order, OrderChange, Progress, SiteAnswer
from .._services import Services
from .._store import _tables as db
from .._store._settlement_tables import drafts, settled_sites
from ._charts import delivery_chart, load_chart
from ._forms import Form
from ._lists import Row, ShownList, field, read_list
from ._lists._money import DRAFTS, STATEMENTS
from ._lists._trades import called_sites, read_orders, settled_sites_of
from ._order_form import preview_address, read_previewed_sites, read_site_ids
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._surroundings import load_around
from ._templates import path

_LATEST = 5
_MOST_TO_ANSWER = 10


class _Pricing(Model):
    price: Price


async def order_total(
    trading: Services, caller: Caller, order: Order, site_id: str | None = None
) -> Progress:
    """Return an order's figures: those that its statements rest on, or until then the latest.

    An order with more than a page of sites is not measured for each look, but shown as it was last checked.
    """
    with contextlib.suppress(NotFound):  # the site was released before the start, or there is no check yet
        if order.status == "settled":
            return (await trading.statements.settlement(caller, order.id, site_id=site_id)).total
        if caller.is_staff and site_id is None:
            some = await trading.orders.assignments(caller, order_id=order.id, limit=PAGE_SIZE)
            if some.next:
                return (await trading.orders.latest_check(caller, order.id)).total
    return (await trading.orders.performance(caller, order.id, site_id=site_id)).total


async def _read_sites(trading: Services, request: PageRequest, order: Order) -> ShownList:
    """Read a page of an order's sites. Only that page's are measured."""
    caller = request.caller
    if order.status == "settled":
        return await read_list(request, settled_sites_of(order.id), settled_sites.c.order_id == order.id)
    dark: Sequence[str] = ()
    failing: Sequence[str] = ()
    if caller.is_staff:
        with contextlib.suppress(NotFound):
            check = await trading.orders.latest_check(caller, order.id)
            dark, failing = check.dark_sites, check.failing_sites

    async def add_figures(rows: list[Row]) -> None:
        by_site = {row["site_id"]: row for row in rows}
        for site in (await trading.orders.performance(caller, order.id, site_ids=by_site)).sites:
            remarks = (text for text in (site.status, site.role) if text in ("released", "reserve"))
            by_site[site.site_id] |= dict(site.overall) | {"remark": next(remarks, None)}

    every = db.assignments.table.alias()
    latest = sa.select(sa.func.max(every.c.seq)).where(every.c.order_id == order.id).group_by(every.c.site_id)
    spec = called_sites(order.id, dark, failing)
    return await read_list(request, spec, db.assignments.c.seq.in_(latest), extend=add_figures)


async def _read_manual_parts(
    request: PageRequest, order: Order, where: Sequence[db.Where]
) -> list[tuple[str, Assignment]]:
    """Return the first sites with no VEN that can still answer, by name. Those that have not come first."""
    if order.phase(request.now) not in ("upcoming", "active"):
        return []
    is_open = field(db.assignments, "ven_id").is_(None), field(db.assignments, "released_at").is_(None)

    def read(connection: sa.Connection) -> list[tuple[str, Assignment]]:
        found = db.assignments.find(connection, *where, *is_open, db.assignments.c.end > request.now)
        parts = sorted(found, key=lambda each: each.status in ("accepted", "opted-out"))[:_MOST_TO_ANSWER]
        sites = db.sites.get_many(connection, (each.site_id for each in parts))
        return [(sites[each.site_id].name, each) for each in parts]

    return await request.context.read(read)


def _change_fields(form: Form) -> dict[str, str]:
    return {name: form.values.get(name, "") for name in OrderChange.model_fields}


def add_pages(console: Console) -> None:
    trading, orders, settings = console.trading, console.trading.orders, console.trading.settings

    @console.page("/orders")
    async def search(request: PageRequest) -> web.Response:
        if request.http.query.get("status") == "dispatched":  # as it is stored, before the clock divides it
            return request.redirect(Redirect(request.link(status=None, state="dispatched")))
        return request.page("orders", orders=await read_orders(request))

    @console.page("/orders/{id}")
    async def details(request: PageRequest) -> web.Response:
        caller, site_id = request.caller, request.http.query.get("site") or None
        order = await orders.get(caller, request["id"])
        program = (await orders.rules(caller, order.id)).program
        request.zone = ZoneInfo(program.timezone)
        site = await trading.portfolio.site(caller, site_id) if site_id else None
        sites = None if site else await _read_sites(trading, request, order)
        total, enough = await order_total(trading, caller, order, site_id), settings.monitoring.call_below
        own = db.assignments.where(order_id=order.id, site_id=site_id, customer_id=caller.customer_id)
        called = sa.select(db.assignments.c.site_id).where(*own).distinct()
        site_ids = await request.context.read(lambda connection: connection.scalars(called).all())
        around = await load_around(request, site_ids, order.start, order.end)
        resource = await request.context.read(
            lambda connection: db.resources.get(connection, order.resource_id)
        )
        held = None
        if caller.is_staff:
            held = await read_list(request, DRAFTS.without("For"), drafts.c.subject == order.id, most=_LATEST)
        return request.page(
            "order",
            order=order,
            program=program,
            resource_name=resource.name,
            site=site,
            total=total,
            sites=sites,
            enough=enough,
            load_chart=total.slots and load_chart(total.slots, request.zone, request.now, around),
            has_hours_around=bool(around or not site_ids),
            delivery_chart=total.slots and delivery_chart(total.slots, request.zone, request.now, enough),
            is_settled=order.status == "settled",
            may_change=request.context.program_types[order.kind].cancellable,
            drafts=held,
            to_answer=await _read_manual_parts(request, order, own),
            parts=await orders.assignments(caller, order_id=order.id, site_id=site_id) if site else (),
            statements=await read_list(
                request, STATEMENTS.without("Month"), db.statements.c.subject == order.id, most=_LATEST
            ),
            currency=program.currency,
        )

    @console.action("/orders/{id}/cancel", details, roles=OPERATORS)
    async def cancel(request: PageRequest, _: Form) -> Redirect:
        order = await orders.cancel(request.caller, request["id"])
        outcome = "is cancelled" if order.status == "cancelled" else "has ended, and will be settled that far"
        return Redirect(path("orders", order.id), f"The order {outcome}.")

    async def read_change(request: PageRequest, form: Form) -> OrderChange:
        program = (await orders.rules(request.caller, request["id"])).program
        request.zone = form.zone = ZoneInfo(program.timezone)
        return form.model(
            OrderChange, end=form.moment("end"), kw=form.number("kw"), site_ids=read_site_ids(form)
        )

    @console.action("/orders/{id}/change", details, roles=OPERATORS)
    async def change(request: PageRequest, form: Form) -> Redirect:
        new = await read_change(request, form)
        if not form.flag("confirmed"):
            await orders.preview_change(request.caller, request["id"], new)  # for a fault beside its field
            return preview_address(path("orders", request["id"], "change"), _change_fields(form))
        order = await orders.change(request.caller, request["id"], new)
        return Redirect(path("orders", order.id), "The order has these terms now, and its sites are told.")

    @console.page("/orders/{id}/change", roles=OPERATORS)
    async def confirm_change(request: PageRequest) -> web.Response:
        given = request.filters()
        after = await orders.preview_change(request.caller, request["id"], await read_change(request, given))
        return request.page(
            "order_change",
            before=await orders.preview_change(request.caller, request["id"], OrderChange()),
            after=after,
            sites=await read_previewed_sites(request, after),
            fields=_change_fields(given),
        )

    @console.action("/orders/{id}/answers/{site_id}", details, roles=BIDDERS)
    async def answer(request: PageRequest, form: Form) -> Redirect:
        given = form.model(SiteAnswer, accept=form.flag("accept"), reason=form.text("reason"))
        part = await orders.answer(request.caller, request["id"], request["site_id"], given)
        outcome = "accepted" if given.accept else "declined"
        return Redirect(path("orders", part.order_id), f"{part.site_id} has {outcome}.")

    @console.action("/orders/{id}/price", details, roles=OPERATORS)
    async def set_price(request: PageRequest, form: Form) -> Redirect:
        price = form.model(_Pricing, price=form.digits("price", required=True)).price
        order = await orders.get(request.caller, request["id"])
        try:
            if any(period.price != price for period in order.periods):
                await orders.set_price(request.caller, order.id, [price])
        except Invalid as error:
            raise Invalid({"price": error.errors["prices"]}) from None
        return Redirect(path("orders", order.id), "The price is set.")

    @console.action("/orders/{id}/settle", details, roles=OPERATORS)
    async def settle(request: PageRequest, _: Form) -> Redirect:
        issued = await trading.statements.settle_order(request.caller, request["id"])
        held = await trading.review.count_held(request.caller, subject=request["id"])
        return Redirect(
            path("orders", request["id"]),
            f"The order is settled. New statements: {len(issued)}." + f" Held: {held}." * bool(held),
        )
