"""The records of paying customers. Each is stored as its JSON, so fields may only be added.

statements ──> one payout for each customer ──> batch ──> payment
"""

from decimal import Decimal
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ._fields import Model, Moment, is_month
from ._parties import Customer
from ._statements import Payment, Statement

BatchStatus = Literal["open", "paid", "cancelled"]


def _month(text: str) -> str:
    if not is_month(text):
        raise ValueError("must be written as 2027-01")
    return text


class NewPayoutBatch(Model):
    """Which unpaid statements to gather."""

    currency: Annotated[str, Field(min_length=1, max_length=16)] | None = None
    """Needed only where money is due in more than one."""
    month: Annotated[str, AfterValidator(_month)] | None = None
    """The last month to include; by default, all."""


class AmountDue(Model):
    """What a batch in one currency would pay now."""

    currency: str
    customers: int
    total: Decimal
    carried_forward: Decimal
    """What other customers owe, as 0 or less. It is set against their later statements."""
    debts: dict[str, Decimal] = Field(default_factory=dict)
    """The same by customer, the largest first. That of one who has left must be collected in another way."""


class PayoutBatch(Model):
    """Transfers in one currency that are made together. What it holds never changes."""

    id: str
    currency: str
    month: str | None
    """The last month that it was asked to include."""
    customers: int
    total: Decimal
    created_at: Moment
    created_by: str
    status: BatchStatus = "open"
    payment: Payment | None = None


class Payout(Model):
    """One customer's transfer in a batch: the sum of its statements, less what it owes."""

    id: str
    """Unique among all batches, so it can be the transfer's reference."""
    batch_id: str
    customer_id: str
    name: str
    email: str | None
    amount: Decimal
    currency: str
    statement_ids: tuple[str, ...]


class MonthTotal(Model):
    """The sum of a month's statements in one currency."""

    currency: str
    total: Decimal
    paid: Decimal
    unpaid: Decimal


class MonthlyStatement(Model):
    """All that one customer was issued for a month, over every program and resource."""

    customer: Customer
    month: str
    totals: tuple[MonthTotal, ...]
    statements: tuple[Statement, ...]
    """With their adjustments, oldest first."""
    in_review: int
    """How many more are held as drafts. They are in no total."""
