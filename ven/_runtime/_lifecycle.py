"""A VEN from its start to its stop: which tasks run, and in what order they begin and end."""

import asyncio
import functools
from datetime import timedelta

from ...schemas import CreatePartyRegistration
from .._v2._exchange import log
from .._v2._link import Link
from .._v2._send_loop import Conversation
from ._calls import Handler, Tasks, call, call_logged, name_of
from ._context import Core
from ._decisions import Decider
from ._handlers import Handlers, Sampled
from ._sampling import Sampler
from ._signals import Conductor


class Running:
    def __init__(self, core: Core, link: Link, handlers: Handlers, handler_timeout: timedelta) -> None:
        self.loop = asyncio.get_running_loop()
        self.conversation = Conversation(core, link)
        self.stopped = asyncio.Event()
        self._core = core
        self._link = link
        self._handlers = handlers
        self._timeout = handler_timeout
        self._work = Tasks(core.clock)
        self._delivery = Tasks(core.clock)  # outlasts the rest, to release the signals
        self._conductor: Conductor | None = None
        self.ready = False

    async def start(self, application: CreatePartyRegistration) -> None:
        core, handlers = self._core, self._handlers
        await self._link.open()
        await self._run_hooks(handlers.start, "start")
        core.protocol.begin(self._link.vtn, self._link.complete(application), core.now())
        self._conductor = Conductor(core, self._delivery, handlers)
        self._conductor.start()
        self.ready = True
        for source in handlers.sampled:
            self.sample(source)
        decider = Decider(core, self._work, handlers.decide, self._timeout)
        self._work.keep_running(decider.run, "deciding on events")
        self._work.keep_running(self.conversation.run, "talking to the VTN")
        for job in handlers.background:
            self._work.keep_running(functools.partial(call, job), f"background job {name_of(job)}")

    def sample(self, source: Sampled) -> None:
        if self.ready:
            sampler = Sampler(self._core, self._work, source, self._timeout)
            self._work.keep_running(sampler.run, f"reading {source.point.r_id!r}")

    async def stop(self) -> None:
        self.ready = False
        await self._work.cancel(self._timeout)
        await self._link.close()
        if self._conductor:
            await self._conductor.finish(self._timeout)
            await self._run_hooks(self._handlers.stop[::-1], "stop")
        await self._delivery.cancel(self._timeout)

    async def _run_hooks(self, hooks: list[Handler], moment: str) -> None:
        for hook in hooks:
            task = self._delivery.spawn(call_logged(hook, moment))
            # Real time, since nobody advances a simulated clock while waiting for a start or a stop.
            if not (await asyncio.wait([task], timeout=self._timeout.total_seconds()))[0]:
                log.error(
                    "handler %s has not returned from %s in %s; going on",
                    name_of(hook),
                    moment,
                    self._timeout,
                )
