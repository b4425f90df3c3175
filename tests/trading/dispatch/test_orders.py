from datetime import date

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at

from negawatt.schemas import EventStatus, Opt, Period
from negawatt.trading import Invalid, NewOrder
from negawatt.vtn import Conflict


def shares(parts):
    return [(part.site_id, part.blocks[0].kw) for part in parts]


async def test_each_limit_of_the_program_is_named_and_nothing_is_stored(firm):
    await firm.add_site("a", live=False)
    await firm.register(100)
    saturday, monday = date(2017, 7, 22), date(2017, 7, 24)
    for start, hours, more, fault in [
        (at(13, 30), 1, {}, "60 minutes' notice"),
        (at(14, day=saturday), 1, {}, "not a working day"),
        (at(14, day=date(2017, 8, 15)), 1, {}, "not a working day"),
        (at(11, 30, monday), 1, {}, "within 09:00-12:00 or 13:00-20:00"),
        (at(19, 30), 1, {}, "within 09:00-12:00 or 13:00-20:00"),
        (at(14, 5), 1, {}, "15-minute mark"),
        (at(14), 0.5, {}, "1 to 4 hours"),
        (at(14), 4.25, {}, "1 to 4 hours"),
        (at(14), -1, {}, "after start"),
        (at(10), 1, {}, "in the past"),
        (at(14), 1, {"kw": 101}, "above the registered 100 kW"),
        (at(14, day=date(2017, 12, 4)), 1, {}, "not registered"),
    ]:
        with pytest.raises(Invalid, match=fault):
            await firm.order(start, hours, **more)
    assert not (await firm.trading.orders.search(OPERATOR)).items

    first = await firm.order(at(14))
    with pytest.raises(Invalid, match=f"overlaps {first.id}"):
        await firm.order(at(14, 30))
    await firm.order(at(16))
    with pytest.raises(Invalid, match="has had its 2 orders"):
        await firm.order(at(18))
    await firm.trading.orders.cancel(OPERATOR, first.id)
    await firm.order(at(18))
    for day in (1, 4, 5, 6, 7, 8, 11, 12, 13, 14, 15, 18, 19, 20):
        await firm.order(at(14, day=date(2017, 9, day)), 4)
    with pytest.raises(Invalid, match="only 2 of the year's 60 hours"):
        await firm.order(at(14, day=date(2017, 9, 21)), 3)


async def test_an_order_is_split_among_the_sites_that_are_available(firm):
    await firm.add_site("a", 100)
    await firm.add_site("b", 300)
    away = await firm.add_site("away", 200)
    await firm.add_site("unregistered", 200, live=False)
    await firm.add_site("spare", 150, role="reserve")
    await firm.register(800)
    away.ven.schedule_opt(Opt.OUT, [Period(start=at(14, 30), duration=2 * HOUR)])
    await firm.clock.settle()

    assert shares(await firm.parts(await firm.order(at(14), kw=200))) == [("a", 50), ("b", 150)]
    tight = await firm.order(at(15), kw=700)
    assert shares(await firm.parts(tight)) == [("a", 100), ("b", 300), ("spare", 150)]
    await firm.clock.settle()
    assert (await firm.trading.orders.get(OPERATOR, tight.id)).shortfall_kw == 150


