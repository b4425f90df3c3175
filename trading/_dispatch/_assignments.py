"""Which sites can be asked for a reduction, and for how much."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa

from ...vtn import NotFound
from .._model._trades import Assignment
from .._store import _tables as db
from .._store._context import Context
from .._store._queries import OF_NO_TEST

_DAY = timedelta(days=1)


def members_of(resource_ids: Sequence[str], moment: datetime) -> sa.Select[Any]:
    """Return the query for the sites that belong to these resources at a moment, on any program's clock."""
    contracts, day = db.contracts.c, moment.date()
    return sa.select(contracts.site_id).where(
        db.among(contracts.resource_id, resource_ids),
        contracts.start <= day + _DAY,
        contracts.end > day - _DAY,
    )


async def available_sites(context: Context, resource_id: str, start: datetime, end: datetime) -> set[str]:
    """Return the resource's sites with no VEN, or with a registered one that has not opted out of a span."""
    if end <= start:
        return set()
    query = sa.select(db.sites.c.id, db.sites.c.ven_id).where(
        db.sites.c.id.in_(members_of([resource_id], start))
    )
    members = await context.read(lambda connection: connection.execute(query).all())
    ask = partial(context.vtn.available, start, end, market_context=context.settings.market_context)
    ven_ids = sorted({ven_id for _, ven_id in members if ven_id})
    try:
        found = await ask(ven_ids=ven_ids) if ven_ids else []
    except NotFound:  # a site's VEN has been removed
        found = await ask()
    vens = {each.ven_id: each for each in found}
    available = {id for id, ven_id in members if ven_id is None or (ven_id in vens and vens[ven_id].whole)}
    if in_part := [id for id, ven_id in members if ven_id in vens and id not in available]:
        sites = await context.read(lambda connection: db.sites.get_many(connection, in_part))
        available.update(
            id
            for id, s in sites.items()
            if s.ven_id in vens and s.ven_resource_id in vens[s.ven_id].resources
        )
    return available


def commitments(
    connection: sa.Connection, start: datetime, end: datetime, *where: db.Where
) -> list[Assignment]:
    """Return the assignments that ask something between `start` and `end`."""
    found = db.assignments.find(
        connection, db.assignments.c.start < end, db.assignments.c.end > start, OF_NO_TEST, *where
    )
    return [assignment for assignment in found if assignment.asks_between(start, end)]


def split(kw: float, room_kw: Mapping[str, float]) -> dict[str, float]:
    """Share `kw` in proportion to each site's room, to the watt, and as far as the room goes.

    Watts that are left over go to the largest remainders, and in a tie to the first ID.
    """
    room = {site_id: round(each * 1000) for site_id, each in room_kw.items()}
    whole = sum(room.values())
    total = min(round(kw * 1000), whole)
    quotas = {site_id: divmod(total * watts, whole or 1) for site_id, watts in room.items()}
    left = total - sum(watts for watts, _ in quotas.values())
    lucky = set(sorted(quotas, key=lambda site_id: (-quotas[site_id][1], site_id))[:left]) if left else ()
    return {site_id: (watts + (site_id in lucky)) / 1000 for site_id, (watts, _) in quotas.items()}
