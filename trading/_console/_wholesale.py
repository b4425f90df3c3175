"""The wholesale market's days: opening one, and its prices, bids and real-time intervals."""

import json
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import get_args

import sqlalchemy as sa
from aiohttp import web

from ...vtn import NotFound
from .._model._access import BIDDERS, OPERATORS, Invalid
from .._model._wholesale import DayStatus, NewWholesaleDay, WholesaleBid
from .._store import _tables as db
from ._charts import Step, price_chart
from ._choices import choices_of
from ._forms import Form
from ._lists import Column, ListSpec, Row, field, named, number_field, read_list, read_rows
from ._lists._money import STATEMENTS
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path

_LARGEST_CASE = 8 * 2**20
_LATEST = 5
_days, _bids, _intervals = db.wholesale_days, db.wholesale_bids, db.wholesale_intervals
_DAYS = ListSpec(
    "days",
    [
        Column("Day", _days.c.id, link="/wholesale/{}"),
        Column("Status", _days.c.status, "status"),
        Column("Delivery", _days.c.start, "moment", until=_days.c.end),
        Column("Gate closure", field(_days, "gate_closure"), "moment"),
        Column("Problem", field(_days, "problem"), "long"),
    ],
    key=_days.c.id,
    visible="everyone",
    is_newest_first=True,
    statuses=get_args(DayStatus),
    search_hint="Day, as 2027-01",
)
_BIDS = ListSpec(
    "bids",
    [
        named("Site", db.sites, _bids.c.site_id, link="/wholesale/{day}/bids/{}"),
        Column("Status", field(_bids, "status"), "status"),
        Column("Kind", field(_bids, "offer.kind")),
        Column("Scheduled, kWh", "scheduled_kwh", "kwh"),
        Column("Revision", number_field(_bids, "revision"), "number"),
        Column("Sent", field(_bids, "submitted_at"), "moment"),
    ],
    key=_bids.c.seq,
    visible=lambda customer_id: _bids.c.customer_id == customer_id,
    statuses=("open", "cleared", "void"),
    extras={"day": _bids.c.day_id, "document": _bids.c.document},
    search_hint="Site or kind",
)
_PERIODS = ListSpec(
    "periods",
    [
        Column("Period", "start", "moment", until="end"),
        Column("Day-ahead", "price", "number"),
        Column("Real-time, mean", "real_time", "number"),
        Column("Reserve", "reserve_price", "number"),
    ],
    visible="everyone",
)


def day_of(request: PageRequest) -> date:
    """Return the day in a page's address. Raises `NotFound` if it is none."""
    try:
        return date.fromisoformat(request["id"])
    except ValueError:
        raise NotFound(f"there is no market day {request['id']!r}") from None


def add_pages(console: Console) -> None:
    market = console.trading.wholesale

    @console.page("/wholesale")
    async def days(request: PageRequest) -> web.Response:
        form = request.form("/wholesale", {"day": console.rulebook.day(request.now) + timedelta(days=1)})
        return request.page("wholesale_days", days=await read_list(request, _DAYS), form=form)

    @console.action("/wholesale", days, roles=OPERATORS, largest_file=_LARGEST_CASE)
    async def open_day(request: PageRequest, form: Form) -> Redirect:
        day, times = form.day("day"), {name: form.moment(name) for name in ("start", "gate_closure")}
        try:
            case = json.loads(form.upload())
        except (UnicodeDecodeError, json.JSONDecodeError, RecursionError) as error:
            raise Invalid({"file": f"must be JSON: {error}"}) from None
        assert day is not None
        opened = await market.open_day(request.caller, day, form.model(NewWholesaleDay, case=case, **times))
        return Redirect(path("wholesale", opened.id), "The day is open for bids.")

    @console.page("/wholesale/{id}")
    async def details(request: PageRequest) -> web.Response:
        caller, day = request.caller, await market.day(request.caller, day_of(request))
        currency = day.currency or console.trading.settings.wholesale.currency
        dispatched = sa.select(field(_intervals, "start"), field(_intervals, "price")).where(
            _intervals.c.day_id == day.id
        )
        found = await request.context.read(lambda connection: connection.execute(dispatched).all())
        real_time = sorted((datetime.fromisoformat(start), Decimal(price)) for start, price in found)
        periods = []
        for n, price in enumerate(day.prices):
            start, end = day.start + n * day.period, day.start + (n + 1) * day.period
            within = [each for moment, each in real_time if start <= moment < end]
            reserve_price = day.reserve_prices[n] if day.reserve_prices else None
            mean = sum(within) / len(within) if within else None
            periods.append(
                {
                    "start": start,
                    "end": end,
                    "price": price,
                    "real_time": mean,
                    "reserve_price": reserve_price,
                }
            )
        day_ahead = [
            _step(day.start + n * day.period, day.period, price) for n, price in enumerate(day.prices)
        ]
        live = [_step(start, day.interval, price) for start, price in real_time]

        async def add_schedules(rows: list[Row]) -> None:
            for row in rows:
                scheduled_kw = WholesaleBid.model_validate_json(row["document"]).scheduled_kw
                row["scheduled_kwh"] = sum(scheduled_kw) * day.period_minutes / 60 if scheduled_kw else None

        is_open = day.status == "open" and request.now < day.gate_closure
        conditions = None
        if caller.is_operator and day.status != "cancelled" and request.now < day.end:
            given = (await market.system(caller, day_of(request))).case.get("real_time", {})
            conditions = request.form(
                path("wholesale", day.id, "conditions"), {"real_time": json.dumps(given)}
            )
        return request.page(
            "wholesale_day",
            day=day,
            currency=currency,
            conditions=conditions,
            chart=day_ahead and price_chart(day_ahead, live, currency, request.zone, request.now),
            periods=await read_rows(request, _PERIODS, periods, prefix="periods-"),
            bids=await read_list(request, _BIDS, _bids.c.day_id == day.id, extend=add_schedules),
            sites=await choices_of(console, request, "sites") if is_open and caller.role in BIDDERS else None,
            statements=await read_list(
                request, STATEMENTS.without("Month"), db.statements.c.subject == day.id, most=_LATEST
            ),
        )

    @console.action("/wholesale/{id}/cancel", details, roles=OPERATORS)
    async def cancel(request: PageRequest, _: Form) -> Redirect:
        day = await market.cancel_day(request.caller, day_of(request))
        return Redirect(path("wholesale", day.id), "The day is cancelled.")

    @console.action("/wholesale/{id}/conditions", details, roles=OPERATORS)
    async def set_conditions(request: PageRequest, form: Form) -> Redirect:
        real_time = form.json_object("real_time")
        form.check()
        system = await market.set_conditions(request.caller, day_of(request), real_time or {})
        return Redirect(path("wholesale", system.id), "The conditions apply from the next interval.")


def _step(start: datetime, length: timedelta, price: Decimal) -> Step:
    return start.timestamp(), (start + length).timestamp(), float(price)
