"""The EiReport service, for the reports that the VTN offers."""

from collections.abc import Callable, Sequence
from datetime import datetime

import sqlalchemy as sa

from ... import schemas
from ...schemas import CancelReport, Code, Message, RegisterReport, ReportRequest, UpdateReport
from .._cluster._replica import Node
from .._errors import Rejected
from .._model._own_reports import first_due
from .._model._request_ids import new_request_id, topic_prefix
from .._model._stored_forms import dump_request
from .._model._validation import LONGEST_NAME, is_name
from .._model._ven_cache import CachedVen
from .._store import _outbox, _subscriptions
from ._rejection import failure, invalid_part_refusals, partly_rejected, success
from ._report_rules import check_request

_RUNNING_PER_VEN = 100
_REMEMBERED_PER_VEN = 100


def own_metadata(
    node: Node, now: datetime, report_request_id: str | None = None
) -> Callable[[str], RegisterReport]:
    reports = tuple(offer.metadata(now) for offer, _ in node.offers.values())  # rule 305: perhaps none
    return lambda ven_id: RegisterReport(
        request_id=new_request_id(),
        reports=reports,
        ven_id=ven_id,
        report_request_id=report_request_id,
    )


async def create_report(node: Node, ven: CachedVen, message: schemas.CreateReport) -> Message:
    now = node.clock.now()
    return await node.change(
        lambda connection: _subscribe(connection, node, ven, message, message.requests, now)
    )


async def registered_report(node: Node, ven: CachedVen, answer: schemas.RegisteredReport) -> Message:
    now = node.clock.now()

    def work(connection: sa.Connection) -> None:
        _outbox.remove_answered(connection, ven.id, RegisterReport, answer.outcome.request_id)
        if answer.requests or answer.invalid_parts:  # rule 344
            confirmation = _subscribe(connection, node, ven, answer, answer.requests, now)
            if not any(queued.message() == confirmation for queued in _outbox.of_ven(connection, ven.id)):
                _outbox.put(connection, ven.id, confirmation)

    await node.change(work)
    return schemas.Response(outcome=success(answer), ven_id=ven.ven_id)


def _subscribe(
    connection: sa.Connection,
    node: Node,
    ven: CachedVen,
    message: Message,
    requests: Sequence[ReportRequest],
    now: datetime,
) -> Message:
    known = _subscriptions.of_ven(connection, ven.id)
    offers = {specifier_id: offer for specifier_id, (offer, _) in node.offers.items()}
    metadata = {specifier_id: offer.metadata(now) for specifier_id, offer in offers.items()}
    new: dict[str, ReportRequest] = {}
    outcome = success(message)
    try:
        for request in requests:
            check_request(request, metadata)
            key = request.report_request_id
            if not is_name(key):
                raise Rejected(Code.INVALID_ID, f"a reportRequestID must be 1 to {LONGEST_NAME} characters")
            if key in new or (key in known and known[key].xml != dump_request(request)):  # rule 322
                raise Rejected(Code.INVALID_ID, f"the reportRequestID {key!r} is already in use")
            if key not in known:
                new[key] = request
        if len(new) + sum(each.due_at is not None for each in known.values()) > _RUNNING_PER_VEN:
            raise Rejected(Code.DEPLOYMENT_ERROR, f"a VEN may have {_RUNNING_PER_VEN} requests running")
    except Rejected as error:  # the refusal lists what is pending too
        outcome, new = failure(message, error), {}
    else:
        if unreadable := invalid_part_refusals(message):
            outcome = failure(message, partly_rejected(unreadable, len(requests), "requests"))
    for request in new.values():
        _subscriptions.add(
            connection, ven.id, request, first_due(request, offers.get(request.specifier_id), now)
        )
    _subscriptions.forget(
        connection, [each for each in known.values() if each.due_at is None][:-_REMEMBERED_PER_VEN]
    )
    return schemas.CreatedReport(outcome=outcome, pending=_pending(connection, ven.id), ven_id=ven.ven_id)


def _pending(connection: sa.Connection, ven: int) -> tuple[str, ...]:
    queued = [
        queued.request_id
        for queued in _outbox.of_ven(connection, ven)
        if queued.is_a(UpdateReport) and not queued.attempts
    ]
    return tuple(  # rule 329
        key
        for key, each in _subscriptions.of_ven(connection, ven).items()
        if each.due_at is not None or any(text.startswith(topic_prefix(each.id)) for text in queued)
    )


async def cancel_report(node: Node, ven: CachedVen, request: CancelReport) -> Message:
    now = node.clock.now()

    def work(connection: sa.Connection) -> Message:
        outcome = success(request)
        if unknown := _unsubscribe(connection, ven.id, request, now):  # rule 336
            reason = f"this VEN has no report request {unknown!r}"
            outcome = schemas.Outcome(code=Code.INVALID_ID, description=reason, request_id=request.request_id)
        return schemas.CanceledReport(
            outcome=outcome, pending=_pending(connection, ven.id), ven_id=ven.ven_id
        )

    return await node.change(work)


async def updated_report(node: Node, ven: CachedVen, answer: schemas.UpdatedReport) -> Message:
    now = node.clock.now()

    def work(connection: sa.Connection) -> None:
        _outbox.remove_answered(connection, ven.id, UpdateReport, answer.outcome.request_id)
        if answer.cancel is not None:  # rule 328
            _unsubscribe(connection, ven.id, answer.cancel, now)

    await node.change(work)
    return schemas.Response(outcome=success(answer), ven_id=ven.ven_id)


def _unsubscribe(connection: sa.Connection, ven: int, request: CancelReport, now: datetime) -> list[str]:
    """Cancel them all, or return those that are unknown."""
    known = _subscriptions.of_ven(connection, ven)
    if unknown := [key for key in request.report_request_ids if key not in known]:
        return unknown[:5]
    queue = [queued for queued in _outbox.of_ven(connection, ven) if queued.is_a(UpdateReport)]
    for subscription in (known[key] for key in set(request.report_request_ids)):
        if subscription.closing:
            continue
        one_more = request.report_to_follow and subscription.due_at is not None  # rule 345
        _subscriptions.close(connection, subscription, now if one_more else None)
        if one_more or not request.report_to_follow:
            prefix = topic_prefix(subscription.id)
            _outbox.remove(connection, [queued for queued in queue if queued.request_id.startswith(prefix)])
    return []
