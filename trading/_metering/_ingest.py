"""Turns the VTN's readings, and meter files, into each site's series."""

import asyncio
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta
from typing import Any, Literal

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ...market import MeterFileError, MeterSeries, inspect_meter, load_method
from ...vtn import NotFound, Reading
from .._model._access import SYSTEM, Caller, Invalid
from .._model._fields import Model, Moment, SlotBoundary
from .._model._parties import MethodName, Site
from .._model._slots import (
    SLOT,
    SLOT_SECONDS,
    SLOTS_PER_DAY,
    Values,
    from_energy,
    power_spans,
    register_spans,
    slot_from,
    slot_of,
)
from .._model._trades import OrderKind
from .._store import _tables as db
from .._store._batches import READS_AT_ONCE, in_groups
from .._store._context import Context, Job, Transaction, get_checkpoint
from .._store._queries import contract_on, visible_site
from . import _series
from ._units import in_kilo

_log = logging.getLogger("negawatt.trading")

LARGEST_METER_FILE = 64 * 2**20
_BATCH = 5000
_ANY_SITE = sa.select(db.sites.c.seq).limit(1)
_LONGEST_QUERY = timedelta(days=400)
_LARGEST_VALUE = 1e12  # beyond any meter, and within what money can be reckoned from

Stretch = tuple[int, Values, NDArray[np.bool_]]


class MeterQuery(Model):
    start: SlotBoundary
    end: SlotBoundary
    minutes: Literal[5, 15, 30, 60] = 15


class MeterValue(Model):
    start: Moment
    kwh: float | None


class MeterData(Model):
    site_id: str
    minutes: int
    values: tuple[MeterValue, ...]


class MeterImport(Model):
    site_id: str
    start: Moment
    end: Moment
    readings: int
    total_kwh: float
    slots_changed: int


class MeterFileImport(MeterImport):
    assumptions: tuple[str, ...]
    """What the file left open, and how it was read."""
    skipped_lines: dict[int, str]


class BaselineQuery(Model):
    start: SlotBoundary
    end: SlotBoundary
    kind: OrderKind = "reliability"
    """The program whose rules apply."""
    method: MethodName | None = None
    """By default, that of the site's contract or of the program."""


class SiteBaselinePeriod(Model):
    start: Moment
    end: Moment
    baseline_kwh: float | None
    actual_kwh: float | None
    days_used: dict[date, float]
    """Each with its load in kWh."""
    days_dropped: dict[date, str]
    """Each with the reason."""


class SiteBaseline(Model):
    site_id: str
    method: str
    adjustment_kw: float
    periods: tuple[SiteBaselinePeriod, ...]
    notes: tuple[str, ...]


