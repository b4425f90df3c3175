"""The baselines of other markets, against worked examples that share no code with them."""

import csv
import functools
import json
from datetime import UTC, date, datetime, time, timedelta
from statistics import mean
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from reference import shared

from negawatt.market import (
    Calendar,
    MeterSeries,
    SameDayAdjustment,
    baseline,
    days_read,
    hours_read,
    load_method,
    preset_names,
    register_rule,
    rrmse,
    to_table,
)

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
HOLIDAYS = {date(2017, 5, 29)}  # Memorial Day
EARLIER_EVENTS = {date(2017, 6, 7)}
WITH_DAYS = [
    "caiso-10-in-10",
    "pge-10-in-10",
    "nyiso-average-day",
    "nyiso-weather-adjusted",
    "pjm-4-of-5",
    "jp-high-4-of-5",
]


@functools.cache
def quarters(site):
    """A real site's kWh by the start of each quarter hour. The file stamps their ends."""
    with open(shared(f"data/dr_event_site{site}_2017_15min.csv")) as file:
        rows = list(csv.reader(file))[1:]
    return {datetime.fromisoformat(end) - HOUR / 4: float(kwh) for end, kwh in rows}


def series_of(readings):
    pairs = ((start.replace(tzinfo=UTC), kwh) for start, kwh in readings.items())
    return MeterSeries.from_readings(pairs, interval=HOUR / 4)


def worked_example(name, readings, day, first=14, last=18):
    """The baseline of each period, by the rules as the markets word them."""

    def kwh(on, start, end):
        midnight = datetime.combine(on, time())
        return sum(readings[midnight + n * HOUR / 4] for n in range(int(start * 4), int(end * 4)))

    def event_kw(on):
        return kwh(on, first, last) / (last - first)

    def kind(on):
        return "holiday" if on in HOLIDAYS else {5: "saturday", 6: "sunday"}.get(on.weekday(), "working")

    def earlier(*kinds):
        days = (day - n * DAY for n in range(1, (day - date(2017, 5, 1)).days + 1))
        return [on for on in days if kind(on) in kinds and on not in EARLIER_EVENTS]

    def highest(count, days):
        return sorted(days, key=event_kw, reverse=True)[:count]

    market, days_off = name.split("-")[0], ("saturday", "sunday", "holiday")
    if market in ("caiso", "pge"):
        days = earlier("working")[:10] if kind(day) == "working" else earlier(*days_off)[:4]
    elif kind(day) != "working":
        like = {
            "nyiso": ["saturday" if kind(day) == "saturday" else "sunday"],
            "pjm": ["saturday"] if kind(day) == "saturday" else ["sunday", "holiday"],
            "jp": days_off,
        }[market]
        days = highest(2, earlier(*like)[:3])
    elif market == "nyiso":
        level = max(kwh(day - n * DAY, hour, hour + 1) for n in range(1, 31) for hour in range(first, last))
        days = []
        for on in earlier("working"):
            if on <= day - 2 * DAY and len(days) < 10 and event_kw(on) >= level / 4:
                days.append(on)
                level = mean(map(event_kw, days))
        days = highest(5, days)
    else:
        five = earlier("working")[:5]
        days = highest(4, [on for on in five if event_kw(on) >= mean(map(event_kw, five)) / 4])

    def today_and_usual(start, end):
        return kwh(day, first + start, first + end), mean(kwh(on, first + start, first + end) for on in days)

    ratio, add_kw, step = 1, 0, 0.5 if market == "jp" else 1
    if market in ("caiso", "pge") or name == "nyiso-weather-adjusted":
        today, usual = today_and_usual(-4, -2 if market == "nyiso" else -1)
        low, high = (0.6, 1.4) if market == "pge" else (0.8, 1.2)
        ratio = min(max(today / usual, low), high)
    elif market != "nyiso":
        today, usual = today_and_usual(-5, -2) if market == "jp" else today_and_usual(-4, -1)
        add_kw = (today - usual) / 3
    values = [
        mean(kwh(on, at, at + step) for on in days) * ratio + add_kw * step
        for at in np.arange(first, last, step)
    ]
    return [max(value, 0) for value in values] if market == "jp" else values


def ours(name, readings, day, **options):
    start, end = (datetime.combine(day, time(hour)) for hour in (14, 18))
    calendar = Calendar("US")
    return baseline(
        series_of(readings), start, end, method=name, calendar=calendar, exclude=EARLIER_EVENTS, **options
    )


def kwh_of(result):
    return [period.baseline_kwh for period in result.periods]


def scaled(readings, factors, hours=range(24)):
    return {at: kwh * (factors.get(at.date(), 1) if at.hour in hours else 1) for at, kwh in readings.items()}


