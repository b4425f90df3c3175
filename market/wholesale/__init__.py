"""The two-settlement wholesale market of Park and others (2014). Solving needs the `analysis` extra.

case = read_case("day.json")
day_ahead = clear_day_ahead(case)
settlement = settle(case, day_ahead, clear_real_time(case, day_ahead))
"""

from .._solver import Progress, SolveError
from ._bids import Bid, BidKind, Rights, Step
from ._case import Case, read_case
from ._day_ahead import DayAhead, clear_day_ahead
from ._real_time import Dispatch, clear_real_time, dispatch_interval
from ._scaling import bid_scales
from ._settlement import Account, Item, Line, Settlement, settle

__all__ = [
    "Account",
    "Bid",
    "BidKind",
    "Case",
    "DayAhead",
    "Dispatch",
    "Item",
    "Line",
    "Progress",
    "Rights",
    "Settlement",
    "SolveError",
    "Step",
    "bid_scales",
    "clear_day_ahead",
    "clear_real_time",
    "dispatch_interval",
    "read_case",
    "settle",
]
