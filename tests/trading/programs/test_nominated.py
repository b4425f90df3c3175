"""The US programs in the server. Each site's usual load is 500 kW, and each amount is worked out by hand."""

from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from aggregator import HOUR, OPERATOR, Aggregator, series
from money_rig import PRICES, add_sites, codes, held
from nominated_rig import DAY, EAST, QUIET, WEST, create, dollars, local, meter, nominate, skip_to

from negawatt.trading import (
    Caller,
    Invalid,
    NewContract,
    NewNomination,
    NewResource,
    ProgramChange,
)
from negawatt.vtn import Conflict


@pytest.fixture
async def firm(sqlite):
    async with Aggregator(sqlite, start=local(7, 20), **QUIET) as firm:
        yield firm


async def test_capacity_bidding_pays_each_month_by_its_bands_once_it_has_a_price(firm):
    await add_sites(firm, "a", "b", "left-out")
    await create(firm, "cbp", "us-pge-cbp", price="0.10")
    with pytest.raises(Invalid, match="no nomination for 2017-07"):
        await firm.order(local(7, 20, 16), program_id="cbp")
    await nominate(firm, "cbp", "2017-07", sites_kw={"a": 60, "b": 40})
    await nominate(firm, "cbp", "2017-08", kw=150)
    order = await firm.order(local(7, 20, 16), 2, program_id="cbp")
    assert [(each.site_id, each.blocks[0].kw) for each in await firm.parts(order)] == [("a", 60), ("b", 40)]
    with pytest.raises(Conflict, match="now stands"):
        await nominate(firm, "cbp", "2017-07")
    await meter(firm, order.start, a=[440, 440], b=[460, 495])
    assert await firm.owed(order.id) == dollars("16.50", a="12", b="4.50")

    await skip_to(firm, local(9, 5))
    assert codes((await held(firm, "2017-07/cbp"))[None]) == ["no-price"]
    prices = {"capacity": {"prices": {"2017-07": "22.40", "2017-08": 10}}}
    await firm.trading.programs.change(OPERATOR, "cbp", ProgramChange(rules=prices))
    await firm.clock.settle()
    # The hours earn 1 and 0.5, so the month pays 75%. The loss is all b's.
    assert await firm.owed("2017-07/cbp") == dollars("1680", a="1344", b="336")
    me = Caller(name="ann", role="participant", customer_id="a-co")
    (own,) = await firm.trading.statements.search(me, subject="2017-07/cbp")
    assert "0.75" not in own.model_dump_json()
    assert await firm.owed("2017-08/cbp") == dollars("1500", a=500, b=500, **{"left-out": 500})

    again = ProgramChange(effective=date(2017, 1, 1), rules={"capacity": {"prices": {"2017-07": 99}}})
    await firm.trading.programs.change(OPERATOR, "cbp", again)
    status, issued = await firm.call("POST", "/resources/pool/months/2017-07/close?program_id=cbp")
    assert (status, issued["items"], await held(firm)) == (200, [], {})


async def test_a_site_in_two_programs_is_asked_once_and_paid_once_for_each_kwh(firm):
    await add_sites(firm, "a")
    await create(firm, "cbp", "us-pge-cbp", price="0.10", rules={"capacity": {"price": 7}})
    await create(firm, "elrp", "us-ca-elrp")
    await nominate(firm, "cbp", "2017-07", kw=60)
    for effective, price in ((date(2017, 9, 1), 1000), (date(2017, 1, 1), 10)):  # the last one entered holds
        change = ProgramChange(effective=effective, rules={"capacity": {"prices": {"2017-07": price}}})
        await firm.trading.programs.change(OPERATOR, "cbp", change)
    bid, emergency = [await firm.order(local(7, 20, 16), program_id=id) for id in ("cbp", "elrp")]
    await firm.clock.settle()
    for order in (bid, emergency):
        event = await firm.vtn.get_event((await firm.parts(order))[-1].id)
        assert [each.value for each in event.event.signal("LOAD_DISPATCH").intervals] == [-100]
    await meter(firm, bid.start, a=[400])
    assert [(await firm.owed(order.id))["a-co"] for order in (bid, emergency)] == [6, 40 * 2]
    await skip_to(firm, local(8, 5))
    assert await firm.owed("2017-07/cbp") == dollars(630, a=630)


