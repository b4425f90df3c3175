"""Turns findings into the outcomes of cases and rules, for any version of OpenADR."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from ._results import CaseResult, Finding, name_rules
from ._rules import RuleSet
from ._settings import Settings

Progress = Callable[[CaseResult], object]
_VARYING = re.compile(r"[0-9a-f]{8,}|\d+")  # IDs, positions and times


def group_by_kind(findings: Iterable[Finding]) -> list[Finding]:
    """Return the first finding of each kind, with the kind's count, so that a frequent one hides no other."""
    kinds: dict[object, Finding] = {}
    for each in findings:
        kind = each.rules, each.level, each.payload, _VARYING.sub("", f"{each.path} {each.text}")
        first = kinds.get(kind)
        kinds[kind] = replace(first, count=first.count + 1) if first else each
    return list(kinds.values())


def check_selection(
    settings: Settings, rule_set: RuleSet, role: str, cases: Sequence[str], testable: set[int]
) -> None:
    """Raise ValueError if the settings choose a rule, service or case that this run does not have."""
    for rule in settings.rules:
        if rule not in rule_set.rules or rule in rule_set.unchecked:
            reason = rule_set.unchecked.get(rule, "It is not of this profile, or does not show on the wire.")
            raise ValueError(f"rule {rule} is not checked. {reason}")
    for service in settings.services:
        if service not in rule_set.services:
            raise ValueError(f"there is no service {service!r}; choose from {', '.join(rule_set.services)}")
    for pattern in settings.cases:
        if not fnmatch.filter(cases, pattern):
            raise ValueError(
                f"no case for a {role} matches {pattern!r}; `negawatt conformance cases` lists them"
            )
    if settings.rules and not (settings.cases or settings.services or set(settings.rules) & testable):
        raise ValueError(f"the suite does not check {name_rules(settings.rules)} on a {role}")


class Scorecard:
    """The results of one run so far, and the choice of what it runs."""

    def __init__(self, settings: Settings, rule_set: RuleSet, on_result: Progress | None) -> None:
        self._settings = settings
        self._rules = rule_set.rules
        self._on_result = on_result
        self._judged: set[int] = set()
        self.results: list[CaseResult] = []

    def is_selected(self, case_id: str, service: str | None, rules: Sequence[int]) -> bool:
        chosen = self._settings
        services = {service} if service else {self._rules[each].service for each in rules} or {"general"}
        return (
            not (chosen.rules or chosen.services or chosen.cases)
            or bool(services & set(chosen.services) or set(rules) & set(chosen.rules))
            or any(fnmatch.fnmatch(case_id, each) for each in chosen.cases)
        )

    def services_to_feed(self, checks: Iterable[tuple[str, Sequence[int]]]) -> set[str]:
        """Return the services of the chosen message checks, whose scenarios must run to give them traffic."""
        chosen = self._settings
        return {
            self._rules[rule].service
            for check_id, rules in checks
            for rule in rules
            if rule in chosen.rules or any(fnmatch.fnmatch(check_id, each) for each in chosen.cases)
        }

    def add_case(
        self,
        case_id: str,
        title: str,
        covers: tuple[int, ...],
        findings: Sequence[Finding] = (),
        *,
        judged: Iterable[int] = (),
        skipped: str = "",
        error: str = "",
        seconds: float = 0,
        passed: str = "",
    ) -> None:
        """Record a case. `judged` are the rules that it reached. Each text is the cause of an outcome."""
        kinds = group_by_kind(findings)
        broken = [each for each in kinds if self._is_failure(each)]
        shown = broken or kinds
        more = sum(each.count for each in shown) - 1
        detail = str(shown[0]) + (f" (and {more} more)" if more else "") if shown else ""
        reached = set(judged)
        self._judged |= reached
        rules = covers if skipped else tuple(each for each in covers if each in reached)
        if broken or error:
            rules = tuple(sorted({rule for each in broken for rule in each.rules}))
        elif kinds:
            detail = f"{shown[0].level}: {detail}"
        result = CaseResult(
            id=case_id,
            title=title,
            outcome="fail" if broken or error else "skip" if skipped else "pass",
            detail="; ".join(filter(None, (detail, error or skipped))) or passed,
            rules=rules,
            covers=covers,
            findings=tuple(kinds),
            seconds=seconds,
        )
        self.results.append(result)
        if self._on_result:
            self._on_result(result)

    def add_message_check(
        self, check_id: str, title: str, rules: tuple[int, ...], findings: Sequence[Finding], count: int
    ) -> None:
        """Record a check that judged `count` messages. A fault is recorded whatever was selected."""
        if findings or self.is_selected(check_id, None, rules):
            self.add_case(
                check_id,
                title,
                rules,
                findings,
                judged=rules if count else (),
                passed=f"held in {count} message{'s' * (count > 1)}",
                skipped="" if count else "no message in this run gave it anything to judge",
            )

    def rule_outcomes(self, testable: Iterable[int]) -> dict[int, str]:
        """Return each rule's outcome. It passes only if every scenario of its own could judge it."""
        held = self._judged - self._left_open()
        outcomes = {rule: "pass" if rule in held else "skip" for rule in sorted(testable)}
        findings = [each for result in self.results for each in result.findings]
        for each in sorted(findings, key=self._is_failure):
            outcomes |= dict.fromkeys(each.rules, "fail" if self._is_failure(each) else "warn")
        return outcomes

    def partly_tested(self) -> tuple[int, ...]:
        """Return the rules that held where they were seen, but have a scenario that was left open."""
        outcomes = self.rule_outcomes(self._judged)
        return tuple(rule for rule in sorted(self._judged) if outcomes[rule] == "skip")

    def _left_open(self) -> set[int]:
        return {
            rule
            for each in self.results
            if not each.id.startswith("message.")
            and (each.outcome == "skip" or (each.outcome == "fail" and not each.rules))
            for rule in each.covers
        }

    def _is_failure(self, finding: Finding) -> bool:
        return finding.level == "must" or self._settings.strict
