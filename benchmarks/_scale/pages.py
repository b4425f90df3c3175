"""The row that asks for every GET route of the console and the API, and fails if it has to leave one out."""

import re
import time

from _comparison.processes import BenchmarkFailed
from _comparison.rows import expect, figure

from .clients import Operator
from .database import DistantDatabase
from .orders import find_fleet, serving

_MOST_CPU_SECONDS = 0.3
_BEFORE = ("dispatch", "store_baselines", "begin_order", "check")
_BETWEEN = ("end_order", "settle", "add_aftermath")

# What to put for a parameter, by the word before it.
_EXAMPLES = {
    "attention": ("dark-sites", "unreported-meter-points", "missing-baselines", "certificates"),
    "auctions": ("auction-1",),
    "balances": ("2027-07",),
    "bids": ("s9",),
    "choices": ("sites", "customers", "resources", "vens"),
    "console": ("console.css",),
    "customers": ("s1",),
    "days": ("2027-07-22", "2027-07-29"),
    "drafts": ("draft-1", "draft-2"),
    "events": ("order-1-part-1", "for-everyone"),
    "forward-programs": ("forward-1",),
    "market-programs": ("reliability", "cbp"),
    "meter-flags": ("flag-1",),
    "meter-imports": ("import-1",),
    "months": ("2027-07",),
    "nominations": ("2027-08",),
    "2027-08": ("pool",),
    "notifications": ("msg_1",),
    "orders": ("order-1",),
    "payouts": ("payout-1",),
    "programs": ("forward-1", "reliability", "cbp"),
    "resources": ("pool",),
    "schedules": ("schedule-1",),
    "sites": ("s1",),
    "statements": ("statement-1", "statement-2"),  # the resource's, and a customer's
    "uploads": ("upload-1",),
    "users": ("benchmark",),
    "vens": ("s1",),
    "wholesale": ("2027-07-29",),
}
_HOUR = "start=2027-07-21T05:00:00Z&end=2027-07-21T06:00:00Z"
# The queries to try on a route. The empty one is the default.
_QUERIES = {
    "/api/v1/availability": (_HOUR,),
    "/api/v1/events": ("", "status=active", "status=completed", "ven_id=s1", "search=s99", "by_start=true"),
    "/api/v1/orders/{id}/performance": ("", "site_id=s1"),
    "/api/v1/sites/{id}/baseline": (_HOUR,),
    "/api/v1/sites/{id}/meter": (_HOUR,),
    "/api/v1/sites/{id}/meter/cim": (_HOUR,),
    "/auctions/{id}/bids": ("site_id=s9",),
    "/audit": ("", "search=s99"),
    "/choices/{name}": ("", "search=s99"),
    "/customers": ("", "sort=-can-shed-kw"),
    "/events": ("", "status=active", "search=s99"),
    "/order-preview": ("kind=emergency&resource_id=pool&start=2027-07-22T14:00&end=2027-07-22T16:00",),
    "/orders/{id}": ("", "search=s99&sort=-site", "status=dark", "sort=delivery", "site=s1"),
    "/orders/{id}/change": ("kw=1000",),
    "/resources/{id}": ("", "sort=site"),
    "/sites": ("", "search=s99", "sort=-customer&status=contracted&cursor=5000"),
    "/statements": ("", "search=s99&status=unpaid", "sort=-total"),
    "/vens": ("", "search=s99&sort=ven"),
    "/wholesale/{id}/bids": ("site_id=s9",),
}
# These are timed with no target. Two work out every site's baseline afresh, and the last is made only once.
_NEITHER_PAGES_NOR_LISTS = (
    "/api/v1/orders/order-1/performance",
    "/api/v1/orders/order-1/cim",
    "/api/v1/openapi.json",
)


def pages(effort, folder):
    """Every console page and API list, during an order and after its settlement, on PostgreSQL 2 ms away"""
    sites = effort.sites
    with (
        DistantDatabase(find_fleet(effort, folder, sites, with_events=True)) as database,
        serving(database, sites) as (node, waits),
    ):
        operator, routes = Operator(node), list_paths(node.ready["routes"])
        for step in _BEFORE:
            node.tell(step)
        events = database.query("SELECT count(*) FROM events")
        expect("events stored", events, 10 * sites)
        node.tell("add_trades")
        during, waits_during = time_pages(node, operator, routes, waits)
        for step in _BETWEEN:
            node.tell(step)
        # Backwards, so that another page is the first to need what pages share.
        after, waits_after = time_pages(node, operator, dict(reversed(routes.items())), waits)
    if unseen := set(routes.values()) - {routes[path] for path in during | after}:
        raise BenchmarkFailed(f"these routes never had anything to show: {', '.join(sorted(unseen))}")
    costs = {path: max(during.get(path, (0, 0)), after.get(path, (0, 0))) for path in during | after}
    whole = {path: costs.pop(path) for path in _NEITHER_PAGES_NOR_LISTS}
    dearest = sorted(costs, key=costs.get, reverse=True)
    slowest = max(costs, key=lambda path: costs[path][1])
    shown = [path for rank, path in enumerate(dearest) if rank < 5 or costs[path][0] > _MOST_CPU_SECONDS]
    return [
        figure(f"Pages and lists, at {sites:,} sites and {events:,} events", len(costs)),
        *(figure(f"CPU for {path[:50]}", costs[path][0], "s", at_most=_MOST_CPU_SECONDS) for path in shown),
        figure("CPU for the median one", 1000 * costs[dearest[len(dearest) // 2]][0], "ms"),
        figure(f"Longest by the clock: {slowest[:50]}", costs[slowest][1], "s"),
        *(figure(f"CPU for {path}", cpu, "s") for path, (cpu, _) in whole.items()),
        figure("A VEN's longest wait", max(waits_during + waits_after), "s", at_most=0.5),
    ]


def list_paths(routes):
    """Return each address to ask for, with its route."""
    return {
        f"{path}?{query}".removesuffix("?"): route
        for route in routes
        for path in _fill_in(route)
        for query in _QUERIES.get(route, ("",))
    }


def _fill_in(route):
    if not (found := re.search(r"([^/]*)/\{\w+\}", route)):
        return [route]
    if found[1] not in _EXAMPLES:
        raise BenchmarkFailed(f"{route} needs an example in {__name__}")
    filled = (route.replace(found[0], f"{found[1]}/{example}", 1) for example in _EXAMPLES[found[1]])
    return [path for each in filled for path in _fill_in(each)]


def time_pages(node, operator, paths, waits):
    """Return the CPU and clock seconds of each path that has something to show, and the VEN's waits."""
    costs, earlier_polls = {}, len(waits)
    for path in paths:
        cpu, began = node.cpu(), time.monotonic()
        status = operator.get(path)
        if status >= 500 or status in (401, 403):
            raise BenchmarkFailed(f"{path}: HTTP {status}\n{node.log()}")
        if status < 400:
            costs[path] = node.cpu() - cpu, time.monotonic() - began
    return costs, waits[earlier_polls:]
