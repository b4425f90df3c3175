"""From readings and files to validated 5-minute series and baselines."""

from ._baselines import Doubt, Measurement, StoredMeasurements, read_measurements, spread
from ._days import change_stamps, last_reported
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
    "last_reported",
    "read_loads",
    "read_measurements",
    "spread",
]
