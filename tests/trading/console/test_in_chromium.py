"""The main paths in a real browser, against a real VTN and real VENs."""

import contextlib
import re
from decimal import Decimal

import pytest
import pytest_asyncio
from aggregator import HOUR, MINUTE, OPERATOR, SLOT, TOKEN, Aggregator, at, series
from browsing import CHROMIUM_FLAGS, PHONE, follow, send
from console_rig import MARKUP, PASSWORD, add_user, busy_afternoon
from money_rig import add_sites, load
from playwright.async_api import async_playwright, expect
from reference import system_program

from negawatt.schemas import EventStatus

pytestmark = [pytest.mark.long, pytest.mark.asyncio(loop_scope="module")]
expect.set_options(timeout=30_000)

# Every page has the same head, so swapping the body lays a page out as a navigation would, and sooner.
SHOW_AND_MEASURE = """async link => {
    const reply = await fetch(link);
    const fetched = new DOMParser().parseFromString(await reply.text(), "text/html");
    const injected = fetched.querySelectorAll("i, script:not([src])").length;
    document.body = fetched.body;
    const fields = [...document.querySelectorAll("input, select, textarea")];
    return {
        text: document.body.textContent,
        links: [...document.querySelectorAll("a[href^='/']")].map(a => a.getAttribute("href")),
        checks: {
            status: reply.status,
            overflow: document.documentElement.scrollWidth - innerWidth,
            injected,
            unlabelled: fields.filter(field => field.checkVisibility() && !field.labels.length).length,
        },
    };
}"""


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    chromium = system_program("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        yield browser
        await browser.close()


@pytest_asyncio.fixture(loop_scope="module")
async def firm(sqlite):
    async with Aggregator(sqlite) as aggregator:
        yield aggregator


@pytest_asyncio.fixture(loop_scope="module")
async def tab(browser, firm):
    """Opens the console. A request elsewhere, a breach of the CSP or a script's error fails the test."""
    origin, faults = firm.node.api.url, []
    async with contextlib.AsyncExitStack() as stack:

        async def open_tab(name=None, **options):
            context = await stack.enter_async_context(await browser.new_context(base_url=origin, **options))
            page = await context.new_page()
            page.on("pageerror", faults.append)
            page.on("console", lambda note: "Content Security" in note.text and faults.append(note.text))
            page.on("request", lambda sent: sent.url.startswith((origin, "data:")) or faults.append(sent.url))
            await page.goto("/")
            if name:
                await send(page, "Sign in", {"Name": name, "Password": PASSWORD})
            return page

        yield open_tab
    assert faults == []


def row(page, heading, first_cell):
    card = page.locator("section", has=page.get_by_role("heading", name=heading))
    return card.locator("tbody tr").filter(has_text=re.compile(rf"^\s*{first_cell}")).locator("td")


async def test_the_first_operator_gets_in_enrols_a_ven_and_makes_a_token(firm, tab):
    page = await tab()
    await send(page, "Add and sign in", {"API token": "a guess", "Name": "op", "Password": PASSWORD})
    await expect(page.get_by_label("API token")).to_have_accessible_description(
        "Is not this server's API token"
    )
    await send(page, "Add and sign in", {"API token": TOKEN, "Password": PASSWORD})
    await follow(page, "Enrol the first")
    await send(page, "Enrol", {"VEN ID": "store/12", "Name": "Store 12"})
    await expect(page.get_by_role("heading", level=1)).to_have_text("Store 12 unregistered")
    await follow(page, "op")
    await send(page, "Make a token", {"Label": "billing"})
    token = await page.get_by_role("status").locator("code").inner_text()
    assert (await firm.call("GET", "/vens", token=token))[1]["items"][0]["ven_id"] == "store/12"
    await send(page, "Set the password", {"Current password": PASSWORD, "New password": "another password"})
    await send(page, "Sign in", {"Name": "op", "Password": "another password"})
    await follow(page, "Audit log")
    await expect(page.get_by_role("row").filter(has_text="ven.enrolled")).to_contain_text(
        re.compile(r"12\s+op")
    )
    await send(page, "Sign out")
    await page.goto("/audit")
    await expect(page.get_by_role("heading")).to_have_text("Sign in")


async def test_an_event_is_created_modified_and_cancelled_without_script(firm, tab):
    plant = await firm.add_site("mill")
    await add_user(firm, "op")
    page = await tab("op", java_script_enabled=False, timezone_id="America/Denver")
    await page.goto("/vens/mill")
    await send(page, "Record messages")
    await follow(page, "Create an event")
    await send(page, "+ Add an interval", {"Start": "2017-07-20T14:00", "Comment": MARKUP})
    await send(page, "Publish", {"Minutes": "30", "Value": "7"})
    await expect(page.get_by_label("Value").last).to_have_accessible_description(re.compile("from 0 to 3"))
    await page.get_by_label("Value").last.fill("3")
    async with page.expect_navigation():
        await page.keyboard.press("Enter")
    await firm.clock.advance(SLOT)
    (event,) = plant.events
    assert (event.start, event.duration, event.comment) == (at(14), 90 * MINUTE, MARKUP)
    assert [step.value for step in event.signals[0].intervals] == [1, 3]
    await page.reload()
    await expect(row(page, "Answers", "mill").nth(1)).to_have_text("optIn")

    await follow(page, "Modify")
    await send(page, "Save changes", {"Minutes": "60"})
    await firm.clock.advance(SLOT)
    assert (plant.events[-1].modification_number, plant.events[-1].duration) == (1, 2 * HOUR)
    await page.get_by_text("Cancel…").press("Enter")
    await send(page, "Cancel this event", {"Reason": "not needed"})
    await firm.clock.advance(SLOT)
    assert (await firm.vtn.get_event(event.event_id)).status is EventStatus.CANCELLED
    await page.reload()
    await expect(row(page, "Answers", "mill").last).to_have_text("cancellation confirmed")

    await follow(page, "mill")
    message = page.locator(".message", has_text="oadrDistributeEvent").first
    await message.locator("summary").press("Enter")
    await expect(message.locator("pre")).to_contain_text(
        re.compile("eventStatus>cancelled<"), use_inner_text=True
    )


async def test_an_order_is_placed_followed_live_settled_and_paid(firm, tab):
    history = [kw for day in range(21) for kw in [400 if day == 19 else 500] * 24]  # Tuesday was low
    await firm.add_site("mill", 120, history=series(at(-21 * 24), history))
    (await firm.add_site("shop", 60)).obedience = 0.5
    await firm.register(180)
    await add_user(firm, "op")
    page = await tab("op")
    await page.clock.install()
    await page.goto("/new-order")
    await send(page, "Review the order", {"Start": "2017-07-20T14:00", "End": "2017-07-20T15:00"})
    await expect(page.locator(".tile .value")).to_have_text(["2", "180 kW", "18,000 KRW", "18,000 KRW"])
    assert not (await firm.trading.orders.search(OPERATOR)).items
    await send(page, "Dispatch")
    await expect(page.locator("#status")).to_have_text("upcoming")

    await firm.clock.advance_to(at(14, 32))
    await page.clock.fast_forward("01:10")
    await expect(page.locator("#status")).to_have_text("active")
    await expect(page.locator(".tile .value")).to_have_text(
        ["180.0 kWh", "75.0 kWh", "105.0 kWh", "83.3% so far"]
    )
    shop = ["shop", "falling short", "60.0", "250.0", "235.0", "15.0", "45.0", "50.0%"]
    await expect(row(page, "Sites", "shop")).to_have_text(shop)
    chart = page.get_by_role("img", name="Reduction against the request")
    plot, bars = [
        await each.bounding_box() for each in (chart.locator(".tip").first, chart.locator(".short"))
    ]
    assert bars["height"] / plot["height"] == pytest.approx(150 / 200, abs=0.01)  # kW, on an axis up to 200
    assert bars["width"] / plot["width"] == pytest.approx(6, abs=0.3)  # slots

    await follow(page, "mill")
    await follow(page, "Baseline days")
    days = {
        "Baseline": "500.0",
        "Wed 2017-07-19": "500.0",
        "Tue 2017-07-18": "among the lowest",
        "Sun": "weekend",
    }
    for day, shown in days.items():
        await expect(row(page, "Days used", day)).to_have_text([shown])

    await firm.clock.advance_to(at(15, 5))
    await page.goto("/orders/order-1")
    await send(page, "Settle now")
    (owed,) = await firm.trading.statements.search(OPERATOR, customer_id="mill-co")
    await follow(page, owed.id)
    await expect(page.locator(".entry code")).to_have_text([line.formula for line in owed.lines])
    await expect(page.locator(".total")).to_have_text("Total 12,000 KRW")
    await page.get_by_text("Record payment…").click()
    await send(page, "Mark as paid", {"Reference": "T-1"})
    await expect(page.get_by_role("heading", level=1)).to_have_text(f"{owed.id} paid")
    assert (await firm.call("GET", f"/statements/{owed.id}"))[1]["payment"]["recorded_by"] == "op"

    await page.goto("/")
    await firm.node.api.stop()
    await page.clock.fast_forward("01:10")
    await expect(page.get_by_role("alert")).to_contain_text("out of date")


async def test_a_held_draft_is_traced_to_a_wrong_file_which_is_withdrawn_and_the_statement_issued(firm, tab):
    await add_sites(firm, "mill")
    await add_user(firm, "op")
    await add_user(firm, "me", "mill-co")
    await firm.order(kind="emergency")
    await firm.clock.advance_to(at(15))
    await load(firm, "mill", at(14), 400)
    wrong = await load(firm, "mill", at(0), *[15_000] * 15)  # another site's
    await firm.clock.advance(HOUR)

    page = await tab("op")
    await follow(page, await row(page, "Held for review", "draft").first.inner_text())
    await expect(page.locator(".reason").first).to_contain_text(re.compile(f"suspect data.*{wrong.id}", re.S))
    await expect(page.locator("figcaption")).to_contain_text("Suspect")
    await follow(page, f"Open {wrong.id}")
    await page.get_by_text("Withdraw…").click()
    await send(page, "Withdraw the file", {"Reason": "it is the foundry's"})
    await follow(page, "Drafts")
    await follow(page, "draft-2")
    await send(page, "Check again")
    await expect(page.get_by_role("heading", level=1)).to_have_text("statement-2 unpaid")
    await expect(page.locator(".prose")).to_contain_text("The baseline was 500 kWh and the load 400 kWh")
    await expect(page.locator(".total")).to_have_text("Total 200,000 KRW")

    me = await tab("me", viewport=PHONE)
    await follow(me, "statement-2")
    await me.get_by_text("Dispute…").click()
    await send(me, "Open a dispute", {"What is wrong": MARKUP})
    await follow(page, "Overview")
    await expect(page.locator("main")).not_to_contain_text("Held for review")
    await expect(row(page, "Open disputes", "statement-2").last).to_have_text(MARKUP)
    await follow(page, "statement-2")
    await page.get_by_text("Answer the dispute…").click()
    await send(page, "Send the answer", {"Answer": "Granted", "Adjustment (KRW)": "500"})
    assert await firm.owed("order-1") == {None: 200_000, "mill-co": 200_500}


async def test_an_auction_is_opened_and_a_participant_bids_from_a_phone(firm, tab):
    for name in ("mine", "rival"):
        await firm.add_site(name, live=False)
    await add_user(firm, "op")
    await add_user(firm, "me", "mine-co")
    op, me = await tab("op"), await tab("me", viewport=PHONE, is_mobile=True, has_touch=True)
    await op.goto("/new-auction")
    await send(op, "Open for bids", {"Wanted (kW)": "200"})
    await op.get_by_label("Site").select_option("rival")
    await send(op, "Bid for this site")
    await send(op, "Place the bid", {"kW": "100", "KRW/kWh": "777"})

    await me.reload()
    await me.get_by_role("link", name="auction-1").tap()
    await expect(me.get_by_label("Site").locator("option")).to_have_text(["mine"])
    await send(me, "Bid for this site")
    await send(me, "Place the bid", {"kW": "500", "KRW/kWh": "600.5"})
    field = me.get_by_label("kW", exact=True).first
    await expect(field).to_be_focused()
    await expect(field).to_have_accessible_description(re.compile("above the contract's 100 kW"))
    await field.fill("50")
    await send(me, "Place the bid")
    await expect(me.locator("main")).not_to_contain_text(re.compile("rival|777"))

    await firm.clock.advance_to(at(14))
    (result, _) = (await firm.trading.spot.auction(OPERATOR, "auction-1")).results
    assert (result.cleared_kw, result.price) == (150, Decimal(777))
    for page, kw in ((op, 150), (me, 50)):
        await page.reload()
        await expect(page.locator("figcaption")).to_contain_text(f"Bought {kw} kW at 777")
        await expect(row(page, "Bids", "mine").nth(1)).to_have_text("50")
    await expect(row(op, "Bids", "rival").nth(1)).to_have_text("100")
    await expect(me.locator("main")).not_to_contain_text("rival")


async def crawl(page):
    """Follows links to one page of each kind, and checks it. Returns each page's text, and all links."""
    texts, links, kinds = {}, ["/"], set()
    for link in links:
        kind = re.sub(r"(?<=statement-)\d+|(?<=-part-)\d+|(?<==)[^&]*", "", link)
        if kind in kinds or link.endswith(("/csv", "-columns")) or re.search(r"\?(?!site=)", link):
            continue
        kinds.add(kind)
        seen = await page.evaluate(SHOW_AND_MEASURE, link)
        assert seen["checks"] == {"status": 200, "overflow": 0, "injected": 0, "unlabelled": 0}, link
        texts[link] = seen["text"]
        links += seen["links"]
    return texts, set(links)


async def test_pages_fit_a_phone_keep_text_as_text_and_show_a_participant_only_its_own(firm, tab):
    await busy_afternoon(firm)
    page = await tab("op", viewport=PHONE)
    everything, every_link = await crawl(page)
    assert len(everything) > 25
    assert sum(MARKUP in text for text in everything.values()) > 8

    await page.goto("/")
    await send(page, "Sign out")
    await send(page, "Sign in", {"Name": "me", "Password": PASSWORD})
    texts, links = await crawl(page)
    assert {"/sites/mine", "/orders/order-1?site=mine", "/auctions/auction-2/bids/mine"} <= texts.keys()
    assert not [link for link, text in texts.items() if re.search(r"rival|\b777\b", text)]
    private = [link for link in every_link - links if re.match(r"/(\w+/|vens|events|users|audit|new-)", link)]
    assert {"/sites/rival", "/orders/order-1?site=rival", "/statements/statement-1"} <= set(private)
    token = await firm.trading.accounts.add_token(OPERATOR, "me", "tests")
    for link in private:
        if re.search("sort=|export=", link) and link.partition("?")[0] in links:  # a page that both may see
            assert "rival" not in await (await page.request.get(link)).text(), link
            continue
        assert (await page.request.get(link)).status in (403, 404), link
        if "?" not in link and link != "/customers/mine-co":  # the API gives it its own record
            assert (await firm.call("GET", link, token=token.secret))[0] in (403, 404, 405), link
