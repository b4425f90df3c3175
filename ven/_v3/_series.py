"""Finds the data points that a report descriptor asks for, and their values in an event's intervals.

No I/O and no clock. Times are in microseconds.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...schemas import Profile, Quality, ReadingType, ReportType, ResourceStatus, Unit, UnitKind, v3
from ...schemas.v3._names import RESOURCE_PREFIX, fit_name, target_names
from ...schemas.v3._report_mapping import AGGREGATED, DataPoint, Sample, describe_point
from .._model._points import Point, is_bad
from .._model._records import MICROSECOND, ReadingLog, Row, from_micros

_HOUR = 3_600_000_000
_LEAST_COVERED = 0.8  # of an interval, for its value to be estimated and not called missing
_STATES = (
    ReportType.READING,
    ReportType.LEVEL,
    ReportType.STORED_ENERGY,
    ReportType.AVAILABLE_ENERGY_STORAGE,
)


class Window(NamedTuple):
    """One interval of a report."""

    interval_id: int
    start: int
    end: int


class Series(NamedTuple):
    """A data point as it is reported, which may be energy worked out from power, or the reverse."""

    point: Point
    reported_as: DataPoint


def as_data_point(point: Point) -> DataPoint:
    about = point.description
    return DataPoint(point.r_id, point.specifier, about.unit, about.report_type, about.reading_type)


def as_sample(point: Point, row: Row) -> Sample:
    """Return a reading as it was logged."""
    value = point.payload(row.value, row.quality).value
    assert isinstance(value, float | ResourceStatus)
    duration = point.every * MICROSECOND if point.is_interval else None
    return Sample(as_data_point(point), from_micros(row.start), duration, value, row.quality)


def find_series(descriptor: v3.ReportDescriptor, points: Iterable[Point], profile: Profile) -> list[Series]:
    """List what the VEN can report for a descriptor. Each resource's own kind of point goes first."""
    targets = target_names(descriptor.targets)
    names_resources = any(each.startswith(RESOURCE_PREFIX) for each in targets)
    points = list(points)
    chosen = [
        each for each in points if _is_named(_resource_of(each), targets) or _is_named(each.r_id, targets)
    ]
    points = chosen if chosen or names_resources else points
    direct = [Series(each, as_data_point(each)) for each in points]
    derived = [Series(each.point, form) for each in direct if (form := _derived_form(each))]
    found = [each for each in direct if _answers(each.reported_as, descriptor, profile)]
    covered = {_declared_resource(each.point) for each in found}
    found += [
        each
        for each in derived
        if _declared_resource(each.point) not in covered and _answers(each.reported_as, descriptor, profile)
    ]
    uses = Counter(_resource_of(each.point) for each in found)
    named = []
    for point, form in found:
        is_alone = uses[_resource_of(point)] == 1 and not _is_named(point.r_id, targets)
        name = _resource_of(point) if is_alone else point.r_id
        is_peak = descriptor.reading_type == "PEAK" and not point.is_interval
        reading_type = ReadingType.PEAK if is_peak else form.reading_type
        named.append(Series(point, form._replace(resource_name=name, reading_type=reading_type)))
    return named


def _is_named(name: str, targets: Sequence[str]) -> bool:
    return name in targets or fit_name(RESOURCE_PREFIX + name) in targets


def _declared_resource(point: Point) -> str | None:
    source = point.description.source
    return source.resource_ids[0] if source and source.resource_ids else None


def _resource_of(point: Point) -> str:
    return _declared_resource(point) or point.r_id


def _derived_form(series: Series) -> DataPoint | None:
    form, unit = series.reported_as, series.reported_as.unit
    if unit is None or form.report_type not in (ReportType.USAGE, ReportType.DEMAND):
        return None
    if unit.kind is UnitKind.REAL_POWER:
        return form._replace(unit=Unit.KWH, report_type=ReportType.USAGE)
    if unit.kind is UnitKind.REAL_ENERGY and series.point.is_interval:
        return form._replace(unit=Unit.KW, report_type=ReportType.DEMAND, reading_type=ReadingType.MEAN)
    return None


def _answers(form: DataPoint, descriptor: v3.ReportDescriptor, profile: Profile) -> bool:
    own = describe_point(form, profile)[0]
    wants_forecast = descriptor.reading_type == "FORECAST" or descriptor.historical is False
    if descriptor.units:
        fits_unit = descriptor.units.upper() == (own.units or "").upper()
    else:  # it must not get reactive energy, say, to add to the real
        fits_unit = own.payload_type not in ("USAGE", "DEMAND") or own.units in ("KWH", "KW", "THERMS")
    return (
        descriptor.payload_type in (own.payload_type, own.payload_type.removeprefix("x-"))
        and fits_unit
        and wants_forecast == (own.reading_type == "FORECAST")
    )


def sample_in(series: Series, window: Window, log: ReadingLog) -> Sample:
    """Return a series' value for one interval: a sum, a mean or the last state. None if it is missing."""
    point, form = series
    length = window.end - window.start
    rows = log.between(point.key, window.start - point.every + 1, window.end)
    good = [row for row in rows if not is_bad(row.quality)]
    overlaps = [min(row.start + point.every, window.end) - max(row.start, window.start) for row in good]
    covered, value = sum(overlaps) / length, None
    quality = next((row.quality for row in good if row.quality), None)
    if good and (point.is_status or (not point.is_interval and form.report_type in _STATES)):
        value, quality = as_sample(point, good[-1]).value, good[-1].quality
    elif covered >= _LEAST_COVERED:
        mean = sum(float(row.value) * each for row, each in zip(good, overlaps, strict=True)) / sum(overlaps)
        if form.reading_type == ReadingType.PEAK and not point.is_interval:
            mean = max(float(row.value) for row in good)
        value = round(_in_reported_unit(series, mean, length), 9)
        if covered < 1 or (point.is_interval and min(overlaps) < point.every):
            quality = Quality.UNCERTAIN
    return Sample(form, from_micros(window.start), length * MICROSECOND, value, quality, window.interval_id)


def _in_reported_unit(series: Series, mean: float, length: int) -> float:
    point, unit = series.point, series.point.description.unit
    if unit is None or unit == series.reported_as.unit:
        return mean * length / point.every if point.is_interval else mean
    if point.is_interval:
        return unit.convert(mean, Unit.KWH) * _HOUR / point.every
    return unit.convert(mean, Unit.KW) * length / _HOUR


def aggregate(samples: Sequence[Sample], profile: Profile) -> Sample:
    """Return the sum of several resources' samples for one interval. It is missing if any of them is."""
    first, total = samples[0], 0.0
    point = first.point._replace(r_id=AGGREGATED, resource_name=AGGREGATED)
    for each in samples:
        unit = each.point.unit
        if (
            not isinstance(each.value, float)
            or describe_point(each.point, profile)[0].units != describe_point(point, profile)[0].units
        ):
            return first._replace(point=point, value=first.value if len(samples) == 1 else None)
        total += (
            unit.convert(each.value, point.unit) if unit and point.unit and unit != point.unit else each.value
        )
    quality = next((each.quality for each in samples if each.quality), None)
    return first._replace(point=point, value=round(total, 9), quality=quality)
