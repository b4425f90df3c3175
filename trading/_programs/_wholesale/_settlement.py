"""From meters and both markets' results to statements."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ....market._money import round_to
from ....market.wholesale import Account, BidKind, DayAhead, Dispatch, Item, Line, settle
from ..._metering import _series
from ..._model._parties import Contract
from ..._model._rulebook import Rulebook
from ..._model._slots import SLOTS_PER_HOUR, Values, slot_of
from ..._model._statements import StatementLine
from ..._model._wholesale import WholesaleBid, WholesaleDay, WholesaleInterval
from ..._settlement._ledger import issue
from ..._store import _tables as db
from ..._store._context import Context, Job, Transaction
from ._cases import Book, per_kwh, read_book, unit_name
from ._clearing import on_forecast

_WITHHELD = "withheld"
_LABELS = {
    Item.DAY_AHEAD_ENERGY: "Day-ahead energy",
    Item.REAL_TIME_ENERGY: "Real-time deviation",
    Item.CAPACITY: "Capacity",
    Item.RESERVE: "Reserve",
    Item.REGULATION: "Regulation",
    _WITHHELD: "Day-ahead energy withheld, as an order had the site",
}


@dataclass(frozen=True, slots=True)
class _Entry:
    bid: WholesaleBid
    contract: Contract
    metered_kw: Values | None
    """By interval, with NaN for gaps. None for the kinds whose meters do not count."""


async def settle_day(context: Context, job: Job) -> None:
    def read(connection: sa.Connection) -> tuple[Book, list[WholesaleInterval], list[_Entry]]:
        book = read_book(connection, job.subject)
        intervals = db.wholesale_intervals.find(connection, db.wholesale_intervals.c.day_id == job.subject)
        rulebook = context.rulebooks.on_day(connection, "spot", context.rulebook.day(book.day.start))
        return (
            book,
            intervals,
            [_entry(connection, rulebook, book, intervals, bid) for bid in book.bids],
        )

    book, intervals, entries = await context.read(read)
    terms = context.settings.wholesale
    lines = await asyncio.to_thread(_lines, book, intervals, entries, terms.smallest_unit)

    def commit(tx: Transaction) -> None:
        db.wholesale_days.update(tx.connection, book.day, status="settled")
        for resource_id, by_party in lines.items():
            own_entries = [entry for entry in entries if entry.contract.resource_id == resource_id]
            issue(
                tx,
                kind="wholesale",
                subject=book.day.id,
                month=context.rulebook.month(book.day.start),
                resource_id=resource_id,
                currency=terms.currency,
                lines=by_party,
                notes=list(_notes(book.day, intervals, own_entries)),
            )

    await context.finish(job, commit)


def _entry(
    connection: sa.Connection,
    rulebook: Rulebook,
    book: Book,
    intervals: Sequence[WholesaleInterval],
    bid: WholesaleBid,
) -> _Entry:
    day, contract = book.day, db.contracts.get(connection, bid.contract_id)
    if not bid.offer.kind.rights.settles_deviation:
        return _Entry(bid, contract, None)
    load_kw = _by_interval(day, _series.load(connection, bid.site_id, slot_of(day.start), slot_of(day.end)))
    if bid.offer.kind is BidKind.ND:
        return _Entry(bid, contract, load_kw)
    # Only where a market asked for something: elsewhere, ordinary swings would be paid as reductions.
    asked = np.repeat(bid.scheduled_kw, day.intervals // day.periods) > 0
    for interval in intervals:
        asked[(interval.start - day.start) // day.interval] |= interval.targets_kw[bid.site_id] > 0
    reduction_kw = _baseline_kw(connection, rulebook, day, bid, contract) - load_kw
    counted = asked & ~_taken(book, bid)
    return _Entry(bid, contract, np.where(counted, reduction_kw.clip(0, contract.capacity_kw), 0))


def _baseline_kw(
    connection: sa.Connection, rulebook: Rulebook, day: WholesaleDay, bid: WholesaleBid, contract: Contract
) -> Values:
    if not (bid.called_from and bid.called_until):
        return np.full(day.intervals, np.nan)
    result, _ = _series.site_baseline(
        connection, rulebook, bid.site_id, bid.called_from, bid.called_until, contract=contract
    )
    return _by_interval(day, _series.spread(result, slot_of(day.start), slot_of(day.end)))


def _by_interval(day: WholesaleDay, slots_kwh: Values) -> Values:
    mean_kw: Values = (slots_kwh.reshape(day.intervals, -1).mean(axis=1) * SLOTS_PER_HOUR).round(3)
    return mean_kw


def _taken(book: Book, bid: WholesaleBid) -> NDArray[np.bool_]:
    day, taken = book.day, np.zeros(book.day.intervals, dtype=bool)
    for start, end in book.taken.get(bid.site_id, ()):
        taken[(start - day.start) // day.interval : math.ceil((end - day.start) / day.interval)] = True
    return taken


def _accounts(
    book: Book, intervals: Sequence[WholesaleInterval], entries: Sequence[_Entry]
) -> dict[str, Account]:
    day, case, day_ahead = book.day, on_forecast(book.case()), book.system.day_ahead
    assert day_ahead is not None
    metered = {}
    for entry in entries:
        if entry.metered_kw is not None:
            gap = None if entry.bid.offer.kind is BidKind.ND else 0.0  # None is "as scheduled"
            readings = (gap if math.isnan(kw) else kw / 1000 for kw in entry.metered_kw.tolist())
            metered[unit_name(entry.bid)] = tuple(readings)
    case = case.model_copy(update={"real_time": case.real_time.model_copy(update={"metered": metered})})
    solved = {each.dispatch.interval: each.dispatch for each in intervals if each.dispatch}
    dispatches = (
        solved.get(n) or _as_scheduled(day_ahead, n, day.period_of(n)) for n in range(day.intervals)
    )
    return settle(case, day_ahead, dispatches).accounts


def _as_scheduled(day_ahead: DayAhead, interval: int, period: int) -> Dispatch:
    """What VENs followed in an interval that was never dispatched."""
    return Dispatch(
        interval=interval,
        objective=0.0,
        price=day_ahead.prices[period],
        regulation_price=0.0,
        demand_mw=day_ahead.demand_mw[period],
        output_mw={name: mw[period] for name, mw in day_ahead.output_mw.items()},
        regulation_mw={},
        shortage_mw=day_ahead.shortage_mw[period],
        surplus_mw=day_ahead.surplus_mw[period],
        regulation_shortage_mw=0.0,
    )


def _lines(
    book: Book, intervals: Sequence[WholesaleInterval], entries: Sequence[_Entry], unit: Decimal
) -> dict[str, dict[str | None, list[StatementLine]]]:
    """By resource and party. A customer gets every line, and the resource each site's sum for each item."""
    accounts = _accounts(book, intervals, entries)
    lines: dict[str, dict[str | None, list[StatementLine]]] = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        bid, contract, account = entry.bid, entry.contract, accounts[unit_name(entry.bid)]
        items: dict[str, list[StatementLine]] = defaultdict(list)
        for item, line in [
            *((line.item.value, line) for line in account.lines),
            *_withheld(book, bid, account),
        ]:
            if (stated := _stated(book.day, bid, item, line, unit)).amount:
                items[item].append(stated)
        parties = lines[contract.resource_id]
        parties[None] += [_sum(bid, item, own) for item, own in items.items()]
        parties[bid.customer_id] += [
            *(line for own in items.values() for line in own),
            *_fee(entry, items, unit),
        ]
    return lines


