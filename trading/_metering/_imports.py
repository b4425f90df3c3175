"""Imports meter data as a record: checks it against its site, stores it as a layer, and withdraws it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import sqlalchemy as sa

from ...market import MeterSeries
from .._model._access import Invalid
from .._model._meter_data import MeterFileImport
from .._model._parties import Site
from .._model._rulebook import Rulebook
from .._model._slots import (
    SLOT,
    SLOT_SECONDS,
    SLOTS_PER_DAY,
    SLOTS_PER_HOUR,
    Values,
    slot_from,
    slot_of,
    start_of,
)
from .._store import _tables as db
from .._store._context import Transaction
from .._store._meter_tables import meter_imports
from .._store._stale import mark_stale
from . import _marks
from ._calls import Call, read_expected_lows
from ._days import WITHDRAWN, Day, note_rewrite, write_days
from ._estimation import Mask, Slots
from ._findings import Findings
from ._flags import clear_flags, raise_flags
from ._loads import StoredLoads, read_windows
from ._marks import Marks
from ._readings import spread_energy
from ._validation import LARGEST_KWH, Profile, judge_values, read_profiles

# How far a file may be from the telemetry. Over a short overlap it may well be correcting that.
_MOST_RATIO = 2.5
_MOST_RATIO_OUT_OF_RANGE = 1.8
_MOST_HOURLY_DIFFERENCE = 0.25
_LONG_OVERLAP_HOURS = 20
_AGREEMENT = 0.05  # within which trusted telemetry confirms an hour, however odd it looks


@dataclass(frozen=True, slots=True)
class FileDays:
    """A series as whole UTC days of slots. The days that it has nothing for are left out."""

    slots: Slots
    kwh: Values
    continues: Mask

    @classmethod
    def of(cls, series: MeterSeries) -> "FileDays":
        """Spread each interval evenly over its slots. Raises `Invalid` for a series that cannot be used."""
        known = np.flatnonzero(~np.isnan(series.kwh))
        if not len(known):
            raise Invalid({"file": "has no readings"})
        if series.interval > timedelta(hours=1):
            raise Invalid({"file": f"has intervals of {series.interval}; baselines need an hour or less"})
        if series.start.year < 1990 or series.end.year > 2200 or np.nanmax(abs(series.kwh)) > LARGEST_KWH:
            raise Invalid({"file": "has a time outside the years 1990 to 2200, or an impossible value"})
        size, rest = divmod(series.interval, SLOT)
        if rest or series.start.timestamp() % SLOT_SECONDS:
            step, first = series.interval.total_seconds(), slot_of(series.start)
            starts = series.start.timestamp() + known * step
            spans = np.column_stack([starts, starts + step, series.kwh[known]])
            spread = spread_energy(spans, first, slot_from(series.end))
            covered = np.flatnonzero(~np.isnan(spread))
            if not len(covered):
                raise Invalid({"file": "has no readings that cover a whole 5 minutes"})
            slots, kwh, within = covered + first, spread[covered], np.zeros_like(covered)
        else:
            within = np.tile(np.arange(size), len(known))
            slots = slot_of(series.start) + np.repeat(known * size, size) + within
            kwh = np.repeat(series.kwh[known] / size, size)
        days = np.unique(slots // SLOTS_PER_DAY)
        whole = (days[:, None] * SLOTS_PER_DAY + np.arange(SLOTS_PER_DAY)).ravel()
        result = cls(whole, np.full(len(whole), np.nan), np.zeros(len(whole), dtype=bool))
        places = np.searchsorted(whole, slots)
        result.kwh[places], result.continues[places] = kwh, within > 0
        return result

    @property
    def days(self) -> list[int]:
        days: list[int] = (self.slots[::SLOTS_PER_DAY] // SLOTS_PER_DAY).tolist()
        return days


@dataclass(frozen=True, slots=True)
class SiteHistory:
    """What a file is checked against."""

    site: Site
    profile: Profile
    stored: StoredLoads
    calls: Sequence[Call]

    @classmethod
    def read(cls, connection: sa.Connection, site: Site, file: FileDays) -> "SiteHistory":
        days = file.days
        windows = [(day * SLOTS_PER_DAY, (day + 1) * SLOTS_PER_DAY) for day in days]
        calls = read_expected_lows(connection, [site.id], start_of(windows[0][0]), start_of(windows[-1][1]))
        profile = read_profiles(connection, [site.id], days[0], days[-1])[site.id]
        return cls(site, profile, read_windows(connection, [site.id], windows), calls.get(site.id, ()))


@dataclass(frozen=True, slots=True)
class CheckedFile:
    """A file's days, with the verdict on each value."""

    file: FileDays
    states: Marks
    slots_changed: int
    reported_ratio: float | None
    warnings: tuple[str, ...]


