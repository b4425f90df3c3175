"""Validates a batch of telemetry and writes it into the sites' days, in a fixed number of statements."""

import struct
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from .._model._parties import Site
from .._model._slots import SLOTS_PER_DAY, SLOTS_PER_HOUR, Values, slot_of, start_of
from . import _marks
from ._calls import Call, read_expected_lows
from ._days import ORIGINAL, REPORT, Day, DayKey, SiteState, read_days, split_by_day, write_days, write_states
from ._estimation import Mask
from ._findings import Findings, Revision
from ._marks import Marks, find_runs
from ._readings import Update
from ._validation import CLOCK_TOLERANCE, Profile, judge_values, read_profiles

_MEASURED = bytes([_marks.MEASURED])
_UNREVIEWED = _marks.REVISED | _marks.REVERTED
_LOOK_BACK = SLOTS_PER_HOUR  # for the beginning of a run of zeros


class NeedsNeighbours(Exception):
    """Some sites' readings fall on slots that have values, and must be weighed against those stored."""

    def __init__(self, site_ids: set[str]) -> None:
        super().__init__()
        self.site_ids = site_ids


@dataclass(slots=True)
class SiteTelemetry:
    """One site's part of a batch: runs of whole slots, or else updates."""

    site: Site
    runs: "list[tuple[int, array[float]]]" = field(default_factory=list)
    updates: Sequence[Update] = ()

    def spans(self) -> list[tuple[int, int]]:
        spans = [(first, first + len(kwh)) for first, kwh in self.runs]
        return spans + [(update.first, update.first + len(update.kwh)) for update in self.updates]


class _WholeRun(NamedTuple):
    """Values for slots that are empty."""

    first: int
    kwh: "array[float]"

    def as_update(self) -> Update:
        none, every = np.zeros(len(self.kwh), dtype=bool), np.ones(len(self.kwh), dtype=bool)
        return Update(self.first, np.array(self.kwh), none, every, none, none)


_Pending = tuple[Site, Update | _WholeRun]


class ProfileCache:
    """The established profiles for live data, which change little in a day.

    One that is out of date costs nothing but time, since whatever it does not pass is judged afresh.
    """

    def __init__(self) -> None:
        self._day = 0
        self._profiles: dict[str, Profile] = {}

    def forget(self, site_id: str) -> None:
        self._profiles.pop(site_id, None)

    def read(self, connection: sa.Connection, site_ids: Iterable[str], today: int) -> Mapping[str, Profile]:
        if today != self._day:
            self._day, self._profiles = today, {}
        cached = self._profiles
        known = {site_id: cached.get(site_id) for site_id in site_ids}
        unknown = [site_id for site_id, profile in known.items() if profile is None]
        found = read_profiles(connection, unknown, today, today) if unknown else {}
        cached.update({site_id: profile for site_id, profile in found.items() if profile.is_established})
        return {site_id: profile or found[site_id] for site_id, profile in known.items()}


