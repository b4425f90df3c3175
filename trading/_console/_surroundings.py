"""Some sites' total load through an event and the hours before and after it, for its chart."""

import asyncio
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from .._metering import read_loads
from .._model._slots import SLOT_SECONDS, SLOTS_PER_HOUR, slot_from, slot_of
from ._charts import Step
from ._request import PageRequest

AROUND = timedelta(hours=2)
MOST_SITES_UNASKED = 1000
"""Reading more sites' load takes longer than a page may, so it waits for a click."""

_LEAST_REPORTING = 0.9


async def load_around(
    request: PageRequest, site_ids: Sequence[str], start: datetime, end: datetime
) -> list[Step]:
    """Return the kW in each slot of a span and around it. The caller must be allowed to see these sites."""
    if not site_ids or (len(site_ids) > MOST_SITES_UNASKED and "around" not in request.http.query):
        return []
    first, last = slot_of(start - AROUND), slot_from(end + AROUND)
    stored = await request.context.read(lambda connection: read_loads(connection, site_ids, first, last))
    kwh = (await asyncio.to_thread(stored.resolve)).kwh
    reporting = np.count_nonzero(~np.isnan(kwh), axis=0)
    # The sum of a few early reports would look like a drop in load.
    is_whole = (reporting > 0) & (reporting >= _LEAST_REPORTING * reporting.max())
    totals_kw = np.nansum(kwh, axis=0) * SLOTS_PER_HOUR
    return [
        (slot * SLOT_SECONDS, (slot + 1) * SLOT_SECONDS, float(kw) if whole else None)
        for slot, kw, whole in zip(range(first, last), totals_kw, is_whole, strict=True)
    ]
