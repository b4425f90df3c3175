"""A month of a capacity program: the basic payment, the penalty, and the resource's standing."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal

from ._calendar import Calendar
from ._money import ONE, ZERO, Number, exact, round_to, share
from ._rules import CapacityRules, Rules, load_rules
from ._settle_event import Resource, period_lines
from ._settle_performance import settle_by_performance
from ._statement import Contract, Delivery, Line, Statement, delivery_rate
from ._zones import zone


def settle_month(
    rules: Rules | str,
    month: str,
    deliveries: Iterable[Delivery] = (),
    *,
    contracts: Iterable[Contract],
    first_day: date | None = None,
    last_day: date | None = None,
    days_out: Iterable[date] = (),
    calendar: Calendar | None = None,
    carried_penalty: Number = 0,
    low_days: int = 0,
    carried_parts: Mapping[str, Number] | None = None,
    performance_factor: Number | None = None,
) -> Statement:
    """All of a resource's money for `month` ("2017-07").

    The basic payment is prorated by the working days from `first_day` to `last_day`, less `days_out`.
    `calendar` defaults to the rules' own. `carried_penalty`, `carried_parts` and `low_days` come from
    the statement of the month before; `low_days` starts again at 0 with each trading year. A customer that
    has left, but was asked or still owes, needs a contract of 0 kW.

    Under rules that pay by performance, `performance_factor` is that of the month before, which some keep
    when there is no event. Where they pay once a season, give its last month and all of its deliveries.

    Raises `ValueError` for a period outside the month, a price that the rules lack, or a customer with no
    contract.
    """
    resource = Resource.of(rules, contracts)
    rules, ordered = resource.rules, resource.in_order(deliveries)
    first, last = _month_span(month)
    if first_day and last_day and first_day > last_day:
        raise ValueError(f"first_day {first_day} is after last_day {last_day}")
    workdays = (calendar or Calendar(rules.holidays)).workdays(first, last)
    taken_part = {day for day in workdays if (first_day or day) <= day <= (last_day or day)} - set(days_out)
    if rules.capacity and rules.capacity.performance:
        if exact(carried_penalty, "carried_penalty"):
            raise ValueError(
                f"{rules.name} carries no penalty from month to month: leave carried_penalty out"
            )
        days = len(taken_part), len(workdays)
        return settle_by_performance(
            resource, first, ordered, days_taken_part=days, last_factor=performance_factor
        )
    tz = zone(rules.timezone)
    called: dict[date, list[Delivery]] = defaultdict(list)
    for delivery in ordered:
        day = delivery.start.astimezone(tz).date()
        if not first <= day <= last:
            raise ValueError(f"the period on {day} is not in {month}")
        if delivery.ordered_kwh and delivery.kind in ("mandatory", "test"):
            called[day].append(delivery)
    lines = list(period_lines(resource, ordered))
    if (terms := rules.capacity) is None:
        return resource.statement(lines, ordered)

    if low_days < 0:
        raise ValueError(f"low_days must be 0 or more, not {low_days}")
    basic = _basic(resource, terms, month, len(taken_part), len(workdays))
    obligations = [delivery for day in called.values() for delivery in day]
    shortfall = sum((_shortfall_kwh(terms, each) for each in obligations), ZERO)
    brought = exact(carried_penalty, "carried_penalty")
    notes = [f"the event on {day} is not on a day taken part" for day in called if day not in taken_part]
    excess, still_owed = ZERO, {}
    if shortfall or brought:
        penalty, owed = _penalty(resource, terms, month, obligations, brought, basic.amount)
        if carried_parts is None and all(each.asked_kwh is None for each in obligations):
            lines.append(resource.shared(penalty, _shortfalls_by_capacity(resource, terms, obligations)))
        else:
            debts = _debts(resource, terms, month, obligations, owed, brought, carried_parts)
            amount = round_to(penalty.amount, rules.smallest_unit)
            parts = share(amount, debts, unit=rules.smallest_unit)
            lines.append(replace(penalty, amount=amount, parts=_of_customers(parts)))
            still_owed = _of_customers({key: max(debt + parts[key], ZERO) for key, debt in debts.items()})
        if excess := owed + lines[-1].amount:
            fate = "carried to the next month" if terms.excess_penalty == "carried" else "waived"
            notes.append(
                f"{excess:,f} {rules.currency} of the penalty is above the basic payment, and is {fate}"
            )

    suspended_on = None
    for day, periods in called.items() if terms.suspend_below is not None else ():
        limit, rate = terms_of(periods[0], terms).suspend_below, delivery_rate(periods)
        if limit is not None and rate is not None and rate < limit:
            low_days += 1
            suspended_on = day if low_days == terms.suspend_after_days else suspended_on
            notes.append(f"{day} is low day {low_days} of {terms.suspend_after_days}: {rate:.1%} delivered")
    suspended = terms.suspend_below is not None and low_days >= terms.suspend_after_days
    if suspended:
        notes.append("the resource is suspended for the rest of the trading year: set last_day accordingly")
    statement = resource.statement([basic, *lines], ordered)
    return replace(
        statement,
        shortfall_kwh=shortfall,
        carried_penalty=excess if terms.excess_penalty == "carried" else ZERO,
        carried_parts=still_owed if terms.excess_penalty == "carried" else {},
        low_days=low_days,
        suspended=suspended,
        suspended_on=suspended_on,
        notes=(*statement.notes, *notes),
    )


def registered_capacity_kw(rules: Rules | str, capacity_kw: Number, test: Iterable[Delivery]) -> Decimal:
    """The capacity that a resource keeps after its registration test: all, a part, or 0 if it is barred.

    Raises `ValueError` if the rules have no such test, or nothing was ordered in it.
    """
    rules = load_rules(rules) if isinstance(rules, str) else rules
    capacity, test = exact(capacity_kw, "capacity_kw"), list(test)
    if (terms := rules.registration) is None:
        raise ValueError(f"the rules {rules.name} have no [registration] table")
    if (rate := delivery_rate(test)) is None:
        raise ValueError("a registration test needs at least one period with an order")
    if rate < terms.scale_from or any(d.reduction_kwh < terms.lowest_hour * d.ordered_kwh for d in test):
        return ZERO
    return capacity if rate >= terms.keep_from else round_to(capacity * rate, Decimal("0.001"))


def terms_of(delivery: Delivery, of_month: CapacityRules) -> CapacityRules:
    """Return the terms by which a period's shortfall is judged: its order's, at the month's prices."""
    own = delivery.ordered_under and delivery.ordered_under.capacity
    return replace(own, prices=of_month.prices) if own and not own.performance else of_month


