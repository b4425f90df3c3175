import functools
import random
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from itertools import groupby, product
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from reference import shared
from schedules import allowed_hours, check_dispatches, check_plan

from negawatt.market import Calendar, MeterSeries, read_meter
from negawatt.market.planning import (
    Limit,
    Limits,
    Resource,
    Window,
    demand_of_year,
    equal_resources,
    plan_peak,
    project_demand,
    read_resources,
    sweep,
)

HOUR = timedelta(hours=1)
MONDAY = datetime(2024, 7, 1, tzinfo=UTC)


def series(mw, start=MONDAY):
    return MeterSeries(start=start, interval=HOUR, kwh=np.array(mw, dtype=float) * 1000, tz=start.tzinfo)


def week(**days):
    """100 MW, apart from the hours given: week(mon={14: 120})."""
    names = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
    return series([days.get(name, {}).get(hour, 100) for name in names for hour in range(24)])


def one(mw=10, **limits):
    return [Resource(name="a", capacity_mw=mw, limits=Limits(**limits))]


@functools.cache
def korea(year=None):
    if year:
        return demand_of_year(korea(), year)
    return read_meter(shared("data/kpx_hourly_demand_2013-2017.csv"), unit="MW", tz="Asia/Seoul")


@pytest.mark.parametrize(
    ("limits", "percentages"),
    [
        ({}, (3.65, 4.45, 4.83)),
        ({"window": Window(8, 21)}, (5.00, 5.00, 4.83)),
        ({"window": Window(10, 19)}, (0.54, 0.48, 3.88)),
        ({"window": Window(11, 18)}, (0.00, 0.00, 2.60)),
        ({"max_duration": 3}, (3.65, 4.45, 4.27)),
        ({"max_per_day": 1}, (3.31, 3.87, 3.71)),
    ],
)
def test_known_optima_on_koreas_demand(limits, percentages):
    for year, expected in zip((2014, 2015, 2016), percentages, strict=True):
        demand = korea(year)
        plan = plan_peak(
            demand, equal_resources(62, total_mw=demand.peak_kw / 1000 * 0.05, limits=Limits(**limits))
        )
        check_plan(plan)
        assert plan.contribution * 100 == pytest.approx(expected, abs=0.0051)
        assert (plan.gap, plan.hours_bound) == (0, plan.dispatched_hours)


@pytest.mark.parametrize("max_hours", [60, 20])
def test_62_unlike_resources_come_within_the_gap(max_hours):
    sizes = np.random.default_rng(1).lognormal(0, 0.8, 62)
    limits = Limits(max_hours=max_hours)
    resources = [
        Resource(name=str(n), capacity_mw=mw, limits=limits)
        for n, mw in enumerate(sizes * 4200 / sizes.sum())
    ]
    plan = plan_peak(korea(2016), resources)
    check_plan(plan)
    assert plan.gap <= 0.0001
    assert plan.contribution > 0.043


def every_schedule(demand, limits):
    """Each on/off pattern that the checker accepts."""
    clock = [demand.time_at(index) for index in range(len(demand))]
    hours = allowed_hours(limits)
    found = []
    for pattern in product(*([0, 1] if moment.hour in hours else [0] for moment in clock)):
        runs = [list(run) for on, run in groupby(range(len(clock)), pattern.__getitem__) if on]
        try:
            check_dispatches(
                [(clock[run[0]], len(run)) for run in runs],
                hours=hours,
                lengths=(limits.min_duration, limits.max_duration),
                a_day=limits.max_per_day,
                a_year=limits.max_hours,
            )
        except AssertionError:
            continue
        found.append(pattern)
    return np.array(found)


def brute_force(demand, resources):
    """The lowest peak, and the fewest hours that give it."""
    states = np.append(demand.kwh / 1000, 0)[None, :]  # the load, then the hours used
    schedules = {limits: every_schedule(demand, limits) for limits in {r.limits for r in resources}}
    for resource in resources:
        patterns = schedules[resource.limits]
        moves = np.column_stack([-patterns * resource.capacity_mw, patterns.sum(axis=1)])
        states = (states[:, None, :] + moves).reshape(-1, states.shape[1])
    return min(zip(states[:, :-1].max(axis=1).tolist(), states[:, -1].tolist(), strict=True))


