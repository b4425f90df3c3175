"""Finding a commitment and proving its gap.

The relaxation of a commitment model is nearly integral. What is left is mostly one question, such as whether
the evening peak needs an eighth large unit. Branching on a single unit does not settle it, for a similar unit
steps in; branching on *how many* units of that size are on does. So:

1. branch a few times on the relaxation, on such counts first, which raises the bound;
2. let HiGHS solve the small model in which only the decisions that those relaxations disagree on are free;
3. repeat with more branches, and at last give HiGHS the whole model and the best schedule so far.

On the RTS-GMLC cases this ends in the first round, before HiGHS alone has finished its cuts at the root.
"""

import heapq
import itertools
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from .._solver import (
    OUT_OF_TIME,
    Floats,
    InfeasibleError,
    Model,
    OnProgress,
    Progress,
    Relaxation,
    Solution,
    SolveError,
    relative_gap,
)
from ._pricing import Balance

_BRANCHES_BY_ROUND = (5, 15, 40)
_RELAXATIONS_COMPARED = 6
_NODES_IN_A_SMALL_MODEL = 200
_FEW_DECISIONS = 300
_SIMILAR_SIZE = 0.9
_COUNT_PREFERENCE = 4.0
_WHOLE = 1e-6


@dataclass(frozen=True, slots=True)
class Decisions:
    """What can be branched on: a row for each unit, then one for each count; a column a period."""

    variables: NDArray[np.int64]
    weights: Floats
    units: int


def add_decisions(model: Model, switched: Sequence[tuple[float, list[int]]]) -> Decisions:
    """Add a count of the units that are on, for each period and each class of size."""
    rows, weights = [on for _, on in switched], [size + 1e-3 for size, _ in switched]
    classes: list[tuple[float, list[list[int]]]] = []
    for size, on in sorted(switched, key=lambda unit: -unit[0]):
        if not classes or size < classes[-1][0] * _SIMILAR_SIZE:
            classes.append((size, []))
        classes[-1][1].append(on)
    for size, members in classes:
        if len(members) > 1:
            rows.append([])
            weights.append(size * _COUNT_PREFERENCE)
            for period in zip(*members, strict=True):
                rows[-1].append(model.variable(upper=len(members), integer=True))
                model.equation([(rows[-1][-1], -1), *((on, 1) for on in period)], 0)
    return Decisions(np.array(rows, dtype=np.int64), np.array(weights), len(switched))


@dataclass(order=True, slots=True)
class _Node:
    bound: float
    number: int
    lower: Floats = field(compare=False)
    upper: Floats = field(compare=False)
    values: Floats = field(compare=False)
    branch: int = field(compare=False)


