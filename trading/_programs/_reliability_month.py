"""A month of the reliability program: the basic payment for capacity, and the penalty."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal

import sqlalchemy as sa

from ... import market
from ...market._settle_month import terms_of
from .._model._parties import Contract, Registration
from .._model._program_type import MonthLines
from .._model._rulebook import Rulebook, month_span
from .._model._trades import Order, Performance
from .._settlement._explanations import kwh
from .._settlement._lines import StatementDraft, exact, resource_deliveries
from .._settlement._suspension import suspension_reason
from .._store import _tables as db

_MOST_PERIODS_TOLD = 12


@dataclass(frozen=True, slots=True)
class _Month:
    """One month as the market has settled it. Its "customers" are the contracts."""

    rulebook: Rulebook
    capacities_kw: Mapping[str, Decimal]
    deliveries: Sequence[tuple[Order, market.Delivery]]
    brought: Mapping[str, Decimal]
    statement: market.Statement


def prepare_month_lines(
    connection: sa.Connection,
    rulebooks: Mapping[str, Rulebook],
    resource_id: str,
    of_orders: Mapping[str, Rulebook],
) -> MonthLines[StatementDraft]:
    """Read a resource's terms, and return a pure function that gives the last month's lines.

    The trading year's earlier months are worked out too, for the penalty and low days that they carry over.
    """
    registrations = db.resources.get(connection, resource_id).registrations
    fetched = db.contracts.fetch(
        connection,
        db.contracts.c.resource_id == resource_id,
        db.contracts.c.start < month_span(max(rulebooks))[1],
    )

    def calculate(delivered: Sequence[tuple[Order, Performance]], by_capacity: bool) -> StatementDraft:
        contracts, draft = (
            {each.id: each for each in fetched.parse()},
            StatementDraft(rulebooks[max(rulebooks)].rules),
        )
        earlier, suspended_on = None, None
        for month, rulebook in sorted(rulebooks.items()):
            first, end = month_span(month)
            registration = next((r for r in registrations if r.start < end and r.end > first), None)
            if not (registration and rulebook.rules.capacity):
                continue
            is_last, orders = (
                month == max(rulebooks),
                [d for d in delivered if rulebook.month(d[0].start) == month],
            )
            capacities = _share_capacity(resource_id, month, registration, contracts)
            settled = _settle(
                rulebook, month, registration, capacities, orders, of_orders, earlier, by_capacity and is_last
            )
            earlier, suspended_on = settled.statement, suspended_on or settled.statement.suspended_on
            if is_last:
                _add_lines(draft, settled, contracts, by_capacity)
                if suspended_on and min(end, registration.end) > suspended_on + timedelta(days=1):
                    draft.holds.append(suspension_reason(resource_id, suspended_on))
        return draft

    return calculate


def _share_capacity(
    resource_id: str, month: str, registration: Registration, contracts: Mapping[str, Contract]
) -> dict[str, Decimal]:
    """Split the registered capacity among the primary contracts, by their kW and their days in the month."""
    first, end = month_span(month)
    first, end = max(first, registration.start), min(end, registration.end)
    kw_days = {
        id: exact(each.capacity_kw) * days
        for id, each in contracts.items()
        if each.role == "primary" and (days := (min(end, each.end) - max(first, each.start)).days) > 0
    }
    if not kw_days:
        raise ValueError(
            f"{resource_id} has no primary contract in {month}; add one, or end its registration"
        )
    return market.share(exact(registration.capacity_kw), kw_days, unit="0.001")


def _settle(
    rulebook: Rulebook,
    month: str,
    registration: Registration,
    capacities: Mapping[str, Decimal],
    orders: Sequence[tuple[Order, Performance]],
    of_orders: Mapping[str, Rulebook],
    earlier: market.Statement | None,
    by_capacity: bool,
) -> _Month:
    deliveries, anyone = [], next(iter(capacities))
    for order, measured in orders:
        for delivery, total in zip(resource_deliveries(order, measured), measured.total.periods, strict=True):
            delivery = replace(delivery, ordered_under=of_orders[order.id].rules)
            if not measured.sites:  # only its total can matter
                delivery = replace(delivery, reductions_kwh={anyone: exact(total.reduction_kwh or 0)})
            deliveries.append((order, replace(delivery, asked_kwh=None) if by_capacity else delivery))
    brought = earlier.carried_parts if earlier and not by_capacity else {}
    involved = {*brought, *(id for _, delivery in deliveries for id in delivery.reductions_kwh)}
    statement = market.settle_month(
        rulebook.rules,
        month,
        [delivery for _, delivery in deliveries],
        contracts=[
            market.Contract(customer=id, capacity_kw=kw)
            for id, kw in (dict.fromkeys(involved, Decimal(0)) | dict(capacities)).items()
        ],
        first_day=registration.start,
        last_day=registration.end - timedelta(days=1),
        calendar=rulebook.calendar,
        carried_penalty=earlier.carried_penalty if earlier else 0,
        carried_parts=None if by_capacity else brought,
        low_days=earlier.low_days if earlier else 0,
    )
    return _Month(rulebook, capacities, deliveries, brought, statement)


def _add_lines(
    draft: StatementDraft, settled: _Month, contracts: Mapping[str, Contract], by_capacity: bool
) -> None:
    for line in settled.statement.lines:  # energy has been paid on the events' statements
        if line.kind == "basic":
            shares = {id: kw for id, kw in settled.capacities_kw.items() if kw}
            draft.add_shared(line, contracts, "capacity_kw", shares)
            told = _explain_basic(line, shares, contracts)
        elif line.kind == "penalty":
            blame = {id: -part for id, part in line.parts.items() if part}
            draft.add_shared(line, contracts, "blame", blame, total=-line.amount)
            told = _explain_penalty(line, settled, contracts, by_capacity)
        else:
            continue
        for site_id, sentence in told:
            draft.explanations[site_id].append(sentence)
    draft.notes += [note for note in settled.statement.notes if "has no data" not in note]


def _explain_basic(
    line: market.Line, shares: Mapping[str, Decimal], contracts: Mapping[str, Contract]
) -> Iterator[tuple[str | None, str]]:
    days = ""
    if "workdays" in line.inputs:
        days = f", on {line.inputs['days_taken_part']} of the month's {line.inputs['workdays']} working days"
    yield None, f"The basic payment is for {sum(shares.values()):,g} kW of registered capacity{days}."
    for id, kw in shares.items():
        site_id = contracts[id].site_id
        yield (
            site_id,
            f"{site_id} is paid for standing ready with {float(kw):,g} kW{days}. That is its share of the "
            "registered capacity, by its contract's kW and days in the month.",
        )


def _explain_penalty(
    line: market.Line, settled: _Month, contracts: Mapping[str, Contract], by_capacity: bool
) -> Iterator[tuple[str | None, str]]:
    rules, show = settled.rulebook.rules, settled.rulebook.show
    assert rules.capacity is not None
    thresholds: dict[Decimal, str] = {}
    told: dict[str | None, list[str]] = defaultdict(list)
    for order, delivery in settled.deliveries:
        threshold = terms_of(delivery, rules.capacity).shortfall_below
        if delivery.reduction_kwh >= threshold * delivery.ordered_kwh:
            continue
        thresholds[threshold] = f"{threshold:.0%}"
        when = f"In {order.id} from {show(delivery.start)}"
        outcomes = {None: (delivery.ordered_kwh, delivery.reduction_kwh)} | {
            id: (Decimal(asked), delivery.reduction_of(id))
            for id, asked in (delivery.asked_kwh or {}).items()
        }
        for id, (asked, gave) in outcomes.items():
            if gave < threshold * asked:
                who = contracts[id].site_id if id else "the resource"
                told[id].append(
                    f"{when}, {who} was asked for {kwh(float(asked))} and gave {kwh(float(gave))}."
                )
    limit = " or ".join(thresholds.values()) or f"{rules.capacity.shortfall_below:.0%}"
    yield None, f"A penalty is due for each period in which less than {limit} of the order is delivered."
    yield from ((None, sentence) for sentence in told[None][:_MOST_PERIODS_TOLD])
    if own := sum(line.parts.values()) - line.amount:
        yield (
            None,
            f"The aggregator bears {own:,f} {rules.currency} of it, for energy that no site was asked for.",
        )
    basis = "its share of the capacity" if by_capacity else "what it was asked"
    for id in (id for id, part in line.parts.items() if part):
        site_id = contracts[id].site_id
        yield (
            site_id,
            f"The resource is penalised where it delivers less than {limit} of an order, and "
            f"{site_id} bears a part by how far it then fell short of {basis}.",
        )
        yield from ((site_id, sentence) for sentence in told[id][:_MOST_PERIODS_TOLD])
        if brought := settled.brought.get(id):
            yield site_id, f"It still owed {brought:,f} {rules.currency} of an earlier month's penalty."
