"""Asks the handlers about each new or modified event, every event on its own."""

from datetime import timedelta

from ...schemas import Code, Event, Opt
from .._log import log
from .._types import Decline
from ._calls import Handler, Tasks, call, name_of
from ._context import Context


class Decider:
    """Opts out for a handler that is too slow, and takes its verdict when it comes."""

    def __init__(self, context: Context, tasks: Tasks, handlers: list[Handler], timeout: timedelta) -> None:
        self._context = context
        self._tasks = tasks
        self._handlers = handlers
        self._timeout = timeout
        self._asking: set[tuple[str, int]] = set()

    async def run(self) -> None:
        while True:
            await self._context.until(self._unasked)
            for event in self._unasked():
                self._asking.add(_version(event))
                self._tasks.spawn(self._decide(event))

    def _unasked(self) -> list[Event]:
        return [each for each in self._context.events.undecided() if _version(each) not in self._asking]

    async def _decide(self, event: Event) -> None:
        asking = self._tasks.spawn(self._ask_handlers(event))
        in_time = await self._tasks.wait(asking, self._timeout)
        self._asking.discard(_version(event))
        if not in_time:
            log.error(
                "no decision on event %r after %s; opting out until there is one",
                event.event_id,
                self._timeout,
            )
            self._record_verdict(event, Decline(Code.DEPLOYMENT_ERROR, "the VEN has not decided yet"))
            await self._tasks.wait(asking, None)
        self._record_verdict(event, asking.result())

    def _record_verdict(self, event: Event, verdict: Opt | Decline) -> None:
        self._context.events.decide(event, verdict)
        self._context.commit()

    async def _ask_handlers(self, event: Event) -> Opt | Decline:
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
            return Opt.OUT if self._context.opts.is_unavailable_for(event) else Opt.IN
        refusals = (each for each in verdicts if isinstance(each, Decline))
        return next(refusals, Opt.OUT if Opt.OUT in verdicts else Opt.IN)


def _version(event: Event) -> tuple[str, int]:
    return event.event_id, event.modification_number
