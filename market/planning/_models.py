"""The planner's linear and integer programs: flows through the networks of schedules."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._series import Floats
from .._solver import InfeasibleError, Model, OnProgress, Solution
from ._network import Network, Schedule, Year, build_network, schedule_of, split_flow
from ._resources import Limits, Resource

Sum = list[tuple[int, float]]


def tolerance_mw(year: Year) -> float:
    """Peaks that differ by less than this are equal."""
    return max(abs(float(year.mw.max())), 1e-3) * 1e-10


def load_after(year: Year, resources: Sequence[Resource], schedules: Sequence[Schedule]) -> Floats:
    load = year.mw.copy()
    for resource, schedule in zip(resources, schedules, strict=True):
        for start, hours in schedule:
            load[start : start + hours] -= resource.capacity_mw
    return load


def lower_bound(year: Year, resources: Sequence[Resource]) -> float:
    """The lowest peak if the resources were divisible at will. It decides which hours can matter."""
    pools: dict[Limits, float] = {}
    for resource in resources:
        pools[resource.limits] = pools.get(resource.limits, 0.0) + resource.capacity_mw
    # Two bounds that need no solver keep the program small: each hour's capacity, and the year's energy.
    highest = np.sort(year.mw[np.isfinite(year.mw)])[::-1]
    energy = sum(mw * limits.max_hours for limits, mw in pools.items())
    floor = max(
        float((year.mw - sum(mw * year.allowed(limits) for limits, mw in pools.items())).max()),
        float(((highest.cumsum() - energy) / np.arange(1, len(highest) + 1)).max()),
    )
    hot = year.mw > floor
    unit_mw = sum(pools.values())
    model = Model()
    excess = model.variable(cost=1)
    cover: dict[int, Sum] = {hour: [(excess, 1.0)] for hour in np.flatnonzero(hot).tolist()}
    for limits, mw in pools.items():
        _add_flow(model, build_network(year, limits, hot), mw / unit_mw, 1.0, cover, integer=False)
    for hour, terms in cover.items():
        model.row(terms, lower=(year.mw[hour] - floor) / unit_mw)
    return floor + max(model.solve().objective, 0.0) * unit_mw


def _add_flow(
    model: Model, network: Network, units: float, size: float, cover: dict[int, Sum], *, integer: bool
) -> list[int]:
    flow = [model.variable(upper=units, integer=integer) for _ in network.arcs]
    at_node: list[Sum] = [[] for _ in range(network.sink + 1)]
    for arc, variable in zip(network.arcs, flow, strict=True):
        at_node[arc.tail].append((variable, 1))
        at_node[arc.head].append((variable, -1))
        for hour in range(arc.start, arc.start + arc.hours):
            if hour in cover:
                cover[hour].append((variable, size))
    for node, terms in enumerate(at_node[:-1]):
        model.equation(terms, 0 if node else units)
    model.row(zip(flow, (arc.hours for arc in network.arcs), strict=True), upper=units * network.max_hours)
    return flow


@dataclass(frozen=True, slots=True)
class SolvedSchedules:
    schedules: list[Schedule]
    bound: float  # on the peak or on the hours, whichever was minimised


class Program:
    """An integer program for the hours above `level`, with one flow for each set of like resources.

    A flow pools its resources' yearly hours. That is a relaxation, but nearly every solution can be shared
    out within the limit, and is then optimal. If one cannot, we solve again on networks that count hours.
    """

    def __init__(self, year: Year, resources: Sequence[Resource], level: float, deadline: float) -> None:
        self._year, self._level, self._deadline = year, level, deadline
        self._count = len(resources)
        self._hot = year.mw > level + tolerance_mw(year)
        self._sets: dict[tuple[float, Limits], list[int]] = {}
        for index, resource in enumerate(resources):
            self._sets.setdefault((resource.capacity_mw, resource.limits), []).append(index)
        self._unit_mw = max(resource.capacity_mw for resource in resources)
        self._one_size = all(resource.capacity_mw == self._unit_mw for resource in resources)
        self._networks = {limits: build_network(year, limits, self._hot) for _, limits in self._sets}

    @property
    def size(self) -> int:
        return sum(len(self._networks[limits].arcs) for _, limits in self._sets)

    def fewest_hours(self, *, node_limit: int | None = None) -> SolvedSchedules | None:
        """Hold the load to the level with the fewest dispatched hours. None if that cannot be done."""
        return self._solve(None, 0.0, node_limit, None)

    def lowest_peak(
        self, *, below: float, gap_mw: float, progress: OnProgress | None
    ) -> SolvedSchedules | None:
        """The lowest peak from the level up to `below`, to within `gap_mw`. None if there is none."""
        return self._solve(below, gap_mw, None, progress)

    def _solve(
        self, below: float | None, gap_mw: float, node_limit: int | None, progress: OnProgress | None
    ) -> SolvedSchedules | None:
        networks = {key: self._networks[key[1]] for key in self._sets}
        while True:
            model, flows = self._model(networks, below)
            try:
                solution = model.solve(
                    absolute_gap=gap_mw,
                    time_limit=self._deadline - time.monotonic(),
                    node_limit=node_limit,
                    progress=progress,
                )
            except InfeasibleError:
                return None
            schedules: list[Schedule] = [[] for _ in range(self._count)]
            shared_out = True
            for key, members in self._sets.items():
                paths = split_flow(networks[key], _whole_units(solution, flows[key]), len(members))
                if paths is None:
                    networks[key] = build_network(self._year, key[1], self._hot, count_hours=True)
                    shared_out = False
                for index, path in zip(members, reversed(paths or []), strict=False):
                    schedules[index] = schedule_of(path)
            if shared_out:
                return SolvedSchedules(schedules, solution.bound)

    def _model(
        self, networks: dict[tuple[float, Limits], Network], below: float | None
    ) -> tuple[Model, dict[tuple[float, Limits], list[int]]]:
        model, unit_mw = Model(), self._unit_mw
        cover: dict[int, Sum] = {hour: [] for hour in np.flatnonzero(self._hot).tolist()}
        excess = model.variable(upper=0 if below is None else (below - self._level) / unit_mw, cost=unit_mw)
        # A constant, so that the objective is the peak.
        model.variable(lower=1, upper=1, cost=0 if below is None else self._level)
        flows = {}
        for key, members in self._sets.items():
            flows[key] = _add_flow(model, networks[key], len(members), key[0] / unit_mw, cover, integer=True)
            if below is None:
                for arc, variable in zip(networks[key].arcs, flows[key], strict=True):
                    model.cost[variable] = arc.hours
        for hour, terms in cover.items():
            needed = (self._year.mw[hour] - self._level - tolerance_mw(self._year)) / unit_mw
            model.row(
                [*terms, (excess, 1)], lower=math.ceil(needed) if self._one_size and below is None else needed
            )
        return model, flows


def _whole_units(solution: Solution, variables: list[int]) -> list[int]:
    return [round(value) for value in solution.values[variables].tolist()]
