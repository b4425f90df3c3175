"""Prices and payments, worked by hand. The supply is 100 MW at 10, then 100 MW at 30."""

import copy
import json
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ROOT

from negawatt.market.wholesale import (
    Case,
    Item,
    clear_day_ahead,
    clear_real_time,
    dispatch_interval,
    read_case,
    settle,
)


def generator(price, high=100, low=0, no_load=0, **more):
    points = [{"mw": mw, "cost": no_load + mw * price} for mw in (low, high)]
    return {"power_output_minimum": low, "power_output_maximum": high, "piecewise_production": points} | more


def bid(kind, *steps, **more):
    return {"kind": kind, "steps": [{"mw": mw, "price": price} for mw, price in steps]} | more


def case(demand, bids=None, *, cheap=None, dear=None, **more):
    running = {"must_run": 1, "unit_on_t0": 1}
    return Case.parse(
        {
            "time_periods": len(demand),
            "period_minutes": 30,
            "demand": demand,
            "price_cap": 1000,
            "thermal_generators": {
                "cheap": generator(10, **running | (cheap or {})),
                "dear": generator(30, **running | (dear or {})),
            },
            "demand_side_bids": bids or {},
        }
        | more
    )


def run(case):
    day = clear_day_ahead(case)
    dispatches = list(clear_real_time(case, day))
    settlement = settle(case, day, dispatches)
    assert settlement.energy_balance == 0
    return day, dispatches, settlement


def amounts(settlement, name):
    return {item.value: amount for item in Item if (amount := settlement.accounts[name].amount(item))}


def switched(**more):
    return {"must_run": 0, "unit_on_t0": 0} | more


def test_the_price_is_the_cost_of_the_next_mw_or_of_the_last_if_there_is_none():
    day = clear_day_ahead(case([60, 100, 150, 200]))
    assert day.prices == (10, 30, 30, 30)
    assert day.objective == (600 + 1000 + 2500 + 4000) / 2


def test_shortage_and_surplus_give_capped_prices():
    day = clear_day_ahead(case([230, 20, 150], cheap={"low": 50, "power_output_t0": 50}, price_floor=-40))
    assert (day.prices, day.shortage_mw, day.surplus_mw) == ((1000, -40, 30), (30, 0, 0), (0, 30, 0))


def test_reserve_runs_short_before_energy():
    day = clear_day_ahead(case([190], reserves=30, reserve_price_cap=200))
    assert (day.shortage_mw, day.reserve_shortage_mw) == ((0,), (20,))
    assert (day.prices, day.reserve_prices) == ((230,), (200,))


def test_a_sliver_of_demand_is_served_even_if_the_start_costs_more_than_the_penalty():
    day = clear_day_ahead(case([100.1], dear=switched(startup=[{"lag": 1, "cost": 9000}])))
    assert (day.shortage_mw, day.prices, day.objective) == ((0,), (30,), 9000 + 500 + 1.5)


def test_the_reserve_price_is_the_energy_profit_given_up():
    day, _, settlement = run(case([150], reserves=25, dear={"reserve_maximum": 10}))
    assert day.output_mw == {"cheap": (85,), "dear": (65,)}
    assert (day.prices, day.reserve_prices) == ((30,), (20,))
    # Reserve is not held in real time, so there the cheap unit sells those 15 MW after all.
    expected = {"day_ahead_energy": 85 * 15, "reserve": 15 * 10, "real_time_energy": 15 * 15}
    assert amounts(settlement, "cheap") == expected


def test_a_ramp_carries_one_periods_price_into_the_one_before():
    # One more MW at first lets the cheap unit replace one at 30 later: 10 - (30 - 10).
    day = clear_day_ahead(case([50, 90], cheap={"ramp_up_limit": 40, "power_output_t0": 50}))
    assert (day.output_mw["cheap"], day.prices) == ((50, 70), (-10, 30))


def test_times_are_in_hours_whatever_the_period():
    dear = switched(low=10, time_up_minimum=1.5, startup=[{"lag": 0, "cost": 100}])
    assert clear_day_ahead(case([120, 50, 50, 50], dear=dear)).committed["dear"] == (True, True, True, False)


def test_splitting_periods_keeps_the_day():
    whole = case([60, 150], {"x": bid("ND", ([5, 10], 20))}, period_minutes=60)
    day = clear_day_ahead(whole.with_period(30))
    assert (day.prices, day.objective) == ((10, 10, 30, 30), clear_day_ahead(whole).objective)
    with pytest.raises(ValueError, match="do not divide into 25"):
        whole.with_period(25)


