"""Measures an order: each site's target, baseline and load, and the figures that follow from them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import ArrayLike

from .._metering._baselines import Measurement, StoredMeasurements, read_measurements
from .._model._rulebook import Rulebook
from .._model._slots import Values, slot_of, start_of
from .._model._trades import Figures, Order, Performance, Progress, SiteProgress
from .._store import _tables as db
from .._store._context import Context
from ._tracks import Mask, StoredTracks, Tracks, on_slots, read_tracks


@dataclass(frozen=True, slots=True)
class _Slots:
    """What figures are summed from, with a row for each site, or one for them all."""

    owed: Values
    baseline: Values
    """With `load` and `paid_elsewhere`, 0 where the slot is not `known`."""
    load: Values
    paid_elsewhere: Values
    forecast: Values
    counted: Mask
    known: Mask
    complete: Mask


@dataclass(frozen=True, slots=True)
class Delivered:
    """An order's sites, measured. `baseline` and `load` have the rows and slots of `tracks`."""

    order: Order
    tracks: Tracks
    baseline: Values
    load: Values
    is_whole: bool
    """Whether these are all of the order's sites."""
    measurements: Mapping[str, Measurement] = field(default_factory=dict)
    """By site, with the working and the doubts. A live view has none."""

    @property
    def owed(self) -> Values:
        """What is due in each slot: the order's amount, or for some of its sites the sum of theirs."""
        whole = np.maximum(on_slots(self.order.periods, self.order) - self.tracks.waived, 0)
        return whole if self.is_whole else self.tracks.target.sum(axis=0)

    def performance(self, now_slot: int, *, site_slots: bool = False) -> Performance:
        """Return the figures. The total always has its 5-minute slots, and each site has if `site_slots`."""
        by_site = self._progress(self._slots(now_slot), now_slot, site_slots)
        sites = (
            SiteProgress(
                **progress,
                site_id=latest.site_id,
                customer_id=latest.customer_id,
                contract_id=latest.contract_id,
                role=latest.role,
                status="released" if latest.released_at else latest.status,
            )
            for progress, (*_, latest) in zip(by_site, self.tracks.assignments, strict=True)
        )
        return Performance(id=self.order.id, total=self.total(now_slot), sites=tuple(sites))

    def total(self, now_slot: int) -> Progress:
        """Return the figures for all these sites together."""
        by_site = self._slots(now_slot)
        sums = {each.name: getattr(by_site, each.name).sum(axis=0, keepdims=True) for each in fields(_Slots)}
        sums |= {name: sums[name] > 0 for name in ("counted", "known")}
        sums["complete"] = by_site.complete.all(axis=0, keepdims=True) & self._past(now_slot)
        sums["owed"] = self.owed[np.newaxis]
        return Progress(**self._progress(_Slots(**sums), now_slot, True)[0])

    def _past(self, now_slot: int) -> Mask:
        return np.arange(slot_of(self.order.start), slot_of(self.order.end)) < now_slot

    def _slots(self, now_slot: int) -> _Slots:
        counted, past, reduction = self.tracks.counted, self._past(now_slot), self.baseline - self.load
        known = counted & past & ~np.isnan(reduction)
        return _Slots(
            owed=self.tracks.target,
            baseline=np.where(known, self.baseline, 0),
            load=np.where(known, self.load, 0),
            paid_elsewhere=self.tracks.paid_elsewhere(np.where(known, reduction, np.nan)),
            forecast=np.where(counted, self.baseline, 0),
            counted=counted,
            known=known,
            complete=past & (known == counted),
        )

    def _progress(self, slots: _Slots, now_slot: int, with_slots: bool) -> list[dict[str, Any]]:
        first, count, periods = slot_of(self.order.start), slots.owed.shape[1], self.order.periods
        spans = [(0, count), *((slot_of(each.start) - first, slot_of(each.end) - first) for each in periods)]
        spans += itertools.pairwise(range(count + 1)) if with_slots else ()
        # A slot in which every site has opted out is measured too: as nothing delivered.
        measured = slots.known | (self._past(now_slot) & ~slots.counted)
        columns = [_sum_figures(slots, measured, first, slice(*span)) for span in spans]
        return [
            {"overall": row[0], "periods": row[1 : len(periods) + 1], "slots": row[len(periods) + 1 :]}
            for row in zip(*columns, strict=True)
        ]


