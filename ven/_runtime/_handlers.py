"""The application's handlers, and the delivery of notices to them."""

import asyncio
from collections import deque
from dataclasses import dataclass, field

from .._log import log
from .._model._points import Point
from .._model._scope import Interest
from ._calls import Handler, Tasks, call_logged, name_of

_MOST_NOTICES = 1000


@dataclass(frozen=True, slots=True)
class Sampled:
    """A data point, and the handler that reads it."""

    point: Point
    read: Handler
    cumulative: bool = False


@dataclass(slots=True)
class Handlers:
    decide: list[Handler] = field(default_factory=list)
    signals: list[tuple[Interest, Handler]] = field(default_factory=list)
    any_signal: list[Handler] = field(default_factory=list)
    payload: list[Handler] = field(default_factory=list)
    event_change: list[Handler] = field(default_factory=list)
    registration: list[Handler] = field(default_factory=list)
    report: list[Handler] = field(default_factory=list)
    start: list[Handler] = field(default_factory=list)
    stop: list[Handler] = field(default_factory=list)
    background: list[Handler] = field(default_factory=list)
    sampled: list[Sampled] = field(default_factory=list)


class Notices:
    """Queues of notices. Each handler hears its own in order, and waits for no other handler."""

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self._queues: dict[int, deque[tuple[str, tuple[object, ...]]]] = {}
        self.working: set[asyncio.Task[None]] = set()

    def tell(self, handlers: list[Handler], about: str, *arguments: object) -> None:
        for handler in handlers:
            queue = self._queues.get(id(handler))
            if queue is None:
                queue = self._queues[id(handler)] = deque(maxlen=_MOST_NOTICES)
                self.working.add(task := self._tasks.spawn(self._work(handler, queue)))
                task.add_done_callback(self.working.discard)
            if len(queue) == _MOST_NOTICES:
                log.error(
                    "handler %s is too far behind, and will not hear of %s", name_of(handler), queue[0][0]
                )
            queue.append((about, arguments))

    async def _work(self, handler: Handler, queue: deque[tuple[str, tuple[object, ...]]]) -> None:
        try:
            while queue:
                about, arguments = queue.popleft()
                await call_logged(handler, about, *arguments)
        finally:
            del self._queues[id(handler)]
