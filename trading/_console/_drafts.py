"""Drafts: why each is held, and what an operator decides about it."""

from aiohttp import web

from .._model._access import OPERATORS, STAFF
from ._forms import Form
from ._lists import read_list
from ._lists._money import DRAFTS
from ._request import PageRequest, Redirect
from ._server import Console
from ._statements import bill_parts, read_adjustment
from ._templates import path


def add_pages(console: Console) -> None:
    review = console.trading.review

    @console.page("/drafts", roles=STAFF)
    async def search(request: PageRequest) -> web.Response:
        found = await read_list(request, DRAFTS)
        held = (row for row in found.rows if DRAFTS.status_column.take(row) == "held")
        routine = dict.fromkeys(row["subject"] for row in held if row["first_reason"] == "review")
        return request.page("drafts", drafts=found, routine=list(routine))

    @console.action("/drafts", search, roles=OPERATORS)
    async def approve_routine(request: PageRequest, form: Form) -> Redirect:
        subject = form.text("subject", required=True) or ""
        form.check()
        return Redirect(
            "/drafts", f"New statements: {await review.approve_routine(request.caller, subject)}."
        )

    @console.page("/drafts/{id}", roles=STAFF)
    async def details(request: PageRequest) -> web.Response:
        draft = await review.draft(request.caller, request["id"])
        return request.page("draft", draft=draft, **await bill_parts(request, draft))

    @console.action("/drafts/{id}/recalculate", details, roles=OPERATORS)
    async def recalculate(request: PageRequest, _: Form) -> Redirect:
        draft = await review.recalculate(request.caller, request["id"])
        if draft.statement_id:
            return Redirect(path("statements", draft.statement_id), "No doubt is left, so it is issued.")
        outcome = "It is still held" if draft.status == "held" else "Nothing more is owed"
        return Redirect(path("drafts", draft.id), f"{outcome}.")

    @console.action("/drafts/{id}/approve", details, roles=OPERATORS)
    async def approve(request: PageRequest, form: Form) -> Redirect:
        version, comment = form.number("version", required=True), form.text("comment")
        form.check()
        issued = await review.approve(
            request.caller, request["id"], version=int(version or 0), comment=comment
        )
        return Redirect(path("statements", issued.id), "The statement is issued.")

    @console.action("/drafts/{id}/reject", details, roles=OPERATORS)
    async def reject(request: PageRequest, form: Form) -> Redirect:
        reason = form.text("reason", required=True) or ""
        form.check()
        draft = await review.reject(request.caller, request["id"], reason)
        return Redirect(path("drafts", draft.id), "The draft is rejected.")

    @console.action("/drafts/{id}/adjustments", details, roles=OPERATORS)
    async def adjust(request: PageRequest, form: Form) -> Redirect:
        draft = await review.adjust_draft(request.caller, request["id"], read_adjustment(form), key=form.key)
        return Redirect(path("drafts", draft.id), "The amount is added. Approve the draft to issue it.")