EVENT = date(2017, 6, 13)
# The sites' real event, a Monday, a Saturday, a Sunday after a holiday, and that holiday.
DAYS = [EVENT, date(2017, 6, 12), date(2017, 6, 10), date(2017, 6, 4), date(2017, 5, 29)]


@pytest.mark.parametrize("site", [1, 2, 3])
@pytest.mark.parametrize("name", WITH_DAYS)
def test_each_preset_agrees_with_a_worked_example_on_real_loads(name, site):
    for day in DAYS:
        assert kwh_of(ours(name, quarters(site), day)) == pytest.approx(
            worked_example(name, quarters(site), day)
        )


@pytest.mark.parametrize("name", WITH_DAYS)
@pytest.mark.parametrize("morning", [0.01, 0.7, 1.3, 3])
def test_caps_hold_on_an_odd_morning(name, morning):
    readings = scaled(quarters(1), {EVENT: morning}, range(14))
    assert kwh_of(ours(name, readings, EVENT)) == pytest.approx(worked_example(name, readings, EVENT))


@pytest.mark.parametrize("name", WITH_DAYS[2:])
@pytest.mark.parametrize("shut", [(9,), (9, 8), (12, 6, 5), (8, 6, 5, 2, 1)])
def test_days_of_a_shutdown_are_screened_out(name, shut):
    readings = scaled(quarters(1), {date(2017, 6, day): 0.05 for day in shut})
    result = ours(name, readings, EVENT)
    assert kwh_of(result) == pytest.approx(worked_example(name, readings, EVENT))
    assert any(why.startswith("low usage") for why in result.periods[0].days_dropped.values())


def test_a_low_day_may_be_replaced_by_an_earlier_one():
    readings = scaled(quarters(1), {date(2017, 6, day): 0.05 for day in (9, 8)})
    table = to_table(load_method("pjm-4-of-5"))
    table["low_usage"]["replace"] = True
    used = [
        len(ours(method, readings, EVENT).periods[0].days_used)
        for method in ("pjm-4-of-5", load_method(table))
    ]
    assert used == [3, 4]


def test_japans_baseline_is_never_negative_and_pjms_may_be():
    readings = scaled(quarters(1), {EVENT - n * DAY: 5 for n in range(1, 30)}, range(14))
    assert set(kwh_of(ours("jp-high-4-of-5", readings, EVENT))) == {0}
    assert max(kwh_of(ours("pjm-4-of-5", readings, EVENT))) < 0


def test_ten_in_ten_needs_five_days_within_45():
    assert None not in kwh_of(ours("caiso-10-in-10", quarters(1), date(2017, 5, 8)))
    four_days = ours("caiso-10-in-10", quarters(1), date(2017, 5, 5))
    assert (kwh_of(four_days), four_days.reduction_kwh) == ([None] * 4, 0)
    assert "only 4 of the 5" in four_days.notes[1]
    assert kwh_of(ours("caiso-10-in-10", quarters(1), date(2017, 8, 1))) == [None] * 4


def test_an_adjustment_may_be_declined_or_capped():
    readings = scaled(quarters(1), {EVENT: 3}, range(14))
    plain = ours("pge-10-in-10", readings, EVENT, adjustment="none")
    assert kwh_of(ours("pge-10-in-10", readings, EVENT)) == pytest.approx([1.4 * v for v in kwh_of(plain)])
    capped = ours("pge-10-in-10", readings, EVENT, adjustment=SameDayAdjustment(additive_cap=0.1))
    usual = [
        kwh for at, kwh in readings.items() if at.date() in plain.periods[0].days_used and 10 <= at.hour < 13
    ]
    assert capped.adjustment_kw == pytest.approx(0.1 * 4 * mean(usual))


def test_methods_without_reference_days():
    metered = sum(kwh for at, kwh in quarters(3).items() if at.date() == EVENT and 14 <= at.hour < 18)
    assert ours("firm-level", quarters(3), EVENT, reference_kw=900).reduction_kwh == pytest.approx(
        3600 - metered
    )
    output = ours("metered-output", quarters(3), EVENT)
    assert (output.reduction_kwh, output.meter_sign) == (pytest.approx(metered), -1)
    with pytest.raises(ValueError, match="reference_kw"):
        ours("firm-level", quarters(3), EVENT)
    with pytest.raises(ValueError, match="no entry test"):
        rrmse(series_of(quarters(3)), method="metered-output")


