"""The part of `Ven` with which an application looks at its events, opts, and hands in or asks for reports."""

import asyncio
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..schemas import (
    Event,
    InForce,
    Opt,
    OptReason,
    Period,
    Profile,
    Report,
    ReportRequest,
    RequestedPoint,
    SignalSchedule,
    Target,
)
from ._decorators import Decorators, resolve_signal
from ._model._opts import new_opt
from ._model._points import Value
from ._model._records import new_id, to_micros
from ._runtime._context import Context, Setup, open_context
from ._runtime._handlers import Sampled
from ._runtime._lifecycle import Runtime
from ._types import Health, KnownEvent, Registration
from ._v2._requester import Requester
from ._v2._send_loop import V2Client

_P = ParamSpec("_P")
_T = TypeVar("_T")
_ZERO = timedelta(0)


def _any_thread(method: Callable[Concatenate[Any, _P], _T]) -> Callable[Concatenate[Any, _P], _T]:
    """Run a method on the VEN's loop, which owns the state, though sync handlers call it from threads."""

    @functools.wraps(method)
    def on_loop(ven: "Operations", /, *arguments: _P.args, **keywords: _P.kwargs) -> _T:
        runtime = ven._runtime
        if runtime is None or asyncio._get_running_loop() is runtime.loop:
            return method(ven, *arguments, **keywords)

        async def call() -> _T:
            return method(ven, *arguments, **keywords)

        return asyncio.run_coroutine_threadsafe(call(), runtime.loop).result()

    return on_loop


def as_tuple(items: Iterable[_T]) -> tuple[_T, ...]:
    """Return the items, where a lone string is one item and not its letters."""
    return (items,) if isinstance(items, str) else tuple(items)  # type: ignore[return-value]