async def test_a_reserve_covers_an_opt_out_and_is_paid_in_its_place(firm):
    await firm.add_site("a")
    quitter = await firm.add_site("b")
    spare = await firm.add_site("spare", 150, role="reserve", share="0.8")
    await firm.register(200)
    quitter.answer = Opt.OUT
    order = await firm.order()
    await firm.clock.advance_to(at(14, 32))

    assert [(p.site_id, p.role, p.status) for p in await firm.parts(order)] == [
        ("a", "primary", "accepted"),
        ("b", "primary", "opted-out"),
        ("spare", "reserve", "accepted"),
    ]
    assert spare.told == [(at(14), 100)]
    live = (await firm.trading.orders.performance(OPERATOR, order.id)).total
    assert (live.overall.baseline_kwh, live.overall.load_kwh) == pytest.approx((500, 400), abs=1e-3)
    assert live.overall.remaining_kwh == pytest.approx(100, abs=1e-3)
    assert live.overall.delivery_rate == pytest.approx(1, abs=1e-5)
    assert [slot.complete for slot in live.slots] == [True] * 6 + [False] * 6

    await firm.clock.advance_to(at(15, 5))
    await firm.trading.statements.settle_order(OPERATOR, order.id)
    assert await firm.owed(order.id) == {None: 20_000, "a-co": 10_000, "b-co": 0, "spare-co": 8_000}


async def test_reserves_are_raised_as_a_site_lags_and_then_drops_out(firm):
    laggard = await firm.add_site("a", 200)
    await firm.clock.advance(MINUTE / 2)  # so that the reserve does not poll just as its first call ends
    spare = await firm.add_site("spare", 150, role="reserve")
    await firm.register(200)
    laggard.obedience = 0.6
    order = await firm.order()
    await firm.clock.advance_to(at(14, 32))
    assert [kw for _, kw in spare.told] == [80]
    assert (await firm.parts(order))[1].start == at(14, 20)  # after three slots at 60%

    laggard.ven.opt_out(laggard.events[0].event_id)
    await firm.clock.advance_to(at(14, 45))
    assert spare.told[-1][1] == 150
    assert (await firm.trading.orders.get(OPERATOR, order.id)).shortfall_kw == 50
    first_call = (await firm.parts(order))[1]
    assert (await firm.vtn.get_event(first_call.id)).status is EventStatus.CANCELLED


async def test_a_site_that_never_answers_is_covered_before_the_start(firm):
    mute = await firm.add_site("a")
    spare = await firm.add_site("spare", role="reserve")
    await firm.register(100)
    await mute.ven.stop()
    await firm.order()
    await firm.clock.advance_to(at(14, 1))
    assert spare.told == [(at(14), 100)]


async def test_an_emergency_starts_at_once_for_direct_control_only_and_can_be_ended(firm):
    await firm.add_site("a")
    emergency = NewOrder(kind="emergency", resource_id="pool", end=at(14))
    with pytest.raises(Conflict, match="direct control"):
        await firm.trading.orders.place(OPERATOR, emergency)
    controlled = await firm.add_site("b", 60, direct_control=True)
    order = await firm.trading.orders.place(OPERATOR, emergency)
    await firm.clock.advance_to(at(13, 20))
    assert shares(await firm.parts(order)) == [("b", 60)]
    assert (controlled.events[0].priority, controlled.events[0].signal("SIMPLE").intervals[0].value) == (1, 3)

    ended = await firm.trading.orders.cancel(OPERATOR, order.id)
    await firm.clock.advance_to(at(13, 30))
    assert (ended.start, ended.end, controlled.told[-1][1]) == (at(12, 50), at(13, 20), 0)
    resource, _ = await firm.trading.statements.settle_order(OPERATOR, order.id)
    assert 25 * 2000 <= resource.total <= 30 * 2000  # half an hour, less the wait for the VEN's next poll


async def test_an_order_without_a_price_waits_for_one(sqlite):
    async with Aggregator(sqlite, reliability={"rules": "kr-capacity-2016"}, settle_after="PT5M") as firm:
        await firm.add_site("a")
        await firm.register(100)
        order = await firm.order()
        await firm.clock.advance_to(at(15) + 10 * MINUTE)
        entry = (await firm.trading.accounts.audit_log(OPERATOR, subject=order.id)).items[0]
        assert "has no price yet" in entry.detail["reason"]
        status, _ = await firm.call("PUT", f"/orders/{order.id}/price", json={"prices": ["85.5"]})
        await firm.clock.settle()
        assert (status, await firm.owed(order.id)) == (200, {None: 8550, "a-co": 8550})
