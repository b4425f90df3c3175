"""From an assignment's kW to OpenADR's signals."""

import functools
from datetime import timedelta

from ...schemas import Signal, SignalType, Unit
from .._model._parties import Site
from .._model._trades import Assignment


def signals_for(site: Site, assignment: Assignment, simple_level: int) -> list[Signal]:
    """Return the signals of an assignment's event, in the forms that its site takes."""
    steps: list[tuple[timedelta, float]] = []
    at = assignment.start
    for block in assignment.event_blocks or assignment.blocks:
        if block.start > at:  # a period in which the site won nothing
            steps.append((block.start - at, 0))
        steps.append((block.end - block.start, block.kw))
        at = block.end
    return [
        _signal(name, tuple(steps), simple_level, site.capacity_kw) for name in dict.fromkeys(site.signals)
    ]


@functools.lru_cache(maxsize=1024)  # the sites of a large order are mostly alike
def _signal(name: str, steps: tuple[tuple[timedelta, float], ...], level: int, capacity_kw: float) -> Signal:
    if name == "SIMPLE":
        return Signal.of(name, SignalType.LEVEL, [(span, level if kw else 0) for span, kw in steps])
    if name == "LOAD_DISPATCH":
        return Signal.of(name, SignalType.DELTA, [(span, 0 - kw) for span, kw in steps], unit=Unit.KW)
    left = [(span, round(max(1 - kw / capacity_kw, 0), 4)) for span, kw in steps]
    return Signal.of(name, SignalType.CONTROL_CAPACITY, left)
