"""The service of meter data: imports, series, baselines, and the review of what is in doubt."""

import asyncio
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import sqlalchemy as sa

from ...market import MeterFile, MeterFileError, MeterSeries, inspect_meter, load_method
from ...vtn import Page
from .._model._access import STAFF, Caller, Invalid
from .._model._fields import is_printable
from .._model._meter_data import (
    BaselineQuery,
    FlagStatus,
    MeterData,
    MeterFileImport,
    MeterFlag,
    MeterImport,
    MeterQuery,
    MeterReview,
    SiteBaseline,
)
from .._model._parties import Site
from .._model._slots import SLOT, slot_from, slot_of
from .._store import _tables as db
from .._store._context import Context
from .._store._meter_tables import meter_flags, meter_imports
from .._store._queries import contract_on, visible_site
from . import _marks, _views
from ._baselines import StoredMeasurements, read_measurements
from ._calls import Call, read_calls
from ._days import WITHDRAWN
from ._flags import review_flag
from ._imports import FileDays, SiteHistory, check_file, store_import, withdraw_import
from ._ingest import Intake
from ._loads import StoredLoads, read_loads
from ._validation import CLOCK_TOLERANCE

LARGEST_METER_FILE = 64 * 2**20

_LONGEST_QUERY = timedelta(days=400)
_SERIES_LEEWAY = timedelta(days=1)