@pytest.mark.parametrize("kind", ["NDDR", "DDR", "NDG", "DG"])
def test_every_seller_can_set_the_day_ahead_price(kind):
    day = clear_day_ahead(case([110], {"x": bid(kind, (20, 18))}))
    assert (day.prices, day.output_mw["x"]) == ((18,), (10,))


def test_normal_demand_sets_the_day_ahead_price_and_settles_its_deviation():
    real_time = {"demand": [120] * 6, "metered": {"x": [24]}}
    day, dispatches, settlement = run(case([80], {"x": bid("ND", (10, 50), (30, 20))}, real_time=real_time))
    assert (day.prices, day.output_mw["x"]) == ((20,), (20,))
    assert day.objective == (1000 - 10 * 50 - 10 * 20) / 2
    assert {(d.price, d.output_mw["x"]) for d in dispatches} == {(30, 20)}  # it no longer answers the price
    assert amounts(settlement, "x") == {"day_ahead_energy": -10 * 20, "real_time_energy": -2 * 30}
    assert amounts(settlement, "(demand)") == {"day_ahead_energy": -40 * 20, "real_time_energy": -20 * 30}
    assert amounts(settlement, "(unaccounted)") == {"real_time_energy": 2 * 30}


@pytest.mark.parametrize("kind", ["NDDR", "NDG"])
def test_non_dispatchable_sellers_are_paid_a_day_ahead_only(kind):
    real_time = {"demand": [130] * 6, "metered": {"x": [3]}}
    _, dispatches, settlement = run(
        case([110], {"x": bid(kind, (20, 18))}, real_time=real_time, capacity_price=2)
    )
    assert {(d.price, d.output_mw["x"]) for d in dispatches} == {(30, 10)}
    assert amounts(settlement, "x") == {"day_ahead_energy": 5 * 18}


def test_non_dispatchable_reduction_earns_reserve():
    bids = {"x": bid("NDDR", (20, 90), reserve_maximum=8, reserve_price=1)}
    _, _, settlement = run(
        case([50], bids, reserves=10, cheap={"reserve_price": 4}, dear={"reserve_price": 5})
    )
    assert amounts(settlement, "x") == {"reserve": 4 * 4}


@pytest.mark.parametrize("kind", ["DDR", "DG"])
def test_dispatchable_sellers_set_the_real_time_price_and_earn_every_payment(kind):
    services = {"reserve_maximum": 5, "reserve_price": 3, "regulation_maximum": 4, "regulation_price": 6}
    none = {"reserve_maximum": 0, "regulation_maximum": 0}
    real_time = {"demand": [122] * 6, "regulation": 2, "metered": {"x": [21]}}
    bids = {"x": bid(kind, (20, 18), (10, 24), **services)}
    day, dispatches, settlement = run(
        case([110], bids, reserves=4, capacity_price=2, real_time=real_time, cheap=none, dear=none)
    )
    assert (day.prices, day.reserve_prices) == ((18,), (3,))
    assert {(d.price, d.regulation_price, d.output_mw["x"]) for d in dispatches} == {(24, 6, 22)}
    assert amounts(settlement, "x") == {
        "day_ahead_energy": 5 * 18,
        "real_time_energy": Decimal("5.5") * 24,
        "capacity": 15 * 2,
        "reserve": 2 * 3,
        "regulation": 1 * 6,
    }
    assert settlement.accounts["x"].total == 264


def test_a_bids_minimum_and_longest_run():
    bids = {"x": bid("DDR", (10, 12), power_output_minimum=6, time_up_maximum=1, time_down_minimum=1)}
    day = clear_day_ahead(case([110, 110, 105, 105, 110, 104], bids))
    assert day.output_mw["x"] == (10, 10, 0, 0, 10, 6)


def test_a_bids_ramp_holds_in_both_markets():
    day, dispatches, _ = run(
        case([150, 150], {"x": bid("DG", (12, 5), ramp_limit=12)}, real_time={"demand": [150] * 12})
    )
    assert day.output_mw["x"] == (6, 12)
    assert [d.output_mw["x"] for d in dispatches[:7]] == [7, 8, 9, 10, 11, 12, 12]


def test_real_time_ramps_set_the_price():
    cheap = {"ramp_up_limit": 120, "power_output_t0": 50}
    _, dispatches, _ = run(case([50], cheap=cheap, real_time={"demand": [50, 75, 75, 75, 300]}))
    assert [(d.output_mw["cheap"], d.price) for d in dispatches] == [
        (50, 10),
        (60, 30),
        (70, 30),
        (75, 10),
        (85, 1000),
    ]
    assert dispatches[-1].shortage_mw == 115


