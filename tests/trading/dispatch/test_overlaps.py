"""Two orders on one site: it is asked the larger amount, each counts all of it, and each kWh is paid once."""

import contextlib
import sqlite3
from itertools import pairwise

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, SLOT, at, series

from negawatt.schemas import Opt


async def requested_and_delivered(firm, order):
    overall = (await firm.trading.orders.performance(OPERATOR, order.id)).total.overall
    return round(overall.requested_kwh), round(overall.reduction_kwh)


async def paid(firm, *orders):
    for order in orders:
        await firm.trading.statements.settle_order(OPERATOR, order.id)
    return [(await firm.owed(order.id))["a-co"] for order in orders]


def changes(plant):
    told = [(at(0), 0), *plant.told]
    return [new for old, new in pairwise(told) if new[1] != old[1]]


@pytest.fixture
async def plant(firm):
    plant = await firm.add_site("a", direct_control=True)
    await firm.register(100)
    return plant


@pytest.mark.parametrize("emergency_first", [False, True])
async def test_a_small_emergency_lowers_neither_the_ask_nor_the_order(firm, plant, emergency_first):
    if emergency_first:
        emergency = await firm.order(kind="emergency", kw=1)
        await firm.clock.advance_to(at(12, 58))
    ordered = await firm.order()
    if not emergency_first:
        emergency = await firm.order(kind="emergency", kw=1)
    await firm.clock.advance_to(at(15, 5))

    assert changes(plant) == [(at(14), 100), (at(15), 0)]
    assert await requested_and_delivered(firm, ordered) == (100, 100)
    assert await paid(firm, emergency, ordered) == [1 * 2000, 99 * 100]


async def test_a_large_emergency_pays_for_its_time_and_the_order_is_still_delivered(firm, plant):
    ordered = await firm.order(kw=60)
    emergency = await firm.order(at(14, 30), kind="emergency", kw=90)
    await firm.clock.advance_to(at(15, 35))

    assert changes(plant) == [(at(14), 60), (at(14, 30), 90), (at(15, 30), 0)]
    assert await requested_and_delivered(firm, ordered) == (60, 30 + 45)
    assert await paid(firm, emergency, ordered) == [90 * 2000, 30 * 100]


async def test_the_emergency_falls_back_to_its_own_amount_when_the_other_order_ends(firm, plant):
    ordered = await firm.order()
    await firm.order(kind="emergency", kw=10)
    await firm.clock.advance_to(at(14, 22))
    await firm.trading.orders.cancel(OPERATOR, ordered.id)
    await firm.clock.advance_to(at(15, 5))
    assert [kw for _, kw in changes(plant)] == [100, 10, 0]


async def test_a_site_that_declines_the_order_is_left_with_the_emergency_alone(firm, plant):
    ordered = await firm.order()
    emergency = await firm.order(kind="emergency", kw=10)
    await firm.clock.advance_to(at(13, 10))
    plant.ven.opt_out((await firm.parts(ordered))[0].id)
    await firm.clock.advance_to(at(15, 5))
    assert changes(plant) == [(at(14), 10), (at(15), 0)]
    assert await paid(firm, emergency, ordered) == [10 * 2000, 0]


async def test_a_site_that_declines_the_emergency_is_paid_in_full_by_the_order(firm, plant):
    ordered = await firm.order()
    await firm.clock.advance_to(at(13))
    plant.answer = Opt.OUT
    emergency = await firm.order(kind="emergency", kw=40)
    await firm.clock.advance_to(at(15, 5))
    assert await paid(firm, emergency, ordered) == [0, 100 * 100]


async def test_swings_from_slot_to_slot_move_no_money_between_the_orders(firm, plant):
    ordered, emergency = await firm.order(), await firm.order(kind="emergency", kw=80)
    await firm.clock.advance_to(at(13))
    await firm.stop_plants()
    await firm.clock.advance_to(at(15, 5))
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(14), [450, 370] * 6, SLOT))
    assert await paid(firm, emergency, ordered) == [80 * 2000, 10 * 100]


async def test_two_orders_of_the_first_release_settle_as_they_were_sent(firm, plant, sqlite):
    ordered, emergency = await firm.order(), await firm.order(at(14, 30), kind="emergency", kw=10)
    await firm.clock.advance_to(at(13))
    await firm.stop_plants()
    with contextlib.closing(sqlite3.connect(sqlite)) as file, file:
        file.execute(
            "UPDATE trading_orders SET document = json_remove(document, '$.rulebook_id', '$.program_id')"
        )
    await firm.restart(3 * HOUR - 30 * MINUTE)
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(14), [400, 490, 490], 30 * MINUTE))
    assert await requested_and_delivered(firm, ordered) == (50, 50)
    assert await paid(firm, emergency, ordered) == [10 * 2000, 50 * 100]
