"""The VTN's readings as runs."""

import math
from array import array
from collections.abc import Iterable
from datetime import datetime
from types import SimpleNamespace
from typing import Any

from ...vtn import NotFound, Reading, Vtn

ReadingRun = Any


def _run(reading: Reading, *, is_correction: bool) -> Any:
    names = ("ven_id", "r_id", "unit", "report_type", "quality", "duration")
    return SimpleNamespace(
        **{name: getattr(reading, name) for name in names},
        starts=[round(reading.start.timestamp() * 1e6)],
        values=array("d", [math.nan if reading.value is None else reading.value]),
        first_sequence=reading.sequence,
        is_correction=is_correction,
        shard_key=0,
    )


async def follow_readings(vtn: Vtn, after: int, limit: int, **_: Any) -> Any:
    found = await vtn.readings_since(after, limit=limit)
    runs = [_run(each, is_correction=False) for each in found]
    return SimpleNamespace(
        runs=runs, sequence=found[-1].sequence if found else after, more=len(found) == limit
    )


async def reading_runs(vtn: Vtn, wanted: Iterable[tuple[str, str, datetime, datetime]]) -> list[list[Any]]:
    results: list[list[Any]] = []
    for ven_id, r_id, start, end in wanted:
        results.append([])
        cursor = None
        while True:
            try:
                page = await vtn.readings(ven_id, r_id=r_id, start=start, end=end, cursor=cursor)
            except NotFound:
                break
            results[-1] += [_run(each, is_correction=False) for each in page.items]
            if (cursor := page.next) is None:
                break
    return results
