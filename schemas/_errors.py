"""What the codec raises."""


class DecodeError(ValueError):
    """The XML is not an OpenADR message. `line` and `path` say where, when that is known."""

    def __init__(self, reason: str, *, line: int | None = None, path: str | None = None) -> None:
        place = ", ".join(part for part in (line and f"line {line}", path) if part)
        super().__init__(f"{place}: {reason}" if place else reason)
        self.reason = reason
        self.line = line
        self.path = path


class LimitError(DecodeError):
    """The XML is larger or deeper than the limits allow."""


class EncodeError(ValueError):
    """The message holds something that the schema forbids. The text names the field."""
