"""Turns a meter point's readings, of energy, power or a register, into kWh in 5-minute slots."""

import bisect
import itertools
import logging
import statistics
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from ...vtn import ReadingRun
from .._model._parties import Site
from .._model._slots import SLOT_SECONDS, SLOTS_PER_DAY, Values
from ._estimation import Mask
from ._registers import Span, register_spans
from ._units import in_kilo
from ._validation import LARGEST_KWH

_log = logging.getLogger("negawatt.trading")

EARLIEST, LATEST = datetime(1990, 1, 1, tzinfo=UTC), datetime(2201, 1, 1, tzinfo=UTC)

_MICROS = 1_000_000
_SLOT_MICROS = SLOT_SECONDS * _MICROS
_BELIEVABLE = range(int(EARLIEST.timestamp()) * _MICROS, int(LATEST.timestamp()) * _MICROS)
_JITTER_SECONDS = 5  # a sampler's timer may leave this much of a slot uncovered
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True, slots=True)
class Update:
    """What some new readings make of the slots from `first` on."""

    first: int
    kwh: Values
    bridged: Mask
    touched: Mask
    """The slots that the new readings bear on. The others keep what they have."""
    corrected: Mask
    """Of those, the ones where the VEN has replaced a reading that it had sent."""
    held: Mask


def whole_slots(site: Site, run: ReadingRun, max_gap: timedelta) -> "tuple[int, array[float]] | None":
    """Return the first slot and each one's kWh, if the run is unbroken intervals of whole slots.

    Most telemetry is, and needs neither the readings around it nor NumPy, which is slow on a dozen values.
    """
    starts, duration = run.starts, run.duration
    if not duration or duration > max_gap or run.is_correction or _is_bad(run.quality):
        return None
    step = duration // _MICROSECOND
    if step % _SLOT_MICROS or starts[0] % _SLOT_MICROS or starts[0] not in _BELIEVABLE:
        return None
    if len(starts) > 1 and list(starts) != list(range(starts[0], starts[0] + step * len(starts), step)):
        return None
    measure, factor = in_kilo(1.0, run.unit)
    if measure is None or (measure == "kWh" and _is_register(site, run)):
        return None
    if not sum(map(abs, run.values)) * factor < LARGEST_KWH:  # which also catches NaN
        return None
    count = step // _SLOT_MICROS
    factor *= 1 / count if measure == "kWh" else SLOT_SECONDS / 3600
    if factor == count == 1:
        return starts[0] // _SLOT_MICROS, run.values
    return starts[0] // _SLOT_MICROS, array("d", [v * factor for v in run.values for _ in range(count)])


def windows_around(runs: Iterable[ReadingRun], max_gap: timedelta) -> list[tuple[datetime, datetime]]:
    """Return the spans whose stored readings are needed to work out what these runs change."""
    reach = 2 * max_gap + timedelta(seconds=SLOT_SECONDS)
    return [
        (datetime.fromtimestamp(group[0][0], UTC) - reach, datetime.fromtimestamp(group[-1][0], UTC) + reach)
        for group in _clusters(runs)
    ]


def recompute_slots(
    site: Site, new: Iterable[ReadingRun], stored: Iterable[ReadingRun], max_gap: timedelta, warned: set[str]
) -> list[Update]:
    """Work out afresh the slots that the `new` readings bear on, from the `stored` ones around them.

    So neither the order of arrival nor a repeat changes the result.
    """
    gap = max_gap.total_seconds()
    spans, instants = _energy_spans(site, stored, gap, warned)
    spans.sort()
    span_starts = [span.start for span in spans]
    updates = []
    for group in _clusters(new):
        first = int(group[0][0] - gap) // SLOT_SECONDS - 1
        last = int(group[-1][0] + gap) // SLOT_SECONDS + 2
        bounds = (first * SLOT_SECONDS - gap - _JITTER_SECONDS, last * SLOT_SECONDS)
        near = spans[slice(*(bisect.bisect(span_starts, bound) for bound in bounds))]
        bridges = [span for span in near if span.is_bridged]
        bridged, touched, corrected, held = np.zeros((4, last - first), dtype=bool)
        for span in bridges:
            bridged[_slots_within(span.start, span.end, first)] = True
            held[_slots_within(span.start, span.end, first)] = span.is_held
        for time, seconds, is_correction in group:
            start, end = time, time + min(seconds, gap)
            if (n := bisect.bisect_left(instants, time)) < len(instants) and instants[n] == time:
                start = instants[n - 1] if n and time - instants[n - 1] <= gap + _JITTER_SECONDS else start
                if n + 1 < len(instants) and instants[n + 1] - time <= gap + _JITTER_SECONDS:
                    end = instants[n + 1]
                for span in bridges:
                    if span.start <= time <= span.end:
                        start, end = min(start, span.start), max(end, span.end)
            slots = _slots_within(start, end, first)
            touched[slots] = True
            corrected[slots] |= is_correction
        if len(changed := np.flatnonzero(touched)):
            kept = slice(int(changed[0]), int(changed[-1]) + 1)
            kwh = spread_energy([span[:3] for span in near], first + kept.start, first + kept.stop)
            masks = (each[kept] for each in (bridged, touched, corrected, held))
            updates.append(Update(first + kept.start, kwh, *masks))
    return updates