def _withheld(book: Book, bid: WholesaleBid, account: Account) -> Iterator[tuple[str, Line]]:
    """NDDR and NDG settle no deviation, so without this they would be paid twice when an order has them."""
    if bid.offer.kind.rights.settles_deviation:
        return
    taken, step = _taken(book, bid), book.day.interval_minutes
    for line in account.lines:
        minutes = int(taken[line.minute // step : (line.minute + line.minutes) // step].sum()) * step
        if line.item is Item.DAY_AHEAD_ENERGY and minutes:
            yield _WITHHELD, replace(line, minutes=minutes, mw=-line.mw)


def _stated(day: WholesaleDay, bid: WholesaleBid, item: str, line: Line, unit: Decimal) -> StatementLine:
    kw, price = line.mw * 1000, per_kwh(line.price)
    return StatementLine(
        key=f"{item}/{bid.site_id}/{line.minute}",
        label=_LABELS[item],
        formula="kw × minutes / 60 × price",
        inputs={"kw": f"{kw.normalize():f}", "minutes": str(line.minutes), "price": f"{price:f}"},
        amount=round_to(line.amount, unit),
        site_id=bid.site_id,
        start=day.start + timedelta(minutes=line.minute),
    )


def _sum(bid: WholesaleBid, item: str, lines: Sequence[StatementLine]) -> StatementLine:
    total = sum((line.amount for line in lines), Decimal(0))
    return StatementLine(
        key=f"{item}/{bid.site_id}",
        label=_LABELS[item],
        formula="sum_of_site_lines",
        inputs={"sum_of_site_lines": f"{total:f}"},
        amount=total,
        site_id=bid.site_id,
    )


def _fee(
    entry: _Entry, items: Mapping[str, Sequence[StatementLine]], unit: Decimal
) -> Iterator[StatementLine]:
    """The aggregator shares what a seller makes. What ND buys is passed on at cost."""
    gross, share = (
        sum((line.amount for own in items.values() for line in own), Decimal(0)),
        entry.contract.share,
    )
    if entry.bid.offer.kind is not BidKind.ND and (fee := round_to(gross * share, unit) - gross):
        yield StatementLine(
            key=f"fee/{entry.contract.id}",
            label="Aggregator's fee",
            formula="gross × share - gross",
            inputs={"gross": f"{gross:f}", "share": f"{share:f}"},
            amount=fee,
            site_id=entry.bid.site_id,
        )


def _notes(
    day: WholesaleDay, intervals: Sequence[WholesaleInterval], entries: Sequence[_Entry]
) -> Iterator[str]:
    if missed := day.intervals - len(intervals):
        yield f"{missed} of {day.intervals} intervals were not dispatched, and take the day-ahead price"
    for entry in entries:
        if entry.metered_kw is not None and (gaps := int(np.isnan(entry.metered_kw).sum())):
            buys = entry.bid.offer.kind is BidKind.ND
            lacks, counts = ("a reading", "as scheduled") if buys else ("a reading or a baseline", "as 0")
            yield f"{entry.bid.site_id} lacks {lacks} in {gaps} intervals, which count {counts}"
