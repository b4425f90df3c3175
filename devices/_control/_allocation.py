"""How the orders in force are shared between a battery and loads, and whether an event can be delivered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from .._interfaces import BatteryLimits, BatteryState
from ._battery import BatteryPolicy
from ._requests import CHARGE_KINDS, HOUR, METERED_KINDS, EventPolicy, Kind, Order
from ._shedding import Shedder

_SOC_TOLERANCE = 0.005  # devices give whole percents; chasing less than half of one would only chatter


@dataclass(frozen=True, slots=True, kw_only=True)
class Situation:
    now: datetime
    battery: BatteryState | None
    load_kw: float | None
    """The site without its battery, with its loads as they are."""
    usable: Sequence[str]


@dataclass(frozen=True, slots=True)
class Duty:
    """One signal of one event: its present or first order, and those that follow."""

    event_id: str
    orders: Sequence[Order]


class Dispatcher:
    """The battery gives what it can keep up to the end, and the loads shed the rest."""

    def __init__(
        self, shedder: Shedder, battery: BatteryPolicy, events: EventPolicy, step: timedelta
    ) -> None:
        self._shedder, self._battery, self._events = shedder, battery, events
        self._step_h = step / HOUR
        self._anchors: dict[object, float] = {}  # what was measured when a relative order began

    def step(self, duties: Sequence[Duty], site: Situation, monotonic: float) -> float | None:
        """Set the shedder's stages, and return the power that events ask of the battery, if any."""
        shedder = self._shedder
        present = {duty.orders[0].kind: duty for duty in duties}
        level = max((int(d.orders[0].value) for d in duties if d.orders[0].kind is Kind.LEVEL), default=0)
        wanted = shedder.for_level(level, site.usable)
        shed_before_kw = shedder.shed_kw()
        anchors, self._anchors = self._anchors, {}

        def anchored(key: object, value: float | None) -> float | None:
            if (kept := anchors.get(key, value)) is not None:
                self._anchors[key] = kept
            return kept

        reduction_kw = None
        dispatch = present.get(Kind.REDUCE_KW) or present.get(Kind.LOAD_KW) or present.get(Kind.LOAD_FACTOR)
        for duty in duties:  # noted from the event's start, though its first intervals may ask for nothing
            if any(order.kind is Kind.LOAD_FACTOR for order in duty.orders):
                anchored(duty.event_id, None if site.load_kw is None else site.load_kw + shed_before_kw)
        if dispatch is not None:
            normal_kw = None if site.load_kw is None else site.load_kw + shed_before_kw
            reduction_kw = _reduction_kw(dispatch.orders[0], normal_kw, self._anchors.get(dispatch.event_id))
            if reduction_kw is None:  # no meter to steer by: stay as we are
                needed = shedder.stages
            else:
                needed = shedder.for_reduction(reduction_kw - self._lasting_kw([dispatch], site), site.usable)
            wanted = {name: max(stage, needed.get(name, 0)) for name, stage in wanted.items()}
        shedder.move_towards(wanted, site.usable, monotonic)

        if (battery := site.battery) is None:
            return None
        if reduction_kw is not None:
            shed_kw = shedder.shed_kw()
            return max(0.0, reduction_kw - shed_kw) if shed_kw else reduction_kw
        for duty in duties:
            if (order := duty.orders[0]).kind in CHARGE_KINDS:
                began_at = anchored((duty.event_id, order.start), battery.soc) or 0.0
                return self._towards_kw(order.target_soc(began_at, battery.limits.capacity_kwh), battery)
        if level >= self._events.battery_from_level:
            return self._lasting_kw(duties, site)
        if Kind.CHEAP in present:
            return -battery.limits.max_charge_kw
        # Recharging waits for the loads, or it would undo their work.
        return 0.0 if shedder.shed_kw() else None

    def draws_on_battery(self, order: Order) -> bool:
        return order.reduces and (
            order.kind is not Kind.LEVEL or order.value >= self._events.battery_from_level
        )

    def obstacle(
        self, orders: Sequence[Order], earlier: Sequence[Order], site: Situation, *, near: bool
    ) -> str | None:
        """Why one signal's orders cannot be met, after those of `earlier` events that the site has accepted.

        For an event that is not `near`, the present load and charge say nothing, and are not used.
        """
        shedder, battery = self._shedder, site.battery
        if orders and orders[0].kind in CHARGE_KINDS:
            return self._charge_obstacle(orders, site, near) if battery else "the battery is not available"
        if battery is None and not site.usable and any(order.reduces for order in orders):
            return "no device is available"
        loads_kw = shedder.shed_kw(shedder.for_level(3, site.usable))
        normal_kw = site.load_kw + shedder.shed_kw() if near and site.load_kw is not None else None
        limits = (
            battery.limits if battery else BatteryLimits(capacity_kwh=1, max_charge_kw=0, max_discharge_kw=0)
        )
        soc, moment = battery.soc if battery else 0.0, site.now
        for order, judged in [*((order, False) for order in earlier), *((order, True) for order in orders)]:
            if order.kind in METERED_KINDS and judged and near and normal_kw is None:
                return "the meter is not available"
            asked_kw = _reduction_kw(order, normal_kw, normal_kw) if order.kind is not Kind.LEVEL else None
            hours = order.hours_after(moment)
            if not hours or not (asked_kw or self.draws_on_battery(order)):
                continue
            if (lead := min(order.start - moment, self._battery.charge_ahead) / HOUR) > 0:
                soc = limits.soc_after(limits.allowed_kw(-math.inf, soc, lead), soc, lead)
            moment, can_kw = order.end, self._spare_kw(limits, soc, hours)
            if asked_kw is None:
                used_kw = can_kw if order.kind is Kind.LEVEL else 0.0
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
                    and order.kind is Kind.REDUCE_KW
                    and used_kw > asked_kw * self._events.min_delivery + 1e-6
                ):
                    return f"it asks for {-asked_kw:.1f} kW more, and the site can take {abs(used_kw):.1f} kW"
            soc = limits.soc_after(limits.allowed_kw(min(used_kw, can_kw), soc, hours), soc, hours)
        return None

    def _charge_obstacle(self, orders: Sequence[Order], site: Situation, near: bool) -> str | None:
        assert site.battery is not None
        soc, limits = site.battery.soc, site.battery.limits
        lowest = limits.min_soc + self._battery.reserve_kwh / limits.capacity_kwh
        for order in orders:
            if order.kind is Kind.CHARGE_CHANGE_KWH and not near:
                soc = lowest if order.value > 0 else limits.max_soc
            target = order.target_soc(soc, limits.capacity_kwh)
            if order.kind is Kind.CHARGE_SHARE and order.value in (0, 1):  # as empty or as full as is allowed
                target = min(max(target, lowest), limits.max_soc)
            if not lowest - _SOC_TOLERANCE <= target <= limits.max_soc + _SOC_TOLERANCE:
                return f"a charge of {target:.0%} is outside {lowest:.0%} to {limits.max_soc:.0%}"
            full_kw = limits.max_discharge_kw if target < soc else -limits.max_charge_kw
            reach = abs(limits.soc_after(full_kw, soc, order.hours_after(site.now)) - soc)
            if near and abs(target - soc) * self._events.min_delivery > reach + _SOC_TOLERANCE:
                return f"the battery cannot go from {soc:.0%} to {target:.0%} in time"
            soc = target
        return None

    def _spare_kw(self, limits: BatteryLimits, soc: float, hours: float) -> float:
        return limits.allowed_kw(math.inf, soc - self._battery.reserve_kwh / limits.capacity_kwh, hours)

    def _lasting_kw(self, duties: Sequence[Duty], site: Situation) -> float:
        if site.battery is None:
            return 0.0
        hours = max(
            sum(o.hours_after(site.now) for o in d.orders if self.draws_on_battery(o)) for d in duties
        )
        return self._spare_kw(site.battery.limits, site.battery.soc, max(hours, self._step_h))

    def _towards_kw(self, target_soc: float, battery: BatteryState) -> float:
        limits = battery.limits
        if abs(battery.soc - target_soc) <= _SOC_TOLERANCE:
            return 0.0
        kw = (battery.soc - target_soc) * limits.capacity_kwh / self._step_h
        return kw * limits.discharge_efficiency if kw > 0 else kw / limits.charge_efficiency


def _reduction_kw(order: Order, normal_kw: float | None, at_start_kw: float | None) -> float | None:
    if order.kind is Kind.REDUCE_KW:
        return order.value
    if normal_kw is None or order.kind not in METERED_KINDS:
        return None
    if order.kind is Kind.LOAD_KW:
        return normal_kw - order.value
    return None if at_start_kw is None else normal_kw - order.value * at_start_kw
