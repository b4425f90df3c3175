"""A utility's program, to which sites are nominated month by month and which pays by their performance."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from decimal import Decimal

import sqlalchemy as sa

from ... import market
from .._model._access import Invalid
from .._model._parties import Contract
from .._model._program_type import MonthLines, ProgramType
from .._model._programs import Nomination
from .._model._rulebook import Rulebook, month_span
from .._model._trades import Order, Performance
from .._settlement._lines import StatementDraft, exact, prepare_order_lines, resource_deliveries
from .._store import _tables as db
from .._store._queries import in_force
from ._limits import broken_limits

_Delivered = Sequence[tuple[Order, Performance]]


class NominatedType(ProgramType[StatementDraft]):
    """An order in a utility's program. The resource is paid as one.

    A program that pays only for energy needs no nomination: without one, every primary site takes part.
    """

    name, priority, simple_level, cancellable = "nominated", 2, 2, True
    pays_monthly = True

    def check_order(
        self,
        connection: sa.Connection,
        rulebook: Rulebook,
        order: Order,
        *,
        most_kw: float | None,
        issued_at: datetime | None,
    ) -> None:
        faults = broken_limits(connection, rulebook, order, issued_at)
        if not (owed_kw := self.owed_kw(connection, rulebook, order)):
            lacks = "nomination" if rulebook.rules.capacity else "primary site"
            faults["resource_id"] = f"{order.resource_id} has no {lacks} for {rulebook.month(order.start)}"
        elif most_kw is not None and most_kw > owed_kw:
            faults["kw"] = f"is above the {owed_kw:g} kW that the resource has in this program"
        if faults:
            raise Invalid(faults)

    def owed_kw(self, connection: sa.Connection, rulebook: Rulebook, order: Order) -> float:
        return round(sum(self.enrolled_kw(connection, rulebook, order).values()), 3)

    def enrolled_kw(self, connection: sa.Connection, rulebook: Rulebook, order: Order) -> Mapping[str, float]:
        id = f"{order.program_id}/{rulebook.month(order.start)}/{order.resource_id}"
        if nomination := db.nominations.first(connection, *db.nominations.where(id=id)):
            return nomination.sites_kw
        if rulebook.rules.capacity:
            return {}
        members = db.contracts.c.resource_id == order.resource_id, *in_force(rulebook.day(order.start))
        contracts = db.contracts.find(connection, *members)
        return {each.site_id: each.capacity_kw for each in contracts if each.role == "primary"}

    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], StatementDraft]:
        return prepare_order_lines(connection, rulebook, order, pooled=True)

    def prepare_month_lines(
        self,
        connection: sa.Connection,
        rulebooks: Mapping[str, Rulebook],
        resource_id: str,
        of_orders: Mapping[str, Rulebook],
    ) -> MonthLines[StatementDraft]:
        month = max(rulebooks)
        where = db.nominations.where(program_id=rulebooks[month].program_id, resource_id=resource_id)
        nominations = db.nominations.fetch(connection, *where, db.among(db.nominations.c.month, rulebooks))
        contracts = db.contracts.fetch(connection, db.contracts.c.resource_id == resource_id)

        def calculate(delivered: _Delivered, _: bool) -> StatementDraft:
            by_month = {each.month: each for each in nominations.parse()}
            return _month_lines(rulebooks, by_month, {each.id: each for each in contracts.parse()}, delivered)

        return calculate


def _month_lines(
    rulebooks: Mapping[str, Rulebook],
    nominations: Mapping[str, Nomination],
    contracts: Mapping[str, Contract],
    delivered: _Delivered,
) -> StatementDraft:
    """Return the capacity lines of the last month in `rulebooks`, or of the season that ends with it."""
    month = max(rulebooks)
    rulebook, draft = rulebooks[month], StatementDraft(rulebooks[month].rules)
    if not (rulebook.rules.capacity and (terms := rulebook.rules.capacity.performance)):
        return draft
    orders_by_month = defaultdict(list)
    for order, measured in delivered:
        orders_by_month[rulebook.month(order.start)].append((order, measured))
    months = sorted(nominations) if terms.paid_each == "season" else [month] * (month in nominations)
    if not months:
        return draft
    last_factor = None
    called_before = [each for each in orders_by_month if each < month and each in nominations]
    if (
        terms.no_event == "last"
        and terms.paid_each == "month"
        and month not in orders_by_month
        and called_before
    ):
        earlier = max(called_before)
        capacities_kw = _share_nomination(nominations[earlier], contracts)
        last_factor = _settle(
            rulebooks[earlier], earlier, capacities_kw, orders_by_month[earlier]
        ).performance_factor
    capacities_kw = {
        id: kw for each in months for id, kw in _share_nomination(nominations[each], contracts).items()
    }
    orders = [each for nominated in months for each in orders_by_month[nominated]]
    statement = _settle(rulebook, month, capacities_kw, orders, last_factor)
    for line in statement.lines:
        if line.kind == "basic":  # energy has been paid on the events' statements
            earned = {id: part for id, part in line.parts.items() if part or capacities_kw.get(id)}
            draft.add_shared(line, contracts, "earned", earned)
            _explain(draft, line, {contracts[id].site_id: capacities_kw.get(id, Decimal(0)) for id in earned})
    draft.notes += [note for note in statement.notes if "has no data" not in note]
    return draft


def _share_nomination(nomination: Nomination, contracts: Mapping[str, Contract]) -> dict[str, Decimal]:
    """Split the nominated kW among its sites' contracts, by each site's kW and its days in the month."""
    first, end = month_span(nomination.month)
    kw_days = {
        id: exact(nomination.sites_kw[each.site_id]) * days
        for id, each in contracts.items()
        if each.site_id in nomination.sites_kw
        and each.role == "primary"
        and (days := (min(end, each.end) - max(first, each.start)).days) > 0
    }
    if not kw_days:
        raise ValueError(f"no site that was nominated for {nomination.month} has a contract in it; add one")
    return market.share(exact(nomination.kw), kw_days, unit="0.001")


def _settle(
    rulebook: Rulebook,
    month: str,
    capacities_kw: Mapping[str, Decimal],
    orders: _Delivered,
    last_factor: Decimal | None = None,
) -> market.Statement:
    deliveries = [
        replace(delivery, end=period.end)
        for order, measured in orders
        for delivery, period in zip(resource_deliveries(order, measured), order.periods, strict=True)
    ]
    reserves = {id: Decimal(0) for delivery in deliveries for id in delivery.reductions_kwh}
    return market.settle_month(
        rulebook.rules,
        month,
        deliveries,
        contracts=[
            market.Contract(customer=id, capacity_kw=kw) for id, kw in {**reserves, **capacities_kw}.items()
        ],
        calendar=rulebook.calendar,
        performance_factor=last_factor,
    )


def _explain(draft: StatementDraft, line: market.Line, nominated_kw: Mapping[str, Decimal]) -> None:
    assert draft.rules.capacity and draft.rules.capacity.performance
    factor = f"a performance factor of {float(line.inputs['performance_factor']):.4g}"
    draft.explanations[None].append(
        f"The capacity payment is for {float(line.inputs['capacity_kw']):,g} nominated kW, at {factor}."
    )
    if draft.rules.capacity.performance.shared_by == "reduction":
        sharing = "The payment is shared by what each site delivered, or by capacity if there was no event."
    else:
        sharing = "Each site has the full price for its kW, and the loss or gain goes to those who caused it."
    for site_id, kw in nominated_kw.items():
        role = f"was nominated with {float(kw):,g} kW" if kw else "was called as a reserve"
        # The factor is left out, as it tells what the other customers delivered.
        draft.explanations[site_id] += [f"{site_id} {role}.", sharing]
