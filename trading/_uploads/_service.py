"""The service for uploads, and the job that checks and imports them.

checking ──> checked ──confirm──> importing ──> imported
   └──> failed   └──discard, or a week──> discarded
"""

import contextlib
import hashlib
from datetime import timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import sqlalchemy as sa

from ...vtn import Conflict, Page
from .._metering._service import Metering
from .._model._access import STAFF, Caller, Invalid
from .._model._uploads import Upload, UploadKind, UploadOptions, UploadRow, UploadRowStatus, UploadStatus
from .._store._context import Context, Job, Transaction
from .._store._upload_tables import upload_parts, upload_rows, uploads
from ._history_work import HistoryWork
from ._portfolio_work import PortfolioWork
from ._progress import Superseded

LARGEST_UPLOAD = 128 * 2**20

_JOB = "upload"
_WAITS_FOR = timedelta(days=7)


class Uploads:
    """Brings in a portfolio, or its meter history, from one file. The work goes on in the background.

    Only an operator may upload, and all staff may look. Each method raises `NotFound` for an unknown upload.
    """

    def __init__(self, context: Context, metering: Metering) -> None:
        self._context, self._metering = context, metering
        context.add_job(_JOB, self._run, queue="uploads")

    async def add(
        self,
        caller: Caller,
        kind: UploadKind,
        file: bytes,
        options: UploadOptions | None = None,
        *,
        key: str | None = None,
    ) -> Upload:
        """Take a file and begin to check it. Nothing is imported before `confirm`. Raises `Invalid`."""
        caller.require_operator()
        options = options or UploadOptions()
        if not 0 < len(file) <= LARGEST_UPLOAD:
            raise Invalid({"file": f"must not be empty, or over {LARGEST_UPLOAD >> 20} MiB"})
        try:
            ZoneInfo(options.tz or "UTC")
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise Invalid({"tz": "must be a time zone such as America/Los_Angeles"}) from None
        try:
            b"id".decode(options.encoding or "utf-8", "replace")
        except (LookupError, UnicodeError):
            raise Invalid({"encoding": "must be a text encoding such as cp1252 or cp932"}) from None

        def add(tx: Transaction) -> Upload:
            upload = Upload(
                id=tx.new_id("upload"), kind=kind, options=options, created_at=tx.now, created_by=caller.name
            )
            tx.connection.execute(upload_parts.insert().values(upload_id=upload.id, number=0, content=file))
            tx.audit("upload.added", upload.id, {"kind": kind, "bytes": len(file)})
            tx.schedule(_JOB, upload.id)
            return uploads.add(tx.connection, upload)

        request = [kind, options, hashlib.sha256(file).hexdigest()]
        return await self._context.create(caller, key, request, Upload, add)

    async def confirm(self, caller: Caller, id: str) -> Upload:
        """Begin to import the rows that have no error. A repeat changes nothing.

        Raises `Conflict` while the file is being checked, and if it has failed or was discarded.
        """
        caller.require_operator()

        def confirm(tx: Transaction) -> Upload:
            upload = uploads.get(tx.connection, id)
            if upload.status in ("importing", "imported"):
                return upload
            if upload.status != "checked":
                raise Conflict(f"{id} is {upload.status}, and only one that is checked can be imported")
            tx.audit("upload.confirmed", id, upload.counts)
            tx.schedule(_JOB, id)
            changes = {"status": "importing", "rows_done": 0, "adds": {}, "imported_by": caller.name}
            return uploads.update(tx.connection, upload, **changes)

        return await self._context.write(caller, confirm)

    async def discard(self, caller: Caller, id: str) -> Upload:
        """Drop a file. Raises `Conflict` once its import has begun."""
        caller.require_operator()

        def discard(tx: Transaction) -> Upload:
            upload = uploads.get(tx.connection, id)
            if upload.status in ("importing", "imported"):
                raise Conflict(f"{id} is {upload.status}, and can no longer be discarded")
            tx.audit("upload.discarded", id)
            tx.unschedule(_JOB, id)
            return _end(tx, upload, "discarded")

        return await self._context.write(caller, discard)

    async def get(self, caller: Caller, id: str) -> Upload:
        """Return an upload, with its progress."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: uploads.get(connection, id))

    async def search(self, caller: Caller, *, limit: int = 100, cursor: str | None = None) -> Page[Upload]:
        """List uploads, newest first. Raises `Invalid` for a bad `limit` or `cursor`."""
        caller.require(STAFF)
        return await self._context.read(lambda c: uploads.page(c, limit=limit, cursor=cursor, newest=True))

    async def rows(
        self,
        caller: Caller,
        id: str,
        *,
        status: UploadRowStatus | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[UploadRow]:
        """List what each line or meter adds, or its error. Raises `Invalid` for a bad `limit` or `cursor`."""
        where = upload_rows.where(upload_id=(await self.get(caller, id)).id, status=status)
        return await self._context.read(lambda c: upload_rows.page(c, *where, limit=limit, cursor=cursor))

    async def _run(self, job: Job) -> None:
        context, problem = self._context, None
        upload = await context.read(lambda connection: uploads.get(connection, job.subject))
        try:
            with contextlib.suppress(Superseded):
                await self._work(upload)
        except ValueError as error:
            problem = str(error)

        def finish(tx: Transaction) -> None:
            current = uploads.get(tx.connection, upload.id)
            if current.status != upload.status:
                return
            if problem:
                _end(tx, current.model_copy(update={"problem": problem}), "failed")
            elif upload.status == "checking":
                uploads.update(tx.connection, current, status="checked")
                tx.schedule(_JOB, upload.id, tx.now + _WAITS_FOR)
            elif upload.status in ("checked", "importing"):
                _end(tx, current, "discarded" if upload.status == "checked" else "imported")

        await context.finish(job, finish)

    async def _work(self, upload: Upload) -> None:
        if upload.status not in ("checking", "importing"):
            return
        caller, is_check = Caller(name=upload.imported_by or upload.created_by), upload.status == "checking"
        if upload.kind == "history":
            history = HistoryWork(self._context, self._metering, upload, caller)
            await (history.check(await self._read_file(upload)) if is_check else history.store())
        else:
            portfolio = PortfolioWork(self._context, upload, caller, await self._read_file(upload))
            await (portfolio.check() if is_check else portfolio.store())
            self._metering._intake.look_for_backfills()

    async def _read_file(self, upload: Upload) -> bytes:
        parts = upload_parts.c
        query = sa.select(parts.content).where(parts.upload_id == upload.id, parts.number == 0)
        if (file := await self._context.read(lambda connection: connection.scalar(query))) is None:
            raise Superseded
        return bytes(file)


def _end(tx: Transaction, upload: Upload, status: UploadStatus) -> Upload:
    tx.connection.execute(upload_parts.delete().where(upload_parts.c.upload_id == upload.id))
    return uploads.update(tx.connection, upload, status=status)
