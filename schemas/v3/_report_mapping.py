"""Readings and opts between Negawatt's data points and OpenADR 3's reports.

Settlement takes every reading under a site's rID as its metered load. One 3.x resource may report energy,
voltage, a baseline and a forecast for the same interval, so only measured `USAGE` gets the resource's bare
name, and each other payload gets an rID of its own.
"""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from .._intervals import ResourceStatus
from .._namespaces import Profile
from .._units import Unit, UnitKind
from .._vocabulary import Opt, Quality, ReadingType, ReportType
from ._event_mapping import OPT_PAYLOAD
from ._names import fit_name
from ._objects import (
    Event,
    Interval,
    IntervalPeriod,
    Program,
    Report,
    ReportedResource,
    ReportPayloadDescriptor,
    ValuesMap,
)
from ._timing import Schedule, place_intervals, split_evenly
from ._units import Convert, read_unit, write_unit
from ._values import NO_TIME, TEXT, add_duration

AGGREGATED = "AGGREGATED_REPORT"
SPECIFIER = "openadr3"  # for the points of a VEN that names none
_QUALITY = "DATA_QUALITY"
_STATE = "OPERATING_STATE"
_OPTED_OUT = ("IDLE_OPTED_OUT", "RUNNING_OPTED_OUT")

_REPORT_TYPES = {
    "USAGE": ReportType.USAGE,
    "DEMAND": ReportType.DEMAND,
    "READING": ReportType.READING,
    "BASELINE": ReportType.BASELINE,
    "DELTA_USAGE": ReportType.DELTA_USAGE,
    "SETPOINT": ReportType.SET_POINT,
    "SIMPLE_LEVEL": ReportType.LEVEL,
    "UP_REGULATION_AVAILABLE": ReportType.UP_REGULATION_CAPACITY,
    "DOWN_REGULATION_AVAILABLE": ReportType.DOWN_REGULATION_CAPACITY,
    "REGULATION_SETPOINT": ReportType.REGULATION_SETPOINT,
    _STATE: ReportType.RESOURCE_STATUS,
}
_READING_TYPES = {
    "DIRECT_READ": ReadingType.DIRECT_READ,
    "ESTIMATED": ReadingType.ESTIMATED,
    "SUMMED": ReadingType.SUMMED,
    "MEAN": ReadingType.MEAN,
    "AVERAGE": ReadingType.MEAN,
    "PEAK": ReadingType.PEAK,
    "FORECAST": ReadingType.PROJECTED,
}
_UNITS_OF_LOAD = {"USAGE": ("KWH", "KVAH", "KVARH", "THERMS"), "DEMAND": ("KW", "KVA", "KVAR")}
_REAL_LOAD = (UnitKind.REAL_ENERGY, UnitKind.REAL_POWER)
_QUALITIES: dict[object, Quality | None] = {
    "OK": None,
    "ESTIMATED": Quality.UNCERTAIN,
    "MISSING": Quality.NO_VALUE,
}


class DataPoint(NamedTuple):
    """A series of readings, in 2.0b's terms. `resource_name` is its 3.x resource, by default its rID."""

    r_id: str
    specifier_id: str
    unit: Unit | None
    report_type: str
    reading_type: str
    resource_name: str | None = None


class Sample(NamedTuple):
    """One reading. `value` is None where it is missing. `interval_id` is that of the event's interval."""

    point: DataPoint
    start: datetime
    duration: timedelta | None
    value: float | ResourceStatus | None
    quality: str | None = None
    interval_id: int | None = None


class EvenSeries(NamedTuple):
    """Readings of good quality that follow one another, each lasting `step`."""

    point: DataPoint
    start: datetime
    step: timedelta
    values: list[float]


class OptAnswer(NamedTuple):
    """An answer to an event, for one resource or (with None) the whole VEN. Foreign VENs name no version."""

    opt: Opt
    resource_name: str | None = None
    modification_number: int | None = None
    code: int | None = None
    reason: str | None = None


def describe_point(point: DataPoint, profile: Profile) -> tuple[ReportPayloadDescriptor, Convert]:
    """Return a point's descriptor, and the function that brings its values into the descriptor's units."""
    kind = point.report_type
    is_power = point.unit is not None and point.unit.is_power
    if kind == ReportType.AVERAGE_DEMAND or (kind == ReportType.USAGE and is_power):
        kind = ReportType.DEMAND
    payload_type = _name_in_3x(kind, _REPORT_TYPES)
    units, currency, convert = write_unit(point.unit, profile)
    if currency:  # a report's descriptor has no member for it
        units, convert = str(point.unit), float
    if payload_type in _UNITS_OF_LOAD and units not in _UNITS_OF_LOAD[payload_type]:
        payload_type = f"x-{point.report_type}"  # a voltage, say, is not usage in 3.x
    reading_type = None if payload_type == _STATE else _name_in_3x(point.reading_type, _READING_TYPES)
    return ReportPayloadDescriptor(payload_type=payload_type, reading_type=reading_type, units=units), convert