class Search:
    def __init__(
        self, model: Model, decisions: Decisions, balances: Sequence[Balance], fixed: Mapping[int, float]
    ) -> None:
        self._model, self._decisions, self._fixed = model, decisions, fixed
        self._energy_rows = [balance.energy for balance in balances]
        self._open: list[_Node] = []
        self._numbers = itertools.count()
        self._best: Solution | None = None
        self._bound = -math.inf
        self._gap, self._deadline = 0.0, math.inf
        self._progress: OnProgress | None = None

    def run(self, gap: float, deadline: float, progress: OnProgress | None) -> Solution:
        self._gap, self._deadline, self._progress = gap, deadline, progress
        if not self._decisions.units:
            return self._model.solve(fixed=self._fixed, time_limit=self._time_left)
        with suppress(SolveError):  # out of time, or numerical trouble that the whole model may not have
            if self._decisions.variables.size <= _FEW_DECISIONS:
                # The optimum is cheap: take it.
                self._solve_whole(gap=0.0, node_limit=_NODES_IN_A_SMALL_MODEL)
            if not self._is_finished:
                self._branch_and_improve()
        if self._bound == math.inf:
            raise InfeasibleError("the limits contradict each other")
        if not self._is_finished and self._time_left > 0:
            self._solve_whole(gap=gap, good_enough=self._bound_within_gap)
        if self._best is None:
            raise SolveError(OUT_OF_TIME)
        return replace(self._best, bound=self._bound)

    @property
    def _time_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def _is_finished(self) -> bool:
        return self._best is not None and relative_gap(self._best.objective, self._bound) <= self._gap + 1e-9

    @property
    def _bound_within_gap(self) -> float | None:
        if self._bound == -math.inf:
            return None
        return self._bound / (1 - self._gap if self._bound > 0 else 1 + self._gap)

    def _branch_and_improve(self) -> None:
        variables = self._decisions.variables.ravel()
        relaxation = Relaxation(self._model, variables.tolist(), self._fixed)
        lower, upper = (
            np.array(side, dtype=float)[variables] for side in (self._model.lower, self._model.upper)
        )
        self._explore(relaxation, [(lower, upper)])
        for branches in _BRANCHES_BY_ROUND:
            for _ in range(branches):
                if self._is_finished or not self._open:
                    return
                node = heapq.heappop(self._open)
                below, above = node.upper.copy(), node.lower.copy()
                below[node.branch] = math.floor(node.values.flat[node.branch])
                above[node.branch] = below[node.branch] + 1
                self._explore(relaxation, [(node.lower, below), (above, node.upper)])
            if self._open and not self._is_finished:
                self._solve_disagreements()

    def _explore(self, relaxation: Relaxation, children: list[tuple[Floats, Floats]]) -> None:
        for lower, upper in children:
            try:
                relaxed = relaxation.solve(lower, upper, time_limit=self._time_left)
            except InfeasibleError:
                continue
            values = relaxed.values[self._decisions.variables]
            fractions = np.abs(values - values.round())
            fractions[fractions < _WHOLE] = 0
            if not fractions.any():
                self._keep_if_better(relaxed)
                continue
            # The decision with the most money behind it: its fraction, times its MW, times the price.
            stakes = (
                fractions
                * self._decisions.weights[:, None]
                * (np.abs(relaxed.duals[self._energy_rows]) + 1e-3)
            )
            node = _Node(relaxed.objective, next(self._numbers), lower, upper, values, int(stakes.argmax()))
            heapq.heappush(self._open, node)
        best = self._best.objective if self._best else math.inf
        self._bound = max(self._bound, min(self._open[0].bound, best) if self._open else best)
        self._report_progress()

    def _solve_disagreements(self) -> None:
        units = self._decisions.units
        on = self._decisions.variables[:units]
        views = [node.values[:units] for node in heapq.nsmallest(_RELAXATIONS_COMPARED, self._open)]
        if self._best is not None:
            views.append(self._best.values[on])
        free = (np.max(views, axis=0) > _WHOLE) & (np.min(views, axis=0) < 1 - _WHOLE)
        free[:, 1:] |= free[:, :-1].copy()  # let each start and stop move by a period
        free[:, :-1] |= free[:, 1:].copy()
        agreed = dict(zip(on[~free].tolist(), views[0][~free].round().tolist(), strict=True))
        with suppress(SolveError):
            found = self._model.solve(
                gap=self._gap / 5,
                time_limit=self._time_left,
                node_limit=_NODES_IN_A_SMALL_MODEL,
                fixed={**self._fixed, **agreed},
                good_enough=self._bound_within_gap,
                progress=lambda state: self._report_progress(state.best),
            )
            self._keep_if_better(found)
        self._report_progress()

    def _solve_whole(
        self, *, gap: float, node_limit: int | None = None, good_enough: float | None = None
    ) -> None:
        try:
            found = self._model.solve(
                gap=gap,
                node_limit=node_limit,
                time_limit=self._time_left,
                fixed=self._fixed,
                start=self._best.values if self._best else None,
                good_enough=good_enough,
                progress=lambda state: self._report_progress(state.best, state.bound),
            )
        except SolveError:
            if self._best is None:
                raise
        else:
            self._keep_if_better(found)
            self._bound = max(self._bound, found.bound)

    def _keep_if_better(self, found: Solution) -> None:
        if self._best is None or found.objective < self._best.objective:
            self._best = found

    def _report_progress(self, best: float | None = None, bound: float | None = None) -> None:
        if self._progress is not None:
            kept = self._best.objective if self._best else None
            bests = [value for value in (best, kept) if value is not None]
            bounds = [value for value in (bound, self._bound) if value is not None and math.isfinite(value)]
            self._progress(Progress(best=min(bests, default=None), bound=max(bounds, default=None)))
