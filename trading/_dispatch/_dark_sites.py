"""Finds the sites whose readings have stopped during their event."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from ...schemas import Profile
from ...vtn import ReadingRun
from .._model._slots import SLOT, slot_of
from .._store import _tables as db
from .._store._context import Context
from ._live import LiveView
from ._tracks import Mask


async def find_dark_sites(
    context: Context, view: LiveView, now: datetime, known_dark: Collection[str], *, is_behind: bool
) -> Mask:
    """Return which sites have sent nothing for `dark_after` of their time in the event, up to now.

    A meter that is seldom read gets two of its intervals, since a reading may wait one for the next report.
    """
    terms, order, tracks = context.settings.monitoring, view.delivered.order, view.delivered.tracks
    latest = [assignments[-1] for assignments in tracks.assignments]
    slots_due = max(slot_of(now - terms.data_delay) - slot_of(order.start), 0)
    heard_later = np.logical_or.accumulate(view.heard[:, ::-1], axis=1)[:, ::-1]
    silent_slots = (tracks.counted & ~heard_later)[:, :slots_due].sum(axis=1)
    dark: Mask = silent_slots >= terms.dark_after // SLOT
    dark &= np.array([each.is_standing and each.ven_id is not None for each in latest], bool)
    new = {row: latest[row] for row in np.flatnonzero(dark).tolist() if latest[row].site_id not in known_dark}
    if is_behind or not new:
        dark[list(new)] = False
        return dark
    vens = await context.vtn.get_vens({each.ven_id for each in new.values() if each.ven_id})
    without_reports = {ven_id for ven_id, ven in vens.items() if ven.profile is Profile.A}
    silent_since = {
        each.site_id: now - terms.data_delay - int(silent_slots[row]) * SLOT
        for row, each in new.items()
        if each.ven_id not in without_reports
    }
    intervals = await _read_intervals(context, silent_since, now)
    for row, each in new.items():
        is_overdue = int(silent_slots[row]) * SLOT >= 2 * intervals.get(each.site_id, timedelta(0))
        dark[row] = each.site_id in silent_since and is_overdue
    return dark


async def _read_intervals(
    context: Context, silent_since: Mapping[str, datetime], now: datetime
) -> dict[str, timedelta]:
    """Return how often each site's meter was read before it fell silent, if its last readings show it."""
    sites = await context.read(lambda connection: db.sites.get_many(connection, silent_since))
    longest, found = context.settings.max_reading_gap, {}
    for reach in (3 * SLOT, 2 * longest + SLOT):  # the first spares reading hours of a whole fleet's data
        left = [site for site in sites.values() if site.id not in found]
        wanted = [
            (site.ven_id or "", site.meter_point or "", silent_since[site.id] - reach, now) for site in left
        ]
        for site, runs in zip(left, await context.vtn.reading_runs(wanted) if left else (), strict=True):
            if interval := _interval_of(runs):
                found[site.id] = min(interval, longest)
    return found


def _interval_of(runs: Sequence[ReadingRun]) -> timedelta | None:
    if durations := [run.duration for run in runs if run.duration]:
        return min(durations)
    times = sorted({start for run in runs for start in run.starts})
    # To the minute, as a sampler's timer drifts.
    minutes = [round((later - earlier) / 60e6) for earlier, later in pairwise(times)]
    return timedelta(minutes=max(min(minutes), 1)) if minutes else None
