"""Random OpenADR messages, drawn from the public dataclasses' annotations, and one ordinary event."""

import dataclasses
import types
import typing
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import Enum

from negawatt import schemas as s

START = datetime(2031, 5, 4, 9, 30, tzinfo=UTC)
HOUR = timedelta(hours=1)
KINDS = [kind for name in s.__all__ if s.Message in getattr(kind := getattr(s, name), "__bases__", ())]

FEED = (
    '<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:x:1</id><title type="text">a</title>'
    "<updated>2031-01-01T00:00:00Z</updated></feed>"
)
AREA = (
    '<g:FeatureCollection xmlns:g="http://www.opengis.net/gml/3.2"><g:location><g:Polygon><g:exterior>'
    "<g:LinearRing><g:posList>1 2 3.5 4</g:posList></g:LinearRing></g:exterior></g:Polygon></g:location>"
    "</g:FeatureCollection>"
)
TEXTS = ["0042", "None", " padded ", "<b>&amp;\"'</b>", "수요반응 ⚡🔋", "a\r\nb\tc", "]]>", "1e3", "true"]
URIS = ["http://example.com/dr?a=1&b=2", "urn:program:7", "summer", "HTTP://Example.com:80/%7Ex#y"]
UNITS = [
    *(
        s.Unit.parse(text)
        for text in "kW MJ/s kVA VAR mWh kVAh GVARh V A Hz thm celsius fahrenheit %".split()
    ),
    *(s.Unit.parse(text) for text in "KRW USD/kWh cEUR/kW GBP/thm".split()),
    s.Unit(kind=s.UnitKind.REAL_POWER, supply=s.Supply(hertz=Decimal("59.9"), volts=Decimal(230), ac=False)),
    s.Unit(kind=s.UnitKind.PULSE_COUNT, pulse_factor=0.01),
    s.Unit(kind=s.UnitKind.GREEN_BUTTON, feed=FEED),
]
_CHOICES = {
    "schema_version": ["2.0b", "2.0a", "x-next"],
    "profile": [s.Profile.A, s.Profile.B],
    "market_context": URIS,
    "code": [200, 452, 7, 999],
    "confidence": [0, 55, 100],
    "quality": [*s.Quality, "x-checked"],
    "report_type": [*s.ReportType, "x-soc"],
    "reading_type": [*s.ReadingType, "x-guess"],
    "reason": [*s.OptReason, "x-holiday"],
    "Signal.name": [*s.SignalName, "simple", "x-carbon"],
    "Signal.type": [kind for kind in s.SignalType if kind != "product"],
    "Report.name": [*s.ReportName, "x-battery"],
    "service_areas": [AREA],
    "service_locations": [AREA],
    "feed": [FEED],
    "components": [
        '<components xmlns="urn:ietf:params:xml:ns:icalendar-2.0"><n xmlns="urn:x">1</n></components>'
    ],
}
_SCALARS = {
    str: TEXTS,
    int: [0, 1, 4294967295],
    float: [0.0, -1.5, 1e-30, 3.14159, 1e22, float("inf")],
    bool: [True, False],
    datetime: [START, START.replace(microsecond=250000), START.replace(year=1)],
    timedelta: [timedelta(0), HOUR, -HOUR, timedelta(days=400, seconds=61)],
    s.Unit: UNITS,
}


def draw(kind, random, choices=None):
    """A random value of a type."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        value = draw(random.choice(arguments), random, choices)
        return None if isinstance(value, s.Target | s.LoadControlState) and not value else value
    if kind is types.NoneType:
        return None
    if origin is tuple:
        return tuple(draw(arguments[0], random, choices) for _ in range(random.randint(1, 2)))
    if choices or kind in _SCALARS:
        return random.choice(choices or _SCALARS[kind])
    if issubclass(kind, Enum):
        return random.choice(list(kind))
    hints = typing.get_type_hints(kind)
    return kind(
        **{
            field.name: draw(
                hints[field.name],
                random,
                _CHOICES.get(f"{kind.__name__}.{field.name}", _CHOICES.get(field.name)),
            )
            for field in dataclasses.fields(kind)
            if field.name != "invalid_parts"
            if field.default != () or random.random() < (0.15 if kind is s.Target else 0.8)
        }
    )


def event(*signals, **changes):
    signals = signals or (s.Signal.simple(1, HOUR),)
    fields = {
        "event_id": "e1",
        "market_context": "urn:program",
        "created_at": START,
        "start": START,
        "duration": signals[0].duration,
        "notification": HOUR,
        "signals": signals,
    }
    return s.Event(**fields | changes)


def distribute(*events):
    return s.DistributeEvent(request_id="r", vtn_id="VTN", events=events or (event(),))
