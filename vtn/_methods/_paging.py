"""Keyset pages: a cursor names the last item given, so that no change between pages skips or repeats one."""

import re
from collections.abc import Sequence
from typing import TypeVar

from .._records import Page

_T = TypeVar("_T")


def position(cursor: str | None, limit: int, numbers: int = 1) -> tuple[int, ...] | None:
    check_limit(limit)
    if cursor is None:
        return None
    parts = cursor.split("_")
    if len(parts) != numbers or not all(re.fullmatch(r"-?[0-9]{1,18}", part) for part in parts):
        raise ValueError(f"{cursor!r:.80} is not a cursor of this list; pass the `next` of the previous page")
    return tuple(map(int, parts))


def check_limit(limit: int) -> None:
    if not 1 <= limit <= 1_000_000:
        raise ValueError(f"limit must be from 1 to 1000000, not {limit}")


def page(found: Sequence[tuple[tuple[int, ...], _T]], limit: int) -> Page[_T]:
    """Make a page from positions and items, of which there is one more than `limit` if the list goes on."""
    cursor = "_".join(map(str, found[limit - 1][0])) if len(found) > limit else None
    return Page(tuple(item for _, item in found[:limit]), cursor)