def build_reports(
    samples: Iterable[Sample], profile: Profile, *, event: Event, client_name: str, name_points: bool
) -> list[Report]:
    """Return the reports that carry `samples` as answers to `event`.

    A report has one descriptor for each payload type, so points that differ in it go in separate reports.
    With `name_points`, each point's own names go in `x-negawatt`, so that it keeps them across versions.
    """
    series: dict[DataPoint, list[Sample]] = {}
    for sample in samples:
        series.setdefault(sample.point, []).append(sample)
    batches: list[tuple[dict[str, ReportPayloadDescriptor], list[ReportedResource], dict[str, Any]]] = []
    for point, own in series.items():
        descriptor, convert = describe_point(point, profile)
        kind, name = descriptor.payload_type, fit_name(point.resource_name or point.r_id)
        for descriptors, resources, names in batches:  # noqa: B007 (the batch that is found is used below)
            if descriptors.get(kind, descriptor) == descriptor and name not in names:
                break
        else:
            descriptors, resources, names = {}, [], {}
            batches.append((descriptors, resources, names))
        descriptors[kind] = descriptor
        intervals = (_write_interval(position, sample, kind, convert) for position, sample in enumerate(own))
        resources.append(ReportedResource(name=name, intervals=tuple(intervals)))
        names[name] = [point.r_id, point.specifier_id, str(point.report_type), str(point.reading_type)]
    return [
        Report(
            program_id=event.program_id,
            event_id=event.id or "",
            client_name=fit_name(client_name),
            payload_descriptors=tuple(descriptors.values()),
            resources=tuple(resources),
            extension={"points": names} if name_points else None,
        )
        for descriptors, resources, names in batches
    ]


def read_samples(
    report: Report,
    profile: Profile,
    *,
    now: datetime,
    event: Event | None = None,
    schedule: Schedule | None = None,
    program: Program | None = None,
) -> Iterator[Sample]:
    """Yield a report's readings. One whose time is unknown, or that is neither a number nor a state, is none.

    `event`, its `schedule` and `program` supply the times and units that the report leaves out.
    """
    declared = _list_descriptors(report, event, program)
    for resource in report.resources:
        points: dict[tuple[str, bool], tuple[DataPoint, Convert]] = {}
        for interval, start, duration in _place_reported(resource, schedule, now):
            quality = _read_quality(interval)
            for payload in interval.payloads:
                if payload.type in (_QUALITY, OPT_PAYLOAD) or not payload.values:
                    continue
                parts = [(start, duration)]
                if len(payload.values) > 1:
                    end = duration and add_duration(start, duration)
                    if not end:
                        continue
                    parts = [(a, b - a) for a, b in split_evenly(start, end, len(payload.values))]
                for (begins, stated), value in zip(parts, payload.values, strict=True):
                    length = _in_whole_seconds(begins, stated)
                    key = payload.type, begins > now
                    if key not in points:
                        points[key] = _read_point(report, resource.name, *key, declared, profile)
                    point, convert = points[key]
                    if type(value) is float or type(value) is int:
                        # The placeholder of a missing value must never be settled as a reduction.
                        number = None if quality is Quality.NO_VALUE else convert(value)
                        yield Sample(point, begins, length, number, quality, interval.id)
                    elif payload.type == _STATE and isinstance(value, str):
                        status = ResourceStatus(
                            online="ERROR" not in value, manual_override=value in _OPTED_OUT
                        )
                        yield Sample(point, begins, length, status, quality, interval.id)


