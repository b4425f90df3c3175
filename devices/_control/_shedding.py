"""Which load goes to which stage: sharing out a reduction, comfort limits, and staggered recovery."""

import math
from collections.abc import Collection, Mapping

from .._interfaces import Load, LoadState
from ._requests import EventPolicy

_COMFORT_MARGIN_C = 0.5  # a room must come back this far before its load sheds again


class Shedder:
    """Loads shed in the order given, and recover in the reverse order. Times are monotonic seconds."""

    def __init__(self, loads: Mapping[str, Load], policy: EventPolicy) -> None:
        self.stages = dict.fromkeys(loads, 0)
        self.next_recovery = math.inf
        """When a step of recovery that is waiting falls due."""
        self._loads, self._policy = loads, policy
        self._uncomfortable: set[str] = set()
        self._recovered_at = -math.inf

    def usable(self, states: Mapping[str, LoadState | None]) -> list[str]:
        """The loads that may shed now."""
        names = []
        for name, load in self._loads.items():
            state = states[name]
            if state is not None and not state.manual_override and self._is_comfortable(name, load, state):
                names.append(name)
        return names

    def shed_kw(self, stages: Mapping[str, int] | None = None) -> float:
        stages = self.stages if stages is None else stages
        return sum(self._loads[name].stages_kw[stage - 1] for name, stage in stages.items() if stage)

    def for_level(self, level: int, usable: Collection[str]) -> dict[str, int]:
        """Level 3 is a load's last stage, however many it has."""
        counts = {name: len(self._loads[name].stages_kw) for name in usable}
        return {name: min(count, max(level, count * level // 3)) for name, count in counts.items()}

    def for_reduction(self, reduction_kw: float, usable: Collection[str]) -> dict[str, int]:
        """The first stage of each load, then the second, and so on until the reduction is met."""
        stages: dict[str, int] = {}
        for stage in range(1, max((len(self._loads[name].stages_kw) for name in usable), default=0) + 1):
            for name in usable:
                if stage <= len(self._loads[name].stages_kw) and self.shed_kw(stages) < reduction_kw - 1e-6:
                    stages[name] = stage
        return stages

    def move_towards(self, wanted: Mapping[str, int], usable: Collection[str], now: float) -> None:
        self.next_recovery = math.inf
        for name in reversed(self.stages):
            goal, stage = wanted.get(name, 0), self.stages[name]
            due = self._recovered_at + self._policy.stagger.total_seconds()
            if name not in usable:
                self.stages[name] = 0
            elif goal >= stage:
                self.stages[name] = goal
            else:
                if now >= due - 1e-6:
                    by_stage = self._policy.recover_by_stage and self._policy.stagger
                    self.stages[name], self._recovered_at = stage - 1 if by_stage else goal, now
                if self.stages[name] > goal:
                    self.next_recovery = self._recovered_at + self._policy.stagger.total_seconds()

    def _is_comfortable(self, name: str, load: Load, state: LoadState) -> bool:
        low, high = load.min_temperature_c, load.max_temperature_c
        if low is None and high is None:
            return True
        margin = _COMFORT_MARGIN_C if name in self._uncomfortable else 0.0
        now_c = state.temperature_c
        if (
            now_c is None
            or (low is not None and now_c <= low + margin)
            or (high is not None and now_c >= high - margin)
        ):
            self._uncomfortable.add(name)
            return False
        self._uncomfortable.discard(name)
        return True
