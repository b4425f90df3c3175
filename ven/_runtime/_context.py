"""What a VEN's tasks share: its events, opts and readings, the state file, the time, and a way to wait."""

import asyncio
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ...transport import Clock
from .._log import log
from .._model._events import EventBook
from .._model._opts import OptBook
from .._model._points import Catalog, Point
from .._model._records import FOREVER, from_micros, to_micros
from .._model._scope import Scope
from .._model._timekeeping import Now, TimeKeeper
from ._client import Client
from ._health import HealthLog
from ._state import State
from ._store import DamagedStateError, StateError, move_aside

_RETRY_SAVING = timedelta(seconds=30)
_GATHER_REGISTERS = timedelta(seconds=1)


@dataclass(frozen=True, slots=True, kw_only=True)
class Setup:
    """All that a context is made from."""

    path: Path | None
    scope: Scope
    catalog: Catalog
    clock: Clock
    rng: random.Random
    make_client: "Callable[[Context], Client]"
    readings_per_point: int
    save_readings_every: timedelta
    replace_damaged_state: bool
    act_on_test_events: bool
    follow_vtn_time: bool


def open_context(setup: Setup) -> "Context":
    """Open the state file, or a new one in place of a damaged one if that is allowed. Raises StateError."""
    try:
        return Context(setup)
    except DamagedStateError as error:
        if not (setup.replace_damaged_state and setup.path):
            raise
        cause = str(error).partition("; it was left")[0]
        log.error("%s; moved it to %s, and starting afresh", cause, move_aside(setup.path))
    context = Context(setup)
    context.state.may_be_stale = True
    return context


def empty_context(setup: Setup) -> "Context":
    """Return a context that knows nothing, and so releases every signal."""
    context = Context(replace(setup, path=None))
    context.state.may_be_stale = True
    return context


