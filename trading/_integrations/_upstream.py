"""A resource as a VEN of the system operator's VTN: its events become orders, and totals go back."""

import logging
from collections.abc import Awaitable, Callable, Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, Protocol

import numpy as np
import sqlalchemy as sa

from ...schemas import Event, EventStatus, Opt, Scale, Signal, SignalType, Unit, UnitKind
from ...vtn import Conflict
from .._dispatch._orders import Instruction, Orders, referenced
from .._dispatch._performance import performance, requested, tracks
from .._metering import _series
from .._metering._units import in_kilo
from .._model._access import Caller, Invalid
from .._model._slots import SLOT, SLOTS_PER_DAY, slot_of, start_of
from .._model._trades import Block
from .._store import _tables as db
from .._store._context import Context, Transaction

_log = logging.getLogger("negawatt.trading")

_CALLER = Caller(name="(upstream VTN)")
# A VTN may stamp an event as it hands it out, a poll after the order was given. That wait breaks no notice.
_IN_TRANSIT = timedelta(minutes=5)
_POINTS = {"load": Unit.KWH, "reduction": Unit.KWH, "sites-missing": Unit.custom("SitesMissing", "sites")}


class UpstreamVen(Protocol):
    """What trading needs of the VEN that talks to the system operator. A `negawatt.ven.Ven` has it."""

    def on_event(self, handler: Callable[[Event], Awaitable[Opt | None]], /) -> object: ...

    def on_event_change(self, handler: Callable[[Event, Any], Awaitable[None]], /) -> object: ...

    def offer(self, r_id: str, *, unit: Unit, every: timedelta) -> object: ...

    def record(self, r_id: str, readings: Iterable[tuple[datetime, float]], /) -> object: ...


class Upstream:
    def __init__(
        self,
        context: Context,
        orders: Orders,
        ven: UpstreamVen,
        resource_id: str,
        kind: Literal["reliability", "emergency"],
    ) -> None:
        self._context, self._orders, self._ven, self._resource_id, self._kind = (
            context,
            orders,
            ven,
            resource_id,
            kind,
        )
        self._reported: dict[str, dict[int, float]] = {r_id: {} for r_id in _POINTS}
        ven.on_event(self._decide)
        ven.on_event_change(self._changed)
        for r_id, unit in _POINTS.items():
            ven.offer(r_id, unit=unit, every=SLOT)

    async def report(self) -> datetime:
        """Hand in the last day's 5-minute totals that are new or changed, and say when to come back."""
        delay = self._context.settings.monitoring.data_delay
        last = slot_of(self._context.now() - delay)
        for r_id, values in (await self._context.read(lambda c: self._totals(c, last))).items():
            news = [(start_of(slot), v) for slot, v in values.items() if self._reported[r_id].get(slot) != v]
            if news:
                self._ven.record(r_id, news)
            self._reported[r_id] = values
        return start_of(last + 1) + delay

    def _totals(self, connection: sa.Connection, last: int) -> dict[str, dict[int, float]]:
        rulebook, first = self._context.rulebook, last - SLOTS_PER_DAY
        load, expected, present = np.zeros((3, SLOTS_PER_DAY))
        slots, terms = np.arange(first, last), db.contracts.c
        for contract in db.contracts.find(
            connection, terms.resource_id == self._resource_id, terms.end > rulebook.day(start_of(first))
        ):
            member = (slots >= slot_of(rulebook.at(contract.start))) & (
                slots < slot_of(rulebook.at(contract.end))
            )
            kwh = np.where(member, _series.load(connection, contract.site_id, first, last), np.nan)
            load += np.nan_to_num(kwh)
            expected += member
            present += ~np.isnan(kwh)
        known = np.flatnonzero(present).tolist()
        reduction: dict[int, float] = {}
        for order in db.orders.find(
            connection,
            *db.orders.where(resource_id=self._resource_id, kind=self._kind),
            db.orders.c.status != "cancelled",
            db.orders.c.start < start_of(last),
            db.orders.c.end > start_of(last) - self._context.settings.settle_after - SLOT,
        ):
            found = tracks(self._context, connection, order)
            for figures in performance(order, found, requested(order, found), last, slots=False).total.slots:
                if figures.reduction_kwh is not None:
                    slot = slot_of(figures.start)
                    reduction[slot] = reduction.get(slot, 0) + figures.reduction_kwh
        return {
            "load": {first + n: round(float(load[n]), 6) for n in known},
            "sites-missing": {first + n: float(expected[n] - present[n]) for n in known},
            "reduction": reduction,
        }

    async def _decide(self, event: Event) -> Opt | None:
        if event.is_test or event.status is EventStatus.CANCELLED:
            return None
        try:
            await self._orders._receive(_CALLER, [self._instruction(event)])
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
            lambda c: referenced(c, "upstream", event.event_id, self._resource_id)
        )
        if order and order.phase(self._context.now()) in ("upcoming", "active"):
            await self._orders.cancel(_CALLER, order.id)

    def _instruction(self, event: Event) -> Instruction:
        """LOAD_DISPATCH as a delta gives the amount. SIMPLE above 0 asks for the full capacity."""
        amount = event.signal("LOAD_DISPATCH")
        if amount is None or amount.type is not SignalType.DELTA or in_kilo(0, amount.unit)[0] != "kW":
            amount = None
        signal = amount or event.signal("SIMPLE")
        if signal is None or not timedelta(0) < event.duration <= timedelta(days=1):
            raise Invalid(
                {"event": "needs a LOAD_DISPATCH delta in watts or SIMPLE, and an end within a day"}
            )
        price, blocks = event.signal("ELECTRICITY_PRICE"), []
        for slot in range(slot_of(event.start), slot_of(event.start + event.duration)):
            elapsed = start_of(slot + 1) - event.start - timedelta(microseconds=1)
            value = signal.value_at(elapsed)
            # Programs disagree on a delta's sign, and a reduction is all that a resource offers.
            kw = round(abs(in_kilo(value, amount.unit)[1]), 3) if amount else float(value > 0)
            blocks.append(
                Block(start=start_of(slot), end=start_of(slot + 1), kw=kw, price=self._price(price, elapsed))
            )
        asked = [n for n, block in enumerate(blocks) if block.kw]
        if not asked:
            raise Invalid({"event": "asks for no reduction"})
        return Instruction(
            kind=self._kind,
            resource_id=self._resource_id,
            blocks=blocks[asked[0] : asked[-1] + 1],
            in_full=amount is None,
            source="upstream",
            reference=event.event_id,
            revision=event.modification_number,
            issued_at=(event.modified_at or event.created_at) - _IN_TRANSIT,
        )

    def _price(self, signal: Signal | None, elapsed: timedelta) -> Decimal | None:
        currency = self._context.rulebooks.configured[self._kind].rules.currency
        if (
            signal is None
            or signal.type is not SignalType.PRICE
            or not signal.unit
            or signal.unit.symbol != currency
        ):
            return None
        plain = Unit(kind=UnitKind.CURRENCY_PER_KWH, symbol=currency, scale=Scale.NONE)
        return Decimal(str(round(signal.unit.convert(signal.value_at(elapsed), plain), 6)))
