"""Routes for meter data: series, baselines, imports, and the review of suspect values."""

from datetime import timedelta
from typing import Literal

from aiohttp import web

from ...vtn import Call, OperatorApi
from .._metering._service import LARGEST_METER_FILE
from .._model._access import Invalid
from .._model._fields import Model, SlotBoundary, Text
from .._model._meter_data import (
    BaselineQuery,
    FlagStatus,
    MeterData,
    MeterFileImport,
    MeterFlag,
    MeterQuery,
    MeterReview,
    SiteBaseline,
)
from .._model._trades import OrderKind
from .._services import Services
from ._common import XML, Limit, Listing, RouteDecorators, caller_of, listing


class ImportWithdrawal(Model):
    reason: Text | None = None


def add_metering(api: OperatorApi, trading: Services) -> None:
    on, metering = RouteDecorators(api), trading.metering

    # Operators only, so that no participant's upload is even read.
    @api.route("POST", "/sites/{id}/meter", max_body_bytes=LARGEST_METER_FILE)
    async def import_meter(
        call: Call,
        id: str,
        body: bytes,
        tz: str | None = None,
        unit: str | None = None,
        stamp: Literal["start", "end"] | None = None,
        column: str | None = None,
        date_order: Literal["dmy", "mdy", "ymd"] | None = None,
        interval: timedelta | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        select: str | None = None,
        duplicates: Literal["missing", "first", "last"] | None = None,
        is_register: bool | None = None,
        skip_bad_rows: bool | None = None,
        flow: Literal["import", "export", "net", "output"] | None = None,
        multiplier: float | None = None,
        preview: bool = False,
    ) -> MeterFileImport:
        """Import a meter file, in any form that `negawatt meter` reads, with the same options.

        Times without a zone are taken to be in the time zone of the trading settings. Values that fail
        the checks against the site are stored as suspect. With `preview`, nothing is stored.
        """
        try:
            return await metering.import_file(
                caller_of(call),
                id,
                body,
                tz=tz,
                unit=unit,
                stamp=stamp,
                column=column,
                date_order=date_order,
                interval=interval,
                decimal=decimal,
                encoding=encoding,
                sheet=sheet,
                select=select,
                duplicates=duplicates,
                register=is_register,
                skip_bad_rows=skip_bad_rows,
                flow=flow,
                multiplier=multiplier,
                preview=preview,
            )
        except Invalid as error:
            names = {"register": "is_register"}
            raise Invalid({names.get(name, name): text for name, text in error.errors.items()}) from None

    @on.get("/sites/{id}/meter")
    async def meter(
        call: Call, id: str, start: SlotBoundary, end: SlotBoundary, minutes: int = 15
    ) -> MeterData:
        """Get a site's energy in intervals of 5, 15, 30 or 60 minutes, with each one's quality and source."""
        return await metering.data(caller_of(call), id, _meter_query(start, end, minutes))

    @on.get("/sites/{id}/meter/cim", produces=[XML])
    async def meter_as_cim(
        call: Call, id: str, start: SlotBoundary, end: SlotBoundary, minutes: int = 15
    ) -> web.Response:
        """Get a site's energy as IEC 61968-9 MeterReadings."""
        document = await trading.cim.meter_readings(caller_of(call), id, _meter_query(start, end, minutes))
        return web.Response(body=document, content_type=XML)

    @on.get("/sites/{id}/baseline")
    async def baseline(
        call: Call,
        id: str,
        start: SlotBoundary,
        end: SlotBoundary,
        kind: OrderKind = "reliability",
        method: str | None = None,
        program_id: str | None = None,
    ) -> SiteBaseline:
        """Get a site's baseline, with the days used and dropped."""
        return await metering.baseline(
            caller_of(call),
            id,
            BaselineQuery(start=start, end=end, kind=kind, method=method, program_id=program_id),
        )

    @on.get("/meter-imports", tag="sites")
    async def imports(
        call: Call, site_id: str | None = None, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[MeterFileImport]:
        """List imported meter files, newest first."""
        return listing(await metering.imports(caller_of(call), site_id=site_id, limit=limit, cursor=cursor))

    @on.get("/meter-imports/{id}", tag="sites")
    async def get_import(call: Call, id: str) -> MeterFileImport:
        """Get an imported meter file's record."""
        return await metering.get_import(caller_of(call), id)

    @on.post("/meter-imports/{id}/withdraw", tag="sites")
    async def withdraw_import(call: Call, id: str, body: ImportWithdrawal | None = None) -> MeterFileImport:
        """Stop using a meter file, so that whatever it covered holds again."""
        return await metering.withdraw_import(caller_of(call), id, reason=body.reason if body else None)

    @on.get("/meter-flags", tag="sites")
    async def flags(
        call: Call,
        site_id: str | None = None,
        status: FlagStatus | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[MeterFlag]:
        """List the flags on suspect and revised meter values, newest first."""
        return listing(
            await metering.flags(caller_of(call), site_id=site_id, status=status, limit=limit, cursor=cursor)
        )

    @on.get("/meter-flags/{id}", tag="sites")
    async def get_flag(call: Call, id: str) -> MeterFlag:
        """Get a flag. The site's meter route shows its values."""
        return await metering.get_flag(caller_of(call), id)

    @on.post("/meter-flags/{id}/accept", tag="sites")
    async def accept_flag(call: Call, id: str, body: MeterReview | None = None) -> MeterFlag:
        """Let a flag's values into baselines and payments."""
        return await metering.accept_flag(caller_of(call), id, body)

    @on.post("/meter-flags/{id}/reject", tag="sites")
    async def reject_flag(call: Call, id: str, body: MeterReview | None = None) -> MeterFlag:
        """Have a flag's values count as a gap; or, where they revised others, let those hold."""
        return await metering.reject_flag(caller_of(call), id, body)


def _meter_query(start: SlotBoundary, end: SlotBoundary, minutes: int) -> MeterQuery:
    return MeterQuery.model_validate({"start": start, "end": end, "minutes": minutes})
