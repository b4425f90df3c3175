"""The day-ahead market on the two RTS-GMLC cases, and what such a solve does to a running server.

    python benchmarks/wholesale.py [--folder FOLDER] [--textbook] [--no-server] [--json]

Each schedule is checked and costed by the tests' separate checker. --textbook also times pglib-uc's model as
its description states it, on SciPy's HiGHS. Exits 1 if an objective is outside its known range.
"""

import argparse
import asyncio
import json
import secrets
import statistics
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiohttp

from negawatt.market.wholesale import Case, clear_day_ahead, clear_real_time
from negawatt.trading import Caller, NewWholesaleDay, Trading
from negawatt.vtn import OperatorApi, Vtn

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests" / "support"))

import textbook_commitment  # noqa: E402
from schedules import check_commitment  # noqa: E402

GAP = 0.001
# The lower bound and the best objective that the library's reference model gives on HiGHS.
KNOWN = {"2020-07-06": (3_726_569, 3_729_642), "2020-08-12": (5_060_638, 5_062_893)}


def timed(work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, round(time.perf_counter() - wall, 2), round(time.process_time() - cpu, 2)


def measure(document, known, textbook):
    case = Case.parse(document)
    day, seconds, cpu_seconds = timed(lambda: clear_day_ahead(case, gap=GAP))
    cost = check_commitment(document, day)
    dispatches, _, real_time_cpu = timed(lambda: list(clear_real_time(case, day)))
    figures = {
        "objective": round(day.objective),
        "checked_cost": round(cost),
        "bound": round(day.bound),
        "gap_percent": round(day.gap * 100, 4),
        "above_best_known_percent": round((day.objective / known[1] - 1) * 100, 4),
        "in_range": bool(known[0] <= cost <= known[1] * (1 + GAP) and abs(cost - day.objective) < 1),
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "real_time_cpu_ms_per_interval": round(real_time_cpu / len(dispatches) * 1000, 1),
    }
    if textbook:
        objective, _, theirs = timed(lambda: textbook_commitment.solve(document, GAP))
        figures |= {
            "textbook_objective": round(objective),
            "textbook_cpu_seconds": theirs,
            "times_faster": round(theirs / cpu_seconds, 2),
        }
    return figures


async def replies_during_a_solve(document):
    """The API's reply times before gate closure, and while the first 24 hours of the case are cleared."""
    for holder in (document, *document["renewable_generators"].values()):
        holder.update({key: value[:24] for key, value in holder.items() if isinstance(value, list)})
    times = {"open": [], "clearing": []}
    with tempfile.TemporaryDirectory() as folder:
        vtn, trading = Vtn(Path(folder) / "vtn.db", insecure_http=True, port=0), Trading()
        vtn.attach(trading)
        token = secrets.token_urlsafe()
        api = OperatorApi(vtn, token=token, port=0)
        trading.add_routes(api)
        headers = {"Authorization": f"Bearer {token}"}
        async with vtn, api, aiohttp.ClientSession(headers=headers) as http:
            gate = datetime.now(UTC) + timedelta(seconds=3)
            day = gate.date() + timedelta(days=2)
            new = NewWholesaleDay(case=document | {"time_periods": 24}, gate_closure=gate)
            await trading.wholesale.open_day(Caller(name="benchmark"), day, new)
            while True:
                due = time.perf_counter() + 0.02
                await asyncio.sleep(0.02)
                async with http.get(f"{api.url}/api/v1/wholesale/days/{day}") as reply:
                    status = (await reply.json())["status"]
                if status not in times:
                    break
                times[status].append((time.perf_counter() - due) * 1000)
    return {
        f"{status}_reply_ms_{name}": round(summary(each), 1)
        for status, each in times.items()
        for name, summary in (("median", statistics.median), ("longest", max))
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=ROOT.parent / "shared" / "market" / "unit-commitment")
    parser.add_argument("--textbook", action="store_true", help="also time the textbook model (minutes)")
    parser.add_argument("--no-server", action="store_true", help="leave out the server's reply times")
    parser.add_argument("--json", action="store_true")
    flags = parser.parse_args()
    cases = {name: json.loads((flags.folder / f"rts-gmlc-{name}.json").read_text()) for name in KNOWN}
    results = {name: measure(case, KNOWN[name], flags.textbook) for name, case in cases.items()}
    passed = all(figures["in_range"] for figures in results.values())
    if not flags.no_server:
        results["server"] = asyncio.run(replies_during_a_solve(cases["2020-07-06"]))
    if flags.json:
        print(json.dumps(results, indent=2))
    else:
        for name, figures in results.items():
            print(name, *(f"  {key:32}{value}" for key, value in figures.items()), sep="\n")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
