"""A resource as a VEN of the system operator's VTN: its events become orders, and totals go back."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import sqlalchemy as sa

from ...schemas import (
    Event,
    EventStatus,
    Opt,
    Profile,
    ReportType,
    Scale,
    Signal,
    SignalSchedule,
    SignalType,
    Unit,
    UnitKind,
)
from ...vtn import Conflict
from .._dispatch._live import StoredLiveView, read_live_view
from .._dispatch._orders import Orders
from .._dispatch._placing import Instruction, find_by_reference
from .._metering import StoredLoads, read_loads
from .._metering._units import in_kilo
from .._model._access import Caller, Invalid
from .._model._parties import Contract
from .._model._rulebook import Rulebook
from .._model._slots import SLOT, SLOTS_PER_DAY, slot_of, start_of
from .._model._trades import Block
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._queries import IS_NO_TEST

_log = logging.getLogger("negawatt.trading")

_CALLER = Caller(name="(upstream VTN)")
# A VTN may stamp an event as it hands it out, a poll after the order was given. That wait breaks no notice.
_IN_TRANSIT = timedelta(minutes=5)
_POINTS = {"load": Unit.KWH, "reduction": Unit.KWH, "sites-missing": Unit.custom("SitesMissing", "sites")}


class UpstreamVen(Protocol):
    """What trading needs of the VEN that talks to the system operator. A `negawatt.ven.Ven` has it.

    If it also has `schedule_of`, the gaps and loops of an OpenADR 3 event are read from that.
    """

    def on_event(self, handler: Callable[[Event], Awaitable[Opt | None]], /) -> object:
        """Add the handler that decides on each event."""

    def on_event_change(self, handler: Callable[[Event, Any], Awaitable[None]], /) -> object:
        """Add the handler that hears of each change to an event."""

    def offer(self, r_id: str, *, unit: Unit, every: timedelta) -> object:
        """Offer a data point. A VEN with a `profile` other than 2.0b is also given `report_type`."""

    def record(self, r_id: str, readings: Iterable[tuple[datetime, float]], /) -> object:
        """Hand in a data point's readings."""