class Operations(Decorators):
    """Each of these opens the state file if the VEN is not running, and may then raise StateError."""

    def __init__(self, name: str, profile: Profile | None, setup: Setup) -> None:
        super().__init__(setup.scope, setup.catalog)
        self.name = name
        self.clock = setup.clock
        self._profile = profile
        self._setup = setup
        self._opened: Context | None = None
        self._runtime: Runtime | None = None

    @property
    def profile(self) -> Profile | None:
        """The version of OpenADR that the VEN was told to speak; None for whichever 3.x its VTN has."""
        return self._profile

    @property
    @_any_thread
    def health(self) -> Health:
        """The last contact with the VTN, the last error, and what is wrong now."""
        return self._context.health.snapshot()

    # Registration

    @property
    @_any_thread
    def registration(self) -> Registration | None:
        """The present registration, or None if there is none."""
        return self._context.client.registration

    async def wait_registered(self) -> Registration:
        """Wait until the VEN is registered. Raises RuntimeError if it is not running."""
        context = self._running_context()
        client = context.client
        while client.registration is None or not client.is_registered:
            await context.until(lambda: client.is_registered)
        return client.registration

    @_any_thread
    def reregister(self) -> None:
        """Renew the registration, or make a new one. Raises RuntimeError if the VEN is not running."""
        context = self._running_context()
        context.client.register()
        context.commit()

    async def cancel_registration(self) -> None:
        """Leave the VTN, which ends all events. The VEN stays away until `reregister` or its next start.

        Raises RuntimeError if the VEN is not running.
        """
        await self._running_context().client.leave()

    async def flush(self) -> None:
        """Send now, and wait until the VTN has acknowledged, every answer, opt and reading that it is owed.

        That lasts for as long as the VTN is away, or does not ask for a point that has recorded readings.
        Raises RuntimeError if the VEN is not running.
        """
        context = self._running_context()
        context.client.reporter.hurry()
        context.commit()
        await context.until(lambda: context.client.is_flushed)

    # Events and opts

    @property
    @_any_thread
    def events(self) -> tuple[KnownEvent, ...]:
        """The pending and active events, by their start."""
        context = self._context
        return context.events.pending_and_active(context.now().time, -context.timekeeper.correction)

    @_any_thread
    def in_force(self, name: str, *, resource: str | None = None) -> InForce | None:
        """Return the signal of this name that holds now: its value, its type and unit, and its event.

        Raises ValueError for a name that is no signal's.
        """
        name, fixed_type = resolve_signal(name)
        running = self._context.events.in_force(self._context.now().time, resource)
        winner = next((each for each in running if each.signal.canonical_name == name), None)
        return winner if winner and fixed_type in (None, winner.signal.type) else None

    @_any_thread
    def schedule_of(self, event: Event) -> SignalSchedule | None:
        """Return the values of an OpenADR 3 event through its gaps and loops, which `event.signals` lacks.

        None for an event of 2.0, whose signals say everything, and for a version that has been replaced.
        """
        held = self._context.events.get(event.event_id)
        for source in (held.source, held.decided_source) if held else ():
            if source and source.event.modification_number == event.modification_number:
                return source.mapped
        return None

    def opt_out(self, event_id: str, *, resources: Iterable[str] = (), reason: str | None = None) -> None:
        """Leave an event, wholly or for some resources. It acts at once, and outlasts modifications.

        Raises ValueError for an unknown event or reason, or a resource that the event does not concern.
        """
        self._choose(event_id, Opt.OUT, as_tuple(resources), reason)

    def opt_in(self, event_id: str, *, resources: Iterable[str] = (), reason: str | None = None) -> None:
        """Join an event after all, wholly or with some resources. Raises ValueError as `opt_out` does."""
        self._choose(event_id, Opt.IN, as_tuple(resources), reason)

    @_any_thread
    def _choose(self, event_id: str, opt: Opt, resources: tuple[str, ...], reason: str | None) -> None:
        context = self._context
        held = context.events.get(event_id)
        if held is None:
            raise ValueError(f"this VEN knows no event {event_id!r}; it may have ended or been cancelled")
        targeted = self._scope.resources_of(held.event) or ()
        if outside := [each for each in resources if each not in targeted]:  # rule 206
            raise ValueError(f"{outside[0]!r} is not one of this VEN's resources in the event {event_id!r}")
        if resources and self._profile is Profile.A:
            raise ValueError("OpenADR 2.0a has no opts for single resources")
        # An opt-out goes through EiOpt (rule 510), and also as an answer, since every VTN takes that.
        is_refinement = opt is Opt.OUT or resources or reason or context.opts.has_opt_for(event_id)
        if is_refinement and context.client.has_opt_service:
            context.opts.add_for_event(held.event, opt, resources, reason, context.now().time)
        context.events.choose(held, opt, resources)
        context.commit()

    @_any_thread
    def schedule_opt(
        self,
        opt: Opt,
        windows: Iterable[Period],
        *,
        resources: Iterable[str] = (),
        device_classes: Iterable[str] = (),
        market_context: str | None = None,
        reason: str = OptReason.SCHEDULE,
    ) -> str:
        """Tell the VTN when we are available (`Opt.IN`) or not (`Opt.OUT`), and return the schedule's ID.

        It replaces earlier schedules of the same kind for the same resources. Raises ValueError for no window
        or one of negative length, for an unknown reason, and under 2.0a.
        """
        self._refuse_under_2a("opt schedules")
        bare = tuple(Period(start=each.start, duration=each.duration) for each in windows)  # rule 200
        if not bare or any(each.duration < _ZERO for each in bare):
            raise ValueError("an opt schedule needs at least one window, and none of negative length")
        schedule = replace(
            new_opt(Opt(opt), reason, as_tuple(resources), self._context.now().time),
            windows=bare,
            market_context=market_context,
            device_class=Target(device_classes=as_tuple(device_classes)) or None,  # rule 209
        )
        self._context.opts.add(schedule)
        self._context.commit()
        return schedule.opt_id

    @_any_thread
    def cancel_opt(self, opt_id: str) -> None:
        """Withdraw an opt schedule. Raises ValueError if none with this ID is in force."""
        self._context.opts.cancel(opt_id)
        self._context.commit()

    # Reports

    @_any_thread
    def record(
        self, r_id: str, readings: Iterable[tuple[datetime, Value]] | Mapping[datetime, Value]
    ) -> None:
        """Hand in `(start, value)` readings of an offered point, all or none. Old ones are sent at once.

        Another value for the same start is a correction; the same value again changes nothing. Raises
        ValueError for an unknown point or quality or a time with no zone, and TypeError for a value of the
        wrong kind.
        """
        point = self._catalog.points.get(r_id)
        if point is None:
            raise ValueError(f"no data point {r_id!r} is on offer; call offer() first")
        rows = []
        for start, value in readings.items() if isinstance(readings, Mapping) else readings:
            if start.tzinfo is None:
                raise ValueError(f"the reading of {r_id!r} at {start} has no time zone; give it one")
            rows.append((to_micros(start), point.stored(value)))
        if rows:
            context = self._context
            rows.sort(key=lambda row: row[0])
            context.client.reporter.expect_readings(point, rows[0][0])
            context.readings.append(point.key, rows)
            context.save()
            context.commit()

    @property
    @_any_thread
    def vtn_reports(self) -> tuple[Report, ...]:
        """The metadata of the reports that the VTN offers."""
        client = self._context.client
        return client.protocol.requester.offered if isinstance(client, V2Client) else ()

    @_any_thread
    def request_report(
        self,
        specifier_id: str,
        r_ids: Iterable[str],
        *,
        granularity: timedelta = _ZERO,
        report_every: timedelta = _ZERO,
        period: Period | None = None,
    ) -> str:
        """Ask for one of the VTN's reports, as soon as it is on offer, and return the request's ID.

        Raises ValueError under any profile but 2.0b.
        """
        requester = self._requester()
        if period is None and report_every:  # rule 324
            period = Period(start=self._context.now().time, duration=_ZERO)
        request = ReportRequest(
            report_request_id=new_id(),
            specifier_id=specifier_id,
            granularity=granularity,
            report_every=report_every,
            period=period and Period(start=period.start, duration=period.duration),  # rule 321
            points=tuple(RequestedPoint(r_id=each) for each in as_tuple(r_ids)),
        )
        requester.add(request)
        self._context.commit()
        return request.report_request_id

    @_any_thread
    def cancel_report(self, report_request_id: str, *, report_to_follow: bool = False) -> None:
        """End a request made with `request_report`. Raises ValueError if none with this ID is in force."""
        self._requester().cancel(report_request_id, report_to_follow)
        self._context.commit()

    def _requester(self) -> Requester:
        self._refuse_under_2a("reports")
        client = self._context.client
        if not isinstance(client, V2Client):
            raise ValueError("only an OpenADR 2.0b VTN sends reports to its VENs")
        return client.protocol.requester

    # Plumbing

    @property
    def _context(self) -> Context:
        if self._opened is None:
            self._opened = open_context(self._setup)
        return self._opened

    def _running_context(self) -> Context:
        if self._runtime is None:
            raise RuntimeError(f"the VEN {self.name!r} is not running; start it first")
        return self._context

    def _refuse_under_2a(self, what: str) -> None:
        if self._profile is Profile.A:
            raise ValueError(f"OpenADR 2.0a has no {what}; use the profile 2.0b")

    def _require_stopped(self, what: str) -> None:
        if self._runtime is not None:
            raise RuntimeError(f"add {what} handlers before the VEN starts")

    @_any_thread
    def _on_point_added(self, source: Sampled | None) -> None:
        self._refuse_under_2a("reports")
        if self._runtime is not None:
            if source:
                self._runtime.start_sampling(source)
            self._context.commit()
