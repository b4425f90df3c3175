"""Records an upload's rows and progress as its work goes on."""

from collections.abc import Iterable, Mapping
from typing import Any

import sqlalchemy as sa

from .._model._uploads import Upload, UploadRow
from .._store._context import Transaction
from .._store._upload_tables import upload_rows, uploads


class Superseded(Exception):
    """The upload was discarded, or another node has finished this stage of it."""


def record_progress(
    tx: Transaction, upload: Upload, rows: Iterable[UploadRow], adds: Mapping[str, int], /, **changes: Any
) -> Upload:
    """Store rows, and count them and what they add. Raises `Superseded` unless the upload is at its stage."""
    current, rows = uploads.get(tx.connection, upload.id), list(rows)
    if current.status != upload.status:
        raise Superseded
    upload_rows.put_many(tx.connection, rows)
    by_status = sa.select(upload_rows.c.status, sa.func.count()).where(upload_rows.c.upload_id == upload.id)
    counts = {row[0]: row[1] for row in tx.connection.execute(by_status.group_by(upload_rows.c.status))}
    summed = {name: current.adds.get(name, 0) + adds.get(name, 0) for name in {**current.adds, **adds}}
    progress = {"counts": counts, "adds": summed, "rows_done": current.rows_done + len(rows)}
    return uploads.update(tx.connection, current, **progress | changes)


def new_row(upload: Upload, number: int, **fields: Any) -> UploadRow:
    """Return a row. Its texts come from a user's file, so they are cut short and made storable."""
    for name in ("source", "text"):
        fields[name] = "".join(char if char.isprintable() else " " for char in fields[name][:600])
    return UploadRow(id=f"{upload.id}/{number}", upload_id=upload.id, number=number, **fields)
