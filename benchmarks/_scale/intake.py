"""The rows of reports on PostgreSQL: round trips, disk, and how commits grow with the nodes."""

import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from _comparison import fleets
from _comparison.load import build_report, run_wrk
from _comparison.processes import Ours
from _comparison.rows import REPORT_KWH, expect, figure, in_turn, read_last_report

from .clients import connect, send_as_ven
from .database import DistantDatabase

_STORED = "SELECT coalesce(sum(length(packed_values)), 0) / 8 FROM readings"
_DISK = "SELECT sum(pg_total_relation_size(relid))::bigint FROM pg_partition_tree('readings')"
_HOURS = 12


def intake(effort, folder):
    """Hourly reports of trading sites, on PostgreSQL 2 ms away"""
    sites, reports = effort.vens, effort.vens * _HOURS
    with (
        DistantDatabase(fleets.build(folder / "vtn.db", sites, sites=True)) as database,
        Ours(database.url, pinned=False) as node,
    ):
        run_wrk(node, "reports", vens=sites, seconds=600, most=sites)  # the node reads each VEN's requests
        _wait_for_trading(node, sites, sites)
        cpu = node.cpu_when_quiet()
        trips, disk, began = database.round_trips(), database.query(_DISK), time.monotonic()
        rate = run_wrk(
            node, "reports", vens=sites, seconds=600, most=reports, skip=sites, wait_for_quiet=False
        )
        _wait_for_trading(node, sites + reports, sites)
        seconds, cpu = time.monotonic() - began, node.cpu_when_quiet() - cpu
        trips = database.round_trips() - trips
        expect("readings stored", database.query(_STORED), 12 * (sites + reports))
        disk = database.query(_DISK) - disk
    return [
        figure("Reports acknowledged", rate.per_second, "a second"),
        figure("Reports that reached their sites' series", reports / seconds, "a second"),
        figure("The node's CPU for each", 1e6 * cpu / reports, "µs"),
        figure("Round trips for each", trips / reports, at_most=0.5),
        figure("Disk for a reading, with its indexes", disk / (12 * reports), "bytes", at_most=40),
    ]


def _wait_for_trading(node, reports, sites):
    deadline = time.monotonic() + 300
    while (kwh := read_last_report(node, reports, sites)) is None and time.monotonic() < deadline:
        time.sleep(0.2)
    expect("the last report in trading", kwh, REPORT_KWH)


def writers(effort, folder):
    """Commits with four nodes and with one, on PostgreSQL 2 ms away"""
    vens = effort.vens

    def write_for_a_while(node):
        """Send one report at a time, so that each is a commit of its own."""
        count, began = 0, time.monotonic()
        with connect(node.url) as connection:
            while time.monotonic() - began < effort.seconds:
                hour, number = divmod(next(turns), vens)
                send_as_ven(connection, "EiReport", build_report(fleets.ven_id(number), hour))
                count += 1
        return count / (time.monotonic() - began)

    def commit_rate(nodes):
        with ThreadPoolExecutor(len(nodes)) as threads:
            return sum(threads.map(write_for_a_while, nodes))

    with DistantDatabase(fleets.build(folder / "vtn.db", vens)) as database, contextlib.ExitStack() as stack:
        nodes = [stack.enter_context(Ours(database.url, pinned=False)) for _ in range(4)]
        for hour, node in enumerate(nodes):  # each reads the VENs' requests once
            run_wrk(node, "reports", vens=vens, seconds=600, most=vens, skip=hour * vens)
        turns = itertools.count(len(nodes) * vens)
        pairs = in_turn(effort, lambda _: commit_rate(nodes), lambda _: commit_rate(nodes[:1]))
        expect("readings stored", database.query(_STORED), 12 * next(turns))
    return [
        figure("Commits with one node", median(one for _, one in pairs), "a second"),
        figure("Commits with four nodes", median(four for four, _ in pairs), "a second"),
        figure("Ratio", median(four / one for four, one in pairs), "×", at_least=3),
    ]
