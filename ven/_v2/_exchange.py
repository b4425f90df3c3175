"""One request that the logic wants sent, and what to do with its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from ...schemas import Message, Outcome
from .._log import sanitize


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
    """A request, and the function that takes its reply.

    `on_reply` returns False if the request's lane should pause before it goes on. It is not called when no
    reply came: the state is then unchanged, and gives the same request again.
    """

    message: Message
    on_reply: Callable[[Message | None], bool]


def outcome_of(reply: Message | None) -> Outcome:
    """Return a reply's outcome. An empty reply under HTTP 200 counts as a success."""
    return getattr(reply, "outcome", None) or Outcome()


def describe_outcome(outcome: Outcome) -> str:
    return f"{int(outcome.code)} {sanitize(outcome.description or '')}".strip()
