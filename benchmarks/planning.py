"""The planner on Korea's demand: its time for a year, and Tables 4 and 7 to 10 of Lee and Kim (2018).

    python benchmarks/planning.py [--file FILE] [--tables] [--json]

FILE is KPX's hourly demand for 2013 to 2017. Every schedule is confirmed by the tests' separate checker.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np

from negawatt.market import read_meter
from negawatt.market.planning import (
    Limit,
    Resource,
    demand_of_year,
    equal_resources,
    plan_peak,
    project_demand,
    sweep,
)

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests" / "support"))

from schedules import check_plan  # noqa: E402

SHAPES = (2014, 2015, 2016)
# Tables 2 and 4: each year's capacity and peak in MW, and its resources. The paper gives no number for 2017.
YEARS = {
    2017: (4352, 86_546, 62),
    2018: (4445, 88_907, 62),
    2019: (4563, 91_262, 63),
    2020: (4680, 93_594, 63),
    2021: (4800, 95_991, 64),
    2022: (4907, 98_148, 65),
    2023: (5013, 100_251, 70),
    2024: (5116, 102_325, 75),
    2025: (5218, 104_369, 80),
    2026: (5317, 106_342, 85),
    2027: (5412, 108_241, 90),
    2028: (5501, 110_023, 95),
    2029: (5588, 111_759, 100),
    2030: (5670, 113_407, 105),
    2031: (5746, 114_922, 110),
}


def figures(plan):
    check_plan(plan)
    return {
        "reduction_mw": round(plan.reduction_mw),
        "percent": round(plan.contribution * 100, 2),
        "gap": plan.gap,
        "limited_by": "+".join(plan.limited_by),
    }


def five_percent(demand):
    return equal_resources(62, total_mw=demand.peak_kw / 1000 * 0.05)


def timings(demands):
    sizes = np.random.default_rng(1).lognormal(0, 0.8, 62)
    for shape, demand in demands.items():
        unlike_mw = sizes / sizes.sum() * demand.peak_kw / 1000 * 0.05
        unlike = [Resource(name=str(n), capacity_mw=mw) for n, mw in enumerate(unlike_mw)]
        for name, resources in (("62 equal", five_percent(demand)), ("62 unlike", unlike)):
            wall, cpu = time.perf_counter(), time.process_time()
            plan = plan_peak(demand, resources)
            took = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
            yield (
                {"shape": shape, "resources": name}
                | figures(plan)
                | {k: round(s, 2) for k, s in took.items()}
            )


def table_4(demands):
    for year, (capacity_mw, peak_mw, count) in YEARS.items():
        for shape, demand in demands.items():
            projected = project_demand(demand, year=year, peak_mw=peak_mw)
            plan = plan_peak(projected, equal_resources(count, total_mw=capacity_mw))
            yield {"year": year, "shape": shape} | figures(plan)


def tables_7_to_10(demands):
    for limit in (Limit.HOURS, Limit.WINDOW, Limit.DURATION, Limit.FREQUENCY):
        for shape, demand in demands.items():
            for variant in sweep(demand, five_percent(demand), limit):
                yield {"limit": limit, "value": str(variant.value), "shape": shape} | figures(variant.plan)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = ROOT.parent / "shared" / "data" / "kpx_hourly_demand_2013-2017.csv"
    parser.add_argument("--file", type=Path, default=default)
    parser.add_argument("--tables", action="store_true", help="also work out the paper's tables (108 plans)")
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    series = read_meter(flags.file, unit="MW", tz="Asia/Seoul")
    demands = {shape: demand_of_year(series, shape) for shape in SHAPES}
    parts = (timings, table_4, tables_7_to_10) if flags.tables else (timings,)
    results = {part.__name__: list(part(demands)) for part in parts}
    if flags.json:
        print(json.dumps(results, indent=2))
        return
    for name, rows in results.items():
        print(f"\n{name}")
        for row in (rows[0].keys(), *(row.values() for row in rows)):
            print(" ".join(f"{cell!s:>18}" for cell in row))


if __name__ == "__main__":
    main()