def test_a_unit_that_was_not_committed_stays_off():
    _, dispatches, _ = run(case([50], dear=switched(no_load=5), real_time={"demand": [110]}))
    assert (dispatches[0].output_mw["dear"], dispatches[0].price) == (0, 1000)


def test_a_unit_starts_at_its_minimum_and_ramps_down_for_its_stop():
    unit = switched(low=10, no_load=2000, ramp_down_limit=240, ramp_startup_limit=15, ramp_shutdown_limit=15)
    day, dispatches, _ = run(
        case([50, 112, 50], dear=unit, real_time={"demand": [50] * 6 + [160] * 6 + [50] * 6})
    )
    assert day.committed["dear"] == (False, True, False)
    assert [d.output_mw["dear"] for d in dispatches[5:13]] == [0, 15, 60, 60, 55, 35, 15, 0]


def test_regulation_needs_room_both_ways():
    _, (dispatch,), _ = run(case([100], real_time={"demand": [100], "regulation": 10}))
    # Each MW that moves to the dear unit makes room on both units, and costs 20.
    assert (dispatch.output_mw, dispatch.regulation_mw) == ({"cheap": 95, "dear": 5}, {"cheap": 5, "dear": 5})
    assert (dispatch.regulation_price, dispatch.objective) == (10, pytest.approx(1100 / 12))


def test_an_inflexible_unit_ramps_to_its_level_and_sets_no_price():
    cheap = {"ramp_down_limit": 240, "power_output_t0": 80}
    inflexible = [{"name": "cheap", "mw": 50, "from_minute": 5, "until_minute": 20}]
    _, dispatches, _ = run(case([80], cheap=cheap, real_time={"inflexible": inflexible}))
    assert [(d.output_mw["cheap"], d.price) for d in dispatches[:5]] == [
        (80, 10),
        (60, 30),
        (50, 30),
        (50, 30),
        (80, 10),
    ]


def test_a_rebid_moves_the_price_and_is_bought_back():
    rebids = [{"name": "x", "from_minute": 15, "steps": [{"mw": 4, "price": 25}]}]
    _, dispatches, settlement = run(
        case([110], {"x": bid("DDR", (20, 18))}, real_time={"rebids": rebids}, capacity_price=2)
    )
    assert [(d.output_mw["x"], d.price) for d in dispatches[2:4]] == [(10, 18), (4, 30)]
    assert amounts(settlement, "x") == {"day_ahead_energy": 90, "real_time_energy": -45, "capacity": 12}


def test_an_outage_and_a_lull_in_the_wind():
    real_time = {
        "outages": [{"name": "cheap", "from_minute": 25}],
        "renewable_maximum": {"wind": [40] + [10] * 5},
    }
    wind = {"wind": {"power_output_maximum": 40}}
    _, dispatches, settlement = run(case([30], renewable_generators=wind, real_time=real_time))
    assert [d.price for d in dispatches] == [0, 10, 10, 10, 10, 30]
    assert amounts(settlement, "wind") == {"real_time_energy": Decimal("-116.67")}


def test_scaling_lets_a_test_bed_stand_for_the_nation_and_pays_its_own_mw():
    bids = {"a": bid("ND", (0.2, 50)), "b": bid("ND", (0.1, 5)), "r": bid("DDR", (0.5, 20))}
    day, dispatches, settlement = run(
        case([210], bids, scaling={"loss_rate": 0.05, "reduction_target_mw": 25})
    )
    assert day.demand_mw == (185,)  # 92.5% of 210 / 1.05; the ND bids share 15% of it
    assert (day.output_mw["a"], day.output_mw["b"], day.output_mw["r"]) == ((20,), (0,), (25,))
    assert {d.demand_mw for d in dispatches} == {185}
    assert amounts(settlement, "a") == {"day_ahead_energy": -3}
    assert amounts(settlement, "r") == {"day_ahead_energy": Decimal("7.5")}


@settings(max_examples=25)
@given(st.data())
def test_energy_payments_and_receipts_balance(data):
    def figures(count, high):
        return data.draw(
            st.lists(st.integers(0, high * 7).map(lambda n: n / 7), min_size=count, max_size=count)
        )

    kinds = ["ND", "NDDR", "DDR", "NDG", "DG"]
    bids = {kind: bid(kind, (figures(2, 20), figures(2, 50))) for kind in kinds}
    real_time = {"demand": figures(8, 300), "metered": {name: figures(8, 20) for name in [*kinds, "cheap"]}}
    scaling = data.draw(st.sampled_from([None, {"reduction_target_mw": 30, "loss_rate": 0.03}]))
    cheap = {"low": 30, "power_output_t0": 30}
    _, _, settlement = run(case(figures(2, 280), bids, real_time=real_time, scaling=scaling, cheap=cheap))
    assert abs(sum(account.total for account in settlement.accounts.values())) <= Decimal("0.1")


