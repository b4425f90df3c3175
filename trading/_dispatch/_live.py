"""Measures an order while it runs, on baselines that are worked out once and stored.

A baseline is the costly part of a measurement, and rests on the days before the event. Each is stored with
a stamp of its site's history, and worked out again only when that changes. Settlement never uses these.
"""

import asyncio
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import sqlalchemy as sa

from .._metering._baselines import StoredMeasurements
from .._metering._days import change_stamps
from .._metering._loads import Quality, StoredLoads, read_loads
from .._model._slots import slot_of
from .._model._trades import Assignment, Order
from .._store import _tables as db
from .._store._bulk import upsert_rows
from .._store._context import Context, Job, Transaction
from ._performance import Delivered, read_site_measurements
from ._tracks import Mask, StoredTracks, read_tracks

BaselineRow = dict[str, Any]
_Baseline = tuple[bytes, int]  # the kWh of each slot, and the sign of the meter

# A stamp looks this far past its moment. The event's own readings must not outdate its baselines.
_STAMP_REACH = timedelta(hours=1)
_BASELINES_PER_JOB = 1000  # so that no read holds the event loop for long


@dataclass(frozen=True, slots=True)
class LiveView:
    """An order's delivery so far."""

    delivered: Delivered
    heard: Mask
    """The slots for which a site has sent anything at all, usable or not."""
    new_baselines: Sequence[BaselineRow]
    """Those that were worked out for this view, for `store_baselines`."""


@dataclass(frozen=True, slots=True)
class StoredLiveView:
    """What `read_live_view` found. `calculate` needs no connection, and so can run on a thread."""

    tracks: StoredTracks
    has_outdated_baselines: bool
    _is_whole: bool
    _baselines: Mapping[str, _Baseline]
    _stamps: Mapping[str, str]
    _measurements: StoredMeasurements | None
    _loads: StoredLoads

    def calculate(self, assignments: Iterable[Assignment] | None = None) -> LiveView:
        order, tracks = self.tracks.order, self.tracks.calculate(assignments)
        new = _baseline_rows(order, self._measurements, self._stamps) if self._measurements else []
        baselines = {**self._baselines, **{row["site_id"]: (row["kwh"], row["meter_sign"]) for row in new}}
        absent = np.full(tracks.target.shape[1], np.nan, "<f8").tobytes(), 1
        rows = [baselines.get(site_id, absent) for site_id in tracks.rows]
        baseline = np.frombuffer(b"".join(kwh for kwh, _ in rows), "<f8").reshape(tracks.target.shape)
        signs = np.array([sign for _, sign in rows]).reshape(-1, 1)
        loads = self._loads.resolve([(slot_of(order.start), slot_of(order.end))])
        places = [loads.row(site_id) for site_id in tracks.rows]
        load = loads.kwh[places] * signs
        delivered = Delivered(order, tracks, baseline, load, self._is_whole)
        return LiveView(delivered, loads.quality[places] != Quality.MISSING, new)


def read_live_view(
    context: Context,
    connection: sa.Connection,
    order: Order,
    site_ids: Iterable[str] | None = None,
    *,
    most_baselines: int | None = None,
) -> StoredLiveView:
    """Read an order's assignments, stored baselines and loads, in a fixed number of queries.

    Baselines that are missing or outdated will be worked out, unless there are more than `most_baselines`.
    """
    where = [] if site_ids is None else [db.among(db.assignments.c.site_id, site_ids)]
    tracks, called = read_tracks(context, connection, order, *where), _called_sites(connection, order, *where)
    is_early = most_baselines is not None and context.now() < order.start
    stored, stamps = _read_baselines(connection, order, called, only_missing=is_early)
    measurements = None
    if stamps and (most_baselines is None or len(stamps) <= most_baselines):
        measurements = _read_measurements(context, connection, tracks, stamps)
    loads = read_loads(connection, called, slot_of(order.start), slot_of(order.end))
    is_behind = bool(stamps) and measurements is None
    return StoredLiveView(tracks, is_behind, site_ids is None, stored, stamps, measurements, loads)


def store_baselines(connection: sa.Connection, rows: Sequence[BaselineRow]) -> None:
    upsert_rows(connection, db.baselines, rows)


async def update_baselines(context: Context, job: Job) -> None:
    """Work out a large order's missing and outdated baselines, apart from its checks."""

    def read(connection: sa.Connection) -> tuple[Order, StoredMeasurements, dict[str, str]]:
        order = db.orders.get(connection, job.subject)
        called = _called_sites(connection, order)
        _, stamps = _read_baselines(connection, order, called, only_missing=context.now() < order.start)
        wanted = list(stamps)[:_BASELINES_PER_JOB]
        tracks = read_tracks(context, connection, order, db.among(db.assignments.c.site_id, wanted))
        return order, _read_measurements(context, connection, tracks, wanted), stamps

    order, measurements, stamps = await context.read(read)
    rows = await asyncio.to_thread(_baseline_rows, order, measurements, stamps)

    def store(tx: Transaction) -> None:
        store_baselines(tx.connection, rows)
        tx.schedule("baselines" if len(stamps) > len(rows) else "monitor", order.id)

    await context.finish(job, store, even_if_outdated=True)


def _read_baselines(
    connection: sa.Connection, order: Order, site_ids: Collection[str], *, only_missing: bool
) -> tuple[dict[str, _Baseline], dict[str, str]]:
    """Return the stored baselines that fit the order's span, and a new stamp for each that needs redoing.

    `only_missing` is for the time before the start, in which each report would outdate its site's baseline.
    """
    span, columns = f"{slot_of(order.start)}-{slot_of(order.end)}/", db.baselines.c
    query = sa.select(columns.site_id, columns.stamp, columns.kwh, columns.meter_sign).where(
        columns.order_id == order.id, columns.stamp.startswith(span), db.among(columns.site_id, site_ids)
    )
    history, stored, stamps = change_stamps(connection, site_ids, order.start - _STAMP_REACH), {}, {}
    for site_id, stamp, kwh, sign in connection.execute(query).all():
        stored[site_id], stamps[site_id] = (kwh, sign), stamp
    current = ((id, span + history.get(id, "")) for id in site_ids if not (only_missing and id in stored))
    return stored, {id: stamp for id, stamp in current if stamps.get(id) != stamp}


def _read_measurements(
    context: Context, connection: sa.Connection, tracks: StoredTracks, site_ids: Iterable[str]
) -> StoredMeasurements:
    contract_ids, rulebook = tracks.contract_ids(), context.rulebooks.of_order(connection, tracks.order)
    return read_site_measurements(
        connection, rulebook, tracks.order, {id: contract_ids[id] for id in site_ids}
    )


def _called_sites(connection: sa.Connection, order: Order, *where: db.Where) -> Sequence[str]:
    query = (
        sa.select(db.assignments.c.site_id).distinct().where(db.assignments.c.order_id == order.id, *where)
    )
    return connection.scalars(query).all()


def _baseline_rows(
    order: Order, measurements: StoredMeasurements, stamps: Mapping[str, str]
) -> list[BaselineRow]:
    return [
        {
            "order_id": order.id,
            "site_id": site_id,
            "stamp": stamps[site_id],
            "kwh": kwh.astype("<f8").tobytes(),
            "meter_sign": meter_sign,
        }
        for site_id, (kwh, meter_sign) in measurements.calculate_baselines().items()
    ]
