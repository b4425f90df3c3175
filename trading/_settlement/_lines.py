"""From measured orders to statement lines, by the rules of `market`, whose "customer" is a contract."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from decimal import Decimal

import sqlalchemy as sa

from ... import market
from ...market._money import round_to
from .._model._parties import Contract, Registration
from .._model._rulebook import Rulebook, month_span
from .._model._statements import StatementLine
from .._model._trades import Bid, Figures, Order, Performance
from .._store import _tables as db
from .._store._queries import contract_on

_ZERO = Decimal(0)


@dataclass(slots=True)
class StatementDraft:
    """The lines for a resource (under None) and each customer, before the aggregator's fees are added."""

    rules: market.Rules
    notes: list[str] = field(default_factory=list)
    _lines: dict[str | None, list[StatementLine]] = field(default_factory=lambda: defaultdict(list))
    _gross: dict[Contract, Decimal] = field(default_factory=lambda: defaultdict(Decimal))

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
            self._gross[contracts[id].model_copy(update={"entry_test": None})] += amount
            if alone:
                self._lines[alone.customer_id].append(whole)

    def add_shared(
        self, line: market.Line, contracts: Mapping[str, Contract], basis: str, weights: Mapping[str, Decimal]
    ) -> None:
        """Add a line that the contracts share, each by its `basis`."""
        self.add(line, contracts)
        whole, total = self._lines[None][-1], sum(weights.values(), _ZERO)
        for id, weight in weights.items():
            part = {
                "key": f"{whole.key}/{id}",
                "site_id": contracts[id].site_id,
                "amount": line.parts.get(id, _ZERO),
                "formula": f"resource_amount × site_{basis} / resource_{basis}" if total else "0",
                "inputs": {
                    "resource_amount": _plain(line.amount),
                    f"site_{basis}": _plain(weight),
                    f"resource_{basis}": _plain(total),
                },
            }
            self._lines[contracts[id].customer_id].append(whole.model_copy(update=part))

    def lines(self) -> dict[str | None, list[StatementLine]]:
        lines = {party: list(each) for party, each in self._lines.items()}
        unit = self.rules.smallest_unit
        for contract, gross in self._gross.items():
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


def calculate_order_lines(
    connection: sa.Connection, rulebook: Rulebook, order: Order, measured: Performance
) -> StatementDraft:
    reckoning = StatementDraft(rulebook.rules[order.kind])
    contracts = {site.contract_id: db.contracts.get(connection, site.contract_id) for site in measured.sites}
    reckoning.notes += [
        f"{site.site_id} lacks a reading or a baseline at {rulebook.show(period.start)}, and counts as 0"
        for site in measured.sites
        for period in site.periods
        if not period.complete
    ]
    if order.kind == "reliability":
        _as_one_resource(reckoning, order, measured, contracts)
    else:
        _site_by_site(reckoning, order, measured, contracts, rulebook.is_voluntary(order.kind))
    if order.kind == "spot":
        _availability(connection, rulebook, reckoning, order, measured)
    return reckoning


def _as_one_resource(
    reckoning: StatementDraft, order: Order, measured: Performance, contracts: Mapping[str, Contract]
) -> None:
    deliveries = {each.start: each for each in resource_deliveries(order, measured)}
    if not contracts:
        reckoning.notes.append("no site took part")
        return
    for line in market.settle_event(
        reckoning.rules, deliveries.values(), contracts=_terms(contracts.values())
    ).lines:
        assert line.start is not None
        weights = {id: max(deliveries[line.start].reduction_of(id), _ZERO) for id in contracts}
        reckoning.add_shared(line, contracts, "reduction_kwh", weights)


def _site_by_site(
    reckoning: StatementDraft,
    order: Order,
    measured: Performance,
    contracts: Mapping[str, Contract],
    voluntary: bool,
) -> None:
    for site in measured.sites:
        contract = contracts[site.contract_id]
        deliveries = [
            _delivery(figures, {contract.id: _settled(figures)}, period.price)
            for period, figures in zip(order.periods, site.periods, strict=True)
        ]
        if voluntary:
            deliveries = [replace(each, kind="voluntary") for each in deliveries]
        for line in market.settle_event(reckoning.rules, deliveries, contracts=_terms([contract])).lines:
            reckoning.add(line, {contract.id: contract}, contract.id)


def _availability(
    connection: sa.Connection,
    rulebook: Rulebook,
    reckoning: StatementDraft,
    order: Order,
    measured: Performance,
) -> None:
    """A site's half hour earns for availability once: in the first auction to clear with an offer for it."""
    auction = db.auctions.get(connection, order.reference or "")
    columns = db.auctions.c
    rivals = db.auctions.find(
        connection, columns.status == "cleared", columns.start < order.end, columns.end > order.start
    )
    rivals.sort(key=lambda each: each.gate_closure)
    bids: dict[tuple[str, datetime], list[Bid]] = defaultdict(list)
    for rival in rivals:
        for bid in db.bids.find(connection, db.bids.c.auction_id == rival.id):
            for start in {offer.start for offer in bid.offers}:
                bids[bid.site_id, start].append(bid)
    markets = {each.id: each.market for each in rivals}
    outcomes = {(site.site_id, period.start): period for site in measured.sites for period in site.periods}

    for (site_id, start), entered in sorted(bids.items()):
        contract = contract_on(connection, site_id, rulebook.day(order.start))
        if (
            entered[0].auction_id != auction.id
            or contract is None
            or contract.resource_id != order.resource_id
        ):
            continue
        figures = outcomes.get((site_id, start))
        for n, offer in enumerate(offer for offer in entered[0].offers if offer.start == start):
            delivery = market.Delivery(
                start=start,
                ordered_kwh=_exact(figures.requested_kwh) if figures else _ZERO,
                reductions_kwh={contract.id: _settled(figures) if figures else _ZERO},
                price=_ZERO,
                offered_kwh=_exact(offer.kw * offer.hours),
                bid_price=offer.price or _ZERO,
                hour_ahead=len({markets[bid.auction_id] for bid in entered}) == 2,
            )
            for line in market.settle_event(reckoning.rules, [delivery], contracts=_terms([contract])).lines:
                if line.kind == "availability":
                    reckoning.add(line, {contract.id: contract}, f"{contract.id}/{n}")