@pytest.mark.parametrize("name", ["pge-10-in-10", "nyiso-weather-adjusted", "pjm-4-of-5", "firm-level"])
def test_the_entry_test_uses_the_presets_own_rules(name):
    readings, days = quarters(2), [date(2017, 6, day) for day in (12, 9, 8)]
    loads = [
        sum(readings[datetime.combine(day, time(hour, minute))] for minute in (0, 15, 30, 45))
        for day in days
        for hour in range(14, 18)
    ]
    expected = (
        [4000] * 12 if name == "firm-level" else [v for d in days for v in worked_example(name, readings, d)]
    )
    options = {"calendar": Calendar("US"), "exclude": EARLIER_EVENTS, "limit": None, "reference_kw": 4000}
    result = rrmse(series_of(readings), method=name, before=EVENT, days=3, hours=(14, 18), **options)
    assert result.value == pytest.approx(
        mean((a - b) ** 2 for a, b in zip(expected, loads, strict=True)) ** 0.5 / mean(loads)
    )
    assert result.limit == (0.2 if name == "pjm-4-of-5" else 0.3)


@pytest.mark.parametrize("name", preset_names("baseline"))
def test_a_stored_method_needs_only_the_days_and_hours_that_it_names(name):
    stored = load_method(json.loads(json.dumps(to_table(load_method(name)))))
    assert stored == load_method(name)
    readings = scaled(quarters(2), {date(2017, 6, 9): 0.3, date(2017, 5, 20): 2})
    for day in DAYS[::2]:
        days, (before, _) = {day, *days_read(stored, day, Calendar("US"), EARLIER_EVENTS)}, hours_read(stored)
        some = {
            at: kwh
            for at, kwh in readings.items()
            if at.date() in days and 14 - before / HOUR <= at.hour < 18
        }
        assert ours(stored, some, day, reference_kw=1) == ours(name, readings, day, reference_kw=1)


def test_a_users_own_day_selection_and_adjustment_plug_in_by_name():
    class LatestDay:
        name, look_back = "test-latest-day", 1

        def weigh(self, kwh, days):
            return ~np.isnan(kwh)

    with pytest.raises(ValueError, match="register_rule"):
        to_table(LatestDay())
    register_rule("baseline", LatestDay.name, method := LatestDay())
    register_rule("adjustment", "test-plus-ten", lambda today_kw, usual_kw: (10, 1))
    assert load_method(to_table(method)) is load_method(LatestDay.name) is method
    table = {"keep": 1, "of": 1, "adjustment": {"kind": "test-plus-ten"}}
    latest = kwh_of(ours(LatestDay.name, quarters(1), EVENT))
    assert kwh_of(ours(load_method(table), quarters(1), EVENT)) == pytest.approx([kwh + 10 for kwh in latest])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"rule": "os:system"}, "no baseline rule is registered"),
        ({"keep": 1, "of": 1, "adjustment": {"kind": "mine"}}, "registered rule, not 'mine'"),
        ({"keep": 1, "of": 1, "adjustment": {"caps": 1}}, "adjustment.caps: unknown key"),
        ({"keep": 1, "of": 1, "other_days": {"keep": 3, "of": 2}}, "cannot keep 3 of 2"),
        ({"keep": 1, "of": 1, "format": 2}, "format 2"),
    ],
)
def test_a_wrong_table_is_refused_with_its_key(table, cause):
    with pytest.raises(ValueError, match=cause):
        load_method(table)


@pytest.mark.parametrize(
    "start",
    [
        datetime(2019, 3, 10, 6),
        datetime(2019, 3, 10, 5),
        datetime(2019, 11, 3, 5),
        datetime(2019, 11, 3, 1, fold=1),
    ],
)
def test_the_adjustments_hours_are_elapsed_ones_on_the_day_of_a_clock_change(start):
    zone = ZoneInfo("America/New_York")
    event = start.replace(tzinfo=zone).astimezone(UTC)
    kwh = [10] * (30 * 24 - 4) + [11, 13, 15, 99, 0]  # hours -4 to -2 average 3 above the usual
    series = MeterSeries(start=event - 30 * DAY, interval=HOUR, kwh=np.array(kwh, float), tz=zone)
    assert baseline(series, event, event + HOUR, method="pjm-4-of-5").adjustment_kw == 3


def test_a_site_that_usually_exports_in_the_adjustments_hours_gets_no_ratio():
    start = datetime(2019, 7, 18, 16, tzinfo=UTC)
    kwh = ([10] * 20 + [-5] * 4) * 29 + [10] * 20 + [-7] * 4 + [4]
    series = MeterSeries(start=start - 30 * DAY, interval=HOUR, kwh=np.array(kwh, float), tz=UTC)
    result = baseline(series, start, start + HOUR, method="pge-10-in-10")
    assert (result.adjustment_ratio, result.reduction_kwh) == (1, 6)
