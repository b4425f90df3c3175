"""A season's mistakes and bad luck. Each site's usual load is 500 kW, and amounts are worked out by hand."""

from datetime import date
from decimal import Decimal

import pytest
from aggregator import HOUR, OPERATOR, Aggregator, series
from money_rig import add_sites, latest
from nominated_rig import QUIET, create, dollars, local, meter, nominate, skip_to

from negawatt.trading import Invalid, NewContract


@pytest.fixture
async def firm(sqlite):
    async with Aggregator(sqlite, start=local(7, 20), **QUIET) as firm:
        yield firm


TEN_A_KW = {"price": 0, "rules": {"capacity": {"price": 10}}}


async def change(firm, id, **terms):
    return await firm.call("PATCH", f"/market-programs/{id}", json=terms)


async def test_a_site_that_leaves_costs_the_others_nothing_and_its_debt_is_named(firm):
    await add_sites(firm, "a")
    await add_sites(firm, "gone", end="2017-08-11")
    await create(firm, "cbp", "us-pge-cbp", **TEN_A_KW)
    await nominate(firm, "cbp", "2017-07", sites_kw={"gone": 10})
    await nominate(firm, "cbp", "2017-08", sites_kw={"a": 69, "gone": 31})
    failed = await firm.order(local(7, 20, 16), program_id="cbp")
    await meter(firm, failed.start, gone=[505])
    order = await firm.order(local(8, 15, 16), program_id="cbp")
    await meter(firm, order.start, a=[432])
    await skip_to(firm, local(9, 5))
    assert await firm.owed("2017-07/cbp") == dollars(-60, gone=-60)
    # 68% earns half. Of the 32 kWh short, 1 is a's and 31 nobody's. The other site is paid for 10 days.
    assert await firm.owed("2017-08/cbp") == dollars(500, a=Decimal("690") - Decimal("15.62"), gone=100)

    status, batch = await firm.call("POST", "/payouts", json={})
    assert (status, batch["total"]) == (201, "714.38")
    assert (await firm.call("POST", f"/payouts/{batch['id']}/payment", json={"reference": " "}))[0] == 422
    await firm.call("POST", f"/payouts/{batch['id']}/payment", json={"reference": "wire-1"})
    await firm.trading.metering.import_history(OPERATOR, "a", series(order.start, [441]))  # 59% earns -0.01
    await skip_to(firm, firm.clock.now() + 2 * HOUR)
    _, due = await firm.call("GET", "/amounts-due")
    assert due["items"][0]["debts"] == {"a-co": "-230.72"}  # its loss is now 10/41 of 1,010
    (energy, *_) = await firm.trading.statements.search(OPERATOR, subject=order.id)
    assert b"2017-08-15T16:00:00-07:00" in (await firm.call("GET", f"/statements/{energy.id}/csv"))[1]


async def test_an_order_for_picked_sites_is_measured_against_their_nomination(firm):
    await add_sites(firm, "a", "b")
    await create(firm, "cbp", "us-pge-cbp", **TEN_A_KW)
    for month in ("2017-07", "2017-08"):
        await nominate(firm, "cbp", month, sites_kw={"a": 60, "b": 40})
    picked = await firm.order(local(7, 20, 16), program_id="cbp", site_ids=["a"])
    await meter(firm, picked.start, a=[452])
    too_little = await firm.order(local(8, 15, 16), program_id="cbp", kw=50)
    await meter(firm, too_little.start, a=[470], b=[480])
    await skip_to(firm, local(9, 5))
    assert await firm.owed("2017-07/cbp") == dollars(880, a=480, b=400)
    # Both did as they were asked, so the operator's mistake is the aggregator's loss.
    assert await firm.owed("2017-08/cbp") == dollars(-100, a=600, b=400)


async def test_a_site_that_makes_itself_unavailable_bears_the_loss(firm):
    await add_sites(firm, "a", "away")
    await create(firm, "cbp", "us-pge-cbp", **TEN_A_KW)
    await nominate(firm, "cbp", "2017-07", sites_kw={"a": 80, "away": 20})
    await firm.vtn.cancel_registration("away")
    order = await firm.order(local(7, 20, 16), program_id="cbp")
    assert [each.site_id for each in await firm.parts(order)] == ["a"]
    await meter(firm, order.start, a=[420])
    await skip_to(firm, local(8, 5))
    assert await firm.owed("2017-07/cbp") == dollars(800, a=800, away=0)


async def test_nominations_close_at_the_deadline_and_share_no_kw_with_a_registration(firm):
    await add_sites(firm, "a", "b")
    await create(firm, "cbp", "us-pge-cbp", limits={"nomination_notice": "P12D"})
    august = "/market-programs/cbp/nominations/2017-08/pool"
    status, refusal = await firm.call("PUT", august, json={})
    assert (status, "closed at 2017-07-20 00:00" in refusal["detail"]) == (409, True)
    await nominate(firm, "cbp", "2017-08", kw=10, late_reason="sent by e-mail in time")
    assert (await firm.call("DELETE", august))[0] == 409
    assert (await firm.call("DELETE", august, params={"late_reason": "agreed"}))[0] == 204

    await nominate(firm, "cbp", "2017-09", sites_kw={"a": 70})
    with pytest.raises(Invalid, match="takes 31 kW of a, whose nominations for 2017-09 leave 30 kW"):
        await firm.register(62)
    await firm.register(60, end="2017-10-01")
    assert (await nominate(firm, "cbp", "2017-09")).sites_kw == {"a": 70, "b": 70}
    assert (await nominate(firm, "cbp", "2017-10")).kw == 200


