"""An aggregator's server on a simulated clock, with real VENs as its sites."""

import contextlib
import itertools
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import Decimal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import aiohttp
import numpy as np
from blank_database import write_blank_database
from ports import free_port

from negawatt.market import MeterSeries
from negawatt.schemas import Opt, Profile, Unit
from negawatt.trading import Caller, Customer, NewContract, NewOrder, NewResource, Registration, Site, Trading
from negawatt.ven import Ven
from negawatt.vtn import DatabaseUnavailable, OperatorApi, SimulatedClock, Vtn

SEOUL = ZoneInfo("Asia/Seoul")
DAY = date(2017, 7, 20)
MINUTE, SLOT, HOUR = timedelta(minutes=1), timedelta(minutes=5), timedelta(hours=1)
OPERATOR = Caller(name="olive")
TOKEN = "the-operator-token"
SETTINGS = {
    "resource": {"min_sites": 1, "min_capacity_kw": 0},
    "reliability": {"rules": "kr-capacity-2016", "price": 100},
    "emergency": {"price": 2000},
    "sweep": "PT1H",
}


def at(hour, minute=0, day=DAY):
    return datetime(day.year, day.month, day.day, tzinfo=SEOUL) + hour * HOUR + minute * MINUTE


def series(start, kw, interval=HOUR):
    return MeterSeries(start=start, interval=interval, kwh=np.array(kw, float) * (interval / HOUR), tz=SEOUL)


class Plant:
    """A site's VEN. Its load is `usual_kw`, less `obedience` times what it is told to shed."""

    def __init__(self, url, name, clock, usual_kw, **connection):
        self.usual_kw, self.obedience, self.answer = usual_kw, 1.0, Opt.IN
        self.fixed_kw = {}  # by local hour, in place of all that
        self.silent = False
        self.told, self.events = [], []
        connection = connection or {"ven_id": name}
        self.ven = ven = Ven(url, name=name, insecure_http=True, clock=clock, poll_jitter=0, **connection)
        ven.offer("meter", unit=Unit.KWH, every=SLOT)

        @ven.on_event
        async def decide(event):
            self.events.append(event)
            return self.answer

        @ven.on_any_signal
        async def follow(name, value):
            if name == "LOAD_DISPATCH":
                self.told.append((clock.now(), -(value or 0)))

        @ven.background
        async def meter():
            while True:
                start = clock.now() - (clock.now() - at(0)) % SLOT
                await clock.sleep(start + SLOT - clock.now())
                if not self.silent:
                    ven.record("meter", [(start, self._load_kw(start) / 12)])

    def _load_kw(self, start):
        shed = next((kw for when, kw in reversed(self.told) if when < start + SLOT / 2), 0)
        return self.fixed_kw.get(start.astimezone(SEOUL).hour, self.usual_kw - self.obedience * shed)


class Node:
    """One server process."""

    def __init__(self, db, clock, settings, port=0, prepare=None, rest_port=None):
        self.vtn = Vtn(
            db, insecure_http=True, port=port, rest_port=rest_port, poll_interval=SLOT, clock=clock
        )
        self.trading = Trading(settings)
        self.vtn.attach(self.trading)
        self.api = OperatorApi(self.vtn, token=TOKEN, port=0)
        self.trading.add_routes(self.api)
        if prepare:
            prepare(self)

    async def start(self):
        await self.vtn.start()
        await self.api.start()
        return self

    async def stop(self):
        await self.api.stop()
        await self.vtn.stop()


