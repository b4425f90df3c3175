"""Which events a site takes part in, and what they ask of it now."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from ...schemas import Event, Opt, OptReason, Signal
from ...ven import KnownEvent, Ven
from ._allocation import Dispatcher, Duty, Situation
from ._battery import BatteryPolicy
from ._equipment import Equipment
from ._requests import METERED_KINDS, EventPolicy, Order, orders
from ._supervision import log

_NEAR = timedelta(minutes=15)


class Participation:
    """An event is judged when it arrives or changes, and once more on fresh readings just before it starts.

    Once it runs, only a manual override ends it: a site that falls short still gives what it can.
    """

    def __init__(
        self,
        ven: Ven,
        names: Sequence[str],
        resource: str | None,
        equipment: Equipment,
        dispatcher: Dispatcher,
        battery_policy: BatteryPolicy,
        event_policy: EventPolicy,
    ) -> None:
        self._ven, self._names, self._resource = ven, names, resource
        self._equipment, self._dispatcher = equipment, dispatcher
        self._battery_policy, self._event_policy = battery_policy, event_policy
        self._resources = () if resource is None else (resource,)
        self._judged: dict[str, int] = {}  # the version of each event that has had its second look
        self._left: dict[str, OptReason] = {}

    def decide(self, event: Event, site: Situation, overridden: bool) -> Opt | None:
        if not self._signals(event):
            return None
        reason = (
            "a manual override is on" if overridden else self._obstacle(event, event.start, event.end, site)
        )
        if reason is None:
            return Opt.IN
        if self._resource is not None and set(event.target.resource_ids) != {self._resource}:
            return None  # the VEN's other resources may take part; `review` withdraws this one
        log.warning("opting out of event %r: %s", event.event_id, reason)
        return Opt.OUT

    def review(self, site: Situation, overridden: bool) -> None:
        events = {known.event.event_id: known for known in self._ven.events if self._signals(known.event)}
        self._judged = {key: number for key, number in self._judged.items() if key in events}
        self._left = {key: reason for key, reason in self._left.items() if key in events}
        for key, known in events.items():
            event = known.event
            if key not in self._left and known.opt is not Opt.IN:
                continue
            if overridden:
                self._judged.pop(key, None)
                self._leave(event, "a manual override is on", OptReason.OVERRIDE_STATUS)
            elif self._left.get(key) is OptReason.OVERRIDE_STATUS and known.start <= site.now:
                self._judged[key] = event.modification_number
                self._rejoin(event)
            elif self._judged.get(key) != event.modification_number:
                if known.start - site.now <= _NEAR:
                    self._judged[key] = event.modification_number
                elif key not in self._left:
                    continue
                if why := self._obstacle(event, known.start, known.end, site):
                    # An event that is running was judged as it came, unless other resources share it.
                    if site.now < known.start or self._resource is not None:
                        self._leave(event, why, OptReason.NOT_PARTICIPATING)
                else:
                    self._rejoin(event)

    def duties(self) -> list[Duty]:
        known = {each.event.event_id: each for each in self._ven.events}
        now, duties = self._ven.clock.now(), []
        for name in self._names:
            held = self._ven.in_force(name, resource=self._resource)
            if held is None or (run := known.get(held.event.event_id)) is None:
                continue
            if remaining := self._readable(held.signal, run, now):
                duties.append(Duty(held.event.event_id, remaining))
        return duties

    def event_ahead(self) -> bool:
        """Whether the battery should fill for a reduction that is coming."""
        now = self._ven.clock.now()
        return any(order.start - now <= self._battery_policy.charge_ahead for order in self._accepted(now))

    def _accepted(self, now: datetime, besides: str | None = None) -> list[Order]:
        return [
            order
            for known in self._ven.events
            if known.opt is Opt.IN
            and not known.event.is_test
            and known.event.event_id not in (besides, *self._left)
            for signal in self._signals(known.event)
            for order in self._readable(signal, known, now)
            if self._dispatcher.draws_on_battery(order)
        ]

    def _obstacle(self, event: Event, start: datetime, end: datetime | None, site: Situation) -> str | None:
        equipment, near = self._equipment, start - site.now <= _NEAR
        knowable = True
        if not near:  # a link that is down, or a room that is warm, may well have recovered by then
            battery = equipment.battery.last_known if equipment.battery else None
            knowable = battery is not None or equipment.battery is None
            site = replace(site, battery=battery, usable=list(equipment.loads))
        earlier = sorted(
            (o for o in self._accepted(site.now, event.event_id) if o.end <= start), key=lambda o: o.start
        )
        for signal in self._signals(event):
            try:
                asked = orders(signal, start, end, site.now, self._event_policy, self._battery_policy.tariff)
            except ValueError as error:
                return str(error)
            if equipment.meter is None and any(order.kind in METERED_KINDS for order in asked):
                return "the site has no meter to steer by"
            if knowable and (reason := self._dispatcher.obstacle(asked, earlier, site, near=near)):
                return reason
        return None

    def _readable(self, signal: Signal, known: KnownEvent, now: datetime) -> list[Order]:
        try:
            return orders(
                signal, known.start, known.end, now, self._event_policy, self._battery_policy.tariff
            )
        except ValueError:  # the site opted out for this, and was overruled
            return []

    def _signals(self, event: Event) -> list[Signal]:
        targeted = event.target.resource_ids
        if self._resource is not None and targeted and self._resource not in targeted:
            return []
        return [signal for signal in event.signals if signal.canonical_name in self._names]

    def _leave(self, event: Event, why: str, reason: OptReason) -> None:
        if event.event_id not in self._left:
            log.warning("opting out of event %r: %s", event.event_id, why)
            self._ven.opt_out(event.event_id, resources=self._resources, reason=reason)
            self._left[event.event_id] = reason

    def _rejoin(self, event: Event) -> None:
        if self._left.pop(event.event_id, None):
            self._ven.opt_in(event.event_id, resources=self._resources)
