"""Sums up a planned order for the operator who is to confirm it."""

from collections import Counter
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal

from .._model._rulebook import Rulebook, clipped
from .._model._trades import Order, OrderPreview, SitePreview
from ._plan import Plan


def summarize_plan(plan: Plan, order: Order, rulebook: Rulebook, since: datetime) -> OrderPreview:
    """Return the sites, the kW and the money, from `since` on, of an order that is not yet committed."""
    contracts = plan.contracts_on(rulebook.day(order.start))
    is_priced = all(period.price is not None for period in order.periods)
    unit = rulebook.rules.smallest_unit

    def rounded(amount: Decimal) -> Decimal | None:
        return (amount / unit).quantize(Decimal(1), ROUND_HALF_UP) * unit if is_priced else None

    sites, value, cost = [], Decimal(0), Decimal(0)
    assigned_kw: Counter[datetime] = Counter()
    for assignment in plan.assignments_of(order):
        if not (blocks := clipped(assignment.blocks, since, assignment.until)):
            continue
        assigned_kw.update({block.start: block.kw for block in blocks})
        earned = sum((Decimal(f"{b.kw * b.hours:.6f}") * (b.price or 0) for b in blocks), Decimal(0))
        share = earned * contracts[assignment.site_id].share
        value, cost = value + earned, cost + share
        sites.append(
            SitePreview(
                site_id=assignment.site_id,
                name=plan.sites[assignment.site_id].name,
                customer_id=assignment.customer_id,
                role=assignment.role,
                most_kw=max(block.kw for block in blocks),
                kwh=round(sum(block.kw * block.hours for block in blocks), 3),
                payment=rounded(share),
            )
        )
    members = sum(contract.resource_id == order.resource_id for contract in contracts.values())
    lacking_kw = (each.kw - assigned_kw[each.start] for each in clipped(order.periods, since, order.end))
    return OrderPreview(
        order=order,
        currency=rulebook.program.currency,
        sites=tuple(sites),
        sites_left_out=members - len(sites),
        unassigned_kw=round(max([0, *lacking_kw]), 3),
        kwh=round(sum(site.kwh for site in sites), 3),
        value=rounded(value),
        cost=rounded(cost),
    )
