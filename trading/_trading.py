"""The trading system, as a bundle of VTN handlers."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import ValidationError

from ..vtn import EventAnswer, Reading, Vtn
from ._dispatch import _assignments, _shortfall
from ._integrations._upstream import Upstream, UpstreamVen
from ._model._access import Invalid
from ._model._settings import Settings
from ._programs._wholesale._market import job_queues
from ._services import Services
from ._store._context import Context
from ._store._jobs import keep_running, run_due_jobs

if TYPE_CHECKING:
    from ..vtn import OperatorApi

# These run apart from the rest, so that no backlog of readings or statements delays a dispatch.
_URGENT_JOBS = ["clear", "close-program", "dispatch"]
_OTHER_JOBS = ["backfill", "monitor", "settle", "month"]


class Trading(Services):
    """Takes demand response from the bid to the payment.

        trading = Trading({"resource": {"min_sites": 1}})
        vtn.attach(trading)
        trading.add_routes(api)

    The services (`portfolio`, `metering`, `spot`, `forward`, `wholesale`, `orders`, `statements`, `cim`,
    `accounts` and `outbox`) work while the VTN runs. Their methods take a `Caller` first and enforce its
    rights. They raise `Invalid`, `Forbidden`, and the VTN's `NotFound` and `Conflict`. `key` is an
    idempotency key.
    """

    def __init__(self, settings: Settings | Mapping[str, Any] | None = None) -> None:
        try:
            context = Context(Settings.model_validate(settings or {}))
        except ValidationError as error:
            raise Invalid.from_validation(error) from None
        super().__init__(context)
        self._upstreams: list[Upstream] = []
        self._started = False
        self._urgent_work_waiting, self._work_waiting = asyncio.Event(), asyncio.Event()
        context.job_wakers += [self._urgent_work_waiting, self._work_waiting]
        self._wholesale_queues = [(kinds, asyncio.Event()) for kinds in job_queues()]
        context.job_wakers += [wake for _, wake in self._wholesale_queues]
        context.handlers["dispatch"] = partial(_assignments.send_events, context)
        context.handlers["monitor"] = partial(_shortfall.check, context)

    def attach(self, vtn: Vtn) -> None:
        """Called by `vtn.attach(trading)`, before the VTN starts."""
        if self._context.attached is not None:
            raise RuntimeError("this Trading already has a VTN; make another for each")
        self._context.attached = vtn
        vtn.database.add_migrations("trading", Path(__file__).parent / "_store" / "_revisions")
        vtn.on_start(self._start)
        vtn.on_opt(self._note_answer)
        vtn.on_readings(self._note_readings)

    def add_routes(self, api: "OperatorApi") -> None:
        """Add trading's routes to the operator API, let it take users' tokens, and add the console at /."""
        from ._console import add_console
        from ._routes import add_routes

        add_routes(api, self, self._context)
        add_console(api, self, self._context)

    def follow(
        self, ven: UpstreamVen, *, resource_id: str, kind: Literal["reliability", "emergency"] = "reliability"
    ) -> None:
        """Take a resource's orders from the events that `ven` receives, and report its totals through it.

        Call this before either starts. Start the VEN after the VTN, on one node only, and stop it first.
        """
        if self._started:
            raise RuntimeError("call follow() before the VTN starts")
        self._upstreams.append(Upstream(self._context, self.orders, ven, resource_id, kind))

    async def _start(self) -> None:
        context, self._started = self._context, True
        loops: list[tuple[asyncio.Event, Callable[[], Awaitable[datetime | None]]]] = [
            (self._urgent_work_waiting, partial(run_due_jobs, context, _URGENT_JOBS)),
            (self._work_waiting, self._work),
            (context.mail_waiting, self.outbox._deliver_due),
            *((asyncio.Event(), upstream.report) for upstream in self._upstreams),
        ]
        for kinds, wake in self._wholesale_queues:
            loops.append((wake, partial(run_due_jobs, context, kinds)))
        for wake, step in loops:
            context.vtn.spawn(keep_running(context, wake, step))

    async def _work(self) -> datetime | None:
        more = await self.metering._ingest_batch()
        due_at = await run_due_jobs(self._context, _OTHER_JOBS)
        return self._context.now() if more else due_at

    async def _note_answer(self, response: EventAnswer) -> None:
        await _shortfall.note_answer(self._context, response)

    async def _note_readings(self, readings: list[Reading]) -> None:
        self.metering._note(readings)
        self._work_waiting.set()
