"""A black-box test suite for any OpenADR VTN or VEN. See docs/conformance.md."""

from ._catalogue import CaseInfo, RuleInfo, list_cases, list_rules
from ._driver import Driver, EventPlan, PromptDriver, SignalPlan
from ._judge import judge_ven, judge_vtn
from ._results import CaseResult, Finding, Results
from ._settings import ClientCredentials, Settings

__all__ = [
    "CaseInfo",
    "CaseResult",
    "ClientCredentials",
    "Driver",
    "EventPlan",
    "Finding",
    "PromptDriver",
    "Results",
    "RuleInfo",
    "Settings",
    "SignalPlan",
    "judge_ven",
    "judge_vtn",
    "list_cases",
    "list_rules",
]
