"""The service that answers an operator's first questions."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ...vtn import Availability, NotFound
from .._model._access import STAFF, Caller
from .._model._overview import Attention, Capacity, Overview, SeasonEarnings
from .._store import _tables as db
from .._store._context import Context
from .._store._json import field, number_field
from .._store._meter_tables import meter_flags
from .._store._queries import IS_NO_TEST, in_force, visible_to
from .._store._settlement_tables import disputes, drafts
from . import _alarms
from ._earnings import read_earnings

_CERTIFICATE_NOTICE = timedelta(days=30)
_NEXT = timedelta(hours=1)
_LARGE_PORTFOLIO = 1000
_REST_FACTOR = 50
_LONGEST_REST_SECONDS = 60


@dataclass(frozen=True, slots=True)
class _Survey:
    """The part of the overview that reads every site."""

    at: datetime
    capacity: Capacity
    counts: dict[str, int]
    season: list[SeasonEarnings]


class Desk:
    """Gives the overview. What reads every site is reused for up to a minute if there are over 1,000."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._surveying = asyncio.Lock()
        self._kept: tuple[float, _Survey] | None = None

    async def get(self, caller: Caller) -> Overview:
        """Return how much can be shed, what is running, what needs an operator, and the season's earnings."""
        survey = await (self._survey_for_staff(caller) if caller.is_staff else self._survey(caller))
        now, orders = self._context.now(), db.orders.c
        running = sa.select(orders.id).where(
            orders.status == "dispatched", orders.start <= now, orders.end > now
        )
        if not caller.is_staff:
            own = sa.select(db.assignments.c.order_id).where(*visible_to(caller, db.assignments))
            running = running.where(orders.id.in_(own))

        def read(connection: sa.Connection) -> Overview:
            return Overview(
                at=survey.at,
                capacity=survey.capacity,
                running_orders=tuple(connection.scalars(running.order_by(orders.seq))),
                attention=Attention(**survey.counts, **_count_waiting(connection))
                if caller.is_staff
                else None,
                season=tuple(survey.season),
            )

        return await self._context.read(read)

    async def _expiring_certificates(self, caller: Caller) -> list[tuple[str | None, str, datetime]]:
        """Return the VEN's ID (None for the VTN's own), the name and the expiry of each, soonest first."""
        caller.require(STAFF)
        vtn, before = self._context.vtn, datetime.now(UTC) + _CERTIFICATE_NOTICE  # TLS goes by real time
        own = (vtn.credentials, vtn.credentials and vtn.credentials.alternate, vtn.rest_credentials)
        found: list[tuple[str | None, str, datetime]] = [
            (None, each.name, each.expires) for each in {c.fingerprint: c for c in own if c}.values()
        ]
        found += [
            (ven.ven_id, ven.name, ven.certificate_expires_at)
            for ven in await vtn.list_expiring_vens(before)
            if ven.certificate_expires_at
        ]
        return sorted((each for each in found if each[2] < before), key=lambda each: each[2])

    async def _survey_for_staff(self, caller: Caller) -> _Survey:
        async with self._surveying:
            began = time.monotonic()
            if self._kept and began < self._kept[0]:
                return self._kept[1]
            survey = await self._survey(caller)
            rest = min(_REST_FACTOR * (time.monotonic() - began), _LONGEST_REST_SECONDS)
            self._kept = (began + rest, survey) if survey.capacity.sites > _LARGE_PORTFOLIO else None
            return survey

    async def _survey(self, caller: Caller) -> _Survey:
        context, now = self._context, self._context.now()

        def read(connection: sa.Connection) -> tuple[Sequence[Any], dict[str, int], list[SeasonEarnings]]:
            sites = connection.execute(_sites_today(context, connection, caller, now)).all()
            counts = {"dark_sites": sum(row.is_dark for row in sites)}
            if caller.is_staff:
                for name, query in (
                    ("unreported_meter_points", _alarms.unreported_sites(context, connection, now)),
                    ("missing_baselines", _alarms.sites_without_baseline(context, connection, now)),
                ):
                    counts[name] = (
                        connection.scalar(sa.select(sa.func.count()).select_from(query.subquery())) or 0
                    )
            return sites, counts, read_earnings(context, connection, caller, now)

        sites, counts, season = await context.read(read)
        if caller.is_staff:
            counts["expiring_certificates"] = len(await self._expiring_certificates(caller))
        return _Survey(now, await self._capacity(sites, now), counts, season)

    async def _available_vens(self, ven_ids: set[str], now: datetime) -> dict[str, Availability]:
        vtn, market_context = self._context.vtn, self._context.settings.market_context
        if not ven_ids:
            return {}
        try:
            found = await vtn.available(now, now + _NEXT, ven_ids=ven_ids, market_context=market_context)
        except NotFound:  # a site's VEN has been removed
            return await self._available_vens(set(await vtn.get_vens(ven_ids)), now)
        return {each.ven_id: each for each in found}

    async def _capacity(self, sites: Sequence[Any], now: datetime) -> Capacity:
        vens = await self._available_vens({ven_id for ven_id, *_ in sites if ven_id}, now)
        parts = dict.fromkeys(("available", "committed", "dark", "unavailable", "direct_control"), 0.0)
        for ven_id, resource_id, kw, is_direct, is_dark, is_committed in sites:
            ven = vens.get(ven_id)
            is_free = ven_id is None or (ven is not None and (ven.whole or resource_id in ven.resources))
            part = (
                "dark"
                if is_dark
                else "committed"
                if is_committed
                else "available"
                if is_free
                else "unavailable"
            )
            parts[part] += kw
            parts["direct_control"] += kw * (part == "available" and is_direct)
        contracted_kw = round(sum(site.kw for site in sites), 3)
        return Capacity(
            sites=len(sites),
            contracted_kw=contracted_kw,
            **{f"{name}_kw": round(kw, 3) for name, kw in parts.items()},
        )


