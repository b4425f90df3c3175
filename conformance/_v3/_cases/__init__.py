"""The OpenADR 3 scenarios."""

from ..._message import Role
from .._rules import RULE_SETS
from . import (
    _ven_access,
    _ven_events,
    _ven_reports,
    _vtn_access,
    _vtn_lists,
    _vtn_objects,
    _vtn_privacy,
    _vtn_webhooks,
)
from ._registry import CASES, Case

__all__ = [
    "Case",
    "_ven_access",
    "_ven_events",
    "_ven_reports",
    "_vtn_access",
    "_vtn_lists",
    "_vtn_objects",
    "_vtn_privacy",
    "_vtn_webhooks",
    "cases_for",
]


def cases_for(role: Role, profile: str) -> list[Case]:
    """Return the cases in the order in which they run."""
    services = RULE_SETS[profile].services
    cases = (each for each in CASES if each.role is role and each.rules_in(profile))
    return sorted(cases, key=lambda case: (case.last, services.index(case.service)))