def read_even_series(
    report: Report, profile: Profile, *, now: datetime, event: Event | None, program: Program | None
) -> list[EvenSeries] | None:
    """Return what `read_samples` would, at less cost, or None unless the report is of the usual kind.

    That has one period for each resource, and intervals in the past that hold one number of one type.
    """
    found = []
    for resource in report.resources:
        period, intervals = resource.period, resource.intervals
        if not (period and intervals and intervals[0].payloads):
            return None
        start, step, kind = period.start, period.duration, intervals[0].payloads[0].type
        if (
            start is None
            or start == NO_TIME
            or type(step) is not timedelta
            or kind in (_QUALITY, OPT_PAYLOAD)
        ):
            return None
        if step.days or step.microseconds or not step or now - start < step * (len(intervals) - 1):
            return None
        numbers = []
        for interval in intervals:
            if interval.period or len(interval.payloads) != 1:
                return None
            payload = interval.payloads[0]
            if payload.type != kind or len(payload.values) != 1:
                return None
            number = payload.values[0]
            if type(number) is not float and type(number) is not int:
                return None
            numbers.append(number)
        declared = _list_descriptors(report, event, program)
        point, convert = _read_point(report, resource.name, kind, False, declared, profile)
        found.append(EvenSeries(point, start, step, list(map(convert, numbers))))
    return found


def _list_descriptors(report: Report, event: Event | None, program: Program | None) -> list[Any]:
    asked = event.report_descriptors if event else ()
    return [*report.payload_descriptors, *asked, *(program.payload_descriptors if program else ())]


def build_opt_report(answer: OptAnswer, *, event: Event, client_name: str) -> Report:
    """Return the report that answers an event which asks for `x-OPT`."""
    interval = Interval(id=0, payloads=(ValuesMap(type=OPT_PAYLOAD, values=(str(answer.opt),)),))
    details = {"modificationNumber": answer.modification_number, "code": answer.code, "reason": answer.reason}
    return Report(
        program_id=event.program_id,
        event_id=event.id or "",
        client_name=fit_name(client_name),
        payload_descriptors=(ReportPayloadDescriptor(payload_type=OPT_PAYLOAD),),
        resources=(
            ReportedResource(name=fit_name(answer.resource_name or AGGREGATED), intervals=(interval,)),
        ),
        extension={name: value for name, value in details.items() if value is not None} or None,
    )


def read_opts(report: Report) -> list[OptAnswer]:
    """List a report's answers, the last for each resource: its `x-OPT`, or a state of having opted out."""
    extension = report.extension or {}
    version, code, reason = (extension.get(name) for name in ("modificationNumber", "code", "reason"))
    opts: dict[str, Opt] = {}
    for resource in report.resources:
        for payload in (payload for interval in resource.intervals for payload in interval.payloads):
            for value in payload.values:
                if payload.type == OPT_PAYLOAD and value in (Opt.IN, Opt.OUT):
                    opts[resource.name] = Opt(str(value))
                elif payload.type == _STATE and value in _OPTED_OUT:
                    opts[resource.name] = Opt.OUT
    return [
        OptAnswer(
            opt,
            None if name == AGGREGATED else name,
            version if type(version) is int and 0 <= version < 2**32 else None,
            code if type(code) is int and 100 <= code < 1000 else None,
            reason if type(reason) is str else None,
        )
        for name, opt in opts.items()
    ]


def _in_whole_seconds(start: datetime, duration: timedelta | None) -> timedelta | None:
    """Return a length as a reading holds it: with no fraction, and a month as long as the calendar has it."""
    if duration is None or (type(duration) is timedelta and not duration.microseconds):
        return duration
    end = add_duration(start, duration) or start
    return timedelta(seconds=round((end - start).total_seconds())) or None


def _name_in_3x(name: str, table: dict[str, Any]) -> str:
    standard = next((key for key, each in table.items() if each == name), None)
    return standard or fit_name(name if name.startswith("x-") else f"x-{name}")


def _name_in_2b(name: str, table: dict[str, Any], words: Iterable[str]) -> str:
    bare = name.removeprefix("x-")
    return table.get(name) or (bare if name != bare and bare in set(words) else f"x-{bare}")


def _write_interval(position: int, sample: Sample, payload_type: str, convert: Convert) -> Interval:
    value: float | str
    if isinstance(sample.value, ResourceStatus):
        status = sample.value
        value = "ERROR" if not status.online else "RUNNING_OPTED_OUT" if status.manual_override else "NORMAL"
    else:
        value = 0 if sample.value is None else convert(sample.value)
    payloads = [ValuesMap(type=payload_type, values=(value,))]
    if quality := _write_quality(Quality.NO_VALUE if sample.value is None else sample.quality):
        payloads.append(ValuesMap(type=_QUALITY, values=(quality,)))
    return Interval(
        id=position if sample.interval_id is None else sample.interval_id,
        period=IntervalPeriod(start=sample.start, duration=sample.duration or timedelta(0)),
        payloads=tuple(payloads),
    )


