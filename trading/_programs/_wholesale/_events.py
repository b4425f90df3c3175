"""Carries prices and targets to VENs. An event's ID follows from what it carries, so none is sent twice.

The day-ahead events cover the day, and each real-time interval's outrank them while they last. So a VEN that
hears nothing more, because it or the server is down, follows the day-ahead result. Orders outrank both.
"""

import logging
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ....schemas import Signal, SignalName, SignalType, Target, Unit
from ....vtn import Conflict
from ..._model._parties import Site
from ..._model._wholesale import WholesaleBid, WholesaleDay, WholesaleInterval
from ..._store import _tables as db
from ..._store._context import Context, Job

_log = logging.getLogger("negawatt.trading")

_REAL_TIME, _DAY_AHEAD = 5, 6  # OpenADR priorities, below that of every program type


async def send(context: Context, job: Job) -> None:
    """The job's subject is a day, or one of its intervals."""
    day_id, _, number = job.subject.partition("/")

    def read(
        c: sa.Connection,
    ) -> tuple[WholesaleDay, WholesaleInterval | None, list[WholesaleBid], list[Site]]:
        of_the_day = db.wholesale_bids.c.day_id == day_id
        return (
            db.wholesale_days.get(c, day_id),
            db.wholesale_intervals.get(c, job.subject) if number else None,
            [bid for bid in db.wholesale_bids.find(c, of_the_day) if bid.status == "cleared"],
            db.sites.find(c, db.sites.c.id.in_(sa.select(db.wholesale_bids.c.site_id).where(of_the_day))),
        )

    day, interval, bids, found = await context.read(read)
    sites = {site.id: site for site in found}
    if interval is None:
        sender = _Sender(context, f"wholesale-{day_id}", day.start, day.period, _DAY_AHEAD)
        prices = day.prices
        targets = {
            bid.site_id: bid.scheduled_kw for bid in bids if bid.offer.kind.sign > 0 and any(bid.scheduled_kw)
        }
    else:
        sender = _Sender(context, f"wholesale-{day_id}-{number}", interval.start, day.interval, _REAL_TIME)
        prices, period = (interval.price,), day.period_of(int(number))
        scheduled = {bid.site_id: bid.scheduled_kw[period] for bid in bids}
        # A target of 0 is sent only where it must override a day-ahead schedule.
        targets = {site_id: (kw,) for site_id, kw in interval.targets_kw.items() if kw or scheduled[site_id]}
    if context.now() < (interval or day).end:
        ven_ids = [ven_id for bid in bids if (ven_id := sites[bid.site_id].ven_id)]
        await sender.prices([float(price) for price in prices], ven_ids, day.currency)
        await sender.targets([(sites[id], kw) for id, kw in targets.items() if sites[id].ven_id])
    await context.finish(job)


class _Sender:
    def __init__(
        self, context: Context, prefix: str, start: datetime, step: timedelta, priority: int
    ) -> None:
        self._context, self._prefix, self._start, self._step, self._priority = (
            context,
            prefix,
            start,
            step,
            priority,
        )

    async def prices(self, prices: Sequence[float], ven_ids: Sequence[str], currency: str | None) -> None:
        terms = self._context.settings.wholesale
        steps = [(self._step, price) for price in prices]
        signal = Signal.of(
            SignalName.ELECTRICITY_PRICE,
            SignalType.PRICE,
            steps,
            unit=Unit.parse(f"{currency or terms.currency}/kWh"),
        )
        audience = [("ven_ids", id) for id in sorted(set(ven_ids))] + [
            ("groups", g) for g in terms.price_groups
        ]
        if audience:
            await self._prices_to(audience, "price", signal)

    async def _prices_to(self, audience: Sequence[tuple[str, str]], name: str, signal: Signal) -> None:
        """One event for all. If the VTN refuses a VEN or a group, halves go apart until it stands alone."""
        targets = {kind: [id for k, id in audience if k == kind] for kind in ("ven_ids", "groups")}
        try:
            await self._create(name, signal, response_required=False, **targets)
        except ValueError as error:
            if len(audience) == 1:
                return _log.error("could not send the prices of %s: %s", self._prefix, error)
            half = len(audience) // 2
            await self._prices_to(audience[:half], f"{name}-0", signal)
            await self._prices_to(audience[half:], f"{name}-1", signal)

    async def targets(self, targets_kw: Sequence[tuple[Site, Sequence[float]]]) -> None:
        drafts = []
        for site, by_step in targets_kw:
            steps = [(self._step, 0 - kw) for kw in by_step]
            signal = Signal.of(SignalName.LOAD_DISPATCH, SignalType.DELTA, steps, unit=Unit.KW)
            within = Target(resource_ids=(site.ven_resource_id,)) if site.ven_resource_id else None
            drafts.append(self._draft(f"target-{site.id}", signal, ven_ids=[site.ven_id], within=within))
        for draft, result in zip(drafts, await self._context.vtn.create_events(drafts), strict=True):
            if isinstance(result, Conflict):
                _log.warning("%s was sent before its site changed, and stays as it was", draft["event_id"])
            elif isinstance(result, Exception):
                _log.error("could not send %s: %s", draft["event_id"], result)

    async def _create(self, name: str, signal: Signal, **more: Any) -> None:
        try:
            await self._context.vtn.create_event(**self._draft(name, signal, **more))
        except Conflict:
            _log.warning("%s-%s was sent before a site changed, and stays as it was", self._prefix, name)

    def _draft(self, name: str, signal: Signal, **more: Any) -> Any:
        return {
            "event_id": f"{self._prefix}-{name}",
            "start": self._start,
            "signals": [signal],
            "priority": self._priority,
            "market_context": self._context.settings.market_context,
            **more,
        }
