"""Asks the handlers about each new or modified event, every event on its own."""

from datetime import timedelta

from ...schemas import Code, Event, Opt
from .._types import Decline
from .._v2._exchange import log
from ._calls import Handler, Tasks, call, name_of
from ._context import Core


class Decider:
    def __init__(self, core: Core, tasks: Tasks, handlers: list[Handler], timeout: timedelta) -> None:
        self._core = core
        self._tasks = tasks
        self._handlers = handlers
        self._timeout = timeout
        self._asking: set[tuple[str, int]] = set()

    async def run(self) -> None:
        while True:
            await self._core.until(self._unasked)
            for event in self._unasked():
                self._asking.add(_version(event))
                self._tasks.spawn(self._decide(event))

    def _unasked(self) -> list[Event]:
        return [each for each in self._core.protocol.events.undecided() if _version(each) not in self._asking]

    async def _decide(self, event: Event) -> None:
        asking = self._tasks.spawn(self._ask(event))
        in_time = await self._tasks.wait(asking, self._timeout)
        self._asking.discard(_version(event))
        if not in_time:
            log.error(
                "no decision on event %r after %s; opting out until there is one",
                event.event_id,
                self._timeout,
            )
            self._conclude(event, Decline(Code.DEPLOYMENT_ERROR, "the VEN has not decided yet"))
            await self._tasks.wait(asking, None)
        self._conclude(event, asking.result())

    def _conclude(self, event: Event, verdict: Opt | Decline) -> None:
        self._core.protocol.events.decide(event, verdict)
        self._core.changed()

    async def _ask(self, event: Event) -> Opt | Decline:
        verdicts: list[Opt | Decline] = []
        for handler in list(self._handlers):
            try:
                if (answer := await call(handler, event)) is not None:
                    verdicts.append(Opt(answer))
            except Decline as refusal:
                verdicts.append(refusal)
            except Exception:
                log.exception(
                    "handler %s failed on event %r; opting out of it", name_of(handler), event.event_id
                )
                verdicts.append(Decline(Code.DEPLOYMENT_ERROR, "the VEN's handler failed"))
        if not verdicts:
            return Opt.OUT if self._core.protocol.opts.excuses(event) else Opt.IN
        refusals = (each for each in verdicts if isinstance(each, Decline))
        return next(refusals, Opt.OUT if Opt.OUT in verdicts else Opt.IN)


def _version(event: Event) -> tuple[str, int]:
    return event.event_id, event.modification_number
