"""How a scenario is declared."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from .._message import Role
from .._rules import LAST_RULE_OF_2A

_Run = TypeVar("_Run", bound=Callable[[Any], Awaitable[None]])

HTTP = ("pull", "push")
ONLY_A, A_AND_B = ("2.0a",), ("2.0a", "2.0b")
ANY_TRANSPORT = (*HTTP, "xmpp")
NO_SIGNED_PROFILE_A = "2.0a has no signatures, so a VTN that demands them may refuse it; run without --sign"


@dataclass(frozen=True, slots=True)
class Case:
    id: str
    title: str
    role: Role  # that is judged
    service: str
    rules: tuple[int, ...]
    transports: tuple[str, ...]
    profiles: tuple[str, ...]
    last: bool  # it may leave the VEN unregistered
    run: Callable[[Any], Awaitable[None]]

    def rules_in(self, profile: str) -> tuple[int, ...]:
        return tuple(each for each in self.rules if profile != "2.0a" or each <= LAST_RULE_OF_2A)


CASES: dict[str, Case] = {}


def case(
    roles: Role | tuple[Role, ...],
    service: str,
    *rules: int,
    over: tuple[str, ...] = ANY_TRANSPORT,
    profiles: tuple[str, ...] = ("2.0b",),
    last: bool = False,
) -> Callable[[_Run], _Run]:
    """Register a case. The function's name ends its ID, and the docstring's first line is its title.

    It judges each of its rules in one place, so that a rule and a case together name one check.
    """

    def register(run: _Run) -> _Run:
        for role in (roles,) if isinstance(roles, Role) else roles:
            case_id = f"{role.lower()}.{service}.{run.__name__.replace('_', '-')}"
            title = (run.__doc__ or "").partition("\n")[0].rstrip(".")
            CASES[case_id] = Case(case_id, title, role, service, rules, over, profiles, last, run)
        return run

    return register
