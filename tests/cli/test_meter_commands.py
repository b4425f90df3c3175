"""`meter`, `baseline`, `rrmse` and `settle`, as a user runs them."""

import csv
import json
import shutil
from datetime import datetime, timedelta

import pytest
from click.testing import CliRunner
from reference import ROOT

from negawatt.cli import main

EXAMPLE = ROOT / "examples" / "settlement"
EVENT = ["--day", "2018-06-20", "--from", "14:00", "--to", "17:00"]
TERMS = [*EVENT, "--capacity-kw", "80", "--price", "100"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(name="site.csv", *, header="start,kW", days=20, stamp="{:%Y-%m-%d %H:%M}".format, blank=None):
    """100 kW plus the day of the month, up to 20 June 2018, when it is 50 kW from 14:00 to 17:00."""
    rows = [header]
    for n in range(-48 * days, 0):
        at = datetime(2018, 6, 21) + n * timedelta(minutes=30)
        kw = 50 if -20 <= n < -14 else 100 + at.day
        rows.append(f"{stamp(at)},{'' if at == blank else kw}")
    with open(name, "w") as file:
        file.write("\n".join(rows))
    return name


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def document(*arguments, code=0):
    return json.loads(run(*arguments, "--json", code=code).stdout)


def test_meter_says_how_it_read_and_what_is_missing():
    site = write(days=2, blank=datetime(2018, 6, 19, 3))
    report = document("meter", site, "--tz", "Asia/Seoul")
    assert {
        key: report[key] for key in ("readings", "interval", "first", "last", "total_kwh", "peak_kw", "gaps")
    } == {
        "readings": 95,
        "interval": "PT30M",
        "first": "2018-06-19T00:00:00+09:00",
        "last": "2018-06-20T23:30:00+09:00",
        "total_kwh": 23.5 * 119 + 21 * 120 + 3 * 50,
        "peak_kw": 120,
        "gaps": [{"start": "2018-06-19T03:00:00+09:00", "end": "2018-06-19T03:30:00+09:00", "missing": 1}],
    }
    text = run("meter", site).stdout
    assert "kW, from the header" in text
    assert "2018-06-19 03:00 to 2018-06-19 03:30" in text


@pytest.mark.parametrize("command", [["meter"], ["baseline", *EVENT], ["rrmse"], ["settle", *TERMS]])
def test_each_command_names_an_absent_unit_a_bad_row_and_an_absent_file(command, folder):
    site = write(header="start,load", days=90)
    assert "--unit" in run(*command, site, code=2).stderr
    run(*command, site, "--unit", "kW")
    (folder / site).write_text("start,kW\n2018-06-20 00:00,1\n2018-06-20 00:30,x1\n2018-06-20 01:00,1")
    assert "line 3" in run(*command, site, code=2).stderr
    assert "absent.csv: cannot be read" in run(*command, "absent.csv", code=2).stderr


def test_baseline_shows_its_days_and_draws(folder):
    arguments = [
        "baseline",
        write(),
        *EVENT,
        "--method",
        "max-4-5",
        "--holidays",
        "KR",
        "--exclude",
        "2018-06-18",
    ]
    hours = document(*arguments, "--plot", "event.svg")["hours"]
    assert [(hour["start"], hour["baseline_kwh"], hour["actual_kwh"]) for hour in hours] == [
        (f"2018-06-20T{hour}:00:00", (119 + 115 + 114 + 112) / 4, 50) for hour in (14, 15, 16)
    ]
    assert hours[0]["days_used"] == ["2018-06-19", "2018-06-15", "2018-06-14", "2018-06-12"]
    assert all(word in (folder / "event.svg").read_text() for word in ("Load", "Baseline", "Reduction"))
    text = run(*arguments, "--adjust", "additive").stdout
    assert all(part in text for part in ("holiday: ", "earlier event", "among the lowest", "+5.0000 kW"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["baseline", "--day", "2019-06-20"], "runs from 2018-06-01 to 2018-06-20"),
        (["baseline", "--day", "20/06/2018"], "not a date"),
        (["baseline", *EVENT, "--to", "13:00"], "later than --from"),
        (["baseline", *EVENT, "--from", "14:10"], "inside a reading"),
        (["baseline", *EVENT, "--holidays", "Korea-1"], "country code"),
        (["baseline", *EVENT, "--look-back", "3"], "look_back must be from 5"),
        (["baseline", *EVENT, "--plot", "site.csv"], "overwritten"),
        (["baseline", *EVENT, "--plot", "absent/a.png"], "cannot be written"),
        (["rrmse", "--before", "2018-06-04"], "no working day"),
        (["settle", *EVENT], "--capacity-kw, --price"),
        (["settle", *TERMS, "--price", "nan"], "price must be a number"),
        (["settle", *TERMS, "--csv", "site.csv"], "overwritten"),
        (["settle", *TERMS, "--day", "2019-06-20"], "check the dates"),
        (["settle", *TERMS, "--rules", "kr-capacity-2024"], "no capacity price for 2018-06"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(arguments, cause):
    assert cause in run(*arguments, write(), code=2).stderr


def test_rrmse_ranks_the_methods_and_exits_with_1_if_none_passes():
    site = write(days=120)
    ranking = document("rrmse", site, "--holidays", "KR")
    values = [method["rrmse"] for method in ranking["methods"]]
    assert (len(values), values, ranking["best"]) == (5, sorted(values), ranking["methods"][0]["method"])
    assert " fail " in run("rrmse", site, "--limit", "2", "--per-day", code=1).stdout
    (method,) = document("rrmse", site, "--method", "10-in-10", "--registration", "2018-07-02")["methods"]
    assert (method["days"][0]["day"], len(method["days"])) == ("2018-06-12", 45)
    assert "too few days" in run("rrmse", write(), code=1).stdout


def test_settle_one_site():
    site = write()
    assert document("settle", site, *TERMS)["total"] == 3 * ((119 + 118 + 115 + 114) / 4 - 50) * 100
    month = document("settle", site, *TERMS, "--rules", "kr-capacity-2016")
    penalty = 3 * (0.97 * 80 - 66.5) * 2 * 41_842.80 / 60
    assert month["total"] == round(80 * 3300.72) + 19_950 - round(penalty)


def test_settle_one_site_goes_by_the_clock_that_its_file_gives():
    site = write(stamp="{:%Y-%m-%dT%H:%M}-07:00".format)
    statement = document("settle", site, *TERMS, "--holidays", "US")
    assert (statement["periods"][0]["start"], statement["total"]) == ("2018-06-20T14:00:00-07:00", 19_950)
    assert "--tz" in run("settle", write(stamp="{:%Y-%m-%dT%H:%M}Z".format), *TERMS, code=2).stderr


def test_the_example_agrees_with_sums_from_its_files(folder):
    case = shutil.copytree(EXAMPLE, folder / "case")
    office = {row[0]: row[1] for row in csv.reader((case / "office.csv").read_text().splitlines())}
    factory = {
        row[0]: row for row in csv.reader((case / "factory.csv").read_text().splitlines(), delimiter=";")
    }
    days = [17, 16, 13, 12, 11, 10, 9, 6, 5, 4]

    def office_kwh(day, hour):
        return sum(float(office[f"2018-07-{day:02} {hour}:{minute}"]) for minute in ("00", "30"))

    def factory_kwh(day, *hours):
        row = factory.get(f"2018-07-{day:02}") or factory[f"{day:02}.07.2018"]
        return sum(float(row[hour + 1].replace(",", ".")) for hour in hours) / len(hours)

    def middle(hour):
        return sorted(days, key=lambda day: factory_kwh(day, hour))[2:8]

    adjustment = factory_kwh(18, 10, 11, 12) - sum(factory_kwh(day, 10, 11, 12) for day in middle(14)) / 6
    total = 500 * 5803.64
    for hour, price in ((14, 91.2), (15, 93.5), (16, 92.8)):
        usual = sum(sorted(office_kwh(day, hour) for day in days[:5])[1:]) / 4
        usual += sum(factory_kwh(day, hour) for day in middle(hour)) / 6 + adjustment
        total += round((usual - office_kwh(18, hour) - factory_kwh(18, hour)) * price)
    assert f"{total:,.0f}  Total" in run("settle", case / "july.toml", "--csv", "july.csv").stdout
    rows = list(csv.DictReader((folder / "july.csv").read_text("utf-8-sig").splitlines()))
    assert sum(int(row["amount"]) for row in rows if row["kind"] in ("payout", "fee")) == round(total)


def case(folder, *events, head="", customer='name = "A"\nmeter = "site.csv"'):
    tables = "".join(
        f"[[events]]\nstart = 2018-06-{day}T{start}:00\nend = 2018-06-{day}T{end}:00\nprice = 100\n{rest}\n"
        for day, start, end, rest in events
    )
    (folder / "case.toml").write_text(
        f'rules = "kr-capacity-2024"\n{head}\n[[customers]]\ncapacity_kw = 80\n{customer}\n{tables}'
    )
    return "case.toml"


def days_used(statement):
    return [int(day[-2:]) for day in statement["baselines"][-1]["hours"][0]["days_used"]]


@pytest.mark.parametrize(
    ("events", "days"),
    [
        ([(20, "14:00", "15:00", "")], [19, 18, 15, 14]),
        ([(20, "14:00", "15:00", ""), (18, "10:00", "11:00", 'kind = "test"')], [19, 15, 14, 12]),
        ([(20, "14:00", "15:00", ""), (18, "10:00", "11:00", "ordered_kw = [0]")], [19, 18, 15, 14]),
        ([(20, "14:00", "15:00", 'kind = "voluntary"')], [18, 15, 14, 12]),
        ([(18, "14:00", "15:00", 'kind = "voluntary"')], [14, 12, 11, 8]),
        ([(20, "14:00", "15:00", 'kind = "voluntary"\nbid_day = 2018-06-15')], [14, 12, 11, 8]),
    ],
)
def test_event_days_and_bid_days_are_no_reference_days(folder, events, days):
    write()
    assert days_used(document("settle", case(folder, *events))) == days


def test_a_case_goes_by_the_programs_days_whatever_clock_a_file_keeps(folder):
    write(stamp=lambda at: f"{at - timedelta(hours=17):%Y-%m-%dT%H:%M}-08:00", header="start,kW")
    statement = document("settle", case(folder, (20, "14:00", "15:00", "")))
    assert (days_used(statement), statement["total"]) == ([19, 18, 15, 14], 6650)


def test_a_case_with_its_own_prices_calendar_and_reductions(folder):
    head = (
        'month = "2018-06"\nfirst_day = 2018-06-11\nextra_workdays = [2018-06-13]\n'
        '[changes.capacity.prices]\n"2018-06" = 4000'
    )
    test = (20, "14:00", "16:00", 'kind = "registration"\nreductions_kwh = { "[red]\\u001b" = [70, 74] }')
    text = run("settle", case(folder, test, head=head, customer='name = "[red]\\u001b"')).stdout
    assert all(
        part in text for part in ("4000 × 15 / 20", "240,000  Total", "leaves 72 of 80 kW", r"[red]\x1b")
    )


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        ([(20, "14:00", "16:00", ""), (20, "15:30", "17:00", "")], "paid twice"),
        ([(20, "14:30", "15:00", ""), (20, "14:00", "15:00", 'kind = "voluntary"')], "only part of a period"),
        ([(20, "14:00", "14:30", ""), (20, "14:00", "15:00", 'kind = "voluntary"')], "only part of a period"),
        ([(20, "14:00", "16:00", "ordered_kw = [1, 2, 3]")], "2 periods, but 3 values"),
        ([(20, "14:00", "16:00", "orderd_kw = 1")], "events.1.orderd_kw: unknown key"),
        ([(20, "14:00", "15:00", "reductions_kwh = { B = [1] }")], "no contract"),
        ([(20, "14:00", "15:00", "bid_day = 2018-06-21")], "cannot have been bid"),
        ([], "nothing to settle"),
    ],
)
def test_a_faulty_case_is_refused(folder, events, cause):
    write()
    assert cause in run("settle", case(folder, *events), code=2).stderr


@pytest.mark.parametrize(
    ("read", "outcome"),
    [
        ('column = 2, interval = 30, decimal = "point", register = "no"', "6,650  Total"),
        ("tz = 5", "customers.1.read.tz: Input should be a valid string"),
        ('units = "kW"', "customers.1.read.units: unknown key"),
    ],
)
def test_a_customers_reading_options_are_checked(folder, read, outcome):
    customer = f'name = "A"\nmeter = "{write()}"\nread = {{ {read} }}'
    path = case(folder, (20, "14:00", "15:00", ""), customer=customer)
    assert outcome in run("settle", path, code=0 if "Total" in outcome else 2).output


def test_no_money_is_settled_on_an_assumption(folder):
    site = write(header="time,kW")
    (folder / site).write_text((folder / site).read_text().rpartition("\n")[0])
    assert "--stamp" in run("settle", site, *TERMS, code=2).stderr
    customer = 'name = "A"\nmeter = "site.csv"\nread = { stamp = "start" }'
    assert document("settle", case(folder, (20, "14:00", "15:00", ""), customer=customer))["total"] == 6650


def test_a_preset_can_be_copied_and_changed(folder):
    text = run("settle", "--show-rules", "fixed-rate").stdout
    (folder / "mine.toml").write_text(text.replace("paid_up_to = 1 ", "paid_up_to = 0.5 "))
    assert document("settle", write(), *TERMS, "--rules", "mine.toml")["total"] == 3 * 40 * 100
    assert "weighted-mid-6-10" in "".join(run("baseline", "--help").stdout.split())


def test_a_preset_brings_its_own_adjustment_and_period_and_flags_override_them():
    def first_period(*flags):
        return document("baseline", write(), *EVENT, "--method", *flags)["hours"][0]

    usual = sum(100 + day for day in (19, 18, 15, 14, 13, 12, 11, 8, 7, 6)) / 10
    assert first_period("pge-10-in-10")["baseline_kwh"] == pytest.approx(120)
    assert first_period("pge-10-in-10", "--adjust", "none")["baseline_kwh"] == pytest.approx(usual)
    assert first_period("pge-10-in-10", "--adjust-cap", "0.01")["baseline_kwh"] == pytest.approx(usual * 1.01)
    assert first_period("jp-high-4-of-5")["end"] == "2018-06-20T14:30:00"
    assert first_period("firm-level", "--reference-kw", 80)["reduction_kwh"] == 30
    assert "--reference-kw" in run("baseline", write(), *EVENT, "--method", "firm-level", code=2).stderr
    assert "not read in a source" in run("baseline", write(), *EVENT, "--method", "pjm-4-of-5").stdout
    assert document("rrmse", write(days=120), "--method", "pjm-4-of-5")["limit"] == 0.2


def test_settle_one_site_under_programs_of_other_markets(folder):
    def total(site, rules, *flags):
        return document("settle", site, *EVENT, "--capacity-kw", 80, "--rules", rules, *flags)["total"]

    assert total(write(), "us-ca-elrp") == 420  # 70 kW for 3 hours
    assert total(write(), "us-pge-cbp", "--price", 0, "--capacity-price", 20) == 1400
    rows = (f"2018-06-20 {hour:02}:00,{hour == 14:d},{4 * (14 <= hour < 17)}" for hour in range(24))
    (folder / "battery.csv").write_text("\n".join(["start,Charge kWh,Discharge kWh", *rows]))
    assert total("battery.csv", "us-connected-solutions") == 1466.67  # 11 kWh in 3 hours


def test_settle_shows_the_holidays_that_it_used():
    arguments = ["settle", write(), *TERMS, "--method", "mid-6-10"]
    assert [each["day"] for each in document(*arguments)["holidays_used"]] == ["2018-06-06", "2018-06-13"]
    assert "2018-06-06 Memorial Day" in run(*arguments).stdout
