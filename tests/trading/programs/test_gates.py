"""What may happen at the last moment of an auction or a forward program."""

from datetime import timedelta

import pytest
from aggregator import MINUTE, OPERATOR, at

from negawatt.trading import Caller, NewAuction, NewBid, NewForwardProgram
from negawatt.vtn import Conflict, NotFound

SECOND = timedelta(seconds=1)
BID = NewBid(offers=[{"kw": 70, "price": 120}])


@pytest.fixture
async def auction(firm):
    await firm.add_site("a", live=False)
    new = NewAuction(market="hour-ahead", start=at(15), end=at(16, 30), reference_kw=400)
    return await firm.trading.spot.open_auction(OPERATOR, new)


async def test_an_auction_clears_at_its_gate_and_not_before(firm, auction):
    spot = firm.trading.spot
    await firm.clock.advance_to(auction.gate_closure - SECOND)
    await spot.bid(OPERATOR, auction.id, "a", BID)
    await firm.clock.advance(SECOND)
    assert (await spot.auction(OPERATOR, auction.id)).status == "cleared"


async def test_the_gate_is_shut_on_time_even_if_clearing_is_late(firm, auction, monkeypatch):
    monkeypatch.setattr(firm.clock, "now", lambda: auction.gate_closure)  # no timer fires
    with pytest.raises(Conflict, match="closed at"):
        await firm.trading.spot.bid(OPERATOR, auction.id, "a", BID)


async def test_a_forward_program_takes_no_pledge_at_its_closing_time(firm, monkeypatch):
    await firm.add_site("a", live=False)
    new = NewForwardProgram(name="Late", start=at(18), end=at(19), target_kw=90, rate=500, closes_at=at(16))
    program = await firm.trading.forward.open_program(OPERATOR, new)
    monkeypatch.setattr(firm.clock, "now", lambda: at(16))
    with pytest.raises(Conflict):
        await firm.trading.forward.pledge(OPERATOR, program.id, "a", 50)


async def test_after_an_outage_only_periods_still_to_come_are_awarded(firm, auction):
    await firm.trading.spot.bid(OPERATOR, auction.id, "a", BID)
    await firm.restart(down_for=at(15, 30) + MINUTE - firm.clock.now())
    (bid,) = await firm.trading.spot.bids(OPERATOR, auction.id)
    assert [award.start for award in bid.awards] == [at(16)]


async def test_an_idempotency_key_belongs_to_its_caller(firm, auction):
    await firm.trading.spot.bid(OPERATOR, auction.id, "a", BID, key="same")
    stranger = Caller(name="stranger", role="participant", customer_id="z-co")
    with pytest.raises(NotFound):
        await firm.trading.spot.bid(stranger, auction.id, "a", BID, key="same")
