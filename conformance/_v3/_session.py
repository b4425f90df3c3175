"""What an OpenADR 3 case works with, in either role: recording, waiting and judging."""

import asyncio
import contextlib
import re
import secrets
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import TypeVar

from ...transport import Clock
from .._json_message import JsonMessage
from .._link import SkipError, StopError
from .._message import Role
from .._results import Finding, finding
from .._settings import Settings
from ._checks import CHECKS, Context
from ._rules import RULE_SETS
from ._shapes import Verdict, check_shape

_T = TypeVar("_T")
SECOND = timedelta(seconds=1)
_SECRET_MEMBER = re.compile(
    r'("(?:access_token|refresh_token|client_secret|bearerToken)"\s*:\s*")(?:\\.|[^"\\])*'
)
_SECRET_FIELD = re.compile(r"(\b(?:client_secret|password)=)[^&\s]*")
_SHORTEST_SECRET = 6  # hiding shorter ones wherever they occur would garble the report


def new_name(kind: str) -> str:
    """Return a name that tells an operator where its object came from, and that nothing else has."""
    return f"conformance-{kind}-{secrets.token_hex(5)}"


class Session(ABC):
    role: Role  # the suite's

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.settings = settings
        self.clock = clock
        self.profile = str(settings.profile)
        self.is_31 = self.profile == "3.1"
        self.peer = self.role.other
        self.has_tls = False
        self.rules = RULE_SETS[self.profile].rules
        self.checks = [each for each in CHECKS if self.peer in each.senders and each.rule in self.rules]
        self.check_findings: dict[str, list[Finding]] = defaultdict(list)
        self.check_counts: dict[str, int] = defaultdict(int)
        self.messages: list[JsonMessage] = []
        self.secrets = {each.secret for each in (settings.business_client, *settings.ven_clients) if each}
        self._message_arrived = asyncio.Event()
        self.begin_case()

    def begin_case(self) -> None:
        self.findings: list[Finding] = []
        self.judged: set[int] = set()
        self.cited: set[int] = set()  # the numbers of the messages that the case has judged
        self.left_out = ""  # why a part of the case was skipped
        self.case_start = len(self.messages)

    @abstractmethod
    async def clean_up(self) -> None:
        """Remove what the last case made."""

    @property
    def now(self) -> datetime:
        return self.clock.now().replace(microsecond=0)

    # Judging

    def expect(
        self,
        rule: int,
        right: object,
        message: JsonMessage | None,
        expected: str,
        got: str = "",
        *,
        level: str | None = None,
    ) -> bool:
        """Judge a rule at its own level, unless this version lacks it. Return `right`."""
        if rule in self.rules:
            self.judged.add(rule)
            self.cited |= {message.number} if message else set()
            if not right:
                text = self.redact(
                    f"expected {expected}, got {got or (message.describe() if message else 'none')}"
                )
                self.findings.append(finding((rule,), level or self.rules[rule].level, text, message, None))
        return bool(right)

    def expect_status(self, rule: int, reply: JsonMessage, *statuses: int, cause: str = "") -> bool:
        expected = f"{' or '.join(map(str, statuses))} {'for ' * bool(cause)}{cause}".strip()
        return self.expect(rule, reply.status in statuses, reply, expected)

    def require(
        self, rule: int, right: object, message: JsonMessage | None, expected: str, got: str = ""
    ) -> None:
        """As `expect`, but the case ends here if it does not hold."""
        if not self.expect(rule, right, message, expected, got):
            raise StopError

    def skip_unless(self, value: _T | None, otherwise: str) -> _T:
        if not value:
            raise SkipError(otherwise)
        return value

    @contextlib.contextmanager
    def part(self) -> Iterator[None]:
        """Let the case go on if this part is skipped. It can then still fail, but no longer pass."""
        try:
            yield
        except SkipError as reason:
            self.left_out = self.left_out or str(reason)
        except StopError:
            pass

    # Recording

    def redact(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, "***") if len(secret) >= _SHORTEST_SECRET else text
        return _SECRET_FIELD.sub(r"\1***", _SECRET_MEMBER.sub(r"\1***", text))

    def record(self, message: JsonMessage) -> JsonMessage:
        message.number = len(self.messages) + 1
        message.raw = self.redact(message.body.decode(errors="replace")).encode()
        self.messages.append(message)
        if message.sender is self.peer and not message.failure:
            self._inspect(message)
        self._message_arrived.set()
        return message

    def _inspect(self, message: JsonMessage) -> None:
        verdicts = []
        # A VTN that stored what was wrong on purpose is blamed by that case, and not again for returning it.
        if message.shape and not message.unreadable and not (message.provoking and message.ok):
            verdicts = [Verdict("schema", ""), *check_shape(message.document, message.shape, self.profile)]
        for check in self.checks:
            found = list(check.judge(message, Context(self.profile, verdicts, self.has_tls)))
            self.check_counts[check.id] += bool(found)
            for each in found:
                if each.fault:
                    level = "advice" if each.tolerated else self.rules[check.rule].level
                    fault = finding((check.rule,), level, self.redact(each.fault), message, None)
                    self.check_findings[check.id].append(replace(fault, path=each.path))

    # Waiting

    async def wait_until(self, condition: Callable[[], _T], within: timedelta | None = None) -> _T:
        """Return the condition's value once it is true, or the time is up."""
        deadline = (
            self.clock.monotonic() + (self.settings.timeout if within is None else within).total_seconds()
        )
        while True:
            self._message_arrived.clear()
            left = timedelta(seconds=deadline - self.clock.monotonic())
            if (result := condition()) or left <= timedelta(0):
                return result
            await self.clock.wait(self._message_arrived, left)

    async def sleep_until(self, moment: datetime) -> None:
        await self.clock.sleep(moment - self.clock.now())
