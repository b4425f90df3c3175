"""When the next request may go. Times are monotonic seconds, which the caller passes in."""

import math
import random
from collections.abc import Iterable
from datetime import timedelta
from enum import Enum

from ...transport import Backoff

_LONGEST_DRAIN = 100  # polls in a row, since a faulty VTN may never say that its queue is empty


class Pacing:
    """The poll interval, and a back-off for each lane (a kind of request) and for the link as a whole."""

    def __init__(
        self, lanes: Iterable[Enum], rng: random.Random, *, jitter: float, longest_backoff: timedelta
    ) -> None:
        self._rng = rng
        self._jitter = jitter
        # The key None stands for the link as a whole.
        self._backoffs = {lane: Backoff(cap=longest_backoff, rng=rng) for lane in (None, *lanes)}
        self._not_before: dict[Enum | None, float] = {}
        self._drained = 0

    def allows(self, lane: Enum | None, monotonic: float) -> bool:
        return monotonic >= self._not_before.get(lane, -math.inf)

    def hold(self, lane: Enum | None, until: float) -> None:
        self._not_before[lane] = until

    def back_off(self, lane: Enum | None, monotonic: float, at_least: timedelta | None = None) -> float:
        wait = self._backoffs[lane].next(at_least).total_seconds()
        self.hold(lane, monotonic + wait)
        return wait

    def recover(self, lane: Enum | None) -> None:
        self._backoffs[lane].reset()
        self._not_before.pop(lane, None)

    def rest(self, lane: Enum, monotonic: float, interval: timedelta) -> None:
        """Close a lane for an interval, which jitter only lengthens (rule 500)."""
        self.recover(lane)
        self.hold(lane, monotonic + interval.total_seconds() * self._rng.uniform(1, 1 + self._jitter))

    def schedule_poll(self, lane: Enum, monotonic: float, interval: timedelta, *, more: bool) -> None:
        self._drained = self._drained + 1 if more and self._drained < _LONGEST_DRAIN else 0
        if self._drained:
            self.recover(lane)
        else:
            self.rest(lane, monotonic, interval)

    def next_opening(self, monotonic: float) -> float:
        """Return the seconds until some lane opens."""
        if not self.allows(None, monotonic):
            return self._not_before[None] - monotonic
        return min(
            (moment - monotonic for moment in self._not_before.values() if moment > monotonic),
            default=math.inf,
        )
