"""The public face of a VEN."""

import asyncio
import functools
import os
import random
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Concatenate, ParamSpec, Protocol, Self, TypeVar

from ..certs import Credentials
from ..schemas import (
    CreateOpt,
    CreatePartyRegistration,
    EventVersion,
    InForce,
    Message,
    Opt,
    OptReason,
    Period,
    Profile,
    Report,
    ReportRequest,
    RequestedPoint,
    Target,
    encode,
)
from ..transport import Clock, Limits, Peer, Refusal, SimulatedClock, Trace, Wire, XmppAccount
from ._decorators import Application, signal_name
from ._model._points import Catalog, Value
from ._model._records import to_micros
from ._model._scope import Scope
from ._runtime._context import Core
from ._runtime._handlers import Sampled
from ._runtime._lifecycle import Running
from ._runtime._store import Store
from ._types import KnownEvent, Push, Registration, Resource
from ._v2._exchange import new_id
from ._v2._link import Link
from ._v2._protocol import Settings
from ._v2._registrar import State

_P = ParamSpec("_P")
_T = TypeVar("_T")
_ZERO = timedelta(0)


class Device(Protocol):
    """A bundle of handlers."""

    def attach(self, ven: "Ven", /) -> object: ...


def _any_thread(method: Callable[Concatenate["Ven", _P], _T]) -> Callable[Concatenate["Ven", _P], _T]:
    """Sync handlers run in threads, while the state belongs to the loop."""

    @functools.wraps(method)
    def on_loop(ven: "Ven", /, *arguments: _P.args, **keywords: _P.kwargs) -> _T:
        running = ven._running
        if running is None or asyncio._get_running_loop() is running.loop:
            return method(ven, *arguments, **keywords)

        async def call() -> _T:
            return method(ven, *arguments, **keywords)

        return asyncio.run_coroutine_threadsafe(call(), running.loop).result()

    return on_loop


