"""Runs the schema and every message check on each message from the peer."""

from collections import defaultdict
from pathlib import Path

from lxml import etree

from . import _schema
from ._checks import CHECKS
from ._message import Message
from ._results import Finding, finding
from ._transcript import Transcript

SCHEMA = "message.schema"
SCHEMA_TITLE = "Every message is valid by the schema"


class Inspector:
    def __init__(self, schema: Path | None) -> None:
        self._schema = schema
        self.judged: dict[str, int] = defaultdict(int)  # how many messages gave each check something to judge
        self.findings: dict[str, list[Finding]] = defaultdict(list)

    def inspect(self, message: Message, transcript: Transcript) -> None:
        if message.failure or not message.raw.strip():  # the body of an HTTP error is undefined
            return
        self.judged[SCHEMA] += 1
        if message.root is None:
            self.findings[SCHEMA].append(finding((), "must", message.unreadable, message, None))
            return
        for node, reason in _schema.violations(message.root, message.profile, self._schema):
            self.findings[SCHEMA].append(finding((), "must", reason, message, node))
        for check in CHECKS.values() if message.name else ():
            is_about_it = not check.payloads or message.name in check.payloads
            if is_about_it and check.applies_to(message.sender, transcript.profile):
                try:
                    verdicts = list(check.judge(message, transcript))
                except OverflowError:  # dates beyond the calendar's ends leave nothing to compare
                    continue
                except etree.C14NError:  # a relative namespace URI, for one
                    verdicts = [(False, message.body, "the XML has no canonical form, so cannot be signed")]
                self.judged[check.id] += bool(verdicts)
                self.findings[check.id] += [
                    finding(check.rules, check.level, text, message, node)
                    for right, node, text in verdicts
                    if not right
                ]
