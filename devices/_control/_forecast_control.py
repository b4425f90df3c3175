"""The strategy "forecast": a battery control with no target to tune.

It plans at the start of each quarter hour, from scenarios of the rest of the day:

    floor    the demand that this month is billed anyway, so that nothing is gained below it
    cap      the floor, or the lowest level that the stored energy can hold in enough of the scenarios
    reserve  the energy that a bad day needs in order to hold the cap
    trade    what is above the reserve is bought and sold, wherever that pays for losses and wear

So the cap rises before the battery is empty, and not after. At each step the battery gives what the plan or
an event wants, and at least what ends the quarter hour on the cap.
"""

import math
from datetime import date, datetime, timedelta

import numpy as np

from ...market.tariffs import Rate
from .._interfaces import BatteryLimits
from ._battery import PERIOD_S, BatteryController, BatteryPolicy, Mode
from ._load_forecast import QUARTERS, Floats, LoadHistory

_PERIOD_H = PERIOD_S / 3600
_SHARE_HELD = 0.5  # of the scenarios, in which the cap must hold
_BAD_DAY_DEVIATIONS = 3.0
_MISS_DEVIATIONS = 2.5  # of a period's last step, which cannot be foreseen
_LEVELS = np.linspace(0, 1, 9)  # each round of the search for a cap narrows it to an eighth


