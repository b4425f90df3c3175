"""Uploads of a portfolio and of its history: the forms, the preview by row, and the progress."""

from typing import get_args

import sqlalchemy as sa
from aiohttp import web

from .._model._access import OPERATORS, STAFF
from .._model._uploads import UploadKind, UploadRowStatus, UploadStatus
from .._store import _tables as db
from .._store._upload_tables import upload_rows, uploads
from .._uploads._portfolio_file import COLUMNS
from .._uploads._service import LARGEST_UPLOAD
from ._file_options import read_file_options, with_field_names
from ._forms import Form
from ._lists import Column, ListSpec, Row, field, number_field, read_list
from ._request import Download, PageRequest, Redirect
from ._server import Console
from ._templates import path

_UPLOADS = ListSpec(
    "uploads",
    [
        Column("Upload", uploads.c.id, link="/uploads/{}", sort=uploads.c.seq),
        Column("Status", uploads.c.status, "status"),
        Column("Kind", field(uploads, "kind")),
        Column("Rows", number_field(uploads, "rows"), "number"),
        Column("Errors", number_field(uploads, "counts.error"), "number"),
        Column("Sent", field(uploads, "created_at"), "moment"),
        Column("By", field(uploads, "created_by")),
    ],
    key=uploads.c.seq,
    is_newest_first=True,
    statuses=get_args(UploadStatus),
    search_hint="Upload, kind or user",
)
_ROWS = ListSpec(
    "rows",
    [
        Column("Row", field(upload_rows, "source"), sort=upload_rows.c.seq),
        Column("Status", upload_rows.c.status, "status"),
        Column("Site", field(upload_rows, "site_id")),
        Column("Result", field(upload_rows, "text"), "long"),
        Column("Import", field(upload_rows, "import_id"), link="/meter-imports/{}"),
    ],
    key=upload_rows.c.seq,
    statuses=get_args(UploadRowStatus),
    search_hint="Site, file or words",
)
_FIRST_ERRORS = 5


async def _name_fields(rows: list[Row]) -> None:
    for row in rows:
        row["result.value"] = with_field_names(row["result.value"])


def add_pages(console: Console) -> None:
    service = console.trading.uploads

    @console.page("/uploads", roles=STAFF)
    async def search(request: PageRequest) -> web.Response:
        return request.page("uploads", uploads=await read_list(request, _UPLOADS))

    @console.page("/portfolio-columns", roles=STAFF)
    async def empty_spreadsheet(_: PageRequest) -> web.Response:
        raise Download("portfolio", (",".join(COLUMNS) + "\r\n").encode("utf-8-sig"))

    def take(kind: UploadKind) -> None:
        @console.action(f"/uploads/{kind}", search, roles=OPERATORS, largest_file=LARGEST_UPLOAD)
        async def add(request: PageRequest, form: Form) -> Redirect:
            options = read_file_options(form)
            upload = await service.add(request.caller, kind, form.upload(), options, key=form.key)
            return Redirect(path("uploads", upload.id))

    for kind in get_args(UploadKind):
        take(kind)

    @console.page("/uploads/{id}", roles=STAFF)
    async def details(request: PageRequest) -> web.Response:
        upload = await service.get(request.caller, request["id"])
        spec = _ROWS if upload.kind == "history" and upload.imported_by else _ROWS.without("Import")
        its_rows = upload_rows.c.upload_id == upload.id
        any_order = sa.select(db.orders.c.seq).limit(1)
        return request.page(
            "upload",
            upload=upload,
            errors=await read_list(
                request,
                spec,
                its_rows,
                upload_rows.c.status == "error",
                most=_FIRST_ERRORS,
                extend=_name_fields,
            ),
            rows=await read_list(request, spec, its_rows, extend=_name_fields),
            problem=upload.problem and with_field_names(upload.problem),
            has_orders=await request.context.read(lambda connection: connection.scalar(any_order)),
        )

    @console.action("/uploads/{id}/confirm", details, roles=OPERATORS)
    async def confirm(request: PageRequest, _: Form) -> Redirect:
        return Redirect(path("uploads", (await service.confirm(request.caller, request["id"])).id))

    @console.action("/uploads/{id}/discard", details, roles=OPERATORS)
    async def discard(request: PageRequest, _: Form) -> Redirect:
        await service.discard(request.caller, request["id"])
        return Redirect("/uploads", "The file is discarded, and nothing was imported.")
