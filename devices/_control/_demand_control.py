"""The two controls that hold a given target: maximum demand control, and conventional control.

This follows Han, Jung and Kang, Energies 14(19), 6292 (2021). Demand control comes first, then peak
shaving, then events, then arbitrage. Conventional control lacks the first.

A meter bills the energy E of each 15-minute period. With the load P, the battery's greatest discharge D and
the time left r, the paper's four boundaries are these lines in the plane of time and E:

    maximum line    max_kw * t               the site's switchgear: the grid is kept under this slope
    lower boundary  (P - D) * t              the least slope that the battery can bring about
    upper boundary  target - (P - D) * r     above it the target cannot be held, and is raised
    release line    target - max_kw * r      below it no load could reach the target, so discharge stops

Between the last two, the battery makes up whatever the predicted demand E + P * r exceeds the target by.
"""

import math
from collections.abc import Sequence
from datetime import date, datetime, timedelta

from ...market.tariffs import Rate
from .._interfaces import BatteryLimits
from ._battery import PERIOD_S, BatteryController, BatteryPolicy, Mode


class TargetController(BatteryController):
    """Holds the policy's target, or the demand that is billed anyway if that is higher."""

    def __init__(self, policy: BatteryPolicy, step: timedelta) -> None:
        super().__init__(policy, step)
        self.period_target_kw = self.target_kw
        """The target, or the best that can still be had in this period."""
        self._month = date.min
        self._steered_to_end = False
        self._worst_miss_kw = 0.0
        self._billed = self._cheap = True
        self._sale_price = self._lowest_price = 0.0
        self._shaving_kwh = 0.0
        self._rates: tuple[Rate, ...] = ()
        self._prices: list[float] = []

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
        policy = self.policy
        step_h = self._step_s / 3600
        spare_kwh = (soc - limits.min_soc) * limits.capacity_kwh - policy.reserve_kwh
        spare_kw = max(0.0, spare_kwh) * limits.discharge_efficiency / step_h

        if request_kw is not None:
            power, mode = min(request_kw, spare_kw), Mode.EVENT
        else:
            power, mode = self._routine_power(spare_kwh - self._shaving_kwh, limits, fill)

        left_s = self._period_start + PERIOD_S - now
        excess_kw = load_kw - self.target_kw
        if power < 0:
            power = min(0.0, max(power, excess_kw))  # charging never makes a peak
        if self._billed and self.target_kw < math.inf:
            shaving_kw, control_kw = min(excess_kw, spare_kw), -math.inf
            if policy.demand_control:
                control_kw = self._control_kw(load_kw, left_s / 3600, soc, limits)
                self._steered_to_end = left_s <= self._step_s + 1
                if control_kw == -math.inf:
                    shaving_kw = control_kw
                elif mode is Mode.CHARGING and not self._step_s < left_s - 1 < PERIOD_S - self._step_s:
                    power = 0.0  # at a period's edges a jump in load could not be made up for
            if shaving_kw > power and shaving_kw > 0:
                power, mode = shaving_kw, Mode.PEAK_SHAVING
            if control_kw > power:
                power, mode = control_kw, Mode.DEMAND_CONTROL
        return self._apply_limits(power, mode, load_kw, soc, limits)

    def _routine_power(self, free_kwh: float, limits: BatteryLimits, fill: bool) -> tuple[float, Mode]:
        """Fill when energy is cheapest, sell what is free when it is dearest, and restore the reserves."""
        if fill or self._cheap:
            return -limits.max_charge_kw, Mode.CHARGING
        if free_kwh < -1e-9:
            return free_kwh / limits.charge_efficiency * 3600 / self._step_s, Mode.CHARGING
        cost = self._lowest_price / (limits.charge_efficiency * limits.discharge_efficiency)
        if free_kwh > 1e-9 and self._sale_price > cost + self.policy.wear_per_kwh:
            return free_kwh * limits.discharge_efficiency * 3600 / self._step_s, Mode.ARBITRAGE
        return 0.0, Mode.IDLE

    def _control_kw(self, load_kw: float, left_h: float, soc: float, limits: BatteryLimits) -> float:
        """The least power that ends the period on its target; minus infinity below the release line."""
        period_h = PERIOD_S / 3600
        target_kwh = self.target_kw * period_h
        if self._period_kwh <= target_kwh - self._max_kw * left_h:
            self.period_target_kw = self.target_kw
            return -math.inf
        predicted_kwh = self._period_kwh + load_kw * left_h  # equation (3)
        if predicted_kwh > target_kwh:
            # Above the upper boundary, aim for the least demand still possible. Only the metered outcome
            # raises the target for later periods, because a spike of one minute may pass.
            lowest_slope_kw = load_kw - limits.allowed_kw(math.inf, soc, left_h)
            target_kwh = max(target_kwh, self._period_kwh + lowest_slope_kw * left_h)
        self.period_target_kw = target_kwh / period_h
        return (predicted_kwh - target_kwh) / left_h

    def _close_period(self) -> None:
        if self._billed and self.policy.demand_control:
            demand_kw = self._period_kwh * 3600 / PERIOD_S
            if self._steered_to_end:
                self._worst_miss_kw = max(self._worst_miss_kw, demand_kw - self.period_target_kw)
            # A period's last step cannot be foreseen. Were each miss the next aim, the target would creep up.
            demand_kw -= self._worst_miss_kw
            if demand_kw > self.monthly_peaks_kw.get(self._month, 0.0):
                self.monthly_peaks_kw[self._month] = demand_kw
                self.target_kw = max(self.target_kw, demand_kw)

    def _open_period(self, local: datetime) -> None:
        self._steered_to_end, tariff = False, self.policy.tariff
        self._shaving_kwh = self.policy.shaving_kwh_at(local.hour)
        if (month := local.date().replace(day=1)) != self._month:
            self._month = month
            peaks_kw = self.monthly_peaks_kw
            ratchet_kw = tariff.billing_demand_kw(month, peaks_kw) if tariff else peaks_kw.get(month, 0.0)
            self.target_kw = max(self.policy.target_kw or math.inf, ratchet_kw)
        if tariff is not None:
            if (rates := tariff.day(local.date())) is not self._rates:
                self._rates, self._prices = rates, [float(rate.price) for rate in rates]
                self._lowest_price = min(self._prices)
            place = local.hour * 4 + local.minute // 15
            self._billed, self._cheap = rates[place].demand_billed, self._prices[place] == self._lowest_price
            self._sale_price = sale_price(self._prices, place)


def sale_price(prices: Sequence[float], place: int) -> float:
    """A quarter hour's price, unless the day has a dearer one to wait for."""
    return prices[place] if prices[place] >= max(prices[place:]) else -math.inf
