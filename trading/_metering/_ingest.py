"""Follows the VTN's readings, and takes those of the sites' meter points into their series.

The VENs are divided into shards, each with its own cursor. A batch commits together with its cursors, and
only if nobody has moved them since they were read. So each reading takes effect once, whichever nodes try,
and the leases by which busy nodes divide the shards only keep them from wasting effort.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta

import sqlalchemy as sa

from ...vtn import ReadingRun
from .._model._access import SYSTEM
from .._model._parties import Site
from .._store import _tables as db
from .._store._bulk import update_rows
from .._store._context import Context, Transaction
from .._store._meter_tables import INTAKE_SHARDS, intake_cursors, intake_findings, meter_states
from ._days import lock_sites
from ._findings import leave_findings, take_findings
from ._flags import publish_findings
from ._readings import EARLIEST, LATEST, recompute_slots, whole_slots, windows_around
from ._telemetry import NeedsNeighbours, ProfileCache, SiteTelemetry, TelemetryWriter

_READINGS_AT_ONCE = 6000
_BACKFILLS_AT_ONCE = 100
_BUSY_REPORTS = 4  # between two batches
_SHARDING_REPORTS = 100
_LULL_SECONDS = 0.1
_LONGEST_GATHERING_SECONDS = 1.0
_UNATTENDED = timedelta(seconds=3)
_SITELESS_LOOKS = 20  # after which a VTN that has no sites stops asking about them at each report
_SITELESS_REST = timedelta(seconds=1)

_CURSORS = sa.select(
    intake_cursors,
    sa.exists().select_from(db.sites.table).label("has_sites"),
    sa.exists().select_from(intake_findings).label("has_findings"),
)
_BACKFILLS = (
    sa.select(meter_states.c.rewrites, db.sites.c.document)
    .join_from(meter_states, db.sites.table, db.sites.c.id == meter_states.c.site_id)
    .where(meter_states.c.needs_backfill)
    .limit(_BACKFILLS_AT_ONCE)
)

Runs = Mapping[str, list[ReadingRun]]  # by site


class _CursorMoved(Exception):
    """Another node has taken in the same readings."""


class Intake:
    """The loop that takes in telemetry, apart from every queue of jobs."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.profiles = ProfileCache()
        self._warned: set[str] = set()
        self._reports = 0  # stored by this node since the last batch began
        self._is_sharded = False
        self._siteless_looks = 0, EARLIEST  # how many in a row, and when the last was
        self._swept_at: datetime | None = None
        self._last_report_at: datetime | None = None
        self._wake = context.add_loop(self._run_once)
        context.on_attach(lambda vtn: vtn.on_readings_stored(self._note_report))

    def look_for_backfills(self) -> None:
        """Call this after a site has been added or given another meter."""
        self._swept_at = None
        self._wake.set()

    def _note_report(self) -> None:
        self._reports += 1
        self._wake.set()

    async def _run_once(self) -> datetime | None:
        context = self._context
        await self._let_reports_gather()
        self._is_sharded |= self._reports >= _SHARDING_REPORTS
        now = context.now()
        if self._reports:
            self._reports, self._last_report_at = 0, now
        is_sweep = self._swept_at is None or not timedelta(0) <= now - self._swept_at < context.settings.sweep
        looks, looked_at = self._siteless_looks
        if not is_sweep and looks >= _SITELESS_LOOKS and looked_at <= now < looked_at + _SITELESS_REST:
            return looked_at + _SITELESS_REST
        rows = await context.vtn.database.read(lambda c: c.execute(_CURSORS).all(), snapshot=False)
        self._siteless_looks = 0 if rows[0].has_sites else looks + 1, now
        if not (rows[0].has_sites or is_sweep):
            return None  # a site that is added later has its own backfill
        mine = await context.vtn.hold_shards("trading.intake", INTAKE_SHARDS) if self._is_sharded else None
        # The node that holds a shard hears nothing of the reports that other nodes store. If it is too idle
        # to notice them, whichever node does takes them in.
        cursors = {
            row.shard: row.sequence
            for row in rows
            if mine is None
            or row.shard in mine
            or not row.worked_at
            or abs(now - row.worked_at) >= _UNATTENDED
        }
        more = bool(cursors) and await self._ingest_batch(cursors, now)
        if rows[0].has_findings:
            await self._publish_findings()
        if is_sweep:
            self._swept_at = now
            try:
                if await self._backfill():
                    self.look_for_backfills()
            except BaseException:
                self._swept_at = None
                raise
        if more:
            self._swept_at = self._swept_at if rows[0].has_sites else None
            return context.now()
        # Only a shard that has caught up since this node's last report is sure to have had that report.
        skipped = [row for row in rows if row.shard not in cursors]
        if (last := self._last_report_at) and any((row.caught_up_at or last) <= last for row in skipped):
            return context.now() + _UNATTENDED
        return None

    async def _let_reports_gather(self) -> None:
        """Wait while reports pour in, as a batch of hundreds takes no more round trips than one of one."""
        deadline, seen = time.monotonic() + _LONGEST_GATHERING_SECONDS, _BUSY_REPORTS - 1
        while self._reports > seen and time.monotonic() < deadline:
            seen = self._reports
            await asyncio.sleep(_LULL_SECONDS)  # real time: it is the machine's load that is being spread
        self._wake.clear()

    async def _ingest_batch(self, cursors: Mapping[int, int], now: datetime) -> bool:
        """Take in one batch of these shards' readings, and return whether more wait."""
        vtn = self._context.vtn
        shards = None if len(cursors) == INTAKE_SHARDS else frozenset(cursors)
        batch = await vtn.follow_readings(
            min(cursors.values()), limit=_READINGS_AT_ONCE, shards=shards, shard_count=INTAKE_SHARDS
        )
        if not (batch.runs or batch.more):
            return False
        by_point = defaultdict(list)
        for run in batch.runs:
            if run.first_sequence + len(run.values) - 1 > cursors[run.shard_key % INTAKE_SHARDS]:
                by_point[run.ven_id, run.r_id].append(run)
        of_these_vens = db.among(db.sites.c.ven_id, {ven_id for ven_id, _ in by_point})
        found = await vtn.database.read(lambda c: db.sites.find(c, of_these_vens), snapshot=False)
        sites = [site for site in found if _point_of(site) in by_point]
        runs = {site.id: by_point[_point_of(site)] for site in sites}
        progress = {"worked_at": now} | ({} if batch.more else {"caught_up_at": now})

        def commit(connection: sa.Connection) -> bool:
            _move_cursors(connection, cursors, batch.sequence, progress)
            if not telemetry:
                return False
            writer = TelemetryWriter(connection, lock_sites(connection, runs), now, is_backfill=False)
            return leave_findings(connection, writer.write(telemetry, self.profiles), self._context.now())

        irregular: set[str] = set()
        while True:
            telemetry = await self._prepare(sites, runs, irregular)
            now = self._context.now()
            try:
                has_findings = await vtn.database.write_unlocked(commit)
            except NeedsNeighbours as need:
                irregular |= need.site_ids
            except _CursorMoved:
                return True
            else:
                break
        if has_findings:
            await self._publish_findings()
        return batch.more

    async def _prepare(
        self, sites: Sequence[Site], runs: Runs, irregular: Collection[str]
    ) -> list[SiteTelemetry]:
        """Turn the runs into slots, with one query for all the sites that need the readings around theirs."""
        max_gap = self._context.settings.max_reading_gap
        prepared, others = [], []
        for site in sites:
            regular = [slots for run in runs[site.id] if (slots := whole_slots(site, run, max_gap))]
            if len(regular) == len(runs[site.id]) and site.id not in irregular:
                prepared.append(SiteTelemetry(site, regular))
            else:
                others.append(site)
        if others:
            wanted = [(site, span) for site in others for span in windows_around(runs[site.id], max_gap)]
            found = await self._context.vtn.reading_runs([(*_point_of(s), *span) for s, span in wanted])
            stored: dict[str, list[ReadingRun]] = defaultdict(list)
            for (site, _), around in zip(wanted, found, strict=True):
                stored[site.id] += around
            prepared += await asyncio.to_thread(self._recompute, others, runs, stored)
        return prepared

    def _recompute(self, sites: Sequence[Site], new: Runs, stored: Runs) -> list[SiteTelemetry]:
        max_gap = self._context.settings.max_reading_gap
        return [
            SiteTelemetry(
                site, updates=recompute_slots(site, new[site.id], stored[site.id], max_gap, self._warned)
            )
            for site in sites
            if stored[site.id]  # its VEN may have been removed since
        ]

    async def _backfill(self) -> bool:
        """Take in what some sites' meter points reported before they were added. Return whether more wait."""
        vtn = self._context.vtn
        rows = await vtn.database.read(lambda c: c.execute(_BACKFILLS).all(), snapshot=False)
        if not rows:
            return False
        sites = [Site.model_validate_json(row.document) for row in rows]
        rewrites = {site.id: row.rewrites for site, row in zip(sites, rows, strict=True)}
        found = await vtn.reading_runs([(*_point_of(site), EARLIEST, LATEST) for site in sites])
        runs = dict(zip(rewrites, found, strict=True))
        telemetry = await asyncio.to_thread(self._recompute, sites, runs, runs)

        def commit(connection: sa.Connection) -> tuple[bool, bool]:
            states = {
                site_id: state
                for site_id, state in lock_sites(connection, rewrites).items()
                if state.needs_backfill and state.rewrites == rewrites[site_id]  # or it has changed meanwhile
            }
            for state in states.values():
                state.needs_backfill = False
            now = self._context.now()
            writer = TelemetryWriter(connection, states, now, is_backfill=True)
            findings = writer.write([each for each in telemetry if each.site.id in states], self.profiles)
            return leave_findings(connection, findings, now), len(states) < len(rows)

        has_findings, has_skipped = await vtn.database.write_unlocked(commit)
        if has_findings:
            await self._publish_findings()
        return has_skipped or len(rows) == _BACKFILLS_AT_ONCE

    async def _publish_findings(self) -> None:
        def publish(tx: Transaction) -> bool:
            findings, more = take_findings(tx.connection)
            publish_findings(tx, self._context.rulebook, findings)
            return more

        while await self._context.write(SYSTEM, publish):
            pass


