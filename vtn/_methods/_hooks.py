"""The decorators with which a user's code joins the VTN."""

import inspect
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import TypeVar

from ...schemas import (
    DataPoint,
    ReadingType,
    RegisterReport,
    ReportName,
    ReportType,
    SamplingRate,
    Unit,
    encode,
)
from .._cluster._replica import Node
from .._handlers import Handler
from .._model._own_reports import Offer
from .._model._settings import check_seconds
from .._model._validation import check_name
from .._records import EventAnswer, OptSchedule, Reading, VenRecord

_OnVen = TypeVar("_OnVen", bound=Callable[[VenRecord], object])
_OnOpt = TypeVar("_OnOpt", bound=Callable[[EventAnswer], object])
_OnSchedule = TypeVar("_OnSchedule", bound=Callable[[OptSchedule], object])
_OnReadings = TypeVar("_OnReadings", bound=Callable[[list[Reading]], object])
_Hook = TypeVar("_Hook", bound=Callable[[], object])
_Reader = TypeVar("_Reader", bound=Callable[[str], object])
_Historian = TypeVar("_Historian", bound=Callable[[str, datetime, datetime], object])


class Hooks:
    _node: Node

    def on_registration(self, handler: _OnVen) -> _OnVen:
        """Call `handler(ven)` after each new registration, but not after a re-registration."""
        self._node.handlers.registration.append(Handler(handler))
        return handler

    def on_unregistration(self, handler: _OnVen) -> _OnVen:
        """Call `handler(ven)` when either side cancels a registration."""
        self._node.handlers.unregistration.append(Handler(handler))
        return handler

    def on_opt(self, handler: _OnOpt) -> _OnOpt:
        """Call `handler(answer)` when a VEN answers a version of an event, or changes its answer."""
        self._node.handlers.opt.append(Handler(handler))
        return handler

    def on_opt_schedule(self, handler: _OnSchedule) -> _OnSchedule:
        """Call `handler(schedule)` when a VEN sends or cancels an opt schedule."""
        self._node.handlers.opt_schedule.append(Handler(handler))
        return handler

    def on_readings(self, handler: _OnReadings) -> _OnReadings:
        """Call `handler(readings)` with the new and corrected readings of each report message."""
        self._node.handlers.readings.append(Handler(handler))
        return handler

    def on_readings_stored(self, callback: _Hook) -> _Hook:
        """Call `callback()` whenever this node has stored new readings: a cue to call `follow_readings`.

        Unlike a handler it runs on the event loop, so it must only set a flag. An async one raises TypeError.
        """
        if inspect.iscoroutinefunction(callback):
            raise TypeError("on_readings_stored takes a plain function, such as an asyncio.Event's `set`")
        self._node.handlers.readings_stored.append(callback)
        return callback

    def on_start(self, hook: _Hook) -> _Hook:
        """Call `hook()` once the database is ready, before any VEN is served. It can make `start` raise."""
        self._node.handlers.start.append(Handler(hook))
        return hook

    def on_stop(self, hook: _Hook) -> _Hook:
        """Call `hook()` after the last VEN is served, while the database is still open."""
        self._node.handlers.stop.append(Handler(hook))
        return hook

    def report(
        self,
        r_id: str,
        *,
        unit: Unit | None,
        every: timedelta,
        name: str = ReportName.TELEMETRY_USAGE,
        report_type: str = ReportType.USAGE,
    ) -> Callable[[_Reader], _Reader]:
        """Offer VENs a data point, sampled at most `every`. `reader(ven_id)` gives its value, or None.

        Anything but real power, real energy or pulses needs a `name` that starts with `x-`. Raises
        ValueError for that, for a bad `r_id` or `every`, and for a point that is already offered.
        """
        if name != ReportName.TELEMETRY_USAGE and (not name.startswith("x-") or "HISTORY" in name):
            raise ValueError(
                f"name must be TELEMETRY_USAGE or start with x-, and not be a history; not {name!r}"
            )
        offer = self._offer(name, r_id, unit, every, max(every, timedelta(days=1)), report_type)

        def add(reader: _Reader) -> _Reader:
            self._node.offers[offer.specifier_id] = (offer, Handler(reader))
            return reader

        return add

    def report_history(
        self, r_id: str, *, unit: Unit, every: timedelta, holds: timedelta = timedelta(days=365)
    ) -> Callable[[_Historian], _Historian]:
        """Offer VENs a usage history. `reader(ven_id, start, end)` gives its (start, value) pairs.

        Raises ValueError as `report` does.
        """
        offer = self._offer(ReportName.HISTORY_USAGE, r_id, unit, every, holds, ReportType.USAGE)

        def add(reader: _Historian) -> _Historian:
            self._node.offers[offer.specifier_id] = (offer, Handler(reader))
            return reader

        return add

    def _offer(
        self, name: str, r_id: str, unit: Unit | None, every: timedelta, holds: timedelta, report_type: str
    ) -> Offer:
        check_seconds("every", every)
        is_usage = unit is not None and (unit.symbol in ("W", "Wh") or unit.pulse_factor is not None)
        if not name.startswith("x-") and not (is_usage and report_type == ReportType.USAGE):  # rule 331
            raise ValueError(
                f"{name} carries real power, real energy or pulses; offer {unit} under an x- name"
            )
        point = DataPoint(
            r_id=check_name("r_id", r_id),
            unit=unit,
            report_type=report_type,
            reading_type=ReadingType.DIRECT_READ,
            sampling=SamplingRate(
                min_period=every, max_period=holds, on_change=name != ReportName.HISTORY_USAGE
            ),
        )
        offer = Offer(name=name, point=point, every=every, holds=holds)
        if offer.specifier_id in self._node.offers:  # rule 308
            raise ValueError(f"{r_id!r} is already offered in {name}")
        encode(
            RegisterReport(reports=(offer.metadata(self._node.clock.now()),))
        )  # fail here, not at a VEN's poll
        return offer
