"""Money for trading periods: availability, energy, and the penalty for a voluntary bid not met."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal

from ._money import ONE, ZERO, round_to, share
from ._rules import Rules, load_rules
from ._series import in_utc
from ._statement import Contract, Delivery, Line, Payout, Statement, delivery_rate


@dataclass(frozen=True, slots=True)
class Resource:
    """The customers under one set of rules, who share every line."""

    rules: Rules
    contracts: tuple[Contract, ...]

    @classmethod
    def of(cls, rules: Rules | str, contracts: Iterable[Contract]) -> "Resource":
        resource = cls(load_rules(rules) if isinstance(rules, str) else rules, tuple(contracts))
        for customer, count in Counter(contract.customer for contract in resource.contracts).items():
            if count > 1:
                raise ValueError(f"{customer!r} has {count} contracts: give each customer one")
        if not resource.capacity_kw:
            raise ValueError("a resource needs at least one contract with a capacity above 0")
        return resource

    @property
    def capacity_kw(self) -> Decimal:
        return sum((contract.capacity_kw for contract in self.contracts), ZERO)

    def in_order(self, deliveries: Iterable[Delivery]) -> list[Delivery]:
        """By time; within a period, the mandatory order is settled first."""
        ordered = sorted(deliveries, key=lambda d: (in_utc(d.start), d.kind == "voluntary"))
        customers = {contract.customer for contract in self.contracts}
        seen = set()
        for delivery in ordered:
            when = f"{delivery.start:%Y-%m-%d %H:%M}"
            if strangers := sorted(delivery.reductions_kwh.keys() - customers):
                raise ValueError(f"{strangers[0]!r} has a reduction at {when}, but no contract")
            if strangers := sorted({*(delivery.asked_kwh or ()), *delivery.paid_elsewhere_kwh} - customers):
                raise ValueError(f"{strangers[0]!r} has a part in the order at {when}, but no contract")
            if (key := (in_utc(delivery.start), delivery.kind == "voluntary")) in seen:
                raise ValueError(f"the period at {when} is listed twice, and would be paid twice")
            seen.add(key)
        return ordered

    def shortfalls(self, delivery: Delivery, required_kwh: Decimal) -> dict[str, Decimal]:
        """How far each customer fell short of its part of `required_kwh`: as asked, or else by capacity."""
        if delivery.asked_kwh is not None and delivery.ordered_kwh:
            ratio = required_kwh / delivery.ordered_kwh
            return {
                customer: max(ratio * Decimal(asked) - delivery.reduction_of(customer), ZERO)
                for customer, asked in delivery.asked_kwh.items()
            }
        per_kw = required_kwh / self.capacity_kw
        return {
            c.customer: max(per_kw * c.capacity_kw - delivery.reduction_of(c.customer), ZERO)
            for c in self.contracts
        }

    def shared(self, line: Line, weights: Mapping[str, Decimal] | None = None) -> Line:
        """Round a line and split it by `weights`, or by capacity where there are none."""
        if not weights or not any(weights.values()):
            weights = {contract.customer: contract.capacity_kw for contract in self.contracts}
        amount = round_to(line.amount, self.rules.smallest_unit)
        return replace(line, amount=amount, parts=share(amount, weights, unit=self.rules.smallest_unit))

    def statement(self, lines: Iterable[Line], deliveries: list[Delivery]) -> Statement:
        lines = tuple(lines)
        payouts = []
        for contract in self.contracts:
            gross = sum((line.parts.get(contract.customer, ZERO) for line in lines), ZERO)
            net = round_to(gross * contract.share, self.rules.smallest_unit)
            payouts.append(Payout(customer=contract.customer, gross=gross, share=contract.share, net=net))
        notes = (
            f"{customer} has no data at {delivery.start:%Y-%m-%d %H:%M}, and counts as 0"
            for delivery in deliveries
            for customer, value in delivery.reductions_kwh.items()
            if value is None
        )
        return Statement(
            rules=self.rules.name,
            currency=self.rules.currency,
            lines=lines,
            payouts=tuple(payouts),
            delivery_rate=delivery_rate(deliveries),
            notes=tuple(dict.fromkeys(notes)),
        )


def settle_event(
    rules: Rules | str, deliveries: Iterable[Delivery], *, contracts: Iterable[Contract]
) -> Statement:
    """The money that trading periods earn by themselves, without a month's basic payment and penalty.

    Raises `ValueError` for unknown rules, a period that is listed twice, or a customer with no contract.
    """
    resource = Resource.of(rules, contracts)
    ordered = resource.in_order(deliveries)
    return resource.statement(period_lines(resource, ordered), ordered)


def period_lines(resource: Resource, deliveries: list[Delivery]) -> Iterator[Line]:
    settled: dict[datetime, Decimal] = {}
    for delivery in deliveries:
        if delivery.offered_kwh and resource.rules.availability:
            yield _availability(resource, delivery)
        if not delivery.ordered_kwh or delivery.kind == "registration":
            continue
        already_paid = settled.get(in_utc(delivery.start), ZERO)
        line, settled[in_utc(delivery.start)] = _energy(resource, delivery, already_paid)
        yield line
        if delivery.kind == "voluntary":
            yield from _voluntary_penalty(resource, delivery, delivery.reduction_kwh - already_paid)


def _outcome_factor(rules: Rules, delivery: Delivery) -> Decimal:
    rate = delivery.delivery_rate
    if rate is None or not rules.energy.outcome_factors:
        return ONE
    reached = [step for step in rules.energy.outcome_factors if rate >= step.at_least]
    return max(reached, key=lambda step: step.at_least).factor if reached else ZERO


def _availability(resource: Resource, delivery: Delivery) -> Line:
    rules = resource.rules.availability
    assert rules is not None
    steps = [step for step in rules.bid_price_factors if delivery.bid_price <= step.up_to]
    factors = {
        "offered_kwh": delivery.offered_kwh,
        "availability_price": rules.price,
        "bid_price_factor": min(steps, key=lambda step: step.up_to).factor if steps else ZERO,
        "outcome_factor": _outcome_factor(resource.rules, delivery),
        "hour_ahead_factor": rules.hour_ahead_factor if delivery.hour_ahead else ONE,
    }
    amount = ONE
    for factor in factors.values():
        amount *= factor
    line = Line(
        kind="availability",
        label="Availability",
        start=delivery.start,
        amount=amount,
        formula=" × ".join(factors),
        inputs=factors | {"bid_price": delivery.bid_price},
    )
    return resource.shared(line)


def _energy(resource: Resource, delivery: Delivery, already_paid: Decimal) -> tuple[Line, Decimal]:
    rules = resource.rules
    terms = rules.voluntary if delivery.kind == "voluntary" and rules.voluntary else rules.energy
    inputs = {"reduction_kwh": delivery.reduction_kwh, "ordered_kwh": delivery.ordered_kwh}
    elsewhere = {customer: Decimal(kwh) for customer, kwh in delivery.paid_elsewhere_kwh.items()}
    taken = {"mandatory_kwh": already_paid, "paid_elsewhere_kwh": sum(elsewhere.values(), ZERO)}
    taken = {name: kwh for name, kwh in taken.items() if kwh}
    inputs |= taken
    paid = max(delivery.reduction_kwh - sum(taken.values(), ZERO), ZERO)
    formula = f"max({' - '.join(['reduction_kwh', *taken])}, 0)"
    if terms.paid_up_to is not None and not delivery.uncapped:
        paid = min(paid, terms.paid_up_to * delivery.ordered_kwh)
        formula, inputs["paid_up_to"] = f"min({formula}, paid_up_to × ordered_kwh)", terms.paid_up_to
    formula, inputs["price"] = f"{formula} × price", delivery.price
    factor = _outcome_factor(rules, delivery)
    if rules.energy.outcome_factors:
        formula, inputs["outcome_factor"] = f"{formula} × outcome_factor", factor
    # A test is paid at the market's price, as a voluntary reduction is.
    price_name = (rules.voluntary or terms).price_name if delivery.kind == "test" else terms.price_name
    what = "Reduction" if delivery.kind == "mandatory" else f"{delivery.kind.capitalize()} reduction"
    line = Line(
        kind="energy",
        label=f"{what} at {price_name}",
        start=delivery.start,
        amount=paid * delivery.price * factor,
        formula=formula,
        inputs=inputs,
    )
    reduced = {
        c.customer: max(delivery.reduction_of(c.customer) - elsewhere.get(c.customer, ZERO), ZERO)
        for c in resource.contracts
    }
    return resource.shared(line, reduced), paid


def _voluntary_penalty(resource: Resource, delivery: Delivery, reduction_kwh: Decimal) -> Iterator[Line]:
    terms = resource.rules.voluntary
    missed = delivery.ordered_kwh - max(reduction_kwh, ZERO)
    if terms is None or not terms.penalty_factor or missed <= 0 or delivery.price <= 0:
        return
    line = Line(
        kind="voluntary-penalty",
        label="Penalty for a voluntary bid not met",
        start=delivery.start,
        amount=-missed * delivery.price * terms.penalty_factor,
        formula="0 - (ordered_kwh - max(reduction_kwh, 0)) × price × penalty_factor",
        inputs={
            "ordered_kwh": delivery.ordered_kwh,
            "reduction_kwh": reduction_kwh,
            "price": delivery.price,
            "penalty_factor": terms.penalty_factor,
        },
    )
    required = delivery.ordered_kwh + delivery.reduction_kwh - reduction_kwh
    yield resource.shared(line, resource.shortfalls(delivery, required))
