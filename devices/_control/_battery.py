"""The battery's decisions: maximum demand control, then peak shaving, then events, then arbitrage.

This follows Han, Jung and Kang, Energies 14(19), 6292 (2021). It does no I/O and reads no clock, and it is
given only what has been measured, so the live site and the simulation of a year run the same code.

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
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from enum import StrEnum

from ...market.tariffs import Rate, Tariff
from .._interfaces import BatteryLimits, require

PERIOD_S = 900.0


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryPolicy:
    """How a battery is run. With the defaults it serves events, and is released between them."""

    target_kw: float | None = None
    """The 15-minute demand to stay under: the paper's peak reference."""
    demand_control: bool = True
    """False gives conventional control, which looks only at the present load and never raises the target."""
    max_kw: float | None = None
    """The most that the site's connection can carry."""
    reserve_kwh: float = 0.0
    """Stored energy that only maximum demand control may use."""
    shaving_kwh: float | Sequence[float] = 0.0
    """Stored energy, beyond the reserve, that arbitrage leaves for peak shaving; or 24, by the hour."""
    tariff: Tariff | None = None
    """Says when demand is billed, and turns arbitrage on."""
    wear_per_kwh: float = 0.0
    """The least gain for which arbitrage discharges a kWh, in the tariff's currency."""
    keep_charged: bool = False
    """Fill the battery between events. A target, a maximum, a reserve or a tariff keeps control of it too."""
    allow_export: bool = False
    charge_ahead: timedelta = timedelta(hours=4)
    """How long before a known event arbitrage stops and the battery fills."""

    def __post_init__(self) -> None:
        for name in ("target_kw", "max_kw"):
            value = getattr(self, name)
            require(value is None or 0 < value < math.inf, f"{name} must be above 0, not {value}")
        require(self.reserve_kwh >= 0, f"reserve_kwh must be 0 or more, not {self.reserve_kwh}")
        require(self.wear_per_kwh >= 0, f"wear_per_kwh must be 0 or more, not {self.wear_per_kwh}")
        require(self.charge_ahead >= timedelta(0), "charge_ahead must not be negative")
        if isinstance(self.shaving_kwh, Sequence):
            require(
                len(self.shaving_kwh) == 24, "shaving_kwh must be one number, or 24 for the hours of a day"
            )
        require(all(self.shaving_kwh_at(hour) >= 0 for hour in range(24)), "shaving_kwh must be 0 or more")
        if self.target_kw is not None and self.max_kw is not None:
            require(self.target_kw <= self.max_kw, "target_kw must not be above max_kw")

    @property
    def runs_between_events(self) -> bool:
        held_back = self.reserve_kwh or any(map(self.shaving_kwh_at, range(24)))
        return bool(self.keep_charged or self.target_kw or self.max_kw or self.tariff or held_back)

    def shaving_kwh_at(self, hour: int) -> float:
        return self.shaving_kwh[hour] if isinstance(self.shaving_kwh, Sequence) else self.shaving_kwh


class Mode(StrEnum):
    """Which rule set the battery's power."""

    DEMAND_CONTROL = "demand control"
    PEAK_SHAVING = "peak shaving"
    EVENT = "event"
    ARBITRAGE = "arbitrage"
    CHARGING = "charging"
    IDLE = "idle"


class BatteryController:
    """Call `metered` with the import since the last step, then `decide`. Times are Unix seconds."""

    def __init__(self, policy: BatteryPolicy, step: timedelta) -> None:
        self.policy = policy
        self.mode = Mode.IDLE
        self.target_kw = policy.target_kw or math.inf
        """The policy's target, or the demand that is billed anyway if that is higher."""
        self.period_target_kw = self.target_kw
        """The same, or the best that can still be had in this period."""
        self.monthly_peaks_kw: dict[date, float] = {}
        """Each month's highest billed demand, less the worst miss. The key is the month's first day."""
        self._step_s = step.total_seconds()
        self._max_kw = policy.max_kw or math.inf
        self._month = date.min
        self._period_start = -math.inf
        self._counted_until = -math.inf
        self._period_kwh = 0.0
        self._guessed = True
        self._steered_to_end = False
        self._worst_miss_kw = 0.0
        self._billed = self._cheap = True
        self._sale_price = self._lowest_price = 0.0
        self._shaving_kwh = 0.0
        self._rates: tuple[Rate, ...] = ()
        self._prices: list[float] = []

    def metered(self, start: float, end: float, grid_kw: float) -> None:
        """Count the mean import from `start` to `end` into the periods that it falls in."""
        while start < end:
            self._move_to(start, grid_kw)
            until = min(end, self._period_start + PERIOD_S)
            self._period_kwh += max(grid_kw, 0.0) * (until - start) / 3600
            self._counted_until = start = until

    def decide(
        self,
        now: float,
        load_kw: float,
        soc: float,
        limits: BatteryLimits,
        request_kw: float | None = None,
        fill: bool = False,
    ) -> float:
        """The power for the next step. `load_kw` is the site without its battery.

        `request_kw` is what an event asks of the battery, and `fill` says that one is coming.
        """
        self._move_to(now, load_kw)
        policy = self.policy
        step_h = self._step_s / 3600
        spare_kwh = (soc - limits.min_soc) * limits.capacity_kwh - policy.reserve_kwh
        spare_kw = max(0.0, spare_kwh) * limits.discharge_efficiency / step_h

        if request_kw is not None:
            power, mode = min(request_kw, spare_kw), Mode.EVENT
        else:
            power, mode = self._routine(spare_kwh - self._shaving_kwh, limits, fill)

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
        if load_kw - power > self._max_kw:
            power, mode = load_kw - self._max_kw, Mode.DEMAND_CONTROL

        if not policy.allow_export:
            power = min(power, max(load_kw, 0.0))
        power = limits.allowed_kw(power, soc, step_h)
        self.mode = mode if power or mode is Mode.EVENT else Mode.IDLE
        return power

    def _routine(self, free_kwh: float, limits: BatteryLimits, fill: bool) -> tuple[float, Mode]:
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

    def _move_to(self, moment: float, assumed_kw: float) -> None:
        if not 0 <= moment - self._period_start < PERIOD_S:
            self._close_period()
            self._open_period(moment - moment % PERIOD_S)
        if (unseen_s := moment - self._counted_until) > 1e-3:  # after a start, or while the meter was lost
            self._period_kwh += min(max(assumed_kw, 0.0), self.target_kw) * unseen_s / 3600
            self._counted_until = moment
            self._guessed |= unseen_s > 1  # less is only the jitter between two clocks

    def _close_period(self) -> None:
        if self._billed and not self._guessed and self.policy.demand_control:
            demand_kw = self._period_kwh * 3600 / PERIOD_S
            if self._steered_to_end:
                self._worst_miss_kw = max(self._worst_miss_kw, demand_kw - self.period_target_kw)
            # A period's last step cannot be foreseen. Were each miss the next aim, the target would creep up.
            demand_kw -= self._worst_miss_kw
            if demand_kw > self.monthly_peaks_kw.get(self._month, 0.0):
                self.monthly_peaks_kw[self._month] = demand_kw
                self.target_kw = max(self.target_kw, demand_kw)

    def _open_period(self, start: float) -> None:
        self._period_start = self._counted_until = start
        self._period_kwh, self._guessed, self._steered_to_end = 0.0, False, False
        tariff = self.policy.tariff
        local = datetime.fromtimestamp(start, tariff.tz if tariff else UTC)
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
