"""Finds the rules that apply to a trade, a day or a month."""

from datetime import date

import sqlalchemy as sa

from .._model._rulebook import Rulebook
from .._model._settings import Settings
from .._model._trades import Order


class Rulebooks:
    """The programs' rulebooks."""

    def __init__(self, settings: Settings) -> None:
        self.configured = {
            kind: Rulebook(settings, kind) for kind in ("spot", "forward", "reliability", "emergency")
        }
        self.default = self.configured["reliability"]

    def of_order(self, connection: sa.Connection, order: Order) -> Rulebook:
        """Return the rulebook of an order."""
        return self.configured[order.kind]

    def on_day(self, connection: sa.Connection, program_id: str, day: date) -> Rulebook:
        """Return a program's rulebook for a day."""
        return self.configured[program_id]

    def of_month(self, connection: sa.Connection, program_id: str, month: str) -> Rulebook:
        """Return a program's rulebook for a month."""
        return self.configured[program_id]
