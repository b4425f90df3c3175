"""Measures many sites over one span: their baselines, their load, and the doubts about either."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Literal

import numpy as np
import sqlalchemy as sa

from ...market import (
    Baseline,
    BaselineMethod,
    DirectMeasure,
    MeterSeries,
    SameDayAdjustment,
    XOfY,
    baseline,
    days_read,
    hours_read,
)
from .._model._parties import Contract
from .._model._rulebook import Rulebook
from .._model._slots import SLOT, Values, slot_from, slot_of, start_of
from . import _marks
from ._calls import BASELINES_REACH, Call, called_days, read_calls
from ._estimation import LONGEST_LINE, Mask
from ._loads import Loads, Quality, Source, StoredLoads, Window, read_windows
from ._marks import Marks, find_runs

_DAY = timedelta(days=1)
_USUAL_REACH = timedelta(days=60)
_SITES_AT_ONCE = 250
_MOST_DOUBTS = 5  # of one kind, for one site
_OUTAGE_WITHIN = 12  # slots


@dataclass(frozen=True, slots=True)
class Doubt:
    """A reason not to pay on a site's figures until an operator has looked."""

    kind: Literal["suspect-data", "revised-data", "missing-data"]
    text: str
    start: datetime
    end: datetime
    import_id: str | None = None


@dataclass(frozen=True, slots=True)
class Measurement:
    """One site over a span. The arrays have one value for each slot, and NaN where there is none."""

    result: Baseline
    baseline: Values
    load: Values
    """Where the meter is a battery's or a generator's, its output as a negative load."""
    quality: Marks
    days_needed: int
    days_found: int
    """The reference days that have data, in the period that has the fewest."""
    doubts: tuple[Doubt, ...]
    unrevised: "Measurement | None" = None
    """The same on the values that the VEN first sent, if its revisions would raise the reduction."""


@dataclass(frozen=True, slots=True)
class _Terms:
    """All that decides which slots a site's baseline reads. Most sites of an order share theirs."""

    method_name: str | None
    adjusts: bool
    declines_adjustment: bool
    barred: frozenset[date]
    earlier_call: Call | None


@dataclass(frozen=True, slots=True)
class _Plan:
    method: BaselineMethod
    adjustment: SameDayAdjustment | Literal["none"] | None
    terms: _Terms
    windows: Mapping[date, Window]
    """The slots that are read for each reference day, and for the event's own."""


