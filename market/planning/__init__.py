"""Peak-reduction planning after Lee and Kim (2018). Solving needs the `analysis` extra.

demand = demand_of_year(read_meter("load.csv"), 2016)
plan = plan_peak(demand, equal_resources(62, total_mw=4259))
"""

from .._solver import Progress
from ._demand import demand_of_year, project_demand
from ._plan import Dispatch, Limit, Plan, plan_peak
from ._plot import plot_plan
from ._resources import Limits, Resource, Window, equal_resources, read_resources
from ._sweep import Variant, sweep

__all__ = [
    "Dispatch",
    "Limit",
    "Limits",
    "Plan",
    "Progress",
    "Resource",
    "Variant",
    "Window",
    "demand_of_year",
    "equal_resources",
    "plan_peak",
    "plot_plan",
    "project_demand",
    "read_resources",
    "sweep",
]
