"""Batteries and buildings as VEN handlers: drivers, control, and simulation."""

from ._analysis._comparison import BatteryComparison, compare_battery_controls
from ._analysis._simulation import BatteryRun, simulate_battery
from ._analysis._tuning import tune_battery
from ._control._battery import BatteryPolicy
from ._control._requests import EventPolicy
from ._drivers._simulated import SimulatedBattery, SimulatedBuilding, SimulatedMeter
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
from ._site import Site
from ._site_file._errors import ConfigError
from ._site_file._loader import SiteConfig, load_site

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
