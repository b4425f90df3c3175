"""The EiReport service, for the reports that VENs offer."""

from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from ... import schemas
from ...schemas import CancelReport, CreateReport, Message, RegisterReport, ReportRequest, UpdateReport
from .._cluster._intake import NewReadings
from .._cluster._replica import Node
from .._errors import Rejected
from .._handlers import log
from .._model._reports import OPEN, StoredRequest, offers_by_specifier
from .._model._request_ids import new_request_id, topic_prefix
from .._model._settings import Settings
from .._model._ven_cache import CachedVen
from .._records import RequestState
from .._store import _outbox, _reports
from .._store._outbox import QueuedMessage
from . import _report_rules as rules
from ._rejection import failure, invalid_part_refusals, partly_rejected, success


async def register_report(node: Node, ven: CachedVen, message: RegisterReport) -> Message:
    reports, refusals = rules.sort_out_metadata(message.reports)
    refusals += invalid_part_refusals(message)
    outcome = success(message)
    if refusals:
        error = partly_rejected(refusals, len(reports), "reports")
        if not reports:
            raise error
        outcome, message = failure(message, error), replace(message, reports=tuple(reports))
    work = partial(_take_metadata, ven=ven, message=message, now=node.clock.now(), settings=node.settings)
    return schemas.RegisteredReport(outcome=outcome, requests=await node.change(work), ven_id=ven.ven_id)


def _take_metadata(
    connection: sa.Connection, ven: CachedVen, message: RegisterReport, now: datetime, settings: Settings
) -> tuple[ReportRequest, ...]:
    offers = offers_by_specifier(message.reports)
    is_new = _reports.save_offers(connection, ven.id, message)
    _outbox.release(connection, ven.id)
    running = [each for each in _reports.requests_of(connection, ven.id) if each.state in OPEN]
    for request in running:
        if request.report_request_id == message.report_request_id:
            _note_data(connection, request, now)
    running = [each for each in running if each.points]  # rule 306: requests for metadata go on
    if not is_new and rules.is_reply_lost(running, message):
        return tuple(each.request for each in running)

    reason = "the VEN sent new metadata"
    _reports.set_state(connection, running, RequestState.CANCELLED, now, reason)  # rule 306
    _withdraw(connection, ven.id, running)
    _reports.forget_old_requests(connection, ven.id, now)
    wanted = rules.requests_after_metadata(offers, running, now, settings)
    for each, origin in wanted:
        offer = offers[each.specifier_id]
        stored = _reports.add_request(connection, ven.id, each, offer, message.request_id, origin, now)
        # Some VENs ignore a request in the reply. This one goes out if neither an answer nor data comes.
        fallback = CreateReport(request_id=new_request_id(stored.id), requests=(each,), ven_id=ven.ven_id)
        _outbox.put(connection, ven.id, fallback, held_since=now)
    return tuple(each for each, _ in wanted)  # rule 344


def _withdraw(connection: sa.Connection, ven: int, requests: list[StoredRequest]) -> list[QueuedMessage]:
    """Take any oadrCreateReport for these out of the outbox."""
    withdrawn = [
        queued
        for queued in (_outbox.of_ven(connection, ven) if requests else ())
        if queued.is_a(CreateReport) and any(each.was_asked_in(queued.request_id) for each in requests)
    ]
    _outbox.remove(connection, withdrawn)
    return withdrawn


def _note_data(connection: sa.Connection, request: StoredRequest, now: datetime) -> None:
    if request.state == RequestState.REQUESTED:
        _withdraw(connection, request.ven, [request])
    if (state := rules.state_after_data(request)) != request.state:
        _reports.set_state(connection, [request], state, now)


def cancel(
    connection: sa.Connection, ven: CachedVen, request: StoredRequest, report_to_follow: bool, now: datetime
) -> None:
    _reports.set_state(connection, [request], RequestState.CANCELLED, now)
    withdrawn = _withdraw(connection, ven.id, [request])
    is_unsent = any(each.request_id == request.message_id and not each.attempts for each in withdrawn)
    if not is_unsent or ven.is_pushed_to:  # else the VEN never heard of it
        _outbox.put(connection, ven.id, _cancellation(ven, request, report_to_follow))