class ForecastController(BatteryController):
    """Holds the demand that is billed anyway, raises it when the forecast says so, and trades the rest."""

    def __init__(self, policy: BatteryPolicy, step: timedelta, *, contract_kw: float = 0.0) -> None:
        super().__init__(policy, step)
        assert policy.tariff is not None
        self.history = LoadHistory(policy.tariff)
        self._tariff, self._contract_kw = policy.tariff, contract_kw
        self._day, self._place = date.min, 0
        self._rates: tuple[Rate, ...] = ()
        self._prices: list[float] = []
        self._billed = np.zeros(QUARTERS, dtype=bool)
        self._announced: list[tuple[float, float, float]] = []
        self._floor_kw = 0.0
        self._planned = False
        self._goal_kwh = self._keep_kwh = self._reserve_kwh = 0.0
        self._seen_kw: float | None = None
        self._steps, self._step_variance = 0, 0.0

    def decide(
        self,
        now: float,
        load_kw: float,
        soc: float,
        limits: BatteryLimits,
        request_kw: float | None = None,
        fill: bool = False,
    ) -> float:
        self._move_to(now, load_kw)
        stored_kwh = max(0.0, soc - limits.min_soc) * limits.capacity_kwh
        if self._planned:
            self._note_change(load_kw)
        else:
            self._plan(load_kw, stored_kwh, limits)
        self._seen_kw, step_h = load_kw, self._step_s / 3600
        left_h = max((self._period_start + PERIOD_S - now) / 3600, 1 / 3600)

        if request_kw is not None:
            spare_kwh = max(0.0, stored_kwh - self.policy.reserve_kwh)
            power, mode = min(request_kw, spare_kwh * limits.discharge_efficiency / step_h), Mode.EVENT
        elif fill:
            power, mode = -limits.max_charge_kw, Mode.CHARGING
        elif stored_kwh < self._goal_kwh:
            power, mode = (stored_kwh - self._goal_kwh) / limits.charge_efficiency / step_h, Mode.CHARGING
        elif stored_kwh > self._keep_kwh:
            power = (stored_kwh - self._keep_kwh) * limits.discharge_efficiency / max(left_h, step_h)
            mode = Mode.ARBITRAGE
        else:
            power, mode = 0.0, Mode.IDLE

        # On its first day a site does not know what demand it is billed, and an event comes first.
        uncapped = power < 0 and (fill or mode is Mode.EVENT) and not self._knows_site()
        if self.target_kw < math.inf and not uncapped:
            needed_kw = load_kw - (self.target_kw * _PERIOD_H - self._period_kwh) / left_h
            if power < 0:  # charging stays clear of the cap, so that its misses set no peak
                level_kw = self.target_kw if stored_kwh < self._reserve_kwh else self._floor_kw
                clear_kw = self.target_kw - level_kw + self._miss_kw()
                power = min(0.0, max(power, needed_kw + clear_kw * _PERIOD_H / left_h))
            if needed_kw > power:
                power, mode = needed_kw, Mode.DEMAND_CONTROL
        return self._apply_limits(power, mode, load_kw, soc, limits)

    def announce_prices(self, spans: list[tuple[float, float, float]]) -> None:
        """Take (start, end, price of a kWh) in place of the tariff's prices, from the next quarter hour."""
        self._announced = spans

    def _knows_site(self) -> bool:
        return bool(self.history.days) or self.policy.target_kw is not None

    def _note_change(self, load_kw: float) -> None:
        if self._seen_kw is not None:
            self._steps = min(self._steps + 1, 1440)
            self._step_variance += ((load_kw - self._seen_kw) ** 2 - self._step_variance) / self._steps

    def _miss_kw(self) -> float:
        """How far a period's last step may take its demand from the aim."""
        return _MISS_DEVIATIONS * math.sqrt(self._step_variance) * self._step_s / PERIOD_S

    def _open_period(self, local: datetime) -> None:
        self._day, self._place, self._planned = local.date(), local.hour * 4 + local.minute // 15, False
        if (rates := self._tariff.day(self._day)) is not self._rates:
            self._rates, self._prices = rates, [float(rate.price) for rate in rates]
            self._billed = np.array([rate.demand_billed for rate in rates])
        self.target_kw = math.inf

    def _close_period(self) -> None:
        if self._counted_until < self._period_start + PERIOD_S - self._step_s:
            return  # the meter was lost, or the clock set forward
        hours = (self._counted_until - self._period_start) / 3600
        self.history.record(self._day, self._place, self._period_load_kwh / hours)
        if self._billed[self._place]:
            demand_kw, month = self._period_kwh / _PERIOD_H, self._day.replace(day=1)
            # Were each miss the next aim, the floor would creep up.
            peak_kw = max(min(demand_kw, self.target_kw), demand_kw - self._miss_kw())
            self.monthly_peaks_kw[month] = max(self.monthly_peaks_kw.get(month, 0.0), peak_kw)

    def _prices_of_day(self) -> list[float]:
        """The tariff's prices, overlaid with those announced. A quarter hour has the price of its middle."""
        if not self._announced:
            return self._prices
        prices, first_middle = list(self._prices), self._period_start - (self._place - 0.5) * PERIOD_S
        for start, end, price in self._announced:
            first, stop = (math.ceil((each - first_middle) / PERIOD_S) for each in (start, end))
            for place in range(max(first, 0), min(stop, QUARTERS)):
                prices[place] = price
        return prices

    def _plan(self, load_kw: float, stored_kwh: float, limits: BatteryLimits) -> None:
        """Set the cap, and the energy to charge up to and to sell down to in this quarter hour."""
        self._planned, place, prices = True, self._place, self._prices_of_day()
        self._goal_kwh = self._keep_kwh = self._reserve_kwh = limits.usable_kwh
        cheapest = prices[place] == min(prices)
        if cheapest and not self._billed[place]:
            return
        billed_kw = self._tariff.billing_demand_kw(
            self._day.replace(day=1), self.monthly_peaks_kw, contract_kw=self._contract_kw
        )
        self._floor_kw = max(billed_kw, self.policy.target_kw or 0.0)
        paths = self.history.scenarios(self._day, place, load_kw)
        counted = np.where(self._billed[place:], paths, -np.inf)
        cap_kw = _lowest_cap_kw(counted, self._floor_kw, stored_kwh, limits)
        if self._billed[place]:
            self.target_kw = cap_kw
        mean_kw, spread_kw = paths.mean(axis=0), paths.std(axis=0)
        bad_day = np.where(self._billed[place:], mean_kw + _BAD_DAY_DEVIATIONS * spread_kw, -np.inf)
        held_kwh = self.policy.reserve_kwh + self.policy.shaving_kwh_at(place // 4)
        reserves = [
            min(max(each, held_kwh), limits.usable_kwh) for each in _reserves(bad_day, cap_kw, limits)
        ]
        self._reserve_kwh = reserves[1]
        if not cheapest:
            export_kw = math.inf if self.policy.allow_export else 0.0
            sellable_kw = np.clip(mean_kw - spread_kw + export_kw, 0, limits.max_discharge_kw)
            self._plan_trade(
                prices, reserves, (sellable_kw * _PERIOD_H / limits.discharge_efficiency).tolist(), limits
            )

    def _plan_trade(
        self, day_prices: list[float], reserves: list[float], sellable_kwh: list[float], limits: BatteryLimits
    ) -> None:
        """Buy what a dearer hour can sell, and sell as late as the battery's power and the load allow."""
        prices, wear = day_prices[self._place :], self.policy.wear_per_kwh
        efficiency = limits.charge_efficiency * limits.discharge_efficiency
        price, worth = prices[0], (prices[0] - wear) * efficiency

        cheaper_at = next((at for at, later in enumerate(prices) if later < price), len(prices))
        dearer_kwh = sum(
            sellable_kwh[at] for at in range(cheaper_at) if (prices[at] - wear) * efficiency > price
        )
        self._goal_kwh = reserves[1]
        if dearer_kwh:
            self._goal_kwh = max(reserves[1], min(dearer_kwh + reserves[cheaper_at], limits.usable_kwh))

        if worth > min(day_prices):
            refill_at = next((at for at, later in enumerate(prices) if later < worth), len(prices))
            later_kwh = sum(sellable_kwh[at] for at in range(1, refill_at) if prices[at] >= price)
            self._keep_kwh = max(self._goal_kwh, reserves[refill_at] + later_kwh)


def _drawn_kwh(excess_kw: Floats, limits: BatteryLimits) -> Floats:
    """What each quarter hour takes from the store to hold a cap; below zero, what its headroom puts back."""
    power_kw = np.clip(excess_kw, -limits.max_charge_kw, limits.max_discharge_kw)
    factor = np.where(power_kw > 0, 1 / limits.discharge_efficiency, limits.charge_efficiency)
    return power_kw * factor * _PERIOD_H


def _reserves(path_kw: Floats, cap_kw: float, limits: BatteryLimits) -> list[float]:
    """The energy that one path needs in store at the start of each quarter hour, and at midnight."""
    needed, usable_kwh = [0.0], limits.usable_kwh
    for drawn in reversed(_drawn_kwh(path_kw - cap_kw, limits).tolist()):
        needed.append(min(max(needed[-1] + drawn, 0.0), usable_kwh))
    return needed[::-1]


def _lowest_cap_kw(paths_kw: Floats, floor_kw: float, stored_kwh: float, limits: BatteryLimits) -> float:
    """The lowest level from the floor up that the battery can hold in enough of the scenarios."""
    enough = math.floor(_SHARE_HELD * (len(paths_kw) - 1)) + 1
    peaks_kw = np.sort(paths_kw.max(axis=1))
    high_kw = float(peaks_kw[enough - 1])  # this takes no energy at all
    low_kw = max(floor_kw, high_kw - limits.max_discharge_kw)
    if high_kw <= low_kw:
        return low_kw
    for _ in range(4):
        levels_kw = low_kw + (high_kw - low_kw) * _LEVELS
        drawn = _drawn_kwh(paths_kw - levels_kw[:, None, None], limits).cumsum(axis=2)
        deepest = (drawn - np.minimum.accumulate(drawn, axis=2)).max(axis=2)
        holds = (drawn.max(axis=2) <= stored_kwh + 1e-6) & (deepest <= limits.usable_kwh + 1e-6)
        failed = int((holds.sum(axis=1) < enough)[:-1].sum())
        if not failed:
            return low_kw
        low_kw, high_kw = float(levels_kw[failed - 1]), float(levels_kw[failed])
    return high_kw