def _sites_today(
    context: Context, connection: sa.Connection, caller: Caller, now: datetime
) -> sa.Select[Any]:
    contracts, assignments = db.contracts.c, db.assignments.c
    running = sa.select(db.orders.c.id).where(db.orders.c.start <= now, db.orders.c.end > now, IS_NO_TEST)
    committed = sa.select(assignments.site_id).where(
        assignments.order_id.in_(connection.scalars(running).all()),  # so that no other order's JSON is read
        field(db.assignments, "released_at").is_(None),
        field(db.assignments, "status").not_in(["opted-out", "failed"]),
    )
    columns = {
        "ven_id": db.sites.c.ven_id,
        "ven_resource_id": field(db.sites, "ven_resource_id"),
        "kw": number_field(db.contracts, "capacity_kw"),
        "is_direct": sa.cast(field(db.contracts, "direct_control"), sa.Boolean),
        "is_dark": contracts.site_id.in_(_alarms.dark_sites(context, connection, now)),
        "is_committed": contracts.site_id.in_(committed),
    }
    return sa.select(*(column.label(name) for name, column in columns.items())).where(
        db.sites.c.id == contracts.site_id,
        *in_force(context.rulebook.day(now)),
        *visible_to(caller, db.contracts),
    )


def _count_waiting(connection: sa.Connection) -> dict[str, int]:
    waiting: dict[str, tuple[db.Records[Any], str]] = {
        "suspect_data": (meter_flags, "open"),
        "held_drafts": (drafts, "held"),
        "open_disputes": (disputes, "open"),
        "failed_notifications": (db.outbox, "failed"),
    }
    counts = (
        sa.select(sa.func.count()).where(records.c.status == status).scalar_subquery()
        for records, status in waiting.values()
    )
    return dict(zip(waiting, connection.execute(sa.select(*counts)).one(), strict=True))
