"""Checks a file of many meters' history, and imports each meter as a meter file of its own."""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from .._metering._service import Metering
from .._model._access import Caller, Invalid
from .._model._meter_data import MeterFileImport
from .._model._uploads import Upload, UploadRow, UploadRowStatus
from .._store import _tables as db
from .._store._bulk import upsert_rows
from .._store._context import Context, Transaction
from .._store._upload_tables import upload_parts, upload_rows
from ._history_file import MOST_METERS, MeterPart, SiteNames, split_history, unpack_part
from ._progress import new_row, record_progress

_METERS_AT_ONCE = 20


class HistoryWork:
    """The two stages of one upload of meter history. Either may be run again after a fault."""

    def __init__(self, context: Context, metering: Metering, upload: Upload, caller: Caller) -> None:
        self._context, self._metering, self._upload, self._caller = context, metering, upload, caller
        self._options = upload.options.for_meter_files()
        self._previewed: dict[str, list[tuple[str, MeterFileImport]]] = defaultdict(list)

    async def check(self, file: bytes) -> None:
        """Record what each meter would bring, and import none. Raises ValueError for an unreadable file."""
        sites = await asyncio.to_thread((await self._context.read(db.sites.fetch)).parse)
        options = {"tz": self._context.settings.timezone} | self._options
        numbered = enumerate(split_history(file, SiteNames(sites), options), 1)
        rows: list[UploadRow] = []
        while parts := await asyncio.to_thread(_pack_some, numbered):
            rows += [
                new_row(
                    self._upload,
                    number,
                    source=part.source,
                    site_id=part.site_id,
                    status="error" if part.fault else "ready",
                    text=part.fault or "",
                )
                for number, part, _ in parts
            ]
            if len(rows) > MOST_METERS:
                raise ValueError(f"the file holds over {MOST_METERS:,} meters; split it")
            await self._context.write(self._caller, partial(self._store_parts, parts, len(rows)))
        if not rows:
            raise ValueError("the archive holds no files")
        await self._run(rows, preview=True)

    async def store(self) -> None:
        """Import the meters that the check let pass."""
        columns = upload_rows.c
        waiting = columns.upload_id == self._upload.id, columns.status.in_(["ready", "warning"])
        found = await self._context.read(lambda connection: upload_rows.find(connection, *waiting))
        rows = [row for row in found if row.import_id is None]
        await self._record([], {}, rows_done=self._upload.rows - len(rows))
        await self._run(rows, preview=False)

    def _store_parts(self, parts: list[tuple[int, MeterPart, bytes]], count: int, tx: Transaction) -> None:
        record_progress(tx, self._upload, [], {}, rows=count, rows_done=0, adds={})
        stored = [{"upload_id": self._upload.id, "number": n, "content": packed} for n, _, packed in parts]
        upsert_rows(tx.connection, upload_parts, stored)

    async def _run(self, rows: list[UploadRow], *, preview: bool) -> None:
        for first in range(0, len(rows), _METERS_AT_ONCE):
            some = rows[first : first + _METERS_AT_ONCE]
            wanted = sa.select(upload_parts.c.number, upload_parts.c.content).where(
                upload_parts.c.upload_id == self._upload.id,
                db.among(upload_parts.c.number, [row.number for row in some]),
            )
            packed = dict(await self._context.read(partial(_all_rows, wanted)))
            done = [await self._import(row, packed.get(row.number), preview) for row in some]
            await self._record([row for row, _ in done], {"readings": sum(count for _, count in done)})

    async def _import(self, row: UploadRow, packed: bytes | None, preview: bool) -> tuple[UploadRow, int]:
        """Return a meter's row as it now stands, and the number of readings that it brings."""
        if row.status == "error" or row.site_id is None or packed is None:
            return row, 0
        options, content = unpack_part(packed)
        try:
            record = None if preview else await self._imported_before(row)
            record = record or await self._metering.import_file(
                self._caller, row.site_id, content, preview=preview, **self._options | options
            )
        except Invalid as error:
            return self._changed(row, "error", "; ".join(error.errors.values())), 0
        if preview and not record.slots_changed:
            return self._changed(row, "unchanged", "The site has these readings already"), 0
        remarks = [*record.warnings, *record.assumptions]
        remarks += [f"not read: {', '.join(record.left_out)}"] if record.left_out else []
        if preview:
            others = self._previewed[row.site_id]
            shared = (name for name, other in others if other.start < record.end and record.start < other.end)
            remarks += [f"where it overlaps {name}, it replaces that" for name in itertools.islice(shared, 1)]
            others.append((row.source, record))
        status: UploadRowStatus = "warning" if remarks else "ready" if preview else "imported"
        text = "; ".join([self._describe(record), *remarks])
        return self._changed(row, status, text, record.id), record.readings

    async def _imported_before(self, row: UploadRow) -> MeterFileImport | None:
        """Return the import that an interrupted run made of this meter, before it could note that."""
        for record in await self._metering.imports(self._caller, site_id=row.site_id, limit=_METERS_AT_ONCE):
            is_recent = record.imported_at is not None and record.imported_at >= self._upload.created_at
            if is_recent and record.status == "imported" and row.text.startswith(self._describe(record)):
                return record
        return None

    def _describe(self, record: MeterFileImport) -> str:
        zone = ZoneInfo(self._options.get("tz") or self._context.settings.timezone.key)
        start, end = (f"{moment.astimezone(zone):%Y-%m-%d %H:%M}" for moment in (record.start, record.end))
        return f"{record.readings:,} readings of {record.total_kwh:,.3f} kWh, from {start} to {end}"

    def _changed(
        self, row: UploadRow, status: UploadRowStatus, text: str, import_id: str | None = None
    ) -> UploadRow:
        kept = {"source": row.source, "site_id": row.site_id}
        return new_row(self._upload, row.number, **kept, status=status, text=text, import_id=import_id)

    async def _record(self, rows: list[UploadRow], added: Mapping[str, int], /, **changes: object) -> None:
        await self._context.write(
            self._caller, lambda tx: record_progress(tx, self._upload, rows, added, **changes)
        )


def _pack_some(numbered: Iterator[tuple[int, MeterPart]]) -> list[tuple[int, MeterPart, bytes]]:
    return [(number, part, part.pack()) for number, part in itertools.islice(numbered, _METERS_AT_ONCE)]


def _all_rows(query: sa.Select[Any], connection: sa.Connection) -> list[tuple[int, bytes]]:
    return [(row.number, row.content) for row in connection.execute(query)]