@dataclass(frozen=True, slots=True)
class StoredDelivery:
    """What `read_delivery` found. `calculate` needs no connection, and so can run on a thread."""

    rulebook: Rulebook
    _tracks: StoredTracks
    _measurements: StoredMeasurements
    _is_whole: bool

    def calculate(self) -> Delivered:
        order, tracks, found = self._tracks.order, self._tracks.calculate(), self._measurements.calculate()
        measurements = {site_id: found[site_id] for site_id in tracks.rows}
        baseline = _stack_rows([each.baseline for each in measurements.values()], tracks)
        load = _stack_rows([each.load for each in measurements.values()], tracks)
        return Delivered(order, tracks, baseline, load, self._is_whole, measurements)


def read_delivery(
    context: Context, connection: sa.Connection, order: Order, site_ids: Iterable[str] | None = None
) -> StoredDelivery:
    """Read all that measuring an order takes, for all its sites or some, in a fixed number of queries."""
    rulebook = context.rulebooks.of_order(connection, order)
    where = [] if site_ids is None else [db.among(db.assignments.c.site_id, site_ids)]
    tracks = read_tracks(context, connection, order, *where)
    measurements = read_site_measurements(connection, rulebook, order, tracks.contract_ids())
    return StoredDelivery(rulebook, tracks, measurements, site_ids is None)


def read_site_measurements(
    connection: sa.Connection, rulebook: Rulebook, order: Order, contract_ids: Mapping[str, str]
) -> StoredMeasurements:
    """Read the meter data behind some sites' baselines and loads in an order, given each site's contract."""
    contracts = db.contracts.get_many(connection, contract_ids.values())
    by_site = {site_id: contracts[id] for site_id, id in contract_ids.items()}
    return read_measurements(
        connection, rulebook, by_site, order.start, order.end, placed_at=order.created_at
    )


def _stack_rows(rows: Sequence[Values], tracks: Tracks) -> Values:
    """Return one row for each site as a table, which keeps its width if there are none."""
    return np.array(rows, dtype=np.float64).reshape(tracks.target.shape)


def _sum_figures(slots: _Slots, measured: Mask, first: int, span: slice) -> list[Figures]:
    """Return each row's figures over a span of slots."""

    def total(values: Values) -> Values:
        sums: Values = values[:, span].sum(axis=1)
        return sums

    def shown(values: Values, where: ArrayLike = True) -> list[float | None]:
        return [
            None if value != value else value for value in np.where(where, values.round(6), np.nan).tolist()
        ]

    owed, so_far = total(slots.owed), total(slots.owed * measured)
    reduction, has_data = total(slots.baseline - slots.load), slots.known[:, span].any(axis=1)
    baseline = np.where(has_data, total(slots.baseline), total(slots.forecast))
    columns = {
        "requested_kwh": shown(owed),
        "baseline_kwh": shown(baseline, slots.counted[:, span].any(axis=1)),
        "load_kwh": shown(total(slots.load), has_data),
        "reduction_kwh": shown(reduction, measured[:, span].any(axis=1)),
        "paid_elsewhere_kwh": shown(total(slots.paid_elsewhere)),
        "remaining_kwh": shown(np.maximum(owed - reduction, 0)),
        "delivery_rate": shown(reduction / np.where(so_far, so_far, np.nan)),
        "complete": slots.complete[:, span].all(axis=1).tolist(),
    }
    start, end = start_of(first + span.start), start_of(first + span.stop)
    return [
        Figures(start=start, end=end, **dict(zip(columns, row, strict=True)))
        for row in zip(*columns.values(), strict=True)
    ]
