"""What every battery control shares: its policy, and the count of each 15-minute demand period."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from enum import StrEnum

from ...market.tariffs import Tariff
from .._interfaces import BatteryLimits, require

PERIOD_S = 900.0
STRATEGIES = ("demand-control", "conventional", "forecast")

_JITTER_S = 1.0  # between the wall clock and the monotonic one; more is a gap, or a clock that was set


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryPolicy:
    """How a battery is run. With the defaults it serves events, and is released between them.

    Raises ValueError for a value out of range, or for settings that contradict each other.
    """

    strategy: str | None = None
    """One of "forecast", "demand-control" and "conventional". By default, `demand_control` chooses."""
    target_kw: float | None = None
    """The 15-minute demand to stay under: the paper's peak reference. "forecast" aims no lower."""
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
        require(
            self.strategy in (None, *STRATEGIES),
            f"strategy must be one of {', '.join(STRATEGIES)}, not {self.strategy!r}",
        )
        if self.strategy == "conventional":
            object.__setattr__(self, "demand_control", False)
        elif self.strategy is not None:
            require(self.demand_control, f"demand_control cannot be false with the strategy {self.strategy}")
        require(self.strategy != "forecast" or self.tariff is not None, "strategy forecast needs a tariff")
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
        """Whether the site commands the battery at all times, and not only around events."""
        held_back = self.reserve_kwh or any(map(self.shaving_kwh_at, range(24)))
        return bool(self.keep_charged or self.target_kw or self.max_kw or self.tariff or held_back)

    def shaving_kwh_at(self, hour: int) -> float:
        """Return `shaving_kwh` for an hour of the day."""
        return self.shaving_kwh[hour] if isinstance(self.shaving_kwh, Sequence) else self.shaving_kwh


class Mode(StrEnum):
    """Which rule set the battery's power."""

    CAPACITY_LIMIT = "capacity limit"
    DEMAND_CONTROL = "demand control"
    PEAK_SHAVING = "peak shaving"
    EVENT = "event"
    ARBITRAGE = "arbitrage"
    CHARGING = "charging"
    IDLE = "idle"


class BatteryController(ABC):
    """Decides a battery's power. It does no I/O and reads no clock, so a site and a simulation share it.

    At each step, call `count_import` with what was metered since the last, then `decide`. Times are Unix
    seconds.
    """

    def __init__(self, policy: BatteryPolicy, step: timedelta) -> None:
        self.policy = policy
        self.mode = Mode.IDLE
        self.target_kw = policy.target_kw or math.inf
        """The demand that the control now holds."""
        self.monthly_peaks_kw: dict[date, float] = {}
        """Each month's highest billed demand, less an unforeseeable miss, by the month's first day."""
        self._step_s = step.total_seconds()
        self._max_kw = policy.max_kw or math.inf
        self._period_start = self._counted_until = -math.inf
        self._period_kwh = 0.0
        self._period_load_kwh = 0.0
        self._guessed = True

    def count_import(self, start: float, end: float, grid_kw: float, normal_kw: float) -> None:
        """Count the mean import from `start` to `end` into the periods that it falls in.

        `normal_kw` is what the site would have drawn with no battery and nothing shed.
        """
        if start < self._counted_until - _JITTER_S:  # the clock was set back: count no moment twice
            self._guessed, self._period_start = True, -math.inf
        while start < end:
            self._move_to(start, grid_kw)
            until = min(end, self._period_start + PERIOD_S)
            hours = (until - start) / 3600
            self._period_kwh += max(grid_kw, 0.0) * hours
            self._period_load_kwh += normal_kw * hours
            self._counted_until = start = until

    @abstractmethod
    def decide(
        self,
        now: float,
        load_kw: float,
        soc: float,
        limits: BatteryLimits,
        request_kw: float | None = None,
        fill: bool = False,
    ) -> float:
        """Return the power for the next step. `load_kw` is the site without its battery.

        `request_kw` is what an event asks of the battery, and `fill` says that one is coming.
        """

    @abstractmethod
    def _open_period(self, local: datetime) -> None:
        """Prepare for the period that starts at this time on the tariff's clock."""

    @abstractmethod
    def _close_period(self) -> None:
        """Learn from a period that was metered from its start."""

    def _move_to(self, moment: float, assumed_kw: float) -> None:
        if not 0 <= moment - self._period_start < PERIOD_S:
            if not self._guessed:
                self._close_period()
            self._period_start = self._counted_until = moment - moment % PERIOD_S
            self._period_kwh, self._period_load_kwh, self._guessed = 0.0, 0.0, False
            tariff = self.policy.tariff
            self._open_period(datetime.fromtimestamp(self._period_start, tariff.tz if tariff else UTC))
        if (unseen_s := moment - self._counted_until) > 1e-3:  # after a start, or while the meter was lost
            self._period_kwh += min(max(assumed_kw, 0.0), self.target_kw) * unseen_s / 3600
            self._counted_until = moment
            self._guessed |= unseen_s > _JITTER_S

    def _apply_limits(
        self, power_kw: float, mode: Mode, load_kw: float, soc: float, limits: BatteryLimits
    ) -> float:
        """Keep a power within the connection's and the battery's limits, and note the rule that set it."""
        if load_kw - power_kw > self._max_kw:
            power_kw, mode = load_kw - self._max_kw, Mode.DEMAND_CONTROL
        if not self.policy.allow_export:
            power_kw = min(power_kw, max(load_kw, 0.0))
        power_kw = limits.allowed_kw(power_kw, soc, self._step_s / 3600)
        self.mode = mode if power_kw or mode is Mode.EVENT else Mode.IDLE
        return power_kw