def check_file(file: FileDays, history: SiteHistory, rulebook: Rulebook, latest: datetime) -> CheckedFile:
    """Judge a file as a whole, and then value by value. Nothing after `latest` is believed."""
    reported, earlier = history.stored.sources_of_one_site()
    known, capacity_kw = ~np.isnan(file.kwh), history.site.capacity_kw
    ratio, misfit = _compare_with_telemetry(file.kwh, reported)
    own, profile = Profile.of_new_values(file.slots, file.kwh), history.profile
    # Telemetry that bears a file out is a better witness than other weeks are.
    is_borne_out = ratio is not None and np.count_nonzero(known & ~np.isnan(reported)) >= known.sum() / 2
    misfit = misfit or (None if is_borne_out else _compare_with_history(file, own, profile, capacity_kw))
    misfit = misfit or _compare_with_both(ratio, own, profile, capacity_kw)
    if not profile.is_established:
        profile = own if own.is_established or not profile.days else profile
    elif own.is_established:  # the file may reach into seasons that the history does not
        floor = (
            profile.floor if own.floor <= 0 and own.days < 3 * profile.days else min(profile.floor, own.floor)
        )
        profile = Profile(profile.days, floor, max(profile.peak, own.peak))
    states = judge_values(file.slots, file.kwh, profile, capacity_kw, history.calls, slot_of(latest))
    hourly = [each.reshape(-1, SLOTS_PER_HOUR).sum(axis=1) for each in (file.kwh, reported)]
    is_confirmed = np.repeat(abs(hourly[0] - hourly[1]) <= _AGREEMENT * abs(hourly[1]), SLOTS_PER_HOUR)
    states[is_confirmed & (states != _marks.FUTURE)] = _marks.MEASURED
    if misfit:
        states[known] = _marks.MISMATCH
    # An interval is believed or doubted as a whole.
    firsts = np.flatnonzero(~file.continues)
    states = np.repeat(np.maximum.reduceat(states, firsts), np.diff(firsts, append=len(states)))

    warnings = [f"it does not fit the site: {misfit}"] if misfit else []
    if misfit and (end := start_of(int(file.slots[known][-1]))) > latest:
        warnings.append(f"it runs into the future, to {rulebook.show(end + SLOT)}")
    for state in np.unique(states[(states >= _marks.SUSPECT) & (states != _marks.MISMATCH)]).tolist():
        slots = file.slots[states == state]
        span = f"{rulebook.show(start_of(int(slots[0])))} and {rulebook.show(start_of(int(slots[-1]) + 1))}"
        warnings.append(f"{5 * len(slots):,} minutes between {span} are {_marks.EXPLANATIONS[state]}")
    changed = np.count_nonzero(known & ~(abs(file.kwh - earlier) <= 1e-9))
    return CheckedFile(file, states, int(changed), ratio, tuple(warnings))


def _compare_with_telemetry(kwh: Values, reported: Values) -> tuple[float | None, str | None]:
    """Return the file's energy over the telemetry's in the hours that both cover, and any misfit."""
    ours, theirs = (each.reshape(-1, SLOTS_PER_HOUR).sum(axis=1) for each in (kwh, reported))
    both = ~np.isnan(ours + theirs)
    ours, theirs = ours[both], theirs[both]
    if not len(ours) or not (size := float(abs(theirs).sum())):
        return None, None
    ratio = float(abs(ours).sum()) / size
    if len(ours) > 1 and not 1 / _MOST_RATIO <= ratio <= _MOST_RATIO:
        return round(
            ratio, 4
        ), f"it has {_show(ratio)} times the energy that the site reported for the same hours"
    difference = float(abs(ours - theirs).sum()) / size
    if len(ours) >= _LONG_OVERLAP_HOURS and difference > _MOST_HOURLY_DIFFERENCE:
        why = f"hour by hour it differs by {difference:.0%} from what the site reported; check its time zone"
        return round(ratio, 4), why
    return round(ratio, 4), None


