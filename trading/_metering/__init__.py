"""From readings and files to validated 5-minute series and baselines."""

from ._baselines import Doubt, Measurement, StoredMeasurements, read_measurements, spread
from ._calls import read_called_days
from ._days import change_stamps, last_reported, request_backfill
from ._ingest import intake_lag
from ._loads import Loads, Quality, Source, StoredLoads, read_loads

__all__ = [
    "Doubt",
    "Loads",
    "Measurement",
    "Quality",
    "Source",
    "StoredLoads",
    "StoredMeasurements",
    "change_stamps",
    "intake_lag",
    "last_reported",
    "read_called_days",
    "read_loads",
    "read_measurements",
    "request_backfill",
    "spread",
]
