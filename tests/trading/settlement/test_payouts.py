"""Monthly statements and payout batches. Each site's usual load is 500 kW."""

import asyncio
import csv
import io
from datetime import date
from decimal import Decimal

import aiohttp
import pytest
from aggregator import HOUR, OPERATOR, Aggregator, at
from console_rig import MARKUP, Client, add_user
from money_rig import add_newcomer, add_sites, held, latest, play

from negawatt.trading import Caller, Customer, Forbidden, Invalid, NewAdjustment, NewPayoutBatch, NewProgram
from negawatt.vtn import Conflict, NotFound

FINANCE = Caller(name="fay", role="finance")
FORMULA = '=HYPERLINK("x"),"y"'


async def two_currencies(firm):
    """a-co earns 200,000 KRW and 120.00 USD, b-co 100,000 KRW and 60.00 USD, and new-co is held."""
    await add_sites(firm, "a", "b")
    await add_newcomer(firm, "new")
    await firm.trading.portfolio.change_customer(OPERATOR, Customer(id="a-co", name=FORMULA))
    dollars = NewProgram(id="usd", name=MARKUP, preset="us-ca-elrp", kind="emergency", timezone="Asia/Seoul")
    await firm.trading.programs.create(OPERATOR, dollars)
    await play(firm, {"a": 400, "b": 450, "new": 400}, kind="emergency")
    await play(firm, {"a": 440, "b": 470, "new": 400}, at(20), program_id="usd")
    assert "new-co" in await held(firm)


async def rows_of(firm, batch):
    status, body = await firm.call("GET", f"/payouts/{batch.id}/csv")
    assert status == 200
    return list(csv.DictReader(io.StringIO(body.decode("utf-8-sig"))))


async def test_a_batch_has_one_currency_no_held_draft_and_is_paid_once(database):
    async with Aggregator(database) as firm:
        await two_currencies(firm)
        payouts, other = firm.trading.payouts, (await firm.another_node()).trading.payouts
        with pytest.raises(Invalid, match="choose KRW or USD"):
            await payouts.create(FINANCE, NewPayoutBatch())
        with pytest.raises(Conflict, match="nothing is due to any customer up to 2017-06"):
            await payouts.create(FINANCE, NewPayoutBatch(month="2017-06"))
        with pytest.raises(Forbidden):
            await payouts.create(Caller(name="r", role="read-only"), NewPayoutBatch(currency="USD"))

        both = [each.create(FINANCE, NewPayoutBatch(currency="USD")) for each in (payouts, other)]
        made = await asyncio.gather(*both, return_exceptions=True)
        (batch,) = (each for each in made if not isinstance(each, Conflict))
        rows = await rows_of(firm, batch)
        assert [(row["name"], row["amount"], row["currency"]) for row in rows] == [
            (f"'{FORMULA}", "120.00", "USD"),
            ("b-co", "60.00", "USD"),
        ]
        with pytest.raises(Conflict, match=f"is in {batch.id}"):
            await firm.trading.statements.record_payment(FINANCE, rows[0]["statements"], "alone")

        both = [payouts.record_payment(FINANCE, batch.id, "x"), other.record_payment(FINANCE, batch.id, "y")]
        outcomes = await asyncio.gather(*both, return_exceptions=True)
        (paid,) = (each for each in outcomes if not isinstance(each, Conflict))
        assert await payouts.record_payment(FINANCE, batch.id, paid.payment.reference) == paid
        with pytest.raises(Conflict, match="already paid"):
            await payouts.cancel(FINANCE, batch.id)
        assert await rows_of(firm, batch) == rows

        me = Caller(name="me", role="participant", customer_id="a-co")
        monthly = await firm.trading.statements.monthly(me, "a-co", "2017-07")
        assert [(each.currency, each.total, each.unpaid) for each in monthly.totals] == [
            ("KRW", 200_000, 200_000),
            ("USD", 120, 0),
        ]
        assert monthly.statements[1].payment == paid.payment
        with pytest.raises(NotFound):
            await firm.trading.statements.monthly(me, "b-co", "2017-07")
        waiting = await firm.trading.statements.monthly(FINANCE, "new-co", "2017-07")
        assert (waiting.totals, waiting.in_review) == ((), 2)


async def test_a_debt_is_carried_forward_and_a_cancelled_batch_is_due_again(firm):
    await add_sites(firm, "a", "b")
    await play(firm, {"a": 400, "b": 450}, kind="emergency")
    payouts = firm.trading.payouts

    async def adjust(amount):
        statement = await latest(firm, "b-co")
        await firm.trading.review.adjust_statement(
            OPERATOR, statement.id, NewAdjustment(amount=amount, reason="a correction")
        )

    await adjust(-130_000)
    (due,) = await payouts.due(FINANCE)
    assert (due.customers, due.total, due.carried_forward) == (1, 200_000, -30_000)
    first = await payouts.create(FINANCE, NewPayoutBatch())
    await adjust(50_000)
    assert [row["customer_id"] for row in await rows_of(firm, first)] == ["a-co"]
    await payouts.cancel(FINANCE, first.id)
    assert (await firm.call("GET", f"/payouts/{first.id}/csv"))[0] == 409
    with pytest.raises(Conflict, match="was cancelled"):
        await payouts.record_payment(FINANCE, first.id, "x")
    second = await payouts.create(FINANCE, NewPayoutBatch())
    transfers = await payouts.transfers(FINANCE, second.id)
    assert [(each.amount, len(each.statement_ids)) for each in transfers] == [(200_000, 1), (20_000, 3)]
    assert second.total == Decimal(220_000)