def _cancellation(ven: CachedVen, request: StoredRequest, report_to_follow: bool) -> CancelReport:
    return CancelReport(
        request_id=new_request_id(request.id),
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
        meant = [each for each in waiting if each.was_asked_in(outcome.request_id)]
        if (
            not meant
            and not listed
            and (queued := _outbox.remove_answered(connection, ven.id, CreateReport, outcome.request_id))
        ):
            meant = [each for each in waiting if each.was_asked_in(queued.request_id)]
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


async def update_report(node: Node, ven: CachedVen, message: UpdateReport) -> Message:
    requests = ven.steady_requests
    if requests is None or any(report.report_request_id not in requests for report in message.reports):
        requests = await _load_requests(node, ven, message)
    readings, refusals = NewReadings(ven), invalid_part_refusals(message)
    unsteady: dict[str, datetime] = {}  # the newest reading under each request that the data may change
    for report in message.reports:
        try:
            request = rules.check_report(report, requests.get(report.report_request_id), ven)
            samples = rules.samples_of(report, request.points)
        except Rejected as refusal:
            refusals.append(refusal)
            continue
        readings.add(samples, request.points, request.specifier_id)
        if not request.is_steady:
            unsteady[request.report_request_id] = samples[-1].start if samples else request.updated_at
    await readings.store(node)
    cancel = None
    if unsteady:  # a cancellation cannot ride on a refusal
        may_ride, now = not refusals and not ven.is_pushed_to, node.clock.now()
        cancel = await node.change_each(_advance_requests, _Arrival(ven, unsteady, may_ride, now))
    if refusals:
        taken = len(message.reports) + len(message.invalid_parts) - len(refusals)
        raise partly_rejected(refusals, taken, "reports")
    return schemas.UpdatedReport(outcome=success(message), cancel=cancel, ven_id=ven.ven_id)


async def _load_requests(node: Node, ven: CachedVen, message: UpdateReport) -> dict[str, StoredRequest]:
    if ven.steady_requests is None:
        ven.steady_requests = {}
    cache = ven.steady_requests  # if the VEN changes meanwhile, this is no longer its cache
    ids = {report.report_request_id for report in message.reports}
    requests = await node.database._read_each(_reports.requests_by_id, ids)
    cache.update((key, each) for key, each in requests.items() if each.is_steady and each.ven == ven.id)
    return requests


class _Arrival(NamedTuple):
    ven: CachedVen
    newest_by_request: dict[str, datetime]
    may_cancel_in_reply: bool
    now: datetime


def _advance_requests(connection: sa.Connection, arrivals: list[_Arrival]) -> list[CancelReport | None]:
    """Note that data has come under these requests. Return any cancellation to put into each reply."""
    found = _reports.requests_by_id(connection, [set(each.newest_by_request) for each in arrivals])
    replies = []
    for (ven, newest, may_cancel, now), requests in zip(arrivals, found, strict=True):
        cancel = None
        for key, request in requests.items():
            if request.state != RequestState.CANCELLED:
                _note_data(connection, request, now)
            elif unsent := _repeat_cancellation(
                connection, ven, request, newest[key], may_cancel and not cancel
            ):
                cancel = unsent
        replies.append(cancel)
    return replies


def _repeat_cancellation(
    connection: sa.Connection, ven: CachedVen, request: StoredRequest, newest: datetime, in_reply: bool
) -> CancelReport | None:
    """Tell a VEN that still reports under a cancelled request to stop. Return what goes into the reply."""
    prefix, queue = topic_prefix(request.id), _outbox.of_ven(connection, ven.id)
    waiting = [each for each in queue if each.is_a(CancelReport) and each.request_id.startswith(prefix)]
    if not waiting and rules.ignores_cancellation(request, newest):
        _outbox.put(connection, ven.id, _cancellation(ven, request, False))  # rule 335
    if not waiting or waiting[0].attempts or not in_reply:
        return None
    _outbox.remove(connection, waiting)
    cancellation = waiting[0].message()
    assert isinstance(cancellation, CancelReport)
    return cancellation  # rule 328
