"""The row of one node with a million VENs."""

import shutil
import time
import urllib.request

from _comparison import fleets
from _comparison.load import run_wrk
from _comparison.processes import Ours, memory_mb
from _comparison.rows import Reporter, expect, figure

from .clients import polling


def _build_fleet(keep, folder, count, talking):
    kept = keep and keep / f"vens-{count}-{talking}.db"
    if kept and kept.exists():
        return shutil.copy(kept, folder / "vtn.db")
    database = fleets.build(folder / "vtn.db", count, reporting=talking)
    if kept:
        shutil.copy(database, kept)
    return database


def _scrape(node):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"{node.ready['api_url']}/metrics"
    ):
        pass


def _cpu_for(node, work, *arguments):
    before = node.cpu_when_quiet()
    work(*arguments)
    return node.cpu_when_quiet() - before


def million(effort, folder):
    """One node with a million registered VENs, on SQLite"""
    count = effort.huge_fleet
    talking = min(count, effort.vens)
    database, began = _build_fleet(effort.keep, folder, count, talking), time.monotonic()
    with Ours(database) as node:
        start, memory_at_start = time.monotonic() - began, memory_mb(node.process.pid)
        start_cpu = node.cpu()
        with polling(node, [fleets.ven_id(number) for number in range(talking)]) as waits:
            polls = run_wrk(node, "polls", vens=count, seconds=3600, most=count, wait_for_quiet=False)
        expect("VENs that polled", polls.count, count)
        reports = Reporter(effort, node, talking)(0)
        listing = _cpu_for(node, node.api, "/vens?limit=100")
        creation = _cpu_for(node, node.add_event, "event", None)
        scrape = _cpu_for(node, _scrape, node)
        answering = min(count, 10 * effort.event_vens)
        events = run_wrk(node, "events", vens=answering, most=answering, seconds=600, event_id="event")
        expect("answers stored", fleets.query(database, "SELECT count(*) FROM answers"), answering)
        peak = memory_mb(node.process.pid, "VmHWM")
    return [
        figure(f"Start, with {count:,} VENs", start, "s"),
        figure("CPU for the start", start_cpu, "s"),
        figure("Memory after the start", memory_at_start, "MB"),
        figure("Peak memory", peak, "MB"),
        figure("Polls, one from every VEN", polls.per_second, "a second"),
        figure("CPU for each", 1e6 / polls.per_cpu_second, "µs"),
        figure("A VEN's longest wait meanwhile", max(waits), "s"),
        figure(f"Reports, from {talking:,} of them", reports.per_second, "a second"),
        figure("CPU for a page of the API's list of VENs", listing, "s"),
        figure("CPU for creating an event for everyone", creation, "s"),
        figure("CPU for a scrape of the metrics after that", scrape, "s"),
        figure(f"Delivered and answered, for {answering:,} of them", events.per_second, "a second"),
    ]
