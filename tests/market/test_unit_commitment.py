"""The day-ahead solver against a second model and a checker, on generated cases in pglib-uc's form."""

import json
import random
from dataclasses import replace

import pytest
import textbook_commitment
from reference import shared
from schedules import check_commitment

from negawatt.market.wholesale import Case, SolveError, clear_day_ahead


def generated_unit(rng):
    low, width = rng.choice([0, 10, 20, 40]), rng.choice([10, 15, 30])
    points, price = [{"mw": low, "cost": rng.randint(0, 300) + 20 * low}], rng.randint(10, 40)
    for _ in range(rng.randint(1, 3)):
        price += rng.randint(0, 8)
        points.append({"mw": points[-1]["mw"] + width, "cost": points[-1]["cost"] + width * price})
    high, down, on, cost = points[-1]["mw"], rng.randint(1, 3), rng.random() < 0.6, rng.randint(0, 400)
    return {
        "must_run": int(on and rng.random() < 0.1),
        "power_output_minimum": low,
        "power_output_maximum": high,
        "ramp_up_limit": rng.choice([12, 25, 200]),
        "ramp_down_limit": rng.choice([12, 25, 200]),
        "ramp_startup_limit": low + rng.choice([0, 15, 200]),
        "ramp_shutdown_limit": low + rng.choice([0, 15, 200]),
        "time_up_minimum": rng.randint(1, 4),
        "time_down_minimum": down,
        "unit_on_t0": int(on),
        "power_output_t0": rng.randint(low, (low + high) // 2) * on,
        "time_up_t0": rng.randint(1, 4) * on,
        "time_down_t0": rng.randint(1, 4) * (not on),
        "startup": [{"lag": down + 2 * n, "cost": cost + 150 * n} for n in range(rng.randint(1, 3))],
        "piecewise_production": points,
    }


def generated_case(seed, units, periods):
    rng = random.Random(seed)
    generators = {f"g{n}": generated_unit(rng) for n in range(units)}
    capacity = sum(unit["power_output_maximum"] for unit in generators.values())
    demand = [sum(unit["power_output_t0"] for unit in generators.values()) + 10]
    while len(demand) < periods:
        demand.append(
            round(min(max(demand[-1] + capacity * rng.uniform(-0.2, 0.2), 0.2 * capacity), 0.8 * capacity))
        )
    wind = {
        "power_output_minimum": [0] * periods,
        "power_output_maximum": [rng.randint(5, 25) for _ in demand],
    }
    return {
        "time_periods": periods,
        "demand": demand,
        "reserves": [round(mw * 0.04) for mw in demand],
        "thermal_generators": generators,
        "renewable_generators": {"wind": wind},
    }


@pytest.mark.parametrize("seed", range(12))
def test_small_cases_have_the_textbook_models_optimum(seed):
    case = generated_case(seed, 4, 7)
    day, optimum = clear_day_ahead(Case.parse(case)), textbook_commitment.solve(case)
    if optimum is None:
        assert sum(day.shortage_mw + day.surplus_mw + day.reserve_shortage_mw) > 0
    else:
        assert day.objective == pytest.approx(optimum, abs=1e-3)
        assert day.objective == pytest.approx(check_commitment(case, day), abs=1e-3)


@pytest.mark.parametrize(("seed", "gap"), [(5, 0), (2, 0.001), (3, 0.01)])
def test_larger_cases_bracket_the_optimum(seed, gap):
    case, seen = generated_case(seed, 22, 12), []
    day = clear_day_ahead(Case.parse(case), gap=gap, progress=seen.append)
    theirs = textbook_commitment.solve(case, 0.005)  # the optimum is at most 0.5% below this
    assert day.objective == pytest.approx(check_commitment(case, day), abs=1e-3)
    assert day.bound - 1e-3 <= theirs <= day.objective / 0.995
    assert day.gap <= gap + 1e-7
    assert seen and all(state.bound <= theirs + 1e-3 for state in seen)


def first_hours(case, periods):
    for holder in (case, *case["renewable_generators"].values()):
        holder.update({key: value[:periods] for key, value in holder.items() if isinstance(value, list)})
    return case | {"time_periods": periods}


def test_half_a_day_of_the_reliability_test_system():
    case = first_hours(json.loads(shared("market/unit-commitment/rts-gmlc-2020-08-12.json").read_text()), 12)
    day = clear_day_ahead(Case.parse(case))
    assert day.objective == pytest.approx(check_commitment(case, day))
    assert day.gap <= 0.001


def test_the_checker_refuses_a_broken_schedule():
    case = generated_case(1, 22, 12)
    day = clear_day_ahead(Case.parse(case), gap=0.1)
    name = next(name for name, mw in day.output_mw.items() if mw[5] > 0)
    with pytest.raises(AssertionError, match=f"{name} in period"):
        check_commitment(case, replace(day, committed=day.committed | {name: (False,) * 12}))


def test_no_time_for_any_schedule_is_an_error_that_says_what_to_do():
    with pytest.raises(SolveError, match=r"time limit .* raise it"):
        clear_day_ahead(Case.parse(generated_case(1, 22, 12)), time_limit=0)


@pytest.mark.parametrize("units", [12, 22])
def test_a_progress_function_can_end_the_search(units):
    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        clear_day_ahead(Case.parse(generated_case(1, units, 12)), progress=stop)
