"""The reliability program: a registered resource is paid for its capacity, and must deliver on order."""

from collections.abc import Callable, Mapping
from datetime import datetime

import sqlalchemy as sa

from .._model._access import Invalid
from .._model._program_type import MonthLines, ProgramType
from .._model._rulebook import Rulebook
from .._model._trades import Order, Performance
from .._settlement._lines import StatementDraft, prepare_order_lines
from .._store import _tables as db
from ._limits import broken_limits
from ._reliability_month import prepare_month_lines


class ReliabilityType(ProgramType[StatementDraft]):
    """An order of the system operator's. The resource is paid, and fined, as one."""

    name, priority, simple_level, cancellable = "reliability", 2, 2, True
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
        day, registered_kw = rulebook.day(order.start), self.owed_kw(connection, rulebook, order)
        if not registered_kw:
            raise Invalid(
                {"resource_id": f"{order.resource_id} is not registered for {day}; register it first"}
            )
        faults = broken_limits(connection, rulebook, order, issued_at)
        if most_kw is not None and most_kw > registered_kw:
            faults["kw"] = f"is above the registered {registered_kw:g} kW"
        if faults:
            raise Invalid(faults)

    def owed_kw(self, connection: sa.Connection, rulebook: Rulebook, order: Order) -> float:
        registration = db.resources.get(connection, order.resource_id).registration_on(
            rulebook.day(order.start)
        )
        is_here = registration and (registration.program_id or "reliability") == order.program_id
        return registration.capacity_kw if registration and is_here else 0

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
        return prepare_month_lines(connection, rulebooks, resource_id, of_orders)
