"""The rows of one order for every site: its dispatch, check and settlement, and the pages that show it."""

import contextlib
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from _comparison.processes import BenchmarkFailed, Server, memory_mb
from _comparison.rows import expect, figure

from .clients import Operator, polling
from .database import DistantDatabase

_NODE = Path(__file__).with_name("trading_node.py")
_STEPS = ("dispatch", "store_baselines", "begin_order", "check", "end_order", "settle")

# What to put in a route, by the word before the parameter. Routes with any other parameter are left out.
_EXAMPLES = {
    "orders": "order-1",
    "sites": "s1",
    "customers": "s1",
    "vens": "s1",
    "resources": "pool",
    "events": "order-1-part-1",
    "statements": "statement-1",
    "balances": "2027-07",
    "months": "2027-07",
    "choices": "sites",
    "attention": "missing-baselines",
    "market-programs": "reliability",
}
_FILTERED = (
    "/api/v1/events?status=active",
    "/api/v1/events?status=completed",
    "/api/v1/events?ven_id=s1",
    "/events?status=active",
    "/orders/order-1?search=s99&sort=-site",
    "/orders/order-1?status=dark",
    "/orders/order-1?sort=delivery",
    "/sites?search=s99",
    "/sites?sort=-customer&status=contracted&cursor=5000",
    "/customers?sort=-can-shed-kw",
    "/resources/pool?sort=site",
    "/statements?search=s99&status=unpaid",
    "/statements?sort=-total",
    "/statements/statement-2",
    "/audit?search=s99",
    "/choices/sites?search=s99",
    "/vens?search=s99&sort=ven",
)


def find_fleet(effort, folder, sites, *, with_events=False):
    """Return the SQLite file of a fleet, which is built unless an earlier run has kept it."""
    path = (effort.keep or folder) / f"sites-{sites}{'-events' * with_events}.db"
    if not (finished := path.with_suffix(".finished")).exists():
        for part in path.parent.glob(f"{path.name}*"):
            part.unlink()
        if with_events:
            shutil.copy(find_fleet(effort, folder, sites), path)
        command = [sys.executable, _NODE, "events" if with_events else "fleet", path, str(sites)]
        done = subprocess.run(command, stderr=subprocess.PIPE)
        if done.returncode:
            raise BenchmarkFailed(f"building the fleet: {done.stderr.decode()[-3000:]}")
        finished.touch()
    return path


@contextlib.contextmanager
def _serving(database, sites):
    database.query("DELETE FROM outbox")  # as if each VEN had acknowledged the VTN's offer of reports
    with (
        Server("the node", _NODE, "serve", database.url, sites, pinned=False) as node,
        polling(node, [f"s{n}" for n in range(sites)]) as waits,
    ):
        yield node, waits


def _run_order(effort, folder, sites):
    with (
        DistantDatabase(find_fleet(effort, folder, sites)) as database,
        _serving(database, sites) as (node, waits),
    ):
        steps = {step: node.tell(step) for step in _STEPS}
        memory = memory_mb(node.process.pid, "VmHWM")
    return steps, memory, max(waits)


def orders(effort, folder):
    """An order for every site, on PostgreSQL 2 ms away"""
    sites = effort.sites
    small, small_memory, _ = _run_order(effort, folder, sites // 10)
    steps, memory, wait = _run_order(effort, folder, sites)

    def growth(what, step):
        ratio = steps[step]["seconds"] / small[step]["seconds"]
        return figure(f"{what}, over that for a tenth of the sites", ratio, "×", at_most=12)

    lock = max(times["lock"] for step, times in steps.items() if step != "settle")
    return [
        figure(f"Until the last of {sites:,} events exists", steps["dispatch"]["seconds"], "s", at_most=10),
        figure("Longest hold of the lock, until the order's end", lock, "s", at_most=1),
        figure("Storing the baselines", steps["store_baselines"]["seconds"], "s"),
        figure("A live check", steps["check"]["seconds"], "s", at_most=2),
        figure("Settlement", steps["settle"]["seconds"], "s"),
        figure("Settlement, CPU", steps["settle"]["cpu"], "s", at_most=30),
        figure("Settlement, longest hold of the lock", steps["settle"]["lock"], "s"),
        figure("A VEN's longest wait", wait, "s", at_most=0.5),
        figure("Peak memory", memory, "MB"),
        growth("Dispatch", "dispatch"),
        growth("A live check", "check"),
        growth("Settlement", "settle"),
        figure("Memory, over that for a tenth of the sites", memory / small_memory, "×", at_most=12),
    ]


def pages(effort, folder):
    """Every console page and API list, during an order and after its settlement, on PostgreSQL 2 ms away"""
    sites = effort.sites
    with (
        DistantDatabase(find_fleet(effort, folder, sites, with_events=True)) as database,
        _serving(database, sites) as (node, waits),
    ):
        operator, paths = Operator(node), [*_fill_in(node.ready["routes"]), *_FILTERED]
        for step in _STEPS[:4]:
            node.tell(step)
        events = database.query("SELECT count(*) FROM events")
        expect("events stored", events, 10 * sites)
        during, waits_during = _time_pages(node, operator, paths, waits)
        for step in _STEPS[4:]:
            node.tell(step)
        after, waits_after = _time_pages(node, operator, paths, waits)
    costs = {path: max(during.get(path, (0, 0)), after.get(path, (0, 0))) for path in during | after}
    dearest = sorted(costs, key=costs.get, reverse=True)
    slowest = max(costs, key=lambda path: costs[path][1])
    shown = [path for rank, path in enumerate(dearest) if rank < 5 or costs[path][0] > 0.3]
    return [
        figure(f"Pages and lists, at {sites:,} sites and {events:,} events", len(costs)),
        *(figure(f"CPU for {path}", costs[path][0], "s", at_most=0.3) for path in shown),
        figure("CPU for the median one", 1000 * costs[dearest[len(dearest) // 2]][0], "ms"),
        figure(f"Longest by the clock: {slowest}", costs[slowest][1], "s"),
        figure("A VEN's longest wait", max(waits_during + waits_after), "s", at_most=0.5),
    ]


def _fill_in(routes):
    for route in routes:
        with contextlib.suppress(KeyError):
            yield re.sub(r"([^/]*)/\{\w+\}", lambda found: f"{found[1]}/{_EXAMPLES[found[1]]}", route)


def _time_pages(node, operator, paths, waits):
    """Return the CPU and clock seconds of each path that has something to show, and the VEN's waits."""
    costs, earlier_polls = {}, len(waits)
    for path in paths:
        cpu, began = node.cpu(), time.monotonic()
        status = operator.get(path)
        if status >= 500 or status in (401, 403):
            raise BenchmarkFailed(f"{path}: HTTP {status}\n{node.log()}")
        if status == 200:
            costs[path] = node.cpu() - cpu, time.monotonic() - began
    return costs, waits[earlier_polls:]
