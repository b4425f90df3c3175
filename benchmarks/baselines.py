"""Baseline and RRMSE for many sites, each with 60 days of 15-minute load, and how the cost grows.

    python benchmarks/baselines.py [--sites 10000] [--method max-4-5] [--working-days] [--json]

Making the load is not timed. It is seeded. Every tenth site has gaps, so that its method looks further back.
"""

import argparse
import json
import time
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from negawatt.market import Calendar, MeterSeries, baseline, rrmse

SEOUL = ZoneInfo("Asia/Seoul")
EVENT = datetime(2018, 7, 20, 14, tzinfo=SEOUL)
TARGET_SECONDS, TARGET_SITES = 10, 10_000


def sites(count, days):
    draws = np.random.default_rng(1)
    start = EVENT.replace(hour=0) - timedelta(days=days - 1)
    shape = np.tile(1 + np.sin(np.linspace(0, np.pi, 96)) ** 2, days)
    for number in range(count):
        kwh = shape * draws.uniform(10, 500) * draws.uniform(0.8, 1.2, len(shape))
        if number % 10 == 9:
            kwh[draws.integers(len(kwh), size=20)] = np.nan
        yield MeterSeries(start=start, interval=timedelta(minutes=15), kwh=kwh, tz=SEOUL)


def measure(count, days, method):
    options = {"method": method, "calendar": Calendar("KR")}
    seconds = {"baseline": 0.0, "rrmse": 0.0}
    cpu = 0.0
    for series in sites(count, days):
        cpu_before, began = time.process_time(), time.perf_counter()
        result = baseline(series, EVENT, EVENT + timedelta(hours=3), **options)
        between = time.perf_counter()
        test = rrmse(series, before=EVENT.date(), **options)
        seconds["baseline"] += between - began
        seconds["rrmse"] += time.perf_counter() - between
        cpu += time.process_time() - cpu_before
        if not (all(period.baseline_kwh for period in result.periods) and 0.02 < test.value < 0.2):
            raise SystemExit(f"a wrong result: RRMSE {test.value}, {result}")
    return {
        "sites": count,
        "days_tested": len(test.by_day),
        "baseline_seconds": round(seconds["baseline"], 3),
        "rrmse_seconds": round(seconds["rrmse"], 3),
        "seconds": round(sum(seconds.values()), 3),
        "cpu_seconds": round(cpu, 3),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=TARGET_SITES)
    parser.add_argument("--method", default="max-4-5")
    parser.add_argument("--working-days", action="store_true", help="60 working days, for a full test of 45")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    days = 88 if arguments.working_days else 60
    measure(10, days, arguments.method)  # loads the holidays and the presets
    runs = [measure(max(arguments.sites // part, 1), days, arguments.method) for part in (10, 3, 1)]
    small, _, large = runs
    report = {
        "method": arguments.method,
        "runs": runs,
        "cost_per_site_ratio": round(
            large["cpu_seconds"] / large["sites"] / (small["cpu_seconds"] / small["sites"]), 2
        ),
        "target_met": large["seconds"] / large["sites"] < TARGET_SECONDS / TARGET_SITES,
    }
    if arguments.json:
        print(json.dumps(report, indent=2))
        return
    print(f"{'Sites':>8} {'Baseline s':>11} {'RRMSE s':>8} {'Both s':>8} {'CPU s':>8}")
    for run in runs:
        print(
            "{sites:8,} {baseline_seconds:11.2f} {rrmse_seconds:8.2f} "
            "{seconds:8.2f} {cpu_seconds:8.2f}".format(**run)
        )
    print(f"Cost per site in the largest run over the smallest: {report['cost_per_site_ratio']}")
    print(f"{TARGET_SITES:,} sites within {TARGET_SECONDS} s: {'yes' if report['target_met'] else 'no'}")


if __name__ == "__main__":
    main()
