"""Results as one HTML file that needs nothing else, and runs no script."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import jinja2
from lxml import etree

from ._json_message import Json, JsonMessage, parse_json
from ._message import Message
from ._results import CaseResult, Finding, Results, name_rules
from ._xml import Element

_CONTEXT_LINES = 5
_MAX_LINES = 400
_MAX_CITED_MESSAGES = 2  # messages shown for one case


@dataclass(frozen=True)
class _Line:
    text: str
    marked: bool = False


@dataclass(frozen=True)
class _CitedMessage:
    message: Message | JsonMessage
    findings: list[Finding]
    excerpt: list[_Line]
    whole: list[_Line]
    request: list[_Line]


def _lines(element: Element, marked: list[Element], depth: int = 0, inside: bool = False) -> Iterator[_Line]:
    """The element, indented afresh, with the peer's own prefixes and without namespace declarations."""
    name = f"{element.prefix + ':' if element.prefix else ''}{etree.QName(element).localname}"
    attributes = "".join(
        f' {etree.QName(key).localname}="{value!s}"' for key, value in element.attrib.items()
    )
    children = list(element.iterchildren("*"))
    own = any(each is element for each in marked)
    indent, text = "  " * depth, (element.text or "").strip()
    if not children:
        text = text if len(text) < 200 else text[:200] + "…"
        yield _Line(f"{indent}<{name}{attributes}" + (f">{text}</{name}>" if text else "/>"), own or inside)
        return
    yield _Line(f"{indent}<{name}{attributes}>", own or inside)
    small = own and sum(1 for _ in element.iter()) <= 2 * _CONTEXT_LINES  # a large one is marked by its tags
    for child in children:
        yield from _lines(child, marked, depth + 1, inside or small)
    yield _Line(f"{indent}</{name}>", own or inside)


def _listing(message: Message | None, marked: list[Element]) -> list[_Line]:
    if message is None:
        return []
    if message.root is None:
        return [_Line(each) for each in message.raw[:4000].decode(errors="replace").splitlines()]
    return list(_lines(message.root, marked))


def _json_lines(value: Json, marked: set[str], path: str = "", label: str = "") -> Iterator[_Line]:
    indent, own = "  " * (path.count("/") + path.count("[")), path in marked
    if not (value and isinstance(value, dict | list)) or len(indent) > 40:
        yield _Line(f"{indent}{label}{json.dumps(value, ensure_ascii=True)[:200]}", own)
        return
    is_object = isinstance(value, dict)
    yield _Line(f"{indent}{label}{'{' if is_object else '['}", own)
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        within = (f"{path}/{key}", f"{json.dumps(key)}: ") if is_object else (f"{path}[{key}]", "")
        yield from _json_lines(each, marked, *within)
    yield _Line(f"{indent}{'}' if is_object else ']'}", own)


def _json_listing(message: JsonMessage | None, marked: set[str]) -> list[_Line]:
    if message is None:
        return []
    head = _Line(f"HTTP {message.status}" if message.status else message.describe(), not marked)
    try:
        return [head, *_json_lines(parse_json(message.raw), marked)]
    except ValueError:
        return [head, *map(_Line, message.raw[:4000].decode(errors="replace").splitlines())]


def _excerpt(lines: list[_Line]) -> list[_Line]:
    marks = [number for number, line in enumerate(lines) if line.marked] or [_CONTEXT_LINES]
    near = {
        number for mark in marks[:20] for number in range(mark - _CONTEXT_LINES, mark + _CONTEXT_LINES + 1)
    }
    excerpt: list[_Line] = []
    for number, line in enumerate(lines):
        if number in near or len(lines) <= 4 * _CONTEXT_LINES:
            excerpt.append(line)
        elif not excerpt or excerpt[-1].text != "⋯":
            excerpt.append(_Line("⋯"))
    return excerpt


def _cited_messages(case: CaseResult, results: Results) -> Iterator[_CitedMessage]:
    numbers = list(dict.fromkeys(each.message for each in case.findings if each.message))
    for number in numbers[:_MAX_CITED_MESSAGES]:
        message = results._messages[number - 1]
        findings = [each for each in case.findings if each.message == number]
        if isinstance(message, JsonMessage):
            lines = _json_listing(message, {each.path for each in findings if each.path})
            request = _json_listing(message.answers, set())
        else:
            lines = _listing(message, [each._node.element for each in findings if each._node])
            request = _listing(message.answers or message.reply_to, [])
        excerpt = _excerpt(lines)
        whole = [] if excerpt == lines else lines[:_MAX_LINES]
        yield _CitedMessage(
            message,
            list({(each.text, each.path): each for each in findings}.values()),
            excerpt,
            whole,
            request[:_MAX_LINES],
        )


def render(results: Results) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string((Path(__file__).parent / "report.html").read_text(encoding="utf-8"))
    problems = sorted(
        (each for each in results.cases if each.status in ("fail", "warn")), key=lambda each: each.status
    )
    anchors = {rule: case.id for case in reversed(results.cases) for rule in case.covers}
    anchors |= {
        rule: f"found-{case.id}"
        for case in reversed(problems)
        for each in case.findings
        for rule in each.rules
    }
    rule_set = results._rule_set
    outcomes = results.rules | dict.fromkeys(results.partly_tested, "partly")
    if results.role == "VEN" and results.profile == "2.0b":
        outcomes |= dict.fromkeys(rule_set.unchecked, "unchecked")
    return template.render(
        results=results,
        problems=[(case, list(_cited_messages(case, results))) for case in problems],
        matrix={
            service: [
                (rule, outcomes[number])
                for number, rule in rule_set.rules.items()
                if rule.service == service and number in outcomes
            ]
            for service in rule_set.services
        },
        anchors=anchors,
        unchecked=rule_set.unchecked,
        provenance=rule_set.provenance,
        name_rules=name_rules,
        words={
            "pass": "pass",
            "fail": "fail",
            "warn": "advice",
            "skip": "not tested",
            "partly": "in part",
            "unchecked": "no check",
        },
        signs={"pass": "✓", "fail": "✕", "warn": "!", "skip": "–", "partly": "◐", "unchecked": "·"},
    )