class Metering:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._warned: set[str] = set()
        self._newest = 0  # the sequence of the last reading that this node stored
        context.add_job("backfill", self._backfill, queue="backfill", claimed_at_once=50)
        self._readings_waiting = context.add_loop(self._follow_readings)
        context.on_attach(lambda vtn: vtn.on_readings(self._note))

    async def import_file(self, caller: Caller, site_id: str, file: bytes, **options: Any) -> MeterFileImport:
        """Read a file as `market.read_meter` does, by default in the program's time zone, and store it."""
        caller.require_operator()
        await self._context.read(lambda connection: visible_site(connection, caller, site_id))
        options["tz"] = options.get("tz") or self._context.settings.timezone
        try:
            read = await asyncio.to_thread(lambda: inspect_meter(file, **options))
        except MeterFileError as error:
            raise Invalid({error.option or "file": str(error)}) from None
        except ModuleNotFoundError:
            raise Invalid({"file": "to read spreadsheets, the server needs negawatt[analysis]"}) from None
        result = await self.import_history(caller, site_id, read.series)
        assumptions = tuple(read.assumptions.values())
        return MeterFileImport(**dict(result), assumptions=assumptions, skipped_lines=dict(read.bad_rows))

    async def import_history(self, caller: Caller, site_id: str, series: MeterSeries) -> MeterImport:
        """Store a series from `market.read_meter`. It outranks reports, and replaces earlier files."""
        caller.require_operator()
        known = np.flatnonzero(~np.isnan(series.kwh))
        if not len(known):
            raise Invalid({"file": "has no readings"})
        if series.interval > timedelta(hours=1):
            raise Invalid({"file": f"has intervals of {series.interval}; baselines need an hour or less"})
        if series.start.year < 1990 or series.end.year > 2200 or np.nanmax(abs(series.kwh)) > _LARGEST_VALUE:
            raise Invalid({"file": "has a time outside the years 1990 to 2200, or an impossible value"})
        step, first = series.interval.total_seconds(), slot_of(series.start)
        starts = series.start.timestamp() + known * step
        spans = zip(starts, starts + step, series.kwh[known], strict=True)
        kwh = from_energy(spans, first, slot_from(series.end))

        def keep(tx: Transaction) -> MeterImport:
            visible_site(tx.connection, caller, site_id)
            result = MeterImport(
                site_id=site_id,
                start=series.start,
                end=series.end,
                readings=len(known),
                total_kwh=round(series.total_kwh, 6),
                slots_changed=_series.store(tx, site_id, "file", first, kwh),
            )
            tx.audit("meter.imported", site_id, result)
            return result

        return await self._context.write(caller, keep)

    async def data(self, caller: Caller, site_id: str, query: MeterQuery) -> MeterData:
        interval = timedelta(minutes=query.minutes)
        if (
            not timedelta(0) < query.end - query.start <= _LONGEST_QUERY
            or (query.end - query.start) % interval
        ):
            raise Invalid({"end": "must be a whole number of intervals after start, and within 400 days"})

        def read(connection: sa.Connection) -> Values:
            visible_site(connection, caller, site_id)
            return _series.load(connection, site_id, slot_of(query.start), slot_of(query.end))

        sums = (await self._context.read(read)).reshape(-1, interval // SLOT).sum(axis=1).round(6)
        values = (
            MeterValue(start=query.start + n * interval, kwh=None if math.isnan(kwh) else kwh)
            for n, kwh in enumerate(sums.tolist())
        )
        return MeterData(site_id=site_id, minutes=query.minutes, values=tuple(values))

    async def baseline(self, caller: Caller, site_id: str, query: BaselineQuery) -> SiteBaseline:
        """A site's baseline for any stretch of up to a day, with the days used and dropped."""
        if not timedelta(0) < query.end - query.start <= timedelta(hours=25):
            raise Invalid({"end": "must be after start, and within a day"})
        try:
            load_method(query.method or "max-4-5")
        except ValueError as error:
            raise Invalid({"method": str(error)}) from None
        rulebook = self._context.rulebook

        def work_out(connection: sa.Connection) -> SiteBaseline:
            visible_site(connection, caller, site_id)
            result, _ = _series.site_baseline(
                connection,
                self._context.rulebooks.on_day(connection, query.kind, rulebook.day(query.start)),
                site_id,
                query.start,
                query.end,
                contract=contract_on(connection, site_id, rulebook.day(query.start)),
                method_name=query.method,
            )
            periods = (
                SiteBaselinePeriod(
                    start=period.start,
                    end=period.end,
                    baseline_kwh=period.baseline_kwh,
                    actual_kwh=period.actual_kwh,
                    days_used=dict(zip(period.days_used, period.loads_kwh, strict=True)),
                    days_dropped=dict(period.days_dropped),
                )
                for period in result.periods
            )
            return SiteBaseline(
                site_id=site_id,
                method=result.method,
                adjustment_kw=result.adjustment_kw,
                periods=tuple(periods),
                notes=result.notes,
            )

        return await self._context.read(work_out)

    async def _ingest_batch(self) -> bool:
        """Take in one batch of the VTN's new and corrected readings, and say whether more may wait.

        Slots are worked out afresh from all stored readings around the new ones, so neither the order
        of arrival nor a repeat changes the result.
        """
        context = self._context
        cursor, has_sites = await context.read(lambda c: (get_checkpoint(c, "readings"), _has_sites(c)))
        if not has_sites:
            return await self._skip_unused_readings(int(cursor or 0))
        readings = await context.vtn.readings_since(int(cursor or 0), limit=_BATCH)
        if not readings:
            return False
        by_point = defaultdict(list)
        for reading in readings:
            by_point[reading.ven_id, reading.r_id].append(reading)
        of_these_vens = db.sites.c.ven_id.in_({ven_id for ven_id, _ in by_point})
        runs = [
            (site, new_readings)
            for site in await context.read(lambda connection: db.sites.find(connection, of_these_vens))
            for new_readings in _clusters(by_point.get((site.ven_id, site.meter_point), ()))
        ]
        stretches = await in_groups(itertools.starmap(self._recompute_slots, runs), READS_AT_ONCE)

        def keep(tx: Transaction) -> None:
            if get_checkpoint(tx.connection, "readings") == cursor:  # else another node got there first
                tx.set_checkpoint("readings", str(readings[-1].sequence))
                for (site, _), stretch in zip(runs, stretches, strict=True):
                    _series.store(tx, site.id, "report", *stretch)

        await context.write(SYSTEM, keep)
        return len(readings) == _BATCH

    async def _follow_readings(self) -> datetime | None:
        return self._context.now() if await self._ingest_batch() else None

    async def _note(self, readings: Sequence[Reading]) -> None:
        self._newest = readings[-1].sequence
        self._readings_waiting.set()

    async def _skip_unused_readings(self, cursor: int) -> bool:
        """With no sites, no reading is wanted. A site that is added later has its own backfill."""
        newest = self._newest

        def skip(tx: Transaction) -> None:
            if not _has_sites(tx.connection) and int(get_checkpoint(tx.connection, "readings") or 0) < newest:
                tx.set_checkpoint("readings", str(newest))

        if newest - cursor >= _BATCH:
            await self._context.write(SYSTEM, skip)
        return False

    async def _backfill(self, job: Job) -> None:
        """Take in what a site's VEN reported before the site, or its present meter point, was added."""
        site = await self._context.read(lambda connection: db.sites.get(connection, job.subject))
        stretches = [
            await self._recompute_slots(site, new_readings)
            for new_readings in _clusters(await self._readings(site))
        ]
        await self._context.finish(
            job, lambda tx: [_series.store(tx, site.id, "report", *stretch) for stretch in stretches]
        )

    async def _recompute_slots(self, site: Site, new_readings: Sequence[Reading]) -> Stretch:
        gap = self._context.settings.max_reading_gap + SLOT
        start, end = new_readings[0].start - gap, new_readings[-1].start + 2 * gap
        first, last = slot_of(start), slot_from(end)
        around = await self._readings(site, start - 2 * gap, end + gap)
        # Where the VTN has readings and they give no value, the slot is blanked. Elsewhere it keeps what it
        # has, as the readings behind it may have passed the VTN's retention time.
        erase = np.zeros(last - first, dtype=bool)
        around.sort(key=lambda reading: reading.start)
        times, reach = np.array([reading.start.timestamp() for reading in around]), gap.total_seconds()
        lengths = np.minimum([(reading.duration or SLOT).total_seconds() for reading in around], reach)
        to_next = np.diff(times, append=np.inf)
        ends = times + np.maximum(lengths, np.where(to_next <= reach, to_next, 0))
        lows, highs = times // SLOT_SECONDS - first, -(-ends // SLOT_SECONDS) - first
        for low, high in np.maximum([lows, highs], 0).astype(int).T.tolist():
            erase[low:high] = True
        return first, from_energy(self._spans(site, around), first, last), erase

    def _spans(self, site: Site, readings: Iterable[Reading]) -> list[tuple[float, float, float]]:
        gap = self._context.settings.max_reading_gap.total_seconds()
        spans, registers = [], []
        samples: dict[str, list[tuple[float, float]]] = {"kW": [], "kWh": []}
        latest = {(each.start, each.duration): each for each in sorted(readings, key=lambda r: r.sequence)}
        for reading in latest.values():
            if reading.value is None or _is_bad(reading.quality):
                continue
            time, seconds = reading.start.timestamp(), (reading.duration or timedelta(0)).total_seconds()
            measure, value = in_kilo(reading.value, reading.unit)
            if measure is None or not abs(value) < _LARGEST_VALUE or seconds > gap:
                self._warn_once(site, reading)
            elif measure == "kWh" and (site.meter_kind == "register" or reading.report_type == "reading"):
                registers.append((time, value))
            elif seconds:
                spans.append((time, time + seconds, value if measure == "kWh" else value * seconds / 3600))
            else:
                samples[measure].append((time, value))
        # Energy stamped with an instant is what was used since the reading before it.
        spans += [
            (before, time, kwh)
            for (before, _), (time, kwh) in itertools.pairwise(sorted(samples["kWh"]))
            if time - before <= gap
        ]
        return spans + register_spans(registers, gap) + power_spans(samples["kW"], gap)

    async def _readings(
        self, site: Site, start: datetime | None = None, end: datetime | None = None
    ) -> list[Reading]:
        found: list[Reading] = []
        cursor = None
        while True:
            try:
                page = await self._context.vtn.readings(
                    site.ven_id, r_id=site.meter_point, start=start, end=end, cursor=cursor
                )
            except NotFound:  # the VEN has been removed, which must not hold up other sites' readings
                return found
            found += page.items
            if (cursor := page.next) is None:
                return found

    def _warn_once(self, site: Site, reading: Reading) -> None:
        if site.id not in self._warned:
            self._warned.add(site.id)
            _log.warning(
                "site %s: left out %r %r at %s; a meter point must report real power or energy, "
                "over at most max_reading_gap",
                site.id,
                reading.value,
                reading.unit,
                reading.start,
            )


def _has_sites(connection: sa.Connection) -> bool:
    return connection.scalar(_ANY_SITE) is not None


def _is_bad(quality: str | None) -> bool:
    return quality is not None and (quality.startswith("Quality Bad") or quality == "No Quality - No Value")


def _clusters(readings: Iterable[Reading]) -> Iterator[list[Reading]]:
    """Runs of readings with no day-long gap, so that one stray time stamp does not span decades."""
    run: list[Reading] = []
    for reading in sorted(readings, key=lambda reading: reading.start):
        if not 1990 <= reading.start.year <= 2200:
            continue
        if run and slot_of(reading.start) - slot_of(run[-1].start) > SLOTS_PER_DAY:
            yield run
            run = []
        run.append(reading)
    if run:
        yield run
