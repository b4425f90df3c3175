"""Linear and mixed-integer models on HiGHS: the one place that knows the solver's interface."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Terms = Iterable[tuple[int, float]]  # (variable, coefficient); a variable may repeat

INFINITY = math.inf
OUT_OF_TIME = "the time limit passed before any solution was found: raise it"


class SolveError(RuntimeError):
    """The solver stopped without any solution: it ran out of time, or was told to stop."""


class InfeasibleError(SolveError):
    """The model is proven to have no solution."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Progress:
    """Where a search stands. An exception raised by the function that receives it ends the search."""

    best: float | None
    """The objective of the best solution so far."""
    bound: float | None
    """No solution is better than this."""

    @property
    def gap(self) -> float | None:
        """How far `best` may be from the optimum, as a fraction of `best`."""
        if self.best is None or self.bound is None:
            return None
        return relative_gap(self.best, self.bound)


OnProgress = Callable[[Progress], None]


def relative_gap(best: float, bound: float) -> float:
    return max(best - bound, 0.0) / max(abs(best), 1e-9)


@dataclass(frozen=True, slots=True)
class Solution:
    values: Floats
    objective: float
    bound: float
    duals: Floats  # by row; meaningful for linear programs only


class Model:
    """A minimisation, built row by row. Variables and rows are their indices."""

    def __init__(self) -> None:
        self.cost: list[float] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integers: list[int] = []
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self._starts = [0]
        self._columns: list[int] = []
        self._coefficients: list[float] = []

    def variable(
        self, *, cost: float = 0.0, lower: float = 0.0, upper: float = INFINITY, integer: bool = False
    ) -> int:
        index = len(self.cost)
        self.cost.append(cost)
        self.lower.append(lower)
        self.upper.append(upper)
        if integer:
            self.integers.append(index)
        return index

    def row(self, terms: Terms, *, lower: float = -INFINITY, upper: float = INFINITY) -> int:
        merged: dict[int, float] = {}
        for variable, coefficient in terms:
            merged[variable] = merged.get(variable, 0.0) + coefficient
        for variable, coefficient in merged.items():
            if abs(coefficient) > 1e-9:
                self._columns.append(variable)
                self._coefficients.append(coefficient)
        self._starts.append(len(self._columns))
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return len(self.row_lower) - 1

    def equation(self, terms: Terms, value: float) -> int:
        return self.row(terms, lower=value, upper=value)

    def solve(
        self,
        *,
        gap: float = 0.0,
        absolute_gap: float = 0.0,
        time_limit: float = INFINITY,
        node_limit: int | None = None,
        relax: bool = False,
        fixed: Mapping[int, float] | None = None,
        start: Floats | None = None,
        good_enough: float | None = None,
        progress: OnProgress | None = None,
    ) -> Solution:
        """Return the best solution found within `time_limit` seconds.

        `relax` drops integrality, `fixed` pins variables for this solve only, `start` is a known solution,
        and the search ends at any objective of `good_enough` or less. HiGHS releases the GIL while it runs.
        """
        import highspy

        integral = bool(self.integers) and not relax
        settings: dict[str, float] = {
            "mip_rel_gap": gap,
            "mip_abs_gap": max(absolute_gap, 1e-9),
            "time_limit": max(time_limit, 0.0),
        }
        if good_enough is not None and integral:
            settings["objective_target"] = good_enough
        if node_limit is not None:
            settings["mip_max_nodes"] = node_limit
        highs = _load(self._program(integral, fixed or {}), settings)
        if start is not None and integral:
            known = highspy.HighsSolution()
            known.col_value = start
            highs.setSolution(known)
        _run(highs, progress)
        return _solution(highs, integral)

    def _program(self, integral: bool, fixed: Mapping[int, float]) -> Any:
        import highspy

        lower, upper = np.array(self.lower, dtype=float), np.array(self.upper, dtype=float)
        lower[list(fixed)] = upper[list(fixed)] = list(fixed.values())
        program = highspy.HighsLp()
        program.num_col_, program.num_row_ = len(self.cost), len(self.row_lower)
        program.col_cost_, program.col_lower_, program.col_upper_ = np.array(self.cost), lower, upper
        program.row_lower_, program.row_upper_ = np.array(self.row_lower), np.array(self.row_upper)
        matrix = program.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = self._starts, self._columns, self._coefficients
        if integral:
            kinds = [highspy.HighsVarType.kContinuous] * len(self.cost)
            for index in self.integers:
                kinds[index] = highspy.HighsVarType.kInteger
            program.integrality_ = kinds
        return program


class Relaxation:
    """A model's linear relaxation, solved again from its last basis as the bounds of `variables` change."""

    def __init__(self, model: Model, variables: Sequence[int], fixed: Mapping[int, float]) -> None:
        self._variables = np.array(variables, dtype=np.int32)
        # Devex pricing: the default's edge weights cost more to set up than a short re-solve takes.
        self._highs = _load(model._program(False, fixed), {"simplex_dual_edge_weight_strategy": 1})

    def solve(self, lower: Floats, upper: Floats, *, time_limit: float = INFINITY) -> Solution:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(time_limit, 0.0))  # its clock runs on
        highs.changeColsBounds(len(self._variables), self._variables, lower, upper)
        highs.run()
        return _solution(highs, False)


def _load(program: Any, settings: Mapping[str, float]) -> Any:
    import highspy

    highs = highspy.Highs()
    common = {"output_flag": False, "threads": 1, "mip_heuristic_run_feasibility_jump": False}
    for name, value in {**common, **settings}.items():
        highs.setOptionValue(name, value)
    if highs.passModel(program) == highspy.HighsStatus.kError:
        raise SolveError("the solver refused the model: a figure in the input is too large")
    return highs


def _solution(highs: Any, integral: bool) -> Solution:
    import highspy

    status, info, kinds = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    if status in (kinds.kInfeasible, kinds.kUnboundedOrInfeasible):
        raise InfeasibleError("the limits contradict each other")
    feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    if not (status == kinds.kOptimal or (integral and feasible)):
        if status == kinds.kTimeLimit:
            raise SolveError(OUT_OF_TIME)
        raise SolveError(f"the solver stopped without a solution: {highs.modelStatusToString(status)}")
    found = highs.getSolution()
    objective = info.objective_function_value
    bound = min(info.mip_dual_bound, objective) if integral else objective
    return Solution(np.array(found.col_value), objective, bound, np.array(found.row_dual))


def _run(highs: Any, progress: OnProgress | None) -> None:
    """Run the solver. Python sees Ctrl-C only while Python code runs, so there is always a callback."""
    failures: list[BaseException] = []
    last_told = -1.0

    def check(event: Any) -> None:
        nonlocal last_told
        try:
            state = event.data_out
            if progress is not None and not failures and state.running_time - last_told >= 0.25:
                last_told = state.running_time
                progress(Progress(best=_finite(state.mip_primal_bound), bound=_finite(state.mip_dual_bound)))
        except BaseException as error:  # raised again below, once the solver has unwound
            failures.append(error)
        if failures:
            event.data_in.user_interrupt = True

    highs.cbMipInterrupt.subscribe(check)
    highs.run()
    if failures:
        raise failures[0]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
