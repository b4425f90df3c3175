"""Meter series, baselines, the entry test and settlement."""

from ._baseline import Baseline, BaselinePeriod, SameDayAdjustment, baseline
from ._calendar import Calendar
from ._methods import BaselineMethod, XOfY, load_method
from ._presets import preset_names, preset_text
from ._rrmse import Rrmse, rrmse
from ._series import MeterSeries

__all__ = [
    "Baseline",
    "BaselineMethod",
    "BaselinePeriod",
    "Calendar",
    "MeterSeries",
    "Rrmse",
    "SameDayAdjustment",
    "XOfY",
    "baseline",
    "load_method",
    "preset_names",
    "preset_text",
    "rrmse",
]
