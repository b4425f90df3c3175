"""The service for nominations: the capacity that a resource offers to a program, month by month."""

from collections.abc import Mapping
from datetime import datetime, time

import sqlalchemy as sa

from ...vtn import Conflict, Page
from .._dispatch._assignments import split
from .._model._access import Caller, Invalid
from .._model._fields import is_month
from .._model._programs import NewNomination, Nomination
from .._model._rulebook import Rulebook, month_span
from .._store import _tables as db
from .._store._commitments import read_nominated_kw, read_registered_kw
from .._store._context import Context, Transaction
from .._store._queries import IS_NO_TEST, visible_to
from ._paydays import schedule_payment

_MOST_FAULTS = 50


class Nominations:
    """Takes and shows nominations. Each method raises `NotFound` for an unknown program or resource."""

    def __init__(self, context: Context) -> None:
        self._context = context

    async def submit(
        self, caller: Caller, program_id: str, month: str, resource_id: str, new: NewNomination
    ) -> Nomination:
        """Nominate a resource's sites for a month, or replace its nomination.

        Raises `Forbidden` for a participant, `Invalid` for a month outside the season or more kW than a site
        has left, and `Conflict` once the month has ended or has an order, or after the program's deadline
        if no `late_reason` is given.
        """
        caller.require_operator()

        def put(tx: Transaction) -> Nomination:
            rulebook = self._open_month(tx, program_id, month, resource_id)
            if new.late_reason is None:
                _check_deadline(tx, rulebook, month)
            sites_kw = _allot(new, self._free_capacity_kw(tx.connection, rulebook, month, resource_id), month)
            nomination = Nomination(
                id=f"{program_id}/{month}/{resource_id}",
                program_id=program_id,
                month=month,
                resource_id=resource_id,
                kw=round(sum(sites_kw.values()), 3),
                sites_kw=sites_kw,
                submitted_at=tx.now,
                late_reason=new.late_reason,
            )
            db.nominations.put_many(tx.connection, [nomination])
            tx.audit("nomination.set", program_id, nomination)
            schedule_payment(tx, self._context.rulebooks, program_id, month, resource_id)
            return nomination

        return await self._context.write(caller, put)

    async def withdraw(
        self, caller: Caller, program_id: str, month: str, resource_id: str, *, late_reason: str | None = None
    ) -> None:
        """Withdraw a nomination.

        Raises `Forbidden` for a participant, and `Conflict` as `submit` does.
        """
        caller.require_operator()

        def delete(tx: Transaction) -> None:
            nomination = db.nominations.get(tx.connection, f"{program_id}/{month}/{resource_id}")
            rulebook = self._open_month(tx, program_id, month, resource_id, must_be_in_season=False)
            if not (late_reason and late_reason.strip()):
                _check_deadline(tx, rulebook, month)
            db.nominations.delete(tx.connection, db.nominations.c.id == nomination.id)
            db.advance_counter(tx.connection, db.PLANNING_INPUTS)
            detail = {"month": month, "resource_id": resource_id, "late_reason": late_reason}
            tx.audit("nomination.withdrawn", program_id, detail)

        await self._context.write(caller, delete)

    async def search(
        self,
        caller: Caller,
        program_id: str,
        *,
        month: str | None = None,
        resource_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Nomination]:
        """List a program's nominations, newest first. Raises `Invalid` for a bad `limit` or `cursor`."""
        where = db.nominations.where(program_id=program_id, month=month, resource_id=resource_id)

        def find(connection: sa.Connection) -> Page[Nomination]:
            self._context.rulebooks.versions(connection, program_id)
            page = db.nominations.page(connection, *where, limit=limit, cursor=cursor, newest=True)
            if caller.is_staff:
                return page
            owned = set(connection.scalars(sa.select(db.sites.c.id).where(*visible_to(caller, db.sites))))
            narrowed = (_only(owned, nomination) for nomination in page)
            return Page(tuple(each for each in narrowed if each.sites_kw), page.next)

        return await self._context.read(find)

    def _open_month(
        self,
        tx: Transaction,
        program_id: str,
        month: str,
        resource_id: str,
        *,
        must_be_in_season: bool = True,
    ) -> Rulebook:
        if not is_month(month):
            raise Invalid({"month": "must be written as 2027-01"})
        rulebook = self._context.rulebooks.of_month(tx.connection, program_id, month)
        db.resources.get(tx.connection, resource_id)
        first, end = month_span(month)
        if rulebook.kind != "nominated":
            raise Conflict(f"{program_id} is a {rulebook.kind} program, which takes no nominations")
        if must_be_in_season and rulebook.limits.months and first.month not in rulebook.limits.months:
            season = ", ".join(map(str, rulebook.limits.months))
            raise Invalid({"month": f"{month} is outside the season: months {season}"})
        if rulebook.at(end) <= tx.now:
            raise Conflict(f"{month} has ended")
        if end <= (begins := self._context.rulebooks.versions(tx.connection, program_id)[0].effective):
            raise Invalid({"month": f"{month} is before {program_id} begins, on {begins}"})
        columns = db.orders.c
        if order := db.orders.first(
            tx.connection,
            *db.orders.where(program_id=program_id, resource_id=resource_id),
            columns.status != "cancelled",
            IS_NO_TEST,
            columns.start >= rulebook.at(first),
            columns.start < rulebook.at(end),
        ):
            raise Conflict(f"{order.id} has been placed on the nomination for {month}, which now stands")
        return rulebook

    def _free_capacity_kw(
        self, connection: sa.Connection, rulebook: Rulebook, month: str, resource_id: str
    ) -> dict[str, float]:
        """Return what each primary site can offer. No kW is in two programs that pay for it."""
        (first, end), columns = month_span(month), db.contracts.c
        contracts = db.contracts.find(
            connection, columns.resource_id == resource_id, columns.start < end, columns.end > first
        )
        free_kw = {each.site_id: each.capacity_kw for each in contracts if each.role == "primary"}
        if not rulebook.rules.capacity:
            return free_kw
        own_id = f"{rulebook.program_id}/{month}/{resource_id}"
        taken_kw = read_nominated_kw(connection, self._context.rulebooks, month, apart_from=own_id)
        taken_kw.update(read_registered_kw(connection, month))
        return {site_id: round(max(kw - taken_kw[site_id], 0), 3) for site_id, kw in free_kw.items()}


