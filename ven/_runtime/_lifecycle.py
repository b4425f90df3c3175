"""A VEN from its start to its stop: which tasks run, and in what order they begin and end."""

import asyncio
import functools
from datetime import timedelta

from .._log import log
from ._calls import Handler, Tasks, call, call_logged, name_of
from ._context import Context
from ._decisions import Decider
from ._handlers import Handlers, Sampled
from ._sampling import Sampler
from ._signals import SignalScheduler


class Runtime:
    """The tasks of one run of a VEN."""

    def __init__(self, context: Context, handlers: Handlers, handler_timeout: timedelta) -> None:
        self.loop = asyncio.get_running_loop()
        self.context = context
        self.stopped = asyncio.Event()
        self._handlers = handlers
        self._timeout = handler_timeout
        self._work = Tasks(context.clock)
        self._delivery = Tasks(context.clock)  # outlasts the rest, to release the signals
        self._scheduler: SignalScheduler | None = None
        self._is_running = False

    async def start(self) -> None:
        context, handlers = self.context, self._handlers
        await context.client.open()
        await self._run_hooks(handlers.start, "start")
        context.reset_time()
        context.client.begin()
        self._scheduler = SignalScheduler(context, self._delivery, handlers, self._timeout)
        self._scheduler.start()
        self._is_running = True
        for source in handlers.sampled:
            self.start_sampling(source)
        decider = Decider(context, self._work, handlers.decide, self._timeout)
        self._work.keep_running(decider.run, "deciding on events")
        self._work.keep_running(context.client.run, "talking to the VTN")
        self._work.keep_running(context.keep_saving, "saving the state")
        for job in handlers.background:
            self._work.keep_running(functools.partial(call, job), f"background job {name_of(job)}")

    async def release_only(self) -> None:
        """Release what an earlier run may have left shed, in place of a start that cannot be made."""
        await self._run_hooks(self._handlers.start, "start")
        self._scheduler = SignalScheduler(self.context, self._delivery, self._handlers, self._timeout)
        await self._release()

    def start_sampling(self, source: Sampled) -> None:
        if self._is_running:
            sampler = Sampler(self.context, self._work, source, self._timeout)
            self._work.keep_running(sampler.run, f"reading {source.point.r_id!r}")

    async def wait_until_applied(self) -> None:
        """Wait until the signal handlers have been given what is in force, or for `handler_timeout`."""
        if self._scheduler:
            await self.context.until(self._scheduler.is_up_to_date, self._timeout)

    async def stop(self) -> None:
        self._is_running = False
        try:
            await self._work.cancel(self._timeout)
            self.context.on_time_confirmed.clear()
            await self.context.client.close()
        finally:
            await self._release()

    async def _release(self) -> None:
        scheduler, self._scheduler = self._scheduler, None
        if scheduler:
            await scheduler.finish()
            await self._run_hooks(self._handlers.stop[::-1], "stop")
        await self._delivery.cancel(self._timeout)

    async def _run_hooks(self, hooks: list[Handler], moment: str) -> None:
        for hook in hooks:
            task = self._delivery.spawn(call_logged(hook, moment))
            # Real time, since nobody advances a simulated clock while waiting for a start or a stop.
            if not (await asyncio.wait([task], timeout=self._timeout.total_seconds()))[0]:
                name = name_of(hook)
                log.error("handler %s has not returned from %s in %s; going on", name, moment, self._timeout)
