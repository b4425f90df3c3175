"""Negawatt beside openleadr, and at scale. docs/performance.md gives the method.

With no name, it runs every row. The name of another script in this folder runs that script.
It exits with 1 if a target is missed, and with 2 if a reply is wrong or a tool is missing.
"""

import argparse
import dataclasses
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

if sys.platform != "linux":
    sys.exit("The benchmark needs Linux: it pins processes to cores, and reads /proc.")

from _comparison import openadr3, rows
from _comparison.processes import BenchmarkFailed
from _comparison.rows import QUICK, Effort
from _scale import intake, million, orders, pages

ROWS = {
    row.__name__.replace("_", "-"): row
    for row in (
        *(rows.polls, rows.reports, rows.one_ven_reports, rows.site_reports, rows.events, rows.signed),
        *(openadr3.v3_polls, openadr3.v3_reports),
        *(orders.orders, pages.pages, intake.intake, intake.writers),
        *(million.million, rows.large_fleet, rows.many_readings, rows.idle_ven, rows.sizing),
    )
}
SIZES = {
    "rounds": "Rounds of each comparison.",
    "seconds": "The length of a round.",
    "vens": "VENs that poll or report.",
    "event_vens": "VENs in each round of `events`.",
    "sites": "Sites in `orders` and `pages`.",
    "huge_fleet": "VENs in `million`.",
    "large_fleet": "VENs in `large-fleet`.",
    "many_readings": "Readings in `many-readings`.",
    "connected_vens": "VENs in `sizing`.",
    "days": "Days in `idle-ven`.",
}
SCRIPTS = {path.stem: path for path in sorted(Path(__file__).parent.glob("[a-z]*.py")) if path.stem != "run"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = f"Rows: {', '.join(ROWS)}. Scripts: {', '.join(SCRIPTS)}."
    parser.add_argument("names", nargs="*", metavar="NAME", help=names)
    parser.add_argument("--quick", action="store_true", help="One short round, at a tenth of the sizes.")
    parser.add_argument("--json", action="store_true", help="Print JSON, and the tables on standard error.")
    parser.add_argument("--folder", help="Where the databases go; it needs 2 GB. Default: the system's temp.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps the large fleets for later runs.")
    for name, meaning in SIZES.items():
        usual = getattr(Effort, name)
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=type(usual), metavar="N", help=f"{meaning} Default: {usual:,}.")
    options = parser.parse_args()
    given = {name: value for name in (*SIZES, "keep") if (value := getattr(options, name))}
    effort = dataclasses.replace(QUICK if options.quick else Effort(), **given)
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    if unknown := set(options.names) - ROWS.keys() - SCRIPTS.keys():
        parser.error(f"there is no benchmark {min(unknown)!r}. {names}")
    chosen = options.names or list(ROWS)
    if ROWS.keys() & chosen and not (shutil.which("wrk") and shutil.which("taskset")):
        parser.error("this needs wrk and taskset; on Debian, run: apt-get install wrk util-linux")

    screen, results, status = sys.stderr if options.json else sys.stdout, {"machine": machine()}, 0
    print(", ".join(f"{key} {value}" for key, value in results["machine"].items()), file=screen, flush=True)
    for name in chosen:
        if name in SCRIPTS:
            command = [sys.executable, SCRIPTS[name], *["--json"] * options.json]
            script = subprocess.run(command, stdout=subprocess.PIPE if options.json else None)
            results[name] = json.loads(script.stdout) if script.stdout else None
            status = max(status, bool(script.returncode))
            continue
        print(f"\n{ROWS[name].__doc__} ({name})", file=screen, flush=True)
        try:
            with tempfile.TemporaryDirectory(dir=options.folder) as folder:
                results[name] = ROWS[name](effort, Path(folder))
        except BenchmarkFailed as error:
            print(f"  FAILED: {error}", file=sys.stderr)
            results[name], status = None, 2
            continue
        for figure in results[name]:
            print(line(figure), file=screen, flush=True)
            status = max(status, not figure.get("met", True))
    if options.json:
        print(json.dumps(results, indent=2))
    return int(status)


def machine():
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
    return {
        "cpu": model or platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "load": round(os.getloadavg()[0], 2),
        "python": platform.python_version(),
        "openleadr": version("openleadr"),
    }


def line(figure):
    value = f"{figure['value']:,.{0 if figure['value'] >= 100 else 2}f}"
    verdict = f"{figure['target']}: {'met' if figure['met'] else 'MISSED'}" if "target" in figure else ""
    return f"  {figure['what']:<60}{value:>9} {figure['unit']:<10}{verdict}".rstrip()


if __name__ == "__main__":
    sys.exit(main())