class Aggregator:
    """Use as `async with`. It has the resource "pool" from the start."""

    def __init__(self, db, *, start=None, prepare=None, clock=None, rest_port=None, **settings):
        self._rest_port = rest_port
        self.db, self.settings, self._prepare = db, SETTINGS | settings, prepare
        self.clock = clock or SimulatedClock(start or at(12, 50), patience=timedelta(seconds=60))
        self.plants = {}
        self._cleanup = contextlib.AsyncExitStack()

    async def __aenter__(self):
        await write_blank_database(self.db, Trading)
        port = free_port()  # which stays free through a restart
        self.node = await Node(
            self.db, self.clock, self.settings, port, self._prepare, self._rest_port
        ).start()
        self._cleanup.push_async_callback(lambda: self.node.stop())
        self._http = await self._cleanup.enter_async_context(aiohttp.ClientSession())
        await self.trading.portfolio.add_resource(OPERATOR, NewResource(id="pool", name="Pool"))
        return self

    async def __aexit__(self, *_):
        await self._cleanup.aclose()

    @property
    def vtn(self):
        return self.node.vtn

    @property
    def trading(self):
        return self.node.trading

    async def restart(self, down_for=timedelta(0)):
        port = urlsplit(self.vtn.url).port
        await self.node.stop()
        await self.clock.advance(down_for)
        self.node = await Node(self.db, self.clock, self.settings, port, self._prepare).start()
        await self.clock.settle()

    async def another_node(self):
        node = await Node(self.db, self.clock, self.settings).start()
        self._cleanup.push_async_callback(node.stop)
        return node

    def fail_around_commits(self, monkeypatch, offset=0):
        """Lose some of trading's writes just before their commit, and some just after. Counts each fate."""
        write, failures = self.vtn.database.write, Counter()
        fates = itertools.islice(
            itertools.cycle(["before", "works", "after", "works", "works"]), offset, None
        )

        async def unreliable(work):
            fate = next(fates) if work.__module__.startswith("negawatt.trading") else "works"
            failures[fate] += 1
            result = await write(work) if fate != "before" else None
            if fate != "works":
                raise DatabaseUnavailable(f"lost {fate} the commit")
            return result

        monkeypatch.setattr(self.vtn.database, "write", unreliable)
        return failures

    async def add_site(
        self,
        name,
        kw=100,
        *,
        usual_kw=500,
        history=None,
        live=True,
        customer=None,
        registered=False,
        has_ven=True,
        **contract,
    ):
        """A site, owned by "NAME-co", with a contract, three weeks of flat history and a running VEN."""
        portfolio, customer = self.trading.portfolio, customer or f"{name}-co"
        if has_ven:
            await self.vtn.enroll(name, ven_id=name, registered_as=Profile.B if registered else None)
        if customer not in {each.id for each in await portfolio.customers(OPERATOR)}:
            await portfolio.add_customer(
                OPERATOR, Customer(id=customer, name=customer, email=f"{customer}@example.com")
            )
        ven = {"ven_id": name, "meter_point": "meter"} if has_ven else {}
        site = Site(id=name, customer_id=customer, name=name, capacity_kw=kw, **ven)
        await portfolio.add_site(OPERATOR, site)
        if history is None:
            midnight = at(0, day=self.clock.now().astimezone(SEOUL).date())
            history = series(midnight - 21 * 24 * HOUR, [usual_kw] * 21 * 24)
        await self.trading.metering.import_history(OPERATOR, name, history)
        terms = {"start": "2016-12-01", "end": "2017-12-01", "entry_test_waiver": "a test"} | contract
        await portfolio.add_contract(
            OPERATOR, NewContract(site_id=name, resource_id="pool", capacity_kw=kw, **terms)
        )
        if live and has_ven:
            plant = self.plants[name] = Plant(self.vtn.url, name, self.clock, usual_kw)
            await self._cleanup.enter_async_context(plant.ven)
            await self.clock.settle()
            return plant

    async def stop_plants(self):
        """So that days can pass without their polls."""
        for plant in self.plants.values():
            await plant.ven.stop()

    async def register(self, kw, start="2017-07-01", end="2017-12-01"):
        registration = Registration(capacity_kw=kw, start=start, end=end)
        await self.trading.portfolio.register_resource(OPERATOR, "pool", registration)

    async def order(self, start=None, hours=1, **more):
        start = start or at(14)
        order = NewOrder(resource_id="pool", start=start, end=start + hours * HOUR, **more)
        return await self.trading.orders.place(OPERATOR, order)

    async def parts(self, order):
        return list(await self.trading.orders.assignments(OPERATOR, order_id=order.id))

    async def owed(self, subject):
        """Each party's total over its statements on a subject; the resource's is under None."""
        totals = {}
        for each in await self.trading.statements.search(OPERATOR, subject=subject):
            totals[each.customer_id] = totals.get(each.customer_id, Decimal(0)) + each.total
        return totals

    async def call(self, method, path, *, token=TOKEN, headers=None, **more):
        """The status, and the JSON or the bytes."""
        headers = {"Authorization": f"Bearer {token}", **(headers or {})}
        async with self._http.request(
            method, f"{self.node.api.url}/api/v1{path}", headers=headers, **more
        ) as reply:
            return reply.status, await reply.json() if "json" in reply.content_type else await reply.read()
