"""What is measured. Each row is a function of the effort and a scratch folder, and gives its figures."""

import json
import os
import struct
import subprocess
import sys
import time
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

from negawatt.certs import Authority

from . import fleets
from .fleets import query, ven_id
from .load import run_tls_polls, run_wrk
from .processes import BenchmarkFailed, Ours, Peer, Server, memory_mb, on_load_core

TLS_VENS = 16
REPORT_KWH = sum(41.5 + n / 8 for n in range(12))
_HIGH_LIMIT = (
    "--rate-limit",
    100_000,
)  # so few VENs at this pace would pass the limit on each one's requests


@dataclass(frozen=True)
class Effort:
    """How long and how large. `run.py` has a flag for each field."""

    rounds: int = 5
    seconds: float = 3.0
    vens: int = 1000
    event_vens: int = 3000
    large_fleet: int = 100_000
    huge_fleet: int = 1_000_000
    many_readings: int = 10_000_000
    connected_vens: int = 2000
    sites: int = 10_000
    days: int = 30
    keep: Path | None = None


QUICK = Effort(
    rounds=1,
    seconds=1.0,
    event_vens=1000,
    large_fleet=10_000,
    huge_fleet=100_000,
    many_readings=1_000_000,
    connected_vens=200,
    sites=1000,
    days=4,
)


def figure(what, value, unit="", *, at_least=None, at_most=None):
    found = {"what": what, "value": value, "unit": unit}
    if at_least is not None:
        found |= {"target": f"at least {at_least:g}", "met": value >= at_least}
    if at_most is not None:
        found |= {"target": f"at most {at_most:g}", "met": value <= at_most}
    return found


def in_turn(effort, first, second):
    """Pairs of results. The order alternates, so that a drift in the machine's speed favours neither."""
    return [
        (first(n), second(n)) if n % 2 == 0 else (second(n), first(n))[::-1] for n in range(effort.rounds)
    ]


def compared(pairs, names=("Negawatt", "openleadr"), at_least=None):
    figures = []
    for name, rates in zip(names, zip(*pairs, strict=True), strict=True):
        figures += [
            figure(name, median(rate.per_second for rate in rates), "a second"),
            figure(f"{name}, CPU for each", median(1e6 / rate.per_cpu_second for rate in rates), "µs"),
        ]
    if pairs[0][0].load_cpu_seconds:  # when this nears the server's, the ratio by the clock measures wrk
        load = median(1e6 * one.load_cpu_seconds / one.count for one, _ in pairs)
        figures.append(figure(f"wrk, CPU for each of {names[0]}", load, "µs"))
    by_clock = median(one.per_second / other.per_second for one, other in pairs)
    by_cpu = median(one.per_cpu_second / other.per_cpu_second for one, other in pairs)
    return [
        *figures,
        figure("Ratio by the clock", by_clock, "×", at_least=at_least),
        figure("Ratio by CPU time", by_cpu, "×", at_least=at_least),
    ]


def expect(what, found, wanted):
    if found != wanted:
        raise BenchmarkFailed(f"{what}: found {found}, expected {wanted}")


def _poller(effort, server, vens):
    run_wrk(server, "polls", vens=vens, seconds=60, most=vens)  # a VEN's first poll is not typical
    return lambda _: run_wrk(server, "polls", vens=vens, seconds=effort.seconds)


class Reporter:
    """Call it for a round of reports, which are checked against what the server then has."""

    def __init__(self, effort, server, vens=None):
        self._effort, self._server, self._vens, self.sent = effort, server, vens or effort.vens, 0
        self._before = self._stored()

    def __call__(self, _):
        rate = run_wrk(self._server, "reports", vens=self._vens, seconds=self._effort.seconds, skip=self.sent)
        self.sent += rate.count
        expect(f"readings in {self._server.name}", self._stored() - self._before, 12 * self.sent)
        return rate

    def _stored(self):
        if isinstance(self._server, Peer):
            return self._server.readings_seen()
        since = int(fleets.HISTORY_END.timestamp()) * 10**6
        recent = f"point = points.id AND last_start >= {since}"
        counts = f"SELECT total(length(packed_values)) / 8 FROM readings WHERE {recent}"
        return query(self._server.database, f"SELECT sum(({counts})) FROM points")


def polls(effort, folder):
    """Empty polls"""
    with Ours(fleets.build(folder / "vtn.db", effort.vens)) as ours, Peer(effort.vens) as peer:
        pairs = in_turn(effort, _poller(effort, ours, effort.vens), _poller(effort, peer, effort.vens))
    return compared(pairs, at_least=8)


