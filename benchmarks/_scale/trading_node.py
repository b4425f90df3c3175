"""A node on a simulated clock, which takes one order for all its sites through its life, a step at a time.

    python trading_node.py fleet FILE SITES
    python trading_node.py events FILE SITES
    python trading_node.py serve URL SITES

Each line of JSON on standard input names a step, and is answered with the step's times.
"""

import asyncio
import contextlib
import json
import os
import sys
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import records

from negawatt._server._event_loop import run as run_as_server
from negawatt.market import MeterSeries
from negawatt.schemas import Profile, Signal
from negawatt.trading import Caller, NewContract, NewOrder, NewResource, Trading
from negawatt.vtn import NotFound, OperatorApi, SimulatedClock, Vtn

START, HOUR, MINUTE = datetime(2027, 7, 21, 5, tzinfo=UTC), timedelta(hours=1), timedelta(minutes=1)
OPERATOR = Caller(name="benchmark")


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


async def add_past_events(path, count):
    """Store an event for each site on nine earlier days, as nine orders would have."""
    async with Vtn(path, insecure_http=True, port=0, clock=SimulatedClock(START - 12 * 24 * HOUR)) as vtn:
        for back in range(10, 1, -1):
            shared = {"start": START - back * 24 * HOUR, "signals": [Signal.simple(1, HOUR)]}
            await vtn.create_events(shared | {"ven_ids": [f"s{n}"]} for n in range(count))


class Steps:
    """Each public method is a step. They must be taken in this order."""

    def __init__(self, trading, vtn, clock, sites):
        self._trading, self._vtn, self._clock, self._sites = trading, vtn, clock, sites

    async def dispatch(self):
        new = NewOrder(kind="emergency", resource_id="pool", start=START, end=START + HOUR, price=100)
        order = await self._trading.orders.place(OPERATOR, new)
        while True:
            with contextlib.suppress(NotFound):
                return await self._vtn.get_event(f"{order.id}-part-{self._sites}")
            await asyncio.sleep(0.1)

    async def store_baselines(self):
        await self._clock.settle()
        await self._clock.advance_to(START - 29 * MINUTE)

    async def begin_order(self):
        await self._clock.advance_to(START + 20 * MINUTE)

    async def check(self):
        await self._clock.advance(2 * MINUTE)
        check = await self._trading.orders.latest_check(OPERATOR, "order-1")
        if check.checked_at != START + 21 * MINUTE or not 0.95 < check.total.overall.delivery_rate < 1.05:
            sys.exit(f"the check is wrong: {check.checked_at}, {check.total.overall}")

    async def add_trades(self):
        await records.add_trades(self._trading, self._vtn, self._sites)

    async def end_order(self):
        await self._clock.advance_to(START + 1.5 * HOUR)

    async def settle(self):
        statements = self._trading.statements
        await statements.settle_order(OPERATOR, "order-1")
        last = (await statements.search(OPERATOR, limit=1)).items[0].id
        if last != f"statement-{self._sites + 1}":
            sys.exit(f"the settlement is wrong: its last statement is {last}")

    async def add_aftermath(self):
        await records.add_aftermath(self._trading, self._vtn)


def time_locked_writes(database):
    """Return a list that gets the length of each write under the global lock, its wait included."""
    lengths, transact = [], database._transact

    async def timed_transact(work, lane, **options):
        began = time.monotonic()
        try:
            return await transact(work, lane, **options)
        finally:
            if lane.name == "WRITE":
                lengths.append(time.monotonic() - began)

    database._transact = timed_transact
    return lengths


async def serve(url, sites):
    vtn, trading, clock = new_node(url, START - HOUR)
    api = OperatorApi(vtn, token=os.environ["NEGAWATT_API_TOKEN"], port=0)
    trading.add_routes(api)
    async with vtn, api:
        await clock.settle()
        steps, writes = Steps(trading, vtn, clock, sites), time_locked_writes(vtn.database)
        routes = sorted({each.resource.canonical for each in api.app.router.routes() if each.method == "GET"})
        print(json.dumps({"url": vtn.url, "api_url": api.url, "routes": routes}), flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            writes.clear()
            began, cpu = time.monotonic(), time.process_time()
            await getattr(steps, json.loads(line))()
            times = {"seconds": time.monotonic() - began, "cpu": time.process_time() - cpu}
            print(json.dumps(times | {"lock": max(writes, default=0)}), flush=True)


if __name__ == "__main__":
    run_as_server(
        {"fleet": make_fleet, "events": add_past_events, "serve": serve}[sys.argv[1]](
            sys.argv[2], int(sys.argv[3])
        )
    )
