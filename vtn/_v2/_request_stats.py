"""Stands between the transport and the router: counts each message, and holds it while memory is stale."""

import time
from collections import Counter, defaultdict
from datetime import timedelta

from ...schemas import Message, UpdateReport
from ...transport import Handler, Peer, Refusal
from .._cluster._replica import Node
from .._errors import DatabaseUnavailable
from .._model._timings import Timings


class RequestStats:
    """Counts and times messages in plain numbers, which become metrics only when they are scraped."""

    def __init__(self, node: Node, handle: Handler) -> None:
        self._node = node
        self._handle = handle
        self.timings: defaultdict[type[Message], Timings] = defaultdict(Timings)
        self.rejections: Counter[int] = Counter()
        self.readings = 0

    async def handle(self, message: Message, peer: Peer) -> Message | None:
        began = time.monotonic()
        if began > self._node.fresh_until:
            try:
                await self._node.refresh()
            except DatabaseUnavailable:
                raise Refusal(
                    503, "the VTN has lost its database just now", retry_after=timedelta(seconds=2)
                ) from None
        reply = await self._handle(message, peer)
        self.timings[type(message)].add(time.monotonic() - began)
        outcome = getattr(reply, "outcome", None)
        if outcome is not None and outcome.code >= 300:
            self.rejections[int(outcome.code)] += 1
        elif type(message) is UpdateReport:
            self.readings += sum(
                [len(each.payloads) for report in message.reports for each in report.intervals]
            )
        return reply
