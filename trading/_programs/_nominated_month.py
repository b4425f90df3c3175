"""A nominated program's capacity payment for a month or a season, and each contract's part of it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal

from ... import market
from .._model._parties import Contract
from .._model._programs import Nomination
from .._model._rulebook import Rulebook, month_span
from .._model._trades import Order, Performance
from .._settlement._lines import StatementDraft, exact, resource_deliveries

Delivered = Sequence[tuple[Order, Performance]]

_UNCOVERED = ""  # stands in for the nominated kW of days on which a site had no contract
_ZERO = Decimal(0)


def month_lines(
    rulebooks: Mapping[str, Rulebook],
    nominations: Mapping[str, Nomination],
    contracts: Mapping[str, Contract],
    delivered: Delivered,
) -> StatementDraft:
    """Return the capacity lines of the last month in `rulebooks`, or of the season that ends with it."""
    month = max(rulebooks)
    rulebook, draft = rulebooks[month], StatementDraft(rulebooks[month].rules)
    if not (rulebook.rules.capacity and (terms := rulebook.rules.capacity.performance)):
        return draft
    periods: dict[str, list[market.Delivery]] = defaultdict(list)
    for order, measured in delivered:
        if (nomination := nominations.get(rulebook.month(order.start))) is not None:
            periods[nomination.month] += _deliveries(rulebook, nomination, contracts, order, measured)
    months = [month] * (month in nominations)
    if terms.paid_each == "season":  # a month under earlier terms has been paid by itself
        months = [each for each in sorted(nominations) if rulebooks[each].capacity_paid_each == "season"]
    if not months:
        return draft
    factor = None
    if terms.no_event == "last" and terms.paid_each == "month":
        for each in _months_carried(periods, month):
            if rulebooks[each].capacity_paid_each == "month":
                shares_kw = _share_nominations([nominations[each]], contracts)
                factor = _settle(rulebooks[each], each, shares_kw, periods[each], factor).performance_factor
    capacities_kw = _share_nominations([nominations[each] for each in months], contracts)
    called = [period for each in months for period in periods[each]]
    statement = _settle(rulebook, month, capacities_kw, called, factor)
    for line in statement.lines:
        if line.kind == "basic":  # energy has been paid on the events' statements
            earned = {
                id: part
                for id, part in line.parts.items()
                if id != _UNCOVERED and (part or capacities_kw.get(id))
            }
            draft.add_shared(replace(line, parts=earned), contracts, "earned", earned, line.amount)
            _explain(draft, line, contracts, {id: capacities_kw.get(id, _ZERO) for id in earned})
            if rest := line.amount - sum(earned.values()):
                draft.explanations[None].append(
                    f"{rest:,f} {rulebook.rules.currency} of it stays with the aggregator, as it is for "
                    "nominated kW that no site was asked for, or that had no contract."
                )
    draft.notes += [note for note in statement.notes if "has no data" not in note]
    return draft


def _months_carried(periods: Mapping[str, Sequence[market.Delivery]], month: str) -> list[str]:
    """Return the earlier months whose factor reaches `month`: back to the last that called every site."""
    carried: list[str] = []
    for each in sorted(periods, reverse=True):
        carried += [each] * (each < month)
        if any(period.called is None for period in periods[each]):
            break
    return carried[::-1]


def _share_nominations(
    nominations: Sequence[Nomination], contracts: Mapping[str, Contract]
) -> dict[str, Decimal]:
    """Split each site's kW, as last nominated, among its contracts by their days in the months nominated."""
    spans, sites_kw = defaultdict(list), dict[str, float]()
    for nomination in nominations:
        sites_kw |= nomination.sites_kw
        span = month_span(nomination.month)
        for site_id in nomination.sites_kw:
            spans[site_id].append(span)
    shares_kw = {}
    for id, each in contracts.items():
        own = spans.get(each.site_id, ()) if each.role == "primary" else ()
        if days := sum(max((min(end, each.end) - max(first, each.start)).days, 0) for first, end in own):
            shares_kw[id] = (
                exact(sites_kw[each.site_id]) * days / sum((end - first).days for first, end in own)
            )
    total_kw = sum(map(exact, sites_kw.values()), _ZERO)
    shares_kw[_UNCOVERED] = max(total_kw - sum(shares_kw.values()), _ZERO)
    return {id: kw for id, kw in market.share(total_kw, shares_kw, unit="0.001").items() if kw}


