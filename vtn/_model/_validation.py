"""Checks on the names and times that the VTN is given."""

import re
import secrets
import uuid
from collections.abc import Iterable
from datetime import datetime

LONGEST_NAME = 255
_UNUSABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def new_id() -> str:
    return str(uuid.uuid4())


def new_ordered_id(now: datetime) -> str:
    """Return a UUID of version 7. It begins with the time, so new ones share a page of an index."""
    when, rest = f"{int(now.timestamp() * 1000) % 2**48:012x}", secrets.token_hex(9)
    return f"{when[:8]}-{when[8:]}-7{rest[:3]}-8{rest[3:6]}-{rest[6:]}"


def is_name(text: object) -> bool:
    return isinstance(text, str) and 0 < len(text) <= LONGEST_NAME and not _UNUSABLE.search(text)


def check_name(what: str, text: str) -> str:
    if not is_name(text) or text != text.strip():
        raise ValueError(
            f"{what} must be 1 to {LONGEST_NAME} characters, with no control characters and no space "
            f"at either end; not {text!r:.80}"
        )
    return text


def check_names(what: str, texts: Iterable[str]) -> tuple[str, ...]:
    if isinstance(texts, str):
        raise ValueError(f"{what} must be a list, such as [{texts!r}]")
    return tuple(dict.fromkeys(check_name(f"each of {what}", text) for text in texts))


def check_id_list(what: str, texts: Iterable[str]) -> tuple[str, ...]:
    """Return IDs to look up, which need not be valid. One text, which would be taken apart, is refused."""
    if isinstance(texts, str):
        raise ValueError(f"{what} must be a list of IDs, such as [{texts!r}]")
    return tuple(texts)


def check_moments(**moments: datetime | None) -> None:
    for what, moment in moments.items():
        if moment is not None and (not isinstance(moment, datetime) or moment.utcoffset() is None):
            raise ValueError(f"{what} must be a datetime with a time zone, not {moment}")
