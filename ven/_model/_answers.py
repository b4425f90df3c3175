"""The answers that the VEN owes its VTN, and the opts that it may have to repeat. No I/O and no clock."""

from collections.abc import Container
from typing import NamedTuple

from ...schemas import Event, Opt
from .._types import Answer
from ._records import Record, Records


class Version(NamedTuple):
    """All that is needed to answer one version of an event."""

    event_id: str
    number: int
    response_required: bool

    @staticmethod
    def of(event: Event) -> "Version":
        return Version(event.event_id, event.modification_number, event.response_required)


class OwedAnswer(NamedTuple):
    event_id: str
    number: int
    request_id: str
    answer: Answer
    record: Record
    """Its identity tells whether the answer was replaced while it was on its way."""


class AnswerQueue:
    """At most one answer for each event: a later one replaces what has not been delivered.

    The VEN asks for its list at each start and answers all of it, so an answer that the list alone
    determines is stored lazily. Some VTNs repeat their list at every poll.
    """

    def __init__(self, records: Records) -> None:
        self._records = records

    def __bool__(self) -> bool:
        return bool(self._records.all("answer"))

    def put(self, version: Version, request_id: str, answer: Answer, *, lazy: bool) -> None:
        if not version.response_required:  # rule 62
            self.withdraw(version.event_id)
            return
        record = {
            "number": version.number,
            "request_id": request_id,
            "opt": answer.opt,
            "code": answer.code,
            "reason": answer.reason,
        }
        self._records.put("answer", version.event_id, record, lazy=lazy)

    def withdraw(self, event_id: str) -> None:
        self._records.drop("answer", event_id)

    def owed(self) -> list[OwedAnswer]:
        return [
            OwedAnswer(
                key,
                each["number"],
                each["request_id"],
                Answer(Opt(each["opt"]), each["code"], each["reason"]),
                each,
            )
            for key, each in self._records.all("answer")
        ]

    def mark_delivered(self, owed: OwedAnswer) -> bool:
        """Take an answer off the queue, and say whether it was still the latest."""
        is_latest = self._records.get("answer", owed.event_id) is owed.record
        if is_latest:
            self._records.drop("answer", owed.event_id, lazy=True)
        return is_latest

    def remember(self, event_id: str, opt: Opt) -> None:
        """Keep the opt for an event that the VEN does not hold, for as long as the VTN lists it."""
        if self.remembered(event_id) is not opt:
            self._records.put("answered", event_id, {"opt": opt})

    def remembered(self, event_id: str) -> Opt | None:
        record = self._records.get("answered", event_id)
        return Opt(record["opt"]) if record else None

    def keep_only(self, listed: Container[str | None]) -> None:
        for kind in ("answer", "answered"):
            for key, _ in self._records.all(kind):
                if key not in listed:
                    self._records.drop(kind, key)