def _deliveries(
    rulebook: Rulebook,
    nomination: Nomination,
    contracts: Mapping[str, Contract],
    order: Order,
    measured: Performance,
) -> Iterator[market.Delivery]:
    """Yield an order's periods, each with the capacity that it called and the sites that owed it."""
    day = rulebook.day(order.start)
    nominated = {
        id: each
        for id, each in contracts.items()
        if each.site_id in nomination.sites_kw and each.role == "primary"
    }
    for delivery, period in zip(resource_deliveries(order, measured), order.periods, strict=True):
        asked = {id: Decimal(kwh) for id, kwh in (delivery.asked_kwh or {}).items() if kwh}
        called = None
        if order.site_ids is not None and period.kw < nomination.kw:
            site_ids = {contracts[id].site_id for id in asked}
            called = frozenset(id for id, each in nominated.items() if each.site_id in site_ids) or None
        elif order.site_ids is None and (lacking := delivery.ordered_kwh - sum(asked.values())) > 0:
            # A site that had made itself unavailable was not asked, and owes its part all the same.
            absent = {
                id: exact(nomination.sites_kw[each.site_id] * period.kw / nomination.kw * period.hours)
                for id, each in nominated.items()
                if id not in asked and each.start <= day < each.end
            }
            owed = max(sum(absent.values(), _ZERO), lacking)
            asked |= {id: kwh * lacking / owed for id, kwh in absent.items()}
        yield replace(delivery, end=period.end, asked_kwh=asked, called=called)


def _settle(
    rulebook: Rulebook,
    month: str,
    capacities_kw: Mapping[str, Decimal],
    deliveries: Sequence[market.Delivery],
    last_factor: Decimal | None,
) -> market.Statement:
    others = {id: _ZERO for each in deliveries for id in (*each.reductions_kwh, *(each.asked_kwh or ()))}
    return market.settle_month(
        rulebook.rules,
        month,
        deliveries,
        contracts=[
            market.Contract(customer=id, capacity_kw=kw) for id, kw in {**others, **capacities_kw}.items()
        ],
        calendar=rulebook.calendar,
        performance_factor=last_factor,
    )


def _explain(
    draft: StatementDraft,
    line: market.Line,
    contracts: Mapping[str, Contract],
    capacities_kw: Mapping[str, Decimal],
) -> None:
    assert draft.rules.capacity and draft.rules.capacity.performance
    factor = f"a performance factor of {float(line.inputs['performance_factor']):.4g}"
    draft.explanations[None].append(
        f"The capacity payment is for {float(line.inputs['capacity_kw']):,g} nominated kW, at {factor}."
    )
    if draft.rules.capacity.performance.shared_by == "reduction":
        sharing = "The payment is shared by what each site delivered, or by capacity if there was no event."
    else:
        sharing = "Each site has the full price for its kW, and the loss or gain goes to those who caused it."
    sites_kw: dict[str, Decimal] = defaultdict(Decimal)
    for id, kw in capacities_kw.items():
        sites_kw[contracts[id].site_id] += kw
    for site_id, kw in sites_kw.items():
        role = f"counts with {float(kw):,g} kW: its nomination, for the days that it had a contract"
        # The factor is left out, as it tells what the other customers delivered.
        draft.explanations[site_id] += [f"{site_id} {role if kw else 'was called as a reserve'}.", sharing]
