"""From an empty database to a payout file in a real browser, and every page against axe-core.

To look at the pages, set SCREENSHOTS to a folder, and SITES to the size of the portfolio.
"""

import csv
import io
import os
import zipfile
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from aggregator import HOUR, OPERATOR, TOKEN, Node
from browsing import CHROMIUM_FLAGS, follow, send
from console_rig import MARKUP, PASSWORD
from page_checks import DESKTOP, PageChecks
from playwright.async_api import async_playwright, expect
from reference import system_program

from negawatt.trading import NewAuction, NewForwardProgram, NewUser, NewWholesaleDay
from negawatt.ven import Ven
from negawatt.vtn import SimulatedClock

pytestmark = pytest.mark.long
expect.set_options(timeout=30_000)

SITES = int(os.environ.get("SITES", "500"))
WEST = ZoneInfo("America/Los_Angeles")
TODAY = datetime(2017, 7, 20, tzinfo=WEST)
KINDS = ("Cold store", "Supermarket", "Pumping station", "Office tower", "Hotel")
GRID = {"power_output_minimum": 0, "power_output_maximum": 20, "must_run": True}
GRID["piecewise_production"] = [{"mw": 0, "cost": 0}, {"mw": 20, "cost": 2e3}]


def portfolio():
    """Five sites to a customer. Each can shed 20 kW, and keeps 80% of what it earns."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(
        ["id", "name", "customer_id", "customer_name", "ven_id", "meter_point", "capacity_kw", "share"]
    )
    for n in range(SITES):
        name, customer = MARKUP if n == 1 else f"{KINDS[n % 5]} {n}", n // 5
        writer.writerow(
            [f"site-{n}", name, f"c-{customer}", f"=Company {customer}", f"ven-{n}", "main", 20, "80%"]
        )
    writer.writerow(["site-x", "No customer", "nobody", "", "ven-x", "main", 20, ""])
    return {"name": "sites.csv", "mimeType": "text/csv", "buffer": text.getvalue().encode()}


def history():
    """Three weeks at 100 kW. The first site is new, and has two days."""
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        lines = [f"{TODAY + hour * HOUR:%Y-%m-%d %H:%M},100\n" for hour in range(-21 * 24, 0)]
        for n in range(SITES):
            archive.writestr(f"site-{n}.csv", "start,kWh\n" + "".join(lines if n else lines[-48:]))
    return {"name": "history.zip", "mimeType": "application/zip", "buffer": content.getvalue()}


def the_days_readings():
    lines = (
        f"site-{n},{TODAY + h * HOUR:%Y-%m-%d %H:%M},{80 if h in (16, 17) else 100}"
        for n in range(SITES)
        for h in range(20)
    )
    return {
        "name": "day.csv",
        "mimeType": "text/csv",
        "buffer": "\n".join(["site_id,start,kWh", *lines]).encode(),
    }


async def upload(page, label, file, button, fields):
    await page.get_by_label(label, exact=True).set_input_files(file)
    await send(page, button, fields)
    await expect(page.locator("#status")).to_have_text("checked", timeout=900_000)
    await send(page, f"Import {SITES:,} rows")
    await expect(page.locator("#status")).to_have_text("imported", timeout=900_000)


async def run_the_month(page, node, clock):
    """Returns the payout file."""
    await page.goto("/")
    await send(page, "Add and sign in", {"API token": TOKEN, "Name": "op", "Password": PASSWORD})
    await follow(page, "a spreadsheet of your sites")
    terms = {"Resource ID": "bay-area", "Reason to waive the entry test": "the program has none"}
    await upload(page, "Spreadsheet", portfolio(), "Check the spreadsheet", terms)
    await expect(page.locator(".tile .value")).to_have_text([f"{SITES:,}", "0", "0", "1"])
    await follow(page, "import their history")
    await upload(page, "Zip or multi-meter file", history(), "Check the history", {"Time zone": WEST.key})
    for n in range(SITES):
        async with Ven(node.vtn.url, name=f"ven-{n}", ven_id=f"ven-{n}", insecure_http=True, clock=clock):
            await clock.settle()

    await follow(page, "make a program")
    await page.get_by_label("Preset").select_option("us-pge-cbp")
    await send(page, "Make the program", {"Name": "Capacity bidding", "ID": "cbp", "Price per kWh": "0.50"})
    await send(page, "Set the price", {"Price per kW": "22.40"})
    await send(page, "Nominate")
    await follow(page, "Place an order")
    await send(page, "Review the order", {"Start": "2017-07-20T16:00", "End": "2017-07-20T18:00"})
    figures = [f"{SITES:,}", f"{20 * SITES:,} kW", f"{20 * SITES:,}.00 USD", f"{16 * SITES:,}.00 USD"]
    await expect(page.locator(".tile .value")).to_have_text(figures)
    await send(page, "Dispatch")

    await clock.advance_to(TODAY + 20 * HOUR)
    await follow(page, "Import")
    await upload(
        page, "Zip or multi-meter file", the_days_readings(), "Check the history", {"Time zone": WEST.key}
    )
    await clock.advance(2 * HOUR)
    (draft,) = await node.trading.review.drafts(OPERATOR, customer_id="c-0")
    await follow(page, "Drafts")
    await follow(page, draft.id)
    await expect(page.locator(".reason").first).to_contain_text("too few baseline days")
    await page.get_by_text("Approve…").click()
    await send(page, "Approve and issue")
    await follow(page, "Payouts")
    await send(page, "Make a payout batch")
    async with page.expect_download() as download:
        await page.get_by_role("link", name="Download the payout file").click()
    return Path(await (await download.value).path()).read_text(encoding="utf-8-sig")


async def add_other_trades(trading, now):
    """So that every kind of page exists."""
    start, end = now + 24 * HOUR, now + 25 * HOUR
    await trading.spot.open_auction(
        OPERATOR, NewAuction(market="hour-ahead", start=start, end=end, reference_kw=50)
    )
    ahead = NewForwardProgram(name=MARKUP, start=start, end=end, target_kw=9, rate=1, closes_at=now + HOUR)
    await trading.forward.open_program(OPERATOR, ahead)
    case = {"time_periods": 2, "demand": [5, 15], "thermal_generators": {"grid": GRID}}
    await trading.wholesale.open_day(OPERATOR, (now + timedelta(days=4)).date(), NewWholesaleDay(case=case))
    await trading.accounts.add_user(OPERATOR, NewUser(name="me", password=PASSWORD, customer_id="c-0"))


async def test_a_month_is_run_from_an_empty_database_in_under_25_page_loads(sqlite):
    chromium = system_program("chromium")
    clock = SimulatedClock(TODAY + 12 * HOUR, patience=timedelta(minutes=10))
    node = await Node(sqlite, clock, {}).start()
    try:
        async with async_playwright() as playwright:
            browser = await playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
            page, loads = await browser.new_page(base_url=node.api.url, viewport=DESKTOP), []
            page.set_default_timeout(60_000)
            page.on("load", lambda _: loads.append(page.url))
            payouts = list(csv.DictReader(io.StringIO(await run_the_month(page, node, clock))))
            print(f"{len(loads)} page loads")
            assert len(loads) < 25
            amounts = {row["customer_id"]: Decimal(row["amount"]) for row in payouts}
            assert amounts == {f"c-{n}": 80 if n else 64 for n in range(SITES // 5)}  # 16 USD a site
            assert all(row["name"].startswith("'=Company") for row in payouts)

            await add_other_trades(node.trading, clock.now())
            wholesale = f"/wholesale/{(clock.now() + timedelta(days=4)).date()}/bids/site-1"
            preview = "/order-preview?program_id=cbp&resource_id=bay-area"
            preview += "&start=2017-07-21T16:00&end=2017-07-21T18:00"
            starts = ["/", "/orders/order-1", "/sites/site-1", "/programs/cbp/terms", wholesale, preview]
            checks = PageChecks(node)
            await checks.crawl(page, starts)
            assert (checks.faults, len(checks.seen) > 50) == ([], True)
    finally:
        await node.stop()
