"""Programs: making one from a preset, its dated versions, and its monthly prices."""

import json
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any, get_args
from zoneinfo import ZoneInfo

from aiohttp import web

from ...market import preset_names
from ...vtn import Conflict
from .._model._access import OPERATORS
from .._model._fields import Model, Price, is_month
from .._model._programs import NewProgram, PeriodMinutes, Program, ProgramChange, ProgramVersion
from .._model._trades import OrderKind
from .._store import _tables as db
from ._choices import choices_of
from ._forms import Form
from ._lists import Column, ListSpec, Row, read_list, read_rows
from ._lists._trades import FORWARD_PROGRAMS, read_orders
from ._nominations import NOMINATIONS, add_nomination_pages
from ._program_form import fields_of, read_change
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path

_LATEST = 5
_PROGRAMS = ListSpec(
    "programs",
    [
        Column("Program", "name", id="id", link="/programs/{}/terms"),
        Column("Kind", "kind", "status"),
        Column("Preset", "preset"),
        Column("Currency", "currency"),
        Column("Time zone", "timezone", "long"),
        Column("Version", "version", "number"),
    ],
    visible="everyone",
    statuses=get_args(OrderKind),
)
_VERSIONS = ListSpec(
    "versions",
    [
        Column("Version", "version", "number"),
        Column("Effective", "effective", search=False),
        Column("Changes", "summary", "long", sort=False),
        Column("Reason", "reason", "long"),
        Column("By", "created_by"),
        Column("Made", "created_at", "moment"),
    ],
    search_hint="Term, reason or user",
)


class _MonthPrice(Model):
    month: str
    price: Price


def add_pages(console: Console) -> None:
    programs = console.trading.programs

    async def terms_of(request: PageRequest, day: date | None = None) -> Program:
        program = await programs.get(request.caller, request["id"], on=day)
        request.zone = ZoneInfo(program.timezone)
        return program

    @console.page("/programs")
    async def search(request: PageRequest) -> web.Response:
        rows = [dict(each) for each in await programs.search(request.caller, limit=db.MAX_PAGE)]
        return request.page(
            "programs",
            programs=await read_rows(request, _PROGRAMS, rows),
            forward=await read_list(request, FORWARD_PROGRAMS, prefix="forward-"),
        )

    @console.page("/add-program", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        presets = await programs.presets(request.caller)
        return request.page("program_presets", form=request.form("/add-program"), presets=presets)

    @console.action("/add-program", draft, roles=OPERATORS)
    async def create(request: PageRequest, form: Form) -> Redirect:
        new = form.model(
            NewProgram,
            **{name: form.text(name, required=True) for name in ("id", "preset", "name")},
            timezone=form.text("timezone"),
            price=form.digits("price"),
        )
        program = await programs.create(request.caller, new, key=form.key)
        return Redirect(path("programs", program.id, "terms"), "The program is made. Check its terms.")

    @console.page("/programs/{id}/terms")
    async def details(request: PageRequest) -> web.Response:
        caller, filters = request.caller, request.filters()
        day = filters.day("on") if filters.values.get("on") else None
        filters.check()
        program = await terms_of(request, day)
        today = request.now.astimezone(request.zone).date()
        versions = nominations = resources = None
        coming: list[date] = []
        if caller.is_staff:
            every = await programs.versions(caller, program.id)
            coming = sorted({each.effective for each in every[1:] if each.effective > (day or today)})
            rows = [_version_row(each) for each in reversed(every)]
            versions = await read_rows(request, _VERSIONS, rows, prefix="versions-")
        if caller.is_staff and program.kind == "nominated":
            nominations = await read_list(request, NOMINATIONS, db.nominations.c.program_id == program.id)
            resources = await choices_of(console, request, "resources")
        return request.page(
            "program",
            program=program,
            day=day,
            month=f"{today:%Y-%m}",
            coming=coming,
            takes_orders=request.context.program_types[program.kind].cancellable,
            versions=versions,
            nominations=nominations,
            resources=resources,
            orders=await read_orders(request, db.orders.c.program_id == program.id, most=_LATEST),
        )

    add_nomination_pages(console, details)

    async def shown_terms(request: PageRequest) -> tuple[Program, Form]:
        """Return the terms that the form starts from: those of the day in its address, or today's."""
        given = request.sent or request.filters()
        program = await terms_of(request, given.day("on") if given.values.get("on") else None)
        return program, request.form("", fields_of(program))

    @console.page("/programs/{id}/change", roles=OPERATORS)
    async def redraft(request: PageRequest) -> web.Response:
        program, _ = await shown_terms(request)
        day = request.http.query.get("on") or str(request.now.astimezone(request.zone).date())
        defaults = fields_of(program) | {"on": day, "effective": day, "version": program.version}
        return request.page(
            "program_form",
            program=program,
            form=request.form(path("programs", program.id, "change"), defaults),
            baselines=preset_names("baseline"),
            periods=[str(minutes) for minutes in get_args(PeriodMinutes)],
        )

    @console.action("/programs/{id}/change", redraft, roles=OPERATORS)
    async def change(request: PageRequest, form: Form) -> Redirect:
        request.sent = form
        program, shown = await shown_terms(request)
        if form.values.get("version") != str(program.version):
            raise Conflict("the program has changed since this form was opened; open it again")
        new = read_change(form, shown, program)
        changed = await programs.change(request.caller, program.id, new, key=form.key)
        notice = f"Version {changed.version} applies from {new.effective}. Earlier trades keep their terms."
        return Redirect(path("programs", program.id, "terms", on=new.effective), notice)

    @console.action("/programs/{id}/prices", details, roles=OPERATORS)
    async def set_price(request: PageRequest, form: Form) -> Redirect:
        if not is_month(form.text("month") or ""):
            form.fault("month", "must be written as 2027-01")
        given = form.model(
            _MonthPrice, month=form.text("month", required=True), price=form.digits("price", required=True)
        )
        new = ProgramChange(rules={"capacity": {"prices": {given.month: str(given.price)}}})
        program = await programs.change(request.caller, request["id"], new, key=form.key)
        return Redirect(path("programs", program.id, "terms"), f"The price for {given.month} is set.")


def _version_row(version: ProgramVersion) -> Row:
    changes = "; ".join(_describe_changes(version.changes, ""))
    return dict(version) | {"summary": "The first terms" if version.version == 1 else changes}


def _describe_changes(changes: Mapping[str, Any], table: str) -> Iterator[str]:
    for key, value in changes.items():
        if isinstance(value, Mapping):
            yield from _describe_changes(value, f"{table}{key}.")
        elif value is None:
            yield f"{table}{key} removed"
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield f"{table}{key} = {text}"
