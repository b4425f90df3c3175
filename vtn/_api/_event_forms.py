"""An event as JSON, in and out."""

# ruff: noqa: RUF012  # pydantic copies a default for each instance

from datetime import datetime
from typing import Any

from pydantic import AwareDatetime, Field, field_validator

from ... import schemas
from .._records import EventRecord
from ._fields import Duration, Input, Output


class CustomUnit(Input):
    description: str
    symbol: str
    scale: schemas.Scale = schemas.Scale.NONE


def _unit(given: str | CustomUnit | None) -> schemas.Unit | None:
    if isinstance(given, CustomUnit):
        return schemas.Unit.custom(given.description, given.symbol, given.scale)
    return None if given is None else schemas.Unit.parse(given)


def _unit_form(unit: schemas.Unit | None) -> str | CustomUnit | None:
    if unit and unit.kind is schemas.UnitKind.CUSTOM and unit != schemas.Unit.PERCENT:
        return CustomUnit(description=unit.description, symbol=unit.symbol, scale=unit.scale)
    return None if unit is None else str(unit)


class Step(Input):
    duration: Duration
    value: float


def _steps(intervals: tuple[schemas.Interval, ...]) -> list[Step]:
    return [Step.model_validate({"duration": each.duration, "value": each.value}) for each in intervals]


class _Stream(Input):
    intervals: list[Step] = Field(min_length=1)
    unit: str | CustomUnit | None = Field(None, examples=["kW", "KRW/kWh"])

    @field_validator("unit")
    @classmethod
    def _known(cls, unit: str | CustomUnit | None) -> str | CustomUnit | None:
        _unit(unit)
        return unit


class EventSignal(_Stream):
    name: str = Field(examples=["SIMPLE"])
    type: schemas.SignalType
    signal_id: str | None = Field(None, description="The name, if left out.")
    device_classes: list[str] = []


class EventBaseline(_Stream):
    name: str = "baseline"
    start: AwareDatetime
    resource_ids: list[str] = []


class EventTargets(Input):
    """The event goes to each VEN that is named, is in one of the groups or has one of the resources."""

    ven_ids: list[str] = []
    groups: list[str] = []
    resources: list[str] = []
    everyone: bool = False


class Within(Input):
    """Sent as the event's eiTarget, to narrow it inside the VENs that get it."""

    resource_ids: list[str] = []
    group_ids: list[str] = []
    group_names: list[str] = []
    party_ids: list[str] = []
    device_classes: list[str] = []
    meters: list[str] = []
    pnodes: list[str] = []
    aggregated_pnodes: list[str] = []
    service_delivery_points: list[str] = []


class _EventOptions(Input):
    within: Within | None = None
    market_context: str | None = None
    priority: int | None = Field(None, ge=0, description="1 is the highest.")
    notification: Duration | None = None
    ramp_up: Duration | None = None
    recovery: Duration | None = None
    start_after: Duration | None = Field(None, description="Each VEN starts at random within this window.")
    baseline: EventBaseline | None = None
    test: bool = False
    comment: str | None = None
    response_required: bool = True

    def arguments(self) -> dict[str, Any]:
        """What was given, as `Vtn.create_event` and `Vtn.modify_event` take it."""
        given = self.given()
        for name in ("market_context", "notification", "start", "signals", "targets"):  # none can be unset
            if given.get(name) is None:
                given.pop(name, None)
        if "targets" in given:
            given.update(given.pop("targets"))
        if "signals" in given:
            given["signals"] = _signals(given["signals"])
        if self.within:
            lists: dict[str, Any] = {name: tuple(values) for name, values in self.within}
            given["within"] = schemas.Target(**lists)
        if baseline := self.baseline:
            given["baseline"] = schemas.EventBaseline.of(
                baseline.name,
                baseline.start,
                [(step.duration, step.value) for step in baseline.intervals],
                unit=_unit(baseline.unit),
                resource_ids=baseline.resource_ids,
            )
        return given


def _signals(forms: list[EventSignal]) -> list[schemas.Signal]:
    names = [form.name for form in forms]
    return [
        schemas.Signal.of(
            form.name,
            form.type,
            [(step.duration, step.value) for step in form.intervals],
            unit=_unit(form.unit),
            signal_id=form.signal_id or (f"{form.name}-{n}" if form.name in names[:n] else None),  # rule 107
            device_classes=form.device_classes,
        )
        for n, form in enumerate(forms)
    ]


class NewEvent(_EventOptions):
    """The event lasts as long as its signals. A duration of PT0S runs until cancelled."""

    targets: EventTargets
    start: AwareDatetime
    signals: list[EventSignal] = Field(min_length=1, max_length=1000)
    event_id: str | None = Field(None, description="A repeat with the same ID and content creates nothing.")


class EventChange(_EventOptions):
    """Only the keys that are given change. Signals count from the start; the part that has passed stays."""

    targets: EventTargets | None = None
    start: AwareDatetime | None = None
    signals: list[EventSignal] | None = Field(None, min_length=1, max_length=1000)
    reason: str | None = None
    if_modification_number: int | None = Field(None, description="Answer 409 unless it is at this version.")


class Cancellation(Input):
    reason: str | None = None


class Event(Output):
    event_id: str
    modification_number: int
    status: schemas.EventStatus
    targets: EventTargets
    within: Within | None
    start: datetime
    end: datetime | None
    duration: Duration
    signals: list[EventSignal]
    baseline: EventBaseline | None
    market_context: str
    priority: int | None
    notification: Duration | None
    ramp_up: Duration | None
    recovery: Duration | None
    start_after: Duration | None
    test: bool
    comment: str | None
    response_required: bool
    created_at: datetime
    modified_at: datetime | None
    modification_reason: str | None


def event_form(record: EventRecord) -> Event:
    event, baseline = record.event, record.event.baseline
    derived = {
        "targets": EventTargets.model_validate(record.targets, from_attributes=True, strict=False),
        "within": Within.model_validate(event.target, from_attributes=True, strict=False)
        if event.target
        else None,
        "test": event.is_test,
        "signals": [
            EventSignal.model_construct(
                name=signal.name,
                type=signal.type,
                signal_id=signal.signal_id,
                unit=_unit_form(signal.unit),
                intervals=_steps(signal.intervals),
                device_classes=list(signal.target.device_classes) if signal.target else [],
            )
            for signal in event.signals
        ],
        "baseline": baseline
        and EventBaseline.model_construct(
            name=baseline.name,
            start=baseline.start,
            unit=_unit_form(baseline.unit),
            intervals=_steps(baseline.intervals),
            resource_ids=list(baseline.resource_ids),
        ),
    }
    return Event.model_validate(
        {name: getattr(event, name) for name in Event.model_fields.keys() - derived} | derived
    )
