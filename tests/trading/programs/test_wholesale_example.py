import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "wholesale_day.py"


@pytest.mark.long
def test_a_whole_day_with_a_battery_that_answers_the_price():
    result = subprocess.run([sys.executable, EXAMPLE, "--interval", "30"], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    table, *statements = result.stdout.split("\n\n")
    rows = [[float(cell) for cell in row.split()[1:]] for row in table.splitlines()[2:]]
    day_ahead, real_time, shed_kw, stored_kwh = zip(*rows, strict=True)
    store, depot = (
        {
            label: int(amount.replace(",", ""))
            for label, amount in re.findall(r"  (\S.*?) +(-?[\d,]+)$", text, re.M)
        }
        for text in statements
    )

    changes = [after - before for before, after in zip((0, *stored_kwh), stored_kwh, strict=False)]
    assert (len(rows), max(stored_kwh), stored_kwh[-1]) == (24, 600, 0)
    assert all(price < 108 for price, kwh in zip(real_time, changes, strict=True) if kwh > 0)
    assert all(price >= 200 for price, kwh in zip(real_time, changes, strict=True) if kwh < 0)
    # What the battery drew and gave, with its losses of 9% and 1%, is the depot's deviation.
    sold_kwh = [-kwh / 0.91 if kwh > 0 else -kwh * 0.99 for kwh in changes]
    gain = sum(kwh * price for kwh, price in zip(sold_kwh, real_time, strict=True))
    assert depot["Real-time deviation"] == pytest.approx(gain, rel=0.01)
    assert depot["Day-ahead energy"] == pytest.approx(-300 * sum(day_ahead), rel=0.001)

    assert [hour for hour, kw in enumerate(shed_kw) if kw] == [16, 17, 18, 19]
    assert store["Capacity"] == 400 * 24 * 746 // 100
    assert store["Total"] == round((store["Capacity"] + store["Day-ahead energy"]) * 0.9)
