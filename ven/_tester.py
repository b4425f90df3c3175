"""Hands events to a VEN in a unit test, with no server."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Self

from ..schemas import Event, Report, ResourceStatus, Signal
from ..transport import SimulatedClock
from ._model._points import Point
from ._model._records import FOREVER, Measurement, from_micros, new_id
from ._runtime._context import Context
from ._types import Answer, Reading, Registration
from ._ven import Ven

_VEN_ID = "under-test"


class VenTester:
    """Runs a `Ven` with the test in place of its VTN, inside `async with`.

    The VEN's URL and state file are left untouched, and it decides, refuses and applies just as it would with
    a server. Each method returns once the `on_event` and `on_signal` handlers have done what is due.
    Entering raises RuntimeError if the VEN is running.
    """

    def __init__(self, ven: Ven) -> None:
        self.ven = ven
        self._listed: dict[str, Event] = {}
        self._own = (ven._setup, ven._opened)

    async def __aenter__(self) -> Self:
        ven = self.ven
        if ven._runtime is not None:
            raise RuntimeError(f"the VEN {ven.name!r} is already running")
        self._own = (ven._setup, ven._opened)
        ven._setup, ven._opened = replace(ven._setup, path=None, make_client=_OfflineClient), None
        await ven.start()
        await self._settle()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.ven.stop()
        if self.ven._opened:
            self.ven._opened.state.close()
        self.ven._setup, self.ven._opened = self._own

    async def send(self, event: Event) -> Answer | None:
        """Deliver an event, or a later version of one, and return the answer; None if it asks for none.

        Raises RuntimeError outside `async with`.
        """
        self._listed[event.event_id] = event
        await self._deliver()
        return self.answer(event.event_id)

    async def send_signals(
        self, signals: Iterable[Signal], *, start: datetime | None = None, event_id: str | None = None
    ) -> Answer | None:
        """Deliver an event with these signals, by default starting now. The same `event_id` modifies it."""
        signals, now, earlier = tuple(signals), self.ven.clock.now(), self._listed.get(event_id or "")
        event = Event(
            event_id=event_id or new_id(),
            modification_number=earlier.modification_number + 1 if earlier else 0,
            market_context=next(iter(self.ven._scope.market_contexts), "urn:negawatt:test"),
            created_at=now,
            start=start or (earlier.start if earlier else now),
            duration=max(each.duration for each in signals),
            signals=signals,
        )
        return await self.send(event)

    async def cancel(self, event_id: str) -> None:
        """Cancel an event. Raises KeyError if it was never sent."""
        del self._listed[event_id]
        await self._deliver()

    def answer(self, event_id: str) -> Answer | None:
        """Return the VEN's latest answer to an event, which follows later opts and failures too."""
        owed = self.ven._running_context().events.answers.owed()
        return next((each.answer for each in owed if each.event_id == event_id), None)

    def readings(self, r_id: str) -> dict[datetime, Reading]:
        """Return all that a data point has logged, by start. Raises KeyError for an unknown point."""
        point, found = self.ven._catalog.points[r_id], {}
        for row in self.ven._running_context().readings.between(point.key, -FOREVER, FOREVER):
            value = point.payload(row.value, row.quality).value
            assert isinstance(value, float | ResourceStatus)
            found[from_micros(row.start)] = Reading(value, row.quality)
        return found

    async def _deliver(self) -> None:
        context = self.ven._running_context()
        ven_id = self.ven._given_ven_id or _VEN_ID
        context.events.take_list(self._listed.values(), context.now().time, ven_id=ven_id)
        context.commit()
        await context.until(lambda: not context.events.undecided())
        await self._settle()

    async def _settle(self) -> None:
        if isinstance(self.ven.clock, SimulatedClock):
            await self.ven.clock.settle()
        elif self.ven._runtime:
            await self.ven._runtime.wait_until_applied()


class _OfflineClient:
    """A `Client` that is always registered, and sends nothing."""

    is_registered = is_flushed = True
    has_opt_service = False

    def __init__(self, context: Context) -> None:
        self._context = context
        self.registration = Registration(
            ven_id=_VEN_ID, registration_id=None, vtn_id=None, poll_interval=None
        )
        self.registration_changes: list[Registration | None] = [self.registration]
        self.received_reports: list[Report] = []
        self.reporter = _NoReports()

    def begin(self) -> None:
        self._context.note_contact(None)

    async def run(self) -> None:
        context = self._context
        while True:
            await context.wait_for_change(timedelta(minutes=1))
            context.note_contact(None)

    async def leave(self) -> None:
        self._context.events.cancel_all(self._context.now().time)
        self._context.commit()

    async def open(self) -> None: ...

    async def close(self) -> None: ...

    def note_clock_change(self) -> None: ...

    def register(self) -> None: ...


class _NoReports:
    def __init__(self) -> None:
        self.wanted: set[str] = set()

    def acknowledged_seq(self, point: Point) -> int:
        return FOREVER

    def take_fresh_reading(self, point: Point, reading: Measurement) -> None: ...

    def note_sampled(self, point: Point, moment: int) -> None: ...

    def expect_readings(self, point: Point, oldest: int) -> None: ...

    def hurry(self) -> None: ...
