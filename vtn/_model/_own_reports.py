"""The VTN's own reports: their metadata, and when a VEN's request for one gets a sample or a report."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from ...schemas import DataPoint, Interval, Quality, Report, ReportRequest, ReportValue

_ZERO = timedelta(0)
_Row = tuple[datetime, float | None, str | None]


@dataclass(frozen=True, slots=True, kw_only=True)
class Offer:
    """One data point, which is a report of its own."""

    name: str
    point: DataPoint
    every: timedelta
    holds: timedelta

    @property
    def specifier_id(self) -> str:
        return f"{self.name}/{self.point.r_id}"

    @property
    def accumulates(self) -> bool:
        unit = self.point.unit
        return unit is not None and (unit.is_energy or unit.pulse_factor is not None)

    def metadata(self, now: datetime) -> Report:
        return Report(
            name=self.name if self.name.startswith("x-") else f"METADATA_{self.name}",  # rule 331
            specifier_id=self.specifier_id,
            points=(self.point,),
            duration=self.holds,  # rule 312
            created_at=now,
        )


@dataclass(frozen=True, slots=True)
class Step:
    report: Report | None
    due_at: datetime | None
    progress: dict[str, Any]


def first_due(request: ReportRequest, offer: Offer | None, now: datetime) -> datetime:
    if not request.report_every:  # rule 324
        return now
    start = max(request.period.start, now) if request.period else now  # rule 325
    return start + _spacing(request, offer) if offer and offer.accumulates else start


def next_due(request: ReportRequest, spacing: timedelta, due_at: datetime, now: datetime) -> datetime | None:
    """On the same grid, skipping whatever was missed while no node ran."""
    if not request.report_every:
        return None
    following = due_at + spacing * (max(now - due_at, _ZERO) // spacing + 1)
    end = request.period.end if request.period else None
    return None if end is not None and following > end else following


def take_sample(
    request: ReportRequest,
    offer: Offer,
    progress: dict[str, Any],
    value: float | None,
    due_at: datetime,
    now: datetime,
    *,
    closing: bool,
) -> Step:
    """One more sample, and the report if one is due with it."""
    spacing = _spacing(request, offer)
    at = due_at + spacing * (max(now - due_at, _ZERO) // spacing)
    start = at - spacing if offer.accumulates else at
    samples, taken = list(progress.get("samples", [])), progress.get("taken", 0) + 1
    on_change = bool(request.report_every) and not request.granularity
    if not on_change or "last" not in progress or progress["last"] != value:  # rule 317
        samples.append([start.isoformat(), value])
    following = None if closing else next_due(request, spacing, due_at, now)  # rule 345
    if following is not None and taken < request.report_every // spacing:
        return Step(None, following, {"samples": samples, "taken": taken, "last": value})
    rows: list[_Row] = [(datetime.fromisoformat(moment), each, None) for moment, each in samples]
    rows = rows or [(start, value, Quality.NO_NEW_VALUE)]  # rule 317
    return Step(_report(request, offer, rows, spacing, now), following, {"last": value})


def history_span(request: ReportRequest, now: datetime) -> tuple[datetime, datetime]:
    assert request.period is not None
    return request.period.start, request.period.end or now  # rule 325


def history(
    request: ReportRequest, offer: Offer, values: Iterable[tuple[datetime, float | None]], now: datetime
) -> list[Report]:
    start, end = history_span(request, now)
    rows: list[_Row] = [(at, value, None) for at, value in sorted(dict(values).items()) if start <= at < end]
    rows = rows or [(start, None, None)]
    return [
        _report(request, offer, rows[at : at + 1000], offer.every, now) for at in range(0, len(rows), 1000)
    ]


def _spacing(request: ReportRequest, offer: Offer | None) -> timedelta:
    if offer is None:
        return request.report_every
    return request.granularity if request.granularity and request.report_every else offer.every


def _report(
    request: ReportRequest, offer: Offer, rows: Sequence[_Row], spacing: timedelta, now: datetime
) -> Report:
    def interval(start: datetime, value: float | None, quality: str | None) -> Interval:
        payload = ReportValue(  # rule 318
            r_id=offer.point.r_id, value=value or 0.0, quality=Quality.BAD if value is None else quality
        )
        return Interval(
            start=start, duration=spacing if offer.accumulates else None, payloads=(payload,)
        )  # rule 342

    return Report(
        start=rows[0][0],  # rule 314
        intervals=tuple(interval(*row) for row in rows),
        report_request_id=request.report_request_id,
        specifier_id=request.specifier_id,
        name=offer.name,  # rule 313
        created_at=now,
    )