def spread_energy(spans: Iterable[Sequence[float]] | Values, first: int, last: int) -> Values:
    """Spread each (start, end, kWh) evenly over these slots, with NaN where one is not covered.

    Where spans overlap, the shorter one holds: the same energy reported at two granularities counts once.
    """
    rows = np.array(spans, dtype=np.float64).reshape(-1, 3)
    rows = rows[rows[:, 1] > rows[:, 0]]
    marks = np.arange(first, last + 1) * float(SLOT_SECONDS)
    edges = np.union1d(marks, np.clip(rows[:, :2], marks[0], marks[-1]))
    rate = np.full(len(edges) - 1, np.nan)
    rows = rows[np.lexsort((rows[:, 0], rows[:, 0] - rows[:, 1]))]
    lows, highs = np.searchsorted(edges, rows[:, 0]), np.searchsorted(edges, rows[:, 1])
    rates = rows[:, 2] / (rows[:, 1] - rows[:, 0])
    for low, high, value in zip(lows.tolist(), highs.tolist(), rates.tolist(), strict=True):
        rate[low:high] = value
    unknown = np.isnan(rate)
    seconds = np.where(unknown, 0.0, np.diff(edges))
    cuts = np.searchsorted(edges, marks[:-1])
    covered = np.add.reduceat(seconds, cuts)
    energy = np.add.reduceat(np.where(unknown, 0.0, rate) * seconds, cuts)
    whole = covered >= SLOT_SECONDS - _JITTER_SECONDS
    return np.where(whole, energy * SLOT_SECONDS / np.maximum(covered, 1), np.nan)


def _energy_spans(
    site: Site, runs: Iterable[ReadingRun], gap: float, warned: set[str]
) -> tuple[list[Span], list[float]]:
    """Return the energy that the readings give, and the times of those that mean nothing alone."""
    latest: dict[tuple[float, float], tuple[str, float] | None] = {}
    instants = set()
    for run in sorted(runs, key=lambda run: run.first_sequence):
        seconds = run.duration.total_seconds() if run.duration else 0.0
        measure, factor = in_kilo(1.0, run.unit)
        form = "register" if measure == "kWh" and _is_register(site, run) else measure
        times = [start / _MICROS for start in run.starts]
        if form == "register" or not seconds:
            instants.update(times)
        for time, value in zip(times, run.values, strict=True):
            latest[time, seconds] = None
            if value != value or _is_bad(run.quality):
                continue
            if form is None or not abs(value * factor) < LARGEST_KWH or seconds > gap:
                _warn_once(site, run, time, value, warned)
            else:
                latest[time, seconds] = (form, value * factor)

    spans = []
    samples: dict[str, list[tuple[float, float]]] = {"kW": [], "kWh": [], "register": []}
    for (time, seconds), reading in sorted(latest.items()):
        if reading and seconds and reading[0] != "register":
            spans.append(
                Span(time, time + seconds, reading[1] * (seconds / 3600 if reading[0] == "kW" else 1))
            )
        elif reading:
            samples[reading[0]].append((time, reading[1]))
    reach = gap + _JITTER_SECONDS
    # A power sample holds until the next. Energy stamped with an instant was used since the one before.
    held = [Span(a, b, kw * (b - a) / 3600) for (a, kw), (b, _) in itertools.pairwise(samples["kW"])]
    used = [Span(a, b, kwh) for (a, _), (b, kwh) in itertools.pairwise(samples["kWh"])]
    counted = register_spans(samples["register"], reach, 10 * site.capacity_kw if site.net_metered else 0)
    for between in (held, used, counted):
        is_power = between is held
        between = [span for span in between if span.end - span.start <= reach]
        if between:
            usual = statistics.median_low([span.end - span.start for span in between])
            longest = max(1.5 * usual, SLOT_SECONDS + _JITTER_SECONDS)
            # A meter that reports on change has lost nothing by its silence.
            on_time = sum(abs(span.end - span.start - usual) <= _JITTER_SECONDS for span in between)
            lost = {"is_bridged": True, "is_held": is_power and on_time > 0.6 * len(between)}
            spans += [s._replace(**lost) if s.end - s.start > longest else s for s in between]
    return spans, sorted(instants)


def _clusters(runs: Iterable[ReadingRun]) -> Iterator[list[tuple[float, float, bool]]]:
    """Yield (time, length, is a correction) in groups with no day-long gap, so that none spans decades."""
    readings = sorted(
        (start / _MICROS, run.duration.total_seconds() if run.duration else 0.0, run.is_correction)
        for run in runs
        for start in run.starts
        if start in _BELIEVABLE
    )
    begun = 0
    for n in range(1, len(readings) + 1):
        if n == len(readings) or readings[n][0] - readings[n - 1][0] > SLOTS_PER_DAY * SLOT_SECONDS:
            yield readings[begun:n]
            begun = n


def _slots_within(start: float, end: float, first: int) -> slice:
    return slice(max(int(start // SLOT_SECONDS) - first, 0), max(-int(-end // SLOT_SECONDS) - first, 0))


def _is_register(site: Site, run: ReadingRun) -> bool:
    return site.meter_kind == "register" or run.report_type == "reading"


def _is_bad(quality: str | None) -> bool:
    return quality is not None and (quality.startswith("Quality Bad") or quality == "No Quality - No Value")


def _warn_once(site: Site, run: ReadingRun, time: float, value: float, warned: set[str]) -> None:
    if site.id not in warned:
        warned.add(site.id)
        _log.warning(
            "site %s: left out %r %r at %s; a meter point must report real power or energy, "
            "over at most max_reading_gap",
            site.id,
            value,
            run.unit,
            datetime.fromtimestamp(0, UTC) + timedelta(seconds=time),
        )
