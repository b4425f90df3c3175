"""Sites, and each site's baseline with the days that it comes from."""

from datetime import date, time, timedelta

import sqlalchemy as sa
from aiohttp import web

from ...market import preset_names
from .._model._meter_data import BaselineQuery, MeterQuery, SiteBaseline
from .._model._parties import Resource
from .._model._rulebook import Rulebook
from .._store import _tables as db
from .._store._meter_tables import meter_flags, meter_imports
from ._charts import day_chart
from ._choices import usual_program
from ._lists import read_list
from ._lists._portfolio import METER_FLAGS, METER_IMPORTS, SITES
from ._request import PageRequest
from ._server import Console

_DAY = timedelta(days=1)
_LATEST = 5


def add_pages(console: Console) -> None:
    trading = console.trading

    @console.page("/sites")
    async def sites(request: PageRequest) -> web.Response:
        return request.page("sites", sites=await read_list(request, SITES))

    @console.page("/sites/{id}")
    async def details(request: PageRequest) -> web.Response:
        caller = request.caller
        site = await trading.portfolio.site(caller, request["id"])
        program_id = request.http.query.get("program_id") or request.http.query.get("kind")

        def read(connection: sa.Connection) -> tuple[Rulebook, dict[str, Resource]]:
            latest = sa.select(db.orders.c.program_id).join(
                db.assignments.table, db.assignments.c.order_id == db.orders.c.id
            )
            latest = latest.where(db.assignments.c.site_id == site.id).order_by(db.assignments.c.seq.desc())
            resource_ids = connection.scalars(
                sa.select(db.contracts.c.resource_id).where(db.contracts.c.site_id == site.id)
            ).all()
            chosen = (
                program_id or connection.scalar(latest.limit(1)) or usual_program(connection, resource_ids)
            )
            return request.context.rulebooks.at(connection, chosen, request.now), db.resources.get_many(
                connection, resource_ids
            )

        rulebook, resources = await request.context.read(read)
        request.zone = rulebook.zone
        filters = request.filters(
            program_id=rulebook.program_id, day=str(rulebook.day(request.now)), start="09:00", end="18:00"
        )
        day, opens, closes = filters.day("day"), filters.clock_time("start"), filters.clock_time("end")
        baseline = chart = None
        if day and opens is not None and closes is not None:
            with filters.catching():
                query = filters.model(
                    BaselineQuery,
                    start=rulebook.at(day, opens),
                    end=rulebook.at(day + _DAY if closes == time() else day, closes),
                    program_id=rulebook.program_id,
                    method=filters.text("method"),
                )
                whole_day = filters.model(MeterQuery, start=rulebook.at(day), end=rulebook.at(day + _DAY))
                meter = await trading.metering.data(caller, site.id, whole_day)
                baseline = await trading.metering.baseline(caller, site.id, query)
                chart = day_chart(meter, baseline, request.zone, request.now)
        flags = imports = None
        if caller.is_staff:
            flags = await read_list(
                request, METER_FLAGS.without("Site"), meter_flags.c.site_id == site.id, most=_LATEST
            )
            imports = await read_list(
                request, METER_IMPORTS.without("Site"), meter_imports.c.site_id == site.id, most=_LATEST
            )
        response = request.page(
            "site",
            site=site,
            customer=await trading.portfolio.customer(caller, site.customer_id),
            contracts=await trading.portfolio.contracts(caller, site_id=site.id),
            flags=flags,
            imports=imports,
            filters=filters,
            methods=preset_names("baseline"),
            programs=[(each.id, each.name) for each in await trading.programs.search(caller)],
            resources=resources,
            baseline=baseline,
            days=_days(baseline) if baseline else [],
            chart=chart,
        )
        response.set_status(422 if filters.errors else 200)
        return response


def _days(baseline: SiteBaseline) -> list[tuple[date, str | None]]:
    """Each day that was looked at, newest first, with the reason if it was dropped alike for every hour."""
    periods = baseline.periods
    days = sorted({day for each in periods for day in (*each.days_used, *each.days_dropped)}, reverse=True)
    reasons = {day: {each.days_dropped.get(day) for each in periods} for day in days}
    return [(day, reasons[day].pop() if len(reasons[day]) == 1 else None) for day in days]
