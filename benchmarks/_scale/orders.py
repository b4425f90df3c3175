"""The row of one order for every site: its dispatch, its check and its settlement."""

import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

from _comparison.processes import BenchmarkFailed, Server, memory_mb
from _comparison.rows import figure

from .clients import polling
from .database import DistantDatabase

_NODE = Path(__file__).with_name("trading_node.py")
_STEPS = ("dispatch", "store_baselines", "begin_order", "check", "end_order", "settle")


def find_fleet(effort, folder, sites, *, with_events=False):
    """Return the SQLite file of a fleet, which is built unless an earlier run has kept it."""
    path = (effort.keep or folder) / f"sites-{sites}{'-events' * with_events}.db"
    if not (finished := path.with_suffix(".finished")).exists():
        for part in path.parent.glob(f"{path.name}*"):
            part.unlink()
        if with_events:
            shutil.copy(find_fleet(effort, folder, sites), path)
        command = [sys.executable, _NODE, "events" if with_events else "fleet", path, str(sites)]
        done = subprocess.run(command, stderr=subprocess.PIPE)
        if done.returncode:
            raise BenchmarkFailed(f"building the fleet: {done.stderr.decode()[-3000:]}")
        finished.touch()
    return path


@contextlib.contextmanager
def serving(database, sites):
    database.query("DELETE FROM outbox")  # as if each VEN had acknowledged the VTN's offer of reports
    with (
        Server("the node", _NODE, "serve", database.url, sites, pinned=False) as node,
        polling(node, [f"s{n}" for n in range(sites)]) as waits,
    ):
        yield node, waits


def _run_order(effort, folder, sites):
    with (
        DistantDatabase(find_fleet(effort, folder, sites)) as database,
        serving(database, sites) as (node, waits),
    ):
        steps = {step: node.tell(step) for step in _STEPS}
        memory = memory_mb(node.process.pid, "VmHWM")
    return steps, memory, max(waits)


def orders(effort, folder):
    """An order for every site, on PostgreSQL 2 ms away"""
    sites = effort.sites
    small, small_memory, _ = _run_order(effort, folder, sites // 10)
    steps, memory, wait = _run_order(effort, folder, sites)

    def growth(what, step):
        ratio = steps[step]["seconds"] / small[step]["seconds"]
        return figure(f"{what}, over that for a tenth of the sites", ratio, "×", at_most=12)

    lock = max(times["lock"] for step, times in steps.items() if step != "settle")
    return [
        figure(f"Until the last of {sites:,} events exists", steps["dispatch"]["seconds"], "s", at_most=10),
        figure("Longest hold of the lock, until the order's end", lock, "s", at_most=1),
        figure("Storing the baselines", steps["store_baselines"]["seconds"], "s"),
        figure("A live check", steps["check"]["seconds"], "s", at_most=2),
        figure("Settlement", steps["settle"]["seconds"], "s"),
        figure("Settlement, CPU", steps["settle"]["cpu"], "s", at_most=30),
        figure("Settlement, longest hold of the lock", steps["settle"]["lock"], "s"),
        figure("A VEN's longest wait", wait, "s", at_most=0.5),
        figure("Peak memory", memory, "MB"),
        growth("Dispatch", "dispatch"),
        growth("A live check", "check"),
        growth("Settlement", "settle"),
        figure("Memory, over that for a tenth of the sites", memory / small_memory, "×", at_most=12),
    ]
