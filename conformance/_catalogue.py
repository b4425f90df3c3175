"""The suite's contents, for listing."""

from dataclasses import dataclass

from ._cases import cases_for
from ._checks import CHECKS
from ._inspector import SCHEMA, SCHEMA_TITLE
from ._message import BOTH
from ._rules import RULE_SET, RuleSet
from ._settings import PROFILES
from ._v3._cases import cases_for as v3_cases_for
from ._v3._checks import CHECKS as V3_CHECKS
from ._v3._rules import RULE_SETS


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
    level: str | None = None
    """In OpenADR 3: must, should, guide or advice. A 2.0 rule has a level for each of its duties."""


def _rule_set(profile: str) -> RuleSet:
    if profile not in PROFILES:
        raise ValueError(f"there is no profile {profile!r}; choose from {', '.join(PROFILES)}")
    return RULE_SETS.get(profile, RULE_SET)


def list_cases(profile: str = "2.0b") -> list[CaseInfo]:
    """Return the scenarios in the order in which they run, and then the message checks.

    2.0a and 2.0b have one list. Raises ValueError for an unknown profile.
    """
    rules = _rule_set(profile).rules
    if profile in RULE_SETS:
        scenarios = [
            (each.id, each.title, each.rules_in(profile), (role,))
            for role in BOTH
            for each in v3_cases_for(role, profile)
        ]
        checks = [
            (each.id, each.title, (each.rule,), each.senders) for each in V3_CHECKS if each.rule in rules
        ]
        return [CaseInfo(id=a, title=b, rules=c, roles=d) for a, b, c, d in (*scenarios, *checks)]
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


def list_rules(profile: str = "2.0b") -> list[RuleInfo]:
    """Return every rule that shows on the wire. Those of OpenADR 3 are model-labelled.

    2.0a and 2.0b have one list. Raises ValueError for an unknown profile.
    """
    rule_set, cases = _rule_set(profile), list_cases(profile)

    def checking(rule: int, role: str) -> tuple[str, ...]:
        return tuple(each.id for each in cases if rule in each.rules and role in each.roles)

    return [
        RuleInfo(
            number=number,
            service=rule.service,
            summary=rule.summary,
            vtn=checking(number, "VTN"),
            ven=checking(number, "VEN"),
            reason=rule_set.unchecked.get(number),
            level=rule.level if profile in RULE_SETS else None,
        )
        for number, rule in rule_set.rules.items()
    ]
