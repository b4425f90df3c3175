"""Runs many calls to the VTN in groups, since calls that are made together share a transaction."""

import asyncio
import itertools
from collections.abc import Awaitable, Iterable
from typing import TypeVar

_T = TypeVar("_T")

READS_AT_ONCE = 50  # few enough not to hold up the VENs' replies
WRITES_AT_ONCE = 200


async def in_groups(calls: Iterable[Awaitable[_T]], size: int) -> list[_T]:
    """The results, in order. Give a generator, so that no call is made before its group's turn."""
    waiting = iter(calls)
    results: list[_T] = []
    while group := list(itertools.islice(waiting, size)):
        results += await asyncio.gather(*group)
    return results
