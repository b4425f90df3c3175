"""A program's nominations, month by month, and closing a month."""

import sqlalchemy as sa
from aiohttp import web

from .._model._access import OPERATORS, STAFF
from .._model._programs import NewNomination, Nomination
from .._store import _tables as db
from ._forms import Form
from ._lists import Column, ListSpec, field, named, number_field, read_rows
from ._request import PageRequest, Redirect
from ._server import Console, Page
from ._templates import number, path

NOMINATIONS = ListSpec(
    "nominations",
    [
        Column("Month", db.nominations.c.month, link="/programs/{program_id}/nominations/{}/{resource_id}"),
        named("Resource", db.resources, db.nominations.c.resource_id, link="/resources/{}"),
        Column("kW", number_field(db.nominations, "kw"), "number"),
        Column("Submitted", field(db.nominations, "submitted_at"), "moment"),
    ],
    key=db.nominations.c.seq,
    is_newest_first=True,
    extras={name: db.nominations.c[name] for name in ("program_id", "resource_id")},
    search_hint="Month or resource",
)
_SITES = ListSpec("sites", [Column("Site", "name", id="id", link="/sites/{}"), Column("kW", "kw", "number")])
_ONE = "/programs/{id}/nominations/{month}/{resource_id}"


def add_nomination_pages(console: Console, program_page: Page) -> None:
    trading = console.trading

    @console.action("/programs/{id}/nominations", program_page, roles=OPERATORS)
    async def nominate(request: PageRequest, form: Form) -> Redirect:
        month, resource_id = (form.text(name, required=True) or "" for name in ("month", "resource_id"))
        new = form.model(
            NewNomination,
            kw=form.number("kw"),
            sites_kw=_read_sites_kw(form),
            late_reason=form.text("late_reason"),
        )
        made = await trading.nominations.submit(request.caller, request["id"], month, resource_id, new)
        sites = f"{number(len(made.sites_kw))} site{'s' * (len(made.sites_kw) != 1)}"
        notice = f"{number(made.kw)} kW at {sites} are nominated for {month}."
        return Redirect(path("programs", made.program_id, "terms"), notice)

    @console.page(_ONE, roles=STAFF)
    async def details(request: PageRequest) -> web.Response:
        program = await trading.programs.get(request.caller, request["id"])

        def read(connection: sa.Connection) -> tuple[Nomination, dict[str, str]]:
            found = db.nominations.get(
                connection, f"{program.id}/{request['month']}/{request['resource_id']}"
            )
            names = sa.select(db.sites.c.id, field(db.sites, "name")).where(
                db.among(db.sites.c.id, found.sites_kw)
            )
            return found, {row[0]: row[1] for row in connection.execute(names)}

        nomination, names = await request.context.read(read)
        rows = [{"id": id, "name": names[id], "kw": kw} for id, kw in nomination.sites_kw.items()]
        return request.page(
            "nomination",
            program=program,
            nomination=nomination,
            resource=await trading.portfolio.resource(request.caller, nomination.resource_id),
            sites=await read_rows(request, _SITES, rows),
        )

    @console.action(f"{_ONE}/withdraw", details, roles=OPERATORS)
    async def withdraw(request: PageRequest, form: Form) -> Redirect:
        await trading.nominations.withdraw(
            request.caller,
            request["id"],
            request["month"],
            request["resource_id"],
            late_reason=form.text("late_reason"),
        )
        return Redirect(path("programs", request["id"], "terms"), "The nomination is withdrawn.")

    @console.action(f"{_ONE}/close", details, roles=OPERATORS)
    async def close_month(request: PageRequest, _: Form) -> Redirect:
        month, resource_id = request["month"], request["resource_id"]
        issued = await trading.statements.close_month(
            request.caller, resource_id, month, program_id=request["id"]
        )
        return Redirect(path("statements", month=month), f"{month} is closed. New statements: {len(issued)}.")


def _read_sites_kw(form: Form) -> dict[str, str] | None:
    """Read lines of a site's ID and its kW, as they are pasted from a spreadsheet."""
    sites_kw = {}
    for line in filter(None, map(str.split, form.values.get("sites_kw", "").splitlines())):
        if len(line) != 2 or line[0] in sites_kw:
            form.fault(
                "sites_kw", f"each line must be a site's ID and its kW, once; not {' '.join(line)[:60]!r}"
            )
        sites_kw[line[0]] = line[-1]
    return sites_kw or None
