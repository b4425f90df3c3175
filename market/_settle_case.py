"""Settling a case: from its customers' meter files to a statement."""

import re
from calendar import monthrange
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any

from ._adjustment import SameDayAdjustment
from ._baseline import AdjustmentChoice, Baseline, baseline, period_edges
from ._baseline_methods import BaselineMethod, DirectMeasure, XOfY, load_method
from ._calendar import Calendar
from ._case_file import Case, Customer, Event
from ._event_limits import broken_limits, season_year
from ._money import ZERO, plain
from ._reader import MeterFileError, inspect_meter
from ._rules import EventLimits, Rules, load_rules
from ._series import MeterSeries
from ._settle_event import settle_event
from ._settle_month import registered_capacity_kw, settle_month
from ._statement import Contract, Delivery, Statement
from ._zones import zone


@dataclass(frozen=True, slots=True, kw_only=True)
class SettledCase:
    rules: Rules
    clock: tzinfo
    statement: Statement
    deliveries: list[Delivery]
    baselines: list[tuple[str, MeterSeries, Baseline]]
    notes: list[str]
    holidays: dict[date, str]


def settle_case(
    case: Case, folder: Path, meter_options: Mapping[str, Any], clock: tzinfo | None = None
) -> SettledCase:
    """Paths in the case start from `folder`. A customer's `read` table overrides `meter_options`.

    Events and baselines go by `clock`, which defaults to the rules' time zone.
    """
    rules = load_rules(_path_or_preset(folder, case.rules), **case.changes)
    calendar = Calendar(rules.holidays, extra=case.extra_holidays, working=case.extra_workdays)
    tz = clock or zone(rules.timezone)
    contracts = [Contract(customer=c.name, capacity_kw=c.capacity_kw, share=c.share) for c in case.customers]
    period = timedelta(minutes=rules.period_minutes)
    events = sorted(
        ((period_edges(tz, event.start, event.end, period), event) for event in case.events),
        key=lambda pair: (pair[1].kind == "voluntary", pair[0][0]),
    )
    _refuse_overlaps(events)
    event_days = {edges[0].date() for edges, event in events if _is_ordered(event)} | set(case.exclude)
    bid_days = [_bid_days(event, edges[0].date(), rules, calendar) for edges, event in events]
    notes = [
        f"the bid for {edges[0]:%Y-%m-%d %H:%M} is dated {min(days)}, so its reference days lie before that"
        for (edges, _), days in zip(events, bid_days, strict=True)
        if days and any(customer.meter for customer in case.customers)
    ]
    baselines: list[tuple[str, MeterSeries, Baseline]] = []
    metered: dict[tuple[str, datetime], float | None] = {}
    for customer in (customer for customer in case.customers if customer.meter and events):
        method = load_method(_path_or_preset(folder, customer.method or rules.baseline))
        series = _read_series(customer, folder, default_flow(method) | dict(meter_options), tz, notes)
        exclude = [event_days | days | set(customer.exclude) for days in bid_days]
        for result in _customer_baselines(customer, series, method, events, calendar, exclude, period):
            baselines.append((customer.name, series, result))
            notes += [f"{customer.name}, {result.periods[0].start.date()}: {note}" for note in result.notes]
            for each in result.periods:
                reduction = None if each.actual_kwh is None else each.reduction_kwh
                metered.setdefault((customer.name, each.start.astimezone(UTC)), reduction)
    if metered and all(reduction is None for reduction in metered.values()):
        raise ValueError("no meter file has a reading in any event: check the dates")
    deliveries = [
        each for edges, event in events for each in _event_deliveries(case, rules, event, edges, metered)
    ]
    deliveries.sort(key=lambda delivery: delivery.start.timestamp())
    month = _month_to_settle(case, rules, deliveries, notes)
    statement = _settle_deliveries(replace(case, month=month), rules, deliveries, contracts, calendar)
    spans = sorted((edges[0], edges[-1]) for edges, event in events if _is_ordered(event))
    for index, (start, end) in enumerate(spans):
        for limit in broken_limits(rules, start, end, earlier=spans[:index], calendar=calendar):
            notes.append(f"the event at {start:%Y-%m-%d %H:%M} is settled, though it breaks a limit: {limit}")
    if rules.capacity and month is None:
        notes.append("the case names no month, so the basic payment and its penalty are not included")
    if rules.registration and (test := [each for each in deliveries if each.kind == "registration"]):
        capacity_kw = sum((contract.capacity_kw for contract in contracts), ZERO)
        kept_kw = registered_capacity_kw(rules, capacity_kw, test)
        notes.append(
            f"the registration test is unpaid, and leaves {plain(kept_kw)} of {plain(capacity_kw)} kW"
        )
    return SettledCase(
        rules=rules,
        clock=tz,
        statement=statement,
        deliveries=deliveries,
        baselines=baselines,
        notes=notes,
        holidays=_holidays_used(calendar, case, deliveries, baselines),
    )


