"""Sums up a planned order for the operator who is to confirm it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal
from typing import Any

from .._model._parties import Contract
from .._model._rulebook import clipped
from .._model._trades import Block, Order, OrderPreview, SitePreview
from ._plan import Plan

Ask = tuple[Contract, Sequence[Block]]
"""A site's contract, and its part of an order."""


def summarize_plan(plan: Plan, order: Order, asks: Sequence[Ask], since: datetime) -> OrderPreview:
    """Return the sites, the kW and the money, from `since` on, of a plan with `asks` still to be assigned."""
    rulebook = plan.rulebook_of(order)
    contracts, names = plan.contracts_on(rulebook.day(order.start)), plan.name_sites()
    is_priced = all(period.price is not None for period in order.periods)
    unit = rulebook.rules.smallest_unit

    def rounded(amount: Decimal) -> Decimal | None:
        return (amount / unit).quantize(Decimal(1), ROUND_HALF_UP) * unit if is_priced else None

    standing = [
        (contracts[each.site_id], each.role, clipped(each.blocks, since, each.until))
        for each in plan.assignments_of(order)
    ]
    # Most sites are asked the same as many others, so most sums are worked out once.
    sums: dict[object, tuple[list[Block], dict[str, Any], Decimal, Decimal]] = {}
    counts: Counter[object] = Counter()
    sites = []
    for contract, role, given in (*standing, *((each, each.role, blocks) for each, blocks in asks)):
        key = contract.share, *[(block.start, block.end, block.kw, block.price) for block in given]
        if key not in sums:
            if not (blocks := clipped([block for block in given if block.kw > 0], since, order.end)):
                continue
            earned = sum((Decimal(f"{b.kw * b.hours:.6f}") * (b.price or 0) for b in blocks), Decimal(0))
            figures = {
                "most_kw": max(block.kw for block in blocks),
                "kwh": round(sum(block.kw * block.hours for block in blocks), 3),
                "payment": rounded(earned * contract.share),
            }
            sums[key] = blocks, figures, earned, earned * contract.share
        counts[key] += 1
        name, customer_id = names[contract.site_id]
        sites.append(
            SitePreview(
                site_id=contract.site_id, name=name, customer_id=customer_id, role=role, **sums[key][1]
            )
        )
    value, cost = Decimal(0), Decimal(0)
    assigned_kw: dict[datetime, float] = defaultdict(float)
    for alike, (blocks, _, earned, share) in sums.items():
        value, cost = value + counts[alike] * earned, cost + counts[alike] * share
        for block in blocks:
            assigned_kw[block.start] += counts[alike] * block.kw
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
