"""The data points that a VEN offers: their metadata, and the stored form of their values."""

import json
import math
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta

from ...schemas import (
    ControlState,
    DataPoint,
    LoadControlState,
    Quality,
    ReadingType,
    RegisterReport,
    Report,
    ReportName,
    ReportType,
    ReportValue,
    ResourceStatus,
    SamplingRate,
    Target,
    Unit,
    UnitKind,
    encode,
)
from .._types import Reading
from ._records import MICROSECOND, Measurement

METADATA = "METADATA"  # rule 327

_PRIVATE_NAME = "x-TELEMETRY"
_USAGE_UNITS = (UnitKind.REAL_POWER, UnitKind.REAL_ENERGY, UnitKind.PULSE_COUNT)  # rule 331
_LEVELS = (
    ReportType.READING,
    ReportType.STORED_ENERGY,
    ReportType.TARGET_ENERGY_STORAGE,
    ReportType.AVAILABLE_ENERGY_STORAGE,
)
_QUALITIES = frozenset(Quality)
_SLOWEST = timedelta(days=1)
_LONGEST_HELD = timedelta(days=3650)
_SOME_TIME = datetime(2000, 1, 1, tzinfo=UTC)

Value = float | ResourceStatus | Reading | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Point:
    """One quantity that the VEN reports."""

    description: DataPoint
    name: str
    specifier: str
    every: int
    """Microseconds between readings."""
    is_interval: bool
    """Each value is an amount over `every`, not a level at an instant (rule 342)."""
    sampled: bool
    """A handler is asked for its values."""
    key: str
    """Its name in the log. That includes the unit, so that a change of unit cannot relabel old readings."""

    @property
    def r_id(self) -> str:
        return self.description.r_id

    @property
    def is_status(self) -> bool:
        return self.name == ReportName.TELEMETRY_STATUS

    def stored(self, value: Value) -> Measurement:
        """Return the value and quality to log. Raises ValueError or TypeError for what cannot be reported."""
        quality = None
        if isinstance(value, Reading):
            quality, value = value.quality, value.value
            if not (quality is None or quality in _QUALITIES or _is_private(quality)):
                raise ValueError(f"the quality {quality!r} is neither a Quality nor a name starting with x-")
        if self.is_status:
            if value is not None and not isinstance(value, ResourceStatus):
                raise TypeError(f"{self.r_id} takes a ResourceStatus, not {value!r}")
            if value is not None:
                return _status_json(value), quality
        elif isinstance(value, ResourceStatus | str | bytes):
            raise TypeError(f"{self.r_id} takes a number, not {value!r}")
        elif value is not None and math.isfinite(value):
            return float(value) + 0.0, quality  # which makes -0.0 plain 0.0
        placeholder = _status_json(ResourceStatus(online=False)) if self.is_status else 0.0
        return placeholder, quality if is_bad(quality) else Quality.BAD  # rule 318

    def payload(self, value: float | str, quality: str | None) -> ReportValue:
        return ReportValue(
            r_id=self.r_id, value=_status(value) if isinstance(value, str) else value, quality=quality
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Offer:
    """One report in the metadata."""

    specifier: str
    name: str
    points: dict[str, Point]
    held: timedelta

    @property
    def sample(self) -> Point:
        """Any of its points: they share their period and their kind."""
        return next(iter(self.points.values()))

    @property
    def slowest(self) -> timedelta:
        return max(self.sample.every * MICROSECOND, min(_SLOWEST, self.held))  # rule 312

    def metadata(self, now: datetime) -> Report:
        point = self.sample
        sampling = SamplingRate(  # rule 333
            min_period=point.every * MICROSECOND, max_period=self.slowest, on_change=not point.is_interval
        )
        return Report(
            specifier_id=self.specifier,
            name=self.name if self.name.startswith("x-") else f"METADATA_{self.name}",  # rule 331
            duration=self.held,  # rule 312
            created_at=now,
            points=tuple(replace(each.description, sampling=sampling) for each in self.points.values()),
        )


class Catalog:
    """The VEN's data points, and the reports in which it offers them."""

    def __init__(self, readings_per_point: int) -> None:
        self._readings_per_point = readings_per_point
        self.points: dict[str, Point] = {}
        self.offers: dict[str, Offer] = {}

    def add(
        self,
        r_id: str,
        *,
        unit: Unit | None,
        every: timedelta,
        sampled: bool,
        cumulative: bool = False,
        resource: str | None,
        name: str | None = None,
        report_type: str | None = None,
        reading_type: str = ReadingType.DIRECT_READ,
        specifier: str | None = None,
    ) -> Point:
        if not r_id or r_id in self.points:
            raise ValueError(f"the data point {r_id!r} needs an ID of its own")
        if every < timedelta(seconds=1) or every.microseconds:  # rule 1
            raise ValueError(f"the data point {r_id!r} needs a period in whole seconds, not {every}")
        amount = unit is not None and (unit.is_energy or unit.kind in (UnitKind.PULSE_COUNT, UnitKind.THERM))
        usage_unit = unit is not None and unit.kind in _USAGE_UNITS
        report_type = report_type or (ReportType.USAGE if amount or usage_unit else ReportType.READING)
        standard = usage_unit and (report_type, reading_type) == (ReportType.USAGE, ReadingType.DIRECT_READ)
        name = name or (ReportName.TELEMETRY_USAGE if standard else _PRIVATE_NAME)
        is_status = (name, report_type) == (ReportName.TELEMETRY_STATUS, ReportType.RESOURCE_STATUS)
        if not (is_status or name.startswith("x-") or (standard and name == ReportName.TELEMETRY_USAGE)):
            raise ValueError(
                f"the data point {r_id!r} cannot be in a report named {name}: TELEMETRY_USAGE takes "
                "directly read real power, real energy or pulses, and other names start with x-"
            )
        is_interval = amount and report_type not in _LEVELS
        if cumulative and not is_interval:
            raise ValueError(
                f"the data point {r_id!r} is not an amount of energy, so it cannot be cumulative"
            )
        point = Point(
            description=DataPoint(
                r_id=r_id,
                source=Target(resource_ids=(resource,)) if resource else None,
                report_type=report_type,
                unit=unit,
                reading_type=reading_type,
            ),
            name=name,
            specifier=specifier or f"{name}/{r_id}",
            every=every // MICROSECOND,
            is_interval=is_interval,
            sampled=sampled,
            key=json.dumps(
                [r_id, "status" if is_status else str(unit), is_interval and every.total_seconds()]
            ),
        )
        offers = [self._offer_with(point, point.specifier, name)]
        if name == ReportName.TELEMETRY_USAGE:
            history = ReportName.HISTORY_USAGE
            offers.append(self._offer_with(point, f"{history}/{specifier or r_id}", history))
        encode(
            RegisterReport(reports=tuple(each.metadata(_SOME_TIME) for each in offers))
        )  # fail here, not later
        self.offers.update({each.specifier: each for each in offers})
        self.points[r_id] = point
        return point

    def _offer_with(self, point: Point, specifier: str, name: str) -> Offer:
        shared = self.offers.get(specifier)
        if specifier == METADATA:
            raise ValueError(f"the specifier {METADATA} is reserved; choose another")
        if shared and (shared.name, shared.sample.every, shared.sample.is_interval) != (
            name,
            point.every,
            point.is_interval,
        ):
            raise ValueError(
                f"{point.r_id!r} cannot share the specifier {specifier!r} with {shared.sample.r_id!r}: "
                "they need the same report name and period, and both or neither must be energy"
            )
        held = min(point.every * self._readings_per_point, max(_LONGEST_HELD // MICROSECOND, point.every))
        points = (shared.points if shared else {}) | {point.r_id: point}
        return Offer(specifier=specifier, name=name, points=points, held=held * MICROSECOND)

    def metadata(self, now: datetime = _SOME_TIME) -> tuple[Report, ...]:
        return tuple(offer.metadata(now) for offer in self.offers.values())


def _is_private(name: str) -> bool:
    return name.startswith("x-") and bool(name[2:3].strip()) and name.isprintable()


def is_bad(quality: str | None) -> bool:
    return quality is not None and quality.startswith("Quality Bad")


def controls_of(value: float | str) -> frozenset[str]:
    """Return the names of the load controls that a stored status has."""
    return frozenset(json.loads(value)["controls"]) if isinstance(value, str) else frozenset()


def _status_json(status: ResourceStatus) -> str:
    controls = {
        name: {part: float(number) for part, number in state.items() if number is not None}
        | {"current": float(state["current"])}
        for name, state in (asdict(status.load_control) if status.load_control else {}).items()
        if state
    }
    flags = {"online": bool(status.online), "manual_override": bool(status.manual_override)}
    return json.dumps(flags | {"controls": controls})


def _status(text: str) -> ResourceStatus:
    stored = json.loads(text)
    controls = {name: ControlState(**state) for name, state in stored["controls"].items()}
    return ResourceStatus(
        online=stored["online"],
        manual_override=stored["manual_override"],
        load_control=LoadControlState(**controls) or None,
    )
