"""An hour of the wholesale market, live, worked by hand.

The grid has 10 MW at 100 KRW/kWh and 10 MW at 300. Demand is 5 MW from 14:00 and 15 MW from 14:30, so the
price is 100 and then 300 in both markets. A seller at 200 is taken in the second half hour only.
"""

import asyncio
import json
import subprocess
import sys
import threading
from collections import Counter

import postgres
import pytest
from aggregator import DAY, MINUTE, OPERATOR, SLOT, Aggregator, at, series

from negawatt.market.wholesale import SolveError
from negawatt.trading import BaselineQuery, Invalid, NewUser, Trading
from negawatt.trading._programs._wholesale import _clearing

URL = f"/wholesale/days/{DAY}"
SETTINGS = {"start": at(13, 30), "settle_after": "PT10M", "wholesale": {"lead": "PT8M"}}
CASE = {
    "time_periods": 2,
    "period_minutes": 30,
    "demand": [5, 15],
    "price_cap": 1_000_000,
    "price_floor": 0,
    "thermal_generators": {
        "grid": {
            "must_run": True,
            "power_output_minimum": 0,
            "power_output_maximum": 20,
            "piecewise_production": [{"mw": 0, "cost": 0}, {"mw": 10, "cost": 1e6}, {"mw": 20, "cost": 4e6}],
            "reserve_price": 50_000,
            "regulation_price": 60_000,
        }
    },
    "real_time": {"demand": [5] * 6 + [15] * 6},
}
OPENING = {"case": CASE, "start": at(14).isoformat(), "gate_closure": at(13, 40).isoformat()}
SOLD = 120 * 300 // 2


def offer(kind="DDR", kw=120, price=200, **more):
    return {"kind": kind, "steps": [{"kw": kw, "price": price}], **more}


async def ok(firm, method, path, body=None, **more):
    status, reply = await firm.call(method, URL + path, json=body, **more)
    assert status < 300, reply
    return reply


async def open_day(firm, *, live=True, case=None, **bids):
    await ok(firm, "PUT", "", OPENING | {"case": CASE | (case or {})})
    for name, bid in bids.items():
        plant = await firm.add_site(name, 120, live=live)
        await ok(firm, "PUT", f"/bids/{name}", bid)
    return plant if bids else None


async def earned(firm, site):
    """The site's lines, summed by label."""
    totals = Counter()
    for statement in await firm.trading.statements.search(
        OPERATOR, subject=str(DAY), customer_id=f"{site}-co"
    ):
        for line in statement.lines:
            totals[line.key.split("/")[0]] += line.amount
    return dict(totals)


def shed_kw(plant):
    """What the VEN was told to shed in each interval."""
    middles = [at(14) + n * SLOT + MINUTE for n in range(12)]
    return [next((kw for when, kw in reversed(plant.told) if when < middle), 0) for middle in middles]


async def notes(firm):
    """The resource's. Each customer gets those of them that concern it."""
    found = await firm.trading.statements.search(OPERATOR)
    return [note for each in found if each.customer_id is None for note in each.notes]


