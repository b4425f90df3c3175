"""Checkers for plans and unit commitments. They share no code with the solvers, and read only plain data."""

from collections import Counter
from datetime import UTC, timedelta
from itertools import groupby, pairwise

import numpy as np

HOUR = timedelta(hours=1)


def check_dispatches(dispatches, *, hours, every_day=False, holidays=(), lengths=(1, 4), a_day=2, a_year=60):
    """`dispatches` are one resource's (local start, length); `hours` the clock hours that are allowed."""
    dispatches = sorted(dispatches)
    assert sum(length for _, length in dispatches) <= a_year, "too many hours in the year"
    assert max(Counter(start.date() for start, _ in dispatches).values(), default=0) <= a_day, (
        "too many a day"
    )
    for (start, length), (following, _) in pairwise(dispatches):
        assert start + length * HOUR < following, f"the event at {start} runs into the next"
    for start, length in dispatches:
        assert lengths[0] <= length <= lengths[1], f"the event at {start} lasts {length} hours"
        for moment in (start + n * HOUR for n in range(length)):
            assert moment.hour in hours and not moment.minute, f"{moment} is outside the window"
            assert every_day or (moment.weekday() < 5 and moment.date() not in holidays), (
                f"{moment} is a day off"
            )


def check_plan(plan, holidays=()):
    """Check each resource's limits, and work the peak out again from the dispatches."""
    load = plan.before.kwh / 1000
    for resource in plan.resources:
        limits, own = resource.limits, plan.dispatches[resource.name]
        check_dispatches(
            [(dispatch.start, dispatch.hours) for dispatch in own],
            hours=allowed_hours(limits),
            every_day=limits.every_day,
            holidays=holidays,
            lengths=(limits.min_duration, limits.max_duration),
            a_day=limits.max_per_day,
            a_year=limits.max_hours,
        )
        for dispatch in own:
            first = (dispatch.start.astimezone(UTC) - plan.before.start) // HOUR
            assert 0 <= first <= len(load) - dispatch.hours
            load[first : first + dispatch.hours] -= resource.capacity_mw
    assert abs(np.nanmax(load) - plan.peak_after_mw) < 1e-6, "the dispatches do not give the stated peak"


def allowed_hours(limits):
    def inside(window, hour):
        if window.first < window.end:
            return window.first <= hour < window.end
        return hour >= window.first or hour < window.end

    return {
        h for h in range(24) if inside(limits.window, h) and not (limits.lunch and inside(limits.lunch, h))
    }


def check_commitment(case, day, tolerance=1e-4):
    """Check a cleared pglib-uc case (decoded JSON, hourly) against that library's rules. Returns its cost."""
    output = {name: np.array(mw) for name, mw in day.output_mw.items()}
    assert np.allclose(sum(output.values()), case["demand"], rtol=0, atol=tolerance), "energy is not balanced"
    held = sum(np.array(day.reserve_mw[name]) for name in case["thermal_generators"])
    assert (held >= np.array(case["reserves"]) - tolerance).all(), "reserve is short"
    for name, unit in case["renewable_generators"].items():
        assert (output[name] >= np.array(unit["power_output_minimum"]) - tolerance).all(), name
        assert (output[name] <= np.array(unit["power_output_maximum"]) + tolerance).all(), name
    return sum(
        _check_unit(name, unit, day.committed[name], day.output_mw[name], day.reserve_mw[name], tolerance)
        for name, unit in case["thermal_generators"].items()
    )


def _check_unit(name, unit, committed, output, reserve, tolerance):
    on, mw, held = [bool(unit["unit_on_t0"]), *committed], [unit["power_output_t0"], *output], [0, *reserve]
    low = unit["power_output_minimum"]
    above = [power - low * running for power, running in zip(mw, on, strict=True)]
    curve = [[point[key] for point in unit["piecewise_production"]] for key in ("mw", "cost")]
    cost = 0.0
    for t in range(1, len(on)):
        where = f"{name} in period {t}"
        assert on[t] or not unit["must_run"], where
        assert min(above[t], held[t]) >= -tolerance, where
        assert mw[t] + held[t] <= unit["power_output_maximum"] * on[t] + tolerance, where
        assert above[t] + held[t] - above[t - 1] <= unit["ramp_up_limit"] + tolerance, where
        assert above[t - 1] - above[t] <= unit["ramp_down_limit"] + tolerance, where
        if on[t] and not on[t - 1]:
            assert mw[t] + held[t] <= unit["ramp_startup_limit"] + tolerance, where
        if on[t - 1] and not on[t]:
            assert mw[t - 1] + held[t - 1] <= unit["ramp_shutdown_limit"] + tolerance, where
        cost += np.interp(mw[t], *curve) * on[t]
    history = [on[0]] * unit["time_up_t0" if on[0] else "time_down_t0"] + on[1:]
    runs = [(running, len(list(run))) for running, run in groupby(history)]
    for running, length in runs[:-1]:
        assert length >= unit["time_up_minimum" if running else "time_down_minimum"], (
            f"{name} switches too soon"
        )
        if not running:
            cost += [step["cost"] for step in unit["startup"] if step["lag"] <= length][-1]
    return cost