class Context:
    """Whoever changes the model calls `commit`, which saves what is urgent and wakes those who wait."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.clock, self.scope, self.catalog, self.rng = setup.clock, setup.scope, setup.catalog, setup.rng
        self.health = HealthLog(self.clock)
        self.on_time_confirmed: list[Callable[[timedelta], None]] = []
        self._watchers: list[tuple[Callable[[], object], asyncio.Event]] = []
        self._overflowing: set[str] = set()
        self._unsaved_registers: dict[str, tuple[Point, int]] = {}
        self.state = State(
            setup.path,
            readings_per_point=setup.readings_per_point,
            replace_damaged=setup.replace_damaged_state,
            on_overflow=self._note_overflow,
        )
        self.records, self.readings = self.state.records, self.state.readings
        try:
            self.reset_time()
            self.events = EventBook(self.records, self.scope, self.rng, act_on_tests=setup.act_on_test_events)
            self.opts = OptBook(self.records, self.events)
            self.client = setup.make_client(self)
            self.state.store.upgrade()
        except StateError:
            self.state.close()
            raise
        except Exception as error:  # format 1 has no checksums, so its damage shows only here
            self.state.close()
            raise DamagedStateError(setup.path, f"a record cannot be read: {error!r}") from error

    # Time

    def reset_time(self) -> None:
        stored = self.records.get("clock")
        self.timekeeper = TimeKeeper(self.wall(), from_micros(stored["time"]) if stored else None)

    def wall(self) -> Now:
        return Now(self.clock.now(), self.clock.monotonic())

    def now(self) -> Now:
        """Return the time that events go by, which is the VTN's where the wall clock is known to be wrong."""
        wall = self._checked_wall()
        return Now(wall.time + self.timekeeper.correction, wall.monotonic)

    def reading_time(self) -> int:
        """Return the time that dates a reading, in microseconds."""
        return to_micros(self._checked_wall().time + self.timekeeper.reading_correction)

    def _checked_wall(self) -> Now:
        wall = self.wall()
        if (step := self.timekeeper.detect_step(wall)) is not None:
            log.warning("the clock was set %s by %s", "back" if step.days < 0 else "forward", abs(step))
            self._note_time_change(wall)
        return wall

    def _note_time_change(self, wall: Now) -> None:
        self.events.reconsider(wall.time + self.timekeeper.correction)
        self.client.note_clock_change()
        self._wake_watchers()

    def note_contact(self, vtn_time: datetime | None) -> None:
        """Note a message from the VTN, before it is acted on, with the VTN's time if it came with that."""
        self.health.note_contact()
        self.confirm_time(vtn_time if vtn_time and self._is_comparable(vtn_time) else None)

    def confirm_time(self, vtn_time: datetime | None) -> None:
        keeper, wall = self.timekeeper, self._checked_wall()
        correction = keeper.correction
        shift = keeper.confirm(wall, vtn_time)
        problem = None
        if keeper.is_doubtful(wall):
            problem = (
                f"the clock says {wall.time:%Y-%m-%d %H:%M}, which is past; readings are held until it is set"
            )
        elif keeper.correction:
            side = "ahead" if keeper.correction.days < 0 else "behind"
            problem = f"the clock is {abs(keeper.correction)} {side}; going by the VTN's time until it is set"
        self.health.set_problem("clock", problem)
        if keeper.correction != correction:
            log.warning("%s", problem or "the clock agrees with the VTN's again")
            self._note_time_change(wall)
        if shift is not None:
            for listener in self.on_time_confirmed:
                listener(shift)

    def _is_comparable(self, vtn_time: datetime) -> bool:
        """Whether to compare clocks. A simulated one is not compared with a server that runs in real time."""
        is_simulated = abs(self.clock.monotonic() - time.monotonic()) > 1
        is_real = abs(vtn_time - datetime.now(UTC)) < timedelta(minutes=1)
        return self._setup.follow_vtn_time and not (is_simulated and is_real)

    # Saving

    def commit(self) -> None:
        """Save the state if anything urgent has changed, and wake whoever was waiting for a change."""
        is_eager = not self._setup.save_readings_every and not self.state.fault
        if self.records.has_urgent_change or (is_eager and self.state.has_unsaved):
            self.save()
        self._wake_watchers()

    def save(self) -> None:
        if self.state.has_unsaved and self.timekeeper.is_confirmed:
            self.records.put("clock", "", {"time": to_micros(self.now().time)})
        self.state.save()
        self._unsaved_registers.clear()
        self.health.set_problem("state", self.state.fault)

    def note_register(self, point: Point) -> None:
        """Note that a cumulative point has logged amounts that follow from a total which is not saved yet."""
        self._unsaved_registers[point.key] = (point, self.readings.last_seq())

    async def keep_saving(self) -> None:
        """Save what is lazy in time, and try again after a failure."""
        state = self.state
        while True:
            await self.until(lambda: state.has_unsaved or state.fault)
            had_fault = bool(state.fault)
            due = (
                self.clock.monotonic()
                + (_RETRY_SAVING if had_fault else self._setup.save_readings_every).total_seconds()
            )
            while (left := due - self.clock.monotonic()) > 1e-3 and bool(state.fault) == had_fault:
                await self._save_delivered_registers(timedelta(seconds=left), had_fault)
            self.save()
            self._wake_watchers()

    async def _save_delivered_registers(self, timeout: timedelta, had_fault: bool) -> None:
        """Save the totals behind amounts that the VTN has, or a restart would replace those by estimates."""

        def delivered() -> list[str]:
            acknowledged = self.client.reporter.acknowledged_seq
            return [
                k
                for k, (point, seq) in self._unsaved_registers.items()
                if seq <= acknowledged(point) < FOREVER
            ]

        if await self.until(lambda: bool(self.state.fault) != had_fault or delivered(), timeout):
            await self.clock.sleep(min(_GATHER_REGISTERS, timeout))
            self.state.save_records("register", keys := delivered())
            for key in keys:
                del self._unsaved_registers[key]

    def _note_overflow(self, key: str, dropped: int) -> None:
        point = next((each for each in self.catalog.points.values() if key.startswith(each.key)), None)
        if point is None:
            return
        if key == point.key and dropped <= self.client.reporter.acknowledged_seq(point):
            self._overflowing.discard(key)
        elif key not in self._overflowing:
            self._overflowing.add(key)
            log.error("the buffer of %r is full, so its oldest unsent readings are being dropped", point.r_id)

    # Waiting

    async def until(self, condition: Callable[[], object], timeout: timedelta | None = None) -> bool:
        """Wait on the clock for a change after which `condition` holds."""
        if condition():
            return True
        with self._watching(condition) as event:
            return await self.clock.wait(event, timeout)

    async def wait_for_change(self, timeout: timedelta) -> None:
        with self._watching(lambda: True) as event:
            await self.clock.wait(event, timeout)

    def _wake_watchers(self) -> None:
        for condition, event in self._watchers:
            if condition():
                event.set()

    @contextmanager
    def _watching(self, condition: Callable[[], object]) -> Iterator[asyncio.Event]:
        watcher = (condition, asyncio.Event())
        self._watchers.append(watcher)
        try:
            yield watcher[1]
        finally:
            self._watchers.remove(watcher)
