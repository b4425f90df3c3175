"""Turns the readings of a running total into the energy between them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

_BINARY_LIMITS = [2.0**bits / scale for bits in (16, 24, 31, 32) for scale in (1, 10, 100, 1000)]
_ABRUPT = 5  # times the mean rate


class Span(NamedTuple):
    """Energy between two times, in seconds since 1970."""

    start: float
    end: float
    kwh: float
    is_bridged: bool = False
    """Whether readings within it were lost or disbelieved, so that only its total is measured."""
    is_held: bool = False
    """Whether it is a sample of power, held across lost ones of a regular series."""


def register_spans(
    samples: Iterable[tuple[float, float]], max_gap: float, most_export_kw: float
) -> list[Span]:
    """Return the energy between a register's (time, kWh) readings.

    Readings that drop out, or that jump and come back, are passed over, and the advance across them is kept.
    A rollover is added back. Any other fall is a reset or a new meter, and leaves a gap; except that a net
    meter may run backwards at up to `most_export_kw`.
    """
    ordered = sorted(samples)
    spans: list[Span] = []
    at, old_total = 0, 0.0
    while at + 1 < len(ordered):
        (start, before), (end, after) = ordered[at : at + 2]
        following, old_total = at + 1, before or old_total
        kwh: float | None = after - before
        is_export = after != 0 and before - after <= most_export_kw * (end - start) / 3600
        if resumed := _end_of_excursion(ordered, at, max_gap, is_export):
            following = resumed
            end, after = ordered[resumed]
            kwh = after - before
        elif after < before and not is_export:
            kwh = _rolled_over(ordered, at, spans)
        elif before == 0 and old_total and not (0 < after < old_total / 2 and ordered[at - 1][1]):
            kwh = None  # still out, or back after too long; and not a new meter's first step
        if kwh is not None and end - start <= max_gap:
            spans.append(Span(start, end, kwh, following > at + 1))
        at = following
    return spans


def _end_of_excursion(ordered: list[tuple[float, float]], at: int, max_gap: float, is_export: bool) -> int:
    """Return the reading with which the register is back on the track that it left after `at`, or 0."""
    (start, before), (_, first) = ordered[at : at + 2]
    if first < before and is_export:
        return 0
    for n in range(at + 2, len(ordered)):
        time, value = ordered[n]
        last = ordered[n - 1][1]
        if first < before <= value or (first == 0 and value > before / 2 > 0):
            # A new meter that climbs past the old one's total does so at its ordinary pace.
            is_return = n == at + 2 or value - last > _ABRUPT * abs(value - before) / (n - at)
            return n if is_return and (value >= before or first == 0) else 0
        if first > before and value < last:
            return n if 0 <= _ABRUPT * (value - before) < first - before else 0
        if time - start > max_gap or (first >= before and n > at + 3):
            break
    return 0


def _rolled_over(ordered: list[tuple[float, float]], at: int, earlier: list[Span]) -> float | None:
    """Return the energy across a rollover after `at`, or None if the fall cannot be one."""
    (start, before), (end, after) = ordered[at : at + 2]
    if before <= 0 or after <= 0:
        return None
    limit = min(
        each for each in (10.0 ** (math.floor(math.log10(before)) + 1), *_BINARY_LIMITS) if each > before
    )
    kwh = limit - before + after
    rates = [span.kwh / (span.end - span.start) for span in earlier[-12:]]
    usual = _ABRUPT / 2 * max(rates) * (end - start) if rates else limit / 1000
    return kwh if kwh <= min(usual, limit / 10) else None
