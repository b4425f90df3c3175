"""Rules of payment that a small slip in the code would break without any other test noticing."""

from datetime import date

from aggregator import OPERATOR, SLOT, at, series

AUGUST = at(0, day=date(2017, 8, 1))


async def close_july(firm):
    await firm.clock.advance_to(AUGUST)
    statements = await firm.trading.statements.close_month(OPERATOR, "pool", "2017-07")
    return {each.customer_id: each for each in statements}


async def meter_by_file(firm, load):
    """Let site "a" accept its events, and then take its load from a file."""
    await firm.clock.advance_to(at(13))
    await firm.stop_plants()
    await firm.trading.metering.import_history(OPERATOR, "a", load)
    await firm.clock.advance_to(at(17))


async def test_the_basic_payment_goes_to_regular_sites_and_not_to_reserves(firm):
    await firm.add_site("a", 60, live=False)
    await firm.add_site("b", 40, live=False)
    await firm.add_site("standby", 500, live=False, role="reserve")
    await firm.register(100)
    paid = await close_july(firm)
    assert set(paid) == {None, "a-co", "b-co"}
    assert abs(paid["a-co"].total * 2 - paid["b-co"].total * 3) <= 3


async def test_a_registration_is_paid_up_to_the_day_before_its_end(firm):
    await firm.add_site("a", live=False)
    await firm.register(100, start="2017-07-03", end="2017-07-27")  # from a Monday to a Thursday
    (line,) = (await close_july(firm))[None].lines
    assert line.inputs["days_taken_part"] == "18"


async def test_an_hour_that_is_mostly_unmetered_earns_nothing_by_itself(firm):
    await firm.add_site("a")
    await firm.register(100)
    order = await firm.order()
    await meter_by_file(firm, series(at(14), [400] * 5, SLOT))
    assert not any((await firm.owed(order.id)).values())


async def test_the_minutes_of_an_emergency_are_taken_out_of_the_order_beneath_it(firm):
    await firm.add_site("a", direct_control=True)
    await firm.register(100)
    order = await firm.order()
    await firm.order(start=at(14, 30), hours=0.5, kind="emergency")
    await meter_by_file(firm, series(at(14), [400]))
    assert (await firm.owed(order.id))[None] == 50 * 100