def default_flow(method: BaselineMethod) -> dict[str, Any]:
    """The reader's option for a method: a battery's own meter is read for what it gives."""
    return (
        {"flow": "output"} if isinstance(method, DirectMeasure) and method.measure == "metered-output" else {}
    )


def _month_to_settle(case: Case, rules: Rules, deliveries: list[Delivery], notes: list[str]) -> str | None:
    """A case under rules that pay once a season is that season, which is paid with its last month."""
    terms = rules.capacity.performance if rules.capacity else None
    if terms is None or terms.paid_each != "season" or not deliveries:
        return case.month
    limits = rules.events or EventLimits()
    notes.append(f"{rules.name} pays once a season, so the case must hold all of the season's events")
    return f"{season_year(limits, deliveries[0].start.date())}-{limits.months[-1]:02}"


def _holidays_used(
    calendar: Calendar,
    case: Case,
    deliveries: list[Delivery],
    baselines: list[tuple[str, MeterSeries, Baseline]],
) -> dict[date, str]:
    """The holidays from the oldest reference day to the last event, or to the end of the month."""
    days = {delivery.start.date() for delivery in deliveries}
    for period in (period for _, _, result in baselines for period in result.periods):
        days.update(period.days_used, period.days_dropped)
    if case.month and re.fullmatch(r"[12]\d{3}-(0[1-9]|1[0-2])", case.month):
        first = date.fromisoformat(f"{case.month}-01")
        days |= {first, first.replace(day=monthrange(first.year, first.month)[1])}
    return calendar.holidays(min(days), max(days)) if days else {}


def _path_or_preset(folder: Path, name: str) -> str:
    return str(folder / name) if (folder / name).is_file() else name


def _is_ordered(event: Event) -> bool:
    return any(event.ordered_kw) if isinstance(event.ordered_kw, tuple) else event.ordered_kw != 0


def _bid_days(event: Event, day: date, rules: Rules, calendar: Calendar) -> set[date]:
    """The days from a voluntary bid up to its event, where the rules bar them as reference days."""
    if event.bid_day and not 0 <= (day - event.bid_day).days <= 366:
        raise ValueError(f"the event on {day} cannot have been bid for on {event.bid_day}")
    if event.kind != "voluntary" or not (rules.voluntary and rules.voluntary.exclude_bid_day):
        return set()
    first = event.bid_day or max(
        calendar.workdays(day - timedelta(days=31), day - timedelta(days=1)), default=day
    )
    return {first + timedelta(days=n) for n in range((day - first).days)}


def _refuse_overlaps(events: list[tuple[list[datetime], Event]]) -> None:
    for (first, one), (second, other) in pairwise(events):
        if (one.kind == "voluntary") == (other.kind == "voluntary") and second[0] < first[-1]:
            raise ValueError(f"two events overlap at {second[0]:%Y-%m-%d %H:%M}, and would be paid twice")
    periods = sorted({(a.timestamp(), b.timestamp(), a) for edges, _ in events for a, b in pairwise(edges)})
    for (_, end, _), (start, _, shown) in pairwise(periods):
        if start < end:
            raise ValueError(
                f"a voluntary and a mandatory event share only part of a period at {shown:%Y-%m-%d %H:%M}: "
                "split them, so that what they share starts and ends together"
            )


def _read_series(
    customer: Customer, folder: Path, shared: Mapping[str, Any], tz: tzinfo, notes: list[str]
) -> MeterSeries:
    path, options = folder / str(customer.meter), {**shared, **customer.read.options()}
    try:
        file = inspect_meter(path, **options)
        if "tz" not in options and (not file.zone_known or "tz" in file.assumptions):
            file = inspect_meter(path, **options, tz=tz)
    except MeterFileError as error:
        raise ValueError(f"{path}: {error}") from None
    for option, assumption in file.assumptions.items():
        if option != "duplicates":  # that one leaves a gap, for which the rules provide
            raise ValueError(f"{path}: {assumption}. Money is not settled on an assumption")
        notes.append(f"{customer.name}: {assumption}")
    notes += [f"{customer.name}: line {line} skipped: {why}" for line, why in file.bad_rows.items()]
    if file.has_export and "flow" not in options:
        notes.append(f"{customer.name}: the file's export is not netted against its import: see --flow")
    for fault in file.register_faults:
        notes.append(f"{customer.name}: the register has a {fault.kind} at {fault.start:%Y-%m-%d %H:%M}")
    return replace(file.series, tz=tz)  # days and holidays are the program's, whatever clock the file keeps


