"""A utility's program, to which sites are nominated month by month and which pays by their performance."""

from collections.abc import Callable, Mapping
from datetime import datetime

import sqlalchemy as sa

from .._model._access import Invalid
from .._model._program_type import MonthLines, ProgramType
from .._model._rulebook import Rulebook
from .._model._trades import Order, Performance
from .._settlement._lines import StatementDraft, prepare_order_lines
from .._store import _tables as db
from .._store._queries import in_force
from ._limits import broken_limits
from ._nominated_month import Delivered, month_lines


class NominatedType(ProgramType[StatementDraft]):
    """An order in a utility's program. The resource is paid as one.

    A program that pays only for energy needs no nomination: without one, every primary site takes part.
    """

    name, priority, simple_level, cancellable = "nominated", 2, 2, True
    pays_monthly = True

    def check_order(
        self,
        connection: sa.Connection,
        rulebook: Rulebook,
        order: Order,
        *,
        most_kw: float | None,
        issued_at: datetime | None,
    ) -> None:
        faults = broken_limits(connection, rulebook, order, issued_at)
        if not (owed_kw := self.owed_kw(connection, rulebook, order)):
            lacks = "nomination" if rulebook.rules.capacity else "primary site"
            faults["resource_id"] = f"{order.resource_id} has no {lacks} for {rulebook.month(order.start)}"
        elif most_kw is not None and most_kw > owed_kw:
            faults["kw"] = f"is above the {owed_kw:g} kW that the resource has in this program"
        if faults:
            raise Invalid(faults)

    def owed_kw(self, connection: sa.Connection, rulebook: Rulebook, order: Order) -> float:
        return round(sum(self.enrolled_kw(connection, rulebook, order).values()), 3)

    def enrolled_kw(self, connection: sa.Connection, rulebook: Rulebook, order: Order) -> Mapping[str, float]:
        id = f"{order.program_id}/{rulebook.month(order.start)}/{order.resource_id}"
        if nomination := db.nominations.first(connection, *db.nominations.where(id=id)):
            return nomination.sites_kw
        if rulebook.rules.capacity:
            return {}
        members = db.contracts.c.resource_id == order.resource_id, *in_force(rulebook.day(order.start))
        contracts = db.contracts.find(connection, *members)
        return {each.site_id: each.capacity_kw for each in contracts if each.role == "primary"}

    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], StatementDraft]:
        return prepare_order_lines(connection, rulebook, order, pooled=True)

    def prepare_month_lines(
        self,
        connection: sa.Connection,
        rulebooks: Mapping[str, Rulebook],
        resource_id: str,
        of_orders: Mapping[str, Rulebook],
    ) -> MonthLines[StatementDraft]:
        month = max(rulebooks)
        where = db.nominations.where(program_id=rulebooks[month].program_id, resource_id=resource_id)
        nominations = db.nominations.fetch(connection, *where, db.among(db.nominations.c.month, rulebooks))
        contracts = db.contracts.fetch(connection, db.contracts.c.resource_id == resource_id)

        def calculate(delivered: Delivered, _: bool) -> StatementDraft:
            by_month = {each.month: each for each in nominations.parse()}
            return month_lines(rulebooks, by_month, {each.id: each for each in contracts.parse()}, delivered)

        return calculate
