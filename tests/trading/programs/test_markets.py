import pytest
from aggregator import HOUR, OPERATOR, Aggregator, at

from negawatt.schemas import Opt
from negawatt.trading import Invalid, NewAuction, NewBid, NewForwardProgram
from negawatt.vtn import Conflict

FLAT = [{"up_to": 1, "price": 2000}]


async def auction(firm, market="hour-ahead", kw=150, **more):
    new = NewAuction(market=market, start=at(14), end=at(15), reference_kw=kw, **{"curve": FLAT} | more)
    return await firm.trading.spot.open_auction(OPERATOR, new)


async def bid(firm, auction, site, *offers):
    new = NewBid(offers=[dict(zip(("kw", "price", "start"), offer, strict=False)) for offer in offers])
    return await firm.trading.spot.bid(OPERATOR, auction.id, site, new)


async def order_of(firm, trade):
    (order,) = await firm.trading.orders.search(OPERATOR, reference=trade.id)
    return order


async def test_an_auction_from_bids_to_statements(firm):
    cheap, marginal, dear = [await firm.add_site(name) for name in ("cheap", "marginal", "dear")]
    sale = await auction(firm)
    await bid(firm, sale, "cheap", (10, 1999))
    assert (await bid(firm, sale, "cheap", (100, 400))).revision == 2
    await bid(firm, sale, "marginal", (100, 1200, at(14)), (20, 900, at(14, 30)))
    await bid(firm, sale, "dear", (100, 2500))
    await firm.clock.advance_to(at(13))
    with pytest.raises(Conflict, match="closed at 2017-07-20 13:00"):
        await bid(firm, sale, "dear", (100, 1))

    results = (await firm.trading.spot.auction(OPERATOR, sale.id)).results
    assert [(each.price, each.cleared_kw) for each in results] == [(1200, 150), (900, 120)]
    assert [(p.up_to_kw, p.price) for p in results[0].supply_curve] == [(100, 400), (200, 1200), (300, 2500)]
    await firm.clock.advance_to(at(15, 5))
    assert cheap.told == [(at(14), 100), (at(15), 0)]
    assert marginal.told == [(at(14), 50), (at(14, 30), 20), (at(15), 0)]
    assert not dear.events

    order = await order_of(firm, sale)
    await firm.trading.statements.settle_order(OPERATOR, order.id)
    owed = await firm.owed(order.id)
    assert owed["cheap-co"] == 50 * 1200 + 50 * 900 + 2 * 373  # availability: 50 kWh × 7.46
    assert owed["marginal-co"] == 25 * 1200 + 10 * 900 + 187 + 75  # at half rate above 1,000, and in full
    assert owed["dear-co"] == 0
    assert owed[None] == owed["cheap-co"] + owed["marginal-co"]
    with pytest.raises(Conflict, match="cannot be cancelled"):
        await firm.trading.orders.cancel(OPERATOR, order.id)


async def test_bad_auctions_and_bids_are_refused_by_field(firm):
    await firm.add_site("a", live=False)
    await firm.add_site("spare", live=False, role="reserve")
    with pytest.raises(Invalid, match="gate_closure: is 2017-07-19 15:00"):
        await auction(firm, "day-ahead")
    with pytest.raises(Invalid, match=r"curve: .* falling price"):
        await auction(firm, curve=[{"up_to": 0.5, "price": 1}, {"up_to": 1, "price": 2}])
    sale = await auction(firm)
    for site, offers, field in [
        ("a", [(60, 1), (60, 2, at(14))], "offers.1.kw"),
        ("a", [(60, 1, at(14, 15))], "offers.0.start"),
        ("spare", [(60, 1)], "site_id"),
    ]:
        with pytest.raises(Invalid) as refusal:
            await bid(firm, sale, site, *offers)
        assert list(refusal.value.errors) == [field]
    await bid(firm, sale, "a", (60, 1))
    await firm.trading.spot.withdraw_bid(OPERATOR, sale.id, "a")
    await firm.clock.advance_to(at(13))
    assert (await firm.trading.spot.auction(OPERATOR, sale.id)).results[0].price is None
    assert not (await firm.trading.orders.search(OPERATOR)).items


async def test_two_auctions_never_buy_or_pay_for_the_same_half_hour_twice(firm):
    await firm.add_site("won", live=False)
    await firm.add_site("lost", live=False)
    early, late = await auction(firm, "day-ahead", 100, gate_closure=at(12, 55)), await auction(firm)
    for sale in (early, late):
        await bid(firm, sale, "won", (100, 100))
        await bid(firm, sale, "lost", (100, 900))
    await firm.clock.advance_to(at(16))

    won, lost = await firm.trading.spot.bids(OPERATOR, late.id)
    assert (len(won.void_offers), won.awards, len(lost.awards)) == (2, (), 2)
    lines = [
        (statement.subject, line.amount)
        for statement in await firm.trading.statements.search(OPERATOR, customer_id="lost-co")
        for line in statement.lines
        if line.label == "Availability"
    ]
    assert lines == [((await order_of(firm, early)).id, 410)] * 2  # 50 × 7.46 × 1.1 for entering both


async def test_a_reliability_order_takes_over_a_site_without_paying_its_kwh_twice(firm):
    plant = await firm.add_site("a")
    await firm.register(100)
    sale = await auction(firm)
    await bid(firm, sale, "a", (40, 1000))
    await firm.clock.advance_to(at(13))
    mandatory = await firm.order(at(14, 30))
    await firm.clock.advance_to(at(15, 35))
    spot = await order_of(firm, sale)
    for order in (spot, mandatory):
        await firm.trading.statements.settle_order(OPERATOR, order.id)
    assert plant.told == [(at(14), 40), (at(14, 30), 100), (at(15, 30), 0)]
    assert (await firm.owed(spot.id))["a-co"] == 20 * 1000 + 2 * 149
    assert (await firm.owed(mandatory.id))["a-co"] == 100 * 100


async def test_a_forward_program_fills_up_and_pays_its_rate_with_a_reserve_standing_in(sqlite):
    async with Aggregator(sqlite, settle_after="PT5M") as firm:
        eager, quitter = await firm.add_site("a"), await firm.add_site("b")
        await firm.add_site("spare", role="reserve")
        eager.obedience, quitter.answer = 1.05, Opt.OUT
        forward = firm.trading.forward
        new = NewForwardProgram(
            name="July", start=at(14), end=at(15), target_kw=130, rate=600, closes_at=at(13)
        )
        program = await forward.open_program(OPERATOR, new)
        await forward.pledge(OPERATOR, program.id, "a", 100)
        with pytest.raises(Invalid, match="from 0 to 30"):
            await forward.pledge(OPERATOR, program.id, "b", 31)
        await forward.pledge(OPERATOR, program.id, "b", 30)
        await firm.clock.advance_to(at(14) + 1.1 * HOUR)

        with pytest.raises(Conflict, match="closed"):
            await forward.pledge(OPERATOR, program.id, "b", 0)
        owed = await firm.owed((await order_of(firm, program)).id)
        assert owed == {None: 78_000, "a-co": 60_000, "b-co": 0, "spare-co": 18_000}
