"""The programs of other markets: their published values, and worked examples on real loads."""

import csv
import json
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import chain
from statistics import mean
from zoneinfo import ZoneInfo

import pytest
from click.testing import CliRunner
from reference import shared

from negawatt.cli import main
from negawatt.market import (
    Contract,
    Delivery,
    broken_limits,
    load_method,
    load_rules,
    preset_names,
    register_rule,
    settle_month,
    to_table,
)

HOUR = timedelta(hours=1)
PACIFIC = ZoneInfo("America/Los_Angeles")
ONE_SITE = [Contract(customer="a", capacity_kw=100)]


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=PACIFIC)


def event(start, *reductions, **more):
    return [
        Delivery(
            start=at(start) + n * HOUR,
            ordered_kwh=100,
            reductions_kwh=kwh if isinstance(kwh, dict) else {"a": kwh},
            **{"price": 0, **more},
        )
        for n, kwh in enumerate(reductions)
    ]


def august(*deliveries, rules="us-pge-cbp", contracts=ONE_SITE, **options):
    return settle_month(rules, "2020-08", chain(*deliveries), contracts=contracts, **options)


@pytest.mark.parametrize(
    ("kwh", "dollars"),
    [
        *((346, "2352.00"), (65.34, "1120.00"), (17.599, "-949.78"), (-1, "-1344.00")),  # the published four
        *((105, "2352.00"), (75, "1680.00"), (74.999, "1120.00"), (60, "1120.00"), (59.999, "-0.02")),
        (None, "-1344.00"),
    ],
)
def test_the_capacity_bands(kwh, dollars):
    assert str(august(event("2020-08-14 16:00", kwh)).total) == dollars


def test_capacity_bidding_takes_the_mean_of_its_hours_and_pays_energy_apart():
    statement = august(event("2020-08-14 16:00", 346, 65), event("2020-08-17 16:00", 90, price="0.1"))
    assert [str(line.amount) for line in statement.lines] == ["1829.33", "9.00"]  # 2240 × 2.45 / 3
    assert august().total == 2240
    assert august(first_day=date(2020, 8, 17)).total == Decimal("1173.33")  # 11 of 21 working days
    assert settle_month("us-pge-cbp", "2020-12", contracts=ONE_SITE).total == 0
    with pytest.raises(ValueError, match="no capacity price for 2020-07"):
        settle_month("us-pge-cbp", "2020-07", contracts=ONE_SITE)
    with pytest.raises(ValueError, match="not in 2020-08"):
        august(event("2020-07-31 23:00", 1))


def test_a_part_of_an_hour_is_measured_by_its_power_and_weighs_less():
    third = event("2020-08-14 15:40", 25, end=at("2020-08-14 16:00"))  # 75 kW, on a band's edge
    assert august(third, event("2020-08-14 16:00", 100)).total == 2240 * Decimal("0.9375")


@pytest.mark.parametrize(("b", "gross"), [(30, ["1120.00", "672.00"]), (60, ["1120.00", "1232.00"])])
def test_a_loss_or_a_gain_goes_to_the_customer_who_caused_it(b, gross):
    contracts = [Contract(customer=name, capacity_kw=50) for name in "ab"]
    statement = august(event("2020-08-14 16:00", {"a": 50, "b": b}), contracts=contracts)
    assert [str(payout.gross) for payout in statement.payouts] == gross


def test_con_edisons_factor_is_held_to_0_to_1_and_kept_through_a_quiet_month():
    def month(*kwh, **options):
        return august(event("2020-08-14 12:00", *kwh, price="0.5"), rules="us-coned-csrp", **options)

    assert (month(150, 10).performance_factor, month(150, 10).total) == (Decimal("0.8"), 400 + 80)
    assert (month(150).total, month(-20).total) == (500 + 75, 0)
    assert (month(performance_factor="0.8").total, month().total) == (400, 500)


def test_a_battery_season_is_paid_once_on_the_mean_of_its_events():
    contracts = [Contract(customer=name, capacity_kw=5) for name in "ab"]
    season = event("2019-06-20 12:00", *[{"a": 8, "b": 2}] * 3) + event("2019-08-01 12:00", {"a": 6, "b": 0})
    statement = settle_month("us-connected-solutions", "2019-09", season, contracts=contracts)
    assert [payout.gross for payout in statement.payouts] == [400 * 7, 400 * 1]
    assert settle_month("us-connected-solutions", "2019-08", season, contracts=contracts).total == 0
    with pytest.raises(ValueError, match="not in the season"):
        settle_month("us-connected-solutions", "2020-09", season, contracts=contracts)


