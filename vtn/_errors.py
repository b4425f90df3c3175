"""What the VTN's methods raise, besides ValueError for bad arguments."""


class NotFound(LookupError):
    """There is no VEN, event or report request with that ID."""


class Conflict(Exception):
    """The request is well formed, but the present state rules it out."""


class DatabaseUnavailable(Exception):
    """The database cannot be reached, is full or is too far behind. Try again later."""
