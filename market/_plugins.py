"""Rules written in Python, under names that TOML files and stored programs can use."""

import contextlib
import functools
from collections.abc import Iterator
from importlib.metadata import entry_points
from typing import Any, Literal, get_args

RuleKind = Literal["baseline", "adjustment", "measure", "curve"]

_REGISTERED: dict[tuple[str, str], Any] = {}


def register_rule(kind: RuleKind, name: str, rule: object) -> None:
    """Make a rule of your own known by name, for use wherever a built-in one of its kind is named.

    - A "baseline" is a `BaselineMethod`.
    - An "adjustment" takes the event day's and the usual mean kW in the window, and returns the kW to add
      and the ratio to multiply by.
    - A "measure" takes a list of events, each a list of (hours, delivered over promised) for its periods, and
      returns (weight, ratio) pairs. The payment's factor is the weighted mean of the curve at those ratios.
    - A "curve" takes such a ratio, and returns the multiple of the price that it earns.

    A built-in name always keeps its meaning. An installed package can instead declare an entry point called
    "KIND.NAME" in the group `negawatt.rules`. Raises ValueError for an unknown kind or a name that is taken.
    """
    if kind not in get_args(RuleKind):
        raise ValueError(f"a rule's kind is one of {', '.join(get_args(RuleKind))}, not {kind!r}")
    if _REGISTERED.setdefault((kind, name), rule) is not rule:
        raise ValueError(f"another {kind} rule is already called {name!r}")


def find_rule(kind: RuleKind, name: str) -> Any:
    """The rule that was registered or installed under a name, or None. A name alone never imports code.

    Raises ValueError if it is installed, but cannot be loaded.
    """
    if (kind, name) not in _REGISTERED and (entry := _installed_rules().get(f"{kind}.{name}")):
        with blaming_rule(kind, name):
            rule = entry.load()
            _REGISTERED[kind, name] = rule() if kind == "baseline" and isinstance(rule, type) else rule
    return _REGISTERED.get((kind, name))


@contextlib.contextmanager
def blaming_rule(kind: RuleKind, name: str) -> Iterator[None]:
    """Raise whatever a user's rule raises as a ValueError that names it, as for any other bad input."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"the {kind} rule {name!r} failed: {type(error).__name__}: {error}") from error


@functools.cache
def _installed_rules() -> dict[str, Any]:
    return {entry.name: entry for entry in entry_points(group="negawatt.rules")}