def _required_kwh(terms: CapacityRules, delivery: Delivery) -> Decimal:
    return terms_of(delivery, terms).shortfall_below * delivery.ordered_kwh


def _shortfall_kwh(terms: CapacityRules, delivery: Delivery) -> Decimal:
    return max(_required_kwh(terms, delivery) - delivery.reduction_kwh, ZERO)


def _shortfalls_by_capacity(
    resource: Resource, terms: CapacityRules, obligations: Iterable[Delivery]
) -> dict[str, Decimal]:
    """Each customer's shortfall, summed over the periods in which the resource fell short."""
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for delivery in obligations:
        if delivery.reduction_kwh < (required := _required_kwh(terms, delivery)):
            for customer, kwh in resource.shortfalls(delivery, required).items():
                totals[customer] += kwh
    return totals


def _debts(
    resource: Resource,
    terms: CapacityRules,
    month: str,
    obligations: Iterable[Delivery],
    owed: Decimal,
    brought: Decimal,
    carried_parts: Mapping[str, Number] | None,
) -> dict[str | None, Decimal]:
    """Split the penalty, before its cap, among those who caused it. None stands for the aggregator.

    Each period's shortfall goes to the customers that fell short in that period, and to none by more than
    its own shortfall. What is then left was asked of no one.
    """
    caused: dict[str | None, Decimal] = defaultdict(Decimal)
    for delivery in obligations:
        required = _required_kwh(terms, delivery)
        if (missed := required - delivery.reduction_kwh) > 0:
            own = resource.shortfalls(delivery, required)
            together = sum(own.values(), ZERO)
            cost = _cost(terms_of(delivery, terms), month, ONE)[0]
            for customer, kwh in own.items():
                caused[customer] += cost * kwh * missed / max(together, missed)
            caused[None] += cost * max(missed - together, ZERO)
    unit = resource.rules.smallest_unit
    brought = round_to(brought, unit)
    capacities = {contract.customer: contract.capacity_kw for contract in resource.contracts}
    earlier = share(brought, capacities, unit=unit) if carried_parts is None else carried_parts
    if strangers := sorted(earlier.keys() - capacities.keys()):
        raise ValueError(f"{strangers[0]!r} owes a part of the carried penalty, but has no contract")
    debts: dict[str | None, Decimal] = defaultdict(Decimal)
    debts.update({key: exact(part, f"the carried part of {key!r}") for key, part in earlier.items()})
    debts[None] = brought - sum(debts.values(), ZERO)
    if debts[None] < 0:
        raise ValueError(f"carried_parts add up to more than the carried_penalty of {brought}")
    for key, part in share(owed - brought, caused, unit=unit).items():
        debts[key] += part
    return debts