def _move_cursors(
    connection: sa.Connection, cursors: Mapping[int, int], sequence: int, progress: Mapping[str, datetime]
) -> None:
    columns = intake_cursors.c
    stored = sa.select(columns.shard, columns.sequence).where(db.among(columns.shard, cursors))
    locked = connection.execute(stored.order_by(columns.shard).with_for_update())
    if {row.shard: row.sequence for row in locked} != cursors:
        raise _CursorMoved
    rows = [{"shard": shard, "sequence": max(old, sequence), **progress} for shard, old in cursors.items()]
    update_rows(connection, intake_cursors, rows)


async def _has_unread(context: Context, cursors: Sequence[sa.Row[tuple[object, ...]]]) -> bool:
    for sequence in {row.sequence for row in cursors}:
        shards = frozenset(row.shard for row in cursors if row.sequence == sequence)
        batch = await context.vtn.follow_readings(sequence, limit=1, shards=shards, shard_count=INTAKE_SHARDS)
        if batch.runs or batch.more:
            return True
    return False


async def intake_lag(context: Context) -> timedelta:
    """Return how long ago intake last had every stored reading, or zero if it has them now."""
    rows = await context.read(lambda connection: connection.execute(_CURSORS).all())
    if not rows[0].has_sites or not await _has_unread(context, rows):
        return timedelta(0)
    now = context.now()
    return max(now - min(row.caught_up_at or now for row in rows), timedelta(0))


def _point_of(site: Site) -> tuple[str, str]:
    """Return a site's VEN and meter point. For a site with no VEN, no reading has them."""
    return site.ven_id or "", site.meter_point or ""
