"""Reads one data point on time, and logs its values. Times are in microseconds."""

import asyncio
from datetime import timedelta
from typing import Any

from ...schemas import Quality, ReadingType
from .._model._points import is_bad
from .._model._records import MICROSECOND, to_micros
from .._types import Reading
from .._v2._exchange import log
from ._calls import Tasks, call, is_async, name_of
from ._context import Core
from ._handlers import Sampled

_SECOND = 1_000_000
_CLOCK_CHECK = 60 * _SECOND  # timers keep their length when the wall clock is set
_LONGEST_SPREAD = 86_400 * _SECOND

_Stored = tuple[float | str, str | None]


class Sampler:
    """Readings fall on multiples of the period, so that they line up with meter intervals and each other."""

    def __init__(self, core: Core, tasks: Tasks, source: Sampled, timeout: timedelta) -> None:
        self._core = core
        self._tasks = tasks
        self._source = source
        self._point = source.point
        self._timeout = timeout
        self._call: asyncio.Task[_Stored] | None = None
        self._failing = False

    async def run(self) -> None:
        core, point, reporter = self._core, self._point, self._core.protocol.reporter
        last_slot = None
        while True:
            now = to_micros(core.clock.now())
            slot = now - now % point.every
            if slot != last_slot:
                on_time = now - slot <= max(point.every // 10, _SECOND)
                if not point.is_interval:
                    value = await self._read()
                    start = slot if on_time and last_slot is not None else now - now % 1000
                    if last_slot is not None or not core.store.between(point.key, slot, now + 1, 1):
                        core.append(point, [(start, *value)])  # else a restart, in a period already read
                elif self._source.cumulative:
                    if on_time:
                        self._take_register(slot, await self._read())
                elif last_slot is not None:
                    core.append(point, [(slot - point.every, *await self._read())])
                last_slot = slot
                reporter.sampled(point, slot)
                core.changed()
            elif point.r_id in reporter.wanted:
                reporter.refreshed(point, await self._read())
                core.changed()
            else:
                pause = min(slot + point.every - now, _CLOCK_CHECK) * MICROSECOND
                await core.until(lambda: point.r_id in reporter.wanted, pause)

    def _take_register(self, slot: int, reading: _Stored) -> None:
        """Log the difference from the last good reading of a meter's running total."""
        core, point = self._core, self._point
        total, quality = float(reading[0]), reading[1]
        before = core.records.get("register", point.key)
        if before and before["time"] == slot:
            return
        rows = []
        if is_bad(quality):
            rows = [(slot - point.every, *point.stored(Reading(None, quality)))]
        else:
            core.records.put("register", point.key, {"time": slot, "total": total})
            if before and 0 < slot - before["time"] <= max(_LONGEST_SPREAD, point.every):
                starts = range(before["time"], slot, point.every)
                amount: float | None = round(total - before["total"], 9) / len(starts)
                if total < before["total"] and point.description.reading_type != ReadingType.NET:
                    amount = None  # the meter was reset or replaced
                elif len(starts) > 1:  # the total is known, but not how it was spread over the gap
                    quality = Quality.UNCERTAIN
                rows = [(start, *point.stored(Reading(amount, quality))) for start in starts]
        core.append(point, rows)

    async def _read(self) -> _Stored:
        if self._call is None or self._call.done():  # a thread that hangs is not given company
            self._call = self._tasks.spawn(self._ask())
            if await self._tasks.wait(self._call, self._timeout):
                return self._call.result()
            if is_async(self._source.read):
                self._call.cancel()
        self._complain(f"gave no value in {self._timeout}")
        return self._point.stored(Reading(None, Quality.BAD_COMM_FAILURE))

    async def _ask(self) -> _Stored:
        try:
            value = self._point.stored(await call(self._source.read))
        except Exception:
            self._complain("failed", exc_info=True)
            return self._point.stored(Reading(None, Quality.BAD_SENSOR_FAILURE))
        self._failing = False
        return value

    def _complain(self, what: str, **options: Any) -> None:
        if not self._failing:  # once, not at every period of a long fault
            handler, r_id = name_of(self._source.read), self._point.r_id
            log.error("handler %s %s; %r has bad quality until it recovers", handler, what, r_id, **options)
        self._failing = True
