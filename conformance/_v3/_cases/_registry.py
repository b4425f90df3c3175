"""How an OpenADR 3 scenario is declared."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from ..._message import Role
from .._rules import RULE_SETS

_Run = TypeVar("_Run", bound=Callable[[Any], Awaitable[None]])


@dataclass(frozen=True, slots=True)
class Case:
    id: str
    title: str
    role: Role  # that is judged
    service: str
    rules: tuple[int, ...]
    last: bool  # it leaves the peer with other settings
    run: Callable[[Any], Awaitable[None]]

    def rules_in(self, profile: str) -> tuple[int, ...]:
        return tuple(each for each in self.rules if each in RULE_SETS[profile].rules)


CASES: list[Case] = []


def case(role: Role, *rules: int, last: bool = False) -> Callable[[_Run], _Run]:
    """Register a case, for each version that has one of its rules. The first rule gives its service."""

    def register(run: _Run) -> _Run:
        service = next(each.rules[rules[0]].service for each in RULE_SETS.values() if rules[0] in each.rules)
        case_id = f"{role.lower()}.{service}.{run.__name__.replace('_', '-')}"
        CASES.append(Case(case_id, (run.__doc__ or "").rstrip("."), role, service, rules, last, run))
        return run

    return register
