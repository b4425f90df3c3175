"""The EiReport service, for the reports that VENs offer."""

import contextlib
from dataclasses import dataclass, field, replace
from datetime import datetime

import sqlalchemy as sa

from ... import schemas
from ...schemas import CancelReport, Code, CreateReport, Message, RegisterReport, ReportRequest, UpdateReport
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable, Rejected
from .._handlers import log
from .._model._reports import OPEN, has_ended, offers_by_specifier
from .._model._settings import Settings
from .._model._validation import new_id
from .._model._ven_cache import CachedVen
from .._records import Reading, RequestState
from .._store import _outbox, _readings, _reports
from .._store._readings import Batch
from .._store._reports import StoredRequest
from . import _report_rules as rules
from ._rejection import success


async def register_report(node: Node, ven: CachedVen, message: RegisterReport) -> Message:
    now = node.clock.now()
    requests = await node.change(
        lambda connection: _take_metadata(connection, ven.id, message, now, node.settings)
    )
    return schemas.RegisteredReport(outcome=success(message), requests=tuple(requests), ven_id=ven.ven_id)


def _take_metadata(
    connection: sa.Connection, ven: int, message: RegisterReport, now: datetime, settings: Settings
) -> list[ReportRequest]:
    offers = offers_by_specifier(message.reports)
    is_new = _reports.save_offers(connection, ven, message)
    _outbox.release(connection, ven)
    running = [each for each in _reports.requests_of(connection, ven) if each.state in OPEN]
    asked = [each for each in running if each.report_request_id == message.report_request_id]
    _note_delivery(connection, asked, now)
    running = [each for each in running if each.points]  # rule 306: requests for metadata go on
    if (
        not is_new
        and running
        and all(
            (each.message_id, each.state) == (message.request_id, RequestState.REQUESTED) for each in running
        )
    ):
        return [each.request for each in running]  # our reply was lost

    _reports.set_state(
        connection, running, RequestState.CANCELLED, now, "the VEN sent new metadata"
    )  # rule 306
    _withdraw(connection, ven, running)
    _reports.forget_old_requests(connection, ven, now)
    wanted: list[tuple[ReportRequest, str | None]] = [
        (request, None) for request in rules.default_requests(offers.values(), now, settings)
    ]
    for old in running:  # ask again for what the operator wanted, if it is still to be had
        if old.origin is not None and not has_ended(request := old.request, now):
            with contextlib.suppress(Rejected):
                rules.check_request(request, offers)
                wanted.append((replace(request, report_request_id=new_id()), old.origin))
    for request, origin in wanted:
        _reports.add_request(
            connection, ven, request, offers[request.specifier_id], message.request_id, origin, now
        )
    return [request for request, _ in wanted]  # rule 344


def _withdraw(
    connection: sa.Connection, ven: int, requests: list[StoredRequest]
) -> list[_outbox.QueuedMessage]:
    """Take any oadrCreateReport for these out of the outbox."""
    ids = {request.message_id for request in requests}
    if not any(map(_outbox.is_our_request_id, ids)):
        return []
    queue = [
        queued
        for queued in _outbox.of_ven(connection, ven)
        if queued.is_a(CreateReport) and queued.request_id in ids
    ]
    _outbox.remove(connection, queue)
    return queue


def _note_delivery(connection: sa.Connection, requests: list[StoredRequest], now: datetime) -> None:
    """Data proves that a request arrived, even from a VEN that never acknowledges one."""
    for request in requests:
        if request.state == RequestState.REQUESTED:
            _withdraw(connection, request.ven, [request])
        state = RequestState.COMPLETED if request.once else RequestState.ACTIVE
        if request.state in OPEN and request.state != state:
            _reports.set_state(connection, [request], state, now)


def cancel(
    connection: sa.Connection, ven: CachedVen, request: StoredRequest, report_to_follow: bool, now: datetime
) -> None:
    _reports.set_state(connection, [request], RequestState.CANCELLED, now)
    withdrawn = _withdraw(connection, ven.id, [request])
    if not withdrawn or withdrawn[0].attempts or ven.is_pushed_to:  # else the VEN never heard of it
        _outbox.put(connection, ven.id, _cancellation(ven, request, report_to_follow))


def _cancellation(ven: CachedVen, request: StoredRequest, report_to_follow: bool) -> CancelReport:
    return CancelReport(
        request_id=_outbox.new_request_id(request.id),
        report_request_ids=(request.report_request_id,),
        report_to_follow=report_to_follow,
        ven_id=ven.ven_id,
    )


