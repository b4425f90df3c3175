"""A fleet's run: joining, and then the steady load that is measured."""

import asyncio
import contextlib
import gc
import signal
import time
from collections.abc import Callable, Mapping
from typing import Any

from ...certs import Credentials
from ...schemas import QueryRegistration
from ._stats import FleetStats, Phase
from ._ven import FleetPlan, SimulatedVen

_SECONDS_FOR_STRAGGLERS = 120


async def run_fleet(
    plan: FleetPlan, names: Mapping[str, Credentials | None], report_progress: Callable[[str], None]
) -> dict[str, Any]:
    """Run the fleet and return its figures. Raises `TransportError` if the VTN cannot be reached at all."""
    async with plan.client(next(iter(names.values()))) as client:
        await client.send(plan.url, QueryRegistration(request_id="1"))
    interrupted, stats, ramp = asyncio.Event(), FleetStats(), plan.ramp.total_seconds()
    with contextlib.suppress(NotImplementedError, RuntimeError, ValueError):  # Windows, or another thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, interrupted.set)
    vens = [SimulatedVen(plan, name, credentials, stats) for name, credentials in names.items()]
    report_progress(f"{len(vens):,} VENs are joining over {ramp:g} s")
    async with asyncio.TaskGroup() as tasks:
        for number, ven in enumerate(vens):
            tasks.create_task(ven.run(ramp * number / len(vens)))
        ends = [tasks.create_task(interrupted.wait()), tasks.create_task(_wait_until_joined(vens))]
        await asyncio.wait(ends, timeout=ramp + _SECONDS_FOR_STRAGGLERS, return_when=asyncio.FIRST_COMPLETED)
        gc.freeze()  # or the collector's pauses over the whole fleet would pass for the VTN's
        joining, stats.phase = stats.phase.summary(), Phase()
        began, cpu_before = time.monotonic(), time.process_time()
        if any(ven.has_joined for ven in vens) and not interrupted.is_set():
            report_progress(f"Measuring for {plan.duration.total_seconds():g} s")
            await asyncio.wait(ends[:1], timeout=plan.duration.total_seconds())
        running = stats.phase.summary()
        cpu = (time.process_time() - cpu_before) / (time.monotonic() - began) if running["requests"] else 0
        gc.unfreeze()
        for ven in vens:
            ven.stop()
        for end in ends:
            end.cancel()
    return {
        "vens": len(vens),
        "registered": sum(ven.has_joined for ven in vens),
        "joining": joining,
        "running": running,
        "readings": stats.readings,
        "answers": stats.answers,
        "failures": stats.failures(),
        "simulator_cpu": round(cpu, 2),
    }


async def _wait_until_joined(vens: list[SimulatedVen]) -> None:
    for ven in vens:
        await ven.done_joining.wait()
