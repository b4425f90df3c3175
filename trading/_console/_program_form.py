"""A program's terms as a form, in and out."""

import json
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from .._model._programs import Program, ProgramChange, find_changes
from ._forms import Form

_MINUTE, _DAY = timedelta(minutes=1), timedelta(days=1)
_MOST_MINUTES = 366 * 24 * 60
_TEXTS = ("name", "timezone", "holidays", "currency", "baseline")
_DAY_LISTS = ("extra_holidays", "working_days")
_SPANS = ("notice", "step", "min_duration", "max_duration")
_COUNTS = ("max_per_day", "max_per_year", "max_hours_a_year")
_TABLES = ("rules", "auction")
_OPTIONAL = ("holidays", "price", "limits.nomination_notice", *(f"limits.{name}" for name in _COUNTS))


def fields_of(program: Program) -> dict[str, object]:
    """Return the form's values for a program's terms."""
    limits, terms = program.limits, program.model_dump(mode="json")
    closes = limits.nomination_notice
    return {
        **{name: terms[name] for name in (*_TEXTS, "period_minutes", "price")},
        **{name: " ".join(terms[name]) for name in _DAY_LISTS},
        **{name: json.dumps(terms[name], indent=2, ensure_ascii=False) for name in _TABLES if terms[name]},
        **{f"limits.{name}": getattr(limits, name) / _MINUTE for name in _SPANS},
        **{f"limits.{name}": getattr(limits, name) for name in _COUNTS},
        "limits.nomination_notice": None if closes is None else closes / _DAY,
        "limits.months": " ".join(map(str, limits.months)),
        "limits.windows": " ".join(f"{start:%H:%M}-{end:%H:%M}" for start, end in limits.windows),
        "limits.workdays_only": limits.workdays_only,
    }


def read_change(form: Form, shown: Form, program: Program) -> ProgramChange:
    """Return what differs from the form as it was `shown`. Raises `Invalid` with each fault.

    A term that was left alone is left out, so that it does not undo another version's change.
    """
    changes: dict[str, Any] = {}
    for name, before in shown.values.items():
        if name == "limits.workdays_only":
            is_changed = form.flag(name) != shown.flag(name)
        else:
            is_changed = form.values.get(name, before).split() != before.split()
        if is_changed:
            table, _, key = name.rpartition(".")
            (changes.setdefault(table, {}) if table else changes)[key] = _read_term(form, name, program)
    effective, reason = form.day("effective"), form.text("reason")
    return form.exact_model(ProgramChange, changes | {"effective": effective, "reason": reason})


def _read_term(form: Form, name: str, program: Program) -> object:
    key, required = name.removeprefix("limits."), name not in _OPTIONAL
    words = form.values.get(name, "").replace(",", " ").split()
    readers: dict[tuple[str, ...], Callable[[], object]] = {
        _TEXTS: lambda: form.text(name, required=required),
        ("price", *_COUNTS): lambda: form.digits(name),
        ("period_minutes",): lambda: form.number(name, required=True),
        (*_DAY_LISTS, "months"): lambda: words,
        ("windows",): lambda: [word.replace("–", "-").split("-") for word in words],
        ("workdays_only",): lambda: form.flag(name),
        _SPANS: lambda: _read_span(form, name),
        ("nomination_notice",): lambda: _read_days(form, name),
        _TABLES: lambda: _read_table(form, name, program),
    }
    return next(read for keys, read in readers.items() if key in keys)()


def _read_span(form: Form, name: str) -> timedelta | None:
    minutes = form.number(name, required=True)
    if minutes is not None and not 0 <= minutes <= _MOST_MINUTES:
        form.fault(name, "must be from 0 minutes to a year")
        return None
    return None if minutes is None else minutes * _MINUTE


def _read_days(form: Form, name: str) -> timedelta | None:
    if (days := form.number(name)) is not None and not 0 <= days <= 366:
        form.fault(name, "must be from 0 days to a year")
        return None
    return None if days is None else days * _DAY


def _read_table(form: Form, name: str, program: Program) -> object:
    table = form.json_object(name, exact=name == "rules")
    return find_changes(program.rules, table) if name == "rules" and table is not None else table
