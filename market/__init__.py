"""Meter series, baselines, the entry test and settlement."""

from ._adjustment import SameDayAdjustment
from ._baseline import Baseline, BaselinePeriod, baseline, days_read, hours_read
from ._baseline_methods import BaselineMethod, DirectMeasure, LowUsage, OtherDays, XOfY, load_method
from ._calendar import Calendar
from ._event_limits import broken_limits
from ._money import share
from ._plugins import register_rule
from ._presets import preset_names, preset_text, to_table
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
    "DirectMeasure",
    "Line",
    "LowUsage",
    "MeterFile",
    "MeterFileError",
    "MeterSeries",
    "MeterWarning",
    "OtherDays",
    "Payout",
    "RecordList",
    "RegisterFault",
    "Rrmse",
    "Rules",
    "SameDayAdjustment",
    "Statement",
    "XOfY",
    "baseline",
    "broken_limits",
    "csv_text",
    "days_read",
    "delivery_rate",
    "hours_read",
    "inspect_meter",
    "load_method",
    "load_rules",
    "preset_names",
    "preset_text",
    "read_list",
    "read_meter",
    "register_rule",
    "registered_capacity_kw",
    "rrmse",
    "settle_event",
    "settle_month",
    "share",
    "to_table",
]
