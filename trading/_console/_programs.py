"""Forward programs at a fixed rate, and the pledges to them."""

from datetime import timedelta

from aiohttp import web

from .._model._trades import NewForwardProgram
from ._forms import MOST_CHOICES, Form
from ._request import PAGE_SIZE, Done, Visit
from ._server import Console
from ._templates import path

_HOUR = timedelta(hours=1)


def add_pages(console: Console) -> None:
    trading, forward, currency = console.trading, console.trading.forward, console.currency("forward")

    @console.page("/programs")
    async def programs(visit: Visit) -> web.Response:
        found = await forward.programs(visit.caller, limit=PAGE_SIZE, cursor=visit.cursor)
        return visit.page("programs", programs=found, currency=currency)

    @console.page("/new-program", operators_only=True)
    async def draft(visit: Visit) -> web.Response:
        start = visit.next_hour(24 * _HOUR)
        defaults = {"start": start, "end": start + _HOUR, "closes_at": start - 3 * _HOUR}
        return visit.page("program_form", form=visit.form("/new-program", defaults), currency=currency)

    @console.action("/new-program", draft, operators_only=True)
    async def open_program(visit: Visit, form: Form) -> Done:
        new = form.model(
            NewForwardProgram,
            name=form.text("name", required=True),
            target_kw=form.number("target_kw", required=True),
            rate=form.digits("rate", required=True),
            **{name: form.moment(name, required=True) for name in ("start", "end", "closes_at")},
        )
        program = await forward.open_program(visit.caller, new, key=form.key)
        return Done(path("programs", program.id), "The program is open for pledges.")

    @console.page("/programs/{id}")
    async def details(visit: Visit) -> web.Response:
        caller = visit.caller
        program = await forward.program(caller, visit["id"])
        is_open = program.status == "open" and visit.now < program.closes_at
        return visit.page(
            "program",
            program=program,
            is_open=is_open,
            pledges=await forward.pledges(caller, program.id, limit=PAGE_SIZE, cursor=visit.cursor),
            sites=await trading.portfolio.sites(caller, limit=MOST_CHOICES) if is_open else None,
            orders=await trading.orders.search(caller, reference=program.id),
            currency=currency,
        )

    @console.action("/programs/{id}/pledge", details)
    async def pledge(visit: Visit, form: Form) -> Done:
        site_id, kw = form.text("site_id", required=True), form.number("kw", required=True)
        form.check()
        made = await forward.pledge(visit.caller, visit["id"], site_id or "", kw or 0, key=form.key)
        outcome = "recorded" if made.kw else "withdrawn"
        return Done(path("programs", made.program_id), f"The pledge for {made.site_id} is {outcome}.")

    @console.action("/programs/{id}/cancel", details, operators_only=True)
    async def cancel(visit: Visit, _: Form) -> Done:
        program = await forward.cancel_program(visit.caller, visit["id"])
        return Done(path("programs", program.id), "The program is cancelled.")
