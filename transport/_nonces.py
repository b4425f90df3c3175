"""The memory of signatures already seen."""

import heapq
import time
from datetime import datetime
from typing import Protocol


class NonceStore(Protocol):
    """Remembers nonces. Nodes that share one store refuse a message replayed from one to another."""

    async def claim(self, key: str, expires: datetime) -> bool:
        """Atomically record `key` (32 hex digits), and say whether it is new.

        It may be forgotten after `expires`, which is in real time.
        """


class MemoryNonces:
    """One process's nonces."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._by_expiry: list[tuple[float, str]] = []

    async def claim(self, key: str, expires: datetime) -> bool:
        if key in self._seen:
            return False
        now = time.time()
        while self._by_expiry and self._by_expiry[0][0] < now:
            self._seen.remove(heapq.heappop(self._by_expiry)[1])
        self._seen.add(key)
        heapq.heappush(self._by_expiry, (expires.timestamp(), key))
        return True
