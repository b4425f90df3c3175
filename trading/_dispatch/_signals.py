"""Between trading's kW and OpenADR's signals and units."""

from datetime import timedelta

from ...schemas import Signal, SignalType, Unit
from .._model._parties import Site
from .._model._trades import Assignment


def signals_for(site: Site, part: Assignment, level: int) -> list[Signal]:
    steps: list[tuple[timedelta, float]] = []
    at = part.start
    for block in part.blocks:
        if block.start > at:  # a half hour in which the site won nothing
            steps.append((block.start - at, 0))
        steps.append((block.end - block.start, block.kw))
        at = block.end
    forms = {
        "SIMPLE": Signal.of("SIMPLE", SignalType.LEVEL, [(span, level if kw else 0) for span, kw in steps]),
        "LOAD_DISPATCH": Signal.of(
            "LOAD_DISPATCH", SignalType.DELTA, [(span, 0 - kw) for span, kw in steps], unit=Unit.KW
        ),
        "LOAD_CONTROL": Signal.of(
            "LOAD_CONTROL",
            SignalType.CONTROL_CAPACITY,
            [(span, round(max(1 - kw / site.capacity_kw, 0), 4)) for span, kw in steps],
        ),
    }
    return [forms[name] for name in dict.fromkeys(site.signals)]
