"""What the VTN's methods raise, besides ValueError for bad arguments, and what its services raise."""

from ..schemas import Code


class NotFound(LookupError):
    """There is no VEN, event or report request with that ID."""


class Conflict(Exception):
    """The request is well formed, but the present state rules it out."""


class DatabaseUnavailable(Exception):
    """The database cannot be reached, is full or is too far behind. Try again later."""


class Rejected(Exception):
    """A VEN's request is valid XML but logically wrong. `code` is the OpenADR response code to answer
    with.
    """

    def __init__(self, code: Code, reason: str) -> None:
        super().__init__(reason)
        self.code = code
