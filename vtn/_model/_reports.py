"""What VENs offer to report, the requests made of them, and the values that come."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ...schemas import Code, Report, ReportRequest
from .._errors import Rejected
from .._records import ReportRequestRecord, RequestState
from ._request_ids import topic_prefix
from ._stored_forms import load_request
from ._validation import LONGEST_NAME, is_name

METADATA = "METADATA"  # rule 327
OPEN = (RequestState.REQUESTED, RequestState.ACTIVE)


class Sample(NamedTuple):
    r_id: str
    start: datetime
    duration: timedelta | None
    value: float | None
    quality: str | None
    details: dict[str, Any] | None


def offers_by_specifier(reports: Iterable[Report]) -> dict[str, Report]:
    """The offers by specifier. Some VENs split one over several reports, against rule 308."""
    offers: dict[str, Report] = {}
    for report in reports:
        earlier = offers.get(report.specifier_id, replace(report, points=()))
        points = {point.r_id: point for point in earlier.points}
        for point in report.points:
            if not (is_name(point.r_id) and is_name(report.specifier_id)) or report.specifier_id == METADATA:
                reason = (
                    f"an rID or reportSpecifierID must be 1 to {LONGEST_NAME} characters, and not {METADATA}"
                )
                raise Rejected(Code.INVALID_ID, reason)
            if points.setdefault(point.r_id, point) != point:  # rule 308
                raise Rejected(Code.INVALID_DATA, f"{report.specifier_id!r} describes {point.r_id!r} twice")
        if points:
            offers[report.specifier_id] = replace(earlier, points=tuple(points.values()))
    return offers


def has_ended(request: ReportRequest, now: datetime) -> bool:
    end = request.period.end if request.period and request.report_every else None
    return end is not None and end <= now  # rule 325


@dataclass(slots=True, kw_only=True)
class StoredRequest:
    id: int
    ven: int
    report_request_id: str
    origin: str | None
    message_id: str
    state: str
    reason: str | None
    specifier_id: str
    once: bool
    points: dict[str, list[int]]
    xml: bytes
    updated_at: datetime

    @property
    def request(self) -> ReportRequest:
        return load_request(self.xml)

    @property
    def is_steady(self) -> bool:
        """Whether data that comes under it changes nothing about it."""
        return self.state == RequestState.ACTIVE and not self.once

    def was_asked_in(self, request_id: str) -> bool:
        """Whether this is the ID of the message that it first went in, or of its fallback."""
        return request_id == self.message_id or request_id.startswith(topic_prefix(self.id))

    def record(self, ven_id: str, now: datetime) -> ReportRequestRecord:
        request = self.request
        over = self.state == RequestState.ACTIVE and has_ended(request, now)
        return ReportRequestRecord(
            ven_id=ven_id,
            report_request_id=self.origin or self.report_request_id,
            request=request,
            state=RequestState.COMPLETED if over else RequestState(self.state),
            reason=self.reason,
            automatic=self.origin is None,
        )
