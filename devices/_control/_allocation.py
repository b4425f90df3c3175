"""How the requests in force are shared between a battery and loads, and whether an event can be delivered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import takewhile

from .._interfaces import BatteryLimits, BatteryState
from ._battery import BatteryPolicy
from ._requests import CHARGE_KINDS, HOUR, LIMIT_KINDS, METERED_KINDS, EventPolicy, Request, RequestKind
from ._shedding import Shedder

_SOC_TOLERANCE = 0.005  # devices give whole percents; chasing less than half of one would only chatter
_LIMIT_MEMORY_S = 900.0


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteState:
    """What was read at one step. Only devices that may be commanded appear."""

    now: datetime
    battery: BatteryState | None
    load_kw: float | None
    """The site without its battery, with its loads as they are."""
    usable: Sequence[str]


@dataclass(frozen=True, slots=True)
class SignalRequests:
    """One signal of one event: its present or first request, and those that follow."""

    event_id: str
    requests: Sequence[Request]


@dataclass(frozen=True, slots=True)
class Allocation:
    """What the events in force ask of the battery."""

    battery_kw: float | None = None
    limits: tuple[Request, ...] = ()
    least_battery_kw: float = -math.inf
    """Below this the site would break an import limit."""
    most_battery_kw: float = math.inf
    """Above this it would break an export limit."""


class Allocator:
    """Shares out requests: the battery gives what it can keep up to the end, and the loads shed the rest."""

    def __init__(
        self, shedder: Shedder, battery: BatteryPolicy, events: EventPolicy, step: timedelta
    ) -> None:
        self._shedder, self._battery, self._events = shedder, battery, events
        self._step_h = step / HOUR
        self._highest_normal = (-math.inf, -math.inf)  # in kW, and when it was measured
        self._anchors: dict[object, float] = {}  # what was measured when a relative request began

    def allocate(self, in_force: Sequence[SignalRequests], site: SiteState, monotonic: float) -> Allocation:
        """Set the shedder's stages, and return what is left to the battery."""
        shed_before_kw = self._shedder.shed_kw()
        limited = {
            signal.requests[0].kind: signal for signal in in_force if signal.requests[0].kind in LIMIT_KINDS
        }
        imports, exports = (limited.get(kind) for kind in LIMIT_KINDS)
        others = [signal for signal in in_force if signal.requests[0].kind not in LIMIT_KINDS]
        least_stages = self._stages_for_limit(imports, site, monotonic) if imports else {}
        battery_kw = self._serve_requests(others, least_stages, site, monotonic)
        if site.load_kw is None:
            return Allocation(battery_kw)
        load_kw = site.load_kw + shed_before_kw - self._shedder.shed_kw()
        return Allocation(
            battery_kw,
            tuple(signal.requests[0] for signal in limited.values()),
            load_kw - imports.requests[0].value if imports else -math.inf,
            load_kw + exports.requests[0].value if exports else math.inf,
        )

    def _stages_for_limit(self, limit: SignalRequests, site: SiteState, monotonic: float) -> dict[str, int]:
        if site.load_kw is None:  # no meter to steer by: stay as we are
            return dict(self._shedder.stages)
        normal_kw = site.load_kw + self._shedder.shed_kw()
        # A load often saves more at first than its stage says. Were that taken for a fall in demand, it would
        # be released at once, and the limit broken at every other step.
        highest_kw, seen_at = self._highest_normal
        if normal_kw < highest_kw and self._shedder.shed_kw() and monotonic - seen_at < _LIMIT_MEMORY_S:
            normal_kw = highest_kw
        else:
            self._highest_normal = (normal_kw, monotonic)
        excess_kw = normal_kw - limit.requests[0].value
        if site.battery is not None:
            binding = takewhile(lambda request: request.value < normal_kw, limit.requests)
            hours = max(sum(request.hours_after(site.now) for request in binding), self._step_h)
            excess_kw -= self._spare_kw(site.battery.limits, site.battery.soc, hours)
        return self._shedder.for_reduction(excess_kw, site.usable)

    def _serve_requests(
        self,
        in_force: Sequence[SignalRequests],
        least_stages: dict[str, int],
        site: SiteState,
        monotonic: float,
    ) -> float | None:
        """Set the stages, and return the power that events other than limits ask of the battery, if any."""
        shedder = self._shedder
        present = {signal.requests[0].kind: signal for signal in in_force}
        level = max(
            (int(d.requests[0].value) for d in in_force if d.requests[0].kind is RequestKind.LEVEL), default=0
        )
        wanted = shedder.for_level(level, site.usable)
        shed_before_kw = shedder.shed_kw()
        anchors, self._anchors = self._anchors, {}

        def anchored(key: object, value: float | None) -> float | None:
            if (kept := anchors.get(key, value)) is not None:
                self._anchors[key] = kept
            return kept

        reduction_kw = None
        dispatch = (
            present.get(RequestKind.REDUCE_KW)
            or present.get(RequestKind.LOAD_KW)
            or present.get(RequestKind.LOAD_FACTOR)
        )
        # The load is noted from the event's start, though its first intervals may ask for nothing.
        for signal in in_force:
            if any(request.kind is RequestKind.LOAD_FACTOR for request in signal.requests):
                anchored(signal.event_id, None if site.load_kw is None else site.load_kw + shed_before_kw)
        if dispatch is not None:
            normal_kw = None if site.load_kw is None else site.load_kw + shed_before_kw
            reduction_kw = _reduction_kw(
                dispatch.requests[0], normal_kw, self._anchors.get(dispatch.event_id)
            )
            if reduction_kw is None:  # no meter to steer by: stay as we are
                needed = shedder.stages
            else:
                needed = shedder.for_reduction(reduction_kw - self._lasting_kw([dispatch], site), site.usable)
            wanted = {name: max(stage, needed.get(name, 0)) for name, stage in wanted.items()}
        wanted = {name: max(stage, least_stages.get(name, 0)) for name, stage in wanted.items()}
        shedder.move_towards(wanted, site.usable, monotonic)

        if (battery := site.battery) is None:
            return None
        if reduction_kw is not None:
            shed_kw = shedder.shed_kw()
            return max(0.0, reduction_kw - shed_kw) if shed_kw else reduction_kw
        for signal in in_force:
            if (request := signal.requests[0]).kind in CHARGE_KINDS:
                began_at = anchored((signal.event_id, request.start), battery.soc) or 0.0
                return self._towards_kw(request.target_soc(began_at, battery.limits.capacity_kwh), battery)
        if level >= self._events.battery_from_level:
            return self._lasting_kw(in_force, site)
        if RequestKind.CHEAP in present:
            return -battery.limits.max_charge_kw
        # Recharging waits for the loads, or it would undo their work.
        return 0.0 if shedder.shed_kw() else None

    def draws_on_battery(self, request: Request) -> bool:
        return request.reduces and (
            request.kind is not RequestKind.LEVEL or request.value >= self._events.battery_from_level
        )

    def find_obstacle(
        self, requests: Sequence[Request], earlier: Sequence[Request], site: SiteState, *, near: bool
    ) -> str | None:
        """Say why one signal's requests cannot be met after those of `earlier` events, if they cannot.

        For an event that is not `near`, the present load and charge say nothing, and are not used.
        """
        shedder, battery = self._shedder, site.battery
        if requests and requests[0].kind in CHARGE_KINDS:
            return (
                self._find_charge_obstacle(requests, site, near)
                if battery
                else "the battery is not available"
            )
        if requests and requests[0].kind in LIMIT_KINDS:
            return None  # a limit binds whether or not it can be held, so the site does what it can
        gives_nothing = battery is None or not battery.limits.max_discharge_kw
        if gives_nothing and not site.usable and any(request.reduces for request in requests):
            return "no device is available"
        loads_kw = shedder.shed_kw(shedder.for_level(3, site.usable))
        normal_kw = site.load_kw + shedder.shed_kw() if near and site.load_kw is not None else None
        limits = (
            battery.limits if battery else BatteryLimits(capacity_kwh=1, max_charge_kw=0, max_discharge_kw=0)
        )
        soc, moment = battery.soc if battery else 0.0, site.now
        for request, judged in [
            *((request, False) for request in earlier),
            *((request, True) for request in requests),
        ]:
            if request.kind in METERED_KINDS and judged and near and normal_kw is None:
                return "the meter is not available"
            asked_kw = (
                _reduction_kw(request, normal_kw, normal_kw)
                if request.kind is not RequestKind.LEVEL
                else None
            )
            hours = request.hours_after(moment)
            if not hours or not (asked_kw or self.draws_on_battery(request)):
                continue
            if (lead := min(request.start - moment, self._battery.charge_ahead) / HOUR) > 0:
                soc = limits.soc_after(limits.allowed_kw(-math.inf, soc, lead), soc, lead)
            moment, can_kw = request.end, self._spare_kw(limits, soc, hours)
            if asked_kw is None:
                used_kw = can_kw if request.kind is RequestKind.LEVEL else 0.0
            elif asked_kw > 0:
                asked_kw *= self._events.min_delivery
                used_kw = max(0.0, asked_kw - loads_kw)
                if judged and used_kw > can_kw + 1e-6:
                    most_kw = can_kw + loads_kw
                    return f"it asks for {asked_kw:.1f} kW less, and the site can give {most_kw:.1f} kW"
                if (
                    judged
                    and normal_kw is not None
                    and not self._battery.allow_export
                    and asked_kw > normal_kw + 1e-6
                ):
                    return f"it asks for {asked_kw:.1f} kW less, and the site uses only {normal_kw:.1f} kW"
            else:
                used_kw = limits.allowed_kw(asked_kw, soc if near else limits.min_soc, hours)
                if (
                    judged
                    and request.kind is RequestKind.REDUCE_KW
                    and used_kw > asked_kw * self._events.min_delivery + 1e-6
                ):
                    return f"it asks for {-asked_kw:.1f} kW more, and the site can take {abs(used_kw):.1f} kW"
            soc = limits.soc_after(limits.allowed_kw(min(used_kw, can_kw), soc, hours), soc, hours)
        return None

    def _find_charge_obstacle(self, requests: Sequence[Request], site: SiteState, near: bool) -> str | None:
        assert site.battery is not None
        soc, limits = site.battery.soc, site.battery.limits
        lowest = limits.min_soc + self._battery.reserve_kwh / limits.capacity_kwh
        for request in requests:
            if request.kind is RequestKind.CHARGE_CHANGE_KWH and not near:
                soc = lowest if request.value > 0 else limits.max_soc
            target = request.target_soc(soc, limits.capacity_kwh)
            if request.kind is RequestKind.CHARGE_SHARE and request.value in (0, 1):
                # As empty or as full as is allowed.
                target = min(max(target, lowest), limits.max_soc)
            if not lowest - _SOC_TOLERANCE <= target <= limits.max_soc + _SOC_TOLERANCE:
                return f"a charge of {target:.0%} is outside {lowest:.0%} to {limits.max_soc:.0%}"
            full_kw = limits.max_discharge_kw if target < soc else -limits.max_charge_kw
            reach = abs(limits.soc_after(full_kw, soc, request.hours_after(site.now)) - soc)
            if near and abs(target - soc) * self._events.min_delivery > reach + _SOC_TOLERANCE:
                return f"the battery cannot go from {soc:.0%} to {target:.0%} in time"
            soc = target
        return None

    def _spare_kw(self, limits: BatteryLimits, soc: float, hours: float) -> float:
        return limits.allowed_kw(math.inf, soc - self._battery.reserve_kwh / limits.capacity_kwh, hours)

    def _lasting_kw(self, in_force: Sequence[SignalRequests], site: SiteState) -> float:
        if site.battery is None:
            return 0.0
        hours = max(
            sum(o.hours_after(site.now) for o in d.requests if self.draws_on_battery(o)) for d in in_force
        )
        return self._spare_kw(site.battery.limits, site.battery.soc, max(hours, self._step_h))

    def _towards_kw(self, target_soc: float, battery: BatteryState) -> float:
        limits = battery.limits
        if abs(battery.soc - target_soc) <= _SOC_TOLERANCE:
            return 0.0
        kw = (battery.soc - target_soc) * limits.capacity_kwh / self._step_h
        return kw * limits.discharge_efficiency if kw > 0 else kw / limits.charge_efficiency


def _reduction_kw(request: Request, normal_kw: float | None, at_start_kw: float | None) -> float | None:
    if request.kind is RequestKind.REDUCE_KW:
        return request.value
    if normal_kw is None or request.kind not in METERED_KINDS:
        return None
    if request.kind is RequestKind.LOAD_KW:
        return normal_kw - request.value
    return None if at_start_kw is None else normal_kw - request.value * at_start_kw
