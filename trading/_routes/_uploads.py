"""Routes for uploads of a portfolio and of its meter history."""

from datetime import timedelta
from typing import Literal

from ...vtn import Call, OperatorApi
from .._model._uploads import Upload, UploadOptions, UploadRow, UploadRowStatus
from .._services import Services
from .._uploads._service import LARGEST_UPLOAD
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


def add_uploads(api: OperatorApi, trading: Services) -> None:
    on, uploads = RouteDecorators(api), trading.uploads

    # For operators only, so that no one else's large body is read before it is refused.
    @on.create("/uploads/portfolio", operators_only=True, max_body_bytes=LARGEST_UPLOAD)
    async def upload_portfolio(
        call: Call,
        body: bytes,
        decimal: Literal[".", ","] | None = None,
        resource_id: str | None = None,
        entry_test_waiver: str | None = None,
        date_order: Literal["dmy", "mdy", "ymd"] | None = None,
        encoding: str | None = None,
    ) -> Upload:
        """Send a spreadsheet of customers, VENs, sites and contracts to be checked."""
        options = UploadOptions(
            decimal=decimal,
            resource_id=resource_id,
            entry_test_waiver=entry_test_waiver,
            date_order=date_order,
            encoding=encoding,
        )
        return await uploads.add(caller_of(call), "portfolio", body, options, key=call.idempotency_key)

    @on.create("/uploads/history", operators_only=True, max_body_bytes=LARGEST_UPLOAD)
    async def upload_history(
        call: Call,
        body: bytes,
        tz: str | None = None,
        unit: str | None = None,
        stamp: Literal["start", "end"] | None = None,
        date_order: Literal["dmy", "mdy", "ymd"] | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        column: str | None = None,
        interval: timedelta | None = None,
        multiplier: float | None = None,
        flow: Literal["import", "export", "net", "output"] | None = None,
        duplicates: Literal["missing", "first", "last"] | None = None,
        is_register: bool | None = None,
        skip_bad_rows: bool | None = None,
    ) -> Upload:
        """Send a zip of meter files, or a file of many meters, to be checked."""
        options = UploadOptions(
            tz=tz,
            unit=unit,
            stamp=stamp,
            date_order=date_order,
            decimal=decimal,
            encoding=encoding,
            column=column,
            interval=interval,
            multiplier=multiplier,
            flow=flow,
            duplicates=duplicates,
            is_register=is_register,
            skip_bad_rows=skip_bad_rows,
        )
        return await uploads.add(caller_of(call), "history", body, options, key=call.idempotency_key)

    @on.get("/uploads")
    async def list_uploads(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[Upload]:
        """List uploads, newest first."""
        return listing(await uploads.search(caller_of(call), limit=limit, cursor=cursor))

    @on.get("/uploads/{id}")
    async def get_upload(call: Call, id: str) -> Upload:
        """Get an upload's status and progress."""
        return await uploads.get(caller_of(call), id)

    @on.get("/uploads/{id}/rows")
    async def upload_rows(
        call: Call,
        id: str,
        status: UploadRowStatus | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[UploadRow]:
        """List what each line or meter adds, or its error."""
        return listing(await uploads.rows(caller_of(call), id, status=status, limit=limit, cursor=cursor))

    @on.post("/uploads/{id}/confirm")
    async def confirm_upload(call: Call, id: str) -> Upload:
        """Begin to import the rows of a checked upload that have no error."""
        return await uploads.confirm(caller_of(call), id)

    @on.post("/uploads/{id}/discard")
    async def discard_upload(call: Call, id: str) -> Upload:
        """Drop an upload that has not been imported."""
        return await uploads.discard(caller_of(call), id)