@pytest.mark.parametrize("seed", range(60))
def test_brute_force_finds_nothing_better(seed):
    rng = random.Random(seed)
    first_hour, length, window = rng.choice(
        [(20, 8, Window(0, 24)), (9, 9, Window(9, 18)), (21, 29, Window(22, 1))]
    )

    def limits():
        shortest = rng.choice([1, 1, 2])
        return Limits(
            window=window,
            min_duration=shortest,
            max_duration=shortest + rng.randint(0, 2),
            max_hours=rng.randint(2, 5),
            max_per_day=rng.randint(1, 2),
        )

    common, alike = limits(), seed % 3
    resources = [
        Resource(
            name=str(n),
            capacity_mw=4 if alike else rng.randint(2, 7),
            limits=common if alike == 1 else limits(),
        )
        for n in range(3)
    ]
    hours = allowed_hours(common)
    mw = [rng.randint(88, 100) if (first_hour + n) % 24 in hours else 85 for n in range(length)]
    demand = series(mw, MONDAY + first_hour * HOUR)
    plan = plan_peak(demand, resources, gap=0)
    check_plan(plan)
    assert (plan.peak_after_mw, plan.dispatched_hours) == brute_force(demand, resources)
    assert plan.gap < 1e-6


def test_hours_that_suffice_when_pooled_but_cannot_be_shared_out():
    # Three 2-hour events fit into 2 x 3 hours, but neither resource can take two of them.
    demand = week(mon={14: 110, 15: 110}, tue={14: 109, 15: 109}, wed={14: 108, 15: 108})
    plan = plan_peak(demand, equal_resources(2, total_mw=20, limits=Limits(min_duration=2, max_hours=3)))
    check_plan(plan)
    assert (plan.peak_after_mw, plan.dispatched_hours, plan.gap) == (108, 4, 0)


@pytest.mark.parametrize(
    ("demand", "limits", "peak", "limited_by"),
    [
        (week(mon={14: 120}), {}, 110, ["capacity"]),
        (week(mon={14: 120, 12: 115}), {}, 115, ["window"]),
        (week(mon={14: 120}, sat={14: 116}), {}, 116, ["window"]),
        (week(mon={14: 120}, sat={14: 116}), {"every_day": True}, 110, ["capacity"]),
        (week(mon={14: 120}, tue={14: 117}), {"max_hours": 1}, 117, ["hours"]),
        (week(mon=dict.fromkeys(range(13, 18), 120) | {15: 113}), {}, 113, ["duration"]),
        (week(mon={9: 120, 14: 119, 19: 114}), {}, 114, ["duration", "frequency"]),
        (week(mon={14: 120, 8: 115}, tue={14: 115}), {"max_hours": 1}, 115, ["hours", "window"]),
    ],
)
def test_the_limit_that_sets_the_peak(demand, limits, peak, limited_by):
    plan = plan_peak(demand, one(**limits))
    assert (plan.peak_after_mw, list(plan.limited_by)) == (peak, limited_by)


def test_an_event_bridges_a_dip_only_when_it_must():
    demand = week(mon={14: 120, 16: 120})
    assert [d.hours for d in plan_peak(demand, one()).dispatches["a"]] == [1, 1]
    assert [d.hours for d in plan_peak(demand, one(max_per_day=1)).dispatches["a"]] == [3]


def test_holidays_are_days_off():
    plan = plan_peak(week(mon={14: 120}, thu={14: 116}), one(), calendar=Calendar("US"))
    check_plan(plan, holidays=[date(2024, 7, 4)])
    assert (plan.peak_after_mw, plan.peak_after_at) == (116, datetime(2024, 7, 4, 14, tzinfo=UTC))


def test_quarter_hours_are_averaged_and_gaps_left_out():
    kwh = np.repeat(week(mon={14: 120}).kwh / 4, 4)
    kwh[3], kwh[14 * 4] = np.nan, 34_000
    plan = plan_peak(MeterSeries(start=MONDAY, interval=HOUR / 4, kwh=kwh), one())
    assert (plan.peak_before_mw, plan.peak_after_mw, plan.after.readings) == (124, 114, 167)


def test_out_of_time_gives_a_valid_plan_and_an_honest_gap():
    plan = plan_peak(korea(2016), equal_resources(62, total_mw=4259.15), time_limit=0)
    check_plan(plan)
    assert plan.peak_bound_mw <= 81_066.03 < plan.peak_after_mw
    assert plan.gap == pytest.approx(1 - plan.peak_bound_mw / plan.peak_after_mw, abs=1e-8)


