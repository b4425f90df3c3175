"""`negawatt demo` on a real meter file. tests/test_packaging.py plays it on generated loads."""

import json
import re
import subprocess
import sys
import urllib.request
from datetime import datetime, timedelta

import pytest
from click.testing import CliRunner
from reference import shared

from negawatt.cli import main


def test_the_steel_plants_day_is_settled_and_then_served():
    file = shared("data/steel_gwangyang_2018_15min.csv.gz")
    flags = "--day 2018-07-18 --tz Asia/Seoul --stamp end --json --serve".split()
    command = [sys.executable, "-m", "negawatt", "demo", "--meter", file, *flags]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as demo:
        try:
            told = ""
            while "Console at" not in told:
                told += demo.stderr.readline() or pytest.fail(told)
            url, token = re.search(r"Console at (\S+)", told)[1], re.search(r"API token: (\S+)", told)[1]
            browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert browser.open(url).headers.get_content_type() == "text/html"
            browser.addheaders = [("Authorization", f"Bearer {token}")]
            statements = json.load(browser.open(f"{url}/api/v1/statements?customer_id=factory"))["items"]
            demo.terminate()
            result = json.loads(demo.communicate(timeout=60)[0])
        finally:
            demo.kill()
    assert demo.returncode == 0
    hours = result["hours"]
    assert [hour["start"] for hour in hours] == [f"2018-07-18T{hour}:00:00+09:00" for hour in (14, 15, 16)]
    assert [hour["baseline_kwh"] for hour in hours] == [250.3025, 249.88, 274.44]
    assert [hour["actual_kwh"] + 100 for hour in hours] == pytest.approx([234.11, 220.64, 238.57])
    assert [hour["reduction_kwh"] for hour in hours] == [116.1925, 129.24, 135.87]
    assert result["payment"] == pytest.approx(0.9 * 120 * (116.1925 + 129.24 + 135.87), abs=2)
    assert [float(each["total"]) for each in statements] == [result["payment"]]
    sites = {site["site"]: site for site in result["sites"]}
    assert (sites["cold-store"]["status"], sites["cold-store"]["payment"]) == ("opted-out", 0)
    assert [hour["requested_kwh"] for hour in sites["pumps"]["hours"]] == [150] * 3


@pytest.mark.long
def test_an_hourly_meter_on_a_holiday_is_paid_for_every_hour(tmp_path):
    stamps = (datetime(2024, 7, 22) + timedelta(hours=n) for n in range(25 * 24))
    rows = (f"{stamp},{100 if stamp.weekday() > 4 or stamp.day == 15 else 300}\n" for stamp in stamps)
    (file := tmp_path / "meter.csv").write_text("Interval start,kWh\n" + "".join(rows))
    flags = "--day 2024-08-15 --holidays FR --tz Europe/Paris --json".split()
    result = json.loads(CliRunner().invoke(main, ["demo", "--meter", str(file), *flags]).stdout)
    hours = [(hour["baseline_kwh"], hour["actual_kwh"], hour["payment"]) for hour in result["hours"]]
    assert hours == [(100, 60, pytest.approx(0.9 * 120 * 40, abs=1))] * 3
    assert result["payment"] == sum(hour["payment"] for hour in result["hours"])
    assert result["delivery_rate"] > 0.9  # the generated sites keep the holiday too


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--meter needs --day"),
        ("--day 2024-04-02", "runs from 2024-03-04 to 2024-03-13"),
        ("--day 2024-03-04", "no working day before 2024-03-04"),
        ("--day 2024-03-13", "lacks readings between 14:00 and 17:00"),
        ("--day 2024-03-12 --holidays XX", "XX"),
        ("--day 2024-03-12 --meter absent.csv", "absent.csv"),
    ],
)
def test_a_day_that_cannot_be_played_is_explained(flags, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{datetime(2024, 3, 4) + timedelta(hours=n)},10\n" for n in range(9 * 24 + 15))
    (tmp_path / "meter.csv").write_text("Interval start,kWh\n" + "".join(rows))
    result = CliRunner().invoke(main, f"demo --meter meter.csv --tz Europe/Paris {flags}")
    assert result.exit_code == 2, result.output
    assert cause in result.output
