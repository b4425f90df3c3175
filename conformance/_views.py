"""Events, reports and report requests, read in place from the XML."""

from datetime import datetime, timedelta
from functools import cached_property

from ._xml import ZERO, Element, Node

POWER = ("powerReal", "powerApparent", "powerReactive")
ENERGY = ("energyReal", "energyApparent", "energyReactive")
CURRENCY = ("currency", "currencyPerKWh", "currencyPerKW", "currencyPerThm")
VALUE = "signalPayload/payloadFloat/value"


def unit_of(node: Node) -> Node | None:
    """The itemBase of a signal, a data point or a specifier, under whichever of its many names."""
    for child in node.all("*"):
        if child.one("itemUnits") or child.name == "oadrGBDataDescription":
            return child
    return None


def start_of(node: Node) -> datetime | None:
    return node.time("dtstart/date-time")


def length_of(node: Node) -> timedelta | None:
    return node.duration("duration/duration")


class Event(Node):
    """An oadrEvent."""

    def __init__(self, element: Element) -> None:
        super().__init__(element)
        self.descriptor = self.one("eiEvent/eventDescriptor") or Node(element)
        self.period = self.one("eiEvent/eiActivePeriod/properties") or Node(element)
        self.id = self.descriptor.text("eventID")
        self.version = self.descriptor.integer("modificationNumber") or 0
        self.status = self.descriptor.text("eventStatus")
        self.created = self.descriptor.time("createdDateTime")
        self.start = start_of(self.period)
        self.length = length_of(self.period)
        self.ramp_up = self.period.duration("x-eiRampUp/duration")
        self.start_after = self.period.duration("tolerance/tolerate/startafter") or ZERO
        self.needs_answer = self.text("oadrResponseRequired") == "always"
        self.signals = self.all("eiEvent/eiEventSignals/eiEventSignal")
        self.baselines = self.all("eiEvent/eiEventSignals/eiEventBaseline")

    @property
    def pending(self) -> bool:
        return self.status in ("far", "near")

    @property
    def simple_signals(self) -> list[Node]:
        return [each for each in self.signals if each.text("signalName") in ("SIMPLE", "simple")]

    def status_at(self, moment: datetime) -> str | None:
        if self.start is None or self.length is None:
            return None
        if moment < self.start:
            return "near" if self.ramp_up and self.start - moment <= self.ramp_up else "far"
        return "completed" if self.length and moment - self.start >= self.length else "active"

    def spans(self, signal: Node) -> list[tuple[timedelta, timedelta, float | None]]:
        """Each interval's beginning and end, counted from the event's start, and its value."""
        spans, begin = [], ZERO
        for interval in signal.all("intervals/interval"):
            length = length_of(interval)
            if length is None:
                return []
            spans.append((begin, begin + length, interval.number(VALUE)))
            begin += length
        if spans and self.length == ZERO:  # rule 47: the last value holds without end
            spans[-1] = (spans[-1][0], timedelta.max, spans[-1][2])
        return spans

    @cached_property
    def substance(self) -> list[tuple[str, object]]:
        """All whose change must raise the modification number (rule 5), whatever its spelling."""
        exempt = ("createdDateTime", "eventStatus", "modificationNumber", "currentValue")
        found: list[tuple[str, object]] = []

        def collect(node: Node) -> None:
            if node.text():
                readings = {"duration": node.duration, "date-time": node.time, "value": node.number}
                found.append((node.name, str(readings.get(node.name, node.text)())))
            for child in node.all("*"):
                if child.name not in exempt:
                    collect(child)

        for content in self.all("eiEvent"):
            collect(content)
        return found


class Point(Node):
    """An oadrReportDescription: one data point on offer."""

    def __init__(self, element: Element) -> None:
        super().__init__(element)
        unit = unit_of(self)
        self.id = self.text("rID")
        self.unit = unit.name if unit else ""
        self.fastest = self.duration("oadrSamplingRate/oadrMinPeriod")
        self.slowest = self.duration("oadrSamplingRate/oadrMaxPeriod")

    @property
    def accumulated(self) -> bool | None:
        """True for interval data, False for point data, and None where the metadata leaves it open."""
        if self.unit in (*ENERGY, "pulseCount"):
            return True if self.text("reportType") == "usage" else None
        if self.text("reportType") == "x-resourceStatus":
            return False
        return False if self.unit in POWER and self.text("readingType") == "Direct Read" else None


class Report(Node):
    """An oadrReport, of metadata or of data."""

    def __init__(self, element: Element) -> None:
        super().__init__(element)
        self.title = self.text("reportName")
        self.kind = self.title.removeprefix("METADATA_")
        self.specifier = self.text("reportSpecifierID")
        self.request_id = self.text("reportRequestID")
        self.start = start_of(self)
        self.length = length_of(self)
        self.points = [Point(each.element) for each in self.all("oadrReportDescription")]
        self.intervals = self.all("intervals/interval")

    @property
    def telemetry(self) -> bool:
        return self.kind.startswith("TELEMETRY_")

    @property
    def history(self) -> bool:
        return self.kind.startswith("HISTORY_")

    def point(self, r_id: str) -> Point | None:
        return next((each for each in self.points if each.id == r_id), None)

    def intervals_of(self, r_id: str) -> list[Node]:
        return [each for each in self.intervals if r_id in each.texts("oadrReportPayload/rID")]


class Request(Node):
    """An oadrReportRequest."""

    def __init__(self, element: Element) -> None:
        super().__init__(element)
        self.id = self.text("reportRequestID")
        self.specifier = self.text("reportSpecifier/reportSpecifierID")
        self.granularity = self.duration("reportSpecifier/granularity/duration") or ZERO
        self.every = self.duration("reportSpecifier/reportBackDuration/duration") or ZERO
        self.window = self.one("reportSpecifier/reportInterval/properties")
        self.payloads = self.all("reportSpecifier/specifierPayload")
        self.r_ids = [each.text("rID") for each in self.payloads]
        self.for_metadata = self.specifier == "METADATA"

    @property
    def endless(self) -> bool:
        return self.every > ZERO and not (self.window and length_of(self.window))