class Ven(Application):
    """An OpenADR 2.0b client. It registers, polls, answers and reports until stopped, through any outage.

    docs/ven.md explains each setting. The methods that are not async may be called from any thread, and what
    they queue for the VTN is in the state file when they return.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        name: str,
        credentials: Credentials | None = None,
        insecure_http: bool = False,
        state: str | os.PathLike[str] | None = None,
        ven_id: str | None = None,
        vtn_id: str | None = None,
        registration_id: str | None = None,
        push: Push | None = None,
        xmpp: XmppAccount | None = None,
        profile: Profile = Profile.B,
        report_only: bool = False,
        resources: Iterable[Resource | str] = (),
        groups: Iterable[str] = (),
        properties: Target | None = None,
        market_contexts: Iterable[str] = (),
        signals: Iterable[str] = (),
        act_on_test_events: bool = False,
        sign: bool = False,
        verify: bool = False,
        strict: bool = False,
        limits: Limits | None = None,
        trace: Trace | None = None,
        poll_interval: timedelta | None = None,
        poll_jitter: float = 0.1,
        request_timeout: timedelta = timedelta(seconds=30),
        longest_backoff: timedelta = timedelta(minutes=1),
        register_again_after: timedelta | None = timedelta(minutes=1),
        handler_timeout: timedelta = timedelta(seconds=10),
        buffer_size: int = 100_000,
        clock: Clock | None = None,
        seed: int | None = None,
    ) -> None:
        for setting, span in (
            ("poll_interval", poll_interval),
            ("longest_backoff", longest_backoff),
            ("handler_timeout", handler_timeout),
        ):
            if span is not None and span <= _ZERO:
                raise ValueError(f"{setting} must be above zero, not {span}")
        if not 0 <= poll_jitter <= 1:
            raise ValueError(f"poll_jitter is a share of the interval, from 0 to 1, not {poll_jitter}")
        if buffer_size < 100:  # rule 510
            raise ValueError(f"buffer_size must be 100 readings or more, not {buffer_size}")
        self._profile = Profile(profile)
        if (registration_id or self._profile is Profile.A) and not ven_id:
            raise ValueError("a VEN that is registered out of band, as every 2.0a VEN is, needs its ven_id")
        if self._profile is Profile.A and (xmpp or sign or verify or report_only):
            raise ValueError("OpenADR 2.0a has no XMPP, signatures or reports; use the profile 2.0b")
        properties = properties or Target()
        if groups := _several(groups):
            ids, names = properties.group_ids + groups, properties.group_names + groups
            properties = replace(properties, group_ids=ids, group_names=names)
        declared = [each if isinstance(each, Resource) else Resource(each) for each in _several(resources)]
        scope = Scope(
            resources={each.resource_id: each for each in declared},
            properties=properties,
            market_contexts=_several(market_contexts),
            other_signals=frozenset(map(signal_name, _several(signals))),
        )
        super().__init__(scope, Catalog(buffer_size))
        self.name = name
        self.clock = clock or Clock()
        self._application = CreatePartyRegistration(
            ven_name=name,
            ven_id=ven_id,
            registration_id=registration_id,
            profile=self._profile,
            report_only=report_only,
            xml_signature=sign,
        )
        encode(self._application)  # a name that XML cannot carry fails here
        self._settings = Settings(
            vtn_id=vtn_id,
            poll_interval=poll_interval,
            poll_jitter=poll_jitter,
            longest_backoff=longest_backoff,
            register_again_after=register_again_after,
            act_on_test_events=act_on_test_events,
            values_per_message=200 if xmpp else 500,  # XMPP servers limit a stanza, often to 256 KiB
        )
        if limits is None and isinstance(self.clock, SimulatedClock):
            limits = Limits(rate=0)
        self._link = Link(
            url,
            Wire(credentials, strict=strict, sign=sign, verify=verify, limits=limits, trace=trace),
            profile=self._profile,
            insecure_http=insecure_http,
            timeout=request_timeout,
            push=push,
            xmpp=xmpp,
            serve=self._serve,
            on_connect=self._reconnected,
        )
        self._state, self._buffer_size, self._handler_timeout = state, buffer_size, handler_timeout
        self._rng = random.Random(seed)
        self._opened: Core | None = None
        self._running: Running | None = None
        self._stopping: asyncio.Task[None] | None = None

    def attach(self, device: Device) -> None:
        """Add a bundle of handlers, by calling `device.attach(ven)`."""
        device.attach(self)

    # Running

    async def run(self) -> None:
        """Start, and go on until cancelled or stopped."""
        async with self:
            assert self._running is not None
            await self.clock.wait(self._running.stopped)

    async def start(self) -> None:
        """Begin, without waiting for the VTN. Raises StateError, or OSError if the push port is taken."""
        if self._running is not None:
            raise RuntimeError(f"the VEN {self.name!r} is already running")
        self._running = Running(self._core, self._link, self._handlers, self._handler_timeout)
        try:
            await self._running.start(self._application)
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        """Release every signal, call the stop handlers and close the state file. The registration stays."""
        if self._running is None:
            self._close()
            return
        if self._stopping is None:
            self._stopping = asyncio.create_task(self._stop(self._running))
        await asyncio.shield(self._stopping)  # a second Ctrl-C must not leave a load shed

    async def _stop(self, running: Running) -> None:
        try:
            await running.stop()
        finally:
            self._running = self._stopping = None
            self._close()
            running.stopped.set()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def flush(self) -> None:
        """Send now, and wait until the VTN has acknowledged, every answer, opt and reading that it is owed.

        That lasts for as long as the VTN is away, or does not ask for a point that has recorded readings.
        """
        core = self._running_core()
        core.protocol.reporter.hurry()
        core.changed()
        await core.until(lambda: core.protocol.is_flushed)

    def renew_credentials(self, credentials: Credentials) -> None:
        """Use another certificate for new connections and signatures, with no restart."""
        self._link.use(credentials)

    # Registration

    @property
    @_any_thread
    def registration(self) -> Registration | None:
        return self._core.protocol.registrar.current

    async def wait_registered(self) -> Registration:
        core = self._running_core()
        registrar = core.protocol.registrar
        while registrar.current is None or registrar.state is not State.REGISTERED:
            await core.until(lambda: registrar.state is State.REGISTERED)
        return registrar.current

    @_any_thread
    def reregister(self) -> None:
        """Renew the registration, or make a new one if there is none."""
        core = self._running_core()
        core.protocol.register()
        core.changed()

    async def cancel_registration(self) -> None:
        """Leave the VTN, which ends all events. The VEN stays away until `reregister` or its next start."""
        core = self._running_core()
        core.protocol.leave(core.now())
        core.changed()
        await core.until(lambda: core.protocol.registrar.state is not State.LEAVING)

    # Events and opts

    @property
    @_any_thread
    def events(self) -> tuple[KnownEvent, ...]:
        """The pending and active events, by their start."""
        return self._core.protocol.events.known(self.clock.now())

    @_any_thread
    def in_force(self, name: str, *, resource: str | None = None) -> InForce | None:
        """The signal of this name that holds now: its value, its type and unit, and its event."""
        name, running = signal_name(name), self._core.protocol.events.in_force(self.clock.now(), resource)
        return next((each for each in running if each.signal.canonical_name == name), None)

    def opt_out(self, event_id: str, *, resources: Iterable[str] = (), reason: str | None = None) -> None:
        """Leave an event, wholly or for some resources. It acts at once, and outlasts modifications."""
        self._opt(event_id, Opt.OUT, _several(resources), reason)

    def opt_in(self, event_id: str, *, resources: Iterable[str] = (), reason: str | None = None) -> None:
        """Join an event after all, wholly or with some resources."""
        self._opt(event_id, Opt.IN, _several(resources), reason)

    @_any_thread
    def _opt(self, event_id: str, opt: Opt, resources: tuple[str, ...], reason: str | None) -> None:
        core = self._core
        entry = core.protocol.events.entry(event_id)
        if entry is None:
            raise ValueError(f"this VEN knows no event {event_id!r}; it may have ended or been cancelled")
        targeted = self._scope.resources_of(entry.event) or ()
        if outside := [each for each in resources if each not in targeted]:  # rule 206
            raise ValueError(f"{outside[0]!r} is not one of this VEN's resources in the event {event_id!r}")
        # Every VTN takes oadrCreatedEvent, so EiOpt is kept for what that cannot say.
        refined = resources or reason or core.protocol.opts.has_refined(event_id)
        if refined and self._profile is Profile.B and entry.event.response_required:  # rule 206
            version = EventVersion(event_id=event_id, modification_number=entry.event.modification_number)
            usual = OptReason.PARTICIPATING if opt is Opt.IN else OptReason.NOT_PARTICIPATING
            core.protocol.opts.add(replace(self._new_opt(opt, reason or usual, resources), event=version))
        elif resources and self._profile is Profile.A:
            raise ValueError("OpenADR 2.0a has no opts for single resources")
        core.protocol.events.choose(entry, opt, resources)
        core.changed()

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

        It replaces earlier schedules of the same kind for the same resources.
        """
        self._require_2b("opt schedules")
        bare = tuple(Period(start=each.start, duration=each.duration) for each in windows)  # rule 200
        if not bare or any(each.duration < _ZERO for each in bare):
            raise ValueError("an opt schedule needs at least one window, and none of negative length")
        schedule = replace(
            self._new_opt(Opt(opt), reason, _several(resources)),
            windows=bare,
            market_context=market_context,
            device_class=Target(device_classes=_several(device_classes)) or None,  # rule 209
        )
        self._core.protocol.opts.add(schedule)
        self._core.changed()
        return schedule.opt_id

    @_any_thread
    def cancel_opt(self, opt_id: str) -> None:
        """Withdraw an opt schedule."""
        self._core.protocol.opts.cancel(opt_id)
        self._core.changed()

    def _new_opt(self, opt: Opt, reason: str, resources: tuple[str, ...]) -> CreateOpt:
        target, now = Target(resource_ids=resources), self.clock.now()
        return CreateOpt(opt_id=new_id(), opt=opt, reason=reason, ven_id="", created_at=now, target=target)

    # Reports

    @_any_thread
    def record(
        self, r_id: str, readings: Iterable[tuple[datetime, Value]] | Mapping[datetime, Value]
    ) -> None:
        """Hand in `(start, value)` readings of an offered point, all or none. Old ones are sent at once.

        Another value for the same start is a correction; the same value again changes nothing.
        """
        point = self._catalog.points.get(r_id)
        if point is None:
            raise ValueError(f"no data point {r_id!r} is on offer; call offer() first")
        rows = []
        for start, value in readings.items() if isinstance(readings, Mapping) else readings:
            if start.tzinfo is None:
                raise ValueError(f"the reading of {r_id!r} at {start} has no time zone; give it one")
            rows.append((to_micros(start), *point.stored(value)))
        if rows:
            rows.sort(key=lambda row: row[0])
            self._core.protocol.reporter.expect(point, rows[0][0])
            self._core.append(point, rows)
            self._core.changed()

    @property
    @_any_thread
    def vtn_reports(self) -> tuple[Report, ...]:
        """The metadata of the reports that the VTN offers."""
        return self._core.protocol.requester.offered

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
        """Ask for one of the VTN's reports, as soon as it is on offer, and return the request's ID."""
        self._require_2b("reports")
        if period is None and report_every:  # rule 324
            period = Period(start=self.clock.now(), duration=_ZERO)
        request = ReportRequest(
            report_request_id=new_id(),
            specifier_id=specifier_id,
            granularity=granularity,
            report_every=report_every,
            period=period and Period(start=period.start, duration=period.duration),  # rule 321
            points=tuple(RequestedPoint(r_id=each) for each in _several(r_ids)),
        )
        self._core.protocol.requester.add(request)
        self._core.changed()
        return request.report_request_id

    @_any_thread
    def cancel_report(self, report_request_id: str, *, report_to_follow: bool = False) -> None:
        """End a request made with `request_report`."""
        self._core.protocol.requester.cancel(report_request_id, report_to_follow)
        self._core.changed()

    # Plumbing

    @property
    def _core(self) -> Core:
        if self._opened is None:
            store = Store(self._state, readings_per_point=self._buffer_size)
            self._opened = Core(store, self._settings, self._scope, self._catalog, self.clock, self._rng)
        return self._opened

    def _running_core(self) -> Core:
        if self._running is None:
            raise RuntimeError(f"the VEN {self.name!r} is not running; start it first")
        return self._core

    def _close(self) -> None:
        if self._opened is not None and self._state is not None:  # a temporary store lives as long as we do
            self._opened.store.close()
            self._opened = None

    def _require_2b(self, what: str) -> None:
        if self._profile is Profile.A:
            raise ValueError(f"OpenADR 2.0a has no {what}; use the profile 2.0b")

    def _require_stopped(self, what: str) -> None:
        if self._running is not None:
            raise RuntimeError(f"add {what} handlers before the VEN starts")

    @_any_thread
    def _offered(self, source: Sampled | None) -> None:
        self._require_2b("reports")
        if self._running is not None:
            if source:
                self._running.sample(source)
            self._core.changed()

    async def _serve(self, message: Message, _: Peer) -> Message | None:
        if self._running is None or not self._running.ready:
            raise Refusal(503, "the VEN is starting or stopping", retry_after=timedelta(seconds=1))
        return await self._running.conversation.serve(message)

    def _reconnected(self) -> None:
        self._core.protocol.reconnected()
        self._core.changed()


def _several(items: Iterable[_T]) -> tuple[_T, ...]:
    """A lone string is one item, not its letters."""
    return (items,) if isinstance(items, str) else tuple(items)  # type: ignore[return-value]
