"""An order for 1,000 and for 10,000 sites, on a PostgreSQL that is 2 ms away: dispatch, check and settlement.

It needs PostgreSQL's programs. The VENs are registered but never poll, so no answers are read or stored.
"""

import argparse
import asyncio
import contextlib
import json
import multiprocessing
import socket
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from negawatt._server._event_loop import run as run_as_server
from negawatt.market import MeterSeries
from negawatt.schemas import Profile
from negawatt.trading import Caller, NewContract, NewOrder, NewResource, Trading
from negawatt.vtn import NotFound, SimulatedClock, Vtn

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from postgres import Postgres

START, HOUR = datetime(2027, 7, 21, 5, tzinfo=UTC), timedelta(hours=1)
OPERATOR = Caller(name="benchmark")
DELAY_SECONDS = 0.002
TARGETS = {"dispatch_s": 10, "lock_s": 1, "check_s": 2, "settlement_cpu_s": 30, "loop_stall_s": 0.5}


def new_node(database, now):
    clock, trading = SimulatedClock(now, patience=HOUR), Trading({"sweep": "P1D"})
    vtn = Vtn(database, insecure_http=True, port=0, clock=clock)
    vtn.attach(trading)
    return vtn, trading, clock


async def make_fleet(path, count):
    """Store sites of 50 kW, each with two weeks of hourly load, and a reduction in the order's hour."""
    vtn, trading, clock = new_node(path, START + 2 * HOUR)
    names, random = [f"s{n}" for n in range(count)], np.random.default_rng(1)
    terms = {
        "start": "2027-01-01",
        "end": "2028-01-01",
        "entry_test_waiver": "a benchmark",
        "direct_control": True,
    }

    async def for_each(call):
        for at in range(0, count, 200):
            await asyncio.gather(*map(call, names[at : at + 200]))

    async def add_history(name):
        kwh = 200 + 10 * random.random(14 * 24 + 1)
        kwh[-1] -= 50
        series = MeterSeries(start=START - 14 * 24 * HOUR, interval=HOUR, kwh=kwh)
        await trading.metering.import_history(OPERATOR, name, series)

    async with vtn:
        portfolio = trading.portfolio
        await portfolio.add_resource(OPERATOR, NewResource(id="pool", name="Pool"))
        await for_each(lambda name: vtn.enroll(name, ven_id=name, registered_as=Profile.B))
        rows = "".join(
            f"{name},{name},{name},{name},{name},m,{50 + n % 97 / 10}\n" for n, name in enumerate(names)
        )
        header = "id,customer_id,customer_name,name,ven_id,meter_point,capacity_kw\n"
        await portfolio.import_sites(OPERATOR, (header + rows).encode())
        await for_each(
            lambda name: portfolio.add_contract(
                OPERATOR, NewContract(site_id=name, resource_id="pool", capacity_kw=50, **terms)
            )
        )
        await for_each(add_history)
        await clock.settle()


def relay(listener, port):
    """Pass bytes on to a port, each request after the delay."""

    async def pipe(reader, writer, delay):
        loop = asyncio.get_running_loop()
        while data := await reader.read(1 << 20):
            loop.call_later(delay, writer.write, data)
        loop.call_later(2 * delay, writer.close)

    async def connect(reader, writer):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", port)
        pipes = pipe(reader, to_server, DELAY_SECONDS), pipe(from_server, writer, 0)
        await asyncio.gather(*pipes, return_exceptions=True)

    async def serve():
        await (await asyncio.start_server(connect, sock=listener)).serve_forever()

    asyncio.run(serve())


async def measure(url, count):
    vtn, trading, clock = new_node(url, START - HOUR)
    commits, stalls, figures = [], [], {"sites": count}
    transact = vtn.database._transact

    async def timed_transact(work, lane, **options):
        began = time.monotonic()
        try:
            return await transact(work, lane, **options)
        finally:
            commits.extend([time.monotonic() - began] * (lane.name == "WRITE"))

    async def watch_the_loop():
        while True:
            began = time.monotonic()
            await asyncio.sleep(0.01)
            stalls.append(time.monotonic() - began)

    async def timed(name, work):
        began, cpu = time.monotonic(), time.process_time()
        await work
        figures[f"{name}_s"], figures[f"{name}_cpu_s"] = time.monotonic() - began, time.process_time() - cpu

    async def dispatch():
        new = NewOrder(kind="emergency", resource_id="pool", start=START, end=START + HOUR, price=100)
        order = await trading.orders.place(OPERATOR, new)
        while True:
            with contextlib.suppress(NotFound):
                return await vtn.get_event(f"{order.id}-part-{count}")
            await asyncio.sleep(0.1)

    async with vtn:
        await clock.settle()
        vtn.database._transact, watcher = timed_transact, asyncio.create_task(watch_the_loop())
        await timed("dispatch", dispatch())
        await timed("first_check", clock.settle())
        await timed("baselines", clock.advance_to(START - timedelta(minutes=29)))
        await clock.advance_to(START + timedelta(minutes=20))
        await timed("check", clock.advance(timedelta(minutes=2)))
        check = await trading.orders.latest_check(OPERATOR, "order-1")
        if (
            check.checked_at != START + timedelta(minutes=21)
            or not 0.95 < check.total.overall.delivery_rate < 1.05
        ):
            sys.exit(f"the check is wrong: {check.checked_at}, {check.total.overall}")
        figures["lock_s"] = max(commits)
        await clock.advance_to(START + 1.5 * HOUR)
        commits.clear()
        await timed("settlement", trading.statements.settle_order(OPERATOR, "order-1"))
        watcher.cancel()
        if (
            last := (await trading.statements.search(OPERATOR, limit=1)).items[0].id
        ) != f"statement-{count + 1}":
            sys.exit(f"the settlement is wrong: its last statement is {last}")
    return figures | {"settlement_lock_s": max(commits), "loop_stall_s": max(stalls)}


def run(server, folder, count):
    fleet, url = folder / f"fleet-{count}.db", server.new_database()
    if not fleet.exists():
        asyncio.run(make_fleet(fleet, count))
    asyncio.run(new_node(fleet, START)[0].database.copy_to(url))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        delayer = multiprocessing.get_context("spawn").Process(target=relay, args=(listener, server.port))
        delayer.start()
        try:
            return run_as_server(
                measure(url.replace(f":{server.port}/", f":{listener.getsockname()[1]}/"), count)
            )
        finally:
            delayer.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument(
        "--folder", type=Path, help="Where to keep the fleets, so that another run reuses them."
    )
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, Postgres(fsync=True) as server:
        results = [run(server, options.folder or Path(scratch), count) for count in options.sites]
    missed = [name for name, most in TARGETS.items() if results[-1][name] > most]
    for name in results[0]:
        verdict = (
            f"at most {TARGETS[name]}: {'MISSED' if name in missed else 'met'}" if name in TARGETS else ""
        )
        values = "".join(f"{round(each[name], 2):>10,}" for each in results)
        print(f"  {name:<18}{values}  {verdict}".rstrip(), file=sys.stderr if options.json else sys.stdout)
    if options.json:
        print(json.dumps(results))
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