class Metering:
    """Each site's meter data. A participant may read that of its own sites; the rest is for operators."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._intake = Intake(context)

    async def import_file(
        self, caller: Caller, site_id: str, file: bytes, *, preview: bool = False, **options: Any
    ) -> MeterFileImport:
        """Read a file as `market.read_meter` does, check it against the site, and store it.

        Times are by default in the server's time zone. Values that fail the checks are stored as suspect.
        With `preview`, nothing is stored. Raises `Invalid` if the file cannot be read, and `NotFound`.
        """
        caller.require_operator()
        site = await self._context.read(lambda connection: visible_site(connection, caller, site_id))
        options["tz"] = options.get("tz") or self._context.settings.timezone
        read, netted = await self._read_file(site, file, options)
        how = {
            "assumptions": tuple(read.assumptions.values()),
            "skipped_lines": dict(read.bad_rows),
            "left_out": read.left_out,
            "netted": netted,
        }
        faults = [
            f"its register's {fault.kind} at {self._context.rulebook.show(fault.start)} is left as a gap"
            for fault in read.register_faults[:10]
        ]
        latest = self._context.now() + CLOCK_TOLERANCE * SLOT
        return await self._import(caller, site_id, read.series, latest, how, faults, preview=preview)

    async def import_history(
        self, caller: Caller, site_id: str, series: MeterSeries, *, preview: bool = False
    ) -> MeterImport:
        """Check a series against the site and store it, as `import_file` does with a file's.

        It may run up to a day ahead of the clock, as a simulation's does. Raises `Invalid` and `NotFound`.
        """
        caller.require_operator()
        how: dict[str, Any] = {"assumptions": (), "skipped_lines": {}}
        latest = self._context.now() + _SERIES_LEEWAY
        record = await self._import(caller, site_id, series, latest, how, [], preview=preview)
        return MeterImport(**{name: getattr(record, name) for name in MeterImport.model_fields})

    async def imports(
        self, caller: Caller, *, site_id: str | None = None, limit: int = 100, cursor: str | None = None
    ) -> Page[MeterFileImport]:
        """List imports, newest first. Raises `Invalid` for a bad `limit` or `cursor`."""
        caller.require(STAFF)
        where = meter_imports.where(site_id=site_id)
        return await self._context.read(
            lambda c: meter_imports.page(c, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def get_import(self, caller: Caller, id: str) -> MeterFileImport:
        """Return an import. Raises `NotFound`."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: meter_imports.get(connection, id))

    async def withdraw_import(self, caller: Caller, id: str, *, reason: str | None = None) -> MeterFileImport:
        """Stop using an import, so that whatever it covered holds again. A repeat changes nothing.

        Raises `NotFound`, and `Invalid` if the reason is not one line of text.
        """
        caller.require_operator()
        if reason is not None and not (len(reason) <= 255 and is_printable(reason)):
            raise Invalid({"reason": "must be one line of at most 255 characters"})
        record = await self._context.write(caller, lambda tx: withdraw_import(tx, id, reason))
        self._intake.profiles.forget(record.site_id)
        return record

    async def flags(
        self,
        caller: Caller,
        *,
        site_id: str | None = None,
        status: FlagStatus | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[MeterFlag]:
        """List the flags on suspect and revised values, newest first. Raises `Invalid` for a bad `cursor`."""
        caller.require(STAFF)
        where = meter_flags.where(site_id=site_id, status=status)
        return await self._context.read(
            lambda c: meter_flags.page(c, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def get_flag(self, caller: Caller, id: str) -> MeterFlag:
        """Return a flag. Raises `NotFound`."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: meter_flags.get(connection, id))

    async def accept_flag(self, caller: Caller, id: str, review: MeterReview | None = None) -> MeterFlag:
        """Let a flag's values into baselines and payments.

        Raises `NotFound`, `Conflict` if it was closed otherwise, and `Invalid` for a span outside it.
        """
        return await self._review(caller, id, review, accept=True)

    async def reject_flag(self, caller: Caller, id: str, review: MeterReview | None = None) -> MeterFlag:
        """Have a flag's values count as a gap; or, where they revised others, let those hold.

        Raises `NotFound`, `Conflict` if it was closed otherwise, and `Invalid` for a span outside it.
        """
        return await self._review(caller, id, review, accept=False)

    async def data(self, caller: Caller, site_id: str, query: MeterQuery) -> MeterData:
        """Return a site's energy, with each interval's quality and source.

        Raises `NotFound`, and `Invalid` unless the span is whole intervals of at most 400 days.
        """
        span = query.end - query.start
        if not timedelta(0) < span <= _LONGEST_QUERY or span % timedelta(minutes=query.minutes):
            raise Invalid({"end": "must be a whole number of intervals after start, and within 400 days"})

        def read(connection: sa.Connection) -> tuple[StoredLoads, list[Call]]:
            visible_site(connection, caller, site_id)
            calls = read_calls(connection, [site_id], query.start, query.end).get(site_id, [])
            return read_loads(connection, [site_id], slot_of(query.start), slot_of(query.end)), calls

        stored, calls = await self._context.read(read)
        now = self._context.now()
        edges = [(slot_of(start), slot_from(end)) for start, end in calls if end <= now]

        def show() -> MeterData:
            loads = stored.resolve(edges)
            unrevised = stored.resolve(edges, revisions=False) if loads.revised.any() else None
            return _views.meter_data(query, loads, unrevised)

        return await asyncio.to_thread(show)

    async def baseline(self, caller: Caller, site_id: str, query: BaselineQuery) -> SiteBaseline:
        """Return a site's baseline for any span of up to a day, with the days used and dropped.

        Raises `NotFound` for an unknown site or program, and `Invalid` for a long span or an unknown method.
        """
        if not timedelta(0) < query.end - query.start <= timedelta(hours=25):
            raise Invalid({"end": "must be after start, and within a day"})
        try:
            load_method(query.method or "max-4-5")
        except ValueError as error:
            raise Invalid({"method": str(error)}) from None
        context, program_id = self._context, query.program_id or query.kind

        def read(connection: sa.Connection) -> StoredMeasurements:
            visible_site(connection, caller, site_id)
            assigned, orders = db.assignments.c, db.orders.c
            of_the_site = sa.select(assigned.order_id).where(
                assigned.site_id == site_id, assigned.start < query.end, assigned.end > query.start
            )
            order = db.orders.first(connection, orders.id.in_(of_the_site), orders.program_id == program_id)
            if order:
                rulebook = context.rulebooks.of_order(connection, order)
            else:
                rulebook = context.rulebooks.on_day(connection, program_id, context.rulebook.day(query.start))
            return read_measurements(
                connection,
                rulebook,
                {site_id: contract_on(connection, site_id, rulebook.day(query.start))},
                query.start,
                query.end,
                method_name=query.method,
                placed_at=order.created_at if order else None,
            )

        return _views.site_baseline(site_id, (await context.read(read)).calculate()[site_id])

    async def _review(
        self, caller: Caller, id: str, review: MeterReview | None, *, accept: bool
    ) -> MeterFlag:
        caller.require_operator()
        return await self._context.write(
            caller, lambda tx: review_flag(tx, id, review or MeterReview(), accept=accept)
        )

    async def _read_file(self, site: Site, file: bytes, options: dict[str, Any]) -> tuple[MeterFile, bool]:
        """Return the file as it is to be imported, and whether its export was taken off its import."""
        is_open = options.get("flow") is None and site.net_metered is None
        options["flow"] = options.get("flow") or ("net" if site.net_metered else "import")
        try:
            read = await asyncio.to_thread(lambda: inspect_meter(file, **options))
            if is_open and read.has_export and await self._context.read(lambda c: _has_exported(c, site.id)):
                options["flow"] = "net"
                read = await asyncio.to_thread(lambda: inspect_meter(file, **options))
        except MeterFileError as error:
            raise Invalid({error.option or "file": str(error)}) from None
        except ModuleNotFoundError:
            raise Invalid({"file": "to read spreadsheets, the server needs negawatt[analysis]"}) from None
        return read, options["flow"] == "net" and read.has_export

    async def _import(
        self,
        caller: Caller,
        site_id: str,
        series: MeterSeries,
        latest: datetime,
        how: dict[str, Any],
        warnings: list[str],
        *,
        preview: bool,
    ) -> MeterFileImport:
        context, file = self._context, await asyncio.to_thread(FileDays.of, series)
        history = await context.read(lambda c: SiteHistory.read(c, visible_site(c, caller, site_id), file))
        checked = await asyncio.to_thread(check_file, file, history, context.rulebook, latest)
        record = MeterFileImport(
            site_id=site_id,
            start=series.start,
            end=series.end,
            readings=series.readings,
            total_kwh=round(series.total_kwh, 6),
            slots_changed=checked.slots_changed,
            status="preview",
            slots_suspect=int(np.count_nonzero(checked.states & _marks.SUSPECT)),
            warnings=(*checked.warnings, *warnings),
            reported_ratio=checked.reported_ratio,
            **how,
        )
        if not preview:
            record = await context.write(
                caller, lambda tx: store_import(tx, context.rulebook, record, checked)
            )
            self._intake.profiles.forget(site_id)
        return record


def _has_exported(connection: sa.Connection, site_id: str) -> bool:
    """Return whether the site's meter has ever read below zero, which only a net one does."""
    stored = db.meter_days.c
    in_use = sa.select(stored.day).where(stored.site_id == site_id, ~stored.source.startswith(WITHDRAWN))
    if connection.scalar(in_use.where(stored.lowest < 0).limit(1)) is not None:
        return True
    unsummarized = in_use.with_only_columns(stored.kwh).where(stored.known.is_(None))
    recent = connection.scalars(unsummarized.order_by(stored.day.desc()).limit(400))
    return any((np.frombuffer(kwh, "<f8") < 0).any() for kwh in recent)
