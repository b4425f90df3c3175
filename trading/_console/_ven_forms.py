"""Changing and deleting a VEN, ending its registration, and asking it for reports."""

from datetime import timedelta
from typing import Any

from aiohttp import web

from ...vtn import VenRecord
from .._model._access import OPERATORS, Invalid
from ._forms import Form, stamp_of
from ._request import PageRequest, Redirect
from ._server import Console, Page
from ._templates import path

_CREDENTIALS = ("fingerprint", "jid", "client_id")
_MOST_MINUTES = 366 * 24 * 60


def _fields_of(ven: VenRecord) -> dict[str, Any]:
    values = {name: getattr(ven, name) for name in ("name", *_CREDENTIALS)}
    return values | {"groups": "\n".join(ven.groups), "resources": "\n".join(ven.resources)}


def add_ven_forms(console: Console, ven_page: Page) -> None:
    vtn = console.vtn

    @console.page("/vens/{id}/edit", roles=OPERATORS)
    async def redraft(request: PageRequest) -> web.Response:
        ven = await vtn.get_ven(request["id"])
        values = _fields_of(ven) | stamp_of(_fields_of(ven))
        return request.page(
            "ven_change", ven=ven, form=request.form(path("vens", ven.ven_id, "edit"), values)
        )

    @console.action("/vens/{id}/edit", redraft, roles=OPERATORS)
    async def change(request: PageRequest, form: Form) -> Redirect:
        ven = await vtn.get_ven(request["id"])
        form.require_opened_on(_fields_of(ven))  # or an old fingerprint would revoke its successor
        changes: dict[str, Any] = {name: form.lines(name) for name in ("groups", "resources")}
        changes["name"] = form.text("name", required=True)
        for name in _CREDENTIALS:  # giving one again, even the same, would lift a revocation
            if (text := form.text(name, required=getattr(ven, name) is not None)) != getattr(ven, name):
                changes[name] = text
        form.check()
        try:
            await vtn.update_ven(ven.ven_id, **changes)
        except ValueError as error:
            named = (name for name in changes if name.casefold() in str(error).casefold())
            raise Invalid({next(named, ""): str(error)}) from None
        await console.audit(request, form, "ven.changed", ven.ven_id, changes)
        return Redirect(path("vens", ven.ven_id), "The VEN is changed.")

    @console.action("/vens/{id}/cancel-registration", redraft, roles=OPERATORS)
    async def cancel_registration(request: PageRequest, form: Form) -> Redirect:
        await vtn.cancel_registration(request["id"])
        await console.audit(request, form, "ven.registration-cancelled", request["id"])
        return Redirect(path("vens", request["id"]), "The registration is being ended.")

    @console.action("/vens/{id}/delete", redraft, roles=OPERATORS)
    async def delete(request: PageRequest, form: Form) -> Redirect:
        await vtn.remove_ven(request["id"])
        await console.audit(request, form, "ven.deleted", request["id"])
        return Redirect("/vens", "The VEN is deleted.")

    @console.action("/vens/{id}/report-requests", ven_page, roles=OPERATORS)
    async def request_report(request: PageRequest, form: Form) -> Redirect:
        specifier_id, minutes = form.text("specifier_id", required=True) or "", form.number("every")
        if minutes is not None and not 0 < minutes <= _MOST_MINUTES:
            form.fault("every", "must be above 0 minutes, and at most a year")
        form.check()
        try:
            every = None if minutes is None else timedelta(minutes=minutes)
            await vtn.request_report(request["id"], specifier_id, every=every)
        except ValueError as error:
            raise Invalid({"every": str(error)}) from None
        await console.audit(
            request, form, "ven.report-requested", request["id"], {"specifier_id": specifier_id}
        )
        return Redirect(path("vens", request["id"]), "The report is requested.")

    @console.action("/vens/{id}/report-cancellations", ven_page, roles=OPERATORS)
    async def cancel_report(request: PageRequest, form: Form) -> Redirect:
        id = form.text("report_request_id", required=True) or ""
        form.check()
        await vtn.cancel_report(request["id"], id)
        await console.audit(request, form, "ven.report-cancelled", request["id"], {"report_request_id": id})
        return Redirect(path("vens", request["id"]), "The report is cancelled.")
