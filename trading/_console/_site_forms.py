"""The operator's forms for sites: their details and their contracts."""

from typing import Literal, get_args

from aiohttp import web

from ...market import preset_names
from .._model._access import OPERATORS
from .._model._parties import NewContract, SignalName, Site
from ._choices import choices_of
from ._forms import MOST_CHOICES, Form, stamp_of
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path

_SIGNALS = get_args(SignalName)
_DECIMAL_MARKS: dict[str | None, Literal[".", ","]] = {".": ".", ",": ","}
_LARGEST_SITE_FILE = 8 * 2**20


def add_pages(console: Console) -> None:
    portfolio, rulebook = console.trading.portfolio, console.rulebook

    async def show_form(request: PageRequest, site: Site | None, form: Form) -> web.Response:
        choices = {name: await choices_of(console, request, name) for name in ("customers", "vens")}
        return request.page("site_form", site=site, form=form, signals=_SIGNALS, **choices)

    @console.page("/new-site", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        form = request.form("/new-site", dict.fromkeys(Site.model_fields["signals"].default, True))
        return await show_form(request, None, form)

    @console.action("/new-site", draft, roles=OPERATORS)
    async def add(request: PageRequest, form: Form) -> Redirect:
        new = _read_site(form, form.text("id", required=True), form.text("customer_id", required=True))
        await portfolio.add_site(request.caller, new, key=form.key)
        return Redirect(
            path("sites", new.id), "The site is added. Upload its meter history, then add a contract."
        )

    @console.page("/sites/{id}/edit", roles=OPERATORS)
    async def redraft(request: PageRequest) -> web.Response:
        site = await portfolio.site(request.caller, request["id"])
        values = site.model_dump(exclude={"signals"}) | dict.fromkeys(site.signals, True)
        values["net_metered"] = {True: "yes", False: "no", None: None}[site.net_metered]
        form = request.form(path("sites", site.id, "edit"), values | stamp_of(site))
        return await show_form(request, site, form)

    @console.action("/sites/{id}/edit", redraft, roles=OPERATORS)
    async def change(request: PageRequest, form: Form) -> Redirect:
        old = await portfolio.site(request.caller, request["id"])
        form.require_opened_on(old)
        await portfolio.change_site(request.caller, _read_site(form, old.id, old.customer_id))
        return Redirect(path("sites", old.id), "The site is changed.")

    @console.page("/site-import", roles=OPERATORS)
    async def site_file(request: PageRequest) -> web.Response:
        return request.page("site_import", form=request.form("/site-import"))

    @console.action("/site-import", site_file, roles=OPERATORS, largest_file=_LARGEST_SITE_FILE)
    async def import_sites(request: PageRequest, form: Form) -> Redirect:
        decimal = _DECIMAL_MARKS.get(form.text("decimal"))
        done = await portfolio.import_sites(request.caller, form.upload(), decimal=decimal, key=form.key)
        counts = (
            f"{done.sites_added}. Customers added: {done.customers_added}. Unchanged: {done.sites_unchanged}"
        )
        return Redirect(
            "/sites",
            ". ".join([f"Sites added: {counts}", *(note[0].upper() + note[1:] for note in done.notes)]) + ".",
        )

    @console.page("/sites/{id}/contract", roles=OPERATORS)
    async def terms(request: PageRequest) -> web.Response:
        site, today = await portfolio.site(request.caller, request["id"]), rulebook.day(request.now)
        usual = {
            "start": today,
            "end": rulebook.trading_year(today)[1],
            "capacity_kw": site.capacity_kw,
            "share": 1,
        }
        contracts = await portfolio.contracts(request.caller, site_id=site.id, limit=MOST_CHOICES)
        return request.page(
            "contract_form",
            site=site,
            form=request.form(path("sites", site.id, "contract"), usual),
            resources=await choices_of(console, request, "resources"),
            methods=preset_names("baseline"),
            running=[each.id for each in contracts if each.end > max(today, each.start)],
        )

    @console.action("/sites/{id}/contract", terms, roles=OPERATORS)
    async def add_contract(request: PageRequest, form: Form) -> Redirect:
        new = form.model(
            NewContract,
            site_id=request["id"],
            resource_id=form.text("resource_id", required=True),
            start=form.day("start"),
            end=form.day("end"),
            capacity_kw=form.number("capacity_kw", required=True),
            reference_kw=form.number("reference_kw"),
            declines_adjustment=form.flag("declines_adjustment") or None,
            share=form.digits("share", required=True),
            **{name: form.flag(name) for name in ("direct_control", "same_day_adjustment")},
            **{
                name: form.text(name)
                for name in ("role", "baseline_method", "abnormal_days", "entry_test_waiver")
            },
        )
        contract = await portfolio.add_contract(request.caller, new, key=form.key)
        return Redirect(
            path("sites", contract.site_id), f"The site is in {contract.resource_id}, under {contract.id}."
        )

    @console.action("/sites/{id}/contract/end", terms, roles=OPERATORS)
    async def end_contract(request: PageRequest, form: Form) -> Redirect:
        id, end = form.text("contract_id", required=True), form.day("end")
        form.check()
        assert id is not None and end is not None
        contract = await portfolio.end_contract(request.caller, id, end)
        return Redirect(path("sites", contract.site_id), f"The contract ends on {end}.")


def _read_site(form: Form, id: str | None, customer_id: str | None) -> Site:
    signals = [name for name in _SIGNALS if form.flag(name)]
    if not signals:
        form.fault("", "tick at least one signal")
    return form.model(
        Site,
        id=id,
        customer_id=customer_id,
        capacity_kw=form.number("capacity_kw", required=True),
        signals=signals or None,
        name=form.text("name", required=True),
        ven_id=form.text("ven_id", required=bool(form.text("meter_point"))),
        meter_point=form.text("meter_point", required=bool(form.text("ven_id"))),
        **{name: form.text(name) for name in ("ven_resource_id", "meter_kind", "net_metered")},
    )