class Upstream:
    """The link between one resource and the VEN through which it takes a program's orders."""

    def __init__(
        self, context: Context, orders: Orders, ven: UpstreamVen, resource_id: str, program_id: str
    ) -> None:
        self._context, self._orders, self._ven = context, orders, ven
        self._resource_id, self._program_id = resource_id, program_id
        self._reported: dict[str, dict[int, float]] = {r_id: {} for r_id in _POINTS}
        ven.on_event(self._decide)
        ven.on_event_change(self._changed)
        for r_id, unit in _POINTS.items():
            # An OpenADR 3 VTN asks by type, and would add a reduction that is called usage to the load.
            is_delta = r_id == "reduction" and getattr(ven, "profile", Profile.B) is not Profile.B
            options: dict[str, Any] = {"report_type": ReportType.DELTA_USAGE} if is_delta else {}
            ven.offer(r_id, unit=unit, every=SLOT, **options)

    async def report(self) -> datetime:
        """Hand in the last day's 5-minute totals that are new or changed, and say when to come back."""
        delay = self._context.settings.monitoring.data_delay
        last = slot_of(self._context.now() - delay)
        calculate = await self._context.read(lambda connection: self._read_totals(connection, last))
        for r_id, values in (await asyncio.to_thread(calculate)).items():
            news = [(start_of(slot), v) for slot, v in values.items() if self._reported[r_id].get(slot) != v]
            if news:
                self._ven.record(r_id, news)
            self._reported[r_id] = values
        return start_of(last + 1) + delay

    def _read_totals(self, connection: sa.Connection, last: int) -> Callable[[], dict[str, dict[int, float]]]:
        context, first, columns = self._context, last - SLOTS_PER_DAY, db.contracts.c
        contracts = db.contracts.find(
            connection,
            columns.resource_id == self._resource_id,
            columns.end > context.rulebook.day(start_of(first)),
        )
        loads = read_loads(connection, [each.site_id for each in contracts], first, last)
        orders = db.orders.find(
            connection,
            *db.orders.where(resource_id=self._resource_id, program_id=self._program_id),
            db.orders.c.status != "cancelled",
            IS_NO_TEST,
            db.orders.c.start < start_of(last),
            db.orders.c.end > start_of(last) - context.settings.settle_after - SLOT,
        )
        views = [read_live_view(context, connection, order) for order in orders]
        return lambda: (
            _sum_loads(context.rulebook, contracts, loads, last) | {"reduction": _sum_reductions(views, last)}
        )

    async def _decide(self, event: Event) -> Opt | None:
        if event.is_test or event.status is EventStatus.CANCELLED:
            return None
        schedule_of = getattr(self._ven, "schedule_of", None)
        schedule = schedule_of(event) if schedule_of else None  # now, as the next version may come meanwhile
        try:
            rulebook = await self._context.read(
                lambda c: self._context.rulebooks.for_trade(c, self._program_id, event.start)
            )
            instruction = self._instruction(event, schedule, rulebook.rules.currency)
            await self._orders._receive(_CALLER, [instruction])
        except (Invalid, Conflict) as error:
            _log.error("declined the upstream event %r: %s", event.event_id, error)
            detail = {"event_id": event.event_id, "resource_id": self._resource_id, "reason": str(error)}

            def tell(tx: Transaction) -> None:
                tx.audit("order.declined", self._resource_id, detail)
                tx.notify("order.declined", f"{self._resource_id}: declined an order from upstream", detail)

            await self._context.write(_CALLER, tell)
            await self._withdraw(event)  # the opt-out covers an earlier version too
            return Opt.OUT
        return Opt.IN

    async def _changed(self, event: Event, _: object) -> None:
        if event.status is EventStatus.CANCELLED:
            await self._withdraw(event)

    async def _withdraw(self, event: Event) -> None:
        order = await self._context.read(
            lambda c: find_by_reference(c, "upstream", event.event_id, self._resource_id)
        )
        if order and order.phase(self._context.now()) in ("upcoming", "active"):
            await self._orders.cancel(_CALLER, order.id)

    def _instruction(self, event: Event, schedule: SignalSchedule | None, currency: str) -> Instruction:
        """LOAD_DISPATCH as a delta gives the amount. SIMPLE above 0 asks for the full capacity."""
        amount = event.signal("LOAD_DISPATCH")
        if amount is None or amount.type is not SignalType.DELTA or in_kilo(0, amount.unit)[0] != "kW":
            amount = None
        signal = amount or event.signal("SIMPLE")
        if signal is None or not timedelta(0) < event.duration <= timedelta(days=1):
            raise Invalid(
                {"event": "needs a LOAD_DISPATCH delta in watts or SIMPLE, and an end within a day"}
            )

        def value_of(signal: Signal, elapsed: timedelta) -> float | None:
            return schedule.value_at(signal, event.start + elapsed) if schedule else signal.value_at(elapsed)

        price, blocks = event.signal("ELECTRICITY_PRICE"), []
        for slot in range(slot_of(event.start), slot_of(event.start + event.duration)):
            elapsed = start_of(slot + 1) - event.start - timedelta(microseconds=1)
            value = value_of(signal, elapsed) or 0  # a gap asks for nothing
            # Programs disagree on a delta's sign, and a reduction is all that a resource offers.
            kw = round(abs(in_kilo(value, amount.unit)[1]), 3) if amount else float(value > 0)
            blocks.append(
                Block(
                    start=start_of(slot),
                    end=start_of(slot + 1),
                    kw=kw,
                    price=self._price(price, value_of(price, elapsed) if price else None, currency),
                )
            )
        asked = [n for n, block in enumerate(blocks) if block.kw]
        if not asked:
            raise Invalid({"event": "asks for no reduction"})
        return Instruction(
            program_id=self._program_id,
            resource_id=self._resource_id,
            blocks=blocks[asked[0] : asked[-1] + 1],
            in_full=amount is None,
            source="upstream",
            reference=event.event_id,
            revision=event.modification_number,
            issued_at=(event.modified_at or event.created_at) - _IN_TRANSIT,
        )

    def _price(self, signal: Signal | None, value: float | None, currency: str) -> Decimal | None:
        if (
            signal is None
            or value is None
            or signal.type is not SignalType.PRICE
            or not signal.unit
            or signal.unit.symbol != currency
        ):
            return None
        plain = Unit(kind=UnitKind.CURRENCY_PER_KWH, symbol=currency, scale=Scale.NONE)
        return Decimal(str(round(signal.unit.convert(value, plain), 6)))


def _sum_loads(
    rulebook: Rulebook, contracts: Sequence[Contract], stored: StoredLoads, last: int
) -> dict[str, dict[int, float]]:
    """Return the members' load in each slot that has any, and how many of them are missing from it."""
    first, (load, expected, present) = last - SLOTS_PER_DAY, np.zeros((3, SLOTS_PER_DAY))
    slots, loads = np.arange(first, last), stored.resolve()
    for contract in contracts:
        member = (slots >= slot_of(rulebook.at(contract.start))) & (
            slots < slot_of(rulebook.at(contract.end))
        )
        kwh = np.where(member, loads.kwh[loads.row(contract.site_id)], np.nan)
        load += np.nan_to_num(kwh)
        expected += member
        present += ~np.isnan(kwh)
    known = np.flatnonzero(present).tolist()
    return {
        "load": {first + n: round(float(load[n]), 6) for n in known},
        "sites-missing": {first + n: float(expected[n] - present[n]) for n in known},
    }


def _sum_reductions(views: Iterable[StoredLiveView], last: int) -> dict[int, float]:
    reductions: dict[int, float] = {}
    for view in views:
        for figures in view.calculate().delivered.total(last).slots:
            if figures.reduction_kwh is not None:
                slot = slot_of(figures.start)
                reductions[slot] = reductions.get(slot, 0) + figures.reduction_kwh
    return reductions
