"""What a battery would have done for a site: the live controller, run over recorded load."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ...market import MeterSeries
from ...market.tariffs import Bill, Tariff, compute_bill
from .._control._battery import BatteryController, BatteryPolicy
from .._control._demand_control import TargetController
from .._control._forecast_control import ForecastController
from .._interfaces import BatteryLimits, require

Floats = NDArray[np.float64]

MINUTE, QUARTER = timedelta(minutes=1), timedelta(minutes=15)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class BatteryRun:
    """A simulated stretch of time. The arrays have a value for each minute of the load."""

    battery_kw: Floats
    soc: Floats
    """At the end of each minute."""
    grid: MeterSeries
    """What the meter would have shown, in quarter hours."""
    bill: Bill
    benefit_per_kwh: Decimal
    """The saving on the bill for each kWh of battery: the paper's equation (14)."""


def check_inputs(load: MeterSeries, policy: BatteryPolicy) -> Tariff:
    """Return the policy's tariff. Raises ValueError if there is none, or the load cannot be simulated."""
    require(load.interval == MINUTE, f"the load must be in minutes, not {load.interval}; see market.minutes")
    require(
        len(load) > 0 and len(load) % 15 == 0 and load.start.timestamp() % 900 == 0,
        "the load must cover whole quarter hours",
    )
    require(load.readings == len(load), "the load has gaps; fill them first")
    if policy.tariff is None:
        raise ValueError("the policy needs a tariff")
    return policy.tariff


class LoadReplay:
    """Plays quarter hours to a controller, which at each minute knows only the minutes before it."""

    def __init__(
        self, load: MeterSeries, limits: BatteryLimits, controller: BatteryController, soc: float
    ) -> None:
        self.soc = soc
        self.controller = controller
        self._limits, self._start, self._kw = limits, load.start.timestamp(), load.kw

    def play(self, quarter: int, *, fill: bool = False) -> Iterator[tuple[float, float]]:
        """The battery's power in each minute, and its charge afterwards."""
        first, limits, controller = quarter * 15, self._limits, self.controller
        seen = float(self._kw[first - 1]) if first else 0.0
        for minute, load in enumerate(self._kw[first : first + 15].tolist(), first):
            now = self._start + minute * 60
            power = controller.decide(now, seen, self.soc, limits, None, fill)
            self.soc = limits.soc_after(power, self.soc, 1 / 60)
            controller.count_import(now, now + 60, load - power, load)
            seen = load
            yield power, self.soc


def simulate_battery(
    load: MeterSeries,
    limits: BatteryLimits,
    policy: BatteryPolicy,
    *,
    history: MeterSeries | None = None,
    contract_kw: float = 0.0,
    on_progress: Callable[[float], None] | None = None,
) -> BatteryRun:
    """Run a battery, empty at first, beside one-minute load. `on_progress` gets the share that is done.

    The strategy "forecast" first learns from `history`, if given, and then from the load as it passes.
    Raises ValueError if the load is not whole quarter hours of minutes with no gaps, if there is no tariff,
    or if `history` covers any of the time simulated.
    """
    tariff = check_inputs(load, policy)
    controller: BatteryController
    if policy.strategy == "forecast":
        controller = forecaster = ForecastController(policy, MINUTE, contract_kw=contract_kw)
        if history is not None:
            require(
                history.end <= load.start or load.end <= history.start,
                "the history covers some of the time simulated, which would let the control see ahead",
            )
            forecaster.history.learn(history)
    else:
        controller = TargetController(policy, MINUTE)
    replay, quarters = LoadReplay(load, limits, controller, limits.min_soc), len(load) // 15
    trace = np.empty((quarters, 15, 2))
    for quarter in range(quarters):
        trace[quarter] = list(replay.play(quarter))
        if on_progress and (quarter % 96 == 0 or quarter == quarters - 1):
            on_progress((quarter + 1) / quarters)
    battery_kw, soc = trace.reshape(-1, 2).T
    grid = replace(load, kwh=load.kwh - battery_kw / 60).resample(QUARTER)
    before = compute_bill(tariff, load.start, load.resample(QUARTER).kw, contract_kw=contract_kw)
    after = compute_bill(tariff, load.start, grid.kw, contract_kw=contract_kw)
    benefit = (before.total - after.total) / Decimal(str(limits.capacity_kwh))
    return BatteryRun(
        battery_kw=battery_kw, soc=soc, grid=grid, bill=after, benefit_per_kwh=round(benefit, 2)
    )
