"""The overview, and the lists of the sites and certificates that need an operator."""

from zoneinfo import ZoneInfo

from aiohttp import web

from ...vtn import NotFound
from .._model._access import STAFF
from .._overview import _alarms
from .._store import _tables as db
from ._charts import delivery_chart
from ._lists import Column, ListSpec, Row, field, read_list, read_rows
from ._lists._money import DISPUTES, DRAFTS, STATEMENTS
from ._lists._portfolio import SITES
from ._lists._trades import AUCTIONS, read_orders
from ._orders import order_total
from ._request import PageRequest
from ._server import Console

_LATEST = 5
_MOST_POINTS_NAMED = 5
# Each with its query, its title and what to do about it.
_SITE_ALARMS = {
    "dark-sites": (
        _alarms.dark_sites,
        "Dark sites",
        "Their readings have stopped. In an order they are expected to deliver nothing.",
    ),
    "unreported-meter-points": (
        _alarms.unreported_sites,
        "Meter points that no VEN reports",
        "No reading has ever come for them. Compare each with what its VEN offers.",
    ),
    "missing-baselines": (
        _alarms.sites_without_baseline,
        "Sites with no baseline",
        "Too few of their reference days have trusted meter data, so their statements would be held. "
        "Import their history, or review the data in doubt.",
    ),
}
_ALARMED_SITES = ListSpec(
    "sites",
    [
        *SITES.without("Status").columns,
        Column("Meter point", field(db.sites, "meter_point")),
        Column("Its VEN", "ven", "long"),
    ],
    key=db.sites.c.seq,
    extras={"ven_id": db.sites.c.ven_id},
    search_hint=SITES.search_hint,
)
_CERTIFICATES = ListSpec(
    "certificates",
    [Column("Holder", "name", id="ven_id", link="/vens/{}"), Column("Expires", "expires", "moment")],
)


def add_pages(console: Console) -> None:
    trading, vtn = console.trading, console.vtn

    @console.page("/")
    async def overview(request: PageRequest) -> web.Response:
        caller, orders = request.caller, db.orders.c
        state = await trading.overview.get(caller)
        order = total = chart = zone = None
        if state.running_orders:
            order = await trading.orders.get(caller, state.running_orders[-1])
            zone = ZoneInfo((await trading.orders.rules(caller, order.id)).program.timezone)
            total, enough = await order_total(trading, caller, order), trading.settings.monitoring.call_below
            chart = total.slots and delivery_chart(total.slots, zone, request.now, enough)
        return request.page(
            "overview",
            state=state,
            customer=caller.customer_id and await trading.portfolio.customer(caller, caller.customer_id),
            order=order,
            order_zone=zone,
            total=total,
            chart=chart,
            orders=await read_orders(request, orders.status == "dispatched", most=_LATEST),
            fleet=await console.surveyor.count() if caller.is_staff else None,
            drafts=await read_list(request, DRAFTS, most=_LATEST) if caller.is_staff else None,
            disputes=await read_list(request, DISPUTES, most=_LATEST),
            auctions=await read_list(request, AUCTIONS, db.auctions.c.status == "open", most=_LATEST),
            statements=await read_list(request, STATEMENTS.without("Month"), most=_LATEST),
        )

    async def describe_vens(rows: list[Row]) -> None:
        vens = await vtn.get_vens({row["ven_id"] for row in rows if row["ven_id"]})
        for row in rows:
            if (ven := vens.get(row["ven_id"])) is None:
                row["ven"] = row["ven_id"] and "is not enrolled"
            elif ven.revoked or not ven.registered:
                row["ven"] = "is revoked" if ven.revoked else "has not registered"
            else:
                offered = await vtn.offered_reports(ven.ven_id)
                points = list(dict.fromkeys(point.r_id for report in offered for point in report.points))
                named = ", ".join(points[:_MOST_POINTS_NAMED]) + ", …" * (len(points) > _MOST_POINTS_NAMED)
                row["ven"] = f"offers {named or 'no report'}"

    @console.page("/attention/{name}", roles=STAFF)
    async def attention(request: PageRequest) -> web.Response:
        if request["name"] == "certificates":
            rows = [
                {"ven_id": ven_id, "name": name if ven_id else f"This VTN ({name})", "expires": expires}
                for ven_id, name, expires in await trading.overview._expiring_certificates(request.caller)
            ]
            advice = "These expire within 30 days. A VEN's is known once it has used it with OpenADR 2.0."
            found = await read_rows(request, _CERTIFICATES, rows)
            return request.page("attention", title="Expiring certificates", advice=advice, found=found)
        if request["name"] not in _SITE_ALARMS:
            raise NotFound("there is no page at this address")
        query_of, title, advice = _SITE_ALARMS[request["name"]]
        # As a subquery it would run three times, on a plan that expects few sites and is quadratic for many.
        site_ids = await request.context.read(
            lambda connection: connection.scalars(query_of(request.context, connection, request.now)).all()
        )
        alarmed = db.among(db.sites.c.id, site_ids)
        found = await read_list(request, _ALARMED_SITES, alarmed, extend=describe_vens)
        return request.page("attention", title=title, advice=advice, found=found)