@dataclass(frozen=True, slots=True)
class StoredMeasurements:
    """What `read_measurements` found. `calculate` needs no connection, and so can run on a thread."""

    _rulebook: Rulebook
    _start: datetime
    _end: datetime
    _contracts: Mapping[str, Contract | None]
    _plans: Mapping[str, Sequence[_Plan]]
    _stored: StoredLoads

    def calculate(self) -> dict[str, Measurement]:
        """Return each site's measurement."""
        found = {}
        for stored in self._stored.split(_SITES_AT_ONCE):
            loads, first_sent = self._resolve(stored, revisions=True), None
            for site_id in stored.site_ids:
                measured = found[site_id] = self._measure(loads, site_id)
                if (revised := loads.revised[loads.row(site_id)]).any():
                    first_sent = first_sent or self._resolve(stored, revisions=False)
                    unrevised = self._measure(first_sent, site_id)
                    if _raises_reduction(measured, unrevised):
                        why = "its VEN has revised values that it had already sent, to its own gain"
                        doubts = self._describe("revised-data", site_id, loads, revised, why)
                        found[site_id] = replace(
                            measured, doubts=(*measured.doubts, *doubts), unrevised=unrevised
                        )
        return found

    def calculate_baselines(self) -> dict[str, tuple[Values, int]]:
        """Return only each site's baseline in each slot, and its meter's sign."""
        found, first, last = {}, slot_of(self._start), slot_from(self._end)
        for stored in self._stored.split(_SITES_AT_ONCE):
            loads = self._resolve(stored, revisions=True)
            for site_id in stored.site_ids:
                result = self._baseline(site_id, *_series_of(loads, site_id))
                found[site_id] = spread(result, first, last), result.meter_sign
        return found

    def _resolve(self, stored: StoredLoads, *, revisions: bool) -> Loads:
        rules = self._rulebook.rules
        return stored.resolve(
            [(slot_of(self._start), slot_from(self._end))],
            short_gap=timedelta(minutes=rules.short_gap_minutes) // SLOT,
            long_gap=LONGEST_LINE if rules.gaps == "estimate" else 0,
            revisions=revisions,
        )

    def _measure(self, loads: Loads, site_id: str) -> Measurement:
        row, first, last = loads.row(site_id), slot_of(self._start), slot_from(self._end)
        span = slice(*np.searchsorted(loads.slots, [first, last]))
        origin, kwh = _series_of(loads, site_id)
        load, quality = kwh[first - origin : last - origin], loads.quality[row, span].copy()
        if (blurred := self._find_blurred(loads, row, span)) is not None:
            load[blurred], quality[blurred] = np.nan, Quality.MISSING
        result = self._baseline(site_id, origin, kwh)
        usual = spread(result, first, last)
        if self._rulebook.rules.gaps == "estimate" and (unknown := np.isnan(load) & ~np.isnan(usual)).any():
            # Across a gap that is too long for a line, the site is taken to have run as usual.
            load[unknown] = usual[unknown] * result.meter_sign
            quality[unknown & (quality == Quality.MISSING)] = Quality.ESTIMATED
            result = self._baseline(site_id, origin, kwh)
        method, contract = self._plans[site_id][0].method, self._contracts[site_id]
        doubts = self._find_doubts(loads, site_id, result, span, quality)
        if (
            isinstance(method, DirectMeasure)
            and result.meter_sign > 0
            and not (contract and contract.reference_kw)
        ):
            text = f"{site_id}: {method.name} needs the contract's reference_kw, and it has none"
            doubts.append(Doubt("missing-data", text, self._start, self._end))
        needed, found = _count_days(method, result)
        return Measurement(result, usual, load * result.meter_sign, quality, needed, found, tuple(doubts))

    def _find_blurred(self, loads: Loads, row: int, span: slice) -> Mask | None:
        """Return the span's slots that share one long advance of a register with time outside the span.

        How much of that was used inside is not known, so they are a long gap like any other.
        """
        rules, bridged = self._rulebook.rules, loads.quality[row] == Quality.ESTIMATED
        if rules.gaps == "estimate" or not bridged[span].any():
            return None
        bridged &= loads.source[row] == Source.REPORT
        blurred = np.zeros(len(bridged), dtype=bool)
        for low, high in find_runs(bridged):
            is_long = (high - low - 1) * SLOT > timedelta(minutes=rules.short_gap_minutes)
            blurred[low:high] = is_long and (low < span.start < high or low < span.stop < high)
        within: Mask = blurred[span]
        return within

    def _baseline(self, site_id: str, first: int, kwh: Values) -> Baseline:
        rulebook, contract, plan = self._rulebook, self._contracts[site_id], self._plans[site_id][0]
        history = MeterSeries(start=start_of(first), interval=SLOT, kwh=kwh, tz=rulebook.zone)

        def over(start: datetime, end: datetime, first_event: Baseline | None) -> Baseline:
            return baseline(
                history,
                start,
                end,
                method=plan.method,
                calendar=rulebook.calendar,
                exclude=plan.terms.barred,
                adjustment=plan.adjustment,
                first_event=first_event,
                abnormal_days=contract.abnormal_days if contract else None,
                period=rulebook.period,
                reference_kw=(contract and contract.reference_kw) or 0.0,
            )

        earlier = plan.terms.earlier_call
        today, *next_day = _split_at_midnight(rulebook, self._start, self._end)
        result = over(*today, over(*earlier, None) if earlier else None)
        for part in next_day:
            rest = over(*part, result)
            result = replace(result, periods=result.periods + rest.periods, notes=result.notes + rest.notes)
        return result

    def _find_doubts(
        self, loads: Loads, site_id: str, result: Baseline, span: slice, quality: Marks
    ) -> list[Doubt]:
        row, holds_gaps = loads.row(site_id), self._rulebook.rules.gaps == "hold"
        suspect, missing = (loads.quality[row] == each for each in (Quality.SUSPECT, Quality.MISSING))
        missing[span] = quality == Quality.MISSING
        if not suspect.any() and not (holds_gaps and missing.any()):
            return []
        in_span, read, interrupted = np.zeros((3, len(loads.slots)), dtype=bool)
        in_span[span] = True
        oldest = min(
            (day for period in result.periods for day in (*period.days_used, *period.days_dropped)),
            default=date.max,
        )
        for plan in self._plans[site_id]:
            for day, (first, last) in plan.windows.items():
                if day >= min(oldest, self._rulebook.day(self._start)):
                    window = slice(*np.searchsorted(loads.slots, [first, last]))
                    around = np.searchsorted(loads.slots, [first - _OUTAGE_WITHIN, last + _OUTAGE_WITHIN])
                    read[window] = True
                    # A day with no data anywhere near is simply no reference day.
                    interrupted[window] = day < self._rulebook.day(self._start) and not all(
                        missing[slice(*around)]
                    )
        # A baseline does not rest on a brief glitch of the telemetry, which has been estimated over.
        is_covered = ~np.isnan(loads.kwh[row]) & (loads.suspect_file[row] < 0)
        suspect &= in_span | (read & ~is_covered)
        doubts = []
        states, files = loads.suspect_state[row], loads.suspect_file[row]
        for state, file in sorted(set(zip(states[suspect].tolist(), files[suspect].tolist(), strict=True))):
            import_id = f"import-{file}" if file >= 0 else None
            why = f"the values {f'of {import_id} ' if import_id else ''}are {_marks.EXPLANATIONS[state]}"
            where = suspect & (states == state) & (files == file)
            doubts += self._describe("suspect-data", site_id, loads, where, why, import_id)
        if holds_gaps:
            gaps = missing & (in_span | interrupted)
            doubts += self._describe("missing-data", site_id, loads, gaps, "there is no meter data")
        return doubts

    def _describe(
        self,
        kind: Literal["suspect-data", "revised-data", "missing-data"],
        site_id: str,
        loads: Loads,
        where: Mask,
        why: str,
        import_id: str | None = None,
    ) -> list[Doubt]:
        slots = loads.slots[where]
        runs = np.split(slots, np.flatnonzero(np.diff(slots) > 1) + 1) if len(slots) else []
        spans = [(start_of(int(run[0])), start_of(int(run[-1]) + 1)) for run in runs[-_MOST_DOUBTS:]]
        return [
            Doubt(kind, f"{site_id}, {self._rulebook.show(start, end)}: {why}", start, end, import_id)
            for start, end in spans
        ]


