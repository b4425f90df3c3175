"""Every kind of page, as each role sees it, with names that are long, foreign or markup."""

import socket

import pyotp
import pytest
from aggregator import OPERATOR, Aggregator, at
from browsing import CHROMIUM_FLAGS, send
from console_rig import MARKUP, PASSWORD, busy_afternoon
from money_rig import add_newcomer, load
from page_checks import DESKTOP, DOWNLOADS, PageChecks
from playwright.async_api import async_playwright
from reference import system_program

from negawatt.trading import (
    Customer,
    NewNomination,
    NewPayoutBatch,
    NewProgram,
    NewSchedule,
    NewUser,
    NewWholesaleDay,
)

pytestmark = pytest.mark.long

LONG = f"{MARKUP} 東京冷蔵倉庫 مستودع {'Kühlhausbetriebsgesellschaft' * 6}"
GRID = {"power_output_minimum": 0, "power_output_maximum": 20, "must_run": True}
GRID["piecewise_production"] = [{"mw": 0, "cost": 0}, {"mw": 20, "cost": 2e3}]


@pytest.fixture
def deaf_port():
    """A mail server that is down, so that notifications stay pending."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


async def fill_every_page(firm):
    """Returns the pages of particular records, for the operator and for the participant."""
    trading, portfolio = firm.trading, firm.trading.portfolio
    await busy_afternoon(firm)
    site = await portfolio.site(OPERATOR, "mine")
    await portfolio.change_site(OPERATOR, site.model_copy(update={"name": LONG}))
    await portfolio.change_customer(
        OPERATOR, Customer(id="mine-co", name=LONG, email=f"{'a' * 60}@example.com")
    )
    await add_newcomer(firm, "n" * 60)
    await firm.add_site("by-mail", has_ven=False, customer="mine-co", direct_control=True)
    await firm.order(at(16), kind="emergency")
    await firm.clock.advance_to(at(17))
    await load(firm, "n" * 60, at(16), 400)
    await load(firm, "by-mail", at(0), *[15_000] * 17)
    await firm.clock.advance_to(at(18, 20))
    await firm.order(at(20), kind="emergency", site_ids=["by-mail"])
    own = (await trading.statements.search(OPERATOR, customer_id="mine-co")).items[-1]
    await trading.review.dispute(OPERATOR, own.id, LONG)
    await trading.payouts.create(OPERATOR, NewPayoutBatch(currency="KRW"))
    await trading.programs.create(OPERATOR, NewProgram(id="cbp", preset="us-pge-cbp", name=LONG))
    await trading.nominations.submit(OPERATOR, "cbp", "2017-08", "pool", NewNomination())
    usual = [{"start": "00:00", "value": 90}]
    await trading.schedules.create(
        OPERATOR, NewSchedule(name=LONG, groups=[MARKUP], unit="KRW/kWh", usual=usual)
    )
    case = {"time_periods": 2, "demand": [5, 15], "thermal_generators": {"grid": GRID}}
    await trading.wholesale.open_day(OPERATOR, at(96).date(), NewWholesaleDay(case=case))
    await trading.uploads.add(
        OPERATOR, "portfolio", f"id,name,customer_id,capacity_kw,{'x' * 99}\na,b,c,{'z' * 99}".encode()
    )
    await trading.accounts.add_user(OPERATOR, NewUser(name="fi", password=PASSWORD, role="finance"))
    await firm.clock.settle()
    bids = ["/auctions/auction-2/bids/mine", f"/wholesale/{at(96).date()}/bids/mine"]
    shared = ["/", "/sites/mine", "/orders/order-3", "/orders/order-4", f"/statements/{own.id}", *bids]
    return [*shared, "/customers/mine-co/months/2017-07", "/programs/cbp/terms"]


async def test_every_page_is_accessible_and_fits_for_each_role(sqlite, deaf_port):
    chromium = system_program("chromium")
    mail = {"host": "127.0.0.1", "port": deaf_port, "sender": "desk@example.com"}
    async with (
        Aggregator(sqlite, second_factor={"required_for": ["finance"]}, smtp=mail) as firm,
        async_playwright() as playwright,
    ):
        browser = await playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        page = await browser.new_page(base_url=firm.node.api.url, viewport=DESKTOP)
        page.set_default_timeout(60_000)
        checks = PageChecks(firm.node)
        await checks.crawl(page, ["/setup"], follow=False)
        shared = await fill_every_page(firm)

        await checks.crawl(page, ["/sign-in"], follow=False)
        await send(page, "Sign in", {"Name": "fi", "Password": "a wrong one"})
        await checks.check(page, "/sign-in refused")
        await send(page, "Sign in", {"Password": PASSWORD})
        await checks.check(page, "fi/second factor needed")
        await send(page, "Set up a second factor", {"Your password": PASSWORD})
        await checks.check(page, "fi/second factor key")
        key, spare = (
            await page.locator("#key").inner_text(),
            await page.locator(".codes code").first.inner_text(),
        )
        await send(page, "Turn it on", {"Code": "1"})
        await checks.check(page, "fi/second factor refused")
        await send(page, "Turn it on", {"Code": pyotp.TOTP(key).at(firm.clock.now())})
        await send(page, "Sign in", {"Name": "fi", "Password": PASSWORD, "Code": spare})
        paying = ["/", "/users/fi", "/payouts", "/payouts/payout-1", "/uploads", shared[4]]
        await checks.crawl(page, paying, who="fi", follow=False)
        await page.goto("/users")
        await checks.check(page, "fi/forbidden")

        previews = [
            "/order-preview?kind=emergency&resource_id=pool&start=2017-07-21T10:00&end=2017-07-21T11:00",
            "/orders/order-4/change?end=2017-07-20T22:00",
        ]
        unlinked = [
            "/site-import",
            "/attention/certificates",
            "/attention/missing-baselines",
            "/customers/mine-co",
            "/customers/mine-co/edit",
        ]
        for who, links in (("me", shared), ("op", [*shared, *previews, *unlinked, "/sites/mine/edit"])):
            await page.goto("/")
            await send(page, "Sign out")
            await send(page, "Sign in", {"Name": who, "Password": PASSWORD})
            await checks.crawl(page, links, who=who)
        unseen = [each for each in checks.routes if each not in checks.seen and not DOWNLOADS.search(each)]
        assert checks.faults == []
        assert [each for each in unseen if not each.endswith("/bids")] == ["/choices/{name}"]  # no pages