async def test_terms_that_would_unpay_or_redenominate_what_is_sold_are_refused(firm):
    await add_sites(firm, "a")
    await create(firm, "cbp", "us-pge-cbp", **TEN_A_KW)
    await nominate(firm, "cbp", "2017-09")
    for terms, fault in [
        ({"currency": "EUR"}, "has capacity for 2017-09 in USD"),
        ({"currency": "eur"}, "three capitals"),
        ({"rules": {"capacity": None}}, "paid by the month, and would be unpaid"),
        ({"limits": {"months": [7, 8]}}, "would be unpaid"),
        ({"rules": {"capacity": {"performance": {"paid_each": "season"}}}}, "would be paid by the season"),
        ({"currency": "EUR", "effective": "2018-02-02"}, "on a month's first day"),
        ({"baseline_rules": {"kep": 3}}, "kep: unknown key"),
    ]:
        status, refusal = await change(firm, "cbp", **terms)
        assert (status, fault in str(refusal)) == (422, True), refusal
    assert (await change(firm, "cbp", effective="2017-10-01", rules={"capacity": None}))[0] == 200

    yen = await create(firm, "tokyo", "us-coned-csrp", currency="JPY", price=30)
    assert (yen.price, yen.rules["smallest_unit"], "price" in yen.rules["capacity"]) == (30, "1", False)
    _, euro = await change(firm, "tokyo", currency="EUR", rules={"capacity": {"price": 4}})
    assert (euro["price"], euro["rules"]["smallest_unit"]) == (None, "0.01")
    await nominate(firm, "tokyo", "2017-07")
    await skip_to(firm, local(8, 5))
    paid = await latest(firm, "a-co")  # the first month goes by the terms with which the program began
    assert (paid.currency, str(paid.total)) == ("EUR", "400.00")


async def test_a_program_changes_its_baseline_and_a_customer_declines_the_adjustment(firm):
    history = series(local(6, 29), [500] * 20 * 24 + [100] * 24 + [600] * 24)  # the day before is a low one
    await add_sites(firm, "a", history=history)
    await add_sites(firm, "declines", history=history, declines_adjustment=True)
    await create(firm, "own", "us-ca-elrp", baseline_rules={"keep": 2, "of": 2, "min_days": 1})
    await firm.clock.advance_to(local(7, 21))

    async def baseline_kwh(site):
        span = {
            "start": local(7, 20, 16).isoformat(),
            "end": local(7, 20, 17).isoformat(),
            "program_id": "own",
        }
        _, found = await firm.call("GET", f"/sites/{site}/baseline", params=span)
        return found["periods"][0]["baseline_kwh"]

    assert [await baseline_kwh(site) for site in ("a", "declines")] == [300 * 1.4, 300]
    _, other = await change(firm, "own", baseline="pjm-4-of-5")
    assert other["baseline_rules"] == {}


async def test_the_entry_test_goes_by_the_method(firm):
    await add_sites(firm, "a", history=series(local(3, 1), [500] * 140 * 24), end="2017-08-01")
    assert (await firm.trading.portfolio.entry_test(OPERATOR, "a", method="pjm-4-of-5")).limit == 0.2
    terms = {
        "site_id": "a",
        "resource_id": "pool",
        "capacity_kw": 5,
        "start": "2017-08-01",
        "end": "2018-01-01",
    }
    battery = NewContract(**terms, baseline_method="metered-output")
    assert (await firm.trading.portfolio.add_contract(OPERATOR, battery)).entry_test is None


async def test_the_entry_test_keeps_the_calendar_of_the_program_with_its_baseline(firm):
    await add_sites(firm, "a", history=series(local(3, 1), [500] * 140 * 24))

    async def tests_july_4():
        test = await firm.trading.portfolio.entry_test(OPERATOR, "a", method="pge-10-in-10")
        return date(2017, 7, 4) in test.by_day

    assert await tests_july_4()
    await create(firm, "cbp", "us-pge-cbp")
    assert not await tests_july_4()


async def test_a_site_that_was_not_picked_keeps_its_factor_unless_the_whole_nomination_was_ordered(firm):
    await add_sites(firm, "a", "b")
    await create(firm, "csrp", "us-coned-csrp", limits={"notice": "PT0S"})
    for month in ("2017-07", "2017-08"):
        await nominate(firm, "csrp", month, sites_kw={"a": 60, "b": 40})
    for start, kw in ((local(7, 20, 12), 100), (local(8, 15, 12), None)):
        await firm.order(start, program_id="csrp", site_ids=["a"], kw=kw)
        await meter(firm, start, a=[440])
    await skip_to(firm, local(9, 5))
    assert (await firm.owed("2017-07/csrp"))[None] == 100 * 5 * Decimal("0.6")
    assert await firm.owed("2017-08/csrp") == dollars(420, a=300, b=120)


async def test_a_season_pays_for_no_month_that_was_paid_by_itself_and_energy_takes_up_no_capacity(firm):
    await add_sites(firm, "a", "b")
    await create(firm, "elrp", "us-ca-elrp")
    await firm.order(local(7, 20, 16), program_id="elrp")
    assert "has order-1 in USD" in (await change(firm, "elrp", currency="EUR"))[1]["detail"]
    await nominate(firm, "elrp", "2017-08")
    await create(firm, "cbp", "us-pge-cbp", **TEN_A_KW)
    await nominate(firm, "cbp", "2017-07", sites_kw={"a": 60})
    await change(
        firm, "cbp", effective="2017-08-01", rules={"capacity": {"performance": {"paid_each": "season"}}}
    )
    await nominate(firm, "cbp", "2017-08", sites_kw={"b": 40})
    await skip_to(firm, local(11, 5))
    assert [await firm.owed(f"2017-{m}/cbp") for m in ("07", "10")] == [
        dollars(600, a=600),
        dollars(400, b=400),
    ]
