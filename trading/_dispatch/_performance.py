"""Measures an order: each site's target, baseline and load in each 5-minute slot."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from .._metering import _series
from .._model._rulebook import clipped
from .._model._slots import SLOTS_PER_HOUR, Values, slot_from, slot_of, start_of
from .._model._trades import Assignment, Block, Figures, Order, Performance, Progress, SiteProgress
from .._store import _tables as db
from .._store._context import Context


@dataclass(frozen=True, slots=True)
class Track:
    """One site through an order's slots, in kWh."""

    parts: list[Assignment]
    target: Values
    """Without the slots in which a more urgent order has the site."""
    waived: Values
    """The target in those slots."""
    counted: NDArray[np.bool_]
    """Where the site's reduction belongs to this order."""
    baseline: Values
    load: Values

    @property
    def latest(self) -> Assignment:
        return self.parts[-1]


def on_slots(blocks: Iterable[Block], order: Order) -> Values:
    """The blocks' energy in each of the order's slots."""
    first = slot_of(order.start)
    kwh = np.zeros(slot_of(order.end) - first)
    for block in clipped(blocks, order.start, order.end):
        kwh[slot_of(block.start) - first : slot_of(block.end) - first] += block.kw / SLOTS_PER_HOUR
    return kwh


def asked_of(parts: Iterable[Assignment], order: Order) -> Values:
    return on_slots(
        (block for part in parts for block in clipped(part.blocks, part.start, part.until)), order
    )


def _taking_part(parts: Iterable[Assignment], order: Order) -> NDArray[np.bool_]:
    """The slots in which any of the parts asks something, and had not been declined."""
    slots = np.zeros(slot_of(order.end) - slot_of(order.start), dtype=bool)
    for part in parts:
        asking = asked_of([part], order) > 0
        if part.opted_out_at is not None:
            asking[max(slot_from(part.opted_out_at) - slot_of(order.start), 0) :] = False
        slots |= asking
    return slots


def tracks(context: Context, connection: sa.Connection, order: Order, *where: db.Where) -> list[Track]:
    rulebook, types = context.rulebooks.of_order(connection, order), context.program_types
    columns, first = db.assignments.c, slot_of(order.start)
    by_site, more_urgent = defaultdict(list), defaultdict(list)
    for part in db.assignments.find(connection, columns.order_id == order.id, *where):
        by_site[part.site_id].append(part)
    for part in db.assignments.find(connection, columns.start < order.end, columns.end > order.start, *where):
        if types[part.kind].priority < types[order.kind].priority:
            more_urgent[part.site_id].append(part)

    found = []
    for site_id, parts in by_site.items():
        asked = asked_of(parts, order)
        if not asked.any():
            continue
        free, counted = ~_taking_part(more_urgent[site_id], order), _taking_part(parts, order)
        contract = db.contracts.get(connection, parts[-1].contract_id)
        result, history = _series.site_baseline(
            connection, rulebook, site_id, order.start, order.end, contract=contract
        )
        usual = _series.spread(result, first, slot_of(order.end))
        found.append(
            Track(parts, asked * free, asked * ~free, counted & free, usual, history.kwh[-len(asked) :])
        )
    return found


def requested(order: Order, all_tracks: Iterable[Track]) -> Values:
    """What the resource owes in each slot: the order, less what more urgent orders took from it."""
    owed: Values = np.maximum(on_slots(order.periods, order) - sum(track.waived for track in all_tracks), 0)
    return owed


def performance(
    order: Order, found: Sequence[Track], owed: Values, now_slot: int, *, slots: bool
) -> Performance:
    """The figures. The total always has its 5-minute slots, and each site has if `slots`."""
    sites = (
        SiteProgress(
            **dict(_progress(order, [track], track.target, now_slot, slots)),
            site_id=track.latest.site_id,
            customer_id=track.latest.customer_id,
            contract_id=track.latest.contract_id,
            role=track.latest.role,
            status="released" if track.latest.released_at else track.latest.status,
        )
        for track in found
    )
    return Performance(id=order.id, total=_progress(order, found, owed, now_slot, True), sites=tuple(sites))


def _progress(order: Order, found: Sequence[Track], owed: Values, now_slot: int, slots: bool) -> Progress:
    first, shape = slot_of(order.start), (len(found), len(owed))
    counted = np.array([track.counted for track in found], dtype=bool).reshape(shape)
    usual = np.array([track.baseline for track in found]).reshape(shape)
    load = np.array([track.load for track in found]).reshape(shape)
    past = np.arange(len(owed)) + first < now_slot
    known = counted & past & ~np.isnan(usual - load)
    # A slot in which every site has opted out is measured too: as nothing delivered.
    measured = known.any(axis=0) | (past & ~counted.any(axis=0))
    complete = past & (known == counted).all(axis=0)
    usual_sum, load_sum = (np.where(known, values, 0).sum(axis=0) for values in (usual, load))
    forecast = np.where(counted, usual, 0).sum(axis=0)

    def figures(low: int, high: int) -> Figures:
        span = slice(low, high)
        wanted, so_far = owed[span].sum(), owed[span][measured[span]].sum()
        reduction = (usual_sum[span] - load_sum[span]).sum()
        has_data, expected = known[:, span].any(), forecast[span].sum()
        if has_data:
            expected = usual_sum[span].sum()
        return Figures(
            start=start_of(first + low),
            end=start_of(first + high),
            requested_kwh=round(wanted, 6),
            baseline_kwh=round(expected, 6) if counted[:, span].any() and not np.isnan(expected) else None,
            load_kwh=round(load_sum[span].sum(), 6) if has_data else None,
            reduction_kwh=round(reduction, 6) if measured[span].any() else None,
            remaining_kwh=round(max(wanted - reduction, 0), 6),
            delivery_rate=round(reduction / so_far, 6) if so_far else None,
            complete=bool(complete[span].all()),
        )

    return Progress(
        overall=figures(0, len(owed)),
        periods=tuple(figures(slot_of(p.start) - first, slot_of(p.end) - first) for p in order.periods),
        slots=tuple(figures(n, n + 1) for n in range(len(owed))) if slots else (),
    )
