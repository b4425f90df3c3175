"""The scenarios. They run in the order of `cases_for`, which leaves for last what ends a registration."""

from .._message import Role
from . import (
    _reports,
    _security,
    _ven_events,
    _ven_lifecycle,
    _ven_reports,
    _vtn_events,
    _vtn_lifecycle,
    _vtn_services,
)
from ._registry import CASES, Case

__all__ = [
    "Case",
    "_reports",
    "_security",
    "_ven_events",
    "_ven_lifecycle",
    "_ven_reports",
    "_vtn_events",
    "_vtn_lifecycle",
    "_vtn_services",
    "cases_for",
]

_ORDER = ("registration", "poll", "transport", "general", "event", "opt", "report", "security")


def cases_for(role: Role) -> list[Case]:
    cases = (each for each in CASES.values() if each.role is role)
    return sorted(cases, key=lambda case: (case.last, _ORDER.index(case.service)))
