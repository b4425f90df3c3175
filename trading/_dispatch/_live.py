"""Measures an order while it runs, on baselines that are worked out once and stored.

A baseline is the costly part of a measurement, and rests on the days before the event. Each is stored with
a stamp of its site's history, and worked out again only when that changes. Settlement never uses these.
"""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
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
from ._performance import Delivered, read_site_measurements, stack_rows
from ._tracks import Mask, StoredTracks, read_tracks

BaselineRow = dict[str, Any]

# A stamp looks this far past its moment. The event's own readings must not outdate its baselines.
_STAMP_REACH = timedelta(hours=1)
_BASELINES_PER_JOB = 2500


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
    _baselines: Mapping[str, Mapping[Any, Any]]
    _stamps: Mapping[str, str]
    _measurements: StoredMeasurements | None
    _loads: StoredLoads

    def calculate(self, assignments: Iterable[Assignment] | None = None) -> LiveView:
        order, tracks = self.tracks.order, self.tracks.calculate(assignments)
        new = _baseline_rows(order, self._measurements, self._stamps) if self._measurements else []
        baselines = {**self._baselines, **{row["site_id"]: row for row in new}}
        absent = {"kwh": np.full(tracks.target.shape[1], np.nan, "<f8").tobytes(), "meter_sign": 1}
        rows = [baselines.get(site_id, absent) for site_id in tracks.rows]
        baseline = np.frombuffer(b"".join(row["kwh"] for row in rows), "<f8").reshape(tracks.target.shape)
        signs = np.array([row["meter_sign"] for row in rows]).reshape(-1, 1)
        loads = self._loads.resolve([(slot_of(order.start), slot_of(order.end))])
        places = [loads.row(site_id) for site_id in tracks.rows]
        load = stack_rows(list(loads.kwh[places]), tracks) * signs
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
    tracks = read_tracks(context, connection, order, *where)
    contract_ids = tracks.contract_ids()
    stored, stamps = _read_baselines(connection, order, contract_ids)
    if most_baselines is not None and context.now() < order.start:  # each report until then outdates them
        stamps = {site_id: stamp for site_id, stamp in stamps.items() if site_id not in stored}
    measurements = None
    if stamps and (most_baselines is None or len(stamps) <= most_baselines):
        rulebook, wanted = (
            context.rulebooks.of_order(connection, order),
            {id: contract_ids[id] for id in stamps},
        )
        measurements = read_site_measurements(connection, rulebook, order, wanted)
    loads = read_loads(connection, contract_ids, slot_of(order.start), slot_of(order.end))
    is_behind = bool(stamps) and measurements is None
    return StoredLiveView(tracks, is_behind, site_ids is None, stored, stamps, measurements, loads)


def store_baselines(connection: sa.Connection, rows: Sequence[BaselineRow]) -> None:
    upsert_rows(connection, db.baselines, rows)


async def update_baselines(context: Context, job: Job) -> None:
    """Work out a large order's missing and outdated baselines, apart from its checks."""

    def read(connection: sa.Connection) -> tuple[Order, StoredMeasurements, dict[str, str]]:
        order = db.orders.get(connection, job.subject)
        contract_ids = read_tracks(context, connection, order).contract_ids()
        stored, stamps = _read_baselines(connection, order, contract_ids)
        if context.now() < order.start:
            stamps = {site_id: stamp for site_id, stamp in stamps.items() if site_id not in stored}
        wanted = {site_id: contract_ids[site_id] for site_id in list(stamps)[:_BASELINES_PER_JOB]}
        rulebook = context.rulebooks.of_order(connection, order)
        return order, read_site_measurements(connection, rulebook, order, wanted), stamps

    order, measurements, stamps = await context.read(read)
    rows = await asyncio.to_thread(_baseline_rows, order, measurements, stamps)

    def store(tx: Transaction) -> None:
        store_baselines(tx.connection, rows)
        tx.schedule("baselines" if len(stamps) > len(rows) else "monitor", order.id)

    await context.finish(job, store, even_if_outdated=True)


def _read_baselines(
    connection: sa.Connection, order: Order, contract_ids: Mapping[str, str]
) -> tuple[dict[str, Mapping[Any, Any]], dict[str, str]]:
    """Return the stored baselines that fit the order's span, and a new stamp for each that needs redoing."""
    span, columns = f"{slot_of(order.start)}-{slot_of(order.end)}/", db.baselines.c
    query = db.baselines.select().where(columns.order_id == order.id, db.among(columns.site_id, contract_ids))
    stored = {
        row["site_id"]: row for row in connection.execute(query).mappings() if row["stamp"].startswith(span)
    }
    history = change_stamps(connection, contract_ids, order.start - _STAMP_REACH)
    stamps = {site_id: f"{span}{id}/{history.get(site_id, '')}" for site_id, id in contract_ids.items()}
    return dict(stored), {
        id: new for id, new in stamps.items() if id not in stored or stored[id]["stamp"] != new
    }


def _baseline_rows(
    order: Order, measurements: StoredMeasurements, stamps: Mapping[str, str]
) -> list[BaselineRow]:
    return [
        {
            "order_id": order.id,
            "site_id": site_id,
            "stamp": stamps[site_id],
            "kwh": each.baseline.astype("<f8").tobytes(),
            "meter_sign": each.result.meter_sign,
        }
        for site_id, each in measurements.calculate().items()
    ]
