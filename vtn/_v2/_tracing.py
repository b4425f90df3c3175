"""Keeps the recent messages of chosen VENs in the database, where any node can show them."""

import asyncio
import contextlib
import re
from contextvars import ContextVar
from typing import Any

import sqlalchemy as sa

from ...transport import Peer, Trace
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._model._ven_cache import CachedVen
from .._records import TracedMessage
from .._store._tables import traces

KEPT_PER_VEN = 500
_LONGEST = 256 * 1024
_PAYLOAD = re.compile(rb"<(?:[\w.-]+:)?(oadr(?!Payload\b|SignedObject\b)\w+)")

# A pushed message need not name its VEN.
pushing_to: ContextVar[CachedVen | None] = ContextVar("pushing_to", default=None)


class DatabaseTrace(Trace):
    """Stands where the transport expects a trace file, and passes everything on to `file` as well."""

    def __init__(self, node: Node, file: Trace | None) -> None:
        self._node = node
        self._file = file

    @property
    def is_idle(self) -> bool:
        return self._file is None and not self._node.ven_cache.traced

    def record(
        self, direction: str, xml: bytes, peer: Peer, ven_id: str | None, error: str | None = None
    ) -> None:
        fleet = self._node.ven_cache
        if peer.jid is not None:
            ven = fleet.by_jid.get(peer.jid)
        elif peer.fingerprint is not None:
            ven = fleet.by_fingerprint.get(peer.fingerprint)
        else:
            ven = pushing_to.get() or fleet.by_id.get(ven_id or "")
        if self._file is not None:
            self._file.record(direction, xml, peer, ven.ven_id if ven else ven_id, error)
        if ven is not None and ven.trace:
            row = {
                "ven": ven.id,
                "at": self._node.clock.now(),
                "sent": direction == "sent",
                "xml": xml[:_LONGEST],
            }
            row["error"] = error and error.replace("\0", "")
            with contextlib.suppress(DatabaseUnavailable):  # a trace must never cost a message
                self._node.database._writes.submit(_store, row).add_done_callback(asyncio.Future.exception)


def _store(connection: sa.Connection, rows: list[dict[str, Any]]) -> list[None]:
    connection.execute(traces.insert(), rows)
    for ven in {row["ven"] for row in rows}:
        newest = sa.select(traces.c.id).filter_by(ven=ven).order_by(traces.c.id.desc())
        if (stale := connection.scalar(newest.offset(KEPT_PER_VEN).limit(1))) is not None:
            connection.execute(traces.delete().where(traces.c.ven == ven, traces.c.id <= stale))
    return [None] * len(rows)


def recent(connection: sa.Connection, ven: int, limit: int) -> list[TracedMessage]:
    rows = connection.execute(traces.select().filter_by(ven=ven).order_by(traces.c.id.desc()).limit(limit))
    return [
        TracedMessage(at=row.at, sent=row.sent, kind=_kind(row.xml), xml=row.xml, error=row.error)
        for row in reversed(rows.all())
    ]


def _kind(xml: bytes) -> str:
    match = _PAYLOAD.search(xml)
    return match[1].decode() if match else "json" if xml.lstrip().startswith((b"{", b"[")) else ""
