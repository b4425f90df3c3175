"""One day of trading under faults. Whatever happens, it must end as it does without them."""

from collections import Counter

import postgres
import pytest
from aggregator import MINUTE, OPERATOR, Aggregator, at

from negawatt.schemas import Opt
from negawatt.trading import NewAuction, NewBid

pytestmark = pytest.mark.long

SETTINGS = {"start": at(13, 20), "settle_after": "PT20M"}


async def open_the_day(firm):
    await firm.add_site("a")
    (await firm.add_site("b")).answer = Opt.OUT
    await firm.add_site("spare", role="reserve")
    new = NewAuction(
        market="hour-ahead", start=at(14), end=at(14, 30), reference_kw=1000, gate_closure=at(13, 30)
    )
    auction = await firm.trading.spot.open_auction(OPERATOR, new)
    for site, kw in (("a", 100), ("b", 60)):
        await firm.trading.spot.bid(OPERATOR, auction.id, site, NewBid(offers=[{"kw": kw, "price": 800}]))


async def assert_all_happened_once(firm):
    (order,) = await firm.trading.orders.search(OPERATOR)
    parts = await firm.parts(order)
    assert [(part.site_id, part.blocks[0].kw) for part in parts] == [("a", 100), ("b", 60), ("spare", 60)]
    assert {event.event_id for event in await firm.vtn.list_events()} == {part.id for part in parts}
    assert firm.plants["spare"].told == [(at(14), 60), (at(14, 30), 0)]
    statements = await firm.trading.statements.search(OPERATOR)
    assert sorted((each.customer_id or "", each.total) for each in statements) == [
        ("", 64_373),
        ("a-co", 40_373),
        ("b-co", 0),
        ("spare-co", 24_000),
    ]
    actions = Counter(entry.action for entry in await firm.trading.accounts.audit_log(OPERATOR))
    assert (actions["auction.cleared"], actions["order.shortfall"], actions["statement.issued"]) == (1, 1, 4)


async def test_restarts_in_mid_auction_and_mid_event(database):
    async with Aggregator(database, **SETTINGS) as firm:
        await open_the_day(firm)
        for minute, down_for in (
            (28, 4),
            (37, 0),
            (72, 7),
            (108, 4),
        ):  # across the gate, an event, settlement
            await firm.clock.advance_to(at(13, minute))
            await firm.restart(down_for * MINUTE)
        await firm.clock.advance_to(at(15))
        await assert_all_happened_once(firm)


@pytest.mark.parametrize("offset", range(3))
async def test_a_failure_just_before_and_just_after_each_commit(sqlite, monkeypatch, offset):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_the_day(firm)
        failures = firm.fail_around_commits(monkeypatch, offset)
        await firm.clock.advance_to(at(15))
        assert min(failures["before"], failures["after"]) > 5
        await assert_all_happened_once(firm)


async def test_three_nodes_on_postgresql():
    async with Aggregator(postgres.new_database(), sweep="PT5M", **SETTINGS) as firm:
        others = [await firm.another_node() for _ in range(2)]
        await open_the_day(firm)
        await firm.clock.advance_to(at(15))
        await assert_all_happened_once(firm)

        mine = (await others[0].trading.statements.search(OPERATOR, customer_id="a-co")).items[0]
        for node in (*others, firm.node):
            await node.trading.statements.record_payment(OPERATOR, mine.id, "T1", key="pay")
        log = await firm.trading.accounts.audit_log(OPERATOR, subject=mine.id)
        assert [entry.action for entry in log] == ["statement.paid", "statement.issued"]
