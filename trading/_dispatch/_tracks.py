"""What an order asks of each site in each 5-minute slot, and where other orders have the site too."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray
from pydantic_core import from_json

from .._model._slots import SLOTS_PER_HOUR, Values, slot_from, slot_of
from .._model._trades import Assignment, Block, Order
from .._store import _tables as db
from .._store._context import Context
from .._store._queries import IS_NO_TEST
from ._overlaps import Types, find_paid_elsewhere, payment_rank

Mask = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Tracks:
    """An order's sites by its slots, in kWh. A site of which nothing is asked has no row."""

    rows: Mapping[str, int]
    assignments: Sequence[Sequence[Assignment]]
    """Each row's, oldest first."""
    target: Values
    counted: Mask
    """Where the site's reduction counts as this order's delivery: it is asked, and has not declined."""
    waived: Values
    """In each slot, what more urgent orders took from this one. Only the first release's orders did that."""
    claims: Mapping[int, tuple[Values, Values]]
    """For a row that other orders have too, what those ask that are paid before this one, and after it."""
    period_starts: frozenset[int]

    def paid_elsewhere(self, reduction: Values) -> Values:
        """Return the part of each reduction that other orders pay for."""
        elsewhere = np.zeros(reduction.shape)
        for row, (before, after) in self.claims.items():
            asked = self.target[row] * self.counted[row]
            elsewhere[row] = find_paid_elsewhere(reduction[row], asked, before, after, self.period_starts)
        return elsewhere


@dataclass(frozen=True, slots=True)
class StoredTracks:
    """What `read_tracks` found. Its methods need no connection, and so can run on a thread."""

    order: Order
    own: db.Fetched[Assignment]
    others: db.Fetched[Assignment]
    _other_orders: Mapping[str, Order]
    _types: Types

    def contract_ids(self) -> dict[str, str]:
        """Return each site's contract in this order, without the cost of parsing the assignments."""
        return {each["site_id"]: each["contract_id"] for each in map(from_json, self.own.documents)}

    def calculate(self, own: Iterable[Assignment] | None = None) -> Tracks:
        """Lay the assignments out on the slots: those that were read, or `own` if they have changed since."""
        order, by_site = self.order, defaultdict(list)
        for assignment in self.own.parse() if own is None else own:
            by_site[assignment.site_id].append(assignment)
        asked, counted = _lay_out(order, list(by_site.values()))
        wanted = asked.sum(axis=1) > 0
        sites = [each for each, is_asked in zip(by_site.items(), wanted.tolist(), strict=True) if is_asked]
        asked, counted, waived = asked[wanted], counted[wanted], np.zeros(asked.shape[1])
        rows = {site_id: row for row, (site_id, _) in enumerate(sites)}

        others = [each for each in self.others.parse() if each.site_id in rows]
        their_asks, taking_part = _lay_out(order, [[each] for each in others])
        claims: dict[int, tuple[Values, Values]] = {}
        for other, ask, takes_part in zip(others, their_asks, taking_part, strict=True):
            if not takes_part.any():
                continue
            row = rows[other.site_id]
            comes_first = payment_rank(other, self._types) < payment_rank(sites[row][1][0], self._types)
            if order.rulebook_id or self._other_orders[other.order_id].rulebook_id:
                before, after = claims.setdefault(row, (0 * waived, 0 * waived))
                (before if comes_first else after)[takes_part] += ask[takes_part]
            elif comes_first:  # its event replaced this order's, so the site was not asked for both
                waived += asked[row] * takes_part
                asked[row, takes_part], counted[row, takes_part] = 0, False
        starts = frozenset(
            slot_of(period.start) - slot_of(order.start)
            for each in (order, *self._other_orders.values())
            for period in each.periods
        )
        return Tracks(rows, [each for _, each in sites], asked, counted, waived, claims, starts)


def read_tracks(context: Context, connection: sa.Connection, order: Order, *where: db.Where) -> StoredTracks:
    """Read the assignments of an order that meet the conditions, and those of other orders at that time."""
    assignments, orders = db.assignments.c, db.orders.c
    overlapping = db.orders.find(
        connection, orders.id != order.id, orders.start < order.end, orders.end > order.start, IS_NO_TEST
    )
    other_orders = {each.id: each for each in overlapping}
    own = db.assignments.fetch(connection, assignments.order_id == order.id, *where)
    others = db.assignments.fetch(connection, db.among(assignments.order_id, other_orders), *where)
    return StoredTracks(order, own, others, other_orders, context.program_types)


def on_slots(blocks: Iterable[Block], order: Order) -> Values:
    """Return the blocks' energy in each of the order's slots."""
    first = slot_of(order.start)
    kwh = np.zeros(slot_of(order.end) - first)
    for block in blocks:
        kwh[max(slot_of(block.start) - first, 0) : max(slot_of(block.end) - first, 0)] += (
            block.kw / SLOTS_PER_HOUR
        )
    return kwh


def asked_of(assignments: Sequence[Assignment], order: Order) -> Values:
    """Return what these assignments together ask in each of the order's slots."""
    asked: Values = _lay_out(order, [assignments])[0][0]
    return asked


def _lay_out(order: Order, groups: Sequence[Sequence[Assignment]]) -> tuple[Values, Mask]:
    """Return a row for each group of assignments: what it asks, and where that has not been declined."""
    first = slot_of(order.start)
    asked = np.zeros((len(groups), slot_of(order.end) - first))
    taking_part = np.zeros(asked.shape, dtype=bool)
    for row, assignments in enumerate(groups):
        for each in assignments:
            until = slot_of(each.until) - first
            declined = until if each.opted_out_at is None else slot_from(each.opted_out_at) - first
            for block in each.blocks:
                low, high = max(slot_of(block.start) - first, 0), min(slot_of(block.end) - first, until)
                if low < high and block.kw:
                    asked[row, low:high] += block.kw / SLOTS_PER_HOUR
                    taking_part[row, low : max(min(high, declined), 0)] = True
    return asked, taking_part
