import json
from datetime import datetime, timedelta

import pytest
from click.testing import CliRunner

from negawatt.cli import main

TARIFF = ["--tariff", "kepco-industrial-b-hv-a-2013"]


@pytest.fixture
def write(tmp_path):
    def meter_file(name="load.csv", *, step=15, days=2, peak_kw=600, missing=(), year=2018, column="kW"):
        lines = [f"interval start,{column}"]
        for index in range(days * 1440 // step):
            at = datetime(year, 7, 3) + timedelta(minutes=index * step)
            if index not in missing:
                lines.append(f"{at:%Y-%m-%d %H:%M},{peak_kw if at.hour == 14 else 300 + index % 7}")
        (tmp_path / name).write_text("\n".join(lines))
        return str(tmp_path / name)

    return meter_file


def simulate(*arguments):
    return CliRunner().invoke(main, ["battery", "simulate", *arguments])


def test_it_compares_the_strategies_says_what_was_tuned_and_draws(write, tmp_path):
    result = simulate(write(missing=(5, 6)), *TARIFF, "--json", "--plot", str(tmp_path / "plot.png"))
    assert result.exit_code == 0, result.output
    document = json.loads(result.stdout)
    assert list(document["strategies"]) == ["none", "conventional", "demand-control", "forecast"]
    none, conventional, controlled, forecast = document["strategies"].values()
    assert (document["capacity_kwh"], none["peak_kw"], none["benefit_per_kwh"]) == (60, 600, 0)
    assert 540 <= controlled["peak_kw"] < 555
    assert conventional["bill"] < none["bill"]
    assert forecast["discharged_kwh"] > 0
    assert "target_kw" not in forecast
    assert "began with no history" in result.stderr
    assert controlled["benefit_per_kwh"] == pytest.approx((none["bill"] - controlled["bill"]) / 60, abs=0.01)
    assert document["tuned_on_simulated_load"]
    assert "2 of 192 readings were missing" in result.stderr
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_it_tunes_on_another_file_and_trains_on_minutes(write):
    more = ["--tune-on", write("before.csv", peak_kw=660, year=2017)]
    more += ["--minutes-from", write("minutes.csv", step=1, column="feeder"), "--column", "kW"]
    document = json.loads(simulate(write(), *TARIFF, *more, "--capacity-kwh", "50", "--json").stdout)
    assert not document["tuned_on_simulated_load"]
    assert document["strategies"]["demand-control"]["target_kw"] > 600
    assert "forecast first learned the load from 2017-07-03" in " ".join(document["notes"])


@pytest.mark.parametrize(("tune_year", "hindsight"), [("2017", False), ("2018", True)])
def test_a_year_is_picked_and_hindsight_is_owned_up_to(tmp_path, tune_year, hindsight):
    moments = (datetime(2017, 12, 29) + timedelta(hours=n) for n in range(5 * 24))
    rows = (f"{at:%Y-%m-%d %H:%M},{at.hour + (900 if at.year == 2017 else 500)}\n" for at in moments)
    (tmp_path / "load.csv").write_text("interval start,kW\n" + "".join(rows))
    result = simulate(
        str(tmp_path / "load.csv"), *TARIFF, "--year", "2018", "--tune-year", tune_year, "--json"
    )
    document = json.loads(result.stdout)
    assert document["strategies"]["none"]["peak_kw"] == 523
    assert (document["tuned_on_simulated_load"], "hindsight" in " ".join(document["notes"])) == (
        hindsight,
    ) * 2


@pytest.mark.parametrize(
    ("step", "generated", "coarse"), [(1, False, False), (5, True, False), (60, True, True)]
)
def test_other_intervals_are_simulated_and_noted(write, step, generated, coarse):
    result = simulate(write(step=step), *TARIFF, "--target-kw", "570")
    assert "570.0" in result.stdout
    assert ("are generated" in result.stdout, "hide the 15-minute peaks" in result.stdout) == (
        generated,
        coarse,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--tariff", "kepco"], "nor a preset: kepco-general"),
        ([*TARIFF, "--capacity-kwh", "0"], "--capacity-kwh"),
        ([*TARIFF, "--capacity-kwh", "nan"], "capacity_kwh must be above 0"),
        ([*TARIFF, "--year", "2016"], "--year: no readings in 2016"),
        ([*TARIFF, "--plot", "plot.doc"], "must end in .png"),
        ([*TARIFF, "--plot", "nowhere/plot.png"], "there is no folder"),
    ],
)
def test_bad_input_exits_with_2(write, arguments, message):
    result = simulate(write(), *arguments)
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_a_file_in_another_zone_than_the_tariffs_is_noted(tmp_path):
    moments = (datetime(2018, 7, 3) + timedelta(hours=n) for n in range(48))
    rows = (f"{at:%Y-%m-%dT%H:%M}-07:00,{100 + at.hour}\n" for at in moments)
    (tmp_path / "load.csv").write_text("interval start,kW\n" + "".join(rows))
    assert "the tariff's hours are those of" in simulate(str(tmp_path / "load.csv"), *TARIFF).stdout


def test_help_lists_the_presets():
    assert "kepco-industrial-b-hv-b-2024" in simulate("--help").stdout
