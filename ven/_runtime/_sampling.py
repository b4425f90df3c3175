"""Reads one data point on time, and logs its values. Times are in microseconds."""

import asyncio
from datetime import timedelta
from typing import Any

from ...schemas import Quality
from .._log import log
from .._model._points import is_bad
from .._model._records import FOREVER, MICROSECOND, Measurement, Row
from .._model._register import Register, Total
from .._types import Reading
from ._calls import Tasks, call, is_async, name_of
from ._context import Context
from ._handlers import Sampled

_SECOND = 1_000_000
_LONGEST_WAIT = 3600 * _SECOND  # timers keep their length when the wall clock is nudged
_HELD_PER_PAGE = 5000


class Sampler:
    """Reads a point at multiples of its period, so that readings line up with meter intervals."""

    def __init__(self, context: Context, tasks: Tasks, source: Sampled, timeout: timedelta) -> None:
        self._context = context
        self._tasks = tasks
        self._source = source
        self._point = source.point
        self._timeout = timeout
        self._recorder = Recorder(context, source)
        self._call: asyncio.Task[Measurement] | None = None
        self._failing = False

    async def run(self) -> None:
        context, point, reporter = self._context, self._point, self._context.client.reporter
        last_slot, shift = None, self._recorder.total_shift
        while True:
            now = context.reading_time()
            slot = now - now % point.every
            if shift != self._recorder.total_shift:  # as good as a restart
                last_slot, shift = None, self._recorder.total_shift
            if slot != last_slot:
                await self._sample(slot, now, is_first=last_slot is None)
                last_slot = slot
                reporter.note_sampled(point, slot)
                context.commit()
            elif point.r_id in reporter.wanted:
                reporter.take_fresh_reading(point, await self._read())
                context.commit()
            else:

                def is_needed(seen: int = shift) -> bool:
                    return point.r_id in reporter.wanted or seen != self._recorder.total_shift

                await context.until(is_needed, min(slot + point.every - now, _LONGEST_WAIT) * MICROSECOND)

    async def _sample(self, slot: int, now: int, *, is_first: bool) -> None:
        point, recorder, shift = self._point, self._recorder, self._recorder.total_shift
        on_time = now - slot <= max(point.every // 10, _SECOND)
        if not point.is_interval:
            start = slot if on_time and not is_first else now - now % 1000
        elif self._source.cumulative and on_time:
            start = slot
        elif not self._source.cumulative and not is_first:
            start = slot - point.every
        else:
            return
        reading = await self._read()
        if is_first and not point.is_interval and recorder.has_reading(slot, now + 1):
            return  # a restart, in a period already read
        if shift == recorder.total_shift:  # else `start` is on a time line that was given up meanwhile
            recorder.record(start, reading)

    async def _read(self) -> Measurement:
        if (
            self._call is None or self._call.done()
        ):  # if the last read is still blocked, start no other thread
            self._call = self._tasks.spawn(self._call_handler())
            if await self._tasks.wait(self._call, self._timeout):
                return self._call.result()
            if is_async(self._source.read):
                self._call.cancel()
        self._log_failure(f"gave no value in {self._timeout}")
        return self._point.stored(Reading(None, Quality.BAD_COMM_FAILURE))

    async def _call_handler(self) -> Measurement:
        try:
            value = self._point.stored(await call(self._source.read))
        except Exception:
            self._log_failure("failed", exc_info=True)
            return self._point.stored(Reading(None, Quality.BAD_SENSOR_FAILURE))
        self._failing = False
        self._context.health.set_problem(self._point.key, None)
        return value

    def _log_failure(self, what: str, **options: Any) -> None:
        problem = f"handler {name_of(self._source.read)} {what}; {self._point.r_id!r} has bad quality"
        self._context.health.set_problem(self._point.key, problem)
        if not self._failing:  # once, not at every period of a long fault
            log.error("%s until it recovers", problem, **options)
        self._failing = True


class Recorder:
    """Logs one point's samples. While the time is unconfirmed they are held apart, to be re-dated."""

    def __init__(self, context: Context, source: Sampled) -> None:
        self._context = context
        self._point = source.point
        self._is_cumulative = source.cumulative
        self._held_key = f"{source.point.key} held"
        self._doubtful_slot: int | None = None
        self.total_shift = 0
        context.on_time_confirmed.append(self._on_time_confirmed)
        if left := context.records.get("held", self._point.key):  # by a run that never reached the VTN
            if left["shift"] is None:
                log.error("dropped the readings of %r that a wrong clock left undated", self._point.r_id)
            self._release_held(left["shift"])

    def has_reading(self, start: int, end: int) -> bool:
        return any(
            self._context.readings.between(key, start, end, 1) for key in (self._point.key, self._held_key)
        )

    def record(self, start: int, reading: Measurement) -> None:
        """Log a reading, or for a cumulative point the total at `start`."""
        context = self._context
        if context.timekeeper.is_confirmed:
            self._log(start, reading)
            return
        likely = context.timekeeper.likely_shift(context.wall())
        held = {"shift": None if likely is None else likely // MICROSECOND}
        if context.records.get("held", self._point.key) != held:
            context.records.put("held", self._point.key, held, lazy=True)
        context.readings.append(self._held_key, [(start, reading)])

    def _on_time_confirmed(self, shift: timedelta) -> None:
        context = self._context
        context.readings.delete_from(
            self._point.key, context.reading_time() + self._point.every + 60 * _SECOND
        )
        if context.records.get("held", self._point.key):
            self._release_held(shift // MICROSECOND)
        self.total_shift += shift // MICROSECOND

    def _release_held(self, shift: int | None) -> None:
        context, after = self._context, 0
        while shift is not None and (
            rows := context.readings.arrived_after(self._held_key, after, _HELD_PER_PAGE)
        ):
            for row in rows:
                self._log_shifted(row, shift)
            after = rows[-1].seq
            if len(rows) == _HELD_PER_PAGE:
                context.save()
        context.readings.delete_from(self._held_key, -FOREVER)
        context.records.drop("held", self._point.key, lazy=True)

    def _log_shifted(self, row: Row, shift: int) -> None:
        every, start, quality = self._point.every, row.start + shift, row.quality
        if self._point.is_interval:  # periods stay on their grid, so the nearest has to do
            nearest = (start + every // 2) // every * every
            if abs(nearest - start) > every // 10 and not is_bad(quality):
                quality, self._doubtful_slot = Quality.UNCERTAIN, nearest + every
            start = nearest
        elif min(off_grid := start % every, every - off_grid) <= _SECOND and shift:
            start = (start + every // 2) // every * every
        taken = self._context.readings.between(self._point.key, start, start + 1) if shift else []
        if self._is_cumulative or not taken or is_bad(taken[0].quality):
            self._log(start - start % 1000, (row.value, quality))

    def _log(self, start: int, reading: Measurement) -> None:
        context, point = self._context, self._point
        readings = self._amounts_up_to(start, reading) if self._is_cumulative else [(start, reading)]
        if context.readings.append(point.key, readings):
            context.records.has_urgent_change = True  # or a restart would send the old value again
        if self._is_cumulative and readings:
            context.note_register(point)

    def _amounts_up_to(self, slot: int, reading: Measurement) -> list[tuple[int, Measurement]]:
        records, point = self._context.records, self._point
        total, quality = reading
        register = Register.from_record(point, records.get("register", point.key))
        if is_bad(quality):
            is_known = register.good is not None and register.good.time == slot
            return [] if is_known else [(slot - point.every, point.stored(Reading(None, quality)))]
        was_suspect = register.suspect
        quality = Quality.UNCERTAIN if slot == self._doubtful_slot else quality
        amounts = register.take(Total(slot, float(total)), quality)
        records.put("register", point.key, register.to_record(), lazy=True)
        if (
            register.good
            and register.suspect
            and not was_suspect
            and (register.peak is not None or register.suspect.value < register.good.value)
        ):
            # A large site's first amount has nothing to be compared with, which is no cause for a warning.
            log.warning("the total of %r went from %r to %r", point.r_id, register.good.value, total)
        return [(each.start, point.stored(Reading(each.value, each.quality))) for each in amounts]
