"""The suite's contents, for listing."""

from dataclasses import dataclass

from ._cases import cases_for
from ._checks import CHECKS
from ._inspector import SCHEMA, SCHEMA_TITLE
from ._message import BOTH
from ._rules import RULES, UNCHECKED


@dataclass(frozen=True, kw_only=True)
class CaseInfo:
    """A scenario or a message check, and the roles ("VTN", "VEN") that it judges."""

    id: str
    title: str
    rules: tuple[int, ...]
    roles: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class RuleInfo:
    """A rule, the IDs of the cases that check it in each role, and if there are none, the reason."""

    number: int
    service: str
    summary: str
    vtn: tuple[str, ...]
    ven: tuple[str, ...]
    reason: str | None


def list_cases() -> list[CaseInfo]:
    """Return the scenarios in the order in which they run, and then the message checks."""
    return [
        *(
            CaseInfo(id=each.id, title=each.title, rules=each.rules, roles=(role,))
            for role in BOTH
            for each in cases_for(role)
        ),
        CaseInfo(id=SCHEMA, title=SCHEMA_TITLE, rules=(), roles=BOTH),
        *(
            CaseInfo(id=each.id, title=each.title, rules=each.rules, roles=each.senders)
            for each in CHECKS.values()
        ),
    ]


def list_rules() -> list[RuleInfo]:
    """Return every rule of the 2.0 profiles that shows on the wire."""
    cases = list_cases()

    def checking(rule: int, role: str) -> tuple[str, ...]:
        return tuple(each.id for each in cases if rule in each.rules and role in each.roles)

    return [
        RuleInfo(
            number=number,
            service=rule.service,
            summary=rule.summary,
            vtn=checking(number, "VTN"),
            ven=checking(number, "VEN"),
            reason=UNCHECKED.get(number),
        )
        for number, rule in RULES.items()
    ]
