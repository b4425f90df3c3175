"""Batteries and buildings as VEN handlers: drivers, control, and simulation."""

from ._battery_control import BatteryPolicy
from ._comparison import BatteryComparison, compare_battery_controls
from ._config import ConfigError, SiteConfig, load_site
from ._interfaces import (
    Battery,
    BatteryLimits,
    BatteryState,
    DeviceError,
    Load,
    LoadState,
    Meter,
    MeterReading,
)
from ._orders import EventPolicy
from ._simulated import SimulatedBattery, SimulatedBuilding, SimulatedMeter
from ._site import Site
from ._study import BatteryRun, simulate_battery
from ._tuning import tune_battery

__all__ = [
    "Battery",
    "BatteryComparison",
    "BatteryLimits",
    "BatteryPolicy",
    "BatteryRun",
    "BatteryState",
    "ConfigError",
    "DeviceError",
    "EventPolicy",
    "Load",
    "LoadState",
    "Meter",
    "MeterReading",
    "SimulatedBattery",
    "SimulatedBuilding",
    "SimulatedMeter",
    "Site",
    "SiteConfig",
    "compare_battery_controls",
    "load_site",
    "simulate_battery",
    "tune_battery",
]
