"""The two ways in which an exchange fails below the application."""

from datetime import timedelta

from ..schemas import Message


class TransportError(Exception):
    """A message could not be delivered, or its answer could not be read. The text gives the cause.

    `retryable` says whether the same request may work later with nothing changed on our side. `status` is the
    HTTP status if one came, `retry_after` the wait that the peer asked for, and `reply` an OpenADR message
    that came with an error status.
    """

    def __init__(
        self,
        cause: str,
        *,
        retryable: bool,
        status: int | None = None,
        retry_after: timedelta | None = None,
        reply: Message | None = None,
    ) -> None:
        super().__init__(cause)
        self.retryable = retryable
        self.status = status
        self.retry_after = retry_after
        self.reply = reply


class Refusal(Exception):
    """Turns a request away with an HTTP status, or the matching XMPP error. The peer is shown `reason`.

    A handler raises it for an operation that it does not serve (404) or cannot serve now (503). A logical
    error is not a refusal: it is a reply with a 4xx code.
    """

    def __init__(self, status: int, reason: str, *, retry_after: timedelta | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.reason = reason
        self.retry_after = retry_after


def printable(text: str, most: int = 300) -> str:
    """A peer's words on one short line, safe for a log or a terminal."""
    line = "".join(each if each.isprintable() else "?" for each in " ".join(text[: most * 4].split()))
    return line if len(line) <= most else line[:most] + "..."
