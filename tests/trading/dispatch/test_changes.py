"""Extending and shortening, picked sites, test events, and sites with no VEN. The usual load is 500 kW."""

import aiohttp
import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at
from console_rig import Client, add_user
from money_rig import add_sites, codes, held, load, play

from negawatt.trading import BaselineQuery, Caller, Invalid, OrderChange, SiteAnswer
from negawatt.vtn import Conflict, NotFound

DAY = 24 * HOUR


async def asked(firm, order):
    await firm.clock.settle()
    return {each.site_id: each.blocks[0].kw for each in await firm.parts(order) if not each.released_at}


async def test_a_running_order_is_extended_and_then_shortened_without_a_break(firm):
    plant = await firm.add_site("a", direct_control=True)
    order = await firm.order(at(13), kind="emergency", price=7)
    await firm.clock.advance_to(at(13, 12))
    for _ in range(2):
        status, changed = await firm.call("PATCH", "/orders/order-1", json={"end": at(16).isoformat()})
        assert (status, {(p["kw"], p["price"]) for p in changed["periods"]}) == (200, {(100, "7")})
    assert len(await firm.parts(order)) == 2
    await firm.clock.advance_to(at(14, 2))
    with pytest.raises(Invalid, match="cancel it"):
        await firm.trading.orders.change(OPERATOR, order.id, OrderChange(end=at(14)))
    await firm.trading.orders.change(OPERATOR, order.id, OrderChange(end=at(14, 30)))
    await firm.clock.advance_to(at(15, 35))
    assert (plant.told[0], plant.told[-1]) == ((at(13), 100), (at(14, 30), 0))
    assert await firm.owed(order.id) == {None: 150 * 7, "a-co": 150 * 7}
    with pytest.raises(Conflict, match="no longer be revised"):
        await firm.trading.orders.change(OPERATOR, order.id, OrderChange(end=at(17)))


async def test_only_picked_sites_are_called_and_a_change_keeps_to_the_limits(firm):
    await add_sites(firm, "a", "b", "c")
    await add_sites(firm, "spare", role="reserve")
    await firm.register(300)
    with pytest.raises(Invalid, match="site_ids: cannot call nowhere"):
        await firm.order(site_ids=["a", "nowhere"])
    order, change = await firm.order(site_ids=["a", "b"]), firm.trading.orders.change
    assert (order.periods[0].kw, await asked(firm, order)) == (200, {"a": 100, "b": 100})
    me = Caller(name="me", role="participant", customer_id="a-co")
    assert (await firm.trading.orders.get(me, order.id)).site_ids is None
    await change(OPERATOR, order.id, OrderChange(site_ids=["c"]))
    with pytest.raises(Invalid, match="must last"):
        await change(OPERATOR, order.id, OrderChange(end=at(19)))
    await firm.clock.advance_to(at(14, 10))  # c never answers, but the reserve was not picked
    assert await asked(firm, order) == {"c": 100}
    with pytest.raises(Invalid, match="above the registered"):
        await change(OPERATOR, order.id, OrderChange(kw=301))


async def test_a_test_event_breaks_no_limit_and_moves_no_money(firm):
    await add_sites(firm, "a")
    await firm.register(100)
    tests = [await firm.order(at(13), 4, test=True, kw=5000), await firm.order(at(22), test=True)]
    await firm.clock.settle()
    assert {each.event.is_test for each in await firm.vtn.list_events()} == {True}
    real = await play(firm, {"a": 400}, kw=60)
    (part,) = await firm.parts(real)
    assert (part.event_blocks, (await firm.vtn.get_event(part.id)).event.is_test) == (None, False)
    assert (await firm.owed(real.id))["a-co"] == 60 * 120  # up to 120% of the order is paid
    await firm.restart(10 * HOUR)
    for test in tests:
        assert (await firm.trading.orders.get(OPERATOR, test.id)).status == "settled"
        assert (await firm.owed(test.id), await held(firm, test.id)) == ({}, {})


async def test_the_day_of_a_test_event_stays_a_reference_day(firm):
    await add_sites(firm, "a")
    await firm.order(at(14), test=True)
    await firm.restart(DAY)
    await load(firm, "a", at(0), *[600] * 24)
    query = BaselineQuery(start=at(14) + DAY, end=at(15) + DAY)
    baseline = await firm.trading.metering.baseline(OPERATOR, "a", query)
    assert at(14).date() in baseline.periods[0].days_used