def _customer_baselines(
    customer: Customer,
    series: MeterSeries,
    method: BaselineMethod,
    events: list[tuple[list[datetime], Event]],
    calendar: Calendar,
    exclude: list[set[date]],
    period: timedelta,
) -> list[Baseline]:
    results: list[Baseline] = []
    first_of_day: dict[date, Baseline] = {}
    for (edges, event), left_out in zip(events, exclude, strict=True):
        if customer.name in event.reductions_kwh:
            continue
        # KPX defines the same-day adjustment for mandatory events only.
        kind = customer.adjustment if event.kind != "voluntary" or customer.adjustment == "none" else None
        choice: AdjustmentChoice = (
            "none" if kind == "none" else SameDayAdjustment(kind=kind) if kind else None
        )
        adjusted = kind or (isinstance(method, XOfY) and method.adjustment)
        try:
            result = baseline(
                series,
                edges[0],
                edges[-1],
                method=method,
                calendar=calendar,
                exclude=left_out,
                adjustment=choice,
                first_event=first_of_day.get(edges[0].date()) if adjusted else None,
                abnormal_days=customer.abnormal_days,
                period=period,
                reference_kw=customer.reference_kw,
            )
        except ValueError as error:
            raise ValueError(f"{customer.name!r}: {error}") from None
        first_of_day.setdefault(edges[0].date(), result)
        results.append(result)
    return results


def _event_deliveries(
    case: Case,
    rules: Rules,
    event: Event,
    edges: list[datetime],
    metered: Mapping[tuple[str, datetime], float | None],
) -> list[Delivery]:
    count, which = len(edges) - 1, f"the event at {edges[0]:%Y-%m-%d %H:%M}"

    def each_period(values: Decimal | tuple[Decimal, ...], name: str) -> tuple[Decimal, ...]:
        if isinstance(values, tuple) and len(values) != count:
            raise ValueError(f"{which} has {count} periods, but {len(values)} values for {name}")
        return values if isinstance(values, tuple) else (values,) * count

    capacity_kw = sum((customer.capacity_kw for customer in case.customers), ZERO)
    ordered_kw = each_period(capacity_kw if event.ordered_kw is None else event.ordered_kw, "ordered_kw")
    price = rules.energy.price if event.price is None else event.price
    if price is None:
        raise ValueError(f"{which} needs a price for each kWh, since {rules.name} has none of its own")
    prices = each_period(price, "price")
    given = {name: each_period(values, repr(name)) for name, values in event.reductions_kwh.items()}
    for customer in case.customers:
        if not customer.meter and customer.name not in given and any(ordered_kw):
            raise ValueError(f"{customer.name!r} has no meter file, and no reductions_kwh in {which}")
    deliveries = []
    for index, start in enumerate(edges[:-1]):
        seconds = int(edges[index + 1].timestamp() - start.timestamp())
        reductions: dict[str, Decimal | float | None] = {
            c.name: metered.get((c.name, start.astimezone(UTC))) for c in case.customers if c.meter
        }
        deliveries.append(
            Delivery(
                start=start,
                end=edges[index + 1],
                ordered_kwh=ordered_kw[index] * seconds / 3600,
                reductions_kwh=reductions | {name: values[index] for name, values in given.items()},
                price=prices[index],
                kind=event.kind,
                offered_kwh=event.offered_kw * seconds / 3600,
                bid_price=event.bid_price,
                hour_ahead=event.hour_ahead,
                uncapped=event.uncapped,
            )
        )
    return deliveries


def _settle_deliveries(
    case: Case, rules: Rules, deliveries: list[Delivery], contracts: list[Contract], calendar: Calendar
) -> Statement:
    if case.month is None:
        if not deliveries:
            raise ValueError("the case has neither a month nor an event, so there is nothing to settle")
        return settle_event(rules, deliveries, contracts=contracts)
    return settle_month(
        rules,
        case.month,
        deliveries,
        contracts=contracts,
        first_day=case.first_day,
        last_day=case.last_day,
        days_out=case.days_out,
        calendar=calendar,
        carried_penalty=case.carried_penalty,
        low_days=case.low_days,
        performance_factor=case.performance_factor,
    )
