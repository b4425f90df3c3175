"""Baselines and the entry test, against worked cases and a plain restatement of KPX's rules."""

import math
import random
from datetime import UTC, date, datetime, timedelta
from statistics import fmean
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from loads import HOUR, SEOUL, hourly, latest_first, weekdays_before

from negawatt.market import (
    Calendar,
    MeterSeries,
    Rrmse,
    SameDayAdjustment,
    XOfY,
    baseline,
    load_method,
    preset_text,
    rrmse,
)

AT = datetime(2018, 6, 20, 14)
DAY = AT.date()
EARLIER = weekdays_before(DAY, 30)
QUARTER = HOUR / 4
HOLIDAYS = {date(2018, 3, 1), date(2018, 5, 7), date(2018, 5, 22), date(2018, 6, 6), date(2018, 6, 13)}
# Days taken, days dropped at the top and at the bottom, and the look-back.
KPX = {
    "max-4-5": (5, 0, 1, 10),
    "mid-6-10": (10, 2, 2, 20),
    "mid-4-6": (6, 1, 1, 12),
    "mid-8-10": (10, 1, 1, 20),
}


def first_hour(series, **options):
    return baseline(series, AT, AT + HOUR, **options).periods[0]


def random_site(seed, gaps):
    """Quarter-hourly readings, and the same load as {(day, hour): kWh} without the incomplete hours."""
    draws, readings, table = random.Random(seed), [], {}
    for day in (DAY - timedelta(days=n) for n in range(120)):
        for hour in range(9, 20):
            quarters = [None if draws.random() < gaps else draws.randrange(40, 400) / 4 for _ in range(4)]
            start = datetime(day.year, day.month, day.day, hour, tzinfo=SEOUL)
            readings += [(start + n * QUARTER, kwh) for n, kwh in enumerate(quarters)]
            if None not in quarters:
                table[day, hour] = sum(quarters)
    return MeterSeries.from_readings(readings, interval=QUARTER, tz=SEOUL), table


def by_the_rules(table, day, hour, method, events):
    count, top, bottom, look_back = KPX[method]
    days = [each for each in weekdays_before(day, 40) if each not in HOLIDAYS | events][:look_back]
    loads = sorted([table[each, hour] for each in days if (each, hour) in table][:count])
    for end in ([0, -1] * top + [0] * (bottom - top))[: max(len(loads) - (count - top - bottom), 0)]:
        loads.pop(end)
    return fmean(loads) if loads else None


@pytest.mark.parametrize("method", KPX)
@pytest.mark.parametrize("gaps", [0, 0.02, 0.2])
def test_baseline_and_rrmse_agree_with_the_rules_restated(method, gaps):
    series, table = random_site(method, gaps)
    events = {date(2018, 6, 18), date(2018, 6, 7), date(2018, 5, 15)}
    options = {"method": method, "calendar": Calendar("KR"), "exclude": events}
    result = baseline(series, AT.replace(hour=9), AT.replace(hour=20), **options)
    assert [(period.baseline_kwh, period.actual_kwh) for period in result.periods] == [
        pytest.approx((by_the_rules(table, DAY, hour, method, events), table.get((DAY, hour))))
        for hour in range(9, 20)
    ]

    def error(days):
        pairs = [
            (by_the_rules(table, *key, method, events), kwh) for key, kwh in table.items() if key[0] in days
        ]
        pairs = [pair for pair in pairs if pair[0] is not None]
        return math.sqrt(fmean((a - b) ** 2 for a, b in pairs)) / fmean(b for _, b in pairs)

    metered = {day for day, _ in table}
    days = [day for day in weekdays_before(DAY, 75) if day in metered - HOLIDAYS - events][:45]
    test = rrmse(series, before=DAY, **options)
    assert list(test.by_day) == days
    assert test.value == pytest.approx(error(days))
    assert test.by_day[days[7]] == pytest.approx(error({days[7]}))


def test_each_day_looked_at_is_used_or_dropped_with_its_reason():
    series = latest_first(AT, [50, 999, None, 10, 999, 60, 70, 80, 999])
    period = first_hour(series, calendar=Calendar("KR"), exclude=[date(2018, 6, 18)])
    assert [day.day for day in period.days_used] == [19, 12, 11, 8]
    assert period.baseline_kwh == 65
    assert {day.day: why.partition(":")[0] for day, why in period.days_dropped.items()} == {
        18: "excluded",
        15: "missing data",
        14: "among the lowest",
        13: "holiday",
        **dict.fromkeys((17, 16, 10, 9), "weekend"),
    }