async def test_a_site_with_no_ven_is_told_answers_and_is_settled_from_a_file(database, monkeypatch):
    monkeypatch.setattr("negawatt.trading._integrations._outbox._mail", lambda *_: None)  # see test_outbox.py
    smtp = {"host": "127.0.0.1", "port": 1, "security": "none", "sender": "dr@example.com"}
    async with Aggregator(database, smtp=smtp | {"topics": ["order.assigned"]}) as firm:
        for name in ("yes", "no"):
            await firm.add_site(name, has_ven=False, direct_control=True)
        await add_sites(firm, "silent")
        await add_user(firm, "op")
        await add_user(firm, "me", "yes-co")
        order, orders = await firm.order(kind="emergency"), firm.trading.orders
        await firm.clock.settle()
        assert [list(each.targets.ven_ids) for each in await firm.vtn.list_events()] == [["silent"]]
        told = {each.recipient: each.summary for each in await firm.trading.outbox.notifications(OPERATOR)}
        assert told["yes-co@example.com"] == (
            "yes: reduce by up to 100 kW, 2017-07-20 14:00-15:00 (Asia/Seoul). "
            "Please accept or decline order-1 in the console"
        )
        async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
            me = Client(firm, http)
            await me.sign_in("me")
            await me.submit("/orders/order-1/answers/yes", {"accept": "on"}, "/orders/order-1")
        participant = Caller(name="me", role="participant", customer_id="yes-co")
        with pytest.raises(NotFound):
            await orders.answer(participant, order.id, "no", SiteAnswer(accept=False))
        with pytest.raises(Conflict, match="has a VEN"):
            await orders.answer(OPERATOR, order.id, "silent", SiteAnswer(accept=False))
        await firm.call("PUT", "/orders/order-1/answers/no", json={"accept": False, "reason": "by phone"})

        await firm.clock.advance_to(at(14, 55))
        check = await orders.latest_check(OPERATOR, order.id)
        assert (check.dark_sites, check.failing_sites) == (("silent",), ("no", "silent"))
        assert check.sites == {"accepted": 1, "opted-out": 1, "sent": 1}
        await firm.clock.advance_to(at(16))
        with pytest.raises(Conflict, match="asks nothing more"):
            await orders.answer(participant, order.id, "yes", SiteAnswer(accept=False))
        assert "missing-data" in codes((await held(firm))["yes-co"])
        await load(firm, "yes", at(14), 410)
        await firm.clock.advance(HOUR)
        assert (await firm.owed(order.id))["yes-co"] == 90 * 2000
        assert not {"yes-co", "no-co"} & (await held(firm)).keys()


async def test_a_list_brings_sites_with_no_ven_and_an_order_says_who_was_not_told(firm):
    header = "id,customer_id,customer_name,name,capacity_kw,ven_id,meter_point"
    added = await firm.trading.portfolio.import_sites(
        OPERATOR, f"{header}\nx,c,C,X,5,,\ny,c,C,Y,5,,".encode()
    )
    assert added.sites_added == 2
    with pytest.raises(Invalid, match="ven_id"):
        await firm.trading.portfolio.import_sites(OPERATOR, f"{header}\nz,c,C,Z,5,,m".encode())
    await firm.add_site("a", has_ven=False, direct_control=True)
    order = await firm.order(kind="emergency")
    await firm.clock.settle()
    assert "no e-mail or webhook" in (await firm.parts(order))[0].reason


async def test_the_console_picks_sites_runs_a_test_and_extends_it(firm):
    await add_sites(firm, "a", "b")
    await add_user(firm, "op")
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
        op = Client(firm, http)
        await op.sign_in("op")
        terms = {"resource_id": "pool", "start": "", "end": "2017-07-20T13:00", "test": "on"}
        review = (await op.submit("/new-order", terms)).headers["Location"]
        assert (await op.get(review)).html.xpath("//input[@name='site']/@value") == ["a", "b"]
        review = (await op.get(f"{review}&site=b")).headers["Location"]
        page = (await op.submit("/new-order", page=review)).headers["Location"]
        assert list((await op.submit(f"{page}/change", {"site_ids": "x"}, page)).faults) == ["site_ids"]
        await op.submit(f"{page}/change", {"end": "2017-07-20T13:05", "confirmed": "on"}, page)
    order = await firm.trading.orders.get(OPERATOR, "order-1")
    assert (order.kind, order.site_ids, order.end - order.start) == ("test", ("b",), 15 * MINUTE)
