"""Unit commitment as pglib-uc's model description states it, on SciPy: a second opinion on the optimum."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array


def solve(case, gap=0.0):
    """The least cost of an hourly case (decoded JSON), or None if it has no feasible schedule."""
    periods = range(case["time_periods"])
    columns, rows = [], []

    def variables(cost=0.0, low=0.0, high=1.0, whole=False):
        for t in periods:
            columns.append((cost, *(x[t] if isinstance(x, list) else x for x in (low, high)), whole))
        return list(range(len(columns) - len(periods), len(columns)))

    def row(terms, low=-np.inf, high=np.inf):
        rows.append((terms, low, high))

    supply, held = [[] for _ in periods], [[] for _ in periods]
    for unit in case["renewable_generators"].values():
        for t, x in enumerate(variables(0, unit["power_output_minimum"], unit["power_output_maximum"])):
            supply[t].append((x, 1))
    for unit in case["thermal_generators"].values():
        on, above, reserve = _add_unit(unit, periods, variables, row)
        for t in periods:
            supply[t] += [(on[t], unit["power_output_minimum"]), (above[t], 1)]
            held[t].append((reserve[t], 1))
    for t in periods:
        row(supply[t], case["demand"][t], case["demand"][t])
        row(held[t], case["reserves"][t])

    cost, low, high, whole = map(np.array, zip(*columns, strict=True))
    i, j, value = zip(*((i, j, v) for i, (terms, *_) in enumerate(rows) for j, v in terms), strict=True)
    matrix = coo_array((value, (i, j)), shape=(len(rows), len(columns)))
    limits = LinearConstraint(matrix, [r[1] for r in rows], [r[2] for r in rows])
    return milp(
        cost, constraints=limits, bounds=Bounds(low, high), integrality=whole, options={"mip_rel_gap": gap}
    ).fun


def _add_unit(unit, periods, variables, row):
    points, starts, was_on = unit["piecewise_production"], unit["startup"], unit["unit_on_t0"]
    low, high = unit["power_output_minimum"], unit["power_output_maximum"]
    on = variables(points[0]["cost"], low=unit["must_run"], whole=True)
    start, stop = variables(whole=True), variables(whole=True)
    above, reserve = variables(high=np.inf), variables(high=np.inf)
    weights = [variables(point["cost"] - points[0]["cost"]) for point in points]
    kinds = [variables(step["cost"], whole=True) for step in starts]
    initial = was_on * (unit["power_output_t0"] - low)
    lost_starting, lost_stopping = (max(high - unit[f"ramp_{x}_limit"], 0) for x in ("startup", "shutdown"))
    side = "up" if was_on else "down"
    row([(stop[0], lost_stopping)], high=was_on * (high - low) - initial)
    for t in periods:
        if t < unit[f"time_{side}_minimum"] - unit[f"time_{side}_t0"]:
            row([(on[t], 1)], was_on, was_on)
        carried = 0 if t else was_on
        row([(on[t], 1), (start[t], -1), (stop[t], 1), *([(on[t - 1], -1)] if t else [])], carried, carried)
        row([(v, 1) for v in start[max(t + 1 - unit["time_up_minimum"], 0) : t + 1]] + [(on[t], -1)], high=0)
        row([(w, 1) for w in stop[max(t + 1 - unit["time_down_minimum"], 0) : t + 1]] + [(on[t], 1)], high=1)
        row([(kind[t], 1) for kind in kinds] + [(start[t], -1)], 0, 0)
        for kind, step, colder in zip(kinds, starts, starts[1:], strict=False):
            stops = [(stop[t - ago], -1) for ago in range(step["lag"], colder["lag"]) if ago <= t]
            row([(kind[t], 1), *stops], high=int(not was_on and unit["time_down_t0"] + t < colder["lag"]))
        room = [(above[t], 1), (reserve[t], 1), (on[t], low - high)]
        row([*room, (start[t], lost_starting)], high=0)
        if t + 1 in periods:
            row([*room, (stop[t + 1], lost_stopping)], high=0)
        before, known = ([(above[t - 1], -1)], 0) if t else ([], initial)
        row([(above[t], 1), (reserve[t], 1), *before], high=unit["ramp_up_limit"] + known)
        row([(above[t], 1), *before], low=known - unit["ramp_down_limit"])
        row([(w[t], p["mw"] - low) for w, p in zip(weights, points, strict=True)] + [(above[t], -1)], 0, 0)
        row([(w[t], 1) for w in weights] + [(on[t], -1)], 0, 0)
    return on, above, reserve