@pytest.mark.parametrize(
    ("name", "start", "hours", "broken"),
    [
        ("us-ca-elrp", "2024-07-06 16:00", 5, None),
        ("us-ca-elrp", "2024-11-01 16:00", 1, "November is outside"),
        ("us-ca-elrp", "2024-07-06 15:00", 2, "from 16:00 to 21:00"),
        ("us-ca-elrp", "2024-07-06 20:00", 2, "from 16:00 to 21:00"),
        ("us-ca-elrp", "2024-07-06 16:00", 0.5, "the least is 1"),
        ("us-coned-csrp", "2024-07-01 20:00", 4, "21 hours' notice"),
        ("us-coned-csrp", "2024-07-01 21:00", 4, None),
        ("us-connected-solutions", "2024-07-08 11:00", 3, None),  # 14:00 in Boston
        ("us-connected-solutions", "2024-07-08 14:00", 3, "from 14:00 to 19:00"),
    ],
)
def test_a_programs_limits(name, start, hours, broken):
    found = broken_limits(load_rules(name), at(start), at(start) + hours * HOUR, notified_at=at("2024-07-01"))
    assert [broken in text for text in found] == [True] * bool(broken)


def test_yearly_limits_count_a_season_and_a_window_may_pass_midnight():
    events = {"months": [12, 1], "days": "working", "opens": "22:00", "closes": "02:00", "hours_a_year": 3}
    rules = load_rules("us-ca-elrp", events=events)
    earlier = [(at(start), at(start) + 2 * HOUR) for start in ("2023-01-05 22:00", "2023-12-05 22:00")]
    assert broken_limits(rules, at("2024-01-09 01:00"), at("2024-01-09 02:00"), earlier=earlier) == []
    assert broken_limits(rules, at("2024-01-06 23:00"), at("2024-01-07 01:00"), earlier=earlier) == [
        "2024-01-06 is not a working day",
        "it makes 4 hours in the year, and the most is 3",
    ]


@pytest.mark.parametrize("name", preset_names("settlement"))
def test_rules_come_back_whole_from_json(name):
    assert load_rules(json.loads(json.dumps(to_table(load_rules(name))))) == load_rules(name)


def test_each_new_preset_says_what_was_not_read_in_a_source():
    programs = [load_rules(name) for name in preset_names("settlement") if name.startswith("us-")]
    for preset in [*programs, *(load_method(rules.baseline) for rules in programs)]:
        assert preset.sources.edition and preset.sources.not_read
        assert "No result has been compared" in preset.sources.compared


def test_a_users_own_measure_and_curve_plug_in_by_name():
    register_rule("measure", "test-worst", lambda events: [(1, min(r for e in events for _, r in e))])
    register_rule("curve", "test-square", lambda ratio: ratio**2)
    rules = load_rules(
        "us-pge-cbp", capacity={"performance": {"measure": "test-worst", "curve": "test-square"}}
    )
    assert august(event("2020-08-14 16:00", 90, 50), rules=load_rules(to_table(rules))).total == 560


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"capacity": {"performance": {"curve": "math:sqrt"}}}, "no curve is registered"),
        ({"capacity": {"performance": {"measure": "best"}}}, "registered rule, not 'best'"),
        ({"capacity": {"performance": {"bands": [{"at_least": 1}]}}}, "except the last"),
        ({"capacity": {"performance": {"bands": [{"at_least": 0}, {"at_least": 1}, {}]}}}, "highest"),
        ({"capacity": {"performance": None}}, "capacity.shortfall_below: Field required"),
        ({"events": {"months": [13]}}, "from 1 to 12"),
    ],
)
def test_wrong_rules_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        load_rules("us-pge-cbp", **changes)


def hourly_kwh(site):
    """A real site's kWh by day of June 2017 and hour, with May's days as 0 and below."""
    hours = {}
    with open(shared(f"data/dr_event_site{site}_2017_15min.csv")) as file:
        for end, kwh in list(csv.reader(file))[1:]:
            start = datetime.fromisoformat(end) - HOUR / 4
            key = (start.date() - date(2017, 5, 31)).days, start.hour
            hours[key] = hours.get(key, 0) + float(kwh)
    return hours


def worked_reductions(name, site):
    """Each hour's reduction in the real event of 13 June, from 14:00 to 18:00."""
    kwh, hours = hourly_kwh(site), range(14, 18)
    if name == "us-connected-solutions":
        return [kwh[13, hour] for hour in hours]
    if name == "us-coned-csrp":
        ten = [9, 8, 7, 6, 5, 2, 1, 0, -1, -5]  # not the day before, nor Memorial Day
        days, ratio = sorted(ten, key=lambda day: -sum(kwh[day, hour] for hour in hours))[:5], 1
    else:
        days = [12, 9, 8, 7, 6, 5, 2, 1, 0, -1]
        ratio = mean(kwh[13, h] for h in (10, 11, 12)) / mean(kwh[d, h] for d in days for h in (10, 11, 12))
    return [mean(kwh[day, h] for day in days) * min(max(ratio, 0.6), 1.4) - kwh[13, h] for h in hours]


def multiple(r):
    return 1.05 if r >= 1.05 else r if r >= 0.75 else 0.5 if r >= 0.6 else max(r, 0) - 0.6


