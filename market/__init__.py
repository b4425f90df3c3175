"""Meter series, baselines, the entry test and settlement."""

from ._baseline import Baseline, BaselinePeriod, SameDayAdjustment, baseline
from ._baseline_methods import BaselineMethod, XOfY, load_method
from ._calendar import Calendar
from ._money import share
from ._presets import preset_names, preset_text
from ._reader import (
    MeterFile,
    MeterFileError,
    MeterWarning,
    RecordList,
    RegisterFault,
    inspect_meter,
    read_list,
    read_meter,
)
from ._rrmse import Rrmse, rrmse
from ._rules import Rules, load_rules
from ._series import MeterSeries
from ._settle_event import settle_event
from ._settle_month import registered_capacity_kw, settle_month
from ._statement import Contract, Delivery, Line, Payout, Statement, csv_text, delivery_rate

__all__ = [
    "Baseline",
    "BaselineMethod",
    "BaselinePeriod",
    "Calendar",
    "Contract",
    "Delivery",
    "Line",
    "MeterFile",
    "MeterFileError",
    "MeterSeries",
    "MeterWarning",
    "Payout",
    "RecordList",
    "RegisterFault",
    "Rrmse",
    "Rules",
    "SameDayAdjustment",
    "Statement",
    "XOfY",
    "baseline",
    "csv_text",
    "delivery_rate",
    "inspect_meter",
    "load_method",
    "load_rules",
    "preset_names",
    "preset_text",
    "read_list",
    "read_meter",
    "registered_capacity_kw",
    "rrmse",
    "settle_event",
    "settle_month",
    "share",
]
