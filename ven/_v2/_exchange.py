"""One request that the logic wants sent, and what to do with its answer."""

import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from ...schemas import Message, Outcome

log = logging.getLogger("negawatt.ven")


class Lane(Enum):
    """Kinds of request, the most urgent first. Each backs off on its own, so one cannot block the rest."""

    REPLY = auto()
    REGISTRATION = auto()
    METADATA = auto()
    EVENTS = auto()
    ANSWERS = auto()
    OPTS = auto()
    POLL = auto()
    REQUESTS = auto()
    REPORTS = auto()


@dataclass(frozen=True, slots=True)
class Exchange:
    """`settle` takes the VTN's answer, and returns False if its lane should pause before it goes on.

    It is not called when no answer came: the state is then unchanged, and gives the same request again.
    """

    message: Message
    settle: Callable[[Message | None], bool]


def new_id() -> str:
    return "n" + secrets.token_hex(8)  # the letter keeps peers from reading it as a number


def outcome_of(reply: Message | None) -> Outcome:
    """An empty answer under HTTP 200 counts as a success."""
    return getattr(reply, "outcome", None) or Outcome()


def describe(outcome: Outcome) -> str:
    return f"{int(outcome.code)} {plain(outcome.description or '')}".strip()


def plain(text: str) -> str:
    """Text that is safe in XML, a log and a terminal."""
    return "".join(each if each.isprintable() else " " for each in text[:300])