def test_progress_closes_in_on_the_peak():
    seen = []
    plan = plan_peak(korea(2014), equal_resources(62, total_mw=4000), progress=seen.append)
    assert (seen[-1].best, seen[-1].gap) == pytest.approx((plan.peak_after_mw, 0))


def test_a_sweep_changes_one_limit():
    demand = week(mon={14: 120}, tue={14: 117}, wed={14: 112, 8: 111})
    assert [(v.value, v.plan.peak_after_mw) for v in sweep(demand, one(), Limit.HOURS, [1, 2, 3])] == [
        (1, 117),
        (2, 112),
        (3, 111),
    ]
    assert [v.plan.peak_after_mw for v in sweep(demand, one(), Limit.WINDOW)] == [111, 111, 111, 110, 110]
    assert [v.plan.peak_after_mw for v in sweep(demand, one(), Limit.CAPACITY, [0.5])] == [115]


def test_projection_meets_peak_and_energy_and_gives_the_papers_table_4():
    demand = project_demand(korea(2014), year=2031, peak_mw=114_922, energy_gwh=675_367)
    assert (demand.peak_kw, demand.total_kwh) == pytest.approx((114_922e3, 675_367e6))
    assert np.array_equal(np.argsort(demand.kwh, kind="stable"), np.argsort(korea(2014).kwh, kind="stable"))
    plan = plan_peak(demand, equal_resources(110, total_mw=5746))
    check_plan(plan)
    assert (round(plan.reduction_mw), plan.peak_after_at.year) == (4189, 2031)


def test_projection_keeps_weekday_and_clock_time_across_a_change_of_clocks():
    zone = ZoneInfo("America/New_York")
    demand = series(
        [100] * 14 + [120] + [100] * 9, datetime(2006, 3, 20, tzinfo=zone)
    )  # before that year's change
    moved = project_demand(demand, year=2029)
    assert moved.time_at(int(moved.kwh.argmax())) == datetime(2029, 3, 19, 14, tzinfo=zone)


def test_resources_from_a_file(tmp_path):
    path = tmp_path / "resources.csv"
    path.write_text(
        "\ufeffName,capacity_kw,max_hours,window\nmill,2500,,\n\n가게, 40 ,10,22:00-06:00\n", "utf-8"
    )
    base = Limits(max_per_day=1)
    assert read_resources(path, limits=base) == [
        Resource(name="mill", capacity_mw=2.5, limits=base),
        Resource(name="가게", capacity_mw=0.04, limits=replace(base, max_hours=10, window=Window(22, 6))),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,capacity_mw\n", "no resources"),
        ("name,size\na,1\n", "'size'"),
        ("name,capacity_mw\na,1\nb,lots\n", "line 3: capacity_mw is 'lots'"),
        ("name,capacity_mw\na,nan\n", "line 2: capacity_mw is 'nan'"),
        ("name,capacity_mw\na,1\na,2\n", "line 3: the name a is used twice"),
        ("name,capacity_mw,max_hours\na,1,2.5\n", "max_hours is '2.5'"),
        ("name,capacity_mw,window\na,1,9:30-20\n", "whole hours"),
        ("name,capacity_mw,min_duration\na,1,5\n", "min_duration, 5, is above max_duration"),
    ],
)
def test_a_bad_resource_file_names_the_line(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_resources(tmp_path / "r.csv")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: demand_of_year(korea()), "2013-01-01 to 2017-12-31: choose a year"),
        (lambda: demand_of_year(week(), 2019), "no readings in 2019"),
        (lambda: plan_peak(week(), one() * 2), "a name of its own"),
        (lambda: plan_peak(series([0, 0]), one()), "never above 0"),
        (lambda: project_demand(week(mon={14: 120}), energy_gwh=25), "can hold"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "dispatches",
    [[(12, 1)], [(11, 2)], [(13, 5)], [(9, 1), (13, 1), (15, 1)], [(13, 2), (15, 2)], [(5 * 24 + 10, 1)]],
)
def test_the_checker_refuses_broken_schedules(dispatches):
    with pytest.raises(AssertionError):
        check_dispatches([(MONDAY + hour * HOUR, n) for hour, n in dispatches], hours=allowed_hours(Limits()))
