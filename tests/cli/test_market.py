import json
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from negawatt.cli import main

ISLAND = Path(__file__).parents[2] / "examples" / "island_day.json"
GRID = {
    "power_output_minimum": 0,
    "power_output_maximum": 20,
    "piecewise_production": [{"mw": 0, "cost": 0}, {"mw": 10, "cost": 100}, {"mw": 20, "cost": 400}],
}
CASE = {
    "time_periods": 2,
    "demand": [5, 15],
    "thermal_generators": {"grid": GRID},
    "demand_side_bids": {"[mill]": {"kind": "DDR", "steps": [{"mw": 2, "price": 20}]}},
    "real_time": {"demand": [5] * 12 + [11] * 12},
}


@pytest.fixture
def market(tmp_path):
    def run(command, *flags, **changes):
        (tmp_path / "case.json").write_text(json.dumps(CASE | changes))
        return CliRunner().invoke(main, ["market", command, str(tmp_path / "case.json"), *flags])

    return run


def test_day_ahead_in_half_hours(market):
    document = json.loads(market("day-ahead", "--period", "30", "--gap", "0.001", "--json").stdout)
    assert (document["objective"], document["prices"], document["gap"]) == (280, [10, 10, 30, 30], 0)
    assert document["units"] == {"grid": [5, 5, 13, 13], "[mill]": [0, 0, 2, 2]}


def test_real_time_and_the_statement(market):
    document = json.loads(market("real-time", "--statement", "--json").stdout)
    assert (document["objective"], document["prices"]) == (pytest.approx(170), [10] * 12 + [20] * 12)
    assert document["units"]["[mill]"] == [0] * 12 + [1] * 12
    mill = document["statement"]["accounts"]["[mill]"]
    assert [float(mill[item]) for item in ("day_ahead_energy", "real_time_energy", "total")] == [60, -20, 40]
    words = " ".join(market("real-time", "--statement").stdout.split())
    assert "[mill] 60.00 -20.00" in words and words.endswith("Energy receipts less payments: 0.00")


def test_a_shortage_is_a_warning_and_a_capped_price(market):
    result = market("day-ahead", demand=[5, 25], price_cap=1000)
    assert result.exit_code == 0 and "short of energy in 1 of 2 periods, by up to 3.00 MW" in result.stderr
    assert result.stdout.splitlines()[-1].split() == [
        "01:00",
        "25.00",
        "2.00",
        "1",
        "1,000.00",
        "0.00",
        "3.00",
    ]


def test_the_example_case_clears():
    document = json.loads(CliRunner().invoke(main, ["market", "day-ahead", str(ISLAND), "--json"]).stdout)
    assert len(document["prices"]) == 48 and not any(document["shortage_mw"])


@pytest.mark.parametrize(
    ("flags", "changes", "status", "message"),
    [
        (
            [],
            {"thermal_generators": {"g": GRID | {"ramp_up_limit": -1}}},
            2,
            "thermal_generators.g.ramp_up_limit",
        ),
        (["--period", "25"], {}, 2, "do not divide"),
        (["--time-limit", "1e-9"], {}, 1, "the time limit passed"),
    ],
)
def test_failures_name_their_cause(market, flags, changes, status, message):
    result = market("day-ahead", *flags, **changes)
    assert (result.exit_code, result.stdout) == (status, "") and message in result.stderr, result.output


def test_without_highs_it_gives_the_install_command(market, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    result = market("day-ahead")
    assert result.exit_code == 2 and "pip install '.[analysis]'" in result.stderr
