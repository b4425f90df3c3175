"""The records of settlement. Each is stored as its JSON, so fields may only be added.

settled figures ─> statement lines ─┬─────────────> statement ── payment
                                    └─> draft ──────┘       └─── dispute
"""

from datetime import date
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import Field

from ._fields import Model, Moment, Text
from ._trades import Progress, SiteProgress

StatementStatus = Literal["unpaid", "paid", "nothing-due"]
DraftStatus = Literal["held", "issued", "rejected", "dropped"]
DisputeStatus = Literal["open", "resolved"]
SlotQuality = Literal["measured", "estimated", "missing", "suspect"]
Amount = Annotated[Decimal, Field(ge=-(10**13), le=10**13, decimal_places=6)]


class StatementLine(Model):
    """One amount, with the formula and the inputs that give it. A penalty is negative."""

    key: str
    """Names the same line in a statement and its adjustments."""
    label: str
    formula: str
    inputs: dict[str, str]
    amount: Decimal
    site_id: str | None = None
    start: Moment | None = None


class Payment(Model):
    """The record that a statement was paid."""

    reference: str
    paid_at: Moment
    recorded_by: str


class MeteredDelivery(Model):
    """What was asked, expected and metered, in each 5 minutes from `start`."""

    start: Moment
    requested_kwh: tuple[float, ...]
    baseline_kwh: tuple[float | None, ...]
    load_kwh: tuple[float | None, ...]
    quality: tuple[SlotQuality, ...]
    """That of the load. Over several sites it is the worst of theirs."""


class _Bill(Model):
    """What a statement and a draft have in common."""

    id: str
    kind: str
    """`event`, `month` or `wholesale`, or an extension's own."""
    subject: str
    """The order's ID, the month as 2027-01 (2027-01/PROGRAM for a nominated one), or the market day."""
    month: str
    resource_id: str
    customer_id: str | None
    """None on the resource's own."""
    adjusts: str | None
    """The ID of the first statement, if this is an adjustment."""
    currency: str
    lines: tuple[StatementLine, ...]
    total: Decimal
    notes: tuple[str, ...] = ()
    """Warnings: what was estimated, missing or left for later."""
    explanation: tuple[str, ...] = ()
    """How the amount came about, in sentences for the party that it is for."""
    metered: MeteredDelivery | None = None
    """The party's sites through the order, as they stood when this was worked out."""


class Statement(_Bill):
    """Money owed to a resource by the market, or to a customer by the aggregator. Negative is the reverse.

    It never changes. A later one on the same `subject` with a higher `revision` holds only the differences.
    """

    revision: int
    issued_at: Moment
    approved_by: str | None = None
    """The operator who issued it from a draft or by hand."""
    status: StatementStatus = "unpaid"
    payment: Payment | None = None
    open_dispute: str | None = None
    """The ID of the dispute about it that awaits an answer."""


class HoldReason(Model):
    """Why a draft is not issued by itself."""

    code: Literal[
        "suspect-data",
        "missing-data",
        "too-few-baseline-days",
        "revised-readings",
        "implausible-amount",
        "depends-on-other-site",
        "suspended",
        "no-price",
        "cannot-calculate",
        "manual-adjustment",
        "review",
    ]
    text: str
    site_id: str | None = None
    """The site whose data is in doubt."""
    start: Moment | None = None
    """Where that data begins."""
    import_id: str | None = None
    """The meter file that it came from."""


class Draft(_Bill):
    """A statement or an adjustment that is held for review. It is worked out again as its data changes."""

    reasons: tuple[HoldReason, ...]
    status: DraftStatus = "held"
    version: int = 1
    """Rises whenever the lines change, so that an approval can name what was reviewed."""
    created_at: Moment
    statement_id: str | None = None
    """The statement that it became."""
    decided_by: str | None = None
    """The operator who approved or rejected it."""
    comment: str | None = None


class NewAdjustment(Model):
    """An amount that an operator adds by hand."""

    amount: Amount
    """Positive pays the party more."""
    reason: Text
    """The party sees this."""


class Dispute(Model):
    """An objection to a statement, and its answer."""

    id: str
    statement_id: str
    customer_id: str | None
    reason: str
    opened_at: Moment
    opened_by: str
    status: DisputeStatus = "open"
    answer: str | None = None
    resolved_at: Moment | None = None
    resolved_by: str | None = None
    adjustment_id: str | None = None
    """The statement that the answer issued."""


class Balance(Model):
    """The sum of one party's statements for a month."""

    month: str
    resource_id: str
    customer_id: str | None
    currency: str
    statement_ids: tuple[str, ...]
    total: Decimal
    paid: Decimal
    unpaid: Decimal


class SettledSite(Model):
    """The figures on which one site's assignment was last settled."""

    id: str
    order_id: str
    site_id: str
    customer_id: str
    progress: SiteProgress
    """A period that is not complete has a reduction of 0 here, as it has on the statement."""
    metered: MeteredDelivery | None = None
    """None where an earlier release settled the order."""
    baseline_method: str | None = None
    baseline_days: tuple[date, ...] = ()
    baseline_notes: tuple[str, ...] = ()
    """Where the method could not be applied in full."""
    adjustment_kw: float = 0
    """The same-day adjustment of the baseline."""
    doubts: tuple[HoldReason, ...] = ()
    approved_by: str | None = None
    """The operator who accepted these figures in spite of the doubts."""
    changed_at: Moment | None = None
    """When they last changed, after the order was first settled."""
    changed_by: tuple[str, ...] = ()
    """What changed them then, such as a meter file."""

    @property
    def is_doubtful(self) -> bool:
        """Whether money that depends on these figures is held."""
        return bool(self.doubts) and self.approved_by is None


class OrderSettlement(Model):
    """The figures on which an order was last settled. For a participant they cover only its own sites."""

    id: str
    """The order's."""
    total: Progress
    prices: tuple[Decimal | None, ...] = ()
    """Per kWh, in each period."""
    sites_in_doubt: int = 0
    holidays: dict[date, str] = Field(default_factory=dict)
    """Those that the settlement used, from the oldest baseline day to the order's."""