async def test_every_kind_from_the_bid_to_the_statement(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        sellers = {kind.lower(): offer(kind) for kind in ("NDDR", "DDR", "NDG", "DG")}
        await open_day(firm, case={"capacity_price": 10_000}, nd=offer("ND", 440, 900), **sellers)
        firm.plants["dg"].obedience = firm.plants["ndg"].obedience = 0.5
        await firm.clock.advance_to(at(13, 41))
        day = await ok(firm, "GET", "")
        assert (day["status"], day["prices"], day["gap"]) == ("cleared", ["100", "300"], 0)
        awards = {bid["site_id"]: bid["scheduled_kw"] for bid in (await ok(firm, "GET", "/bids"))["items"]}
        assert awards == {"nd": [440, 440]} | {name: [0, 120] for name in sellers}

        # The last quarter hour turns out slack, so the price falls to 100 and DDR and DG are released.
        await ok(firm, "PUT", "/real-time", {"demand": [5] * 6 + [15] * 3 + [5] * 3})
        buyer, prices = firm.plants["nd"], []
        for n in range(12):
            await firm.clock.advance_to(at(14) + n * SLOT + MINUTE)
            held = buyer.ven.in_force("ELECTRICITY_PRICE")
            prices.append(held.value)
        await firm.clock.advance_to(at(15, 15))

        assert (prices, str(held.signal.unit)) == ([100] * 6 + [300] * 3 + [100] * 3, "KRW/kWh")
        assert buyer.told == []
        assert shed_kw(firm.plants["nddr"]) == shed_kw(firm.plants["ndg"]) == [0] * 6 + [120] * 6
        assert shed_kw(firm.plants["ddr"]) == shed_kw(firm.plants["dg"]) == [0] * 6 + [120] * 3 + [0] * 3
        dispatchable = {"day_ahead_energy": SOLD, "capacity": 120 * 10}
        assert {name: await earned(firm, name) for name in awards} == {
            # It bought 440 kW and drew 500.
            "nd": {"day_ahead_energy": -220 * (100 + 300), "real_time_energy": -5 * sum(prices)},
            "nddr": {"day_ahead_energy": SOLD},
            "ndg": {"day_ahead_energy": SOLD},
            "ddr": dispatchable | {"real_time_energy": -30 * 100},
            "dg": dispatchable | {"real_time_energy": -15 * 300 - 30 * 100},
        }
        owed = await firm.owed(str(DAY))
        assert owed.pop(None) == sum(owed.values())
        assert ((await ok(firm, "GET", ""))["status"], await notes(firm)) == ("settled", [])


async def test_reserve_regulation_and_the_fee(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, case={"reserves": 1, "real_time": CASE["real_time"] | {"regulation": 0.012}})
        await firm.add_site("a", 120, share="0.8")
        await firm.add_site("buyer", share="0.8", live=False)
        await ok(
            firm, "PUT", "/bids/a", offer(price=290, reserve_kw=40, regulation_kw=20, regulation_price=5)
        )
        await ok(firm, "PUT", "/bids/buyer", offer("ND", 100, 200))
        await firm.clock.advance_to(at(15, 15))
        # Regulation costs 60 from the grid. From the site it costs 5, and 10 of lost profit on energy.
        last = (await ok(firm, "GET", "/intervals"))["items"][-1]
        assert (last["targets_kw"], last["regulation_kw"], last["regulation_price"]) == (
            {"a": 108},
            {"a": 12},
            "15",
        )
        lines = await earned(firm, "a")
        assert (lines["day_ahead_energy"], lines["reserve"]) == (40 * 300, 40 * 50)
        assert (lines["real_time_energy"], lines["regulation"]) == (14 * 300, 6 * 15)
        assert lines["fee"] == -(12_000 + 2000 + 4200 + 90) // 5
        assert await earned(firm, "buyer") == {"day_ahead_energy": -50 * 100}
        assert await notes(firm) == ["buyer lacks a reading in 12 intervals, which count as scheduled"]


async def test_a_rebid_changes_the_targets_from_its_start(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, fixed=offer("NDDR"))
        plant = await open_day(firm, a=offer())

        async def rebid(site, start, end, steps):
            body = {"start": at(14, start).isoformat(), "end": at(14, end).isoformat(), "steps": steps}
            status, reply = await firm.call("POST", f"{URL}/bids/{site}/rebids", json=body)
            return status, reply.get("detail")

        assert await rebid("a", 10, 20, []) == (
            409,
            "the bid is open, and only one that has cleared takes rebids",
        )
        await firm.clock.advance_to(at(14))
        assert (await rebid("fixed", 10, 20, []))[0] == 409
        assert "dispatched already" in (await rebid("a", 5, 20, []))[1]
        assert "within 2017-07-20 14:00-15:00" in (await rebid("a", 50, 65, []))[1]
        assert "above the contract's 120 kW" in (await rebid("a", 10, 20, [{"kw": 121, "price": 1}]))[1]
        assert (await rebid("a", 10, 20, [{"kw": 60, "price": 50}]))[0] == 201
        assert (await rebid("a", 50, 60, []))[0] == 201
        await firm.clock.advance_to(at(15, 15))
        assert shed_kw(plant) == [0, 0, 60, 60, 0, 0, 120, 120, 120, 120, 0, 0]
        assert await earned(firm, "a") == {"day_ahead_energy": SOLD, "real_time_energy": 10 * 100 - 20 * 300}


async def test_late_data_adjusts_and_the_day_leaves_later_baselines(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, a=offer(), idle=offer(price=900))
        await firm.clock.advance_to(at(15, 15))
        assert await firm.owed(str(DAY)) == {None: 0, "a-co": 0}
        assert await notes(firm) == ["a lacks a reading or a baseline in 6 intervals, which count as 0"]
        for site in ("a", "idle"):  # low all hour, which counts only where a market asked for it
            await firm.trading.metering.import_history(OPERATOR, site, series(at(14), [400]))
        await firm.clock.advance_to(at(15, 30))
        assert await firm.owed(str(DAY)) == {None: 50 * 300, "a-co": 50 * 300}
        assert [each.revision for each in await firm.trading.statements.search(OPERATOR)] == [1, 1, 0, 0]
        tomorrow = BaselineQuery(start=at(38), end=at(39))
        for site, is_used in (("a", False), ("idle", True)):
            (hour,) = (await firm.trading.metering.baseline(OPERATOR, site, tomorrow)).periods
            assert ("event" not in hour.days_dropped.get(DAY, "")) == is_used


async def test_an_order_outranks_the_market_and_a_reduction_is_paid_once(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm)
        for name in ("ddr", "nddr"):
            await firm.add_site(name, 120, direct_control=True)
            await ok(firm, "PUT", f"/bids/{name}", offer(name.upper()))
        await firm.clock.advance_to(at(14, 20))
        order = await firm.order(at(14, 45), 0.25, kind="emergency", kw=200)
        await firm.clock.advance_to(at(15, 15))
        assert shed_kw(firm.plants["ddr"]) == shed_kw(firm.plants["nddr"]) == [0] * 6 + [120] * 3 + [100] * 3
        assert await earned(firm, "ddr") == {"day_ahead_energy": SOLD, "real_time_energy": -SOLD // 2}
        assert await earned(firm, "nddr") == {"day_ahead_energy": SOLD, "withheld": -SOLD // 2}
        assert (await firm.owed(order.id))["ddr-co"] == 25 * 2000


async def test_scaled_bids_are_dispatched_and_paid_in_their_own_kw(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        plant = await open_day(firm, case={"scaling": {"reduction_target_mw": 10}}, a=offer())
        await firm.clock.advance_to(at(15, 15))
        assert (await ok(firm, "GET", "/system"))["day_ahead"]["output_mw"]["site:a"] == [0, 5]
        assert shed_kw(plant) == [0] * 6 + [60] * 6
        assert await earned(firm, "a") == {"day_ahead_energy": 30 * 200}


async def test_prices_reach_subscribers_whatever_becomes_of_other_vens(sqlite):
    wholesale = {"lead": "PT8M", "price_groups": ["tariff", "empty"]}
    async with Aggregator(sqlite, **SETTINGS | {"wholesale": wholesale}) as firm:
        await open_day(firm, live=False, a=offer(), gone=offer(), left=offer())
        await firm.vtn.enroll("listener", ven_id="listener", groups=["tariff"])
        await firm.vtn.remove_ven("gone")
        await firm.trading.portfolio.end_contract(OPERATOR, "contract-3", DAY)
        await firm.clock.advance_to(at(13, 55))
        assert [bid["status"] for bid in (await ok(firm, "GET", "/bids"))["items"]] == [
            "cleared",
            "cleared",
            "void",
        ]
        for ven_id, count in (("listener", 2), ("a", 2), ("left", 0)):
            signals = [each.event.signals[0].name for each in await firm.vtn.list_events(ven_id=ven_id)]
            assert signals.count("ELECTRICITY_PRICE") == count


async def assert_all_happened_once(firm, intervals=12):
    events = Counter(each.event.signals[0].name for each in await firm.vtn.list_events())
    solved = (await ok(firm, "GET", "/intervals"))["items"]
    called = sum(bool(each["targets_kw"]["a"]) for each in solved)
    assert len({each["start"] for each in solved}) == len(solved) == intervals
    assert events == {"ELECTRICITY_PRICE": 1 + intervals, "LOAD_DISPATCH": 1 + called}
    assert shed_kw(firm.plants["a"]) == [0] * 6 + [120] * 6
    assert await firm.owed(str(DAY)) == {None: SOLD, "a-co": SOLD}
    actions = Counter(entry.action for entry in await firm.trading.accounts.audit_log(OPERATOR))
    assert (actions["wholesale.cleared"], actions["statement.issued"]) == (1, 2)


async def test_restarts_and_an_outage_in_which_the_day_ahead_schedule_stands(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, a=offer())
        for minute, down_for in ((38, 4), (63, 0), (84, 17), (128, 4)):
            await firm.clock.advance_to(at(13, minute))
            await firm.restart(down_for * MINUTE)
        await firm.clock.advance_to(at(15, 15))
        await assert_all_happened_once(firm, intervals=10)
        assert await notes(firm) == ["2 of 12 intervals were not dispatched, and take the day-ahead price"]


async def test_a_failure_just_before_and_just_after_each_commit(sqlite, monkeypatch):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, a=offer())
        failures = firm.fail_around_commits(monkeypatch)
        await firm.clock.advance_to(at(15, 15))
        assert min(failures["before"], failures["after"]) > 5
        await assert_all_happened_once(firm)


async def test_two_nodes_on_postgresql():
    async with Aggregator(postgres.new_database(), sweep="PT5M", **SETTINGS) as firm:
        await firm.another_node()
        await open_day(firm, a=offer())
        await firm.clock.advance_to(at(15, 15))
        await assert_all_happened_once(firm)


async def test_a_long_solve_shows_progress_holds_up_nothing_and_ends_with_the_server(sqlite, monkeypatch):
    solving, ended = threading.Event(), threading.Event()

    def endless(case, *, progress, **_):
        try:
            while True:
                progress(_clearing.Progress(best=110, bound=99))
                solving.set()
                ended.wait(0.01)
        finally:
            ended.set()

    monkeypatch.setattr(_clearing, "clear_day_ahead", endless)
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, a=offer())
        advancing = asyncio.create_task(firm.clock.advance_to(at(13, 40)))
        assert await asyncio.to_thread(solving.wait, 60)
        day = await ok(firm, "GET", "")
        assert (day["status"], day["progress"]) == ("clearing", {"best": 110, "bound": 99, "gap": 0.1})
        status, problem = await firm.call("PUT", f"{URL}/bids/a", json=offer())
        assert (status, problem["detail"]) == (409, f"the gate of {DAY} closed at 2017-07-20 13:40")
    await advancing
    assert await asyncio.to_thread(ended.wait, 60)


async def test_a_day_that_cannot_clear_is_reported_once_and_cancelled_at_its_start(sqlite, monkeypatch):
    def fail(*_, **__):
        raise SolveError("out of time")

    monkeypatch.setattr(_clearing, "clear_day_ahead", fail)
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, a=offer())
        await firm.clock.advance_to(at(13, 59))
        assert (await ok(firm, "GET", ""))["problem"] == "out of time"
        await firm.clock.advance_to(at(15, 15))
        actions = [each.action for each in await firm.trading.accounts.audit_log(OPERATOR, subject=str(DAY))]
        assert actions == ["wholesale.cancelled", "wholesale.blocked", "bid.placed", "wholesale.opened"]
        assert (list(await firm.vtn.list_events()), await firm.owed(str(DAY))) == ([], {})


async def test_a_participant_sees_and_changes_only_its_own(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, mine=offer(), rival=offer(kw=77.7))
        user = NewUser(name="me", password="a long password", customer_id="mine-co")
        await firm.trading.accounts.add_user(OPERATOR, user)
        token = (await firm.trading.accounts.add_token(OPERATOR, "me", "tests")).secret
        assert (await ok(firm, "PUT", "/bids/mine", offer(kw=100), token=token))["revision"] == 2
        rebid = {"start": at(14, 50).isoformat(), "end": at(15).isoformat(), "steps": []}
        for method, path, body, refusal in (
            ("PUT", "", OPENING, 403),
            ("POST", "/cancel", None, 403),
            ("GET", "/system", None, 403),
            ("PUT", "/real-time", {}, 403),
            ("PUT", "/bids/rival", offer(), 404),
            ("DELETE", "/bids/rival", None, 404),
            ("POST", "/bids/rival/rebids", rebid, 404),
        ):
            assert (await firm.call(method, URL + path, json=body, token=token))[0] == refusal, path
        await firm.clock.advance_to(at(14, 30))
        for path in (URL, f"{URL}/bids", "/wholesale/days", f"{URL}/intervals"):
            status, seen = await firm.call("GET", path, token=token)
            assert status == 200 and not any(word in json.dumps(seen) for word in ("rival", "77.7", "grid"))
        assert seen["items"][-1]["targets_kw"] == {"mine": 100}


async def test_bad_input_names_the_field_and_changes_nothing(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, a=offer())
        await firm.add_site("spare", live=False, role="reserve")
        grid = CASE["thermal_generators"]["grid"]

        def case(**changes):
            return OPENING | {"case": CASE | changes}

        for path, body, message in (
            ("/bids/a", offer(kw=[1, 2, 3]), "steps.0.kw: has 3 values for 2 periods"),
            ("/bids/a", offer(price=[1, 1001]), "steps.0.price: must be from 0 to 1000 per kWh"),
            ("/bids/a", offer(kw=[1, 121]), "steps: add up to 121 kW, above the contract's 120 kW"),
            ("/bids/a", offer("NDG", reserve_kw=1), "reserve_kw: NDG bids may not sell reserve"),
            ("/bids/a", offer(min_run_hours=1), "min_run_hours: needs a minimum_kw"),
            ("/bids/a", offer(max_run_hours=0.25), "max_run_hours: is shorter than a period"),
            ("/bids/spare", offer(), "site_id: needs a primary contract"),
            (
                "",
                case(thermal_generators={"g": grid | {"power_output_minimum": 21}}),
                "g.power_output_minimum",
            ),
            ("", case(thermal_generators={"site:a": grid}), "kept for sites' bids"),
            ("", case(real_time={"interval_minutes": 1}), "must be a multiple of 5"),
            ("", case(demand=1, time_periods=48), "past the end of 2017-07-20"),
            ("", case(price_cap=500_000), "has bids, so its price_cap cannot change"),
            ("/real-time", {"outages": [{"name": "nobody"}]}, "nobody is neither"),
            ("/real-time", {"interval_minutes": 10}, "was fixed at 5"),
        ):
            status, problem = await firm.call("PUT", URL + path, json=body)
            assert status in (409, 422) and message in problem["detail"], problem
        assert (await ok(firm, "GET", "/system"))["case"] == CASE
        assert [bid["revision"] for bid in (await ok(firm, "GET", "/bids"))["items"]] == [1]


async def test_a_day_can_be_revised_cancelled_and_opened_anew(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, a=offer(), b=offer())
        await ok(firm, "DELETE", "/bids/b")
        await ok(firm, "PUT", "", OPENING | {"gate_closure": at(13, 50).isoformat()})
        await firm.clock.advance_to(at(13, 45))
        assert [(bid["site_id"], bid["status"]) for bid in (await ok(firm, "GET", "/bids"))["items"]] == [
            ("a", "open")
        ]
        assert (await ok(firm, "POST", "/cancel"))["status"] == "cancelled"
        assert "gate_closure: is 2017-07-20 13:40" in (await firm.call("PUT", URL, json=OPENING))[1]["detail"]
        # The operator's series ends after two intervals, and the forecast takes over.
        case = CASE | {"demand": 5, "real_time": {"demand": [15, 15], "regulation": [0, 0]}}
        await ok(firm, "PUT", "", OPENING | {"case": case, "gate_closure": at(13, 50).isoformat()})
        await firm.clock.advance_to(at(14, 10))
        assert (await ok(firm, "GET", "/bids"))["items"] == []
        assert [each["price"] for each in (await ok(firm, "GET", "/intervals"))["items"]] == [
            "300",
            "300",
            "100",
            "100",
        ]
        assert (await firm.call("POST", f"{URL}/cancel"))[0] == 409
        assert (await firm.call("PUT", "/wholesale/days/2017-07-22", json={"case": CASE}))[1][
            "gate_closure"
        ] == "2017-07-21T06:00:00Z"


def test_a_currency_that_events_cannot_carry_is_refused():
    with pytest.raises(Invalid, match="currency must be an ISO 4217 code"):
        Trading({"wholesale": {"currency": "won"}})


WITHOUT_HIGHS = """
import asyncio, datetime, sys
sys.modules["highspy"] = None
from negawatt.trading import Caller, NewWholesaleDay, Trading
from negawatt.vtn import Conflict, Vtn

async def main():
    vtn, trading, me = Vtn(sys.argv[1], insecure_http=True, port=0), Trading(), Caller(name="me")
    vtn.attach(trading)
    async with vtn:
        try:
            await trading.wholesale.open_day(me, datetime.date(2100, 1, 1), NewWholesaleDay(case={}))
        except Conflict as error:
            print(error, list(await trading.wholesale.days(me)))

asyncio.run(main())
"""


def test_trading_runs_without_highs_and_says_what_the_market_needs(sqlite):
    result = subprocess.run([sys.executable, "-c", WITHOUT_HIGHS, sqlite], capture_output=True, text=True)
    assert "needs HiGHS: install the analysis extra, and restart []" in result.stdout, result.stderr


async def test_suspect_data_holds_one_sellers_day_until_its_file_is_withdrawn(sqlite):
    async with Aggregator(sqlite, **SETTINGS) as firm:
        await open_day(firm, live=False, a=offer(), b=offer())
        metering = firm.trading.metering
        await firm.clock.advance_to(at(15))
        for site in ("a", "b"):
            await metering.import_history(OPERATOR, site, series(at(14), [400]))
        await metering.import_history(OPERATOR, "b", series(at(14), [400_000]))
        await firm.clock.advance_to(at(15, 15))
        assert await firm.owed(str(DAY)) == {"a-co": 15_000}
        drafts = await firm.trading.review.drafts(OPERATOR)
        assert {each.customer_id for each in drafts} == {None, "b-co"}
        reason = drafts.items[0].reasons[0]
        assert reason.code == "suspect-data"
        await metering.withdraw_import(OPERATOR, reason.import_id)
        await firm.clock.advance_to(at(15, 30))
        assert await firm.owed(str(DAY)) == {None: 30_000, "a-co": 15_000, "b-co": 15_000}
        assert await firm.trading.review.count_held(OPERATOR) == 0