def read_measurements(
    connection: sa.Connection,
    rulebook: Rulebook,
    contracts: Mapping[str, Contract | None],
    start: datetime,
    end: datetime,
    *,
    method_name: str | None = None,
    placed_at: datetime | None = None,
) -> StoredMeasurements:
    """Read what the baselines and loads of the sites in `contracts` need, in a fixed number of queries.

    `placed_at` is when the order was placed, for rules that bar the days since then as reference days.
    """
    today = rulebook.day(start)
    barred = {today}
    voluntary = rulebook.rules.voluntary
    if placed_at and voluntary and voluntary.exclude_bid_day and rulebook.is_voluntary:
        barred.update(today - n * _DAY for n in range((today - rulebook.day(placed_at)).days + 1))

    for reach in (_USUAL_REACH, BASELINES_REACH):
        calls = read_calls(connection, contracts, start - reach, start)
        by_terms: dict[_Terms, list[_Plan]] = {}
        days_by_calls: dict[tuple[Call, ...], dict[date, Call]] = {}
        plans = {}
        for site_id, contract in contracts.items():
            own_calls = tuple(calls.get(site_id, ()))
            if (called := days_by_calls.get(own_calls)) is None:
                called = days_by_calls[own_calls] = called_days(rulebook, own_calls)
            name = method_name or (contract.baseline_method if contract else None)
            adjusts = bool(contract and contract.same_day_adjustment)
            declines = bool(contract and contract.declines_adjustment)
            terms = _Terms(name, adjusts, declines, frozenset({*called, *barred}), called.get(today))
            if terms not in by_terms:
                by_terms[terms] = _make_plans(rulebook, terms, start, end)
            plans[site_id] = by_terms[terms]
        windows = {w for group in by_terms.values() for plan in group for w in plan.windows.values()}
        if all(first > slot_of(start - reach + _DAY) for first, _ in windows):
            break
    around = [(first - _OUTAGE_WITHIN, last + _OUTAGE_WITHIN) for first, last in windows]
    stored = read_windows(connection, contracts, around)
    return StoredMeasurements(rulebook, start, end, contracts, plans, stored)