async def test_con_edison_needs_its_notice_and_carries_its_factor_into_a_quiet_month(firm):
    await add_sites(firm, "a")
    await create(firm, "csrp", "us-coned-csrp")
    for month in ("2017-07", "2017-08"):
        await nominate(firm, "csrp", month)
    with pytest.raises(Invalid, match="1260 minutes' notice"):
        await firm.order(local(7, 20, 14, EAST), program_id="csrp")
    order = await firm.order(local(7, 21, 14, EAST), 2, program_id="csrp")
    await meter(firm, order.start, a=[410, 430])
    await skip_to(firm, local(9, 5))
    assert [(await firm.owed(id))["a-co"] for id in (order.id, "2017-07/csrp", "2017-08/csrp")] == [
        80,
        400,
        400,
    ]


async def test_a_battery_season_is_paid_once_on_the_mean_of_its_events(firm):
    await add_sites(firm, "a", kw=10, usual_kw=0)
    await create(firm, "cs", "us-connected-solutions")
    for month, output_kw in ((7, 8), (8, 5)):
        await nominate(firm, "cs", f"2017-0{month}")
        order = await firm.order(local(month, 24, 15, EAST), program_id="cs")
        await meter(firm, order.start, 0, a=[output_kw])
    await skip_to(firm, local(10, 5))
    months = [
        each for each in await firm.trading.statements.search(OPERATOR, customer_id="a-co") if each.total
    ]
    assert [(each.subject, each.total) for each in months] == [("2017-09/cs", Decimal("6.5") * 400)]


async def test_a_korean_and_a_us_program_keep_their_own_clocks_through_a_change(sqlite):
    korea = {"price": 100, "changes": {"capacity": {"prices": PRICES}}}
    async with Aggregator(sqlite, start=local(11, 3), reliability=korea, **QUIET) as firm:
        # The load is 500 kW from 16:00 to 17:00 in California, and else 300. Clocks go back on the 5th.
        hours = [local(10, 10) + n * HOUR for n in range(28 * 24 + 1)]
        load_kw = [500 if each.astimezone(WEST).hour == 16 else 300 for each in hours]
        await add_sites(firm, "a", history=series(hours[0], load_kw[: 24 * 24]))
        await firm.register(100, "2017-11-01")
        await create(firm, "elrp", "us-ca-elrp", limits={"months": [10, 11]})
        with pytest.raises(Invalid, match="within 16:00-21:00"):  # the same time in UTC as before the change
            await firm.order(local(11, 3, 16) + 3 * DAY, program_id="elrp")
        us = await firm.order(local(11, 6, 16), program_id="elrp")
        korean = await firm.order(datetime(2017, 11, 7, 14, tzinfo=ZoneInfo("Asia/Seoul")))
        await skip_to(firm, hours[-1] + HOUR)
        for order, kw in ((us, 420), (korean, 200)):
            load_kw[hours.index(order.start)] = kw
        await firm.trading.metering.import_history(OPERATOR, "a", series(hours[0], load_kw))
        await skip_to(firm, local(12, 5))

        statements = await firm.trading.statements.search(OPERATOR, customer_id="a-co")
        assert {(each.subject, each.currency, each.total) for each in statements if each.total} == {
            (us.id, "USD", 80 * 2),
            (korean.id, "KRW", 100 * 100),
            ("2017-11", "KRW", 100 * 1000),
        }


async def test_what_cannot_be_nominated_is_refused_and_a_customer_sees_only_its_own(firm):
    await add_sites(firm, "a", "b")
    await add_sites(firm, "spare", role="reserve")
    for id, preset in (("cbp", "us-pge-cbp"), ("csrp", "us-coned-csrp")):
        await create(firm, id, preset)
    await nominate(firm, "csrp", "2017-08", sites_kw={"a": 70, "b": 10})
    for program_id, month, amounts, fault in [
        ("cbp", "2017-08", {"sites_kw": {"a": 31}}, "above the 30 kW"),
        ("cbp", "2017-08", {"kw": 121}, "above the 120 kW"),
        ("cbp", "2017-08", {"sites_kw": {"spare": 1}}, "no primary contract"),
        ("cbp", "2017-11", {}, "outside the season"),
        ("cbp", "2017-06", {}, "has ended"),
        ("cbp", "August", {}, "written as"),
        ("spot", "2017-08", {}, "takes no nominations"),
    ]:
        with pytest.raises((Invalid, Conflict), match=fault):
            await nominate(firm, program_id, month, **amounts)
    with pytest.raises(Invalid, match="above the 80 kW"):
        await firm.order(local(8, 1, 12), program_id="csrp", kw=81)

    customer = Caller(name="bea", role="participant", customer_id="b-co")
    (seen,) = await firm.trading.nominations.search(customer, "csrp")
    assert (seen.kw, seen.sites_kw) == (10, {"b": 10})
    assert (await firm.call("DELETE", "/market-programs/csrp/nominations/2017-08/pool"))[0] == 204
    _, nomination = await firm.call("PUT", "/market-programs/cbp/nominations/2017-08/pool", json={})
    assert nomination["sites_kw"] == {"a": 100, "b": 100}


