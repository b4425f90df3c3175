"""What a type of program must provide. `_programs` has one module for each, and the table of them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Generic, TypeVar

import sqlalchemy as sa

from ._parties import Contract
from ._rulebook import Rulebook
from ._trades import Order, Performance

Lines = TypeVar("Lines")
MonthLines = Callable[[Sequence[tuple[Order, Performance]], bool], Lines]
"""A pure function from the trading year's orders to a month's lines. It raises `ValueError` if it lacks
something. An order that was delivered in full comes without its sites. The flag asks for a penalty to be
shared by capacity, as the first release did."""


class ProgramType(ABC, Generic[Lines]):
    """A way of buying a reduction. Dispatch and settlement know the types only through this."""

    name: str
    """The `kind` of its orders. It is stored and sent, so it never changes."""
    priority: int
    """Where two orders have a site at once, the lower number is paid first. It is its events' priority."""
    simple_level: int
    """The value of the SIMPLE signal in its events."""
    cancellable: bool
    """Whether the buyer alone places, prices and cancels its orders. A trade binds both sides."""
    pays_monthly = False
    """Whether it pays for capacity by the month, and its orders bear on that."""

    def check_order(
        self,
        connection: sa.Connection,
        rulebook: Rulebook,
        order: Order,
        *,
        most_kw: float | None,
        issued_at: datetime | None,
    ) -> None:
        """Raise `Invalid` with each of the program's limits that a new or revised order breaks.

        `most_kw` is None if all there is was ordered, and `issued_at` if no notice is due.
        """

    def is_eligible(self, contract: Contract) -> bool:
        """Say whether a site on these terms may be called."""
        return True

    def owed_kw(self, connection: sa.Connection, rulebook: Rulebook, order: Order) -> float | None:
        """Return what an order that names no amount asks for, or None for all that its sites can give."""
        return None

    def enrolled_kw(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Mapping[str, float] | None:
        """Return what each primary site has in the program, or None if all have their contracts' capacity."""
        return None

    @abstractmethod
    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], Lines]:
        """Read what an order's statements need, and return a pure function from delivery to lines."""

    def prepare_month_lines(
        self,
        connection: sa.Connection,
        rulebooks: Mapping[str, Rulebook],
        resource_id: str,
        of_orders: Mapping[str, Rulebook],
    ) -> MonthLines[Lines]:
        """Read what a month's statements need, if the program `pays_monthly`.

        `rulebooks` has each month of the trading year so far, and ends with the one to be settled.
        `of_orders` has those under which the year's orders were placed.
        """
        raise ValueError(f"a {self.name} program pays nothing by the month")
