"""The part of `Ven` with which an application says what it handles and what it reports."""

from collections.abc import Awaitable, Callable, Iterable
from datetime import timedelta
from typing import Any, TypeVar

from ..schemas import (
    Event,
    Opt,
    ReadingType,
    Report,
    ReportName,
    ReportType,
    SignalName,
    SignalType,
    Unit,
)
from ..schemas.v3._signal_mapping import NUMERIC_PAYLOAD_TYPES, signal_of_payload_type
from ._model._points import Catalog
from ._model._scope import Interest, Scope
from ._runtime._handlers import Handlers, Sampled
from ._types import EventChange, Registration, Resource

_OnEvent = TypeVar("_OnEvent", bound=Callable[[Event], Opt | Awaitable[Opt | None] | None])
_OnSignal = TypeVar("_OnSignal", bound=Callable[[float | None], object])
_OnAnySignal = TypeVar("_OnAnySignal", bound=Callable[[str, float | None], object])
_OnPayload = TypeVar("_OnPayload", bound=Callable[[str, Any], object])
_OnChange = TypeVar("_OnChange", bound=Callable[[Event, EventChange], object])
_OnRegistration = TypeVar("_OnRegistration", bound=Callable[[Registration | None], object])
_OnReport = TypeVar("_OnReport", bound=Callable[[Report], object])
_Plain = TypeVar("_Plain", bound=Callable[[], object])
_Job = TypeVar("_Job", bound=Callable[[], Awaitable[Any]])


def resolve_signal(name: str) -> tuple[str, SignalType | None]:
    """Return a signal's name as events spell it, and its type if an OpenADR 3 name fixes that.

    Raises ValueError if the name is no signal's.
    """
    if name in ("simple", SignalName.SIMPLE):  # rule 7
        return SignalName.SIMPLE, None
    if name in NUMERIC_PAYLOAD_TYPES:
        return signal_of_payload_type(name)
    if not isinstance(name, str) or (name not in list(SignalName) and not name.startswith("x-")):
        raise ValueError(
            f"{name!r} is not a signal: use one of {', '.join(SignalName)}, or a numeric payload type of "
            "OpenADR 3, or start it with x-"
        )
    return name, None


