"""Negawatt's VTN and VEN beside openleadr's. docs/performance.md gives the method.

With no name, it runs every row of that comparison. The name of another script in this folder runs that
script. It exits with 1 if a target is missed, and with 2 if a reply is wrong or a tool is missing.
"""

import argparse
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

from _comparison.processes import BenchmarkFailed
from _comparison.rows import FULL, QUICK, ROWS

SCRIPTS = {path.stem: path for path in sorted(Path(__file__).parent.glob("[a-z]*.py")) if path.stem != "run"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = f"Rows: {', '.join(ROWS)}. Scripts: {', '.join(SCRIPTS)}."
    parser.add_argument("names", nargs="*", metavar="NAME", help=names)
    parser.add_argument("--quick", action="store_true", help="One short round, at a tenth of the sizes.")
    parser.add_argument("--json", action="store_true", help="Print JSON, and the tables on standard error.")
    parser.add_argument("--folder", help="Where the databases go; it needs 2 GB. Default: the system's temp.")
    options = parser.parse_args()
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
                results[name] = ROWS[name](QUICK if options.quick else FULL, Path(folder))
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
    return f"  {figure['what']:<50}{value:>9} {figure['unit']:<10}{verdict}".rstrip()


if __name__ == "__main__":
    sys.exit(main())