async def test_the_console_pays_a_batch_and_shows_a_customer_its_month(firm):
    await two_currencies(firm)
    await add_user(firm, "op")
    await add_user(firm, "me", "a-co")
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
        client = Client(firm, http)
        await client.sign_in("op")
        assert (await client.submit("/payouts", {"month": "July"})).faults.keys() == {"month"}
        made = await client.submit("/payouts", {"currency": "USD"})
        assert made.headers["Location"] == "/payouts/payout-1"
        assert "120.00" in (await client.get("/payouts/payout-1/csv")).text
        await client.submit("/payouts/payout-1/payment", {"reference": "wire-7"}, "/payouts/payout-1")
        assert "wire-7" in (await client.get("/payouts")).text
        http.cookie_jar.clear()
        await client.sign_in("me")
        (link,) = (await client.get("/monthly-statements")).html.xpath("//td/a[contains(@href, 'months')]")
        text = (await client.get(link.get("href"))).html.text_content()
        assert all(each in text for each in ("July 2017", "200,000 KRW", "120.00 USD", "wire-7", MARKUP))
        assert (await client.get("/customers/b-co/months/2017-07")).status == 404


async def test_a_batch_leaves_out_what_is_paid_or_nets_to_nothing_and_touches_no_other_batch(firm):
    await add_sites(firm, "paid", "even", "a")
    await play(firm, {"paid": 400, "even": 400, "a": 400}, kind="emergency")
    payouts = firm.trading.payouts

    async def adjust(customer, amount):
        statement, change = await latest(firm, customer), NewAdjustment(amount=amount, reason="a correction")
        await firm.trading.review.adjust_statement(OPERATOR, statement.id, change)

    await firm.trading.statements.record_payment(FINANCE, (await latest(firm, "paid-co")).id, "by cheque")
    await adjust("even-co", -200_000)
    first = await payouts.create(FINANCE, NewPayoutBatch())
    assert [each.customer_id for each in await payouts.transfers(FINANCE, first.id)] == ["a-co"]

    await adjust("a-co", 7)
    second = await payouts.create(FINANCE, NewPayoutBatch())
    await adjust("a-co", 30)
    third = await payouts.create(FINANCE, NewPayoutBatch())
    with pytest.raises(Forbidden):
        await payouts.cancel(Caller(name="r", role="read-only"), third.id)
    await payouts.cancel(FINANCE, third.id)
    assert [each.total for each in await payouts.due(FINANCE)] == [30]
    await payouts.record_payment(FINANCE, second.id, "wire-2")
    statements = await firm.trading.statements.search(OPERATOR, customer_id="a-co")
    assert {each.total: each.status for each in statements} == {200_000: "unpaid", 7: "paid", 30: "unpaid"}


async def test_a_late_approval_and_a_dispute_go_into_their_own_month_and_the_next_batch(sqlite):
    last, first = at(14, day=date(2017, 7, 31)), at(14, day=date(2017, 8, 1))
    async with Aggregator(sqlite, start=last - HOUR, review_above=150_000, sweep="P9D") as firm:
        await add_sites(firm, "a", "big")
        await play(firm, {"a": 450, "big": 400}, last, kind="emergency")
        july = {"month": "2017-07"}
        _, paid = await firm.call("POST", "/payouts", json=july)
        await firm.call("POST", f"/payouts/{paid['id']}/payment", json={"reference": "wire-1"})
        dispute = await firm.trading.review.dispute(OPERATOR, (await latest(firm, "a-co")).id, "too little")
        await firm.restart(first - HOUR - firm.clock.now())
        await firm.trading.review.approve(OPERATOR, (await held(firm))["big-co"].id)
        await play(firm, {"a": 490, "big": 490}, first, kind="emergency")
        answer = {"answer": "agreed", "amount": 700}
        clicks = [await firm.call("POST", f"/disputes/{dispute.id}/resolve", json=answer) for _ in range(2)]
        assert [status < 300 for status, _ in clicks] == [True, False]

        _, second = await firm.call("POST", "/payouts", json=july)
        assert (paid["total"], second["total"]) == ("100000", "200700")
        a, big = [await firm.trading.statements.monthly(FINANCE, id, "2017-07") for id in ("a-co", "big-co")]
        assert (a.totals[0].total, a.totals[0].unpaid, big.in_review) == (100_700, 700, 0)
