"""From meters and both markets' results to statements."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import partial

import numpy as np
import sqlalchemy as sa

from ....market._money import round_to
from ....market.wholesale import Account, BidKind, DayAhead, Dispatch, Item, Line, settle
from ..._model._statements import StatementLine
from ..._model._wholesale import WholesaleBid, WholesaleDay, WholesaleInterval
from ..._settlement._explanations import MOST_SITES_TOLD, kwh
from ..._settlement._holds import Holds
from ..._settlement._ledger import Party, Subject, is_from_first_release, read_ledger
from ..._settlement._reconciliation import Calculation, Explanation, reconcile
from ..._settlement._settler import Outcome
from ..._store import _tables as db
from ..._store._context import Context, Transaction
from ..._store._stale import clear_marks, read_marks
from ._cases import Book, per_kwh, read_book, unit_name
from ._clearing import on_forecast
from ._metered import MeteredBid, read_metered, taken_by_orders

_WITHHELD = "withheld"
_LABELS = {
    Item.DAY_AHEAD_ENERGY: "Day-ahead energy",
    Item.REAL_TIME_ENERGY: "Real-time deviation",
    Item.CAPACITY: "Capacity",
    Item.RESERVE: "Reserve",
    Item.REGULATION: "Regulation",
    _WITHHELD: "Day-ahead energy withheld, as an order had the site",
}


async def prepare_day(context: Context, day_id: str, afresh: bool) -> Outcome:
    """Work out a market day's settlement, for each resource that bid in it."""

    def read(connection: sa.Connection) -> Callable[[], Outcome]:
        book = read_book(connection, day_id)
        day, terms, now = book.day, context.settings.wholesale, context.now()
        intervals = db.wholesale_intervals.find(connection, db.wholesale_intervals.c.day_id == day_id)
        rulebook = context.rulebooks.of_trade(connection, day.rulebook_id, "spot")
        measure, marks = read_metered(connection, rulebook, book, intervals), read_marks(connection, day_id)
        of_bids = db.among(db.contracts.c.id, (bid.contract_id for bid in book.bids))
        ledgers = [
            read_ledger(connection, Subject("wholesale", day.id, context.rulebook.month(day.start), id))
            for id in sorted(
                connection.scalars(sa.select(db.contracts.c.resource_id).distinct().where(of_bids))
            )
        ]

        def store(tx: Transaction) -> None:
            db.wholesale_days.update(tx.connection, day, status="settled")
            clear_marks(tx, marks)

        def calculate() -> Outcome:
            entries, changes, causes = measure(), [], defaultdict(list)
            lines = _lines(book, intervals, entries, day.smallest_unit or terms.smallest_unit)
            for mark in marks:
                causes[mark.site_id or ""].append((now, mark.cause))
            for ledger in ledgers:
                resource_id, accounts = ledger.subject.resource_id, ledger.accounts()
                own = {e.bid.site_id: e for e in entries if e.contract.resource_id == resource_id}
                held = {line.site_id for each in accounts.values() if each.held for line in each.held.lines}
                owed = Calculation(
                    subject=ledger.subject,
                    rulebook=rulebook,
                    currency=day.currency or terms.currency,
                    lines=lines[resource_id],
                    holds=Holds({id: list(entry.doubts) for id, entry in own.items() if entry.doubts}),
                    explain=partial(_explain, day, intervals, own),
                    causes=causes,
                    only_sites=({*causes, *held} or None) if is_from_first_release(accounts) else None,
                )
                changes.append(reconcile(accounts, owed, context.settings, now))
            return Outcome(changes, lambda c: all(each.is_current(c) for each in ledgers), store)

        return calculate

    return await asyncio.to_thread(await context.read(read))


def _accounts(
    book: Book, intervals: Sequence[WholesaleInterval], entries: Sequence[MeteredBid]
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
    book: Book, intervals: Sequence[WholesaleInterval], entries: Sequence[MeteredBid], unit: Decimal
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
    taken, step = taken_by_orders(book, bid), book.day.interval_minutes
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
    entry: MeteredBid, items: Mapping[str, Sequence[StatementLine]], unit: Decimal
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


def _explain(
    day: WholesaleDay,
    intervals: Sequence[WholesaleInterval],
    entries: Mapping[str, MeteredBid],
    party: Party,
    site_ids: Sequence[str],
) -> Explanation:
    notes, sentences = (
        [],
        ["What cleared day-ahead is paid at that price, and deviations at the real-time one."],
    )
    if missed := day.intervals - len(intervals):
        notes.append(
            f"{missed} of {day.intervals} intervals were not dispatched, and take the day-ahead price"
        )
    for entry in entries.values() if party is None else (entries[id] for id in site_ids if id in entries):
        site_id, buys = entry.bid.site_id, entry.bid.offer.kind is BidKind.ND
        scheduled = kwh(sum(entry.bid.scheduled_kw) * day.period_minutes / 60)
        sentence = f"{site_id} {'bought' if buys else 'sold'} {scheduled} day-ahead"
        if entry.metered_kw is not None:
            metered = kwh(float(np.nansum(entry.metered_kw)) * day.interval_minutes / 60)
            sentence += f", and its meter shows {'a load' if buys else 'a reduction'} of {metered}"
            if gaps := int(np.isnan(entry.metered_kw).sum()):
                lacks, counts = ("a reading", "as scheduled") if buys else ("a reading or a baseline", "as 0")
                notes.append(f"{site_id} lacks {lacks} in {gaps} intervals, which count {counts}")
        if entry.estimated_slots:
            notes.append(f"{site_id}: the load is estimated for {5 * entry.estimated_slots} minutes")
        sentences.append(f"{sentence}.")
    return Explanation(sentences[: MOST_SITES_TOLD + 1], notes)
