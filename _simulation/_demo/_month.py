"""A month of capacity bidding, told as it happens: from the nomination to the payout file."""

import tempfile
from collections.abc import Callable
from contextlib import AsyncExitStack
from decimal import Decimal
from pathlib import Path

from ...trading import NewNomination, NewOrder, NewPayoutBatch, Order, OrderChange, PayoutBatch, SiteAnswer
from ._aggregator import OPERATOR, RESOURCE
from ._california import ENERGY_PRICE, MONTH, PROGRAM, SHARE, WITHOUT_VEN, ZONE, CalifornianAggregator, local
from ._results import Document
from ._serving import PortUnavailable, serve_console

_SHED_BY_HAND = 0.9  # of what the site with no VEN is asked


async def play_month(
    seed: int,
    *,
    narrate: Callable[[str], None],
    show_results: Callable[[Document], None],
    api_port: int | None,
) -> None:
    """Play the month and hand over its results. With an `api_port`, the console then stays open."""
    async with AsyncExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="negawatt-demo-")))
        firm = CalifornianAggregator(folder, seed, api_port)
        narrate(
            "Negawatt demo: August 2020 in PG&E's Capacity Bidding Program, on a fast clock. "
            f"Loads are generated from seed {seed}, and the events and the energy price are made up.\n"
        )
        try:
            await firm.open(running)
        except OSError as error:
            raise PortUnavailable(f"cannot listen: {error}; choose another --api-port") from None
        month = _Month(firm, narrate)
        await month.nominate()
        orders = [
            await month.call_event(14, 17, 19),
            await month.call_event(17, 17, 19, declining="cannery"),
            await month.call_event(18, 17, 18, extended_to=19),
        ]
        show_results(await _collect_results(firm, orders, await month.pay()))
        if firm.api:
            await serve_console(
                firm.trading, firm.clock, narrate, url=firm.api.url, token=firm.token, customer_id=WITHOUT_VEN
            )


class _Month:
    def __init__(self, firm: CalifornianAggregator, narrate: Callable[[str], None]) -> None:
        self._firm, self._trading, self._clock, self._narrate = firm, firm.trading, firm.clock, narrate

    async def nominate(self) -> None:
        nomination = await self._trading.nominations.submit(
            OPERATOR, PROGRAM, MONTH, RESOURCE, NewNomination()
        )
        self._tell(
            f"{len(nomination.sites_kw)} sites are nominated for August, with {nomination.kw:,g} kW. "
            f"The {WITHOUT_VEN} has no VEN, the device that takes OpenADR events."
        )

    async def call_event(
        self,
        day: int,
        opens: int,
        closes: int,
        *,
        declining: str | None = None,
        extended_to: int | None = None,
    ) -> Order:
        firm, orders, clock = self._firm, self._trading.orders, self._clock
        await clock.advance_to(local(day, opens - 2))
        async with firm.vens_online(declining):
            new = NewOrder(
                program_id=PROGRAM, resource_id=RESOURCE, start=local(day, opens), end=local(day, closes)
            )
            order = await orders.place(OPERATOR, new)
            await orders.answer(OPERATOR, order.id, WITHOUT_VEN, SiteAnswer(accept=True))
            self._tell(
                f"An event is called for {opens}:00-{closes}:00. Three VENs get it by OpenADR, "
                f"and the {WITHOUT_VEN} accepts by hand."
            )
            await clock.advance_to(local(day, opens - 1))
            for each in await orders.assignments(OPERATOR, order_id=order.id):
                if each.status == "opted-out":
                    self._tell(f"The {each.site_id} has opted out of its {each.blocks[0].kw:,g} kW.")
            if extended_to:
                await clock.advance_to(local(day, opens + 0.4))
                order = await orders.change(OPERATOR, order.id, OrderChange(end=local(day, extended_to)))
                await orders.answer(OPERATOR, order.id, WITHOUT_VEN, SiteAnswer(accept=True))
                self._tell(f"The event is extended to {extended_to}:00.")
            await clock.advance_to(order.end + self._trading.settings.settle_after)
        firm.shed_by_hand(
            WITHOUT_VEN, order.start, order.end, firm.sites[WITHOUT_VEN].capacity_kw * _SHED_BY_HAND
        )
        held = await self._trading.review.count_held(OPERATOR, subject=order.id)
        await clock.advance_to(local(day + 1, 8))
        await firm.import_meter_file(WITHOUT_VEN)
        await clock.advance_to(local(day + 1, 10))
        rate = (await self._trading.statements.settlement(OPERATOR, order.id)).total.overall.delivery_rate
        self._tell(
            f"The {WITHOUT_VEN}'s meter file has come, so {held} statements that waited are issued. "
            f"The pool delivered {rate or 0:.0%}."
        )
        return order

    async def pay(self) -> PayoutBatch:
        await self._clock.advance_to(local(32, 10))
        batch = await self._trading.payouts.create(OPERATOR, NewPayoutBatch(month=MONTH))
        self._tell(
            f"The month is closed. {batch.id} holds {batch.customers} transfers, "
            f"of {batch.total:,} {batch.currency} in all."
        )
        return batch

    def _tell(self, sentence: str) -> None:
        self._narrate(f"{self._clock.now().astimezone(ZONE):%b %d %H:%M}  {sentence}")


async def _collect_results(firm: CalifornianAggregator, orders: list[Order], batch: PayoutBatch) -> Document:
    statements = firm.trading.statements
    issued = (await statements.search(OPERATOR, month=MONTH, limit=1000)).items

    def earned(customer_id: str | None) -> dict[str, Decimal]:
        own = [each for each in issued if each.customer_id == customer_id]
        return {
            f"{name}_payment": sum((each.total for each in own if each.kind == kind), Decimal("0.00"))
            for name, kind in (("capacity", "month"), ("energy", "event"))
        }

    (capacity,) = next(each for each in issued if each.kind == "month" and each.customer_id is None).lines
    return {
        "program": PROGRAM,
        "month": MONTH,
        "currency": batch.currency,
        "nominated_kw": float(capacity.inputs["capacity_kw"]),
        "capacity_price": Decimal(capacity.inputs["month_price"]),
        "energy_price": ENERGY_PRICE,
        "performance_factor": float(capacity.inputs["performance_factor"]),
        "customers_share": SHARE,
        "hours": [
            {
                "order_id": order.id,
                "start": hour.start.astimezone(ZONE),
                "requested_kwh": hour.requested_kwh,
                "reduction_kwh": hour.reduction_kwh,
            }
            for order in orders
            for hour in (await statements.settlement(OPERATOR, order.id)).total.periods
        ],
        "pool": earned(None),
        "customers": [
            {
                "customer": each.customer_id,
                "name": each.name,
                "nominated_kw": firm.sites[each.customer_id].capacity_kw,
                **earned(each.customer_id),
                "payout": each.amount,
            }
            for each in await firm.trading.payouts.transfers(OPERATOR, batch.id)
        ],
        "payout_total": batch.total,
    }
