"""Orders: placing them, and following their delivery."""

import contextlib
from datetime import timedelta

from aiohttp import web

from ...vtn import NotFound, Page
from .._model._access import OPERATORS, Caller, Invalid
from .._model._fields import Model, Price
from .._model._trades import NewOrder, Order, Progress, SiteProgress
from .._services import Services
from ._charts import delivery_chart, load_chart
from ._forms import MOST_CHOICES, Form
from ._lists._trades import read_orders
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._templates import path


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


async def _site_figures(trading: Services, request: PageRequest, order: Order) -> Page[SiteProgress]:
    caller, cursor = request.caller, request.http.query.get("sites") or None
    if order.status == "settled":
        settled = await trading.statements.settled_sites(caller, order.id, limit=PAGE_SIZE, cursor=cursor)
        return Page(tuple(site.progress for site in settled), settled.next)
    called = await trading.orders.assignments(caller, order_id=order.id, limit=PAGE_SIZE, cursor=cursor)
    measured = await trading.orders.performance(caller, order.id, site_ids=[each.site_id for each in called])
    return Page(measured.sites, called.next)


def add_pages(console: Console) -> None:
    trading, orders, settings = console.trading, console.trading.orders, console.trading.settings

    @console.page("/orders")
    async def search(request: PageRequest) -> web.Response:
        return request.page("orders", orders=await read_orders(request))

    @console.page("/new-order", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        start = request.next_hour(settings.reliability.notice + timedelta(minutes=5))
        return request.page(
            "order_form",
            form=request.form("/new-order", {"start": start, "end": start + timedelta(hours=1)}),
            resources=await trading.portfolio.resources(request.caller, limit=MOST_CHOICES),
            currency=console.currency("reliability"),
        )

    @console.action("/new-order", draft, roles=OPERATORS)
    async def place(request: PageRequest, form: Form) -> Redirect:
        new = form.model(
            NewOrder,
            kind=form.text("kind"),
            resource_id=form.text("resource_id", required=True),
            start=form.moment("start"),
            end=form.moment("end", required=True),
            kw=form.number("kw"),
            price=form.digits("price"),
            reference=form.text("reference"),
        )
        order = await orders.place(request.caller, new, key=form.key)
        return Redirect(path("orders", order.id), "The order is placed, and its events are on their way.")

    @console.page("/orders/{id}")
    async def details(request: PageRequest) -> web.Response:
        caller, site_id = request.caller, request.http.query.get("site") or None
        order = await orders.get(caller, request["id"])
        site = await trading.portfolio.site(caller, site_id) if site_id else None
        total, enough = await order_total(trading, caller, order, site_id), settings.monitoring.call_below
        is_settled, drafts = order.status == "settled", trading.review.drafts
        return request.page(
            "order",
            order=order,
            site=site,
            total=total,
            sites=None if site else await _site_figures(trading, request, order),
            enough=enough,
            load_chart=total.slots and load_chart(total.slots, request.zone, request.now),
            delivery_chart=total.slots and delivery_chart(total.slots, request.zone, request.now, enough),
            is_settled=is_settled,
            drafts=list(await drafts(caller, subject=order.id, limit=10)) if caller.is_staff else [],
            parts=await orders.assignments(
                caller, order_id=order.id, site_id=site_id, limit=PAGE_SIZE, cursor=request.cursor
            ),
            statements=await trading.statements.search(caller, subject=order.id, limit=10),
            currency=console.currency(order.kind),
        )

    @console.action("/orders/{id}/cancel", details, roles=OPERATORS)
    async def cancel(request: PageRequest, _: Form) -> Redirect:
        order = await orders.cancel(request.caller, request["id"])
        outcome = "is cancelled" if order.status == "cancelled" else "has ended, and will be settled that far"
        return Redirect(path("orders", order.id), f"The order {outcome}.")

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