def spread(result: Baseline, first: int, last: int) -> Values:
    """Return each period's baseline shared evenly among its slots, with NaN where there is none."""
    kwh = np.full(last - first, np.nan)
    for period in result.periods:
        if period.baseline_kwh is not None:
            low, high = slot_of(period.start) - first, slot_of(period.end) - first
            kwh[low:high] = period.baseline_kwh / (high - low)
    return kwh


def _series_of(loads: Loads, site_id: str) -> tuple[int, Values]:
    """Return a site's first slot and every value from there on, with NaN for those that were not read."""
    kwh, origin = np.full(loads.slots[-1] - loads.slots[0] + 1, np.nan), int(loads.slots[0])
    kwh[loads.slots - origin] = loads.kwh[loads.row(site_id)]
    return origin, kwh


def _make_plans(rulebook: Rulebook, terms: _Terms, start: datetime, end: datetime) -> list[_Plan]:
    """Return a plan for each call of `market.baseline` that the site needs."""
    method, zone = rulebook.baseline_method(terms.method_name), rulebook.zone
    has_its_own = isinstance(method, XOfY) and method.adjustment is not None
    adjustment: SameDayAdjustment | Literal["none"] | None = None
    if has_its_own and terms.declines_adjustment:
        adjustment = "none"
    elif terms.adjusts and not has_its_own:
        adjustment = SameDayAdjustment()
    before, after = hours_read(method, adjustment)
    if not (before or after):  # with no adjustment, there is none to take over from an earlier event
        terms = replace(terms, earlier_call=None)
    plans = []
    for opens, closes in (*_split_at_midnight(rulebook, start, end), *filter(None, [terms.earlier_call])):
        day, local = rulebook.day(opens), opens.astimezone(zone)
        # By the clock and by elapsed time: the two differ on a day when the clock changes.
        starts = {
            each: [local + (each - day) - before, (local + (each - day)).astimezone(opens.tzinfo) - before]
            for each in days_read(method, day, rulebook.calendar, terms.barred)
        }
        length = before + (closes - opens) + after
        windows = {
            each: (
                min(map(slot_of, moments)),
                max(slot_from(moment + length) for moment in moments),
            )
            for each, moments in (starts | {day: [local - before, opens - before]}).items()
        }
        plans.append(_Plan(method, adjustment, terms, windows))
    return plans


def _split_at_midnight(rulebook: Rulebook, start: datetime, end: datetime) -> list[Call]:
    """Cut a span at midnight, as the next day may be of another kind: a Saturday after a Friday."""
    midnight = rulebook.at(rulebook.day(start) + _DAY)
    return [(start, end)] if end <= midnight else [(start, midnight), (midnight, end)]


def _raises_reduction(revised: Measurement, unrevised: Measurement) -> bool:
    periods = zip(revised.result.periods, unrevised.result.periods, strict=True)
    return any(new.reduction_kwh > old.reduction_kwh + 1e-6 for new, old in periods)


def _count_days(method: BaselineMethod, result: Baseline) -> tuple[int, int]:
    """Return the reference days that the baseline needs, and the fewest that any of its periods has."""
    if isinstance(method, DirectMeasure):
        return 0, 0
    # Only the notes tell a shortage apart from a method's own screening and its rules for weekends.
    matches = (re.search(r"has only (\d+) of (?:the )?(\d+) reference days", note) for note in result.notes)
    usual = method.of if isinstance(method, XOfY) else 1
    found, needed = min(
        ((int(match[1]), int(match[2])) for match in matches if match), default=(usual, usual)
    )
    return needed, 0 if any("has no reference day" in note for note in result.notes) else found