def _of_customers(amounts: Mapping[str | None, Decimal]) -> dict[str, Decimal]:
    return {customer: amount for customer, amount in amounts.items() if customer is not None and amount}


def _month_span(month: str) -> tuple[date, date]:
    if not re.fullmatch(r"[12]\d{3}-(0[1-9]|1[0-2])", month):
        raise ValueError(f"a month is written as 2017-07, not {month!r}")
    first = date.fromisoformat(f"{month}-01")
    return first, (first + timedelta(days=31)).replace(day=1) - timedelta(days=1)


def _price(terms: CapacityRules, month: str, needed_for: str) -> Decimal:
    if month not in terms.prices:
        raise ValueError(
            f"the rules have no capacity price for {month}, which the {needed_for} needs: "
            f'add "{month}" = PRICE_PER_KW under [capacity.prices]'
        )
    return terms.prices[month]


def _basic(resource: Resource, terms: CapacityRules, month: str, taken_part: int, workdays: int) -> Line:
    price = _price(terms, month, "basic payment")
    formula, inputs = "capacity_kw × month_price", {"capacity_kw": resource.capacity_kw, "month_price": price}
    if taken_part < workdays:
        formula = f"capacity_kw × round(month_price × days_taken_part / workdays, {terms.price_decimals})"
        inputs |= {"days_taken_part": Decimal(taken_part), "workdays": Decimal(workdays)}
        price = round_to(price * taken_part / workdays, Decimal(1).scaleb(-terms.price_decimals))
    amount = resource.capacity_kw * price
    return resource.shared(
        Line(kind="basic", label=f"Basic payment for {month}", amount=amount, formula=formula, inputs=inputs)
    )


def _cost(terms: CapacityRules, month: str, kwh: Decimal) -> tuple[Decimal, str, dict[str, Decimal]]:
    """What a shortfall costs, with the formula and its inputs."""
    if terms.penalty_price == "year":
        since_first = (int(month[5:]) - terms.first_month) % 12
        opening = int(month[:4]) * 12 + int(month[5:]) - 1 - since_first
        months = [f"{n // 12}-{n % 12 + 1:02}" for n in range(opening, opening + 12)]
        year_price = sum((_price(terms, each, "penalty") for each in months), ZERO)
        rate, inputs = "year_price / hours_a_year", {"year_price": year_price}
    else:
        year_price = 12 * terms.prices[month]
        rate, inputs = "month_price / (hours_a_year / 12)", {"month_price": terms.prices[month]}
    inputs = {"shortfall_kwh": kwh, "penalty_factor": terms.penalty_factor, **inputs}
    return (
        kwh * terms.penalty_factor * year_price / terms.hours_a_year,
        f"shortfall_kwh × penalty_factor × {rate}",
        inputs | {"hours_a_year": terms.hours_a_year},
    )


def _penalty(
    resource: Resource,
    terms: CapacityRules,
    month: str,
    obligations: Iterable[Delivery],
    brought: Decimal,
    cap: Decimal,
) -> tuple[Line, Decimal]:
    """The penalty line, and what is owed before the cap. Each set of terms has a summand of its own."""
    short = [(terms_of(each, terms), kwh) for each in obligations if (kwh := _shortfall_kwh(terms, each))]
    by_cost: dict[object, tuple[CapacityRules, Decimal]] = {}
    for own, kwh in short or [(terms, ZERO)]:
        key = own.penalty_factor, own.penalty_price, own.hours_a_year, own.first_month
        by_cost[key] = own, kwh + by_cost.get(key, (own, ZERO))[1]
    owed, summands = brought, []
    inputs: dict[str, Decimal] = {}
    for number, (own, kwh) in enumerate(by_cost.values(), 1):
        amount, formula, figures = _cost(own, month, kwh)
        suffix = f"_{number}" if number > 1 else ""
        owed += amount
        summands.append(re.sub("[a-z_]+", rf"\g<0>{suffix}", formula))
        inputs |= {name + suffix: value for name, value in figures.items()}
    owed = round_to(owed, resource.rules.smallest_unit)
    inputs |= {"basic_payment": cap} | ({"carried": brought} if brought else {})
    limits = dict.fromkeys(f"{own.shortfall_below:.0%}" for own, _ in short or [(terms, ZERO)])
    line = Line(
        kind="penalty",
        label=f"Penalty for falling short of {' or '.join(limits)}",
        amount=-min(owed, cap),
        formula=f"0 - min({' + '.join(summands)}{' + carried' if brought else ''}, basic_payment)",
        inputs=inputs,
    )
    return line, owed
