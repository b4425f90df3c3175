"""Routes for report requests and readings."""

from datetime import datetime
from typing import Annotated

from pydantic import AwareDatetime, BeforeValidator, Field

from ...schemas import Report, ResourceStatus
from .._records import ReportRequestRecord, RequestState
from .._rest._app import RestApp
from .._vtn import Vtn
from ._fields import Duration, Input, Items, Limit, Output, items

_UnitName = Annotated[str | None, BeforeValidator(lambda unit: unit and str(unit)), Field(examples=["kWh"])]


class Sampling(Output):
    min_period: Duration
    max_period: Duration
    on_change: bool


class OfferedPoint(Output):
    r_id: str
    unit: _UnitName
    report_type: str
    reading_type: str
    sampling: Sampling | None


class OfferedReport(Output):
    specifier_id: str
    name: str | None
    holds: Duration | None
    points: list[OfferedPoint]


class NewReportRequest(Input):
    """With `every` it is periodic. Without, it comes once: present values, or history from `start`."""

    specifier_id: str = Field(description="One that the VEN offers, or METADATA.")
    r_ids: list[str] = Field([], description="All of the report's data points, if left out.")
    every: Duration | None = None
    granularity: Duration | None = Field(None, description="PT0S asks for changes only.")
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None


class ReportRequest(Output):
    ven_id: str
    report_request_id: str
    specifier_id: str
    r_ids: list[str]
    every: Duration | None
    granularity: Duration
    start: datetime | None
    end: datetime | None
    state: RequestState
    reason: str | None
    automatic: bool


class ReportCancellation(Input):
    report_to_follow: bool = False


class Reading(Output):
    ven_id: str
    specifier_id: str
    r_id: str
    start: datetime
    duration: Duration | None
    value: float | None
    unit: _UnitName
    report_type: str
    reading_type: str
    quality: str | None
    status: ResourceStatus | None
    confidence: int | None
    accuracy: float | None
    sequence: int


def _offer(report: Report) -> OfferedReport:
    points = [OfferedPoint.model_validate(point) for point in report.points]
    return OfferedReport(
        specifier_id=report.specifier_id, name=report.data_name, holds=report.duration, points=points
    )


def _request(record: ReportRequestRecord) -> ReportRequest:
    request, period = record.request, record.request.period
    return ReportRequest(
        ven_id=record.ven_id,
        report_request_id=record.report_request_id,
        specifier_id=request.specifier_id,
        r_ids=[point.r_id for point in request.points],
        every=request.report_every or None,
        granularity=request.granularity,
        start=period.start if period else None,
        end=period.end if period else None,
        state=record.state,
        reason=record.reason,
        automatic=record.automatic,
    )


def add_routes(api: RestApp, vtn: Vtn) -> None:
    @api.route("GET", "/vens/{ven_id}/reports", tag="reports")
    async def offered_reports(ven_id: str) -> Items[OfferedReport]:
        """List the reports that a VEN offers."""
        return items(await vtn.offered_reports(ven_id), _offer)

    @api.route("POST", "/vens/{ven_id}/report-requests", status=201, tag="reports")
    async def request_report(ven_id: str, body: NewReportRequest) -> ReportRequest:
        """Ask a VEN for a report."""
        return _request(await vtn.request_report(ven_id, **dict(body)))

    @api.route("GET", "/vens/{ven_id}/report-requests", tag="reports")
    async def report_requests(ven_id: str) -> Items[ReportRequest]:
        """List what a VEN has been asked for under its present registration."""
        return items(await vtn.report_requests(ven_id), _request)

    @api.route("POST", "/vens/{ven_id}/report-requests/{report_request_id}/cancel", tag="reports")
    async def cancel_report(
        ven_id: str, report_request_id: str, body: ReportCancellation | None = None
    ) -> ReportRequest:
        """End a report request, perhaps with one last report."""
        last = body is not None and body.report_to_follow
        return _request(await vtn.cancel_report(ven_id, report_request_id, report_to_follow=last))

    @api.route("GET", "/readings", tag="reports")
    async def readings(
        ven_id: str | None = None,
        r_id: str | None = None,
        specifier_id: str | None = None,
        start: AwareDatetime | None = None,
        end: AwareDatetime | None = None,
        limit: Limit = 1000,
        cursor: str | None = None,
    ) -> Items[Reading]:
        """List readings: one data point after another, each in order of time."""
        page = await vtn.readings(
            ven_id, r_id=r_id, specifier_id=specifier_id, start=start, end=end, limit=limit, cursor=cursor
        )
        return items(page, Reading.model_validate)

    @api.route("GET", "/readings/changes", tag="reports")
    async def readings_since(
        after: Annotated[int, Field(ge=0, lt=2**63)] = 0, limit: Limit = 1000
    ) -> Items[Reading]:
        """List what was stored or corrected after the reading with this `sequence`, with no gap."""
        return items(await vtn.readings_since(after, limit=limit), Reading.model_validate)

    @api.route("GET", "/vens/{ven_id}/latest-readings", tag="reports")
    async def latest_readings(ven_id: str) -> Items[Reading]:
        """List the newest reading of each of a VEN's data points."""
        return items(await vtn.latest_readings(ven_id), Reading.model_validate)
