"""A program's first terms, from a preset or from the settings, and the limits that they put on an order."""

import itertools
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from ...market import Rules, to_table
from ._programs import AuctionTerms, OrderLimits, apply_changes
from ._rulebook import GENERAL_KEYS, Rulebook
from ._settings import Reliability, Settings
from ._trades import Order, OrderKind

# The default programs, which the settings define. Each has the name of its kind.
DEFAULT_PROGRAMS: tuple[OrderKind, ...] = ("emergency", "reliability", "forward", "spot")

_HOUR = timedelta(hours=1)
_MINUTE = timedelta(minutes=1)


def usual_kind(rules: Rules) -> OrderKind:
    """Return the type of program that a preset is written for."""
    if rules.capacity and not rules.capacity.performance:
        return "reliability"
    if rules.capacity or rules.events:
        return "nominated"
    return "spot" if rules.availability else "forward"


def preset_terms(rules: Rules, kind: OrderKind) -> dict[str, Any]:
    """Return the terms of a program that follows these rules, as JSON."""
    table = to_table(rules)
    table.pop("format", None)
    table.pop("events", None)
    limits = _limits_of(rules) or (_korean_limits(Reliability()) if kind == "reliability" else OrderLimits())
    terms = {key: table.pop(key, None) for key in GENERAL_KEYS} | {
        "kind": kind,
        "preset": rules.name,
        "name": rules.name,
        "price": table.get("energy", {}).pop("price", None),
        "limits": limits.model_dump(mode="json"),
        "auction": AuctionTerms().model_dump(mode="json") if kind == "spot" else None,
        "rules": table,
    }
    return apply_changes({}, terms)


def configured_terms(settings: Settings, kind: OrderKind) -> dict[str, Any]:
    """Return the terms that the settings give one of the default programs, as JSON."""
    given = getattr(settings, kind)
    local = {"timezone": settings.timezone.key, "holidays": settings.holidays}
    rules = given.model_copy(update={"changes": given.changes | local}).load()
    changes: dict[str, Any] = {"name": kind.capitalize()}
    changes["extra_holidays"] = [day.isoformat() for day in settings.extra_holidays]
    if getattr(given, "price", None) is not None:
        changes["price"] = str(given.price)
    if kind == "reliability":
        chosen = given.model_fields_set if rules.events else OrderLimits.model_fields
        changes["limits"] = given.model_dump(mode="json", include=set(chosen) & set(OrderLimits.model_fields))
    if kind == "spot":
        changes["auction"] = given.model_dump(mode="json", include=set(AuctionTerms.model_fields))
    return apply_changes(preset_terms(rules, kind), changes)


def find_broken_limits(
    rulebook: Rulebook, start: datetime, end: datetime, issued_at: datetime | None, others: Sequence[Order]
) -> dict[str, str]:
    """Return the faults of an order by field, given the resource's others in its program and year."""
    limits, day, faults = rulebook.limits, rulebook.day(start), []
    if issued_at is not None and limits.notice and start - issued_at < limits.notice:
        faults.append(("start", f"needs {limits.notice / _MINUTE:g} minutes' notice"))
    if limits.months and day.month not in limits.months:
        faults.append(("start", f"{day} is outside the season: months {', '.join(map(str, limits.months))}"))
    if limits.workdays_only and not rulebook.calendar.is_workday(day):
        faults.append(("start", f"{day} is not a working day"))
    if limits.windows and not any(
        rulebook.at(opened, opens) <= start
        and end <= rulebook.at(opened + timedelta(days=closes <= opens), closes)
        for opens, closes in limits.windows
        for opened in (day, day - timedelta(days=1))  # a window may run past midnight
    ):
        windows = " or ".join(f"{opens:%H:%M}-{closes:%H:%M}" for opens, closes in limits.windows)
        faults.append(("start", f"the order must lie within {windows} ({rulebook.zone.key})"))
    if limits.max_per_day and sum(rulebook.day(other.start) == day for other in others) >= limits.max_per_day:
        faults.append(("start", f"the resource has had its {limits.max_per_day} orders for {day}"))
    if limits.max_per_year and len(others) >= limits.max_per_year:
        faults.append(("start", f"the resource has had its {limits.max_per_year} orders for the year"))
    for field, moment in (("start", start), ("end", end)):
        if rulebook.past_mark(moment, limits.step):
            faults.append((field, f"must be on a {limits.step / _MINUTE:g}-minute mark"))
    if not limits.min_duration <= end - start <= limits.max_duration:
        span = f"{limits.min_duration / _HOUR:g} to {limits.max_duration / _HOUR:g} hours"
        faults.append(("end", f"the order must last {span}"))
    used = sum((other.end - other.start) / _HOUR for other in others)
    if limits.max_hours_a_year and used + (end - start) / _HOUR > limits.max_hours_a_year + 1e-9:
        left = max(limits.max_hours_a_year - used, 0)
        faults.append(("end", f"only {left:g} of the year's {limits.max_hours_a_year:g} hours are left"))
    if rulebook.kind != "emergency":  # a second emergency takes the sites that the first has left
        faults += [("start", f"overlaps {o.id}") for o in others if o.start < end and start < o.end]
    by_field = itertools.groupby(sorted(faults, key=lambda fault: fault[0] == "end"), lambda fault: fault[0])
    return {field: "; ".join(text for _, text in group) for field, group in by_field}


def _korean_limits(settings: Reliability) -> OrderLimits:
    return OrderLimits(**settings.model_dump(include=set(OrderLimits.model_fields)))


def _limits_of(rules: Rules) -> OrderLimits | None:
    if (events := rules.events) is None:
        return None
    return OrderLimits(
        months=events.months,
        windows=((events.opens, events.closes),) if events.opens != events.closes else (),
        workdays_only=events.days == "working",
        notice=float(events.notice_hours or 0) * _HOUR,
        min_duration=float(events.min_hours or 0) * _HOUR,
        max_duration=float(events.max_hours or 24) * _HOUR,
        max_per_year=events.events_a_year,
        max_hours_a_year=float(events.hours_a_year) if events.hours_a_year else None,
    )
