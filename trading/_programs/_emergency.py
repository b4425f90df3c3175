"""Emergencies: sites under direct control are curtailed at once, with no notice."""

from collections.abc import Callable
from datetime import datetime

import sqlalchemy as sa

from .._model._access import Invalid
from .._model._parties import Contract
from .._model._program_type import ProgramType
from .._model._rulebook import Rulebook
from .._model._trades import Order, Performance
from .._settlement._lines import StatementDraft, prepare_order_lines
from ._limits import broken_limits


class EmergencyType(ProgramType[StatementDraft]):
    """An order that the aggregator places by itself. Each site is paid for its own reduction."""

    name, priority, simple_level, cancellable = "emergency", 1, 3, True

    def check_order(
        self,
        connection: sa.Connection,
        rulebook: Rulebook,
        order: Order,
        *,
        most_kw: float | None,
        issued_at: datetime | None,
    ) -> None:
        if faults := broken_limits(connection, rulebook, order, issued_at):
            raise Invalid(faults)

    def is_eligible(self, contract: Contract) -> bool:
        return contract.direct_control

    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], StatementDraft]:
        return prepare_order_lines(connection, rulebook, order, pooled=False)
