"""Runs a release's TOML files and site files, for tests/fixtures/write.py and for the tests of its output."""

import contextlib
import json
import math
import re
import shutil
from datetime import UTC, datetime, timedelta

from click.testing import CliRunner
from equipment import ModbusDevice

from negawatt.cli import main
from negawatt.devices import load_site
from negawatt.market.tariffs import compute_bill, load_tariff

SETPOINT, THERMOSTAT = 2, 3  # registers in site.toml

_COMMANDS = {
    "settle": "settle case.toml",
    "baseline": "baseline factory.csv --day 2018-07-18 --method method.toml --holidays KR --tz Asia/Seoul",
    "rrmse": "rrmse office.csv --holidays KR --tz Asia/Seoul --method method.toml --method max-4-5",
    "meter": "meter office.csv --tz Asia/Seoul",
}


def compute_results(version, folder):
    """Return what the commands print as JSON, and a bill, for the TOML files kept with `version`."""
    shutil.copytree(version / "toml", folder, dirs_exist_ok=True)
    _write_load(folder / "office.csv", usual_kw=400, shed_kw=110)
    _write_load(folder / "factory.csv", usual_kw=1500, shed_kw=310)
    results = {}
    with contextlib.chdir(folder):
        for name, command in _COMMANDS.items():
            done = CliRunner().invoke(main, [*command.split(), "--json"])
            assert done.exit_code == 0, (done.output, done.exception)
            results[name] = json.loads(done.stdout)
    demand_kw = [100 + quarter % 96 for quarter in range(96 * 45)]
    bill = compute_bill(load_tariff(folder / "tariff.toml"), datetime(2026, 9, 1, 7, tzinfo=UTC), demand_kw)
    return results | {"bill": [str(month.total) for month in bill.months]}


def _write_load(path, usual_kw, shed_kw):
    rows = ["start,kWh"]
    for hour in range(24 * 100):
        start = datetime(2018, 4, 23) + timedelta(hours=hour)
        shed = shed_kw if (start.month, start.day) == (7, 18) and 14 <= start.hour < 17 else 0
        rows.append(f"{start:%Y-%m-%d %H:%M},{usual_kw * (1 + math.sin(hour * 0.7) / 30) - shed:.1f}")
    path.write_text("\n".join(rows))


def site_equipment(grid_kw, soc_percent, thermostat):
    return ModbusDevice({0: grid_kw, 1: soc_percent, SETPOINT: 0, THERMOSTAT: thermostat, 4: 0})


def open_site(kept, folder, equipment):
    """Load a copy of the site folder `kept`, linked to `equipment`."""
    shutil.copytree(kept, folder)
    for path in folder.iterdir():
        path.write_text(re.sub(r"(port = |127\.0\.0\.1:)\d+", rf"\g<1>{equipment.port}", path.read_text()))
    return load_site(folder / "site.toml")
