"""`negawatt demo --program us-pge-cbp`"""

import json
from decimal import Decimal

import pytest
from click.testing import CliRunner

from negawatt.cli import main


def test_the_californian_month_pays_by_the_published_bands():
    played = CliRunner().invoke(main, ["demo", "--program", "us-pge-cbp", "--json"])
    assert played.exit_code == 0, played.output
    month = json.loads(played.stdout)
    ratios = [hour["reduction_kwh"] / 700 for hour in month["hours"]]
    # The sites shed 690 kW, or 540 kW without the cannery. All of these lie in the band that pays r itself.
    assert ratios == pytest.approx([690 / 700] * 2 + [540 / 700] * 2 + [690 / 700] * 2, abs=0.03)
    assert all(0.75 <= ratio < 1.05 for ratio in ratios)
    capacity, energy = 700 * 22.40 * sum(ratios) / 6, 0.10 * 700 * sum(ratios)
    assert float(month["pool"]["capacity_payment"]) == pytest.approx(capacity, abs=0.01)
    assert float(month["payout_total"]) == pytest.approx(0.8 * (capacity + energy), abs=0.25)
    assert sum(Decimal(str(each["payout"])) for each in month["customers"]) == Decimal(
        str(month["payout_total"])
    )


def test_the_month_takes_no_day():
    refused = CliRunner().invoke(main, ["demo", "--program", "us-pge-cbp", "--day", "2026-07-15"])
    assert (refused.exit_code, "takes no --meter" in refused.output) == (2, True)
