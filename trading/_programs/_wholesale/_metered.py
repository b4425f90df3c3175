"""What each bidder's meter shows through a market day, and the doubts about that."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ....market.wholesale import BidKind
from ..._metering import Measurement, Quality, read_loads, read_measurements
from ..._metering._loads import Loads
from ..._model._parties import Contract
from ..._model._rulebook import Rulebook
from ..._model._slots import SLOT, SLOTS_PER_HOUR, Values, slot_of
from ..._model._statements import HoldReason
from ..._model._wholesale import WholesaleBid, WholesaleDay, WholesaleInterval
from ..._settlement._holds import find_doubts
from ..._store import _tables as db
from ._cases import Book


@dataclass(frozen=True, slots=True)
class MeteredBid:
    """A bid, with what its site's meter shows."""

    bid: WholesaleBid
    contract: Contract
    metered_kw: Values | None = None
    """By interval, with NaN for gaps. None for the kinds whose meters do not count."""
    doubts: Sequence[HoldReason] = ()
    estimated_slots: int = 0


def read_metered(
    connection: sa.Connection, rulebook: Rulebook, book: Book, intervals: Sequence[WholesaleInterval]
) -> Callable[[], list[MeteredBid]]:
    """Read the bidders' meter data, and return a pure function that measures each bid."""
    day, contracts = book.day, db.contracts.get_many(connection, (bid.contract_id for bid in book.bids))
    buyers = [bid.site_id for bid in book.bids if bid.offer.kind is BidKind.ND]
    sellers: dict[tuple[datetime, datetime], dict[str, Contract | None]] = defaultdict(dict)
    for bid in book.bids:
        is_seller = bid.offer.kind.rights.settles_deviation and bid.offer.kind is not BidKind.ND
        if is_seller and bid.called_from and bid.called_until:
            sellers[bid.called_from, bid.called_until][bid.site_id] = contracts[bid.contract_id]
    bought = read_loads(connection, buyers, slot_of(day.start), slot_of(day.end))
    sold = [read_measurements(connection, rulebook, sites, *span) for span, sites in sellers.items()]

    def measure() -> list[MeteredBid]:
        loads, first_sent = bought.resolve(), bought.resolve(revisions=False)
        measurements = {site_id: each for group in sold for site_id, each in group.calculate().items()}
        found = []
        for bid in book.bids:
            contract = contracts[bid.contract_id]
            if not bid.offer.kind.rights.settles_deviation:
                found.append(MeteredBid(bid, contract))
            elif bid.offer.kind is BidKind.ND:
                row = loads.row(bid.site_id)
                doubts = list(_buyer_doubts(rulebook, day, bid.site_id, loads, first_sent))
                estimated = int((loads.quality[row] == Quality.ESTIMATED).sum())
                found.append(MeteredBid(bid, contract, _by_interval(day, loads.kwh[row]), doubts, estimated))
            else:
                found.append(_seller(rulebook, book, intervals, bid, contract, measurements.get(bid.site_id)))
        return found

    return measure


def _buyer_doubts(
    rulebook: Rulebook, day: WholesaleDay, site_id: str, loads: Loads, first_sent: Loads
) -> Iterator[HoldReason]:
    row = loads.row(site_id)
    lowered = loads.revised[row] & ~(loads.kwh[row] >= first_sent.kwh[row])
    missing = (loads.quality[row] == Quality.MISSING) & (rulebook.rules.gaps == "hold")
    for code, where, why in (
        ("suspect-data", loads.quality[row] == Quality.SUSPECT, "the meter data is suspect"),
        ("revised-readings", lowered, "its VEN has lowered values that it had already sent"),
        ("missing-data", missing, "there is no meter data"),
    ):
        if where.any():
            first = int(where.argmax())
            start, file = day.start + first * SLOT, int(loads.suspect_file[row, first])
            text = f"{site_id}, in {where.sum()} slots from {rulebook.show(start)}: {why}"
            fields = {"code": code, "text": text, "site_id": site_id, "start": start}
            yield HoldReason.model_validate(fields | {"import_id": f"import-{file}" if file > 0 else None})


def _seller(
    rulebook: Rulebook,
    book: Book,
    intervals: Sequence[WholesaleInterval],
    bid: WholesaleBid,
    contract: Contract,
    measured: Measurement | None,
) -> MeteredBid:
    day = book.day
    # Only where a market asked for something: elsewhere, ordinary swings would be paid as reductions.
    asked = np.repeat(bid.scheduled_kw, day.intervals // day.periods) > 0
    for interval in intervals:
        asked[(interval.start - day.start) // day.interval] |= interval.targets_kw[bid.site_id] > 0
    counted, kwh = asked & ~taken_by_orders(book, bid), np.full((day.end - day.start) // SLOT, np.nan)
    if measured and bid.called_from:
        first = (bid.called_from - day.start) // SLOT
        kwh[first : first + len(measured.load)] = measured.baseline - measured.load
    metered_kw = np.where(counted, _by_interval(day, kwh).clip(0, contract.capacity_kw), 0)
    if not (measured and counted.any()):
        return MeteredBid(bid, contract, metered_kw)
    doubts = find_doubts(bid.site_id, measured, contract.capacity_kw, rulebook)
    return MeteredBid(bid, contract, metered_kw, doubts, int((measured.quality == Quality.ESTIMATED).sum()))


def _by_interval(day: WholesaleDay, slots_kwh: Values) -> Values:
    mean_kw: Values = (slots_kwh.reshape(day.intervals, -1).mean(axis=1) * SLOTS_PER_HOUR).round(3)
    return mean_kw


def taken_by_orders(book: Book, bid: WholesaleBid) -> NDArray[np.bool_]:
    """Return the intervals in which an order had the site."""
    day, taken = book.day, np.zeros(book.day.intervals, dtype=bool)
    for start, end in book.taken.get(bid.site_id, ()):
        taken[(start - day.start) // day.interval : math.ceil((end - day.start) / day.interval)] = True
    return taken