async def test_con_edisons_factor_carries_over_the_winter_and_follows_late_data(firm):
    await add_sites(firm, "a", end="2019-01-01")
    await create(firm, "csrp", "us-coned-csrp")
    for month in ("2017-07", "2018-05"):
        await nominate(firm, "csrp", month)
    order = await firm.order(local(7, 21, 14, EAST), program_id="csrp")
    await meter(firm, order.start, a=[460])
    await skip_to(firm, datetime(2018, 6, 5, tzinfo=UTC))
    assert await firm.owed("2018-05/csrp") == dollars(200, a=200)
    await firm.trading.metering.import_history(OPERATOR, "a", series(order.start, [440]))
    await skip_to(firm, firm.clock.now() + 2 * HOUR)
    assert await firm.owed("2018-05/csrp") == dollars(300, a=300)


@pytest.mark.parametrize("last", [8, 10])
async def test_a_season_whose_end_moves_is_paid_exactly_once(firm, last):
    await add_sites(firm, "a", kw=10, usual_kw=0)
    await create(firm, "cs", "us-connected-solutions")
    await nominate(firm, "cs", "2017-07")
    order = await firm.order(local(7, 24, 15, EAST), program_id="cs")
    await meter(firm, order.start, 0, a=[8])
    limits, first = {"months": list(range(6, last + 1))}, date(2017, min(last, 9), 1)
    with pytest.raises(Invalid, match=f"paid {'twice' if last == 10 else 'in no month'}"):
        await firm.trading.programs.change(
            OPERATOR, "cs", ProgramChange(effective=first + DAY, limits=limits)
        )
    await firm.trading.programs.change(OPERATOR, "cs", ProgramChange(effective=first, limits=limits))
    await skip_to(firm, local(11, 5))
    paid = [e for e in await firm.trading.statements.search(OPERATOR, customer_id="a-co") if e.total]
    assert [(each.subject, each.total) for each in paid] == [(f"2017-{last:02}/cs", 3200)]
    assert (await firm.call("PATCH", "/market-programs/cs", json={"limits": {"months": [9, 8, 7]}}))[0] == 422
    with pytest.raises(Invalid, match="paid twice"):
        later = ProgramChange(effective=date(2017, 11, 1), limits={"months": [6, 7, 8, 9, 10, 11]})
        await firm.trading.programs.change(OPERATOR, "cs", later)


async def test_no_capacity_is_paid_before_a_program_begins_or_twice_for_a_site_that_moves(firm):
    await add_sites(firm, "a", end="2017-08-16")
    await firm.trading.portfolio.add_resource(OPERATOR, NewResource(id="next", name="Next"))
    terms = {"start": "2017-08-16", "end": "2018-01-01", "entry_test_waiver": "a test"}
    await firm.trading.portfolio.add_contract(
        OPERATOR, NewContract(site_id="a", resource_id="next", capacity_kw=100, **terms)
    )
    await create(firm, "cbp", "us-pge-cbp", effective=date(2017, 8, 1))
    with pytest.raises(Invalid, match="before cbp begins"):
        await nominate(firm, "cbp", "2017-07")
    await nominate(firm, "cbp", "2017-08", kw=70)
    with pytest.raises(Invalid, match="above the 30 kW"):
        await firm.trading.nominations.submit(OPERATOR, "cbp", "2017-08", "next", NewNomination(kw=31))
    assert (await nominate(firm, "cbp", "2017-08")).kw == 100
