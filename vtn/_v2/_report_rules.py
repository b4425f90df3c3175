"""The reports that VENs offer: what to ask for, and how to read what comes."""

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from typing import Any

from ...schemas import (
    Code,
    DataPoint,
    GreenButtonData,
    Period,
    RegisterReport,
    Report,
    ReportRequest,
    ReportValue,
    RequestedPoint,
    ResourceStatus,
)
from .._errors import Rejected
from .._model._reports import METADATA, Sample, StoredRequest, has_ended, offers_by_specifier
from .._model._settings import Settings
from .._model._validation import new_id
from .._model._ven_cache import StoredVen
from .._records import RequestState

_ZERO = timedelta(0)
_SECOND = timedelta(seconds=1)


def is_history(offer: Report) -> bool:
    return "HISTORY" in (offer.data_name or "")


def default_requests(offers: Iterable[Report], now: datetime, settings: Settings) -> list[ReportRequest]:
    """An endless request for each offer of telemetry, or several where its points differ in pace."""
    requests = []
    for offer in offers if settings.request_telemetry else ():
        by_pace: dict[timedelta, list[str]] = {}
        for point in () if is_history(offer) else offer.points:
            if point.sampling is not None or "TELEMETRY" in (offer.data_name or ""):
                by_pace.setdefault(_pace(point, settings), []).append(point.r_id)
        requests += [
            new_request(offer.specifier_id, r_ids, pace, pace, Period(start=_whole(now), duration=_ZERO))
            for pace, r_ids in by_pace.items()
        ]
    return requests


def _pace(point: DataPoint, settings: Settings) -> timedelta:
    fastest, slowest = (
        (point.sampling.min_period, point.sampling.max_period) if point.sampling else (_ZERO, _ZERO)
    )
    pace = settings.telemetry_interval or (fastest if fastest > _ZERO else settings.poll_interval)
    if slowest > _ZERO:
        pace = min(pace, slowest)
    return max(pace, fastest, _SECOND)  # rule 317


def _whole(moment: datetime) -> datetime:
    return moment.replace(microsecond=0)


def new_request(
    specifier_id: str, r_ids: Iterable[str], granularity: timedelta, every: timedelta, period: Period | None
) -> ReportRequest:
    return ReportRequest(
        report_request_id=new_id(),  # rule 322
        specifier_id=specifier_id,
        granularity=granularity,
        report_every=every,
        period=period,
        points=tuple(RequestedPoint(r_id=r_id) for r_id in r_ids),
    )