@pytest.mark.parametrize(
    ("method", "kwh"), [("high-5-of-10", 8), ("10-in-10", 5.5), ("low-4-of-5", 2.75), ("mid-2-of-6", 3.5)]
)
def test_the_general_form_by_name(method, kwh):
    assert (
        first_hour(latest_first(AT, [3, 1, 5, 2, 9, 4, 10, 6, 7, 8, 99]), method=method).baseline_kwh == kwh
    )


def test_a_method_in_a_file_limits_the_look_back(tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        preset_text("baseline", "max-4-5") + "look_back_calendar_days = 3\n"
    )
    result = baseline(latest_first(AT, [10, 20, 90, 90, 90]), AT, AT + HOUR, method=load_method(path))
    assert (result.periods[0].baseline_kwh, result.notes) == (15, ("14:00 has only 2 of 5 reference days",))
    path.write_text("keep = 4\nof = 5\nlookback = 9")
    with pytest.raises(ValueError, match="lookback: unknown key"):
        load_method(path)


def test_event_days_extend_the_look_back_and_gaps_do_not():
    series = latest_first(AT, [None] * 10 + [70], actual=20)
    assert (first_hour(series).baseline_kwh, first_hour(series).reduction_kwh) == (None, 0)
    assert first_hour(series, exclude=[EARLIER[3]]).reduction_kwh == 50


def test_of_equal_loads_the_later_day_ranks_higher():
    assert first_hour(latest_first(AT, [7] * 5)).days_used == tuple(EARLIER[:4])


def test_a_weekend_event_goes_by_weekends():
    series = hourly({DAY - timedelta(days=n): [n] for n in range(30)}, 14)
    result = baseline(series, datetime(2018, 6, 17, 14), datetime(2018, 6, 17, 15))
    assert result.periods[0].loads_kwh == (10, 11, 17, 18)
    assert "not a working day" in result.notes[0]


def test_part_hours_use_the_events_own_minutes():
    series, _ = random_site(1, 0)
    start = AT.replace(minute=45, tzinfo=SEOUL)
    part, whole, tail = baseline(series, start.astimezone(UTC), start + 7 * QUARTER).periods
    loads = sorted(
        series.energy_kwh(at, at + QUARTER) for at in (start.replace(day=d.day) for d in EARLIER[:5])
    )
    assert part.baseline_kwh == fmean(loads[1:])
    assert [period.end - period.start for period in (part, whole, tail)] == [QUARTER, HOUR, 2 * QUARTER]
    with pytest.raises(ValueError, match="14:45 falls inside a reading"):
        baseline(series.resample(HOUR), start, start + HOUR)


@pytest.mark.parametrize("day", [date(2024, 3, 12), date(2024, 11, 5)])
def test_reference_days_go_by_the_clock_across_a_change(day):
    days = {day - timedelta(days=n): [1, 50, 1] for n in range(10)}
    start = datetime(day.year, day.month, day.day, 14)
    series = hourly(days, 13, ZoneInfo("America/New_York"))
    assert baseline(series, start, start + HOUR).periods[0].loads_kwh == (50,) * 4


def morning_site(today):
    """From 09:00. The day dropped at 14:00 is kept at 15:00, and has an odd morning."""
    days = {day: [999, 90, 100, 110, 999, 200, 300] for day in EARLIER[:4]}
    return hourly(days | {EARLIER[4]: [0, 900, 900, 900, 0, 10, 700], DAY: [0, *today, 0, 150, 150]}, 9)


@pytest.mark.parametrize(
    ("kind", "today", "kwh", "note"),
    [
        ("additive", [120, 130, 140], [230, 430], None),
        ("additive", [0, 0, 0], [100, 300], None),
        ("additive", [120, None, 140], [200, 400], "data is missing"),
        ("ratio", [110, 110, 110], [220, 440], None),
        ("ratio", [150, 150, 150], [240, 480], "1.500 is capped at 1.2"),
        ("ratio", [10, 10, 10], [160, 320], "capped at 0.8"),
    ],
)
def test_same_day_adjustment(kind, today, kwh, note):
    result = baseline(morning_site(today), AT, AT + 2 * HOUR, adjustment=SameDayAdjustment(kind=kind))
    assert [period.baseline_kwh for period in result.periods] == kwh
    assert [period.unadjusted_kwh for period in result.periods] == [200, 400]
    assert [note in each for each in result.notes] == [True] * bool(note)


def test_a_second_event_reuses_the_adjustment_scaled_to_its_minutes():
    first = baseline(morning_site([120, 130, 140]), AT, AT + HOUR, adjustment=SameDayAdjustment())
    second = baseline(random_site(1, 0)[0], AT + 4 * HOUR, AT + 4.5 * HOUR, first_event=first).periods[0]
    assert second.baseline_kwh - second.unadjusted_kwh == 15


