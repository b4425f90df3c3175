"""One of the VTN's report requests, and what its next report holds. Times are in microseconds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

from ...schemas import Code, Interval, Quality, Report, ReportName, ReportRequest
from .._model._points import METADATA, Catalog, Offer, Point, controls_of, is_bad
from .._model._records import FOREVER, MICROSECOND, ReadingLog, Row, from_micros, to_micros
from .._types import Decline

_MOST_ROWS = 20_000  # read at once, where many rows make one interval


@dataclass(frozen=True, slots=True, kw_only=True)
class Subscription:
    """A report request that the VEN serves, and how far it has got."""

    request_id: str
    specifier: str
    r_ids: list[str]
    granularity: int
    every: int
    """Between reports; 0 for a single one."""
    start: int
    end: int
    due: int
    is_history: bool = False
    cursors: dict[str, int] | None = None
    """For each point's key, the last arrival that the VTN has acknowledged. None before `start`."""
    previous: dict[str, list[float | str | None]] = field(default_factory=dict)
    """The value and quality last sent, for reports on change."""
    behind: bool = False
    """It has readings that need not wait until the next report is due (rule 346)."""
    closing: bool = False
    """Cancelled, with one report to follow (rule 345)."""

    def rescheduled(self, now: int) -> "Subscription":
        due = self.start + ((now - self.start) // self.every + 1) * self.every
        return replace(self, due=min(due, self.end))


class Sample(NamedTuple):
    start: int
    point: Point
    value: float | str
    quality: str | None


class Delivery(NamedTuple):
    """A report's content, and the subscription once that is acknowledged: None if it is then done."""

    samples: list[Sample]
    span: int
    after: Subscription | None


def subscribe(request: ReportRequest, catalog: Catalog, now: int) -> Subscription:
    """Return the subscription for a request. Raises Decline if it cannot be served."""
    granularity, every = request.granularity // MICROSECOND, request.report_every // MICROSECOND
    length = request.period.duration // MICROSECOND if request.period else 0
    start = to_micros(request.period.start) if request.period else now
    end = min(start + length, FOREVER) if length else FOREVER  # rule 325
    if min(granularity, every, length) < 0:
        raise Decline(Code.INVALID_DATA, "a duration is negative")
    asked = Subscription(
        request_id=request.report_request_id,
        specifier=request.specifier_id,
        r_ids=list(dict.fromkeys(point.r_id for point in request.points)),
        granularity=granularity,
        every=every,
        start=start,
        end=end,
        due=start if every else now,  # rule 324
    )
    if request.specifier_id == METADATA:  # rule 308
        return asked
    offer = catalog.offers.get(request.specifier_id)
    if offer is None:  # rule 304
        raise Decline(Code.INVALID_ID, f"no report {request.specifier_id!r} is on offer")
    if unknown := [each for each in asked.r_ids if each not in offer.points]:
        raise Decline(Code.INVALID_ID, f"the report {offer.specifier!r} has no data point {unknown[0]!r}")
    held, period = offer.held // MICROSECOND, offer.sample.every
    if offer.name == ReportName.HISTORY_USAGE or (offer.name.startswith("x-") and not every and end <= now):
        if every:  # rule 324
            raise Decline(Code.INVALID_DATA, "history is sent once, so reportBackDuration must be 0")
        if length > held:  # rule 340
            raise Decline(Code.INVALID_DATA, f"the VEN holds {offer.held} of history")
        return replace(asked, is_history=True, start=start if request.period else 0, end=min(end, now + 1))
    if every > held:  # rule 340
        raise Decline(Code.INVALID_DATA, f"the VEN holds {offer.held} of readings")
    if every and granularity:  # rule 317
        if not period <= granularity <= min(every, offer.slowest // MICROSECOND):
            bounds = f"from {period * MICROSECOND} to {offer.slowest}"
            raise Decline(Code.INVALID_DATA, f"granularity must be {bounds}, and within reportBackDuration")
        if offer.sample.is_interval and granularity % period:
            raise Decline(Code.INVALID_DATA, f"granularity must be a multiple of {period * MICROSECOND}")
        if granularity < every:
            return replace(asked, due=min(start + every, end))
    return asked


def one_shot_delivery(
    points: list[Point], log: ReadingLog, fresh: Mapping[str, tuple[float | str, str | None]], now: int
) -> Delivery:
    """Return one value for each point: just read if we have that, or else the newest (rules 324, 337)."""
    samples = []
    for point in points:
        if point.r_id in fresh:
            samples.append(Sample(_millisecond(now), point, *fresh[point.r_id]))
        elif row := log.newest(point.key):
            samples.append(_sample(point, row))
        else:
            samples.append(_placeholder(point, _millisecond(now) - point.every * point.is_interval))
    return Delivery(samples, _span(points[0]), None)


def history_delivery(request: Subscription, points: list[Point], log: ReadingLog, limit: int) -> Delivery:
    pages = {point.r_id: log.between(point.key, request.start, request.end, limit + 1) for point in points}
    cut = min((rows[-1].start for rows in pages.values() if len(rows) > limit), default=FOREVER)
    samples = [_sample(point, row) for point in points for row in pages[point.r_id] if row.start < cut]
    if not samples:
        samples = [_placeholder(points[0], request.start or request.end - 1)]
    after = None if cut == FOREVER else replace(request, start=cut)
    return Delivery(_with_every_point(samples, points, log), _span(points[0]), after)


def periodic_delivery(
    request: Subscription, points: list[Point], log: ReadingLog, limit: int, now: int
) -> Delivery:
    assert request.cursors is not None
    ending = request.closing or now >= request.end
    period, is_interval = points[0].every, points[0].is_interval
    step = max(request.granularity, period)
    most = min(limit * (step // period), max(_MOST_ROWS, 2 * step // period))
    cursors, previous, more = dict(request.cursors), dict(request.previous), False
    samples: list[Sample] = []
    for point in points:
        rows = log.arrived_after(point.key, cursors[point.key], most + 1)
        taken = _with_same_controls(rows[:most]) if point.is_status else rows[:most]
        more |= len(taken) < len(rows)
        if is_interval and step > period:
            taken = _rows_of_whole_steps(point, taken, rows[len(taken) :], log, step, ending)
            more &= bool(taken)
        if taken:
            cursors[point.key] = taken[-1].seq
        wanted = [row for row in taken if row.start < request.end]
        if is_interval and step > period:
            samples += [
                _summed_sample(point, log, start, step)
                for start in {r.start - r.start % step for r in wanted}
            ]
        elif request.granularity or is_interval:
            samples += [_sample(point, row) for row in wanted if row.start % step < period]
        else:
            samples += _changed_samples(point, wanted, previous, now, owed=now >= request.due and not more)
    if request.closing and not samples:
        return one_shot_delivery(points, log, {}, now)
    after = replace(request, cursors=cursors, previous=previous, behind=more)
    done = request.closing or (ending and not more)
    return Delivery(
        _with_every_point(samples, points, log)
        if samples and step == period and request.granularity
        else samples,
        step * is_interval,
        None if done else after.rescheduled(now) if now >= request.due else after,
    )


def report_of(delivery: Delivery, request: Subscription, offer: Offer, now: int) -> Report:
    span = delivery.span * MICROSECOND or None  # rule 342
    ordered = sorted(delivery.samples, key=lambda each: (each.start, each.point.r_id))  # rule 314
    intervals = tuple(
        Interval(
            start=from_micros(start),
            duration=span,
            payloads=tuple(each.point.payload(each.value, each.quality) for each in samples),
        )
        for start, samples in groupby(ordered, key=lambda each: each.start)
    )
    return Report(
        start=intervals[0].start,
        intervals=intervals,
        report_request_id=request.request_id,
        specifier_id=request.specifier,
        name=offer.name,  # rule 313
        created_at=from_micros(now),
    )


def _changed_samples(
    point: Point, rows: Iterable[Row], previous: dict[str, list[float | str | None]], now: int, *, owed: bool
) -> list[Sample]:
    """Return the samples of a report on change (rule 317)."""
    samples = []
    for row in rows:
        if previous.get(point.r_id) != [row.value, row.quality]:
            previous[point.r_id] = [row.value, row.quality]
            samples.append(_sample(point, row))
    if samples or not owed:
        return samples
    value, quality = previous.get(point.r_id) or (None, None)
    if value is None or is_bad(str(quality)):
        return [_placeholder(point, _millisecond(now))]
    return [Sample(_millisecond(now), point, value, Quality.NO_NEW_VALUE)]


def _with_same_controls(rows: list[Row]) -> list[Row]:
    """Return the rows up to a change in which controls a status has, which starts a new report (rule 334)."""
    return list(next(groupby(rows, key=lambda row: controls_of(row.value)), (None, ()))[1])


def _rows_of_whole_steps(
    point: Point, rows: list[Row], later: list[Row], log: ReadingLog, step: int, ending: bool
) -> list[Row]:
    """Return the rows up to the first whose step is still filling, or is cut by the size of the report."""
    newest = log.newest(point.key)
    complete_to = FOREVER if ending or newest is None else newest.start + point.every
    for position, row in enumerate(rows):
        if (row.start // step + 1) * step > complete_to:
            return rows[:position]
        if position and later and row.start // step == later[0].start // step != rows[0].start // step:
            return rows[:position]
    return rows


def _summed_sample(point: Point, log: ReadingLog, start: int, step: int) -> Sample:
    good = [row for row in log.between(point.key, start, start + step) if not is_bad(row.quality)]
    if not good:
        return _placeholder(point, start)
    quality = next((row.quality for row in good if row.quality), None)
    if len(good) * point.every < step:
        quality = Quality.UNCERTAIN_SUB_NORMAL
    return Sample(start, point, sum(float(row.value) for row in good), quality)


def _with_every_point(samples: list[Sample], points: list[Point], log: ReadingLog) -> list[Sample]:
    """Add a sample for each point that has none (rule 318): a value that we hold, or else a placeholder."""
    present = {each.point.r_id for each in samples}
    last = max(each.start for each in samples)
    for point in points:
        if point.r_id not in present:
            held = log.between(point.key, last, last + 1)
            samples.append(_sample(point, held[0]) if held else _placeholder(point, last))
    return samples


def _sample(point: Point, row: Row) -> Sample:
    return Sample(row.start, point, row.value, row.quality)


def _placeholder(point: Point, start: int) -> Sample:
    return Sample(start, point, *point.stored(None))


def _span(point: Point) -> int:
    return point.every * point.is_interval


def _millisecond(micros: int) -> int:
    return micros - micros % 1000
