"""A day of the wholesale market on a simulated clock: bids, both markets, two VENs and their statements.

    python examples/wholesale_day.py [--interval MINUTES]

A cold store sells reductions (DDR) and follows its targets. A depot buys its usual load a day ahead (ND), and
its battery answers the real-time price. It needs the analysis extra.
"""

import argparse
import asyncio
import json
import secrets
import tempfile
from collections import Counter
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import aiohttp
import numpy as np

from negawatt import devices
from negawatt.market import MeterSeries
from negawatt.schemas import Unit
from negawatt.trading import Caller, Trading
from negawatt.ven import Ven
from negawatt.vtn import OperatorApi, SimulatedClock, Vtn

MIDNIGHT = datetime(2027, 7, 20, tzinfo=ZoneInfo("Asia/Seoul"))
DAY = f"/wholesale/days/{MIDNIGHT.date()}"
SLOT, HOUR = timedelta(minutes=5), timedelta(hours=1)
USUAL_KW = {"cold-store": 900, "depot": 300}
BIDS = {
    "cold-store": {"kind": "DDR", "steps": [{"kw": 250, "price": 160}, {"kw": 150, "price": 220}]},
    "depot": {"kind": "ND", "steps": [{"kw": 300, "price": 1000}]},
}


def attach_cold_store(ven, interval):
    """It sheds what it is told to, and reports each interval's energy."""
    ven.offer("energy", unit=Unit.KWH, every=interval)

    @ven.background
    async def meter():
        while True:
            start = ven.clock.now()
            await ven.clock.sleep(interval / 2)
            target = ven.in_force("LOAD_DISPATCH")
            await ven.clock.sleep(interval / 2)
            load_kw = USUAL_KW["cold-store"] + (target.value if target else 0)
            ven.record("energy", [(start, load_kw * (interval / HOUR))])


def attach_depot(ven, interval):
    """Its battery charges below 108 KRW/kWh, and discharges from 200."""
    battery = devices.SimulatedBattery(capacity_kwh=600, c_rate=0.5, soc=0)
    site = devices.Site(
        meter=devices.SimulatedMeter(USUAL_KW["depot"], battery),
        battery=battery,
        event_policy=devices.EventPolicy(charge_below_price=108, price_levels=[200]),
        every=SLOT,
        report_every=interval,
        stale_after=3 * SLOT,
    )
    ven.attach(site)
    return battery


async def enrol(call, trading, name):
    """A VEN, its site and contract, and the history for its baseline. Returns the owner's API token."""
    await call("POST", "/vens", name=name, ven_id=name)
    await call("POST", "/customers", id=name, name=name)
    site = {"id": name, "customer_id": name, "name": name, "ven_id": name, "meter_point": "energy"}
    await call("POST", "/sites", **site, capacity_kw=400)
    terms = {"start": "2027-01-01", "end": "2028-01-01", "share": "0.9", "entry_test_waiver": "an example"}
    await call("POST", "/contracts", site_id=name, resource_id="island", capacity_kw=400, **terms)
    kwh = np.full(21 * 24, float(USUAL_KW[name]))
    history = MeterSeries(start=MIDNIGHT - len(kwh) * HOUR, interval=HOUR, kwh=kwh, tz=MIDNIGHT.tzinfo)
    await trading.metering.import_history(Caller(name="example"), name, history)
    await call("POST", "/users", name=name, password=secrets.token_urlsafe(), customer_id=name)
    return (await call("POST", f"/users/{name}/tokens", label="bidding"))["secret"]


async def run_day(folder, interval):
    """Returns a row for each hour, and each customer's statement."""
    clock = SimulatedClock(MIDNIGHT - 10 * HOUR, patience=timedelta(minutes=5))
    poll = max(interval, 2 * SLOT)
    vtn = Vtn(folder / "vtn.db", insecure_http=True, port=0, poll_interval=poll, clock=clock)
    # An interval is dispatched early enough for every VEN to poll before it begins.
    trading = Trading({"wholesale": {"lead": poll + SLOT}, "sweep": "PT1H"})
    vtn.attach(trading)
    operator = secrets.token_urlsafe()
    api = OperatorApi(vtn, token=operator, port=0)
    trading.add_routes(api)

    async def call(method, path, token=operator, **body):
        url, headers = f"{api.url}/api/v1{path}", {"Authorization": f"Bearer {token}"}
        async with aiohttp.request(method, url, json=body or None, headers=headers) as reply:
            if not reply.ok:
                raise RuntimeError(f"{method} {path}: {await reply.text()}")
            return await reply.json()

    async with vtn, api:
        await call("POST", "/resources", id="island", name="Island")
        tokens = {name: await enrol(call, trading, name) for name in BIDS}
        case = json.loads(Path(__file__).with_name("island_day.json").read_text())
        case["real_time"]["interval_minutes"] = interval // timedelta(minutes=1)
        await call("PUT", DAY, case=case)
        for name, bid in BIDS.items():
            await call("PUT", f"{DAY}/bids/{name}", tokens[name], **bid)
        await clock.advance_to(MIDNIGHT - HOUR)  # past the gate, at 15:00

        store, depot = (Ven(vtn.url, name=n, ven_id=n, insecure_http=True, clock=clock) for n in BIDS)
        attach_cold_store(store, interval)
        battery, stored_kwh = attach_depot(depot, interval), []
        async with store, depot:
            for hour in range(1, 25):
                await clock.advance_to(MIDNIGHT + hour * HOUR)
                stored_kwh.append(battery.soc * battery.limits.capacity_kwh)
            await clock.advance(HOUR)  # to the statements

        day_ahead = np.array((await call("GET", DAY))["prices"], float)
        intervals = (await call("GET", f"{DAY}/intervals?limit=288"))["items"]
        real_time = np.array([each["price"] for each in intervals], float)
        shed_kw = np.array([each["targets_kw"]["cold-store"] for each in intervals])
        means = (series.reshape(24, -1).mean(axis=1) for series in (day_ahead, real_time, shed_kw))
        statements = {name: (await call("GET", "/statements", tokens[name]))["items"] for name in BIDS}
        return list(zip(*means, stored_kwh, strict=True)), statements


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--interval", type=int, choices=[5, 15, 30], default=5, help="of real-time dispatch")
    interval = timedelta(minutes=parser.parse_args().interval)
    with tempfile.TemporaryDirectory() as folder:
        hours, statements = asyncio.run(run_day(Path(folder), interval))
    print(
        "Hour   Day-ahead  Real-time  Cold store   Battery\n         KRW/kWh    KRW/kWh    sheds kW  ends kWh"
    )
    for hour, (day_ahead, real_time, shed_kw, stored_kwh) in enumerate(hours):
        print(f"{hour:02}:00 {day_ahead:10.1f} {real_time:10.1f} {shed_kw:11.0f} {stored_kwh:9.0f}")
    for name, (statement,) in statements.items():
        totals = Counter()
        for line in statement["lines"]:
            totals[line["label"]] += Decimal(line["amount"])
        print(f"\n{statement['id']} for {name}, in {statement['currency']}")
        for label, amount in totals.items():
            print(f"  {label:22}{amount:12,}")
        print(f"  {'Total':22}{Decimal(statement['total']):12,}")


if __name__ == "__main__":
    main()