class Decorators:
    """Adds handlers, several of each kind. An async one runs on the loop, and any other in a thread."""

    def __init__(self, scope: Scope, catalog: Catalog) -> None:
        self._scope = scope
        self._catalog = catalog
        self._handlers = Handlers()

    def _require_stopped(self, what: str) -> None:
        raise NotImplementedError

    def _on_point_added(self, source: Sampled | None) -> None:
        raise NotImplementedError

    def on_event(self, handler: _OnEvent) -> _OnEvent:
        """Decide on each new or modified event: return an `Opt`, None for no opinion, or raise `Decline`.

        Any `Opt.OUT` wins. With no opinion the VEN opts in, unless its opt schedule says otherwise.
        """
        self._handlers.decide.append(handler)
        return handler

    def on_signal(
        self,
        name: str,
        *,
        types: Iterable[SignalType | str] = (),
        unit: Unit | None = None,
        resource: str | None = None,
    ) -> Callable[[_OnSignal], _OnSignal]:
        """Be given the value in force whenever it changes, and None on release. A failed call is retried.

        `types` limits the signal types, `unit` has values rescaled to it, and `resource` follows only what
        concerns that resource. Given any such handler, the VEN opts out of an event with a signal that none
        takes. A call that hangs is given up and made again, so the handler should be safe to repeat.

        Raises ValueError for an unknown name or type, and RuntimeError if the VEN is running.
        """
        name, fixed_type = resolve_signal(name)
        named_types = frozenset(map(SignalType, [types] if isinstance(types, str) else types))
        interest = Interest(
            name=name,
            types=named_types or frozenset([fixed_type] if fixed_type else []),
            unit=unit,
            resource=resource,
        )

        def register(handler: _OnSignal) -> _OnSignal:
            self._require_stopped("on_signal")
            self._scope.interests.append(interest)
            if resource is not None:
                self._scope.resources.setdefault(resource, Resource(resource))
            self._handlers.signals.append((interest, handler))
            return handler

        return register

    def on_any_signal(self, handler: _OnAnySignal) -> _OnAnySignal:
        """Be given `(name, value)` at every change of any signal. It has no say in what is accepted."""
        self._handlers.any_signal.append(handler)
        return handler

    def on_payload(self, handler: _OnPayload) -> _OnPayload:
        """Be given `(type, value)` at every change of an OpenADR 3 payload that is not a number.

        The value is text, a boolean, or a tuple such as a curve's points; and None once it no longer holds.
        """
        self._scope.takes_other_payloads = True
        self._handlers.payload.append(handler)
        return handler

    def on_event_change(self, handler: _OnChange) -> _OnChange:
        """Be given `(event, change)` for each `EventChange`: new, modified, cancelled, started..."""
        self._handlers.event_change.append(handler)
        return handler

    def on_registration(self, handler: _OnRegistration) -> _OnRegistration:
        """Be given each `Registration`, a stored one at the start too, and None when it is lost."""
        self._handlers.registration.append(handler)
        return handler

    def on_report(self, handler: _OnReport) -> _OnReport:
        """Be given each report that the VTN sends in answer to `request_report`."""
        self._handlers.report.append(handler)
        return handler

    def on_start(self, handler: _Plain) -> _Plain:
        """Be called at the start, before any other handler and whether or not the VTN can be reached.

        Raises RuntimeError if the VEN is running.
        """
        self._require_stopped("on_start")
        self._handlers.start.append(handler)
        return handler

    def on_stop(self, handler: _Plain) -> _Plain:
        """Be called at the stop, once every signal is released. The last one added is called first."""
        self._handlers.stop.append(handler)
        return handler

    def background(self, job: _Job) -> _Job:
        """Run a coroutine function from start to stop, and again if it raises. It waits with `ven.clock`.

        Raises RuntimeError if the VEN is running.
        """
        self._require_stopped("background")
        self._handlers.background.append(job)
        return job

    def report(
        self,
        r_id: str,
        *,
        unit: Unit | None,
        every: timedelta,
        resource: str | None = None,
        cumulative: bool = False,
        name: str | None = None,
        report_type: str | None = None,
        reading_type: str = ReadingType.DIRECT_READ,
        specifier: str | None = None,
    ) -> Callable[[_Plain], _Plain]:
        """Offer a data point, and be asked for its value `every` so often: a number, a `Reading` or None.

        For energy, give the amount in the period just ended; or with `cumulative`, the meter's running total.
        Real power, real energy and pulses go in TELEMETRY_USAGE, and all else in a report whose `name` starts
        with x-. Points that give the same `specifier` share one report.

        Raises ValueError for an ID that is taken, a period that is not whole seconds, options that do not fit
        each other, and under 2.0a.
        """

        def register(handler: _Plain) -> _Plain:
            point = self._catalog.add(
                r_id,
                unit=unit,
                every=every,
                sampled=True,
                cumulative=cumulative,
                resource=resource,
                name=name,
                report_type=report_type,
                reading_type=reading_type,
                specifier=specifier,
            )
            self._add_point(Sampled(point, handler, cumulative), resource)
            return handler

        return register

    def report_status(
        self, r_id: str, *, every: timedelta, resource: str | None = None, specifier: str | None = None
    ) -> Callable[[_Plain], _Plain]:
        """Offer TELEMETRY_STATUS, and be asked for a `ResourceStatus`. `resource` defaults to `r_id`.

        Raises ValueError as `report` does.
        """

        def register(handler: _Plain) -> _Plain:
            point = self._catalog.add(
                r_id,
                unit=None,  # rule 331
                every=every,
                sampled=True,
                resource=resource or r_id,  # rule 510
                name=ReportName.TELEMETRY_STATUS,
                report_type=ReportType.RESOURCE_STATUS,
                reading_type=ReadingType.NOT_APPLICABLE,
                specifier=specifier,
            )
            self._add_point(Sampled(point, handler), resource or r_id)
            return handler

        return register

    def offer(
        self,
        r_id: str,
        *,
        unit: Unit | None,
        every: timedelta,
        resource: str | None = None,
        name: str | None = None,
        report_type: str | None = None,
        reading_type: str = ReadingType.DIRECT_READ,
        specifier: str | None = None,
    ) -> None:
        """Offer a data point as `report` does, with its values handed in through `record`.

        Raises ValueError as `report` does.
        """
        self._catalog.add(
            r_id,
            unit=unit,
            every=every,
            sampled=False,
            resource=resource,
            name=name,
            report_type=report_type,
            reading_type=reading_type,
            specifier=specifier,
        )
        self._add_point(None, resource)

    def _add_point(self, source: Sampled | None, resource: str | None) -> None:
        if source:
            self._handlers.sampled.append(source)
        if resource:
            self._scope.reported.add(resource)
        self._on_point_added(source)