def _write_quality(quality: str | None) -> str | None:
    if quality is None or quality.startswith(("Quality Good", "Quality Limit")):
        return None
    if quality == Quality.NO_VALUE:
        return "MISSING"
    return "ESTIMATED" if quality.startswith(("Quality Uncertain", "No New Value")) else "BAD"


def _read_quality(interval: Interval) -> Quality | None:
    """Return the worst quality that the interval states. One that is not known counts as bad."""
    found = {
        _QUALITIES.get(value, Quality.BAD)
        for payload in interval.payloads
        if payload.type == _QUALITY
        for value in payload.values
    }
    if not found:
        return None
    return next((each for each in (Quality.NO_VALUE, Quality.BAD, Quality.UNCERTAIN) if each in found), None)


def _read_point(
    report: Report,
    resource: str,
    payload_type: str,
    is_future: bool,
    declared: Sequence[Any],
    profile: Profile,
) -> tuple[DataPoint, Convert]:
    matching = [each for each in declared if each.payload_type == payload_type]
    units = next((each.units for each in matching if each.units), None)
    stated = next((kind for each in matching if (kind := getattr(each, "reading_type", None))), "DIRECT_READ")
    unit, convert = read_unit(units, None, profile)
    if report.extension:
        with contextlib.suppress(LookupError, TypeError, ValueError):
            r_id, specifier_id, report_type, reading_type = map(
                TEXT.read, report.extension["points"][resource]
            )
            if r_id and specifier_id:
                return DataPoint(r_id, specifier_id, unit, report_type, reading_type, resource), convert
    return _name_point(resource, payload_type, is_future, units, stated, profile), convert


@functools.lru_cache(maxsize=1024)
def _name_point(
    resource: str, payload_type: str, is_future: bool, units: str | None, stated: str, profile: Profile
) -> DataPoint:
    unit, _ = read_unit(units, None, profile)
    stated = "FORECAST" if is_future and payload_type == "USAGE" else stated
    # Reactive energy or gas beside the real load would displace it, since the last reading of a time counts.
    is_other_load = payload_type in _UNITS_OF_LOAD and unit is not None and unit.kind not in _REAL_LOAD
    parts = [
        resource,
        payload_type,
        *([units] if units and (payload_type == "READING" or is_other_load) else []),
    ]
    if stated in ("FORECAST", "PEAK"):
        parts.append(stated)
    elif payload_type == "USAGE" and not is_other_load:
        parts = [resource]
    elif payload_type == "DEMAND" and stated not in ("DIRECT_READ", "MEAN", "AVERAGE"):
        parts.append(stated)
    return DataPoint(
        r_id="/".join(parts),
        specifier_id=SPECIFIER,
        unit=unit,
        report_type=_name_in_2b(payload_type, _REPORT_TYPES, ReportType),
        reading_type=_name_in_2b(stated, _READING_TYPES, ReadingType),
        resource_name=resource,
    )


def _place_reported(
    resource: ReportedResource, schedule: Schedule | None, now: datetime
) -> Iterator[tuple[Interval, datetime, timedelta | None]]:
    """Yield each interval with its own times, or its resource's, or those of the event's interval."""
    placed = list(place_intervals(resource.intervals, resource.period, None))
    by_id = {} if all(start and length for _, start, length in placed) else _find_event_times(schedule, now)
    for number, group in itertools.groupby(placed, key=lambda each: each[0].id):
        siblings, times = list(group), by_id.get(number)
        if times and all(start is None for _, start, _ in siblings):  # sub-intervals repeat their parent's id
            for (interval, *_), (begins, ends) in zip(
                siblings, split_evenly(*times, len(siblings)), strict=True
            ):
                yield interval, begins, ends - begins
            continue
        for interval, start, duration in siblings:
            if start and duration is None and times and times[0] == start:
                duration = times[1] - start
            if start and (not duration or (duration > timedelta(0) and add_duration(start, duration))):
                yield interval, start, duration or None


def _find_event_times(schedule: Schedule | None, now: datetime) -> dict[int, tuple[datetime, datetime]]:
    """Return the times of each listed interval whose id is unique; in a loop, of its latest finished pass."""
    if schedule is None:
        return {}
    uses = Counter(each.interval.id for each in schedule.intervals)
    times = {}
    for interval, start, end in schedule.intervals:
        if end and uses[interval.id] == 1:
            latest = min(now, schedule.end or now)
            shift = (
                max((latest - end) // schedule.cycle, 0) * schedule.cycle if schedule.cycle else timedelta(0)
            )
            times[interval.id] = start + shift, end + shift
    return times
