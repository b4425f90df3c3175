"""Sets the demo's aggregator up: certificates, the VTN with its trading system, and the sites' VENs."""

import secrets
from contextlib import AsyncExitStack
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

from ...certs import Authority, Credentials
from ...schemas import Profile
from ...trading import Caller, Customer, NewContract, NewResource, Registration, Site, Trading
from ...ven import Ven
from ...vtn import OperatorApi, SimulatedClock, Vtn
from ._replay import DAY, at
from ._scenario import FEATURED, DemoSite, Scenario
from ._sites import equip_ven

OPERATOR = Caller(name="operator")
RESOURCE = "pool"
ORDER_PRICE = Decimal(120)
_CUSTOMERS_SHARE = Decimal("0.9")
_OPENING_HOUR = 8.5
_REST_PATHS = {Profile.V3_0: "3.0.1", Profile.V3_1: "3.1.0"}


class Aggregator:
    def __init__(self, scenario: Scenario, folder: Path, api_port: int | None) -> None:
        self._scenario, self._folder = scenario, folder
        self._authority = Authority.create(folder)
        self.clock = SimulatedClock(at(scenario.day, _OPENING_HOUR), patience=timedelta(minutes=1))
        self.vtn = Vtn(
            folder / "vtn.db",
            credentials=Credentials.from_directory(folder, "vtn"),
            port=0,
            rest_port=0,
            poll_interval=timedelta(minutes=10),
            clock=self.clock,
        )
        self.trading = Trading(
            {
                "timezone": "Asia/Seoul",
                "holidays": scenario.holidays,
                "sweep": "PT1H",
                "settle_after": "PT40M",  # an hourly meter reports at half past
                "monitoring": {"answer_within": "PT20M"},
                "resource": {"min_sites": 1, "min_capacity_kw": 0},
                "entry_test": {"days": 5},
                "reliability": {"price": ORDER_PRICE, "workdays_only": False},
            }
        )
        self.vtn.attach(self.trading)
        self.token = secrets.token_urlsafe(24)
        self.api = None if api_port is None else OperatorApi(self.vtn, token=self.token, port=api_port)
        if self.api:
            self.trading.add_routes(self.api)

    async def open(self, running: AsyncExitStack) -> None:
        """Start everything, and let the VENs register and report their history."""
        await running.enter_async_context(self.vtn)
        if self.api:
            await running.enter_async_context(self.api)
        await self.trading.portfolio.add_resource(OPERATOR, NewResource(id=RESOURCE, name="Demo pool"))
        for demo_site in self._scenario.sites:
            await running.enter_async_context(await self._add_site(demo_site))
        await self.clock.advance(timedelta(minutes=20))

    async def sign_contracts(self) -> float:
        """Returns the capacity that is registered with the system operator."""
        scenario, portfolio = self._scenario, self.trading.portfolio
        start, end = scenario.day, scenario.day + 365 * DAY
        for demo_site in scenario.sites:
            replayed = scenario.replay and demo_site.id == FEATURED
            contract = NewContract(
                site_id=demo_site.id,
                resource_id=RESOURCE,
                start=start,
                end=end,
                capacity_kw=demo_site.capacity_kw,
                share=_CUSTOMERS_SHARE,
                role=demo_site.role,
                entry_test_waiver="replayed from a file" if replayed else None,
            )
            await portfolio.add_contract(OPERATOR, contract)
        capacity_kw = sum(
            demo_site.capacity_kw for demo_site in scenario.sites if demo_site.role == "primary"
        )
        registration = Registration(capacity_kw=capacity_kw, start=start, end=end)
        await portfolio.register_resource(OPERATOR, RESOURCE, registration)
        return capacity_kw

    async def _enroll(self, demo_site: DemoSite) -> Ven:
        """Return the site's VEN. Its version of OpenADR shows only here, in the constructor."""
        vtn, name = self.vtn, demo_site.id
        if demo_site.profile is Profile.B:
            credentials = self._authority.issue(name, key="ec")
            await vtn.enroll(name, ven_id=name, fingerprint=credentials.fingerprint)
            return Ven(vtn.url, name=name, credentials=credentials, clock=self.clock, poll_jitter=0)
        await vtn.enroll(name, ven_id=name)
        secret = await vtn.issue_secret(name)
        return Ven(
            f"{vtn.rest_url}/openadr3/{_REST_PATHS[demo_site.profile]}",
            profile=demo_site.profile,
            client_id=secret.client_id,
            client_secret=secret.client_secret,
            ca=self._folder / "ca.pem",
            poll_interval=vtn.poll_interval,
            clock=self.clock,
            poll_jitter=0,
        )

    async def _add_site(self, demo_site: DemoSite) -> Ven:
        ven = await self._enroll(demo_site)
        metering, portfolio = equip_ven(ven, demo_site), self.trading.portfolio
        await portfolio.add_customer(OPERATOR, Customer(id=demo_site.id, name=demo_site.name))
        site = Site(
            id=demo_site.id,
            customer_id=demo_site.id,
            name=demo_site.name,
            ven_id=demo_site.id,
            meter_point=metering.point,
            capacity_kw=demo_site.capacity_kw,
            signals=("LOAD_DISPATCH",),
        )
        await portfolio.add_site(OPERATOR, site)
        if metering.history_file is not None:
            await self.trading.metering.import_history(OPERATOR, demo_site.id, metering.history_file)
        return ven
