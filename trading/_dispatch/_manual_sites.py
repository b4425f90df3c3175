"""Sites with no VEN. Their customers are told by e-mail or webhook, and a person gives the answer."""

from collections.abc import Iterable

import sqlalchemy as sa

from ...vtn import Conflict, NotFound
from .._model._settings import Settings
from .._model._trades import Assignment, SiteAnswer
from .._store import _tables as db
from .._store._context import Transaction
from .._store._notifications import is_reachable, read_addresses
from .._store._queries import visible_to
from ._answers import note_answers

_NOT_TOLD = "no e-mail or webhook reaches its customer, so it is shown only in the console"


def find_untold(connection: sa.Connection, settings: Settings, parts: Iterable[Assignment]) -> dict[str, str]:
    """Return a remark for each of these assignments of which no message could tell the customer."""
    parts = list(parts)
    addresses = read_addresses(connection, (each.customer_id for each in parts))
    return {
        each.id: _NOT_TOLD
        for each in parts
        if not is_reachable(settings, "order.assigned", each.customer_id, addresses)
    }


def record_site_answer(tx: Transaction, order_id: str, site_id: str, answer: SiteAnswer) -> Assignment:
    """Apply an answer to all that a site is still asked in an order, and return its latest assignment."""
    own = *db.assignments.where(order_id=order_id, site_id=site_id), *visible_to(tx.caller, db.assignments)
    if not (found := db.assignments.find(tx.connection, *own)):
        raise NotFound(f"there is no site {site_id!r} in an order {order_id!r}")
    if found[-1].ven_id is not None:
        raise Conflict(f"{site_id} has a VEN, which answers for it")
    if not (asked := [each for each in found if each.until > max(tx.now, each.start)]):
        raise Conflict(f"{order_id} asks nothing more of {site_id}")
    changes: dict[str, object] = (
        {"status": "accepted", "reason": None, "accepted_at": tx.now, "opted_out_at": None}
        if answer.accept
        else {"status": "opted-out", "reason": answer.reason, "opted_out_at": tx.now}
    )
    news = [(each, each.model_copy(update=changes)) for each in asked if each.status != changes["status"]]
    db.assignments.update_many(tx.connection, (new for _, new in news))
    note_answers(tx, news)
    if news and answer.accept:
        tx.audit("assignment.accepted", order_id, {"site_id": site_id})
    return db.assignments.get(tx.connection, asked[-1].id)
