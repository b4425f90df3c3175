"""A site's devices, checked and each under supervision."""

import math
from collections.abc import Mapping
from datetime import timedelta
from itertools import pairwise

from .._interfaces import Battery, BatteryState, Load, LoadState, Meter, MeterReading, require
from ._supervision import SupervisedDevice


class Equipment:
    def __init__(
        self,
        meter: Meter | None,
        battery: Battery | None,
        loads: Mapping[str, Load],
        *,
        timeout: timedelta,
        stale_after: timedelta,
    ) -> None:
        for name, load in loads.items():
            _check(name, load)
        spans = {"timeout": timeout, "stale_after": stale_after}
        self.meter_driver, self.battery_driver, self.load_drivers = meter, battery, dict(loads)
        self.meter: SupervisedDevice[MeterReading] | None = None
        self.battery: SupervisedDevice[BatteryState] | None = None
        if meter is not None:
            self.meter = SupervisedDevice("the meter", meter, meter.read, None, **spans)
        if battery is not None:
            self.battery = SupervisedDevice("the battery", battery, battery.read, battery.release, **spans)
        self.loads = {
            name: SupervisedDevice(name, load, load.read, load.release, **spans)
            for name, load in loads.items()
        }
        self.controlled: list[SupervisedDevice[BatteryState] | SupervisedDevice[LoadState]] = [
            *self.loads.values()
        ]
        self.controlled += [self.battery] if self.battery else []
        self.all: list[
            SupervisedDevice[MeterReading] | SupervisedDevice[BatteryState] | SupervisedDevice[LoadState]
        ] = [*self.controlled]
        self.all += [self.meter] if self.meter else []


def _check(name: str, load: Load) -> None:
    require(name.isprintable() and name.strip() not in ("", "battery"), f"a load cannot be called {name!r}")
    stages_kw = getattr(load, "stages_kw", ())
    require(
        len(stages_kw) > 0 and all(0 <= low <= high < math.inf for low, high in pairwise((0, *stages_kw))),
        f"loads.{name}.stages_kw must give each stage's whole reduction, so the figures cannot fall",
    )
    low, high = load.min_temperature_c, load.max_temperature_c
    require(
        low is None or high is None or low < high,
        f"loads.{name}.min_temperature_c must be below max_temperature_c",
    )
