"""Forward programs at a fixed rate, and the pledges to them."""

from datetime import timedelta

from aiohttp import web

from ...vtn import NotFound
from .._model._access import BIDDERS, OPERATORS
from .._model._trades import NewForwardProgram
from .._store import _tables as db
from ._choices import choices_of
from ._forms import Form
from ._lists import read_list
from ._lists._trades import PLEDGES, read_orders
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._templates import path

_HOUR = timedelta(hours=1)


def add_pages(console: Console) -> None:
    forward, currency = console.trading.forward, console.currency("forward")

    @console.page("/new-program", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        start = request.next_hour(24 * _HOUR)
        defaults = {"start": start, "end": start + _HOUR, "closes_at": start - 3 * _HOUR}
        return request.page(
            "forward_program_form", form=request.form("/new-program", defaults), currency=currency
        )

    @console.action("/new-program", draft, roles=OPERATORS)
    async def open_program(request: PageRequest, form: Form) -> Redirect:
        new = form.model(
            NewForwardProgram,
            name=form.text("name", required=True),
            target_kw=form.number("target_kw", required=True),
            rate=form.digits("rate", required=True),
            **{name: form.moment(name, required=True) for name in ("start", "end", "closes_at")},
        )
        program = await forward.open_program(request.caller, new, key=form.key)
        return Redirect(path("programs", program.id), "The program is open for pledges.")

    @console.page("/programs/{id}")
    async def details(request: PageRequest) -> web.Response:
        caller = request.caller
        try:
            program = await forward.program(caller, request["id"])
        except NotFound:
            terms = await console.trading.programs.get(caller, request["id"])
            return request.redirect(Redirect(path("programs", terms.id, "terms")))
        is_open = program.status == "open" and request.now < program.closes_at
        return request.page(
            "forward_program",
            program=program,
            is_open=is_open,
            pledges=await read_list(request, PLEDGES, db.pledges.c.program_id == program.id),
            sites=await choices_of(console, request, "sites") if is_open else None,
            orders=await read_orders(request, db.orders.c.reference == program.id, most=PAGE_SIZE),
            currency=currency,
        )

    @console.action("/programs/{id}/pledge", details, roles=BIDDERS)
    async def pledge(request: PageRequest, form: Form) -> Redirect:
        site_id, kw = form.text("site_id", required=True), form.number("kw", required=True)
        form.check()
        made = await forward.pledge(request.caller, request["id"], site_id or "", kw or 0, key=form.key)
        outcome = "recorded" if made.kw else "withdrawn"
        return Redirect(path("programs", made.program_id), f"The pledge for {made.site_id} is {outcome}.")

    @console.action("/programs/{id}/cancel", details, roles=OPERATORS)
    async def cancel(request: PageRequest, _: Form) -> Redirect:
        program = await forward.cancel_program(request.caller, request["id"])
        return Redirect(path("programs", program.id), "The program is cancelled.")
