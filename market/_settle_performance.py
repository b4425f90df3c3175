"""Capacity that is paid by performance: kW promised × price × a factor.

A measure turns the events' periods into weighted ratios of delivered over promised power. A curve turns each
ratio into a multiple of the price. The factor is the weighted mean of those multiples.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal

from ._event_limits import season_year
from ._money import ONE, ZERO, Number, exact, plain, round_to, share
from ._plugins import blaming_rule, find_rule
from ._rules import CapacityRules, EventLimits, PerformanceRules
from ._series import in_utc
from ._settle_event import Resource, period_lines
from ._statement import Delivery, Line, Statement
from ._zones import zone

_Weighted = tuple[Decimal, Decimal]  # a weight, such as hours, and a ratio
_Events = Sequence[Sequence[_Weighted]]


def _weighted_mean(pairs: Iterable[_Weighted]) -> Decimal:
    pairs = list(pairs)
    if (total := sum((weight for weight, _ in pairs), ZERO)) <= 0:
        raise ValueError("a performance measure must give at least one ratio, with a weight above 0")
    return sum((weight * value for weight, value in pairs), ZERO) / total


_MEASURES: dict[str, Callable[[_Events], Iterable[_Weighted]]] = {
    "each-period": lambda events: [period for event in events for period in event],
    "mean-of-periods": lambda events: [(ONE, _weighted_mean(period for event in events for period in event))],
    "each-event": lambda events: [(ONE, _weighted_mean(event)) for event in events],
    "mean-of-events": lambda events: [(ONE, _weighted_mean((ONE, _weighted_mean(each)) for each in events))],
}


def settle_by_performance(
    resource: Resource,
    first: date,
    deliveries: list[Delivery],
    *,
    days_taken_part: tuple[int, int],
    last_factor: Number | None,
) -> Statement:
    """The statement for the month that starts on `first`. `days_taken_part` is so many of so many."""
    rules, month = resource.rules, f"{first:%Y-%m}"
    limits = rules.events or EventLimits()
    assert rules.capacity is not None and rules.capacity.performance is not None
    terms = rules.capacity.performance
    by_season, tz = terms.paid_each == "season", zone(rules.timezone)
    for day in (delivery.start.astimezone(tz).date() for delivery in deliveries):
        if by_season and season_year(limits, day) != season_year(limits, first):
            raise ValueError(f"the period on {day} is not in the season of {month}")
        if not by_season and day.replace(day=1) != first:
            raise ValueError(f"the period on {day} is not in {month}")
    factor = None if last_factor is None else exact(last_factor, "performance_factor", signed=True)
    lines = [line for line in period_lines(resource, deliveries) if line.inputs.get("price") != 0]
    notes = []
    if by_season and first.month != limits.months[-1]:
        lines = []
        notes.append("the whole season is paid with its last month")
    elif first.month not in limits.months:
        notes.append(f"{month} is outside the season, so no capacity is paid")
    else:
        called = [each for each in deliveries if each.ordered_kwh and each.kind in ("mandatory", "test")]
        in_season = [each for each in called if each.start.astimezone(tz).month in limits.months]
        if len(in_season) < len(called):
            notes.append("events outside the season do not count towards its payment")
        events = _group_events(resource, in_season)
        quiet = {"full": ONE, "nothing": ZERO, "last": ONE if factor is None else factor}[terms.no_event]
        price, days = _capacity_price(rules.capacity, limits, first), None if by_season else days_taken_part
        amount, factor, parts = ZERO, ZERO, dict[str, Decimal]()
        for group, own_events in _split_by_call(resource, events):
            own = _performance_factor(group, terms, own_events) if own_events else quiet
            if not own_events:
                whose = f" for {plain(group.capacity_kw)} kW" * bool(events)
                notes.append(f"there was no event{whose}, so the factor is {quiet.normalize():.6g}{whose}")
            line = _capacity_line(group, first, price, own, days)
            amount, parts = amount + line.amount, parts | _share_line(group, terms, line, own_events)
            factor += own * (group.capacity_kw / resource.capacity_kw)
        line = _capacity_line(resource, first, price, factor, days)
        lines.insert(0, replace(line, amount=amount, parts=parts))
    statement = resource.statement(lines, deliveries)
    return replace(statement, performance_factor=factor, notes=(*statement.notes, *notes))


def _end_of(resource: Resource, delivery: Delivery) -> datetime:
    whole = in_utc(delivery.start) + timedelta(minutes=resource.rules.period_minutes)
    return whole if delivery.end is None else in_utc(delivery.end)


def _hours(resource: Resource, delivery: Delivery) -> Decimal:
    return Decimal((_end_of(resource, delivery) - in_utc(delivery.start)) // timedelta(seconds=1)) / 3600


def _group_events(resource: Resource, deliveries: list[Delivery]) -> list[list[Delivery]]:
    """Periods that follow each other without a break are one event."""
    events: list[list[Delivery]] = []
    for delivery in deliveries:
        if not events or _end_of(resource, events[-1][-1]) < in_utc(delivery.start):
            events.append([])
        events[-1].append(delivery)
    return events


def _split_by_call(
    resource: Resource, events: list[list[Delivery]]
) -> list[tuple[Resource, list[list[Delivery]]]]:
    """The capacity that was called, with its events, and then any that had no event."""
    periods = [each for event in events for each in event]
    if not periods or any(_called_kw(resource, each) == resource.capacity_kw for each in periods):
        return [(resource, events)]
    called = {customer for each in periods for customer in each.called or ()}
    left_out = tuple(each for each in resource.contracts if each.capacity_kw and each.customer not in called)
    others = tuple(each for each in resource.contracts if not each.capacity_kw or each.customer in called)
    groups = [(replace(resource, contracts=others), events), (replace(resource, contracts=left_out), [])]
    return groups[: 1 + bool(left_out)]


def _called_kw(resource: Resource, delivery: Delivery) -> Decimal:
    called = delivery.called or ()
    return (
        sum((c.capacity_kw for c in resource.contracts if c.customer in called), ZERO) or resource.capacity_kw
    )


def _promised_kwh(resource: Resource, terms: PerformanceRules, delivery: Delivery) -> Decimal:
    if terms.against == "order":
        return delivery.ordered_kwh
    called_kwh = _called_kw(resource, delivery) * _hours(resource, delivery)
    return max(called_kwh, delivery.ordered_kwh) if delivery.called else called_kwh


def _performance_factor(resource: Resource, terms: PerformanceRules, events: list[list[Delivery]]) -> Decimal:
    ratios = [
        [
            (
                _hours(resource, each) * (_called_kw(resource, each) / resource.capacity_kw),
                each.reduction_kwh / _promised_kwh(resource, terms, each),
            )
            for each in event
        ]
        for event in events
    ]
    return _weighted_mean((weight, _multiple(terms, ratio)) for weight, ratio in _measure(terms, ratios))


def _measure(terms: PerformanceRules, events: _Events) -> list[_Weighted]:
    if terms.measure in _MEASURES:
        return list(_MEASURES[terms.measure](events))
    name = f"a result of the measure {terms.measure}"
    with blaming_rule("measure", terms.measure):
        found = [(weight, ratio) for weight, ratio in find_rule("measure", terms.measure)(events)]
    return [(exact(weight, name), exact(ratio, name, signed=True)) for weight, ratio in found]


def _multiple(terms: PerformanceRules, ratio: Decimal) -> Decimal:
    if terms.curve is not None:
        with blaming_rule("curve", terms.curve):
            multiple = find_rule("curve", terms.curve)(ratio)
        return exact(multiple, f"the curve {terms.curve}", signed=True)
    # A ratio that lies on a band's edge must not fall below it through a part-hour's recurring decimals.
    reached = round_to(ratio, Decimal("1e-15"))
    band = next(band for band in terms.bands if band.at_least is None or reached >= band.at_least)
    return band.factor + band.slope * ratio


def _capacity_price(terms: CapacityRules, limits: EventLimits, first: date) -> Decimal:
    assert terms.performance is not None
    months = [f"{first:%Y-%m}"]
    if terms.performance.paid_each == "season":  # its price may stand under any of its months
        months = [f"{first.year - (each > first.month)}-{each:02}" for each in reversed(limits.months)]
    price = next((terms.prices[month] for month in months if month in terms.prices), terms.price)
    if price is None:
        raise ValueError(
            f"the rules have no capacity price for {months[0]}, which the capacity payment needs: "
            f'add "{months[0]}" = PRICE_PER_KW under [capacity.prices]'
        )
    return price


def _capacity_line(
    resource: Resource, first: date, price: Decimal, factor: Decimal, days: tuple[int, int] | None
) -> Line:
    name = "month_price" if days else "season_price"
    formula = f"capacity_kw × {name} × performance_factor"
    inputs = {"capacity_kw": resource.capacity_kw, name: price, "performance_factor": factor}
    amount = resource.capacity_kw * price * factor
    if days and days[0] < days[1]:
        formula += " × days_taken_part / workdays"
        inputs |= {"days_taken_part": Decimal(days[0]), "workdays": Decimal(days[1])}
        amount = amount * days[0] / days[1]
    return Line(
        kind="basic",
        label=f"Capacity payment for {f'{first:%Y-%m}' if days else f'the season of {first.year}'}",
        amount=round_to(round_to(amount, Decimal("1e-12")), resource.rules.smallest_unit),
        formula=formula,
        inputs=inputs,
    )


def _share_line(
    resource: Resource, terms: PerformanceRules, line: Line, events: list[list[Delivery]]
) -> dict[str, Decimal]:
    if not events:
        return dict(resource.shared(line).parts)
    if terms.shared_by == "reduction" and line.amount >= 0:
        hours = [[_hours(resource, each) for each in event] for event in events]
        weights = {}
        measure = _MEASURES.get(terms.measure, _MEASURES["each-period"])
        for contract in resource.contracts:
            kw = [
                [
                    (length, each.reduction_of(contract.customer) / length)
                    for length, each in zip(lengths, event, strict=True)
                    if not each.called or contract.customer in each.called or not contract.capacity_kw
                ]
                for lengths, event in zip(hours, events, strict=True)
            ]
            if own := [event for event in kw if event]:
                weights[contract.customer] = max(_weighted_mean(measure(own)), ZERO)
        return dict(resource.shared(line, weights).parts)
    # Each has its capacity's full pay. What the resource lost, or gained, goes to those who caused it.
    inputs = line.inputs
    in_full = resource.capacity_kw * inputs.get("month_price", inputs.get("season_price", ZERO))
    in_full = in_full * inputs.get("days_taken_part", ONE) / inputs.get("workdays", ONE)
    full = resource.shared(replace(line, amount=in_full))
    difference = line.amount - full.amount
    caused: dict[str | None, Decimal] = defaultdict(Decimal)  # the aggregator is under None
    for delivery in (each for event in events for each in event):
        promised = _promised_kwh(resource, terms, delivery)
        if difference < 0 and delivery.reduction_kwh < promised:
            for customer, due in _due_kwh(resource, delivery, promised).items():
                caused[customer] += (
                    due if customer is None else max(due - delivery.reduction_of(customer), ZERO)
                )
        elif difference > 0 and delivery.reduction_kwh > promised:
            due_kwh = _due_kwh(resource, delivery, promised)
            for each in resource.contracts:
                due = due_kwh.get(each.customer, ZERO) if each.capacity_kw else ZERO
                caused[each.customer] += max(delivery.reduction_of(each.customer) - due, ZERO)
    if not any(caused.values()):
        return dict(resource.shared(line).parts)
    changes = share(difference, caused, unit=resource.rules.smallest_unit)
    return {customer: part + changes.get(customer, ZERO) for customer, part in full.parts.items()}


def _due_kwh(resource: Resource, delivery: Delivery, promised_kwh: Decimal) -> dict[str | None, Decimal]:
    """Each customer's part of what was promised: as asked, or else by capacity. None has the rest."""
    if delivery.asked_kwh is None:
        called = [c for c in resource.contracts if not delivery.called or c.customer in delivery.called]
        per_kw = promised_kwh / _called_kw(resource, delivery)
        return {each.customer: per_kw * each.capacity_kw for each in called}
    asked: dict[str | None, Decimal] = {key: Decimal(kwh) for key, kwh in delivery.asked_kwh.items()}
    return asked | {None: max(round_to(promised_kwh - sum(asked.values()), Decimal("0.001")), ZERO)}