def test_a_result_of_another_case_is_refused():
    day = clear_day_ahead(case([50]))
    with pytest.raises(ValueError, match="only one of them has x"):
        dispatch_interval(case([50], {"x": bid("DG", (1, 1))}), day, 0)
    with pytest.raises(ValueError, match="interval 6 is not among"):
        dispatch_interval(case([50]), day, 6)


ISLAND = json.loads((ROOT / "examples/island_day.json").read_text())


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("demand", [1, 2], "demand: has 2 values for 48 periods"),
        ("demand.3", float("nan"), "demand.3: input should be a finite number"),
        (
            "price_cap",
            100_000,
            "thermal_generators.combined-cycle.piecewise_production: 105000 .* above price_cap",
        ),
        ("thermal_generators.steam.power_output_minimum", 400, "steam.power_output_minimum: 400 is above"),
        ("thermal_generators.steam.power_output_t0", 20, "steam.power_output_t0: 20 is outside 120 to 300"),
        ("thermal_generators.steam.ramp_up_limit", -1, "steam.ramp_up_limit: input should be greater"),
        ("thermal_generators.steam.ramp_up_limt", 5, "steam.ramp_up_limt: is not a known field"),
        ("thermal_generators.steam.ramp_startup_limit", 5, "steam.ramp_startup_limit: 5 is below"),
        (
            "thermal_generators.steam.piecewise_production.1.cost",
            15e6,
            "steam.piecewise_production: .* convex",
        ),
        (
            "thermal_generators.steam.piecewise_production.3.mw",
            280,
            "steam.piecewise_production: runs from 120 to 280",
        ),
        ("renewable_generators.solar.power_output_minimum", 3, "solar.power_output_minimum: .* in period 1"),
        ("renewable_generators.steam", {"power_output_maximum": 1}, "steam: the name is also used"),
        ("demand_side_bids.hotels.kind", "DR", "hotels.kind: input should be"),
        ("demand_side_bids.hotels.steps.0.mw", [1], "hotels.steps.0.mw: has 1 values for 48"),
        ("demand_side_bids.hotels.regulation_maximum", 1, "hotels.regulation_maximum: NDDR bids may not"),
        ("demand_side_bids.rooftops.reserve_maximum", 1, "rooftops.reserve_maximum: NDG bids may not"),
        ("demand_side_bids.bus-depot.reserve_maximum", 1, "bus-depot.reserve_maximum: ND bids may not"),
        ("real_time.rebids.0.name", "hotels", "rebids.0.name: hotels is an NDDR bid, which is fixed"),
        ("real_time.inflexible.0.mw", 500, "inflexible.0.mw: 500 is above the maximum of steam"),
        ("real_time.interval_minutes", 7, "interval_minutes: 7 does not divide"),
        ("real_time.metered", {"hotels": [1]}, "metered.hotels: has 1 values"),
    ],
)
def test_inconsistent_input_names_the_unit_and_field(path, value, message):
    document = holder = copy.deepcopy(ISLAND)
    *parents, last = [int(key) if key.isdigit() else key for key in path.split(".")]
    for key in parents:
        holder = holder[key]
    holder[last] = value
    with pytest.raises(ValueError, match=message):
        Case.parse(document)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "is not JSON"), ("[]", "the case: input should be"), ('{"a": 1, "a": 2}', "a: appears twice")],
)
def test_a_file_that_is_no_case(tmp_path, text, message):
    (tmp_path / "case.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_case(tmp_path / "case.json")


@pytest.mark.parametrize(("regulation", "most"), [(0, 100), (4, 95.999)])
def test_smoothing_the_forecast_invents_no_shortage(regulation, most):
    peaker = {"must_run": 0, "unit_on_t0": 0, "no_load": 500}
    _, dispatches, _ = run(case([90, 190], dear=peaker, real_time={"regulation": regulation}))
    assert [each.demand_mw for each in dispatches[:6]] == pytest.approx(
        [90, 90, 90, min(98.3333, most), most, most], abs=1e-4
    )
    assert [each.price for each in dispatches] == [10] * 6 + [30] * 6
