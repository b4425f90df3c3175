"""The wait between retries."""

import random
from datetime import timedelta


class Backoff:
    """Waits that double from `first` up to `cap`, each moved at random by up to `jitter` of its length.

    Raises ValueError unless `first` and `cap` are above zero, and `jitter` is from 0 to 1.
    """

    def __init__(
        self,
        *,
        first: timedelta = timedelta(seconds=1),
        cap: timedelta = timedelta(minutes=5),
        jitter: float = 0.1,
        rng: random.Random | None = None,
    ) -> None:
        if first <= timedelta(0) or cap <= timedelta(0) or not 0 <= jitter <= 1:
            raise ValueError("first and cap must be above zero, and jitter between 0 and 1")
        self._first = self._next = min(first, cap)
        self._cap = cap
        self._jitter = jitter
        self._uniform = (rng or random).uniform

    def next(self, at_least: timedelta | None = None) -> timedelta:
        """Return the wait after one more failure. `at_least` takes a `TransportError.retry_after`."""
        wait = self._next * self._uniform(1 - self._jitter, 1 + self._jitter)
        self._next = min(self._next * 2, self._cap)
        if at_least is not None and wait < at_least:
            # A whole fleet is told the same figure, and must not come back as one.
            return at_least * self._uniform(1, 1 + 2 * self._jitter)
        return wait

    def reset(self) -> None:
        """Start again from `first`, after a success."""
        self._next = self._first
