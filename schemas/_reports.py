"""Reports: what is offered, what is asked for, and what is delivered."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated

from ._intervals import Interval, Period
from ._scalars import URI, one_of
from ._targets import Target
from ._units import ANY_UNIT, Unit
from ._vocabulary import ReadingType, ReportName, ReportType

_READING_TYPE = one_of("ReadingType", ReadingType, extensible=True)
_REPORT_TYPE = one_of("ReportType", ReportType, extensible=True)
_REPORT_NAME = one_of("ReportName", ReportName, extensible=True)


@dataclass(frozen=True, slots=True, kw_only=True)
class SamplingRate:
    """The range of periods at which a data point can be sampled."""

    min_period: Annotated[timedelta, "oadr:oadrMinPeriod"]
    max_period: Annotated[timedelta, "oadr:oadrMaxPeriod"]
    on_change: Annotated[bool, "oadr:oadrOnChange"] = False


@dataclass(frozen=True, slots=True, kw_only=True)
class DataPoint:
    """One quantity on offer in a metadata report."""

    r_id: Annotated[str, "ei:rID"]
    subject: Annotated[Target | None, "ei:reportSubject?"] = None
    source: Annotated[Target | None, "ei:reportDataSource?"] = None
    report_type: Annotated[str, "ei:reportType", _REPORT_TYPE] = ReportType.USAGE
    unit: Annotated[Unit | None, ANY_UNIT] = None
    reading_type: Annotated[str, "ei:readingType", _READING_TYPE] = ReadingType.DIRECT_READ
    market_context: Annotated[str | None, "emix:marketContext?", URI] = None
    sampling: Annotated[SamplingRate | None, "oadr:oadrSamplingRate?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """A report: either metadata, which has `points`, or data, which has `intervals`."""

    start: Annotated[datetime | None, "xcal:dtstart?/xcal:date-time"] = None
    duration: Annotated[timedelta | None, "xcal:duration?/xcal:duration"] = None
    intervals: Annotated[tuple[Interval, ...], "strm:intervals?/ei:interval+"] = ()
    report_id: Annotated[str | None, "ei:eiReportID?"] = None
    points: Annotated[tuple[DataPoint, ...], "oadr:oadrReportDescription*"] = ()
    report_request_id: Annotated[str, "ei:reportRequestID"] = "0"  # rule 311
    specifier_id: Annotated[str, "ei:reportSpecifierID"]
    name: Annotated[str | None, "ei:reportName?", _REPORT_NAME] = None
    created_at: Annotated[datetime, "ei:createdDateTime"]

    @property
    def data_name(self) -> str | None:
        """The name without its metadata prefix, as the data reports bear it."""
        return self.name and self.name.removeprefix("METADATA_").replace("x-METADATA_", "x-", 1)  # rule 313

    def timed_intervals(self) -> Iterator[tuple[datetime, Interval]]:
        """Yield each interval with its start, stated or inherited. Raises ValueError if it has neither."""
        inherited = self.start
        for position, interval in enumerate(self.intervals):
            start = interval.start or inherited  # rule 314
            if start is None:
                raise ValueError(f"interval {position} of report {self.specifier_id!r} has no start")
            yield start, interval
            try:
                inherited = start + interval.duration if interval.duration else None
            except OverflowError:
                raise ValueError(f"interval {position} of report {self.specifier_id!r} never ends") from None


@dataclass(frozen=True, slots=True, kw_only=True)
class RequestedPoint:
    """A data point that a report request asks for."""

    r_id: Annotated[str, "ei:rID"]
    unit: Annotated[Unit | None, ANY_UNIT] = None
    reading_type: Annotated[str, "ei:readingType", _READING_TYPE] = ReadingType.NOT_APPLICABLE  # rule 338


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportRequest:
    """A request for one of the reports on offer.

    `report_every` of zero asks for one report; `granularity` of zero, for changes or as recorded.
    """

    report_request_id: Annotated[str, "ei:reportRequestID"]
    specifier_id: Annotated[str, "ei:reportSpecifier/ei:reportSpecifierID"]
    granularity: Annotated[timedelta, "ei:reportSpecifier/xcal:granularity/xcal:duration"]
    report_every: Annotated[timedelta, "ei:reportSpecifier/ei:reportBackDuration/xcal:duration"]
    period: Annotated[Period | None, "ei:reportSpecifier/ei:reportInterval?"] = None
    points: Annotated[tuple[RequestedPoint, ...], "ei:reportSpecifier/ei:specifierPayload+"]
