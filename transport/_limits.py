"""How much a peer may send, and how fast."""

import threading
import time
from dataclasses import dataclass, fields
from datetime import timedelta


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """Bounds on what peers send. They run on real time, so turn `rate` off under a simulated clock.

    Raises ValueError for a bound that is not above zero.
    """

    body_bytes: int = 8 * 1024 * 1024
    """Of one message, both as sent and once decompressed."""
    depth: int = 32
    """Of nested elements."""
    items: int = 250_000
    """XML elements in one message."""
    rate: float = 100
    """Requests a second from one peer; 0 turns this limit off, and that on the CPU time for its messages."""
    burst: timedelta = timedelta(seconds=2)
    """A peer that has been quiet may send this long's worth of requests at once."""
    in_flight: int = 2000
    """Requests being handled at once."""
    connections: int = 50_000
    """Open connections, on the stand-alone server."""
    stall: timedelta = timedelta(seconds=30)
    """For a client to finish its handshake, to send a request that it has begun, or to take a reply."""
    idle: timedelta = timedelta(minutes=2)
    """For a kept-alive connection to begin its next request."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            number = value.total_seconds() if isinstance(value, timedelta) else value
            if not (number > 0 or (number == 0 and field.name == "rate")):
                raise ValueError(f"the limit {field.name} must be above zero, not {value}")


class RateLimiter:
    """A token bucket for each peer, kept as the one instant at which that bucket is full again."""

    def __init__(self, limits: Limits) -> None:
        self._cost = 1 / limits.rate
        self._credit = max(limits.burst.total_seconds() - self._cost, 0)
        self._full_at: dict[str, float] = {}
        self._prune_at = 1024

    def wait(self, peer: str) -> float:
        """Count a request and return 0, or return the seconds until one is allowed."""
        now = time.monotonic()
        if (full_at := self._full_at.get(peer, now)) < now:
            full_at = now
        elif full_at - now > self._credit:
            return full_at - now - self._credit
        self._full_at[peer] = full_at + self._cost
        if len(self._full_at) > self._prune_at:
            self._full_at = {key: value for key, value in self._full_at.items() if value > now}
            self._prune_at = 2 * len(self._full_at) + 1024
        return 0


class CpuBudget:
    """Holds each peer to a quarter of a core for reading its messages, after a first two CPU-seconds."""

    _SHARE = 0.25
    _CREDIT_SECONDS = 2 / _SHARE

    def __init__(self) -> None:
        self._repaid_at: dict[str, float] = {}
        self._prune_at = 1024
        self._lock = threading.Lock()

    def wait(self, peer: str) -> float:
        """Return the seconds until the peer is within its budget, or 0 if it is."""
        return max(self._repaid_at.get(peer, 0) - time.monotonic() - self._CREDIT_SECONDS, 0)

    def charge(self, peer: str, cpu_seconds: float) -> None:
        now = time.monotonic()
        with self._lock:
            self._repaid_at[peer] = max(self._repaid_at.get(peer, now), now) + cpu_seconds / self._SHARE
            if len(self._repaid_at) > self._prune_at:
                self._repaid_at = {key: value for key, value in self._repaid_at.items() if value > now}
                self._prune_at = 2 * len(self._repaid_at) + 1024
