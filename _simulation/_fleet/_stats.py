"""What a fleet has seen, in memory that does not grow with the length of the run."""

import math
import time
from collections import Counter, defaultdict
from typing import Any

_STEP = 1.02  # waits are counted in buckets this much wider each, so percentiles are within 2%


class Phase:
    def __init__(self) -> None:
        self._began = time.monotonic()
        self._buckets: defaultdict[str, Counter[int]] = defaultdict(Counter)

    def add(self, kind: str, seconds: float) -> None:
        self._buckets[kind][math.ceil(math.log(max(seconds, 1e-6), _STEP))] += 1

    def summary(self) -> dict[str, Any]:
        seconds = time.monotonic() - self._began
        requests = {
            kind: {
                "count": buckets.total(),
                "per_second": round(buckets.total() / seconds, 2),
                "median_ms": _percentile_ms(buckets, 0.5),
                "p99_ms": _percentile_ms(buckets, 0.99),
                "longest_ms": _percentile_ms(buckets, 1),
            }
            for kind, buckets in self._buckets.items()
        }
        return {"seconds": round(seconds, 3), "requests": requests}


def _percentile_ms(buckets: Counter[int], share: float) -> float:
    left = share * buckets.total()
    for bucket in sorted(buckets):
        left -= buckets[bucket]
        if left <= 0:
            break
    return round(1000 * _STEP**bucket, 2)


class FleetStats:
    def __init__(self) -> None:
        self.phase = Phase()
        self.readings = self.answers = 0
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def fail(self, cause: str, example: str) -> None:
        self._counts[cause] += 1
        self._examples.setdefault(
            cause, "".join(each if each.isprintable() else "?" for each in example[:600])
        )

    def failures(self) -> list[dict[str, Any]]:
        return [
            {"cause": cause, "count": count, "example": self._examples[cause]}
            for cause, count in self._counts.most_common()
        ]
