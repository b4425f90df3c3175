"""Test events, which try the way to the sites and their answers, and bear on no money."""

from collections.abc import Callable

import sqlalchemy as sa

from .._model._program_type import ProgramType
from .._model._rulebook import Rulebook
from .._model._trades import Order, Performance
from .._settlement._lines import StatementDraft


class RehearsalType(ProgramType[StatementDraft]):
    """An order whose events are marked as tests. It takes its program's clock and baseline, and no limit."""

    name, priority, simple_level, cancellable = "test", 9, 1, True

    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], StatementDraft]:
        return lambda measured: StatementDraft(rulebook.rules)
