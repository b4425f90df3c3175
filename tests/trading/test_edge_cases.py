"""Orders at awkward times, and changes that cross."""

import asyncio
from datetime import date

import pytest
from aggregator import DAY, HOUR, OPERATOR, Aggregator, at, series

from negawatt.schemas import Opt
from negawatt.trading import BaselineQuery, NewAuction, NewBid, NewContract, NewForwardProgram, NewOrder

FRIDAY, LIBERATION_DAY = date(2017, 7, 21), date(2017, 8, 15)


def weeks_before(day):
    """Up to 22:00 on that day: 500 kW on weekdays, and 200 kW at weekends."""
    start = at(0, day=day) - 28 * 24 * HOUR
    return series(start, [500 if (start + n * HOUR).weekday() < 5 else 200 for n in range(28 * 24 + 22)])


@pytest.mark.parametrize(("day", "baselines"), [(FRIDAY, [500, 200]), (LIBERATION_DAY, [200, 500])])
async def test_each_side_of_midnight_has_the_baseline_of_its_own_kind_of_day(sqlite, day, baselines):
    async with Aggregator(sqlite, start=at(23, 2, day)) as firm:
        plant = await firm.add_site("a", history=weeks_before(day), direct_control=True)
        new = NewOrder(kind="emergency", resource_id="pool", end=at(25, day=day))
        order = await firm.trading.orders.place(OPERATOR, new)
        await firm.clock.advance_to(at(23, 8, day))
        assert [kw for _, kw in plant.told] == [100]
        await firm.stop_plants()
        await firm.restart(down_for=2 * HOUR)
        load = series(order.start, [kw - 40 for kw in baselines])
        await firm.trading.metering.import_history(OPERATOR, "a", load)
        measured = await firm.trading.orders.performance(OPERATOR, order.id)
        assert [period.baseline_kwh for period in measured.total.periods] == baselines
        await firm.trading.statements.settle_order(OPERATOR, order.id)
        assert await firm.owed(order.id) == {None: 80 * 2000, "a-co": 80 * 2000}


async def test_a_site_is_not_judged_by_the_time_before_its_event_reached_it(sqlite):
    async with Aggregator(sqlite, start=at(12, 54)) as firm:
        late = await firm.add_site("a", direct_control=True)
        await firm.add_site("spare", role="reserve", direct_control=True)
        await firm.clock.advance_to(at(12, 55))
        new = NewOrder(kind="emergency", resource_id="pool", end=at(14), kw=100)
        order = await firm.trading.orders.place(OPERATOR, new)
        await firm.clock.advance_to(at(13, 22))
        assert late.told == [(at(12, 59), 100)]
        assert [part.site_id for part in await firm.parts(order)] == ["a"]


async def test_no_reserve_is_called_for_an_order_cancelled_during_a_check(firm, monkeypatch):
    (await firm.add_site("a")).answer = Opt.OUT
    await firm.add_site("spare", role="reserve")
    await firm.register(100)
    order, available = await firm.order(), firm.vtn.available

    async def cancel_meanwhile(*args, **more):
        if (await firm.parts(order))[0].status == "opted-out":
            await firm.trading.orders.cancel(OPERATOR, order.id)
        return await available(*args, **more)

    monkeypatch.setattr(firm.vtn, "available", cancel_meanwhile)
    await firm.clock.advance_to(at(12, 56))
    assert (await firm.trading.orders.get(OPERATOR, order.id)).status == "cancelled"
    assert [part.site_id for part in await firm.parts(order)] == ["a"]


async def test_a_site_that_declines_an_emergency_is_still_paid_for_its_other_order(sqlite):
    async with Aggregator(sqlite, start=at(13, 50), reliability={"notice": "PT0S", "price": 100}) as firm:
        plant = await firm.add_site("a", direct_control=True)
        await firm.register(100)
        order = await firm.order()
        await firm.clock.advance_to(at(13, 56))
        plant.answer = Opt.OUT
        emergency = await firm.order(at(14, 30), 0.5, kind="emergency")
        await firm.clock.advance_to(at(14, 1))
        await firm.stop_plants()
        await firm.restart(down_for=HOUR)
        await firm.trading.metering.import_history(OPERATOR, "a", series(at(14), [400]))
        await asyncio.gather(
            *(firm.trading.statements.settle_order(OPERATOR, each.id) for each in (order, order, emergency))
        )
        assert [(await firm.owed(each.id)).get(None, 0) for each in (order, emergency)] == [10_000, 0]


async def test_rules_for_voluntary_bids_bar_the_bid_day_and_charge_for_a_shortfall(sqlite):
    eve = date(2017, 7, 19)
    async with Aggregator(sqlite, start=at(9, day=eve), spot={"rules": "kr-capacity-2024"}) as firm:
        await firm.add_site("a", live=False)
        new = NewAuction(market="day-ahead", start=at(14), end=at(15), reference_kw=1000)
        auction = await firm.trading.spot.open_auction(OPERATOR, new)
        await firm.trading.spot.bid(OPERATOR, auction.id, "a", NewBid(offers=[{"kw": 100, "price": 10}]))
        await firm.restart(down_for=7 * HOUR)
        await firm.restart(down_for=23 * HOUR)
        inflated = series(at(14, day=eve), [900] * 24 + [430])
        await firm.trading.metering.import_history(OPERATOR, "a", inflated)
        query = BaselineQuery(start=at(14), end=at(15), kind="spot")
        shown = await firm.trading.metering.baseline(OPERATOR, "a", query)
        assert all(eve in period.days_dropped for period in shown.periods)
        await firm.trading.statements.settle_order(OPERATOR, "order-1")
        assert await firm.owed("order-1") == {None: 700 - 300, "a-co": 700 - 300}


async def test_bids_and_pledges_are_void_beyond_a_contract_that_has_been_replaced(firm):
    portfolio = firm.trading.portfolio
    await firm.add_site("a", live=False, start=FRIDAY)
    new = NewAuction(market="day-ahead", start=at(38), end=at(39), reference_kw=1000)
    auction = await firm.trading.spot.open_auction(OPERATOR, new)
    await firm.trading.spot.bid(OPERATOR, auction.id, "a", NewBid(offers=[{"kw": 100, "price": 10}]))
    new = NewForwardProgram(name="F", start=at(40), end=at(41), target_kw=900, rate=1, closes_at=at(15))
    program = await firm.trading.forward.open_program(OPERATOR, new)
    await firm.trading.forward.pledge(OPERATOR, program.id, "a", 100)

    await portfolio.end_contract(OPERATOR, "contract-1", FRIDAY)  # before it began, so it bars no other
    terms = {"start": DAY, "end": "2017-12-01", "capacity_kw": 10, "entry_test_waiver": "a test"}
    await portfolio.add_contract(OPERATOR, NewContract(site_id="a", resource_id="pool", **terms))
    await firm.restart(down_for=3 * HOUR)
    (bid,) = await firm.trading.spot.bids(OPERATOR, auction.id)
    assert (len(bid.void_offers), bid.awards) == (2, ())
    assert not (await firm.trading.orders.assignments(OPERATOR)).items
