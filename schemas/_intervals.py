"""Spans of time, and the values that signals and reports put in them."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from numbers import Real
from typing import Annotated

from ._layout import ONLY_2B, OPAQUE, Choice, In2a, Option
from ._scalars import FLOAT, PERCENT, one_of
from ._vocabulary import Quality


@dataclass(frozen=True, slots=True, kw_only=True)
class Period:
    """A window of an opt schedule or a report request. A duration of zero has no end.

    The schema allows the last four fields here, though rules 200 and 321 forbid them.
    """

    start: Annotated[datetime, "xcal:properties/xcal:dtstart/xcal:date-time"]
    duration: Annotated[timedelta, "xcal:properties/xcal:duration/xcal:duration"]
    start_after: Annotated[
        timedelta | None, "xcal:properties/xcal:tolerance?/xcal:tolerate/xcal:startafter?"
    ] = None
    notification: Annotated[timedelta | None, "xcal:properties/ei:x-eiNotification?/xcal:duration"] = None
    ramp_up: Annotated[timedelta | None, "xcal:properties/ei:x-eiRampUp?/xcal:duration"] = None
    recovery: Annotated[timedelta | None, "xcal:properties/ei:x-eiRecovery?/xcal:duration"] = None

    @property
    def end(self) -> datetime | None:
        """The end, or None if there is none."""
        return self.start + self.duration if self.duration else None


@dataclass(frozen=True, slots=True, kw_only=True)
class ControlState:
    """The present value and the range of one of a resource's load controls."""

    minimum: Annotated[float | None, "oadr:oadrMin?"] = None
    maximum: Annotated[float | None, "oadr:oadrMax?"] = None
    current: Annotated[float, "oadr:oadrCurrent"]
    normal: Annotated[float | None, "oadr:oadrNormal?"] = None


@dataclass(frozen=True, slots=True, kw_only=True)
class LoadControlState:
    """The four controls, which match the four types of LOAD_CONTROL signal."""

    capacity: Annotated[ControlState | None, "oadr:oadrCapacity?"] = None
    level_offset: Annotated[ControlState | None, "oadr:oadrLevelOffset?"] = None
    percent_offset: Annotated[ControlState | None, "oadr:oadrPercentOffset?"] = None
    set_point: Annotated[ControlState | None, "oadr:oadrSetPoint?"] = None

    def __bool__(self) -> bool:
        return any((self.capacity, self.level_offset, self.percent_offset, self.set_point))


@dataclass(frozen=True, slots=True, kw_only=True)
class ResourceStatus:
    """The value of a status report: whether a resource is online, and overridden by hand."""

    online: Annotated[bool, "oadr:oadrOnline"] = True
    manual_override: Annotated[bool, "oadr:oadrManualOverride"] = False
    load_control: Annotated[LoadControlState | None, "oadr:oadrLoadControlState?"] = None


def _is_number(value: object) -> bool:
    return isinstance(value, float | int | Real)


_NUMBER_OR_STATUS = Choice(
    (
        Option("ei:payloadFloat/ei:value", float, _is_number),
        Option("oadr:oadrPayloadResourceStatus", ResourceStatus),
    )
)


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportValue:
    """One data point's value in one interval of a report."""

    r_id: Annotated[str, "ei:rID"]
    confidence: Annotated[int | None, "ei:confidence?", PERCENT] = None
    accuracy: Annotated[float | None, "ei:accuracy?"] = None
    value: Annotated[float | ResourceStatus, _NUMBER_OR_STATUS]
    quality: Annotated[str | None, "oadr:oadrDataQuality?", one_of("Quality", Quality, extensible=True)] = (
        None
    )


@dataclass(frozen=True, slots=True, kw_only=True)
class GreenButtonData:
    """A report's Green Button feed, as XML."""

    feed: Annotated[str, "atom:feed", OPAQUE]


_PAYLOADS = Choice(
    (
        Option("oadr:oadrReportPayload", ReportValue),
        Option(
            "ei:signalPayload", _NUMBER_OR_STATUS, lambda v: _is_number(v) or isinstance(v, ResourceStatus)
        ),
        Option("oadr:oadrGBPayload", GreenButtonData),
    ),
    "+",
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Interval:
    """A step of a signal or baseline, holding one number; or of a report, holding `ReportValue`s."""

    start: Annotated[datetime | None, "xcal:dtstart?/xcal:date-time", ONLY_2B] = None
    duration: Annotated[
        timedelta | None, "xcal:duration?/xcal:duration", In2a("xcal:duration/xcal:duration")
    ] = None
    uid: Annotated[str | None, "xcal:uid?/xcal:text", In2a("xcal:uid/xcal:text")] = None
    payloads: Annotated[
        tuple[float | ResourceStatus | ReportValue | GreenButtonData, ...],
        _PAYLOADS,
        In2a("ei:signalPayload/ei:payloadFloat/ei:value", FLOAT),
    ]

    @property
    def value(self) -> float:
        """The number in a signal's or baseline's interval. Raises ValueError unless it has exactly one."""
        if len(self.payloads) != 1 or not isinstance(self.payloads[0], float | int | Real):  # rule 100
            raise ValueError("the interval does not hold exactly one number")
        return float(self.payloads[0])