class TelemetryWriter:
    """One transaction's worth of telemetry. The sites must have been locked."""

    def __init__(
        self, connection: sa.Connection, states: Mapping[str, SiteState], now: datetime, *, is_backfill: bool
    ) -> None:
        self._connection, self._states, self._is_backfill = connection, states, is_backfill
        self._latest = slot_of(now) + CLOCK_TOLERANCE
        self._days: dict[DayKey, Day] = {}
        self._changed: dict[DayKey, Day] = {}
        self._findings = Findings()

    def write(self, batch: Sequence[SiteTelemetry], cache: ProfileCache) -> Findings:
        """Store the batch, and return what follows from it. Raises `NeedsNeighbours` before any write."""
        wanted = {
            each.site.id: {
                day
                for first, last in each.spans()
                for day in range((first - _LOOK_BACK) // SLOTS_PER_DAY, (last - 1) // SLOTS_PER_DAY + 1)
            }
            for each in batch
        }
        self._days = read_days(self._connection, wanted, [REPORT, ORIGINAL])
        if occupied := {each.site.id for each in batch if not self._fall_on_empty_slots(each)}:
            raise NeedsNeighbours(occupied)
        today = self._latest // SLOTS_PER_DAY
        profiles = cache.read(self._connection, (each.site.id for each in batch if each.runs), today)
        updates: list[_Pending] = [(each.site, update) for each in batch for update in each.updates]
        for each in batch:
            if each.runs:
                least, most = profiles[each.site.id].limits(each.site.capacity_kw)
            is_in_order = True  # a value is judged after those before it
            for first, kwh in sorted(each.runs):
                is_live = today - 2 <= first // SLOTS_PER_DAY and first + len(kwh) <= self._latest + 1
                lowest = min(kwh)
                is_usual = -most <= lowest and max(kwh) <= most and (least < 0 or lowest > least)
                is_usual |= least == 0 and -most <= lowest and max(kwh) <= most and all(kwh)  # an exporter
                follows_suspect = self._mark_at(each.site.id, first - 1) & _marks.SUSPECT
                if is_in_order and is_live and is_usual and not follows_suspect:
                    self._append(each.site.id, first, kwh)
                    continue
                is_in_order = False
                updates.append((each.site, _WholeRun(first, kwh)))
        if updates:
            self._apply_all(updates, cache, today)
        write_days(self._connection, self._changed)
        write_states(self._connection, self._states)
        return self._findings

    def _fall_on_empty_slots(self, telemetry: SiteTelemetry) -> bool:
        end = 0
        for first, kwh in sorted(telemetry.runs):
            if first < end:
                return False
            end = first + len(kwh)
            for number, place, _ in split_by_day(first, end):
                day = self._days.get((telemetry.site.id, number, REPORT))
                if day and not day.is_empty(place.start, place.stop):
                    return False
        return True

    def _mark_at(self, site_id: str, slot: int) -> int:
        day = self._days.get((site_id, slot // SLOTS_PER_DAY, REPORT))
        return day.mark_bytes[slot % SLOTS_PER_DAY] if day else 0

    def _day_to_change(self, key: DayKey) -> Day:
        day = self._changed[key] = self._days[key] = self._days.get(key) or Day.empty()
        return day

    def _append(self, site_id: str, first: int, kwh: "array[float]") -> None:
        for number, place, part in split_by_day(first, first + len(kwh)):
            day = self._day_to_change((site_id, number, REPORT))
            day.kwh_bytes[8 * place.start : 8 * place.stop] = struct.pack(
                f"<{part.stop - part.start}d", *kwh[part]
            )
            day.mark_bytes[place] = _MEASURED * (place.stop - place.start)
        self._note_change(site_id, first, first + len(kwh), first + len(kwh))

    def _note_change(self, site_id: str, first: int, last: int, reported_until: int) -> None:
        state = self._states[site_id]
        if first < state.reported_until or reported_until < last:
            state.rewrites += 1
        state.reported_until = max(state.reported_until, reported_until)
        # A value also moves the estimate of a gap beside it, and the shape of a file's interval around it.
        if not self._mark_at(site_id, first - 1) or last < self._latest - 2 * SLOTS_PER_HOUR:
            first, last = first - SLOTS_PER_HOUR, last + SLOTS_PER_HOUR
        self._findings.changes.append((site_id, first, last))

    def _apply_all(self, updates: Sequence[_Pending], cache: ProfileCache, today: int) -> None:
        live = [(site, update) for site, update in updates if update.first // SLOTS_PER_DAY >= today - 2]
        cached = cache.read(self._connection, (site.id for site, _ in live), today)
        doubtful, deferred = defaultdict(list), set()
        for site, update in updates:
            days = (update.first // SLOTS_PER_DAY, (update.first + len(update.kwh)) // SLOTS_PER_DAY)
            if days[0] >= today - 2:
                update = update.as_update() if isinstance(update, _WholeRun) else update
                states = self._judge(site, update, cached[site.id], ())
                if site.id not in deferred and not (states & _marks.SUSPECT).any():
                    self._apply(site.id, update, states)
                    continue
                days = (today, today)
            deferred.add(site.id)
            # Whole weeks, so that a fleet that catches up after an outage shares its queries.
            doubtful[days[0] // 7 * 7, days[1] // 7 * 7 + 6].append((site, update))
        for (first_day, last_day), group in doubtful.items():
            site_ids = {site.id for site, _ in group}
            profiles = read_profiles(self._connection, site_ids, first_day, last_day)
            since, until = start_of((first_day - 1) * SLOTS_PER_DAY), start_of((last_day + 2) * SLOTS_PER_DAY)
            calls = read_expected_lows(self._connection, site_ids, since, until)
            for site, update in sorted(group, key=lambda each: each[1].first):
                cache.forget(site.id)
                if isinstance(update, _WholeRun):
                    if self._is_beyond_doubt(site, update, profiles[site.id]):
                        self._append(site.id, *update)
                        continue
                    update = update.as_update()
                self._apply(
                    site.id, update, self._judge(site, update, profiles[site.id], calls.get(site.id, ()))
                )

    def _is_beyond_doubt(self, site: Site, run: _WholeRun, profile: Profile) -> bool:
        """Whether `_judge` would pass every value. This spares NumPy to a fleet that is catching up."""
        first, kwh = run
        # Where the profile is not established, the run's own may take its place.
        judged_by = profile if profile.days else Profile(days=1)
        least, most = judged_by.limits(site.capacity_kw)
        if len(kwh) > SLOTS_PER_DAY or first + len(kwh) > self._latest + 1:
            return False
        number, place = divmod(first - 1, SLOTS_PER_DAY)
        day = self._days.get((site.id, number, REPORT))
        follows_low = day is not None and abs(struct.unpack_from("<d", day.kwh_bytes, 8 * place)[0]) <= least
        return not follows_low and least < min(map(abs, kwh)) and max(map(abs, kwh)) <= most

    def _judge(self, site: Site, update: Update, profile: Profile, calls: Iterable[Call]) -> Marks:
        """Return the states of the update's values, and of the hour's before them."""
        first, last = update.first - _LOOK_BACK, update.first + len(update.kwh)
        kwh, marks = self._read(site.id, REPORT, first, last)
        kwh[((marks & _marks.STATE) == _marks.ACCEPTED) | ((marks & _marks.STATE) == _marks.FUTURE)] = np.nan
        np.copyto(kwh[_LOOK_BACK:], update.kwh, where=update.touched)
        if marks[_LOOK_BACK - 1] & _marks.STATE in (_marks.ZEROS, _marks.UNIT_SLIP, _marks.REJECTED):
            calls = ()  # it went dead before it had a reason to
        slots = np.arange(first, last)
        if not profile.is_established:
            own = Profile.of_new_values(slots, kwh) if len(update.kwh) > 3 else Profile()
            profile = own if own.is_established or (own.days and not profile.days) else profile
        return judge_values(slots, kwh, profile, site.capacity_kw, calls, self._latest, begins_trusted=True)

    def _apply(self, site_id: str, update: Update, states: Marks) -> None:
        first, last = update.first - _LOOK_BACK, update.first + len(update.kwh)
        kwh, marks = self._read(site_id, REPORT, first, last)
        old_kwh, old_marks, old_states = kwh.copy(), marks.copy(), marks & _marks.STATE
        touched, bridged, corrected, held = (
            np.append(np.zeros(_LOOK_BACK, dtype=bool), each)
            for each in (update.touched, update.bridged, update.corrected, update.held)
        )
        new_kwh = np.append(kwh[:_LOOK_BACK], update.kwh)
        states[bridged & (states == _marks.MEASURED)] = _marks.BRIDGED
        differs = touched & _differ(old_kwh, new_kwh)
        # The zeros that began a run were too few to judge, and a lost reading may bear out its estimate.
        restated = ~differs & (
            (
                (states == _marks.ZEROS)
                & (old_states == _marks.MEASURED)
                & (states[_LOOK_BACK] == _marks.ZEROS)
            )
            | (touched & (states == _marks.MEASURED) & (old_states == _marks.BRIDGED))
        )
        if not (changed := differs | restated).any():
            return
        kwh[differs] = new_kwh[differs]
        marks[changed] = states[changed] | (old_marks[changed] & _UNREVIEWED)
        if self._is_backfill:  # the operator has pointed the site at another meter
            marks[differs] = states[differs]
        else:
            was_firm = ~np.isnan(old_kwh) & _marks.is_trusted(old_marks) & (old_states != _marks.BRIDGED)
            was_sent = corrected & (old_states != _marks.FUTURE) & ~np.isnan(old_kwh)
            revised = differs & (was_firm | was_sent | ((old_marks & _UNREVIEWED) != 0))
            if revised.any():
                self._keep_originals(site_id, first, revised, (old_kwh, old_marks), (kwh, marks))
        marks[changed & held & ((marks & _marks.STATE) == _marks.BRIDGED)] |= _marks.HELD
        self._store(site_id, REPORT, first, kwh, marks)

        places = np.flatnonzero(changed)
        believed = np.flatnonzero(changed & ~np.isnan(kwh) & (states != _marks.FUTURE))
        until = first + int(believed[-1]) + 1 if len(believed) else 0
        self._note_change(site_id, first + int(places[0]), first + int(places[-1]) + 1, until)
        self._findings.note_suspects(site_id, np.arange(first, last), np.where(changed, states, 0))
        if (old_marks[differs] & (_marks.SUSPECT | _marks.REVISED)).any():
            self._findings.sites_to_recheck.append(site_id)

    def _keep_originals(
        self,
        site_id: str,
        first: int,
        revised: Mask,
        old: tuple[Values, Marks],
        new: tuple[Values, Marks],
    ) -> None:
        """Mark the revised slots in `new`, and keep the last value of each that was not in question."""
        (old_kwh, old_marks), (kwh, marks) = old, new
        original_kwh, original_marks = self._read(site_id, ORIGINAL, first, first + len(kwh))
        is_first = revised & ((old_marks & _UNREVIEWED) == 0)
        original_kwh[is_first], original_marks[is_first] = old_kwh[is_first], old_marks[is_first]
        self._store(site_id, ORIGINAL, first, original_kwh, original_marks)
        is_undone = revised & ~_differ(original_kwh, kwh)
        marks[revised] = marks[revised] & _marks.STATE | _marks.REVISED
        marks[is_undone] = original_marks[is_undone]
        for low, high in find_runs(revised):
            was, now = (
                [None if v != v else round(v, 6) for v in each[low:high].tolist()] for each in (old_kwh, kwh)
            )
            is_open = not is_undone[low:high].all()
            self._findings.revisions.append(Revision(site_id, first + low, was, now, is_open))

    def _read(self, site_id: str, layer: str, first: int, last: int) -> tuple[Values, Marks]:
        kwh, marks = np.full(last - first, np.nan), np.zeros(last - first, np.uint8)
        for number, place, part in split_by_day(first, last):
            if day := self._days.get((site_id, number, layer)):
                kwh[part], marks[part] = day.kwh[place], day.marks[place]
        return kwh, marks

    def _store(self, site_id: str, layer: str, first: int, kwh: Values, marks: Marks) -> None:
        for number, place, part in split_by_day(first, first + len(kwh)):
            old = self._days.get((site_id, number, layer)) or Day.empty()
            if (
                old.marks[place].tobytes() != marks[part].tobytes()
                or _differ(old.kwh[place], kwh[part]).any()
            ):
                day = self._day_to_change((site_id, number, layer))
                day.kwh[place], day.marks[place] = kwh[part], marks[part]


def _differ(old: Values, new: Values) -> Mask:
    differs: Mask = (abs(old - new) > 1e-9 * (1 + abs(old))) | (np.isnan(old) != np.isnan(new))
    return differs
