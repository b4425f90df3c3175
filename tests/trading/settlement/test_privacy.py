"""Of two customers in one resource, neither can work out the other's load or pay."""

import json
import re
from decimal import Decimal

from aggregator import HOUR, OPERATOR, Aggregator, at
from money_rig import CAPACITY, add_sites, july, load, play

from negawatt.trading import Caller, NewAuction, NewBid, NewForwardProgram

ME = Caller(name="me", role="participant", customer_id="mine-co")


async def test_a_customer_sees_the_same_whatever_the_other_delivers(tmp_path):
    """Each kWh is paid alike here, so nothing of its own depends on the other's."""
    seen = []
    for rivals_kw in (417, 388):
        async with Aggregator(tmp_path / f"{rivals_kw}.db", reliability=CAPACITY) as firm:
            trading = firm.trading
            await add_sites(firm, "mine", "rival", kw=200)
            await firm.register(400)
            sale = NewAuction(market="hour-ahead", start=at(20), end=at(21), reference_kw=5000)
            ahead = NewForwardProgram(
                name="F", start=at(40), end=at(41), target_kw=900, rate=1, closes_at=at(30)
            )
            await trading.spot.open_auction(OPERATOR, sale)
            await trading.forward.open_program(OPERATOR, ahead)
            for site, kw in (("mine", 60), ("rival", 500 - rivals_kw)):
                await trading.spot.bid(OPERATOR, "auction-1", site, NewBid(offers=[{"kw": kw, "price": 90}]))
                await trading.forward.pledge(OPERATOR, "forward-1", site, kw)
            order = await play(firm, {"mine": 440, "rival": rivals_kw})
            await load(firm, "mine", at(14), 430)
            await firm.clock.advance_to(at(19, 30))

            statements = list(await trading.statements.search(ME))
            assert [each.total for each in statements] == [1000, 6000]
            answers = [
                *statements,
                await trading.statements.monthly(ME, "mine-co", "2017-07"),
                await trading.statements.settlement(ME, order.id),
                await trading.orders.performance(ME, order.id),
                await trading.overview.get(ME),
                *await trading.orders.search(ME),
                *await trading.spot.auctions(ME),
                *await trading.forward.programs(ME),
            ]
            auction = answers[-2].model_dump(mode="json")
            assert [result["cleared_kw"] for result in auction["results"]] == [60, 60]
            seen.append([each.model_dump(mode="json") for each in answers])
            seen[-1].append(await trading.statements.csv(ME, statements[0].id))
            whole = await trading.statements.get(OPERATOR, statements[0].id)
            assert "resource_amount" in whole.lines[0].inputs
    assert seen[0] == seen[1]


async def test_a_months_lines_still_add_up_without_the_resources_totals(sqlite):
    async with Aggregator(sqlite, reliability=CAPACITY) as firm:
        await add_sites(firm, "mine", kw=70)
        await add_sites(firm, "rival", kw=333)
        await firm.register(403)
        await play(firm, {"mine": 480, "rival": 300})
        await firm.restart(at(0, day=july(31)) + 5 * 24 * HOUR - firm.clock.now())
        (month,) = await firm.trading.statements.search(ME, subject="2017-07")
        assert not re.search(r"resource_(?!id)|403|333", json.dumps(month.model_dump(mode="json")))
        basic, penalty = month.lines
        assert (basic.formula, basic.inputs) == (
            "site_capacity_kw × rate",
            {"site_capacity_kw": "70", "rate": "1000"},
        )
        assert penalty.amount == Decimal(penalty.inputs[penalty.formula]) < 0