@pytest.mark.parametrize(
    ("option", "loads", "used"),
    [
        (None, [10, 20, 140, 100, 101, 102, 103, 104, 105, 106], (20, 140, 100, 101)),
        ("low", [10, 20, 140, 100, 101, 102, 103, 104, 105, 106], (140, 101, 102, 103)),
        ("low-and-high", [10, 20, 140, 100, 101, 102, 103, 104, 105, 106], (101, 102, 103, 104)),
        ("low", [75, 75, 100, 100, 100, 110, 110, 110, 110, 110], (75, 100, 100, 100)),  # exactly 75% stays
        # Too few are left: the second step's day comes back, then the latest of the first step's.
        ("low-and-high", [2, 3, 100, 100, 100, 180, 4, 5, 6, 7], (100, 100, 100, 180)),
    ],
)
def test_abnormal_days(option, loads, used):
    assert first_hour(latest_first(AT, loads), abnormal_days=option).loads_kwh == used


class LatestDay:
    name, look_back = "latest-day", 3

    def weigh(self, kwh, days):
        present = ~np.isnan(kwh)
        return present & (present.cumsum(axis=0) == 1)


def test_a_users_own_method():
    period = first_hour(latest_first(AT, [None, 20, 30]), method=LatestDay())
    assert (period.baseline_kwh, period.days_dropped[EARLIER[2]]) == (20, "left out by latest-day")
    series, _ = random_site(2, 0.02)
    same = XOfY(keep=1, of=1, look_back=3)
    assert rrmse(series, method=LatestDay()).value == pytest.approx(rrmse(series, method=same).value)

    class Careless(LatestDay):
        def weigh(self, kwh, days):
            return np.full(kwh.shape, 1 / 3)

    with pytest.raises(ValueError, match="0 wherever the load is NaN"):
        first_hour(latest_first(AT, [None, 20, 30]), method=Careless())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: load_method("4-of-5"), "which days to keep"),
        (lambda: load_method("high-6-of-5"), "cannot keep 6 of 5"),
        (lambda: load_method("best"), "max-4-5"),
        (lambda: XOfY(keep=2, of=3, weights=(0.5, 0.6)), "add up to 1"),
        (lambda: Calendar("Korea-South"), "country code"),
        (lambda: Calendar(extra=[DAY], working=[DAY]), "both"),
        (lambda: baseline(latest_first(AT, [1]), AT, AT), "end after it starts"),
        (lambda: rrmse(latest_first(AT, [1, 2])), "no working day"),
        (lambda: rrmse(latest_first(AT, [0] * 9)), "undefined"),
        (lambda: rrmse(latest_first(AT, [1] * 9), unusual=EARLIER[:6]), "at most 5"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def flat_site(count, latest=(100,) * 11):
    days = {day: [100] * 11 for day in weekdays_before(DAY, count)}
    return hourly(days | {EARLIER[0]: latest}, 9)


def test_missing_hours_are_left_out_or_count_as_zero():
    series = flat_site(60, latest=[100, None, *[100] * 9])
    skipped, zeroed = (rrmse(series, missing=missing) for missing in ("skip", "zero"))
    assert (skipped.value, skipped.hours_missing, zeroed.hours_missing) == (0, 1, 1)
    assert zeroed.value == pytest.approx(math.sqrt(100**2 / 495) / (100 * 494 / 495))


def test_an_unusual_day_is_not_tested_but_stays_a_reference_day():
    series = hourly({day: [500 if day == EARLIER[1] else 100] * 11 for day in weekdays_before(DAY, 60)}, 9)
    result = rrmse(series, unusual=[EARLIER[1]])
    assert (EARLIER[1] in result.by_day, result.by_day[EARLIER[0]], len(result.by_day)) == (False, 1, 45)
    assert rrmse(series, exclude=[EARLIER[1]]).value == 0


def test_event_days_are_tested_when_75_weekdays_hold_too_few_others():
    days = weekdays_before(DAY, 75)
    result = rrmse(flat_site(90), exclude=days[:32])
    assert list(result.by_day) == days[:2] + days[32:]


def test_too_few_days_never_pass():
    assert [rrmse(flat_site(count)).passed for count in (49, 50)] == [False, True]


@pytest.mark.parametrize(
    ("value", "limit", "passed"), [(0.30004, 0.3, True), (0.30006, 0.3, False), (0.21, 0.2, False)]
)
def test_the_verdict_goes_by_the_rounded_percentage(value, limit, passed):
    result = Rrmse(method="", value=value, limit=limit, by_day={DAY: value}, days_required=1, hours_missing=0)
    assert result.passed is passed


@pytest.mark.parametrize("day", ["2025-01-27", "2025-06-03", "2026-05-01", "2026-07-17", "2027-07-19"])
def test_the_holidays_library_knows_koreas_recent_holidays(day):
    assert not Calendar("KR").is_workday(date.fromisoformat(day))