def draft_request(
    offer: Report,
    r_ids: Sequence[str],
    every: timedelta | None,
    granularity: timedelta | None,
    span: tuple[datetime | None, datetime | None],
    now: datetime,
) -> ReportRequest:
    """The operator's request, with what was left open filled in."""
    start, end = span
    if is_history(offer) and start is None:
        raise ValueError(f"{offer.specifier_id!r} is a history report: say from when, with start=")
    if not every and not is_history(offer) and (start or end or granularity):
        raise ValueError("a one-shot telemetry report has no period or granularity; give every= as well")
    period = None
    if every or start:  # rule 324
        start = _whole(start or now)
        if end is not None and end <= start:
            raise ValueError(f"the end, {end}, is not after the start")
        period = Period(start=start, duration=_ZERO if end is None else -((start - end) // _SECOND) * _SECOND)
    points = [point for point in offer.points if not r_ids or point.r_id in r_ids]
    if granularity is None:
        slowest = [
            point.sampling.max_period for point in points if point.sampling and point.sampling.max_period
        ]
        granularity = min([every, *slowest]) if every else _ZERO
    wanted = r_ids or [point.r_id for point in points]
    return new_request(offer.specifier_id, wanted, granularity, every or _ZERO, period)


def check_request(request: ReportRequest, offers: Mapping[str, Report]) -> None:
    """Whether a request stays within what was offered (rule 300), whichever party makes it."""
    every, granularity = request.report_every, request.granularity
    span = request.period.duration if request.period else _ZERO
    if not all(_ZERO <= each <= timedelta(days=36_500) for each in (every, granularity, span)):
        raise Rejected(Code.INVALID_DATA, "the request's durations must lie between zero and 100 years")
    if request.period and not 1970 <= request.period.start.year < 9000:
        raise Rejected(Code.INVALID_DATA, "the request's start must lie between the years 1970 and 9000")
    if request.specifier_id == METADATA:
        return
    offer = offers.get(request.specifier_id)
    if offer is None:  # rule 304
        known = ", ".join(map(repr, offers)) or "nothing"
        raise Rejected(Code.INVALID_ID, f"no report {request.specifier_id!r} is offered, but {known}")
    points = {point.r_id: point for point in offer.points}
    for r_id in (point.r_id for point in request.points):
        if r_id not in points:
            raise Rejected(Code.INVALID_ID, f"report {offer.specifier_id!r} has no data point {r_id!r}")
        rate = points[r_id].sampling
        if every and rate and not granularity and not rate.on_change:
            raise Rejected(Code.INVALID_DATA, f"{r_id!r} is not offered on change; give a granularity")
        if (
            every
            and rate
            and granularity
            and not rate.min_period <= granularity <= (rate.max_period or granularity)
        ):
            reason = f"{r_id!r} is sampled every {rate.min_period} to {rate.max_period}, not {granularity}"
            raise Rejected(Code.INVALID_DATA, reason)  # rule 317
    if every and granularity > every:
        raise Rejected(Code.INVALID_DATA, "the granularity exceeds the time between reports")  # rule 317
    if is_history(offer) and (every or granularity or request.period is None):  # rules 317, 324
        raise Rejected(Code.INVALID_DATA, "history comes once, as recorded, for a stated period")
    if offer.duration and (span if is_history(offer) else every) > offer.duration:  # rule 340
        raise Rejected(
            Code.INVALID_DATA, f"report {offer.specifier_id!r} holds only {offer.duration} of data"
        )


def sort_out_metadata(reports: Iterable[Report]) -> tuple[list[Report], list[Rejected]]:
    """Return the metadata reports that can be used, and why each of the others cannot."""
    taken, refusals = [], []
    offers: dict[str, Report] = {}
    for report in reports:
        earlier = offers.get(report.specifier_id)
        try:
            offers |= offers_by_specifier([earlier, report] if earlier else [report])
        except Rejected as refusal:
            refusals.append(refusal)
        else:
            taken.append(report)
    return taken, refusals


def is_reply_lost(running: Sequence[StoredRequest], message: RegisterReport) -> bool:
    """Whether all these requests went out in the reply to this same message, and none has arrived."""
    unheard = (message.request_id, RequestState.REQUESTED)
    return bool(running) and all((each.message_id, each.state) == unheard for each in running)


def requests_after_metadata(
    offers: Mapping[str, Report], ended: Iterable[StoredRequest], now: datetime, settings: Settings
) -> list[tuple[ReportRequest, str | None]]:
    """Return what to ask for, with its origin: the defaults, and the operator's requests that still fit."""
    wanted: list[tuple[ReportRequest, str | None]] = [
        (request, None) for request in default_requests(offers.values(), now, settings)
    ]
    for old in ended:
        if old.origin is not None and not has_ended(request := old.request, now):
            with contextlib.suppress(Rejected):
                check_request(request, offers)
                wanted.append((replace(request, report_request_id=new_id()), old.origin))
    return wanted


def check_report(report: Report, request: StoredRequest | None, ven: StoredVen) -> StoredRequest:
    """Return the request under which this VEN's data report comes. Raises Rejected if there is none."""
    if request is None or request.ven != ven.id:  # rule 304
        raise Rejected(Code.INVALID_ID, f"this VEN has no report request {report.report_request_id!r}")
    if report.specifier_id != request.specifier_id:
        raise Rejected(
            Code.INVALID_ID, f"that request is for {request.specifier_id!r}, not {report.specifier_id!r}"
        )
    return request


def state_after_data(request: StoredRequest) -> RequestState:
    """Return a request's state once data has come, which proves that it arrived, whatever the VEN said."""
    if request.state in (RequestState.CANCELLED, RequestState.COMPLETED):
        return RequestState(request.state)
    return RequestState.COMPLETED if request.once else RequestState.ACTIVE


def ignores_cancellation(request: StoredRequest, newest: datetime) -> bool:
    """Whether data this new, under a cancelled request, is more than a straggler."""
    return not request.once and newest > request.updated_at + request.request.report_every


def samples_of(report: Report, r_ids: Collection[str]) -> list[Sample]:
    """The values in a data report whose specifier has these data points."""
    samples = []
    try:
        for start, interval in report.timed_intervals():
            duration = interval.duration or None
            if duration is not None and duration < _ZERO:
                raise ValueError(f"the interval at {start} has a negative duration")
            for payload in interval.payloads:
                if isinstance(payload, ReportValue):
                    if payload.r_id not in r_ids:  # rule 304
                        raise Rejected(Code.INVALID_ID, f"the report has no data point {payload.r_id!r}")
                    samples.append(_sample(payload, start, duration))
                elif isinstance(payload, GreenButtonData) and r_ids:
                    samples.append(
                        Sample(next(iter(r_ids)), start, duration, None, None, {"feed": payload.feed})
                    )
                else:
                    raise Rejected(Code.COMPLIANCE_ERROR, f"the value at {start} has no rID")
    except ValueError as error:  # rules 314, 315
        raise Rejected(Code.INVALID_DATA, str(error)) from None
    return samples


def _sample(payload: ReportValue, start: datetime, duration: timedelta | None) -> Sample:
    details: dict[str, Any] = {}
    value = None
    if isinstance(payload.value, ResourceStatus):
        details["status"] = asdict(payload.value)
    elif math.isfinite(payload.value):
        value = payload.value
    if payload.confidence is not None:
        details["confidence"] = payload.confidence
    if payload.accuracy is not None and math.isfinite(payload.accuracy):
        details["accuracy"] = payload.accuracy
    return Sample(payload.r_id, start, duration, value, payload.quality, details or None)
