"""Battery control beside the perfect-foresight optimum, and the one-minute models.

    python benchmarks/battery.py [FOLDER] [--periods] [--json]

FOLDER holds the data files that docs/battery-results.md names; the default is ../shared/data.
The exit code is 1 if the steel plant's year takes a minute. --periods runs the 15 site-periods instead, which
takes some minutes, and exits with 1 if the strategy forecast averages under 65% of the optimum.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import time
import warnings
from dataclasses import astuple
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from negawatt.devices import BatteryLimits, compare_battery_controls
from negawatt.market import read_meter
from negawatt.market.minutes import HybridModel, MarkovModel, NeuralModel, similarity, variability
from negawatt.market.tariffs import compute_bill, load_tariff

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PRESET = "kepco-industrial-b-hv-a-2013"
LIMIT_SECONDS = 60
LEAST_SHARE = 0.65
CAMPUS = {"tz": "America/Los_Angeles", "column": "RealPower", "unit": "kW"}
CAMBRIDGE = {"tz": "UTC", "stamp": "start"}
# Each site's file, how to read it, its holidays, its years, and the month in which a simulation starts.
# The history is the year before, or else the months before in the same year.
SITES = {
    "Library": ("ucsd_geisel_library_15min.csv.gz", CAMPUS, "US", (2018, 2019), 1),
    "Music building": ("ucsd_music_building_15min.csv.gz", CAMPUS, "US", (2018, 2019), 1),
    "Student services": ("ucsd_student_services_15min.csv.gz", CAMPUS, "US", (2017, 2018, 2019), 1),
    "Office": ("ucsd_east_campus_office_15min.csv.gz", CAMPUS, "US", (2018, 2019), 1),
    "Campus": ("ucsd_whole_campus_15min.csv.gz", CAMPUS | {"column": "TotalCampusLoad"}, "US", (2019,), 1),
    "Steel plant": ("steel_gwangyang_2018_15min.csv.gz", {"tz": "Asia/Seoul"}, None, (2018,), 7),
    "Korea": ("kpx_hourly_demand_2013-2017.csv", {"tz": "Asia/Seoul", "unit": "MW"}, None, (2016,), 1),
    **{
        f"Cambridge {name}": (f"cambridge_{name}_2016_hourly.csv", CAMBRIDGE, "GB", (2016,), 7)
        for name in ("b5", "b19", "b24")
    },
}
SCORES = ("deviation", "ksi", "over", "load_ksi", "load_over", "kept_load_ksi", "kept_load_over")
QUARTER, WEEK = timedelta(minutes=15), timedelta(days=7)


def paper_battery(load):
    size = load.peak_kw / 10
    return BatteryLimits(capacity_kwh=size, max_charge_kw=size, max_discharge_kw=size)


def optimum(quarters, limits, tariff):
    """The demand at the least bill, with all load known. No run in minutes can do better.

    The variables are each quarter hour's charge, discharge and stored energy, and each month's billed demand.
    """
    count, kw = len(quarters), quarters.kw
    rates = tariff.rates(quarters.start, count)
    price = np.array([float(rate.price) for rate in rates]) / 4
    month_of = [quarters.time_at(index).date().replace(day=1) for index in range(count)]
    months = sorted(set(month_of))
    sets = {
        own: [at for at, month in enumerate(months) if tariff.billing_demand_kw(month, {own: 1.0})]
        for own in months
    }
    # A quarter hour below its month's peak less the battery's power, even while charging, never binds.
    peak = dict.fromkeys(months, 0.0)
    for index in range(count):
        peak[month_of[index]] = max(peak[month_of[index]], kw[index] * rates[index].demand_billed)
    reach = limits.max_charge_kw + limits.max_discharge_kw
    pairs = [
        (index, at)
        for index in range(count)
        if rates[index].demand_billed and kw[index] + reach >= peak[month_of[index]]
        for at in sets[month_of[index]]
    ]
    quarter_rows, month_rows = np.array(pairs).T
    one = sparse.identity(count, format="csr")
    picked = one[quarter_rows]
    demand = sparse.hstack(
        [picked, -picked, 0 * picked, -sparse.identity(len(months), format="csr")[month_rows]]
    )
    balance = sparse.hstack(
        [
            -one * limits.charge_efficiency / 4,
            one / limits.discharge_efficiency / 4,
            one - sparse.eye(count, k=-1),
            sparse.csr_matrix((count, len(months))),
        ]
    )
    highest = np.concatenate(
        [
            np.full(count, limits.max_charge_kw),
            np.clip(kw, 0, limits.max_discharge_kw),
            np.full(count, limits.usable_kwh),
            np.full(len(months), np.inf),
        ]
    )
    solved = linprog(
        np.concatenate([price, -price, np.zeros(count), np.full(len(months), float(tariff.demand_rate))]),
        A_ub=demand,
        b_ub=-kw[quarter_rows],
        A_eq=balance,
        b_eq=np.zeros(count),
        bounds=np.column_stack([np.zeros(len(highest)), highest]),
    )
    assert solved.success, solved.message
    return kw + solved.x[:count] - solved.x[count : 2 * count]


def compare(title, load, tariff, history=None):
    limits = paper_battery(load)
    began, cpu = time.perf_counter(), time.process_time()
    comparison = compare_battery_controls(load, limits, tariff, history=history, with_forecast=True)
    took, cpu = time.perf_counter() - began, time.process_time() - cpu
    quarters = comparison.runs["none"].grid
    bills = {name: run.bill for name, run in comparison.runs.items()}
    bills["optimum"] = compute_bill(tariff, quarters.start, optimum(quarters, limits, tariff))
    best = bills["none"].total - bills["optimum"].total
    print(
        f"\n{title}: {limits.capacity_kwh:.1f} kWh; tuned and simulated in {took:.1f} s ({cpu:.1f} s of CPU)"
    )
    print(f"{'':16}{'billed peak kW':>16}{'bill':>15}{'benefit/kWh':>13}{'of optimum':>12}")
    strategies = {}
    for name, bill in bills.items():
        saving = bills["none"].total - bill.total
        strategies[name] = row = {
            "billed_peak_kw": round(max(month.peak_kw for month in bill.months), 1),
            "bill": int(bill.total),
            "benefit_per_kwh": round(float(saving) / limits.capacity_kwh),
            "share_of_optimum": round(float(saving / best), 3),
        }
        print("{:16}{:16.1f}{:15,}{:13,}{:12.1%}".format(name, *row.values()))
    return {
        "title": title,
        "capacity_kwh": round(limits.capacity_kwh, 1),
        "seconds": round(took, 1),
        "cpu_seconds": round(cpu, 1),
        "strategies": strategies,
    }


def score_models(path, tariff):
    household = read_meter(path, tz="Asia/Seoul", column="Global_active_power", unit="kW", stamp="start")
    first = datetime(2006, 12, 17, tzinfo=tariff.tz)
    training = household.between(first, first + 2 * WEEK)
    third = household.between(first + 2 * WEEK, first + 3 * WEEK)
    quarters, measured = third.resample(QUARTER), variability(third)
    print("\nOne household, not a factory: trained on two weeks, scored on the third")
    print(f"Means over five seeds, in %. The measured deviation is {np.nanstd(measured):.2%}.")
    print(f"{'':8}" + "".join(f"{column:>16}" for column in SCORES))
    found = {}
    for name, fit in {
        "Markov": lambda seed: MarkovModel.fit(training),
        "neural": lambda seed: NeuralModel.fit(training, tariff, seed=seed),
        "hybrid": lambda seed: HybridModel.fit(training, tariff, seed=seed),
    }.items():
        rows = []
        for seed in range(5):
            model = fit(seed)
            raw = model.generate(quarters, seed=seed, keep_means=False).kw
            swings = (raw.reshape(-1, 15) - quarters.kw[:, None]) / quarters.peak_kw
            kept = model.generate(quarters, seed=seed).kw
            scores = (similarity(measured, swings), similarity(third.kw, raw), similarity(third.kw, kept))
            rows.append([100 * np.nanstd(swings), *(x for s in scores for x in astuple(s))])
        found[name] = dict(zip(SCORES, np.mean(rows, axis=0).round(1).tolist(), strict=True))
        print(f"{name:8}" + "".join(f"{value:16.1f}" for value in found[name].values()))
    return found


def moved_tariff(zone, holidays):
    """The preset's rates and hours, on a site's own clock and holidays."""
    if holidays is None:
        return load_tariff(PRESET)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "tariff.toml")
        file.write_text(f'extends = "{PRESET}"\ntimezone = "{zone}"\nholidays = "{holidays}"\n')
        return load_tariff(file)


def compare_periods(data):
    periods = []
    for site, (name, options, holidays, years, month) in SITES.items():
        tariff, load = moved_tariff(options["tz"], holidays), read_meter(data / name, **options)
        for year in years:
            first, start, end = (
                datetime(*each, 1, tzinfo=tariff.tz)
                for each in ((year - (month == 1), 1), (year, month), (year + 1, 1))
            )
            periods.append(
                compare(f"{site}, {year}", load.between(start, end), tariff, load.between(first, start))
            )
    print(f"\nShares of the optimum over {len(periods)} periods")
    shares = {}
    for name in ("conventional", "demand-control", "forecast"):
        each = [period["strategies"][name]["share_of_optimum"] for period in periods]
        shares[name] = {"mean": round(float(np.mean(each)), 3), "lowest": min(each), "highest": max(each)}
        print("{:16}mean {:.1%}, from {:.1%} to {:.1%}".format(name, *shares[name].values()))
    return {"periods": periods, "shares": shares}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=DATA)
    parser.add_argument("--periods", action="store_true")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if not (data := arguments.folder).is_dir():
        sys.exit(f"needs the data files in {data}")
    warnings.simplefilter("ignore")
    tariff = load_tariff(PRESET)
    with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        if arguments.periods:
            results = compare_periods(data)
            failed = results["shares"]["forecast"]["mean"] < LEAST_SHARE
        else:
            steel = read_meter(data / "steel_gwangyang_2018_15min.csv.gz", tz="Asia/Seoul")
            results = {
                "years": [compare("Steel plant, 2018, tuned on the same year", steel, tariff)],
                "minute_models": score_models(data / "uci_household_2006-12_1min.csv.gz", tariff),
            }
            failed = results["years"][0]["seconds"] >= LIMIT_SECONDS
    if arguments.json:
        print(json.dumps(results, indent=2))
    sys.exit(failed)


if __name__ == "__main__":
    main()
