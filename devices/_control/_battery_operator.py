"""A live site's use of its battery control: what that is told, what it keeps, and the grid's limits."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from .._interfaces import BatteryState, MeterReading
from .._log import log
from ._allocation import Allocation, SiteState
from ._battery import BatteryController, BatteryPolicy, Mode
from ._demand_control import TargetController
from ._forecast_control import ForecastController
from ._requests import Request
from ._stored import HistoryFile, PeaksFile


class BatteryOperator:
    """Raises ValueError if the peaks file cannot be read, unless `recover` is set."""

    def __init__(
        self,
        policy: BatteryPolicy,
        step: timedelta,
        peaks_file: Path | None,
        history_file: Path | None,
        *,
        recover: bool,
    ) -> None:
        self.mode = Mode.IDLE
        self._policy, self._step_h = policy, step / timedelta(hours=1)
        self._history_file: HistoryFile | None = None
        self._controller: BatteryController
        if policy.strategy == "forecast":
            self._controller = forecaster = ForecastController(policy, step)
            self._history_file = HistoryFile(history_file, forecaster.history)
        else:
            self._controller = TargetController(policy, step)
        self._keeps_peaks = bool(self._history_file or policy.target_kw)
        self._peaks_file = PeaksFile(peaks_file if self._keeps_peaks else None, recover=recover)
        self._controller.monthly_peaks_kw.update(self._peaks_file.peaks_kw)
        self._previous: tuple[float, MeterReading, float] | None = None
        self._held_limits: tuple[Request, ...] = ()

    def count_energy(
        self, site: SiteState, reading: MeterReading | None, shed_kw: float, monotonic: float
    ) -> None:
        """Tell the control what was imported since the last step."""
        previous, self._previous = self._previous, None
        if reading is None or site.load_kw is None:
            return
        self._previous = (monotonic, reading, site.load_kw)
        if previous is None or (seconds := monotonic - previous[0]) <= 0:
            return
        _, before, load_before_kw = previous
        grid_kw = reading.power_kw + (load_before_kw - site.load_kw) / 2  # the battery held its power
        normal_kw = (load_before_kw + site.load_kw) / 2 + shed_kw
        if reading.imported_kwh is not None and before.imported_kwh is not None:
            counted_kwh = reading.imported_kwh - before.imported_kwh
            if 0 <= counted_kwh <= 1 + max(grid_kw, before.power_kw, self._policy.target_kw or 0) / 4:
                grid_kw = counted_kwh * 3600 / seconds  # or else the register was reset, or misread
        now = site.now.timestamp()
        self._controller.count_import(now - seconds, now, grid_kw, normal_kw)

    def forget_last_reading(self) -> None:
        self._previous = None

    def announce_prices(self, requests: Sequence[Request]) -> None:
        """Let a forecast trade on the prices of events. Where they overlap, the last one counts."""
        if isinstance(self._controller, ForecastController):
            currency = self._policy.tariff and self._policy.tariff.currency
            self._controller.announce_prices(
                [
                    (each.start.timestamp(), each.end.timestamp(), each.price)
                    for each in requests
                    if each.price is not None and each.currency in (None, currency)
                ]
            )

    def choose_power(self, site: SiteState, allocation: Allocation, *, fill: bool) -> float | None:
        """Return the battery's power for the next step, or None to leave it to its own control."""
        if (state := site.battery) is None:
            return None
        power_kw = None
        if allocation.battery_kw is not None or fill or self._policy.runs_between_events:
            power_kw = self._controller.decide(
                site.now.timestamp(),
                site.load_kw or 0.0,
                state.soc,
                state.limits,
                allocation.battery_kw,
                fill,
            )
            self.mode = self._controller.mode
        return self._obey_limits(power_kw, site, state, allocation)

    def store(self, monotonic: float) -> None:
        """Write down new peaks and days."""
        if not self._keeps_peaks:
            return
        target_kw = self._policy.target_kw or 0.0
        raised_kw = self._peaks_file.keep(self._controller.monthly_peaks_kw, target_kw, monotonic)
        if self._history_file is not None:
            self._history_file.keep(monotonic)
        elif raised_kw is not None:
            log.warning("the target of %g kW was not held, and is now %.1f kW", target_kw, raised_kw)

    def _obey_limits(
        self, power_kw: float | None, site: SiteState, state: BatteryState, allocation: Allocation
    ) -> float | None:
        least_kw, most_kw = allocation.least_battery_kw, allocation.most_battery_kw
        if power_kw is None:
            # A limit may last all day. The battery keeps its own control until that would break the limit,
            # and is then held until the interval ends, or it would be taken and given back at every step.
            is_held = any(each.start == old.start for each in allocation.limits for old in self._held_limits)
            if not is_held and least_kw - 1e-6 <= state.power_kw <= most_kw + 1e-6:
                return None
            self._held_limits, power_kw, self.mode = allocation.limits, 0.0, Mode.CAPACITY_LIMIT
        if least_kw <= power_kw <= most_kw:
            return power_kw
        self.mode = Mode.CAPACITY_LIMIT
        return state.limits.allowed_kw(min(max(power_kw, least_kw), most_kw), state.soc, self._step_h)
