"""What goes into a settlement, and the statement that comes out."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from typing import Literal, get_args

from ._money import ONE, ZERO, exact, plain
from ._rules import Rules
from ._series import in_utc

DeliveryKind = Literal["mandatory", "voluntary", "test", "registration"]
LineKind = Literal["availability", "energy", "basic", "penalty", "voluntary-penalty"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Contract:
    """A customer's place in a resource. `share` is the part of its money that the customer keeps.

    Raises `ValueError` for a negative capacity, or a share outside 0 to 1.
    """

    customer: str
    capacity_kw: Decimal
    share: Decimal = ONE

    def __post_init__(self) -> None:
        for name in ("capacity_kw", "share"):
            object.__setattr__(self, name, exact(getattr(self, name), f"{name} of {self.customer!r}"))
        if self.share > 1:
            raise ValueError(f"the share of {self.customer!r} must be from 0 to 1, not {self.share}")


@dataclass(frozen=True, slots=True, kw_only=True)
class Delivery:
    """One trading period of a resource: what was ordered, and what each customer reduced.

    A reduction may be negative; None means missing data, and counts as 0. `price` is per kWh.
    `offered_kwh`, `bid_price` and `hour_ahead` describe a spot-market bid, accepted or not.
    `uncapped` says that the operator asked for extra reduction, so all of it is paid.

    `asked_kwh` is each customer's part of the order, by which a penalty is shared; without it, the parts go
    by capacity. `paid_elsewhere_kwh` is what another order has paid of each customer's reduction: that
    counts as delivered, but earns no second payment. `end` is needed only where the period is shorter than
    the rules' own, and they pay by performance. `ordered_under` gives the rules of the period's order, where
    they may differ from its month's: they say what is a shortfall or a low day, and what a shortfall costs.
    `called` names the customers whose capacity the buyer called, if it called only a part of the resource.

    Raises `ValueError` for a time with no zone, an unknown `kind`, or a figure that is no number.
    """

    start: datetime
    ordered_kwh: Decimal
    reductions_kwh: Mapping[str, Decimal | float | None]
    price: Decimal
    kind: DeliveryKind = "mandatory"
    offered_kwh: Decimal = ZERO
    bid_price: Decimal = ZERO
    hour_ahead: bool = False
    uncapped: bool = False
    asked_kwh: Mapping[str, Decimal | float] | None = None
    paid_elsewhere_kwh: Mapping[str, Decimal | float] = field(default_factory=dict)
    end: datetime | None = None
    ordered_under: Rules | None = None
    called: frozenset[str] | None = None

    def __post_init__(self) -> None:
        in_utc(self.start)
        if self.end is not None and in_utc(self.end) <= in_utc(self.start):
            raise ValueError(f"the period at {self.start} must end after it starts")
        if self.kind not in get_args(DeliveryKind):
            raise ValueError(f"kind must be one of {', '.join(get_args(DeliveryKind))}, not {self.kind!r}")
        for name in ("ordered_kwh", "price", "offered_kwh", "bid_price"):
            object.__setattr__(self, name, exact(getattr(self, name), name, signed="price" in name))
        reductions = {
            customer: None if value is None else exact(value, f"the reduction of {customer!r}", signed=True)
            for customer, value in self.reductions_kwh.items()
        }
        object.__setattr__(self, "reductions_kwh", reductions)
        for name in ("asked_kwh", "paid_elsewhere_kwh"):
            if amounts := getattr(self, name):
                checked = {key: exact(kwh, f"{name} of {key!r}") for key, kwh in amounts.items()}
                object.__setattr__(self, name, checked)

    def reduction_of(self, customer: str) -> Decimal:
        """Return a customer's reduction, which is 0 if it has no data."""
        return Decimal(self.reductions_kwh.get(customer) or 0)

    @property
    def reduction_kwh(self) -> Decimal:
        """The resource's reduction: one customer's rise offsets the others."""
        return sum(map(self.reduction_of, self.reductions_kwh), ZERO)

    @property
    def delivery_rate(self) -> Decimal | None:
        """Reduced over ordered energy, as a fraction. None if nothing was ordered."""
        return delivery_rate([self])