def _compare_with_history(file: FileDays, own: Profile, profile: Profile, capacity_kw: float) -> str | None:
    if not profile.days:
        return None
    values = abs(file.kwh[~np.isnan(file.kwh)])
    if np.mean(values > profile.limits(capacity_kw)[1]) > 0.25 and len(values) > SLOTS_PER_HOUR:
        kw, peak_kw = own.peak * SLOTS_PER_HOUR, profile.peak * SLOTS_PER_HOUR
        return f"it runs at {_show(kw)} kW, where the site's history peaks at {_show(peak_kw)} kW"
    if profile.is_established and len(values) >= SLOTS_PER_DAY / 2 and 0 < own.peak < profile.floor / 3:
        kw, floor_kw = own.peak * SLOTS_PER_HOUR, profile.floor * SLOTS_PER_HOUR
        return f"it runs at {_show(kw)} kW, where the site's history is never below {_show(floor_kw)} kW"
    return None


def _compare_with_both(ratio: float | None, own: Profile, profile: Profile, capacity_kw: float) -> str | None:
    """A file that corrects the telemetry brings it back into the site's range, and does not leave that."""
    if ratio is None or not profile.is_established:
        return None
    is_high = ratio > _MOST_RATIO_OUT_OF_RANGE and own.peak > 1.5 * profile.peak
    is_low = (
        ratio < 1 / _MOST_RATIO_OUT_OF_RANGE and own.peak < profile.floor - 1.5 * capacity_kw / SLOTS_PER_HOUR
    )
    if not (is_high or is_low):
        return None
    return (
        f"it has {_show(ratio)} times the energy that the site reported, "
        f"and at {_show(own.peak * SLOTS_PER_HOUR)} kW lies outside the site's history too"
    )


def _show(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def store_import(
    tx: Transaction, rulebook: Rulebook, record: MeterFileImport, checked: CheckedFile
) -> MeterFileImport:
    """Store a checked file, flag its suspect values, and have the site's orders settled again."""
    id, site_id, file = tx.new_id("import"), record.site_id, checked.file
    record = record.model_copy(
        update={"id": id, "status": "imported", "imported_at": tx.now, "imported_by": tx.caller.name}
    )
    marks = checked.states | (file.continues * np.uint8(_marks.CONTINUES))
    tables = zip(
        file.days, file.kwh.reshape(-1, SLOTS_PER_DAY), marks.reshape(-1, SLOTS_PER_DAY), strict=True
    )
    note_rewrite(tx.connection, site_id)
    write_days(
        tx.connection,
        {
            (site_id, day, id): Day(bytearray(kwh.astype("<f8").tobytes()), bytearray(day_marks.tobytes()))
            for day, kwh, day_marks in tables
        },
    )
    tx.audit("meter.imported", site_id, record.model_dump(exclude={"assumptions", "skipped_lines"}))
    findings = Findings()
    findings.note_suspects(site_id, file.slots, checked.states)
    raise_flags(tx, rulebook, findings.suspicions, id)
    mark_stale(tx, [(site_id, record.start, record.end)], f"meter file {id}")
    return meter_imports.add(tx.connection, record)


def withdraw_import(tx: Transaction, id: str, reason: str | None) -> MeterFileImport:
    """Stop using an import's values, so that whatever it covered holds again. They stay stored."""
    record = meter_imports.get(tx.connection, id)
    if record.status == "withdrawn":
        return record
    note_rewrite(tx.connection, record.site_id)
    stored = db.meter_days.c
    its_days = db.meter_days.update().where(stored.site_id == record.site_id, stored.source == id)
    tx.connection.execute(its_days.values(source=WITHDRAWN + id))
    clear_flags(tx, [record.site_id])
    tx.audit("meter.withdrawn", record.site_id, {"import": id, "reason": reason})
    mark_stale(tx, [(record.site_id, record.start, record.end)], f"the withdrawal of meter file {id}")
    return meter_imports.update(
        tx.connection,
        record,
        status="withdrawn",
        withdrawn_at=tx.now,
        withdrawn_by=tx.caller.name,
        withdrawal_reason=reason,
    )