def reports(effort, folder):
    """Twelve-reading reports"""
    with Ours(fleets.build(folder / "vtn.db", effort.vens)) as ours, Peer(effort.vens) as peer:
        return compared(in_turn(effort, Reporter(effort, ours), Reporter(effort, peer)), at_least=5)


def one_ven_reports(effort, folder):
    """Twelve-reading reports, all from one VEN"""
    with Ours(fleets.build(folder / "vtn.db", 2), flags=_HIGH_LIMIT) as ours, Peer(1) as peer:
        return compared(in_turn(effort, Reporter(effort, ours, 1), Reporter(effort, peer, 1)), at_least=5)


def site_reports(effort, folder):
    """Twelve-reading reports, which trading also turns into each site's series"""
    with Ours(fleets.build(folder / "vtn.db", effort.vens, sites=True)) as ours, Peer(effort.vens) as peer:
        pairs = in_turn(effort, reporter := Reporter(effort, ours), Reporter(effort, peer))
        # Trading must have caught up, or its cost would be missing from the CPU time.
        expect("the last report in trading", read_last_report(ours, reporter.sent, effort.vens), REPORT_KWH)
    return compared(pairs, at_least=3.5)


def read_last_report(server, reports_sent, vens):
    """Return the kWh that trading has for the hour of the last report, or None."""
    last = reports_sent - 1
    start = fleets.HISTORY_END + timedelta(hours=last // vens)
    hour = urlencode(
        {"start": start.isoformat(), "end": (start + 12 * fleets.SLOT).isoformat(), "minutes": 60}
    )
    return server.api(f"/sites/{ven_id(last % vens)}/meter?{hour}")["values"][0]["kwh"]


def events(effort, folder):
    """Event delivery and its acknowledgement"""
    size = effort.event_vens

    def deliverer(server):
        def deliver(n):  # to other VENs in each round, so that every list holds one event
            server.add_event(f"event-{n}", [ven_id(n * size + k) for k in range(size)])
            job = {"vens": size, "most": size, "first": n * size, "event_id": f"event-{n}"}
            rate = run_wrk(server, "events", seconds=120, **job)
            expect(f"events acknowledged to {server.name}", rate.count, size)
            return rate

        return deliver

    vens = size * effort.rounds
    with Ours(fleets.build(folder / "vtn.db", vens)) as ours, Peer(vens) as peer:
        pairs = in_turn(effort, deliverer(ours), deliverer(peer))
    expect("answers stored", query(ours.database, "SELECT count(*) FROM answers WHERE opt = 'optIn'"), vens)
    return compared(pairs, at_least=5)


def _certified_fleet(folder):
    certs = folder / "certs"
    authority = Authority.create(certs)
    credentials = [authority.issue(ven_id(number)) for number in range(TLS_VENS)]
    for extra in certs.glob("vtn-ec.*"):  # both VTNs then use RSA
        extra.unlink()
    fingerprints = [each.fingerprint for each in credentials]
    return fleets.build(folder / "vtn.db", TLS_VENS, fingerprints=fingerprints), certs, credentials


def signed(effort, folder):
    """Signed polls over mutual TLS"""
    database, certs, credentials = _certified_fleet(folder)

    def poller(server):
        return lambda _: run_tls_polls(server, credentials, seconds=effort.seconds * 2 / 3, signed=True)

    with Ours(database, certs, ["--sign", "--verify", *_HIGH_LIMIT]) as ours, Peer(TLS_VENS, certs) as peer:
        return compared(in_turn(effort, poller(ours), poller(peer)), at_least=80)


def sizing(effort, folder):
    """What a VEN costs Negawatt's VTN over mutual TLS"""
    database, certs, credentials = _certified_fleet(folder)
    count = effort.connected_vens
    with Ours(database, certs, ["--open-enrollment", *_HIGH_LIMIT]) as ours:
        rates = [run_tls_polls(ours, credentials, seconds=1, signed=False) for _ in range(effort.rounds)]
        command = [sys.executable, "-m", "negawatt", "fleet", ours.url, "--certs", certs, "--vens", count]
        command += ["--ramp", count / 100, "--duration", 0.1, "--poll-interval", 100, "--report-every", 900]
        cpu, memory = ours.cpu_when_quiet(), memory_mb(ours.process.pid)
        done = subprocess.run(on_load_core(command), capture_output=True, text=True)
        if f"{count:,} of {count:,} VENs registered" not in done.stdout:  # perhaps after a 503
            raise BenchmarkFailed(f"negawatt fleet: {done.stdout}{done.stderr}")
        cpu, memory = ours.cpu_when_quiet() - cpu, memory_mb(ours.process.pid, "VmHWM") - memory
    return [
        figure("CPU for an empty poll", median(1e6 / rate.per_cpu_second for rate in rates), "µs"),
        figure("CPU for a first registration, with its handshake", 1000 * cpu / count, "ms"),
        figure("Memory for a connected VEN", 1000 * memory / count, "kB"),
    ]


def large_fleet(effort, folder):
    """Many registered VENs"""
    count = effort.large_fleet
    names = (f"{count:,} VENs", f"{effort.vens:,} VENs")
    databases = fleets.build(folder / "large.db", count), fleets.build(folder / "small.db", effort.vens)
    with Ours(databases[0]) as large, Ours(databases[1]) as small:
        pairs = in_turn(effort, _poller(effort, large, count), _poller(effort, small, effort.vens))
        everyone = [ven_id(number) for number in range(count)]
        creation = median(timed(large.add_event, f"event-{n}", everyone) for n in range(3))
        run_wrk(large, "events", vens=count, first=count - 100, most=100, seconds=60, event_id="event-2")
        peaks = [memory_mb(server.process.pid, "VmHWM") for server in (large, small)]
    return [
        *compared(pairs, names, at_least=0.8),
        figure(f"Peak memory, {names[0]}", peaks[0], "MB", at_most=500),
        figure(f"Peak memory, {names[1]}", peaks[1], "MB"),
        figure("Creating an event that names every VEN", creation, "s", at_most=1),
    ]


def many_readings(effort, folder):
    """Many stored readings"""
    counts = effort.many_readings, effort.many_readings // 10
    names = [f"{count:,} readings" for count in counts]
    databases = [fleets.build(folder / f"{count}.db", effort.vens, sites=True) for count in counts]
    for database, count in zip(databases, counts, strict=True):
        fleets.add_history(database, count, first_site_days=35)
    sizes = [database.stat().st_size for database in databases]
    start = fleets.HISTORY_END - timedelta(days=3, hours=19)  # a Friday afternoon in Seoul
    hours = urlencode({"start": start.isoformat(), "end": (start + timedelta(hours=3)).isoformat()})

    def baseline(server):
        periods = server.api(f"/sites/{ven_id(0)}/baseline?{hours}")["periods"]
        expect("the baseline", {round(each["baseline_kwh"]) for each in periods}, {546})

    def timer(server):
        return lambda _: median(timed(baseline, server) for _ in range(20))

    with Ours(databases[0]) as large, Ours(databases[1]) as small:
        waits = in_turn(effort, timer(large), timer(small))
        pairs = in_turn(effort, Reporter(effort, large), Reporter(effort, small))
    size = (sizes[0] - sizes[1]) / (counts[0] - counts[1])
    return [
        figure("Disk for a reading, with trading's series", size, "bytes"),
        *compared(pairs, [f"Reports at {name}" for name in names], at_least=round(1 / 1.5, 3)),
        *(figure(f"Baseline at {names[n]}", 1000 * median(pair[n] for pair in waits), "ms") for n in (0, 1)),
        figure("Baseline, ratio of times", median(one / other for one, other in waits), "×", at_most=1.5),
    ]


def idle_ven(effort, folder):
    """An idle VEN"""
    script, clock = Path(__file__).with_name("idle.py"), folder / "clock"
    clock.write_bytes(struct.pack("d", fleets.HISTORY_END.timestamp()))

    # An installed package has its bytecode, whatever this environment says about writing it.
    environment = os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
    }

    def child(*arguments):
        command = on_load_core([sys.executable, script, *arguments])
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        if done.returncode:
            raise BenchmarkFailed(f"{arguments[0]}: {done.stderr[-3000:]}")
        return json.loads(done.stdout.splitlines()[-1])

    with Server("the VTN", script, "vtn", folder / "vtn.db", clock) as vtn:
        child("negawatt", vtn.url), child("openleadr", vtn.url)
        pairs = in_turn(effort, lambda _: child("negawatt", vtn.url), lambda _: child("openleadr", vtn.url))
        month = child("month", vtn.url, clock, effort.days)
    expect("events that the VEN acted on", month["events"], effort.days)
    figures = []
    for key, what, unit in (("memory_mb", "Memory", "MB"), ("import_seconds", "CPU to import", "s")):
        figures += [
            figure(f"{what}, Negawatt", median(ours[key] for ours, _ in pairs), unit),
            figure(f"{what}, openleadr", median(peer[key] for _, peer in pairs), unit),
            figure(f"{what}, ratio", median(ours[key] / peer[key] for ours, peer in pairs), "×", at_most=1),
        ]
    growth = month["memory_mb"][-1] - month["memory_mb"][1]
    return [*figures, figure(f"Growth from day 2 to day {effort.days}", growth, "MB", at_most=1)]


def timed(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began