def _check_deadline(tx: Transaction, rulebook: Rulebook, month: str) -> None:
    if (notice := rulebook.limits.nomination_notice) is None:
        return
    closes = datetime.combine(month_span(month)[0], time(), rulebook.zone) - notice  # by the clock
    if tx.now >= closes:
        raise Conflict(
            f"nominations for {month} closed at {rulebook.show(closes)} ({rulebook.zone.key}); "
            "if the utility has agreed to this one, give a late_reason"
        )


def _allot(new: NewNomination, free_kw: Mapping[str, float], month: str) -> dict[str, float]:
    if new.sites_kw is None:
        most_kw = round(sum(free_kw.values()), 3)
        if not most_kw:
            raise Invalid({"resource_id": f"has no primary site with capacity left in {month}"})
        if new.kw is not None and new.kw > most_kw:
            raise Invalid({"kw": f"is above the {most_kw:g} kW that its primary sites have left in {month}"})
        return {site_id: kw for site_id, kw in split(new.kw or most_kw, free_kw).items() if kw}
    faults = {}
    for site_id, kw in new.sites_kw.items():
        if site_id not in free_kw:
            faults[f"sites_kw.{site_id}"] = f"has no primary contract with this resource in {month}"
        elif kw > free_kw[site_id]:
            faults[f"sites_kw.{site_id}"] = (
                f"is above the {free_kw[site_id]:g} kW that it has left in {month}"
            )
    if faults:
        raise Invalid(dict(list(faults.items())[:_MOST_FAULTS]))
    return new.sites_kw


def _only(site_ids: set[str], nomination: Nomination) -> Nomination:
    sites_kw = {site_id: kw for site_id, kw in nomination.sites_kw.items() if site_id in site_ids}
    return nomination.model_copy(
        update={"sites_kw": sites_kw, "kw": round(sum(sites_kw.values()), 3), "late_reason": None}
    )