async def created_report(node: Node, ven: CachedVen, answer: schemas.CreatedReport) -> Message:
    now, outcome = node.clock.now(), answer.outcome

    def work(connection: sa.Connection) -> None:
        waiting = [
            each for each in _reports.requests_of(connection, ven.id) if each.state == RequestState.REQUESTED
        ]
        listed = [each for each in waiting if each.report_request_id in answer.pending]  # rule 329
        meant = [each for each in waiting if each.message_id == outcome.request_id]
        if (
            not meant
            and not listed
            and (queued := _outbox.remove_answered(connection, ven.id, CreateReport, outcome.request_id))
        ):
            meant = [each for each in waiting if each.message_id == queued.request_id]
        _withdraw(connection, ven.id, listed + meant)
        unlisted = [each for each in meant if each not in listed]
        _reports.set_state(connection, listed + unlisted if outcome.ok else listed, RequestState.ACTIVE, now)
        if not outcome.ok:
            reason = f"{outcome.code} {outcome.description or ''}".strip()
            log.warning("VEN %r refused a report request: %.300r", ven.ven_id, reason)
            _reports.set_state(connection, unlisted, RequestState.REFUSED, now, reason)

    await node.change(work)
    return schemas.Response(outcome=success(answer), ven_id=ven.ven_id)


async def canceled_report(node: Node, ven: CachedVen, answer: schemas.CanceledReport) -> Message:
    await node.change(
        lambda connection: _outbox.remove_answered(
            connection, ven.id, CancelReport, answer.outcome.request_id
        )
    )
    return schemas.Response(outcome=success(answer), ven_id=ven.ven_id)


@dataclass(frozen=True, slots=True)
class _Update:
    ven: CachedVen
    message: UpdateReport
    now: datetime
    is_watched: bool


@dataclass(slots=True)
class _Receipt:
    batch: Batch = field(default_factory=lambda: Batch({}, {}))
    news: list[Reading] = field(default_factory=list)
    cancel: CancelReport | None = None
    error: Rejected | None = None
    changed_outbox: bool = False


async def update_report(node: Node, ven: CachedVen, message: UpdateReport) -> Message:
    update = _Update(ven, message, node.clock.now(), bool(node.handlers.readings))
    receipt = await node.database._writes.submit(_store_updates, update)
    if receipt.error is not None:
        raise receipt.error
    if receipt.news:
        node.handlers.notify(node.handlers.readings, receipt.news, ven.ven_id)
    if receipt.changed_outbox:
        with contextlib.suppress(DatabaseUnavailable):
            await node.catch_up()
    return schemas.UpdatedReport(outcome=success(message), cancel=receipt.cancel, ven_id=ven.ven_id)


def _store_updates(connection: sa.Connection, updates: list[_Update]) -> list[_Receipt]:
    ids = {report.report_request_id for update in updates for report in update.message.reports}
    requests = _reports.requests_by_id(connection, ids)
    receipts = []
    for update in updates:
        try:
            receipts.append(_receive(connection, update, requests))
        except Rejected as error:
            receipts.append(_Receipt(error=error))
    is_watched = any(update.is_watched for update in updates)
    news = _readings.store(connection, [receipt.batch for receipt in receipts], announce=is_watched)
    for receipt, readings in zip(receipts, news, strict=True):
        receipt.news = readings
    return receipts


def _receive(connection: sa.Connection, update: _Update, requests: dict[str, StoredRequest]) -> _Receipt:
    receipt = _Receipt()
    newest: dict[str, datetime] = {}
    for report in update.message.reports:  # every check comes before any write
        request = requests.get(report.report_request_id)
        if request is None or request.ven != update.ven.id:  # rule 304
            raise Rejected(Code.INVALID_ID, f"this VEN has no report request {report.report_request_id!r}")
        if report.specifier_id != request.specifier_id:
            reason = f"that request is for {request.specifier_id!r}, not {report.specifier_id!r}"
            raise Rejected(Code.INVALID_ID, reason)
        samples = rules.samples_of(report, request.points)
        receipt.batch.add(samples, request.points, request.specifier_id, update.ven.ven_id)
        if request.state != RequestState.ACTIVE or request.once:
            newest[request.report_request_id] = samples[-1].start if samples else request.updated_at
    for report_request_id, start in newest.items():
        request = requests[report_request_id]
        receipt.changed_outbox = True
        if request.state == RequestState.CANCELLED:
            _repeat_cancellation(connection, update.ven, request, start, receipt)
        else:
            _note_delivery(connection, [request], update.now)
    return receipt


def _repeat_cancellation(
    connection: sa.Connection, ven: CachedVen, request: StoredRequest, newest: datetime, receipt: _Receipt
) -> None:
    """Data under a cancelled request is kept, and the VEN is told (again) to stop."""
    prefix = _outbox.topic_prefix(request.id)
    queue = _outbox.of_ven(connection, ven.id)
    waiting = [
        queued for queued in queue if queued.is_a(CancelReport) and queued.request_id.startswith(prefix)
    ]
    if not waiting:
        if not request.once and newest > request.updated_at + request.request.report_every:  # not a straggler
            _outbox.put(connection, ven.id, _cancellation(ven, request, False))  # rule 335
    elif not waiting[0].attempts and receipt.cancel is None and not ven.is_pushed_to:
        cancellation = waiting[0].message()
        assert isinstance(cancellation, CancelReport)
        receipt.cancel = cancellation  # rule 328
        _outbox.remove(connection, waiting)
