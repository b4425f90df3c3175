"""What a run found."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from ._json_message import JsonMessage
from ._message import Message
from ._rules import RULE_SET, RuleSet
from ._xml import Node

Outcome = Literal["pass", "fail", "skip"]


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One kind of broken requirement, as it first occurred, and the `count` of its occurrences.

    Only the `level` "must" fails a case by default. `message` is a number in the transcript.
    """

    rules: tuple[int, ...]
    level: str
    text: str
    message: int | None = None
    payload: str = ""
    path: str = ""
    count: int = 1
    _node: Node | None = None

    def __str__(self) -> str:
        where = (
            f" [message {self.message}{', ' + self.payload if self.payload else ''}]" if self.message else ""
        )
        return self.text + where


def finding(
    rules: tuple[int, ...], level: str, text: str, message: Message | JsonMessage | None, node: Node | None
) -> Finding:
    if message is not None and not message.number:  # nothing came, so point at what went unanswered
        message, node = message.answers, None
    return Finding(
        rules=rules,
        level=level,
        text="".join(each if each.isprintable() else ascii(each)[1:-1] for each in text),
        message=message.number if message else None,
        payload=message.name if message else "",
        path=node.location if node else "",
        _node=node,
    )


@dataclass(frozen=True, kw_only=True)
class CaseResult:
    """A scenario, or a check on every message (its ID starts with `message.`).

    `covers` are the rules that it tests. `rules` are those that its outcome is about: on a failure, only the
    broken ones. A broken "should" leaves a pass a pass, and is among the findings.
    """

    id: str
    title: str
    outcome: Outcome
    detail: str
    rules: tuple[int, ...]
    covers: tuple[int, ...]
    findings: tuple[Finding, ...] = ()
    seconds: float = 0.0

    @property
    def status(self) -> str:
        """The outcome, with "warn" for a pass that has findings."""
        return "warn" if self.outcome == "pass" and self.findings else self.outcome


@dataclass(frozen=True, kw_only=True)
class Results:
    """A whole run. `rules` maps each rule that it could test to pass, warn, fail or skip.

    `name` is what the peer called itself. `partly_tested` are the skipped rules that held wherever they were
    seen, but have a scenario that could not judge them.
    """

    role: str
    peer: str
    transport: str
    started: datetime
    seconds: float
    cases: tuple[CaseResult, ...]
    rules: dict[int, str]
    name: str = ""
    profile: str = "2.0b"
    partly_tested: tuple[int, ...] = ()
    _messages: tuple[Message | JsonMessage, ...] = ()
    _rule_set: RuleSet = field(default=RULE_SET, repr=False)

    @property
    def passed(self) -> bool:
        """Whether nothing failed and something passed."""
        return not self.count("fail") and bool(self.count("pass"))

    def count(self, outcome: Outcome) -> int:
        """Return the number of cases with this outcome."""
        return sum(each.outcome == outcome for each in self.cases)

    def to_json(self) -> dict[str, Any]:
        """Return what `--json` prints; docs/conformance.md lists the keys."""
        rules, unchecked = self._rule_set.rules, self._rule_set.unchecked
        cited = {each.message for case in self.cases for each in case.findings}
        return {
            "format": 1,
            "role": self.role,
            "peer": self.peer,
            "name": self.name,
            "profile": self.profile,
            "transport": self.transport,
            "started": self.started.isoformat(timespec="seconds"),
            "seconds": round(self.seconds, 1),
            "passed": self.passed,
            "summary": {"pass": 0, "fail": 0, "skip": 0} | Counter(str(each.outcome) for each in self.cases),
            "cases": [_case_json(each) for each in self.cases],
            "rules": [
                {"rule": number, "summary": rules[number].summary, "outcome": outcome}
                for number, outcome in self.rules.items()
            ],
            "unchecked": [{"rule": number, "reason": reason} for number, reason in unchecked.items()],
            "partly_tested": list(self.partly_tested),
            "provenance": self._rule_set.provenance,
            "messages": [
                {"number": each.number, "sender": each.sender, "body": each.raw.decode(errors="replace")}
                for each in self._messages
                if each.number in cited
            ],
        }

    def to_junit(self) -> str:
        """Return JUnit XML, with one test for each case."""
        from ._junit import render

        return render(self)

    def to_html(self) -> str:
        """Return the report as one HTML page that needs no other file."""
        from ._html import render

        return render(self)


def _case_json(case: CaseResult) -> dict[str, Any]:
    return {
        "id": case.id,
        "title": case.title,
        "rules": list(case.rules),
        "covers": list(case.covers),
        "outcome": case.outcome,
        "detail": case.detail,
        "seconds": round(case.seconds, 2),
        "findings": [
            {name: getattr(each, name) for name in ("level", "text", "message", "payload", "path", "count")}
            | {"rules": list(each.rules)}
            for each in case.findings
        ],
    }


def name_rules(rules: tuple[int, ...]) -> str:
    return f"rule{'s' * (len(rules) > 1)} {', '.join(map(str, rules))}" if rules else ""
