"""What waits to go to each VEN, apart from events. A message stays until it is answered."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ...schemas import DistributeEvent, Message, encode
from .._model._request_ids import is_our_request_id
from .._model._stored_forms import load_message
from ._changes import Changed, log_change
from ._sql import among
from ._tables import outbox

_OF_VEN = outbox.select().where(outbox.c.ven == sa.bindparam("ven")).order_by(outbox.c.id)
_OF_VENS = outbox.select().where(among(outbox.c.ven, "vens")).order_by(outbox.c.id)
_ADD = outbox.insert()
_UPDATE = outbox.update().where(outbox.c.id == sa.bindparam("key"))
_REMOVE = outbox.delete().where(outbox.c.id == sa.bindparam("key"))
_HELD = outbox.update().where(
    outbox.c.ven == sa.bindparam("key"),
    outbox.c.kind == "RegisterReport",
    outbox.c.attempts == 0,
    outbox.c.handed_at.is_not(None),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class QueuedMessage:
    id: int
    ven: int
    kind: str
    request_id: str
    xml: bytes | None
    """None stands for the VEN's list of events, which is built when it is sent."""
    attempts: int
    handed_at: datetime | None

    def is_a(self, *kinds: type[Message]) -> bool:
        return any(self.kind == kind.__name__ for kind in kinds)

    def message(self) -> Message | None:
        return None if self.xml is None else load_message(self.xml, Message)

    def wait(self, now: datetime, patience: timedelta) -> timedelta:
        """How long until it is due. A clock that was set back must not hold it up."""
        if self.handed_at is None or self.handed_at > now + patience:
            return timedelta(0)
        return max(self.handed_at + patience - now, timedelta(0))


def of_ven(connection: sa.Connection, ven: int) -> list[QueuedMessage]:
    return [QueuedMessage(**row) for row in connection.execute(_OF_VEN, {"ven": ven}).mappings()]


def of_each(connection: sa.Connection, vens: list[int]) -> list[list[QueuedMessage]]:
    queues: dict[int, list[QueuedMessage]] = {ven: [] for ven in vens}
    for row in connection.execute(_OF_VENS, {"vens": queues}).mappings():
        queues[row["ven"]].append(QueuedMessage(**row))
    return [queues[ven] for ven in vens]


def put(connection: sa.Connection, ven: int, message: Message, *, held_since: datetime | None = None) -> None:
    request_id = getattr(message, "request_id", "")
    _insert(connection, ven, type(message), request_id=request_id, xml=encode(message), handed_at=held_since)


def put_event_list(connection: sa.Connection, ven: int) -> None:
    _insert(connection, ven, DistributeEvent, request_id="")


def _insert(connection: sa.Connection, ven: int, kind: type[Message], **values: Any) -> None:
    connection.execute(_ADD, {"ven": ven, "kind": kind.__name__, "attempts": 0, **values})
    log_change(connection, Changed.VEN, [ven])


def mark_sent(connection: sa.Connection, queued: QueuedMessage, now: datetime) -> None:
    connection.execute(_UPDATE, {"key": queued.id, "attempts": queued.attempts + 1, "handed_at": now})


def release(connection: sa.Connection, ven: int) -> None:
    """Make the VTN's metadata due, if it was held back."""
    if connection.execute(_HELD, {"key": ven, "handed_at": None}).rowcount:
        log_change(connection, Changed.VEN, [ven])


def remove(connection: sa.Connection, queue: list[QueuedMessage]) -> None:
    if queue:
        connection.execute(_REMOVE, [{"key": queued.id} for queued in queue])
        log_change(connection, Changed.VEN, {queued.ven for queued in queue})


def remove_answered(
    connection: sa.Connection, ven: int, kind: type[Message], request_id: str
) -> QueuedMessage | None:
    """Remove the message that an answer refers to. Many VENs echo the requestID wrongly, or not at all."""
    queue = [queued for queued in of_ven(connection, ven) if queued.is_a(kind)]
    if is_our_request_id(request_id):
        queue = [queued for queued in queue if queued.request_id == request_id]
    else:
        queue = [queued for queued in queue if queued.attempts]
    remove(connection, queue[:1])
    return queue[0] if queue else None
