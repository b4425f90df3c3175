"""Meter files and flags: importing, previewing and withdrawing, and the review of doubtful values."""

from datetime import timedelta

from aiohttp import web

from .._metering._service import LARGEST_METER_FILE
from .._model._access import OPERATORS, STAFF, Invalid
from .._model._meter_data import MeterFileImport, MeterQuery, MeterReview
from .._store._meter_tables import meter_flags
from ._charts import day_chart
from ._file_options import read_file_options, with_field_names
from ._forms import Form
from ._lists import field, read_list
from ._lists._portfolio import METER_FLAGS, METER_IMPORTS
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._templates import path

_AROUND = timedelta(hours=3)
_LONGEST_CHART = timedelta(hours=18)
_MOST_ROWS = 48


def add_pages(console: Console) -> None:
    _add_import_pages(console)
    _add_flag_pages(console)


def _add_import_pages(console: Console) -> None:
    metering, portfolio = console.trading.metering, console.trading.portfolio

    async def show_upload(request: PageRequest, done: MeterFileImport | None) -> web.Response:
        site = await portfolio.site(request.caller, request["id"])
        form = request.form(path("sites", site.id, "upload"))
        return request.page("meter_upload", site=site, form=form, done=done)

    @console.page("/sites/{id}/upload", roles=OPERATORS)
    async def meter_file(request: PageRequest) -> web.Response:
        return await show_upload(request, None)

    @console.action("/sites/{id}/upload", meter_file, roles=OPERATORS, largest_file=LARGEST_METER_FILE)
    async def import_meter(request: PageRequest, form: Form) -> web.Response:
        options = read_file_options(form).for_meter_files()
        options |= {name: form.text(name) for name in ("sheet", "select")}
        file = form.upload()
        try:
            done = await metering.import_file(
                request.caller, request["id"], file, preview=form.flag("preview"), **options
            )
        except Invalid as error:
            fields = {"register": "is_register"}
            raise Invalid(
                {fields.get(n, n): with_field_names(text) for n, text in error.errors.items()}
            ) from None
        if form.flag("preview"):
            request.sent = form  # so that its options need not be typed again
        return await show_upload(request, done)

    @console.page("/meter-imports", roles=STAFF)
    async def imports(request: PageRequest) -> web.Response:
        return request.page("meter_imports", imports=await read_list(request, METER_IMPORTS))

    @console.page("/meter-imports/{id}", roles=STAFF)
    async def one_import(request: PageRequest) -> web.Response:
        record = await metering.get_import(request.caller, request["id"])
        of_the_file = meter_flags.c.site_id == record.site_id, field(meter_flags, "import_id") == record.id
        return request.page(
            "meter_import",
            record=record,
            site=await portfolio.site(request.caller, record.site_id),
            flags=await read_list(request, METER_FLAGS.without("Site", "File"), *of_the_file, most=PAGE_SIZE),
            form=request.form(path("meter-imports", request["id"], "withdraw")),
        )

    @console.action("/meter-imports/{id}/withdraw", one_import, roles=OPERATORS)
    async def withdraw(request: PageRequest, form: Form) -> Redirect:
        reason = form.text("reason")
        form.check()
        await metering.withdraw_import(request.caller, request["id"], reason=reason)
        notice = "The file is withdrawn. The orders that it bore on are being settled again."
        return Redirect(path("meter-imports", request["id"]), notice)


def _add_flag_pages(console: Console) -> None:
    metering, portfolio = console.trading.metering, console.trading.portfolio

    @console.page("/meter-flags", roles=STAFF)
    async def flags(request: PageRequest) -> web.Response:
        return request.page("meter_flags", flags=await read_list(request, METER_FLAGS))

    @console.page("/meter-flags/{id}", roles=STAFF)
    async def one_flag(request: PageRequest) -> web.Response:
        flag = await metering.get_flag(request.caller, request["id"])
        end = min(flag.end, flag.start + _LONGEST_CHART)
        query = MeterQuery(start=flag.start - _AROUND, end=end + _AROUND, minutes=5)
        meter = await metering.data(request.caller, flag.site_id, query)
        flagged = [each for each in meter.values if flag.start <= each.start < end]
        return request.page(
            "meter_flag",
            flag=flag,
            site=await portfolio.site(request.caller, flag.site_id),
            chart=day_chart(meter, None, request.zone, request.now),
            values=flagged[:_MOST_ROWS],
            is_cut=len(flagged) > _MOST_ROWS,
            accept=request.form(path("meter-flags", flag.id, "accept")),
            reject=request.form(path("meter-flags", flag.id, "reject")),
        )

    @console.action("/meter-flags/{id}/accept", one_flag, roles=OPERATORS)
    async def accept(request: PageRequest, form: Form) -> Redirect:
        flag = await metering.accept_flag(request.caller, request["id"], _read_review(form))
        return Redirect(path("meter-flags", flag.id), "The values are accepted, and now count.")

    @console.action("/meter-flags/{id}/reject", one_flag, roles=OPERATORS)
    async def reject(request: PageRequest, form: Form) -> Redirect:
        flag = await metering.reject_flag(request.caller, request["id"], _read_review(form))
        return Redirect(path("meter-flags", flag.id), "The values are rejected, and will not count.")


def _read_review(form: Form) -> MeterReview:
    return form.model(MeterReview, note=form.text("note"), start=form.moment("start"), end=form.moment("end"))
