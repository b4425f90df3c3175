"""The day's figures, read back from the trading system as one document."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any

from ...trading import Order, Statement
from ._aggregator import OPERATOR, Aggregator
from ._replay import MARKET_ZONE
from ._scenario import FEATURED, Scenario

Document = dict[str, Any]


async def collect_results(
    aggregator: Aggregator, scenario: Scenario, auction_id: str, order: Order
) -> Document:
    """Return the results. `hours` and `payment` are the factory's, and `sites` has every site's."""
    trading, zone = aggregator.trading, scenario.replay.zone if scenario.replay else MARKET_ZONE
    statements = list(await trading.statements.search(OPERATOR))
    for_order = [each for each in statements if each.subject == order.id]
    for_auction = [each for each in statements if each.subject != order.id]

    def in_sites_zone(moment: datetime) -> datetime:
        return moment.astimezone(MARKET_ZONE).replace(tzinfo=zone)

    performance = await trading.orders.performance(OPERATOR, order.id)
    progress = {site.site_id: site for site in performance.sites}
    sites = []
    for demo_site in scenario.sites:
        site = progress.get(demo_site.id)
        own = [each for each in for_order if each.customer_id == demo_site.id]
        paid = _split_by_hour(own)
        hours = [
            {
                "start": in_sites_zone(hour.start),
                "requested_kwh": hour.requested_kwh,
                "baseline_kwh": hour.baseline_kwh,
                "actual_kwh": hour.load_kwh,
                "reduction_kwh": hour.reduction_kwh,
                "payment": paid.get(hour.start, Decimal(0)),
            }
            for hour in (site.periods if site else ())
        ]
        sites.append(
            {
                "site": demo_site.id,
                "kind": {"building": "building", "battery": "battery"}.get(demo_site.behaviour, "plant"),
                "role": demo_site.role,
                "status": site.status if site else "not called",
                "hours": hours,
                "payment": _sum_totals(own, demo_site.id),
                "auction_payment": _sum_totals(for_auction, demo_site.id),
            }
        )
    featured = next(site for site in sites if site["site"] == FEATURED)
    cleared = (await trading.spot.auction(OPERATOR, auction_id)).results
    return {
        "day": scenario.day,
        "seed": scenario.seed,
        "meter": scenario.replay and scenario.replay.name,
        "currency": "KRW",
        "site": FEATURED,
        "hours": featured["hours"],
        "payment": featured["payment"],
        "sites": sites,
        "auction": [
            {"start": in_sites_zone(each.start), "price": each.price, "kw": each.cleared_kw}
            for each in cleared
        ],
        "delivery_rate": performance.total.overall.delivery_rate,
        "pool_payment": _sum_totals(statements, None),
    }


def _sum_totals(statements: Iterable[Statement], customer_id: str | None) -> Decimal:
    return sum((each.total for each in statements if each.customer_id == customer_id), Decimal(0))


def _split_by_hour(statements: Iterable[Statement]) -> dict[datetime, Decimal]:
    """Each hour's part of what the site is paid, rounded so that the hours add up to its statements."""
    paid: dict[datetime, Decimal] = defaultdict(Decimal)
    for statement in statements:
        earned = [(line.start, line.amount) for line in statement.lines if line.start and line.amount]
        gross, net = sum(amount for _, amount in earned), statement.total
        for start, amount in earned:
            part = (net * amount / gross).quantize(Decimal(1)) if gross else Decimal(0)
            paid[start] += part
            gross, net = gross - amount, net - part
    return paid
