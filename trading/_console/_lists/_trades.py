"""The lists of orders, auctions and forward programs, and of the sites that take part in each."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from ..._dispatch._orders import orders_as_seen
from ..._store import _tables as db
from ..._store._settlement_tables import settled_sites
from .._request import PageRequest
from ._reading import ShownList, read_list
from ._spec import NOW, Column, ListSpec, Row, field, named, number_field

_orders, _assignments = db.orders.c, db.assignments.c
ANSWERS = ("pending", "sent", "accepted", "opted-out", "failed")

ORDERS = ListSpec(
    "orders",
    [
        Column("Order", _orders.id, link="/orders/{}", sort=_orders.seq),
        Column(
            "Status",
            sa.case(
                (_orders.status != "dispatched", _orders.status),
                (_orders.start > NOW, "upcoming"),
                (_orders.end > NOW, "active"),
                else_="ended",
            ),
            "status",
            unit=sa.case((_orders.kind == "test", "test")),
        ),
        Column(
            "Program", "program", id=_orders.program_id, link="/programs/{}/terms", sort=_orders.program_id
        ),
        named("Resource", db.resources, _orders.resource_id, link="/resources/{}", is_link_for_staff=True),
        Column("Most kW", "most_kw", "number"),
        Column("When", _orders.start, "moment", until=_orders.end),
        Column("Reference", _orders.reference),
    ],
    key=_orders.seq,
    visible=lambda customer_id: _orders.id.in_(
        sa.select(_assignments.order_id).where(_assignments.customer_id == customer_id)
    ),
    is_newest_first=True,
    statuses=("upcoming", "active", "ended", "settled", "cancelled"),
    filters={"program_id": _orders.program_id, "resource_id": _orders.resource_id, "state": _orders.status},
    search_hint="Order, program or resource",
)


async def read_orders(request: PageRequest, *where: db.Where, **options: Any) -> ShownList:
    """Read a list of orders, each on its program's clock. A participant sees its own sites' amounts."""
    id_column, rulebooks = ORDERS.columns[0], request.context.rulebooks

    async def extend(rows: list[Row]) -> None:
        by_id = {id_column.take(row): row for row in rows}

        def read(connection: sa.Connection) -> None:
            orders = list(db.orders.get_many(connection, by_id).values())
            programs = {
                id: rulebooks.at(connection, id, request.now) for id in {o.program_id for o in orders}
            }
            for order in orders_as_seen(connection, request.caller, orders):
                rulebook, most_kw = programs[order.program_id], max(each.kw for each in order.periods)
                by_id[order.id] |= {
                    "most_kw": most_kw,
                    "program": rulebook.program.name,
                    "zone": rulebook.zone,
                }

        await request.context.read(read)

    return await read_list(request, ORDERS, *where, extend=extend, **options)


_FIGURES = ("Requested", "Baseline", "Load", "Reduction", "Remaining")


def called_sites(order_id: str, dark: Sequence[str], failing: Sequence[str]) -> ListSpec:
    """Return the list of a running order's sites. Its rows are assignments, and Python adds their figures."""
    site_id = _assignments.site_id
    status = sa.case(
        (field(db.assignments, "status").in_(["opted-out", "failed"]), field(db.assignments, "status")),
        (db.among(site_id, dark), "dark"),
        (db.among(site_id, failing), "falling short"),
        else_=field(db.assignments, "status"),
    )
    return ListSpec(
        "sites",
        [
            named("Site", db.sites, site_id, link=f"/orders/{order_id}?site={{}}"),
            Column("Answer", status, "status", unit="remark"),
            *(Column(name, f"{name.lower()}_kwh", "kwh") for name in _FIGURES),
            Column("Delivery", "delivery_rate", "rate"),
        ],
        key=_assignments.seq,
        visible=lambda customer_id: _assignments.customer_id == customer_id,
        statuses=(*ANSWERS, "dark", "falling short"),
        extras={"site_id": site_id},
    )


def settled_sites_of(order_id: str) -> ListSpec:
    """Return the list of a settled order's sites, with the figures on which each was settled."""

    def figure(name: str) -> sa.ColumnElement[Any]:
        return number_field(settled_sites, f"progress.overall.{name}")

    site_id = sa.func.substr(settled_sites.c.id, len(order_id) + 2, type_=sa.Text)  # the ID is ORDER/SITE
    role = sa.func.nullif(field(settled_sites, "progress.role"), "primary")
    return ListSpec(
        "sites",
        [
            named("Site", db.sites, site_id, link=f"/orders/{order_id}?site={{}}"),
            Column("Answer", field(settled_sites, "progress.status"), "status", unit=role),
            *(Column(name, figure(f"{name.lower()}_kwh"), "kwh") for name in _FIGURES),
            Column("Delivery", figure("delivery_rate"), "rate"),
        ],
        key=settled_sites.c.seq,
        visible=lambda customer_id: settled_sites.c.customer_id == customer_id,
        statuses=(*ANSWERS, "released"),
    )


AUCTIONS = ListSpec(
    "auctions",
    [
        Column("Auction", db.auctions.c.id, link="/auctions/{}", sort=db.auctions.c.seq),
        Column("Status", db.auctions.c.status, "status"),
        Column("Market", field(db.auctions, "market")),
        Column("Wanted kW", number_field(db.auctions, "reference_kw"), "number"),
        Column("Delivery", db.auctions.c.start, "moment", until=db.auctions.c.end),
        Column("Gate closure", field(db.auctions, "gate_closure"), "moment"),
    ],
    key=db.auctions.c.seq,
    visible="everyone",
    is_newest_first=True,
    statuses=("open", "cleared", "cancelled"),
    search_hint="Auction or market",
)


def bids_of(auction_id: str, currency: str, *, may_revise: bool) -> ListSpec:
    """Return the list of an auction's bids. Python adds their offers and awards for one period."""
    link = f"/auctions/{auction_id}/bids/{{}}" if may_revise else "/sites/{}"
    return ListSpec(
        "bids",
        [
            named("Site", db.sites, db.bids.c.site_id, link=link),
            Column("Awarded, kW", "awarded_kw", "number"),
            Column(f"Offers, {currency}/kWh", "offers", "long"),
            Column("Revision", number_field(db.bids, "revision"), "number"),
            Column("Sent", field(db.bids, "submitted_at"), "moment"),
        ],
        key=db.bids.c.seq,
        visible=lambda customer_id: db.bids.c.customer_id == customer_id,
        extras={"document": db.bids.c.document},
    )


FORWARD_PROGRAMS = ListSpec(
    "forward-programs",
    [
        Column("Program", field(db.programs, "name"), id=db.programs.c.id, link="/programs/{}"),
        Column("Status", db.programs.c.status, "status"),
        Column("Rate per kWh", field(db.programs, "rate"), "number"),
        Column("Wanted, kW", number_field(db.programs, "target_kw"), "number"),
        Column("Pledged, kW", number_field(db.programs, "pledged_kw"), "number", is_for_staff=True),
        Column("Delivery", field(db.programs, "start"), "moment", until=field(db.programs, "end")),
        Column("Closes", field(db.programs, "closes_at"), "moment"),
    ],
    key=db.programs.c.seq,
    visible="everyone",
    is_newest_first=True,
    statuses=("open", "closed", "cancelled"),
)

PLEDGES = ListSpec(
    "pledges",
    [
        named("Site", db.sites, db.pledges.c.site_id, link="/sites/{}"),
        Column("kW", number_field(db.pledges, "kw"), "number"),
    ],
    key=db.pledges.c.seq,
    visible=lambda customer_id: db.pledges.c.customer_id == customer_id,
)
