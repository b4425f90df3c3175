"""Joins the sites' bids, in kW and per kWh, to the operator's case, in MW and per MWh."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import sqlalchemy as sa

from ....market.wholesale import Case
from ..._dispatch._assignments import commitments
from ..._model._access import Invalid
from ..._model._rulebook import clipped
from ..._model._wholesale import NewWholesaleBid, WholesaleBid, WholesaleDay, WholesaleStep, WholesaleSystem
from ..._store import _tables as db

SITE_PREFIX = "site:"

# The market's name for each of a bid's fields, and what ours is multiplied by.
_MILLI = Decimal("0.001")
_FIELDS: dict[str, tuple[str, Decimal | int]] = {
    "reserve_kw": ("reserve_maximum", _MILLI),
    "reserve_price": ("reserve_price", 1000),
    "regulation_kw": ("regulation_maximum", _MILLI),
    "regulation_price": ("regulation_price", 1000),
    "ramp_kw_per_hour": ("ramp_limit", _MILLI),
    "minimum_kw": ("power_output_minimum", _MILLI),
    "min_run_hours": ("time_up_minimum", 1),
    "max_run_hours": ("time_up_maximum", 1),
    "min_rest_hours": ("time_down_minimum", 1),
}
_OUR_NAMES = {theirs: ours for ours, (theirs, _) in _FIELDS.items()}


@dataclass(frozen=True, slots=True)
class Book:
    """All that bears on a day, as read at one moment."""

    day: WholesaleDay
    system: WholesaleSystem
    bids: list[WholesaleBid]
    taken: Mapping[str, Sequence[tuple[datetime, datetime]]]
    """By site, when an order has it. Orders outrank this market, and pay for the reduction themselves."""

    def case(self) -> Case:
        day, document = self.day, self.system.case
        conditions = dict(document.get("real_time", {}))
        rebids, outages = list(conditions.get("rebids", ())), list(conditions.get("outages", ()))
        bids = dict(document.get("demand_side_bids", {}))

        def during(bid: WholesaleBid, start: datetime, end: datetime) -> dict[str, Any]:
            return {"name": unit_name(bid), "from_minute": day.minute(start), "until_minute": day.minute(end)}

        for bid in self.bids:
            bids[unit_name(bid)] = _in_market_terms(bid.offer)
            rebids += [during(bid, r.start, r.end) | {"steps": _steps(r.steps)} for r in bid.rebids]
            if bid.offer.kind.rights.dispatchable:
                outages += [during(bid, *span) for span in self.taken.get(bid.site_id, ())]
        conditions |= {"rebids": rebids, "outages": outages}
        return Case.parse({**document, "demand_side_bids": bids, "real_time": conditions})


def read_book(connection: sa.Connection, day_id: str) -> Book:
    day = db.wholesale_days.get(connection, day_id)
    of_the_day = db.wholesale_bids.c.day_id == day_id
    bidders = db.assignments.c.site_id.in_(sa.select(db.wholesale_bids.c.site_id).where(of_the_day))
    taken: dict[str, list[tuple[datetime, datetime]]] = defaultdict(list)
    for assignment in commitments(connection, day.start, day.end, bidders):
        blocks = clipped(assignment.blocks, day.start, min(day.end, assignment.until))
        taken[assignment.site_id] += [(block.start, block.end) for block in blocks if block.kw]
    bids = [bid for bid in db.wholesale_bids.find(connection, of_the_day) if bid.status != "void"]
    return Book(day, db.wholesale_systems.get(connection, day_id), bids, dict(taken))


def unit_name(bid: WholesaleBid) -> str:
    return SITE_PREFIX + bid.site_id


def per_kwh(per_mwh: float | Decimal) -> Decimal:
    return Decimal(f"{(Decimal(str(per_mwh)) / 1000).normalize():f}")


def own_kw(market_mw: float, scale: float) -> float:
    return round(float(market_mw / scale) * 1000, 3)


def operators_case(document: Mapping[str, Any], field: str) -> Case:
    """Check a case for a live market, whose meters and events move in steps of 5 minutes."""
    try:
        case = Case.parse(document)
        if case.period_minutes // case.intervals_per_period % 5:
            raise ValueError("real_time.interval_minutes: must be a multiple of 5")
        for name in (*case.thermal_generators, *case.renewable_generators, *case.demand_side_bids):
            if name.startswith(SITE_PREFIX):
                raise ValueError(f"{name}: names that begin with {SITE_PREFIX!r} are kept for sites' bids")
    except ValueError as error:
        raise Invalid({field: str(error).replace("\n", "; ")}) from None
    return case


def check_steps(day: WholesaleDay, steps: Sequence[WholesaleStep], most_kw: float | None) -> None:
    faults = {}
    for n, step in enumerate(steps):
        for name, values in (("kw", step.kw), ("price", step.price)):
            if isinstance(values, tuple) and len(values) != day.periods:
                faults[f"steps.{n}.{name}"] = f"has {len(values)} values for {day.periods} periods"
        prices = step.price if isinstance(step.price, tuple) else (step.price,)
        if not all(day.price_floor <= price <= day.price_cap for price in prices):
            faults[f"steps.{n}.price"] = f"must be from {day.price_floor} to {day.price_cap} per kWh"
    if faults:
        raise Invalid(faults)
    offered_kw = float(sum((np.array(step.kw) for step in steps), np.zeros(day.periods)).max())
    if most_kw is not None and round(offered_kw, 3) > most_kw:
        raise Invalid({"steps": f"add up to {offered_kw:g} kW, above the contract's {most_kw:g} kW"})


def check_terms(day: WholesaleDay, offer: NewWholesaleBid) -> None:
    """Put the bid alone before the market's own checks, so that no bid can hold up the day's clearing."""
    alone = {
        "time_periods": day.periods,
        "period_minutes": day.period_minutes,
        "demand": 0,
        "price_cap": float(day.price_cap * 1000),
        "price_floor": float(day.price_floor * 1000),
        "demand_side_bids": {"bid": _in_market_terms(offer)},
    }
    try:
        Case.parse(alone)
    except ValueError as error:
        text = re.sub(r"\w+", lambda word: _OUR_NAMES.get(word[0], word[0]), str(error))
        faults = (line.removeprefix("demand_side_bids.bid.").partition(": ") for line in text.splitlines())
        raise Invalid({field: fault for field, _, fault in faults}) from None


def _in_market_terms(offer: NewWholesaleBid) -> dict[str, Any]:
    terms = {theirs: _times(getattr(offer, ours), factor) for ours, (theirs, factor) in _FIELDS.items()}
    return {"kind": offer.kind, "steps": _steps(offer.steps), **terms}


def _steps(steps: Sequence[WholesaleStep]) -> list[dict[str, Any]]:
    return [{"mw": _times(step.kw, _MILLI), "price": _times(step.price, 1000)} for step in steps]


def _times(value: Any, factor: Decimal | int) -> Any:
    if isinstance(value, tuple):
        return [_times(each, factor) for each in value]
    return None if value is None else float(Decimal(str(value)) * factor)
