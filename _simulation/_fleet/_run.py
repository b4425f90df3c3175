"""A fleet's run: joining, and then the steady load that is measured."""

import asyncio
import contextlib
import gc
import signal
import time
from collections.abc import Callable, Mapping
from typing import Any

import click

from ...certs import Credentials
from ...schemas import QueryRegistration
from ...transport import TransportError
from ._stats import Phase, Tally
from ._ven import Member, Plan

_SECONDS_FOR_STRAGGLERS = 120


async def simulate(
    plan: Plan, names: Mapping[str, Credentials | None], tell: Callable[[str], None]
) -> dict[str, Any]:
    async with plan.client(next(iter(names.values()))) as client:
        try:
            await client.send(plan.url, QueryRegistration(request_id="1"))
        except TransportError as error:
            raise click.ClickException(str(error)) from None
    interrupted, tally, ramp = asyncio.Event(), Tally(), plan.ramp.total_seconds()
    with contextlib.suppress(NotImplementedError, RuntimeError, ValueError):  # Windows, or another thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGINT, interrupted.set)
    members = [Member(plan, name, credentials, tally) for name, credentials in names.items()]
    tell(f"{len(members):,} VENs are joining over {ramp:g} s")
    async with asyncio.TaskGroup() as tasks:
        for number, member in enumerate(members):
            tasks.create_task(member.run(ramp * number / len(members)))
        ends = [tasks.create_task(interrupted.wait()), tasks.create_task(_all_settled(members))]
        await asyncio.wait(ends, timeout=ramp + _SECONDS_FOR_STRAGGLERS, return_when=asyncio.FIRST_COMPLETED)
        gc.freeze()  # or the collector's pauses over the whole fleet would pass for the VTN's
        joining, tally.phase = tally.phase.summary(), Phase()
        began, cpu_before = time.monotonic(), time.process_time()
        if any(member.has_joined for member in members) and not interrupted.is_set():
            tell(f"Measuring for {plan.duration.total_seconds():g} s")
            await asyncio.wait(ends[:1], timeout=plan.duration.total_seconds())
        running = tally.phase.summary()
        cpu = (time.process_time() - cpu_before) / (time.monotonic() - began) if running["requests"] else 0
        gc.unfreeze()
        for member in members:
            member.stop()
        for end in ends:
            end.cancel()
    return {
        "vens": len(members),
        "registered": sum(member.has_joined for member in members),
        "joining": joining,
        "running": running,
        "readings": tally.readings,
        "answers": tally.answers,
        "failures": tally.failures(),
        "simulator_cpu": round(cpu, 2),
    }


async def _all_settled(members: list[Member]) -> None:
    for member in members:
        await member.settled.wait()