def resource_deliveries(order: Order, measured: Performance) -> list[market.Delivery]:
    return [
        _delivery(
            total, {site.contract_id: _settled(site.periods[n]) for site in measured.sites}, period.price
        )
        for n, (period, total) in enumerate(zip(order.periods, measured.total.periods, strict=True))
    ]


def reckon_month(
    connection: sa.Connection, rulebook: Rulebook, resource_id: str, month: str
) -> tuple[StatementDraft, list[Order]]:
    """The basic payment and penalty, and the orders whose settlement they must still wait for.

    The trading year's earlier months are reckoned too, for the penalty and the low days that they carry over.
    """
    resource = db.resources.get(connection, resource_id)
    first, end = month_span(month)
    day, earlier, waiting = rulebook.trading_year(first)[0], None, []
    reckoning = StatementDraft(rulebook.rules["reliability"])
    while day < end:
        following = month_span(f"{day:%Y-%m}")[1]
        registration = next((r for r in resource.registrations if r.start < following and r.end > day), None)
        if registration and reckoning.rules.capacity:
            orders = db.orders.find(
                connection,
                *db.orders.where(resource_id=resource_id, kind="reliability"),
                db.orders.c.status != "cancelled",
                db.orders.c.start >= rulebook.at(day),
                db.orders.c.start < rulebook.at(following),
            )
            if waiting := [order for order in orders if order.status != "settled"]:
                break
            into = reckoning if day == first else StatementDraft(reckoning.rules)
            earlier = _month(connection, rulebook, into, resource_id, registration, day, orders, earlier)
        day = following
    return reckoning, waiting


def _month(
    connection: sa.Connection,
    rulebook: Rulebook,
    reckoning: StatementDraft,
    resource_id: str,
    registration: Registration,
    first: date,
    orders: list[Order],
    earlier: market.Statement | None,
) -> market.Statement:
    month, columns = f"{first:%Y-%m}", db.contracts.c
    end = month_span(month)[1]
    contracts = {
        contract.id: contract
        for contract in db.contracts.find(
            connection, columns.resource_id == resource_id, columns.start < end, columns.end > first
        )
    }

    def kw_days(contract: Contract) -> Decimal:
        opens, closes = (
            max(first, contract.start, registration.start),
            min(end, contract.end, registration.end),
        )
        return _exact(contract.capacity_kw) * max((closes - opens).days, 0) * (contract.role == "primary")

    weights = {id: kw_days(contract) for id, contract in contracts.items()}
    if not any(weights.values()):
        raise ValueError(
            f"{resource_id} has no primary contract in {month}; add one, or end its registration"
        )
    capacities = market.share(_exact(registration.capacity_kw), weights, unit="0.001")
    deliveries = [
        delivery
        for order in orders
        for delivery in resource_deliveries(order, db.performances.get(connection, order.id))
    ]
    statement = market.settle_month(
        reckoning.rules,
        month,
        deliveries,
        contracts=[market.Contract(customer=id, capacity_kw=kw) for id, kw in capacities.items()],
        first_day=registration.start,
        last_day=registration.end - timedelta(days=1),
        calendar=rulebook.calendar,
        carried_penalty=earlier.carried_penalty if earlier else 0,
        low_days=earlier.low_days if earlier else 0,
    )
    for line in statement.lines:  # energy has been paid on the events' statements
        if line.kind == "basic":
            shares = {id: kw for id, kw in capacities.items() if kw}
            reckoning.add_shared(line, contracts, "capacity_kw", shares)
        elif line.kind == "penalty":
            blame = {id: -part for id, part in line.parts.items() if part}
            reckoning.add_shared(line, contracts, "blame", blame)
    reckoning.notes += [note for note in statement.notes if "has no data" not in note]
    return statement


def _terms(contracts: Iterable[Contract]) -> list[market.Contract]:
    return [market.Contract(customer=each.id, capacity_kw=_exact(each.capacity_kw)) for each in contracts]


def _delivery(figures: Figures, reductions: Mapping[str, Decimal], price: Decimal | None) -> market.Delivery:
    return market.Delivery(
        start=figures.start,
        ordered_kwh=_exact(figures.requested_kwh),
        reductions_kwh=reductions,
        price=price or _ZERO,
    )


def _settled(figures: Figures) -> Decimal:
    return _exact(figures.reduction_kwh or 0) if figures.complete else _ZERO


def _exact(value: float) -> Decimal:
    return Decimal(str(round(value, 6)))


def _plain(value: Decimal) -> str:
    return f"{round(value, 9).normalize() + 0:f}"
