"""Which events a site takes part in, and what they ask of it now."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from ...schemas import Event, InForce, Opt, OptReason, Signal
from ...ven import KnownEvent, Ven
from .._log import log
from ._allocation import Allocator, SignalRequests, SiteState
from ._battery import BatteryPolicy
from ._equipment import Equipment
from ._requests import (
    DISPATCHES,
    LIMIT_KINDS,
    METERED_KINDS,
    PRICES,
    EventPolicy,
    Request,
    RequestKind,
    read_requests,
    unroll,
)
from ._status import SiteStatus

_NEAR = timedelta(minutes=15)
_NEVER = datetime.max.replace(tzinfo=UTC)


class Participation:
    """Judges each event when it arrives or changes, and once more on fresh readings just before it starts.

    Once it runs, only a manual override ends it: a site that falls short still gives what it can. `driven`
    names the signals that the site's own devices act on, and `names` also those that it only passes on.
    """

    def __init__(
        self,
        ven: Ven,
        names: Sequence[str],
        driven: Sequence[str],
        resource: str | None,
        equipment: Equipment,
        allocator: Allocator,
        battery_policy: BatteryPolicy,
        event_policy: EventPolicy,
    ) -> None:
        self._ven, self._names, self._resource = ven, names, resource
        self._driven = driven
        self._equipment, self._allocator = equipment, allocator
        self._battery_policy, self._event_policy = battery_policy, event_policy
        self._resources = () if resource is None else (resource,)
        self._judged: dict[str, int] = {}  # the version of each event that has had its second look
        self._opted_out: dict[str, OptReason] = {}

    def decide(self, event: Event, site: SiteState, overridden: bool) -> Opt | None:
        if not self._signals_for_site(event):
            return None
        reason = (
            "a manual override is on"
            if overridden
            else self._find_obstacle(event, event.start, event.end, site)
        )
        if reason is None:
            return Opt.IN
        if self._resource is not None and set(event.target.resource_ids) != {self._resource}:
            return None  # the VEN's other resources may take part; `review` withdraws this one
        log.warning("opting out of event %r: %s", event.event_id, reason)
        if not overridden and any(device.reports_fault for device in self._equipment.controlled):
            self._opted_out[event.event_id] = OptReason.NOT_PARTICIPATING  # until the fault is mended
        return Opt.OUT

    def review(self, site: SiteState, overridden: bool) -> None:
        events = {
            known.event.event_id: known for known in self._ven.events if self._signals_for_site(known.event)
        }
        self._judged = {key: number for key, number in self._judged.items() if key in events}
        self._opted_out = {key: reason for key, reason in self._opted_out.items() if key in events}
        for key, known in events.items():
            event = known.event
            if key not in self._opted_out and known.opt is not Opt.IN:
                continue
            if overridden:
                self._judged.pop(key, None)
                self._opt_out(event, "a manual override is on", OptReason.OVERRIDE_STATUS)
            elif self._opted_out.get(key) is OptReason.OVERRIDE_STATUS and known.start <= site.now:
                self._judged[key] = event.modification_number
                self._opt_in_again(event)
            elif self._judged.get(key) != event.modification_number:
                if known.start - site.now <= _NEAR:
                    self._judged[key] = event.modification_number
                elif key not in self._opted_out:
                    continue
                if why := self._find_obstacle(event, known.start, known.end, site):
                    # An event that is running was judged as it came, unless other resources share it.
                    if site.now < known.start or self._resource is not None:
                        self._opt_out(event, why, OptReason.NOT_PARTICIPATING)
                else:
                    self._opt_in_again(event)

    def requests_in_force(self) -> list[SignalRequests]:
        """Return what the site's own devices are asked to do now."""
        return self._requests_of(self._signals_in_force(self._driven))

    def is_dispatched(self) -> bool:
        """Whether an event asks the site's devices to act now."""
        signals = self._signals_in_force([name for name in self._driven if name in DISPATCHES])
        present = (signal.requests[0] for signal in self._requests_of(signals))
        return any(each.kind is not RequestKind.LEVEL or each.value > 0 for each in present)

    def is_event_ahead(self, normal_kw: float | None) -> bool:
        """Whether the battery should fill for a reduction that is coming, or a limit below this load."""
        now = self._ven.clock.now()
        return any(
            self._allocator.draws_on_battery(each)
            or (
                each.kind is RequestKind.IMPORT_LIMIT_KW
                and now < each.start
                and each.value < (normal_kw or 0)
            )
            for each in self._accepted_requests(now, self._driven)
            if each.start - now <= self._battery_policy.charge_ahead
        )

    def prices(self) -> list[Request]:
        """Return the present and coming prices, with those of the highest priority last."""
        return self._accepted_requests(self._ven.clock.now(), PRICES)

    def status(self, overridden: bool) -> SiteStatus:
        """Describe the events and signals, for an output."""
        now = self._ven.clock.now()
        events = [known for known in self._ven.events if self._signals_for_site(known.event)]
        if overridden:
            return SiteStatus(now=now, events=events, overridden=True)
        signals = self._signals_in_force(self._names)
        present = [signal.requests[0] for signal in self._requests_of(signals)]
        values = {request.kind: request.value for request in present}
        accepted, running = self._accepted_events(), {held.event.event_id for held in signals.values()}
        active = [known for known in events if known.event.event_id in running]
        pending = min((known for known in accepted if known.start > now), key=lambda k: k.start, default=None)
        coming = [each for each in reversed(self.prices()) if each.start > now and each.price is not None]
        next_price = min(coming, key=lambda request: request.start, default=None)
        return SiteStatus(
            now=now,
            level=_highest_level(present),
            active=min(active, key=lambda known: known.end or _NEVER, default=None),
            pending=pending,
            pending_level=_highest_level(self._event_requests(pending, now, self._names) if pending else []),
            price=next((request.price for request in present if request.price is not None), None),
            next_price=next_price.price if next_price else None,
            next_price_at=next_price.start if next_price else None,
            import_limit_kw=values.get(RequestKind.IMPORT_LIMIT_KW),
            export_limit_kw=values.get(RequestKind.EXPORT_LIMIT_KW),
            load_setpoint_kw=values.get(RequestKind.LOAD_KW),
            load_reduction_kw=values.get(RequestKind.REDUCE_KW),
            signals=signals,
            events=events,
        )

    def _signals_in_force(self, names: Sequence[str]) -> dict[str, InForce]:
        found = {name: self._ven.in_force(name, resource=self._resource) for name in names}
        return {name: held for name, held in found.items() if held is not None}

    def _requests_of(self, signals: dict[str, InForce]) -> list[SignalRequests]:
        known = {each.event.event_id: each for each in self._ven.events}
        now = self._ven.clock.now()
        return [
            SignalRequests(held.event.event_id, remaining)
            for held in signals.values()
            if (run := known.get(held.event.event_id))
            and (remaining := self._readable_requests(held.signal, run, now))
        ]

    def _accepted_events(self, besides: str | None = None) -> list[KnownEvent]:
        """The real events that the site is in, with those of the highest priority last."""
        events = (
            known
            for known in self._ven.events
            if known.opt is Opt.IN
            and not known.event.is_test
            and known.event.event_id not in (besides, *self._opted_out)
            and self._signals_for_site(known.event)
        )
        return sorted(events, key=lambda known: -(known.event.priority or math.inf))

    def _accepted_requests(
        self, now: datetime, names: Sequence[str], besides: str | None = None
    ) -> list[Request]:
        events = self._accepted_events(besides)
        return [request for known in events for request in self._event_requests(known, now, names)]

    def _event_requests(self, known: KnownEvent, now: datetime, names: Sequence[str]) -> list[Request]:
        signals = (each for each in self._signals_for_site(known.event) if each.canonical_name in names)
        return [request for signal in signals for request in self._readable_requests(signal, known, now)]

    def _find_obstacle(
        self, event: Event, start: datetime, end: datetime | None, site: SiteState
    ) -> str | None:
        equipment, near = self._equipment, start - site.now <= _NEAR
        knowable = True
        if not near:  # a link that is down, or a room that is warm, may well have recovered by then
            battery = equipment.battery.last_known if equipment.battery else None
            knowable = battery is not None or equipment.battery is None
            if equipment.battery and equipment.battery.reports_fault:  # but a fault waits for a repair
                battery, knowable = None, True
            site = replace(site, battery=battery, usable=list(equipment.loads))
        accepted = self._accepted_requests(site.now, self._driven, event.event_id)
        earlier = sorted(
            (each for each in accepted if each.end <= start and self._allocator.draws_on_battery(each)),
            key=lambda request: request.start,
        )
        cycle = next((known.repeats_every for known in self._ven.events if known.event == event), None)
        for listed in self._signals_for_site(event):
            if listed.canonical_name not in self._driven:
                continue
            signal, first = unroll(listed, start, cycle, site.now)
            try:
                asked = read_requests(
                    signal, first, end, site.now, self._event_policy, self._battery_policy.tariff
                )
            except ValueError as error:
                return str(error)
            if equipment.meter is None and any(
                request.kind in (*METERED_KINDS, *LIMIT_KINDS) for request in asked
            ):
                return "the site has no meter to steer by"
            if knowable and (reason := self._allocator.find_obstacle(asked, earlier, site, near=near)):
                return reason
        return None

    def _readable_requests(self, signal: Signal, known: KnownEvent, now: datetime) -> list[Request]:
        signal, start = unroll(signal, known.start, known.repeats_every, now)
        try:
            return read_requests(
                signal, start, known.end, now, self._event_policy, self._battery_policy.tariff
            )
        except ValueError:  # the site only passes it on, or opted out for this and was overruled
            return []

    def _signals_for_site(self, event: Event) -> list[Signal]:
        targeted = event.target.resource_ids
        if self._resource is not None and targeted and self._resource not in targeted:
            return []
        return [signal for signal in event.signals if signal.canonical_name in self._names]

    def _opt_out(self, event: Event, why: str, reason: OptReason) -> None:
        if event.event_id not in self._opted_out:
            log.warning("opting out of event %r: %s", event.event_id, why)
            self._ven.opt_out(event.event_id, resources=self._resources, reason=reason)
            self._opted_out[event.event_id] = reason

    def _opt_in_again(self, event: Event) -> None:
        if self._opted_out.pop(event.event_id, None):
            self._ven.opt_in(event.event_id, resources=self._resources)


def _highest_level(requests: Sequence[Request]) -> int:
    return max((int(each.value) for each in requests if each.kind is RequestKind.LEVEL), default=0)
