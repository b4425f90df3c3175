"""From measured orders to statement lines, by the rules of `market`, whose "customer" is a contract."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal

import sqlalchemy as sa

from ... import market
from ...market._money import round_to
from .._model._parties import Contract
from .._model._rulebook import Rulebook
from .._model._statements import HoldReason, StatementLine
from .._model._trades import Figures, Order, Performance
from .._store import _tables as db

_ZERO = Decimal(0)


@dataclass(slots=True)
class StatementDraft:
    """The lines for a resource (under None) and each customer, before the aggregator's fees are added."""

    rules: market.Rules
    notes: list[str] = field(default_factory=list)
    explanations: dict[str | None, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Sentences about each site, and under None about the resource."""
    holds: list[HoldReason] = field(default_factory=list)
    """The program's own reasons to hold every statement."""
    is_shared: bool = False
    """Whether one site's money can depend on another's delivery."""
    _lines: dict[str | None, list[StatementLine]] = field(default_factory=lambda: defaultdict(list))
    _gross: dict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    _contracts: dict[str, Contract] = field(default_factory=dict)

    def add(self, line: market.Line, contracts: Mapping[str, Contract], tag: str = "") -> None:
        """Put a line on the resource's statement, and each contract's part of it on its customer's."""
        alone = next(iter(contracts.values())) if tag else None
        whole = StatementLine(
            key="/".join(filter(None, [line.kind, line.start.isoformat() if line.start else None, tag])),
            label=line.label,
            formula=line.formula,
            inputs={name: _plain(value) for name, value in line.inputs.items()},
            amount=line.amount,
            site_id=alone.site_id if alone else None,
            start=line.start,
        )
        self._lines[None].append(whole)
        for id, amount in line.parts.items():
            self._gross[id] += amount
            self._contracts[id] = contracts[id]
            if alone:
                self._lines[alone.customer_id].append(whole)

    def add_shared(
        self,
        line: market.Line,
        contracts: Mapping[str, Contract],
        basis: str,
        weights: Mapping[str, Decimal],
        total: Decimal | None = None,
    ) -> None:
        """Add a line that the contracts share, each by its `basis`, out of `total`: by default, their sum."""
        self.add(line, contracts)
        self.is_shared = True
        whole, total = self._lines[None][-1], total or sum(weights.values(), _ZERO)
        amount_text, total_text = _plain(line.amount), _plain(total)
        for id, weight in weights.items():
            part = {
                "key": f"{whole.key}/{id}",
                "site_id": contracts[id].site_id,
                "amount": line.parts.get(id, _ZERO),
                "formula": f"resource_amount × site_{basis} / resource_{basis}" if total else "0",
                "inputs": {
                    "resource_amount": amount_text,
                    f"site_{basis}": _plain(weight),
                    f"resource_{basis}": total_text,
                },
            }
            self._lines[contracts[id].customer_id].append(whole.model_copy(update=part))

    def lines(self) -> dict[str | None, list[StatementLine]]:
        """Return each party's lines, with the aggregator's fees."""
        lines = {party: list(each) for party, each in self._lines.items()}
        unit = self.rules.smallest_unit
        for id, gross in self._gross.items():
            contract = self._contracts[id]
            net = round_to(gross * contract.share, unit)
            if net != gross:
                fee = StatementLine(
                    key=f"fee/{contract.id}",
                    label="Aggregator's fee",
                    formula="gross × share - gross",
                    inputs={"gross": _plain(gross), "share": _plain(contract.share)},
                    amount=net - gross,
                    site_id=contract.site_id,
                )
                lines[contract.customer_id].append(fee)
        return lines


def prepare_order_lines(
    connection: sa.Connection, rulebook: Rulebook, order: Order, *, pooled: bool
) -> Callable[[Performance], StatementDraft]:
    """Read an order's contracts, and return a pure function from its delivery to its energy lines.

    If `pooled`, the resource is paid as one and its sites share the money. Else each site is paid alone.
    """
    called = sa.select(db.assignments.c.site_id).where(db.assignments.c.order_id == order.id)
    fetched = db.contracts.fetch(connection, db.contracts.c.site_id.in_(called))

    def calculate_order_lines(measured: Performance) -> StatementDraft:
        draft, known = StatementDraft(rulebook.rules), {each.id: each for each in fetched.parse()}
        contracts = {site.contract_id: known[site.contract_id] for site in measured.sites}
        draft.notes += [
            f"{site.site_id} lacks a reading or a baseline at {rulebook.show(period.start)}, and counts as 0"
            for site in measured.sites
            for period in site.periods
            if not period.complete
        ]
        if pooled:
            _as_one_resource(draft, order, measured, contracts)
        else:
            _site_by_site(draft, order, measured, contracts, rulebook.is_voluntary)
        return draft

    return calculate_order_lines


def _as_one_resource(
    draft: StatementDraft, order: Order, measured: Performance, contracts: Mapping[str, Contract]
) -> None:
    deliveries = {each.start: each for each in resource_deliveries(order, measured)}
    if not contracts:
        draft.notes.append("no site took part")
        return
    for line in market.settle_event(
        draft.rules, deliveries.values(), contracts=market_contracts(contracts.values())
    ).lines:
        assert line.start is not None
        delivery = deliveries[line.start]
        elsewhere = delivery.paid_elsewhere_kwh
        weights = {
            id: max(delivery.reduction_of(id) - Decimal(elsewhere.get(id, 0)), _ZERO) for id in contracts
        }
        draft.add_shared(line, contracts, "reduction_kwh", weights)


def _site_by_site(
    draft: StatementDraft,
    order: Order,
    measured: Performance,
    contracts: Mapping[str, Contract],
    voluntary: bool,
) -> None:
    for site in measured.sites:
        contract = contracts[site.contract_id]
        deliveries = [
            _delivery(figures, {contract.id: figures}, period.price)
            for period, figures in zip(order.periods, site.periods, strict=True)
        ]
        if voluntary:
            deliveries = [replace(each, kind="voluntary") for each in deliveries]
        for line in market.settle_event(
            draft.rules, deliveries, contracts=market_contracts([contract])
        ).lines:
            draft.add(line, {contract.id: contract}, contract.id)


def resource_deliveries(order: Order, measured: Performance) -> list[market.Delivery]:
    """Return an order's periods as the market settles them: the resource as one, with each site's part."""
    return [
        _delivery(total, {site.contract_id: site.periods[n] for site in measured.sites}, period.price)
        for n, (period, total) in enumerate(zip(order.periods, measured.total.periods, strict=True))
    ]


def market_contracts(contracts: Iterable[Contract]) -> list[market.Contract]:
    return [market.Contract(customer=each.id, capacity_kw=exact(each.capacity_kw)) for each in contracts]


def _delivery(figures: Figures, parts: Mapping[str, Figures], price: Decimal | None) -> market.Delivery:
    return market.Delivery(
        start=figures.start,
        ordered_kwh=exact(figures.requested_kwh),
        reductions_kwh={id: settled_kwh(part) for id, part in parts.items()},
        asked_kwh={id: exact(part.requested_kwh) for id, part in parts.items()},
        paid_elsewhere_kwh={
            id: exact(part.paid_elsewhere_kwh)
            for id, part in parts.items()
            if part.paid_elsewhere_kwh > 0 and part.complete
        },
        price=price or _ZERO,
    )


def settled_kwh(figures: Figures) -> Decimal:
    """Return the reduction that is paid on: none in a period that is not complete."""
    return exact(figures.reduction_kwh or 0) if figures.complete else _ZERO


def exact(value: float) -> Decimal:
    """Return a measured figure as the decimal, of six places at most, that money is worked out from."""
    return Decimal(str(round(value, 6)))


def _plain(value: Decimal) -> str:
    return f"{round(value, 9).normalize() + 0:f}"
