"""Splits a document into its skeleton and its plain texts, so that work on one skeleton is done once.

A plain text stands right before an end tag, and has only letters, digits and such. Parsing, serialising and
canonicalising all leave it as it is, and nothing else in their results depends on it. So a result for one
document, with numbered marks for its texts, gives the result for any other with the same skeleton.
"""

import re
import secrets
from collections.abc import Sequence

Skeleton = tuple[bytes, ...]

_LARGEST_BYTES = 32 * 1024
_PLAIN_TEXT = re.compile(rb">([\w+/=:.@\n -]+)</")
_MARK = secrets.token_hex(8).encode()  # which no peer knows
_MARKS = re.compile(_MARK + rb"-(\d+)-")


def split(xml: bytes) -> tuple[Skeleton, list[bytes]]:
    """Return the skeleton and the plain texts. A large document has neither."""
    if len(xml) > _LARGEST_BYTES:
        return (), []
    parts = _PLAIN_TEXT.split(xml)
    return tuple(parts[::2]), parts[1::2]


def mark(skeleton: Skeleton) -> bytes | None:
    """Return the document with a mark for each text, or None if something in it may only look like a text."""
    if not skeleton:
        return None
    marked = skeleton[0] + b"".join(b">%s-%d-</%s" % (_MARK, n, part) for n, part in enumerate(skeleton[1:]))
    has_only_tags = b"<!" not in marked and b"<?" not in marked[1:] and b"\0" not in marked
    return marked if has_only_tags else None


def is_mark(text: bytes) -> bool:
    """Whether `text` is one mark, and nothing else."""
    return _MARKS.fullmatch(text) is not None


class Template:
    """Bytes that were made from a marked document."""

    __slots__ = ("_format", "_numbers")

    def __init__(self, marked: bytes) -> None:
        parts = _MARKS.split(marked.replace(b"%", b"%%"))
        self._format, self._numbers = b"%s".join(parts[::2]), list(map(int, parts[1::2]))

    def fill(self, texts: Sequence[bytes]) -> bytes:
        """Return the bytes that the document with these texts would have given."""
        return self._format % tuple([texts[number] for number in self._numbers])
