"""A month's capacity payment and penalty, and what holds them."""

from datetime import date

import pytest
from aggregator import HOUR, OPERATOR, Aggregator, at
from money_rig import CAPACITY, add_newcomer, add_sites, codes, held, july, latest, load, play

AUGUST_4, SEPTEMBER_4 = at(1, day=date(2017, 8, 4)), at(1, day=date(2017, 9, 4))


@pytest.fixture
async def firm(sqlite):
    async with Aggregator(sqlite, reliability=CAPACITY, sweep="P90D") as aggregator:
        yield aggregator


async def penalties(firm, month):
    found = {}
    for statement in await firm.trading.statements.search(OPERATOR, subject=month):
        if amount := sum(line.amount for line in statement.lines if line.key.startswith("penalty")):
            found[statement.customer_id] = found.get(statement.customer_id, 0) + amount
    return found


async def test_a_penalty_falls_on_who_was_asked_and_not_on_who_left_or_joined(firm):
    await add_sites(firm, "left", end="2017-07-10")
    await add_sites(firm, "short")
    await add_sites(firm, "joined", start="2017-07-25")
    await firm.register(200)
    await play(firm, {"short": 420}, kw=100)
    await firm.clock.advance_to(AUGUST_4)
    assert await penalties(firm, "2017-07") == {None: -6_800, "short-co": -6_800}
    told = (await latest(firm, "short-co")).explanation
    assert "In order-1 from 2017-07-20 14:00, short was asked for 100 kWh and gave 80 kWh." in told
    owed = await firm.owed("2017-07")
    assert owed.pop(None) == sum(owed.values())


async def test_a_doubtful_order_holds_only_the_part_of_the_month_that_depends_on_it(firm):
    await add_sites(firm, "full", "short")
    await add_newcomer(firm, "new")
    await firm.register(300)
    order = await play(firm, {"full": 400, "short": 420, "new": 400})
    await firm.clock.advance_to(AUGUST_4)
    assert await firm.owed("2017-07") == {"full-co": 100_000}
    drafts = await held(firm, "2017-07")
    assert {party: codes(each) for party, each in drafts.items() if party} == {
        "new-co": ["too-few-baseline-days"],
        "short-co": ["depends-on-other-site"],
    }
    await firm.trading.review.approve(OPERATOR, (await held(firm, order.id))["new-co"].id)
    await firm.clock.settle()
    assert await held(firm) == {}
    assert await penalties(firm, "2017-07") == {None: -4_400, "short-co": -4_400}


async def test_a_month_without_a_price_is_a_draft_and_a_later_price_changes_no_issued_month(sqlite):
    def priced(**prices):
        return {"reliability": {"changes": {"capacity": {"prices": prices}}}}

    async with Aggregator(sqlite, **priced(), sweep="P90D") as firm:
        await add_sites(firm, "a")
        await firm.register(100)
        await firm.clock.advance_to(AUGUST_4)
        (draft,) = (await firm.call("GET", "/drafts"))[1]["items"]
        assert (draft["subject"], draft["reasons"][0]["code"]) == ("2017-07", "no-price")
        for price in (1000, 9000):
            firm.settings |= priced(**{"2017-07": price})
            await firm.restart(HOUR)
            await firm.trading.statements.close_month(OPERATOR, "pool", "2017-07")
            assert (await firm.owed("2017-07"), await held(firm)) == ({None: 100_000, "a-co": 100_000}, {})


async def test_a_suspended_resource_is_held_until_its_registration_is_ended(firm):
    await add_sites(firm, "a")
    await firm.register(100)
    for day in (20, 21, 24):
        order = await play(firm, {"a": 430}, at(14, day=july(day)))
        assert await firm.owed(order.id) == {None: 7_000, "a-co": 7_000}
    order = await play(firm, {"a": 400}, at(14, day=july(25)))
    await firm.clock.advance_to(SEPTEMBER_4)
    for subject in (order.id, "2017-07", "2017-08"):
        assert await firm.owed(subject) == {}
        assert "last low day on 2017-07-24" in (await held(firm, subject))["a-co"].reasons[0].text

    await firm.trading.portfolio.end_registration(OPERATOR, "pool", july(25))
    await firm.clock.advance(HOUR)
    assert {each.subject for each in await firm.trading.review.drafts(OPERATOR)} == {order.id}
    assert await firm.owed("2017-08") == {}
    assert 0 < (await firm.owed("2017-07"))["a-co"] < 100_000

    await load(firm, "a", at(14, day=july(21)), 400)  # it was no low day after all
    await firm.clock.advance(HOUR)
    assert await firm.owed(order.id) == {None: 10_000, "a-co": 10_000}


async def test_a_settlement_keeps_the_holidays_that_it_used(sqlite):
    async with Aggregator(sqlite, extra_holidays=[july(18)]) as firm:
        await add_sites(firm, "a")
        await load(firm, "a", at(14, day=july(18)), 700)
        order = await play(firm, {"a": 450}, kind="emergency")
        assert "leaves out 2017-07-18 (added to the calendar)" in (await latest(firm, "a-co")).explanation[1]
        firm.settings |= {"extra_holidays": []}
        await firm.restart()
        assert await firm.trading.statements.settle_order(OPERATOR, order.id) == []
        _, settled = await firm.call("GET", f"/orders/{order.id}/settlement")
        assert list(settled["holidays"]) == ["2017-07-18"]


async def test_each_order_is_fined_by_the_rules_under_which_it_was_placed(firm):
    await add_sites(firm, "a", "b")
    await firm.register(200)
    await play(firm, {"a": 420, "b": 400})  # 14 kWh below 97%, at 400
    stricter = CAPACITY["changes"]["capacity"] | {"shortfall_below": 1, "penalty_factor": 4}
    firm.settings["reliability"] = CAPACITY | {"changes": {"capacity": stricter}}
    await firm.restart(down_for=12 * HOUR)
    await play(firm, {"a": 400, "b": 410}, at(14, day=july(21)))  # 10 kWh below 100%, at 800
    await firm.clock.advance_to(AUGUST_4)
    assert await penalties(firm, "2017-07") == {None: -13_600, "a-co": -5_600, "b-co": -8_000}
