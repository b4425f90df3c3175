"""The day's figures, read back from the trading system, as one document and as tables."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any

from rich import box
from rich.table import Table

from .._simulation._demo._aggregator import OPERATOR, Aggregator
from .._simulation._demo._replay import MARKET_ZONE
from .._simulation._demo._scenario import FEATURED, Scenario
from ..trading import Order, Statement
from ._output import console

Document = dict[str, Any]


async def collect(firm: Aggregator, scenario: Scenario, auction_id: str, order: Order) -> Document:
    """`hours` and `payment` are the factory's in the afternoon's order; `sites` has every site's."""
    trading, zone = firm.trading, scenario.replay.zone if scenario.replay else MARKET_ZONE
    statements = list(await trading.statements.search(OPERATOR))
    for_order = [each for each in statements if each.subject == order.id]
    for_auction = [each for each in statements if each.subject != order.id]

    def shown(moment: datetime) -> datetime:
        return moment.astimezone(MARKET_ZONE).replace(tzinfo=zone)

    performance = await trading.orders.performance(OPERATOR, order.id)
    progress = {site.site_id: site for site in performance.sites}
    sites = []
    for member in scenario.members:
        site = progress.get(member.id)
        own = [each for each in for_order if each.customer_id == member.id]
        paid = _by_hour(own)
        hours = [
            {
                "start": shown(hour.start),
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
                "site": member.id,
                "kind": {"building": "building", "battery": "battery"}.get(member.behaviour, "plant"),
                "role": member.role,
                "status": site.status if site else "not called",
                "hours": hours,
                "payment": _total(own, member.id),
                "auction_payment": _total(for_auction, member.id),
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
            {"start": shown(each.start), "price": each.price, "kw": each.cleared_kw} for each in cleared
        ],
        "delivery_rate": performance.total.overall.delivery_rate,
        "pool_payment": _total(statements, None),
    }


def _total(statements: Iterable[Statement], customer_id: str | None) -> Decimal:
    return sum((each.total for each in statements if each.customer_id == customer_id), Decimal(0))


def _by_hour(statements: Iterable[Statement]) -> dict[datetime, Decimal]:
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


def print_results(results: Document) -> None:
    hours = _table("The order, by site and hour (kWh and KRW; the baseline is Max(4/5))", "Site", "Hour")
    for heading in ("Asked", "Baseline", "Metered", "Reduction", "Payment"):
        hours.add_column(heading, justify="right")
    money = _table("Statements (KRW; a site keeps 90% of what it earns)", "Site", "Kind", "In the order")
    for heading in ("Auction", "Order", "Total"):
        money.add_column(heading, justify="right")
    for site in results["sites"]:
        for n, hour in enumerate(site["hours"]):
            figures = (hour[f"{name}_kwh"] for name in ("requested", "baseline", "actual", "reduction"))
            hours.add_row(
                "" if n else site["site"],
                f"{hour['start']:%H:%M}",
                *map(_kwh, figures),
                f"{hour['payment']:,}",
            )
        amounts = (site["auction_payment"], site["payment"], site["auction_payment"] + site["payment"])
        part = "reserve" if site["role"] == "reserve" and site["hours"] else site["status"]
        money.add_row(site["site"], site["kind"], part, *(f"{amount:,}" for amount in amounts))
    screen = console()
    screen.print("", hours, money, sep="\n")
    screen.print(
        f"The pool delivered {results['delivery_rate'] or 0:.0%} of the order, "
        f"and earned {results['pool_payment']:,} KRW over the day."
    )


def _table(title: str, *headings: str) -> Table:
    return Table(*headings, title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)


def _kwh(value: float | None) -> str:
    return "-" if value is None else f"{value:,.4f}".removesuffix("0").removesuffix("0")