def delivery_rate(deliveries: Iterable[Delivery]) -> Decimal | None:
    """Reduced over ordered energy, as a fraction. None if nothing was ordered."""
    ordered = [delivery for delivery in deliveries if delivery.ordered_kwh]
    if not ordered:
        return None
    # Two orders for one period share one metered reduction.
    reduced = {in_utc(delivery.start): delivery.reduction_kwh for delivery in ordered}
    return sum(reduced.values(), ZERO) / sum(delivery.ordered_kwh for delivery in ordered)


@dataclass(frozen=True, slots=True, kw_only=True)
class Line:
    """One amount, with the formula and the inputs that give it. Penalties are negative.

    `parts` splits the amount among the customers, before the aggregator's fee. They add up to it, except for
    a penalty or a loss on energy that no customer was asked for, which the aggregator bears.
    """

    kind: LineKind
    label: str
    amount: Decimal
    formula: str
    inputs: Mapping[str, Decimal]
    start: datetime | None = None
    parts: Mapping[str, Decimal] = field(default_factory=dict)

    @property
    def working(self) -> str:
        """The formula with the inputs put in."""
        return re.sub(
            r"\w+", lambda m: plain(self.inputs[m[0]]) if m[0] in self.inputs else m[0], self.formula
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Payout:
    """A customer's money: its parts of all lines, less the aggregator's fee."""

    customer: str
    gross: Decimal
    share: Decimal
    net: Decimal

    @property
    def fee(self) -> Decimal:
        """The aggregator's part of `gross`."""
        return self.gross - self.net


@dataclass(frozen=True, slots=True, kw_only=True)
class Statement:
    """A resource's money. The payouts' `net` and the `aggregator_fee` add up to `total` exactly.

    `carried_penalty`, `carried_parts` (who owes it) and `low_days` are what the next month's `settle_month`
    needs to know. `suspended_on` is the day whose delivery suspended the resource, if it is in this month.
    `performance_factor` is what scaled the capacity payment, under rules that pay by performance.
    """

    rules: str
    currency: str
    lines: tuple[Line, ...]
    payouts: tuple[Payout, ...]
    delivery_rate: Decimal | None
    shortfall_kwh: Decimal = ZERO
    carried_penalty: Decimal = ZERO
    low_days: int = 0
    suspended: bool = False
    notes: tuple[str, ...] = ()
    carried_parts: Mapping[str, Decimal] = field(default_factory=dict)
    suspended_on: date | None = None
    performance_factor: Decimal | None = None

    @property
    def total(self) -> Decimal:
        """The sum of the lines."""
        return sum((line.amount for line in self.lines), ZERO)

    @property
    def aggregator_fee(self) -> Decimal:
        """What is left to the aggregator: its fees, less any penalty that it bears itself."""
        return self.total - sum((payout.net for payout in self.payouts), ZERO)

    def to_csv(self) -> str:
        """The lines, the total and the payouts. Save it as `utf-8-sig` for Excel."""
        rows: list[tuple[str, str, str, str, Decimal, str, str]] = []
        for line in self.lines:
            start = line.start.isoformat() if line.start else ""
            inputs = "; ".join(f"{name}={plain(value)}" for name, value in line.inputs.items())
            rows.append((line.kind, start, "", line.label, line.amount, line.formula, inputs))
        rows.append(("total", "", "", "Total", self.total, "sum of the lines", ""))
        for payout in self.payouts:
            inputs = f"gross={payout.gross:f}; share={plain(payout.share)}"
            rows.append(("payout", "", payout.customer, "Payout", payout.net, "gross × share", inputs))
        rows.append(("fee", "", "", "Aggregator's fee", self.aggregator_fee, "total - payouts", ""))
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["kind", "start", "customer", "label", "amount", "formula", "inputs", "currency"])
        for row in rows:
            writer.writerow([csv_text(c) if isinstance(c, str) else c for c in (*row, self.currency)])
        return text.getvalue()


def csv_text(text: str) -> str:
    """Text for a CSV cell: an apostrophe goes before whatever a spreadsheet would run as a formula."""
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{text}" if risky else text
