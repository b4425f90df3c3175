"""What a poll gets next."""

import math
from datetime import datetime, timedelta

import sqlalchemy as sa

from ... import schemas
from ...schemas import Message, Outcome
from .._cluster._replica import Node
from .._handlers import log
from .._model._ven_cache import KnownVen, Standing
from .._records import RequestState
from .._store import _outbox, _reports, _vens
from .._store._outbox import Mail
from ._events import distribution, has_news

_ATTEMPTS = 5
_OK = Outcome(description="OK")
# These go ahead of events (rule 309). The rest must not, as some VENs take only one message a round.
URGENT = (schemas.RegisterReport, schemas.CancelPartyRegistration, schemas.RequestReregistration)


async def next_for_poll(node: Node, ven: KnownVen) -> Message | None:
    if has_news(node, ven):
        message = await _take_mail(node, ven, urgent_only=True) or await distribution(
            node, ven, _OK, ven.profile
        )
        if message is not None:
            return message
    return await _take_mail(node, ven, urgent_only=False)


async def _take_mail(node: Node, ven: KnownVen, *, urgent_only: bool) -> Message | None:
    monotonic, now, patience = node.clock.monotonic(), node.clock.now(), node.settings.redeliver_after
    if monotonic < ven.mail_at:
        return None

    def work(connection: sa.Connection) -> tuple[Mail | None, float]:
        taken, wait = None, timedelta.max
        for mail in _outbox.of_ven(connection, ven.id):
            if remaining := mail.wait(now, patience):
                wait = min(wait, remaining)
            elif mail.attempts >= _ATTEMPTS:
                give_up(connection, mail, f"the VEN was sent it {_ATTEMPTS} times, and did not answer", now)
            elif taken is not None or (urgent_only and not mail.is_a(*URGENT)):
                wait = timedelta(0)
            elif mail.is_a(
                schemas.DistributeEvent, schemas.CreatedReport
            ):  # neither has an answer of its own
                _outbox.remove(connection, [taken := mail])
            else:
                _outbox.mark_handed(connection, taken := mail, now)
                wait = min(wait, patience)
        return taken, math.inf if wait == timedelta.max else monotonic + wait.total_seconds()

    ven.mail_at = math.inf  # news that comes in meanwhile lowers it again
    due_at = -math.inf
    try:
        # Giving up on a VEN that is leaving ends its registration, which the next poll must see.
        mail, due_at = await (node.change if ven.state is Standing.LEAVING else node.database.write)(work)
    finally:
        ven.mail_at = min(ven.mail_at, due_at)
    if mail is None:
        return None
    return mail.message() or await distribution(node, ven, _OK, ven.profile, always=True)


def give_up(connection: sa.Connection, mail: Mail, reason: str, now: datetime) -> None:
    ven = _vens.find(connection, "id", mail.ven)
    if ven is None:
        return
    log.warning("giving up on oadr%s for VEN %r: %s", mail.kind, ven.ven_id, reason)
    _outbox.remove(connection, [mail])
    if mail.is_a(schemas.CancelPartyRegistration) and ven.state is Standing.LEAVING:
        _vens.unregister(connection, ven)
    elif mail.is_a(schemas.CreateReport):
        requests = _reports.requests_of(connection, ven.id)
        lost = [
            each
            for each in requests
            if (each.message_id, each.state) == (mail.request_id, RequestState.REQUESTED)
        ]
        _reports.set_state(connection, lost, RequestState.REFUSED, now, reason)
