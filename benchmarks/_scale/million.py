"""The row of one node with a million VENs."""

import time

from _comparison import fleets
from _comparison.load import run_wrk
from _comparison.processes import Ours, memory_mb
from _comparison.rows import Reporter, expect, figure, timed

from .clients import polling


def million(effort, folder):
    """One node with a million registered VENs, on SQLite"""
    count = effort.huge_fleet
    talking = min(count, effort.vens)
    database, began = fleets.build(folder / "vtn.db", count, reporting=talking), time.monotonic()
    with Ours(database) as node:
        start, memory_at_start = time.monotonic() - began, memory_mb(node.process.pid)
        with polling(node, [fleets.ven_id(number) for number in range(talking)]) as waits:
            polls = run_wrk(node, "polls", vens=count, seconds=3600, most=count, wait_for_quiet=False)
        expect("VENs that polled", polls.count, count)
        reports = Reporter(effort, node, talking)(0)
        listing = timed(node.api, "/vens?limit=100")
        creation = timed(node.add_event, "event", None)
        answering = min(count, 10 * effort.event_vens)
        events = run_wrk(node, "events", vens=answering, most=answering, seconds=600, event_id="event")
        expect("answers stored", fleets.query(database, "SELECT count(*) FROM answers"), answering)
        peak = memory_mb(node.process.pid, "VmHWM")
    return [
        figure(f"Start, with {count:,} VENs", start, "s"),
        figure("Memory after the start", memory_at_start, "MB"),
        figure("Peak memory", peak, "MB"),
        figure("Polls, one from every VEN", polls.per_second, "a second"),
        figure("A VEN's longest wait meanwhile", max(waits), "s"),
        figure(f"Reports, from {talking:,} of them", reports.per_second, "a second"),
        figure("A page of the API's list of VENs", listing, "s"),
        figure("Creating an event for everyone", creation, "s"),
        figure(f"Delivered and answered, for {answering:,} of them", events.per_second, "a second"),
    ]
