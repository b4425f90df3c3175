"""The fleet's health, and each VEN with its messages."""

from aiohttp import web
from lxml import etree

from ...schemas import DecodeError, parse
from ...vtn import ClientSecret, TracedMessage
from .._model._access import OPERATORS, STAFF, Invalid
from .._store import _tables as db
from ._forms import Form
from ._health import FleetHealth, health_of
from ._lists import read_list, read_rows
from ._lists._fleet import VENS
from ._lists._portfolio import SITES
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._templates import path
from ._ven_forms import add_ven_forms

_SHOWN_XML = 20_000


def add_pages(console: Console) -> None:
    vtn, surveyor = console.vtn, console.surveyor

    @console.api.route("GET", "/fleet-health", tag="vens")
    async def fleet_health() -> FleetHealth:
        """Count the VENs that are online, silent, idle, unregistered and revoked."""
        return await surveyor.count()

    @console.page("/vens", roles=STAFF)
    async def fleet(request: PageRequest) -> web.Response:
        summary, vens = await surveyor.survey()
        return request.page("fleet", fleet=summary, vens=await read_rows(request, VENS, vens))

    @console.page("/new-ven", roles=OPERATORS)
    async def enrolment(request: PageRequest) -> web.Response:
        return request.page("ven_form", form=request.form("/new-ven"))

    @console.action("/new-ven", enrolment, roles=OPERATORS)
    async def enrol(request: PageRequest, form: Form) -> Redirect:
        name, ven_id = form.text("name", required=True), form.text("ven_id", required=True)
        fingerprint, groups = form.text("fingerprint"), form.lines("groups")
        form.check()
        try:
            ven = await vtn.enroll(name or "", ven_id=ven_id, fingerprint=fingerprint, groups=groups)
        except ValueError as error:
            field, _, fault = str(error).partition(" ")
            raise Invalid(
                {field: fault} if field in ("name", "ven_id") else {"fingerprint": str(error)}
            ) from None
        await console.audit(request, form, "ven.enrolled", ven.ven_id, {"fingerprint": ven.fingerprint})
        return Redirect(path("vens", ven.ven_id), "The VEN is enrolled, and may now register.")

    async def details(request: PageRequest, secret: ClientSecret | None = None) -> web.Response:
        ven = await vtn.get_ven(request["id"])
        messages = await vtn.messages(ven.ven_id, limit=PAGE_SIZE)
        return request.page(
            "ven",
            ven=ven,
            secret=secret,
            offers=[report.specifier_id for report in await vtn.offered_reports(ven.ven_id)],
            health=health_of(ven, surveyor.silent_before()),
            sites=await read_list(request, SITES.without("VEN"), db.sites.c.ven_id == ven.ven_id),
            events=await vtn.list_events(ven_id=ven.ven_id, newest_first=True, limit=5),
            readings=await vtn.latest_readings(ven.ven_id),
            requests=await vtn.report_requests(ven.ven_id),
            schedules=await vtn.opt_schedules(ven.ven_id),
            messages=[(message, _readable(message)) for message in reversed(messages)],
        )

    console.page("/vens/{id}", roles=STAFF)(details)

    @console.action("/vens/{id}/trace", details, roles=OPERATORS)
    async def trace(request: PageRequest, form: Form) -> Redirect:
        ven = await vtn.update_ven(request["id"], trace=form.flag("trace"))
        await console.audit(request, form, "ven.changed", ven.ven_id, {"trace": ven.trace})
        return Redirect(
            path("vens", ven.ven_id), f"Messages are {'now' if ven.trace else 'no longer'} recorded."
        )

    @console.action("/vens/{id}/reregister", details, roles=OPERATORS)
    async def reregister(request: PageRequest, form: Form) -> Redirect:
        await vtn.request_reregistration(request["id"])
        await console.audit(request, form, "ven.asked-to-reregister", request["id"])
        return Redirect(path("vens", request["id"]), "The VEN will be asked to register again.")

    @console.action("/vens/{id}/secret", details, roles=OPERATORS)
    async def issue_secret(request: PageRequest, form: Form) -> web.Response:
        await console.require_first_sending(request, form)
        secret = await vtn.issue_secret(request["id"])
        await console.audit(request, form, "ven.secret-issued", request["id"])
        return await details(request, secret)

    add_ven_forms(console, details)

    @console.action("/vens/{id}/revoke", details, roles=OPERATORS)
    async def revoke(request: PageRequest, form: Form) -> Redirect:
        await vtn.revoke(request["id"])
        await console.audit(request, form, "ven.revoked", request["id"])
        return Redirect(path("vens", request["id"]), "The VEN is revoked.")


def _readable(message: TracedMessage) -> str:
    try:
        root = parse(message.xml)
        etree.cleanup_namespaces(root)
        etree.indent(root)
        text = etree.tostring(root, encoding="unicode")
    except DecodeError:
        text = message.xml.decode(errors="replace")
    return text if len(text) <= _SHOWN_XML else f"{text[:_SHOWN_XML]}\n… the API has the rest"
