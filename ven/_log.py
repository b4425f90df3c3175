"""The VEN's logger, and the cleaning of text that comes from a peer."""

import logging

log = logging.getLogger("negawatt.ven")


def sanitize(text: str) -> str:
    """Return the start of `text` with only printable characters, safe in XML, a log and a terminal."""
    return "".join(each if each.isprintable() else " " for each in text[:300])
