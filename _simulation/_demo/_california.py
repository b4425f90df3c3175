"""A Californian aggregator: its server, its sites and their generated loads."""

import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ...certs import Authority, Credentials
from ...market import MeterSeries
from ...trading import Customer, NewContract, NewProgram, NewResource, Site, Trading
from ...ven import Ven
from ...vtn import OperatorApi, SimulatedClock, Vtn
from ._aggregator import OPERATOR, RESOURCE
from ._replay import DAY, HOUR
from ._scenario import DemoSite
from ._sites import equip_ven

PROGRAM = "us-pge-cbp"
MONTH = "2020-08"  # the one for which the preset cites a price
ZONE = ZoneInfo("America/Los_Angeles")
ENERGY_PRICE = Decimal("0.10")  # made up: the real one follows the market
SHARE = Decimal("0.8")
WITHOUT_VEN = "winery"

# The name, the kW that it can shed, and its load by night and by day.
_SITES = {
    "cold-store": ("Cold store", 250, 520, 700),
    "pumps": ("Irrigation pumps", 200, 380, 420),
    "cannery": ("Cannery", 150, 260, 610),
    WITHOUT_VEN: ("Winery", 100, 140, 300),
}
_HISTORY_DAYS, _DAYS = 35, 75


def local(day: int, hour: float = 0) -> datetime:
    """Return a moment of August 2020, in which the clocks do not change. Day 0 is the last of July."""
    return datetime.combine(date(2020, 7, 31) + day * DAY, time(), ZONE).astimezone(UTC) + hour * HOUR


class CalifornianAggregator:
    """The server and its sites. Their VENs run only around events, and meter files bring the other days."""

    def __init__(self, folder: Path, seed: int, api_port: int | None) -> None:
        random, self._authority = np.random.default_rng(seed), Authority.create(folder)
        self.sites = {
            id: DemoSite(
                id=id, name=name, behaviour="sheds", capacity_kw=kw, load=_generate_load(night, day, random)
            )
            for id, (name, kw, night, day) in _SITES.items()
        }
        self._credentials = {id: self._authority.issue(id, key="ec") for id in _SITES if id != WITHOUT_VEN}
        self._metered_until = dict.fromkeys(_SITES, local(-_HISTORY_DAYS))
        self.clock = SimulatedClock(local(0, 9), patience=timedelta(minutes=1))
        self.vtn = Vtn(
            folder / "vtn.db",
            credentials=Credentials.from_directory(folder, "vtn"),
            port=0,
            poll_interval=timedelta(minutes=30),
            clock=self.clock,
        )
        self.trading = Trading(
            {
                "timezone": ZONE.key,
                "holidays": "US",
                "sweep": "P1D",
                "settle_after": "PT1H",
                "close_month_after": "PT9H",
                # The meters are hourly, and the VENs poll every half hour.
                "monitoring": {"answer_within": "PT1H", "dark_after": "PT2H", "lead": "PT0S"},
                "resource": {"min_sites": 1, "min_capacity_kw": 0},
            }
        )
        self.vtn.attach(self.trading)
        self.token = secrets.token_urlsafe(24)
        self.api = None if api_port is None else OperatorApi(self.vtn, token=self.token, port=api_port)
        if self.api:
            self.trading.add_routes(self.api)

    async def open(self, running: AsyncExitStack) -> None:
        """Start the server, and add the program and the sites with their history and contracts."""
        await running.enter_async_context(self.vtn)
        if self.api:
            await running.enter_async_context(self.api)
        portfolio = self.trading.portfolio
        program = NewProgram(id=PROGRAM, preset=PROGRAM, name="PG&E capacity bidding", price=ENERGY_PRICE)
        await self.trading.programs.create(OPERATOR, program)
        await portfolio.add_resource(OPERATOR, NewResource(id=RESOURCE, name="Central Valley pool"))
        for id, demo_site in self.sites.items():
            site = Site(id=id, customer_id=id, name=demo_site.name, capacity_kw=demo_site.capacity_kw)
            if id in self._credentials:
                await self.vtn.enroll(id, ven_id=id, fingerprint=self._credentials[id].fingerprint)
                site = site.model_copy(
                    update={"ven_id": id, "meter_point": "meter", "signals": ("LOAD_DISPATCH",)}
                )
            await portfolio.add_customer(OPERATOR, Customer(id=id, name=demo_site.name))
            await portfolio.add_site(OPERATOR, site)
            await self.import_meter_file(id)
            contract = NewContract(
                site_id=id,
                resource_id=RESOURCE,
                start=date(2020, 8, 1),
                end=date(2020, 11, 1),
                capacity_kw=demo_site.capacity_kw,
                share=SHARE,
                entry_test_waiver="the program has no entry test",
            )
            await portfolio.add_contract(OPERATOR, contract)

    @asynccontextmanager
    async def vens_online(self, declining: str | None = None) -> AsyncIterator[None]:
        """Bring the meter data up to now, and run the sites' VENs, which report from then on."""
        async with AsyncExitStack() as running:
            for id, credentials in self._credentials.items():
                await self.import_meter_file(id)
                demo_site, since = self.sites[id], self._metered_until[id]
                ven = Ven(self.vtn.url, name=id, credentials=credentials, clock=self.clock, poll_jitter=0)
                load = demo_site.load.between(since, since + DAY)
                equip_ven(
                    ven, replace(demo_site, load=load, behaviour="declines" if id == declining else "sheds")
                )
                await running.enter_async_context(ven)
            await self.clock.settle()
            yield
        self._metered_until |= dict.fromkeys(self._credentials, self._last_whole_hour())

    def shed_by_hand(self, site_id: str, start: datetime, end: datetime, kw: float) -> None:
        """Lower a site's load, as its next meter file will show."""
        load = self.sites[site_id].load
        kwh = load.kwh.copy()
        kwh[(start - load.start) // HOUR : (end - load.start) // HOUR] -= kw
        self.sites[site_id] = replace(self.sites[site_id], load=replace(load, kwh=kwh))

    async def import_meter_file(self, site_id: str) -> None:
        """Import a site's load for the hours since it was last metered."""
        since, until = self._metered_until[site_id], self._last_whole_hour()
        await self.trading.metering.import_history(
            OPERATOR, site_id, self.sites[site_id].load.between(since, until)
        )
        self._metered_until[site_id] = until

    def _last_whole_hour(self) -> datetime:
        return self.clock.now().replace(minute=0, second=0, microsecond=0)


def _generate_load(night_kw: float, day_kw: float, random: np.random.Generator) -> MeterSeries:
    """Return hourly load that peaks in the late afternoon, and is lower at weekends."""
    hours = np.arange(_DAYS * 24)
    start = local(-_HISTORY_DAYS)
    is_weekday = (start.astimezone(ZONE).weekday() + hours // 24) % 7 < 5
    daytime = np.exp(-(((hours % 24 - 16) / 6) ** 2)) * np.where(is_weekday, 1, 0.4)
    kw = (night_kw + (day_kw - night_kw) * daytime) * random.normal(1, 0.015, len(hours))
    return MeterSeries(start=start, interval=HOUR, kwh=kw.round(2), tz=ZONE)