@pytest.mark.parametrize("name", ["us-ca-elrp", "us-pge-cbp", "us-coned-csrp", "us-connected-solutions"])
def test_each_program_agrees_with_a_worked_example_on_real_loads(name, tmp_path):
    reduced = [a + b for a, b in zip(worked_reductions(name, 2), worked_reductions(name, 3), strict=True)]
    paid_kwh, promised = sum(max(kwh, 0) for kwh in reduced), round(max(reduced) / 20 + 1) * 20
    expected = {
        "us-ca-elrp": 2 * paid_kwh,
        "us-pge-cbp": promised * 20 * mean(multiple(kwh / promised) for kwh in reduced) + 0.1 * paid_kwh,
        "us-coned-csrp": 5 * mean(reduced) + 0.5 * paid_kwh,
        "us-connected-solutions": 400 * mean(reduced),
    }[name]
    case = f'rules = "{name}"\nmonth = "2017-06"\n'
    case += '[changes.capacity.prices]\n"2017-06" = 20\n' * (name == "us-pge-cbp")
    for site in (2, 3):
        meter, read = (
            shared(f"data/dr_event_site{site}_2017_15min.csv"),
            f'{{ stamp = "end", tz = "{load_rules(name).timezone}" }}',
        )
        case += f'[[customers]]\nname = "{site}"\ncapacity_kw = {promised / 2}\n'
        case += f'meter = "{meter}"\nread = {read}\n'
    case += "[[events]]\nstart = 2017-06-13T14:00:00\nend = 2017-06-13T18:00:00\n"
    (path := tmp_path / "case.toml").write_text(case + "price = 0.1\n" * (name == "us-pge-cbp"))
    result = CliRunner().invoke(main, ["settle", str(path), "--json"])
    assert result.exit_code == 0, result.output
    statement = json.loads(result.stdout, parse_float=Decimal)
    assert abs(expected) > 100
    assert (float(statement["total"]), statement["currency"]) == (pytest.approx(expected, abs=0.025), "USD")
    assert sum(Decimal(payout["gross"]) for payout in statement["payouts"]) == Decimal(statement["total"])
    assert any("breaks a limit" in note for note in statement["notes"]) == (name == "us-ca-elrp")


def test_a_rules_file_finds_its_baseline_beside_it(tmp_path):
    (tmp_path / "days.toml").write_text("keep = 3\nof = 7")
    (tmp_path / "market.toml").write_text('name = "mine"\ncurrency = "JPY"\nbaseline = "days.toml"')
    assert load_method(load_rules(tmp_path / "market.toml").baseline).of == 7


def test_a_call_on_a_part_is_measured_against_that_part_and_weighs_as_much():
    contracts = [Contract(customer=name, capacity_kw=kw) for name, kw in (("a", 60), ("b", 30), ("c", 10))]

    def call(day, **reductions):
        (hour,) = event(f"2020-08-{day} 16:00", reductions, called=frozenset(reductions))
        return [replace(hour, ordered_kwh=1)]

    def paid(*calls, **options):
        return [str(each.gross) for each in august(*calls, contracts=contracts, **options).payouts]

    assert paid(call(14, a=48), call(17, b=30)) == ["1075.20", "672.00", "224.00"]  # as if each were alone
    assert paid(call(14, a=30), rules="us-coned-csrp", performance_factor="0.9") == [
        "150.00",
        "135.00",
        "45.00",
    ]
    # The events average 75% of 90 kW, which is shared by the mean of each battery's own: 45 kW and 30.
    season = [*call(14, a=60, b=30), *call(17, a=30)]
    payouts = settle_month("us-connected-solutions", "2020-09", season, contracts=contracts).payouts
    assert [payout.gross for payout in payouts] == [16200, 10800, 0]


def test_a_users_rule_that_fails_is_named():
    register_rule("curve", "test-floats", _times_a_float)
    rules = load_rules("us-pge-cbp", capacity={"performance": {"curve": "test-floats"}})
    with pytest.raises(ValueError, match="the curve rule 'test-floats' failed: TypeError"):
        august(event("2020-08-14 16:00", 90), rules=rules)


def _times_a_float(ratio):
    return ratio * 0.5


def test_what_an_hour_is_measured_against_and_who_bears_a_part_months_loss():
    two = [Contract(customer="a", capacity_kw=150), Contract(customer="b", capacity_kw=50)]
    by_order = load_rules("us-pge-cbp", capacity={"performance": {"against": "order"}})
    assert august(event("2020-08-14 16:00", 90), rules=by_order, contracts=two).total == 4032  # 90 of 100
    more_than_its_own = event("2020-08-14 16:00", {"b": 80}, called=frozenset("b"))
    assert [each.gross for each in august(more_than_its_own, contracts=two).payouts] == [
        3360,
        896,
    ]  # 80 of 100
    late = august(event("2020-08-24 16:00", {"a": 150, "b": 10}), contracts=two, first_day=date(2020, 8, 21))
    assert [str(each.gross) for each in late.payouts] == ["1120.00", "74.67"]  # 7 of 21 working days
