"""The peak reference and the reserved capacity that suit a site's past load.

The terms are those of section 3.3 of Han, Jung and Kang (2021).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...market import MeterSeries
from ...market.tariffs import Rate
from .._control._battery import BatteryPolicy
from .._control._demand_control import TargetController, sale_price
from .._interfaces import BatteryLimits
from ._simulation import MINUTE, QUARTER, Floats, LoadReplay, check_inputs

_COARSE, _FINE = 12, 6
_CHARGING_H = 13 / 60  # demand control does not charge in a period's first and last minutes
_SETBACKS = 3  # a scan downwards ends after this many targets in a row that cost more than the best


class _Trial(NamedTuple):
    cost: float
    """Demand charges, less what arbitrage could earn with the energy left to it."""
    target_kw: float
    policy: BatteryPolicy


def tune_battery(
    load: MeterSeries,
    limits: BatteryLimits,
    policy: BatteryPolicy,
    *,
    contract_kw: float = 0.0,
    on_progress: Callable[[float], None] | None = None,
) -> BatteryPolicy:
    """The policy with `target_kw` (unless given), `reserve_kwh` and `shaving_kwh` set for one-minute load.

    What the worst day drew from a full battery is held back from arbitrage, for as long into the day as it
    was needed. The target is the one with the least demand charges and lost arbitrage. The strategy
    "forecast" needs no tuning, and comes back as it is.

    Raises ValueError if the load is not whole quarter hours of minutes with no gaps, or there is no tariff.
    """
    if policy.strategy == "forecast":
        return policy
    search = _Search(load, limits, policy, contract_kw)
    if policy.target_kw is not None:
        return search.try_target(policy.target_kw).policy
    trials: list[_Trial] = []

    def attempt(target_kw: float) -> _Trial:
        trials.append(search.try_target(min(max(target_kw, 1e-3), policy.max_kw or math.inf)))
        if on_progress:
            on_progress(len(trials) / (_COARSE + _FINE))
        return min(trials, key=lambda trial: (round(trial.cost, 4), -trial.target_kw))

    # The cost does not fall steadily with the target, since a missed peak sets the ratchet: so scan.
    spacing_kw = (search.highest_kw - search.lowest_useful_kw) / (_COARSE - 1)
    for count in range(_COARSE):
        best = attempt(search.highest_kw - count * spacing_kw)
        if all(trial.cost > best.cost for trial in trials[-_SETBACKS:]):
            break
    for _ in range(_FINE // 2):
        spacing_kw, middle_kw = spacing_kw / 2, best.target_kw
        attempt(middle_kw + spacing_kw)
        best = attempt(middle_kw - spacing_kw)
    return best.policy


class _Search:
    """Tries targets on a battery that does nothing but hold them, skipping the hours in which it rests."""

    def __init__(
        self, load: MeterSeries, limits: BatteryLimits, policy: BatteryPolicy, contract_kw: float
    ) -> None:
        self._load, self._limits, self._contract_kw = load, limits, contract_kw
        self._tariff = tariff = check_inputs(load, policy)
        self._policy = replace(policy, reserve_kwh=0.0, shaving_kwh=0.0)
        quarters, kw = replace(load, tz=tariff.tz).resample(QUARTER), load.kw
        self._demand_kw = quarters.kw
        self._seen_kw = np.concatenate([[0.0], kw[:-1]]).reshape(-1, 15)
        self._highest_kw = np.maximum(self._seen_kw.max(axis=1), kw.reshape(-1, 15).max(axis=1)).tolist()
        self._billed = np.array([rate.demand_billed for rate in tariff.rates(load.start, len(quarters))])
        local = quarters.local_starts()
        days, months = local.astype("datetime64[D]"), local.astype("datetime64[M]")
        self._days = days.tolist()
        self._places = ((local - days) // np.timedelta64(15, "m")).tolist()
        self._months = {month.item(): (months == month) & self._billed for month in np.unique(months)}
        loads: dict[object, Floats] = defaultdict(lambda: np.zeros(96))
        for day, place, demand_kw in zip(self._days, self._places, self._demand_kw.tolist(), strict=True):
            loads[day][place] = max(demand_kw, 0.0)
        self._days_alike: dict[tuple[Rate, ...], list[Floats]] = defaultdict(list)
        for day in sorted(set(self._days)):
            self._days_alike[tariff.day(day)].append(loads[day])
        unaided = self._billing_demands_kw(self._demand_kw)
        self.highest_kw = max(unaided) or quarters.peak_kw
        self.lowest_useful_kw = max(0.0, max(min(unaided), self.highest_kw * 0.8) - limits.max_discharge_kw)

    def try_target(self, target_kw: float) -> _Trial:
        limits, policy = self._limits, replace(self._policy, target_kw=target_kw)
        replay = LoadReplay(self._load, limits, TargetController(policy, MINUTE), limits.max_soc)
        grid_kw = self._demand_kw.copy()
        # What each quarter hour takes from the store; below zero, the most that it could put back.
        room_kw = np.clip(target_kw - self._demand_kw, 0, limits.max_charge_kw)
        drawn_kwh = -room_kw * limits.charge_efficiency * _CHARGING_H
        played: list[tuple[int, float, float]] = []
        control_kwh: dict[object, float] = defaultdict(float)  # each day's draw beyond peak shaving
        for quarter, (highest_kw, billed) in enumerate(
            zip(self._highest_kw, self._billed.tolist(), strict=True)
        ):
            before = replay.soc
            if before >= limits.max_soc - 1e-9 and not (billed and highest_kw > target_kw):
                continue
            power_kw, soc = np.array(list(replay.play(quarter, fill=True))).T
            grid_kw[quarter] -= power_kw.mean()
            if soc[-1] < before:
                drawn_kwh[quarter] = (before - soc[-1]) * limits.capacity_kwh
            played.append((quarter, before, min(before, float(soc.min()))))
            extra_kw = np.maximum(
                power_kw - np.maximum(self._seen_kw[quarter] - replay.controller.target_kw, 0), 0
            )
            control_kwh[self._days[quarter]] += float(extra_kw.sum()) / 60 / limits.discharge_efficiency

        needed_kwh = [0.0] * 24  # the most that peaks still drew from each hour of a day onwards
        day, lowest = None, 1.0
        for quarter, before, low in reversed(played):
            lowest = min(lowest, low) if self._days[quarter] == day else low
            day, hour = self._days[quarter], self._places[quarter] // 4
            needed_kwh[hour] = max(needed_kwh[hour], (before - lowest) * limits.capacity_kwh)
        reserve_kwh = (
            min(max(control_kwh.values(), default=0.0), max(needed_kwh)) if policy.demand_control else 0.0
        )
        carried_kwh = self._carried_kwh(drawn_kwh)
        held_kwh = [max(reserve_kwh, carried_kwh[hour], *needed_kwh[hour:]) for hour in range(24)]
        charges = float(self._tariff.demand_rate) * sum(self._billing_demands_kw(grid_kw))
        policy = replace(
            policy, reserve_kwh=reserve_kwh, shaving_kwh=tuple(held - reserve_kwh for held in held_kwh)
        )
        return _Trial(charges - self._arbitrage_gain(held_kwh), target_kw, policy)

    def _carried_kwh(self, drawn_kwh: Floats) -> list[float]:
        """What must be in store at the end of each hour, where one night cannot refill a large battery."""
        carried_kwh, later_kwh, usable_kwh = [0.0] * 24, 0.0, self._limits.usable_kwh
        for place, drawn in zip(reversed(self._places), drawn_kwh[::-1].tolist(), strict=True):
            carried_kwh[place // 4] = max(carried_kwh[place // 4], later_kwh)
            later_kwh = min(max(later_kwh + drawn, 0.0), usable_kwh)
        return carried_kwh

    def _arbitrage_gain(self, held_kwh: Sequence[float]) -> float:
        """About what the battery earns if it starts each day full and keeps this much at each hour."""
        limits, earned = self._limits, 0.0
        for rates, loads in self._days_alike.items():
            export_kw = math.inf if self._policy.allow_export else 0.0
            most_kw = np.minimum(np.array(loads) + export_kw, limits.max_discharge_kw)
            prices = [float(rate.price) for rate in rates]
            cost = (
                min(prices) / (limits.charge_efficiency * limits.discharge_efficiency)
                + self._policy.wear_per_kwh
            )
            stored_kwh = np.full(len(loads), limits.usable_kwh)
            for place in range(96):
                if (gain := sale_price(prices, place) - cost) > 0:
                    free_kwh = (stored_kwh - held_kwh[place // 4]) * limits.discharge_efficiency
                    sold_kwh = np.clip(free_kwh, 0, most_kw[:, place] / 4)
                    stored_kwh -= sold_kwh / limits.discharge_efficiency
                    earned += gain * float(sold_kwh.sum())
        return earned

    def _billing_demands_kw(self, grid_kw: Floats) -> list[float]:
        peaks = {month: float(grid_kw[within].max(initial=0.0)) for month, within in self._months.items()}
        return [
            self._tariff.billing_demand_kw(month, peaks, contract_kw=self._contract_kw) for month in peaks
        ]
