"""IDs, names and targets in the forms that OpenADR 3 allows.

A target is compared by its 3.1 form: a group's bare name, or `TYPE:value`.
"""

import hashlib
import re
from collections.abc import Iterable

from ._objects import ValuesMap
from ._values import LONGEST_NAME, OBJECT_ID_PATTERN

VEN_PREFIX, RESOURCE_PREFIX = "VEN_NAME:", "RESOURCE_NAME:"
_HASHED = "id-sha256-"
_TYPED_TARGET = re.compile(r"([A-Z][A-Z0-9_]*):(.+)", re.DOTALL)


def object_id(text: str) -> str:
    """Return `text` if it is a legal object ID, and else a stable hash of it."""
    if OBJECT_ID_PATTERN.fullmatch(text) and not text.startswith(_HASHED):
        return text
    return _HASHED + _digest(text)


def fit_name(text: str) -> str:
    """Return `text` if it is short enough for a name, and else its beginning with a hash of the whole."""
    return text if 0 < len(text) <= LONGEST_NAME else f"{text[: LONGEST_NAME - 33]}~{_digest(text)}"


def target_names(targets: Iterable[str | ValuesMap]) -> tuple[str, ...]:
    """Return targets of either version in their 3.1 form, each once. Numbers count as text."""
    names: list[str] = []
    for target in targets:
        if isinstance(target, str):
            names.append(target)
        else:
            prefix = "" if target.type == "GROUP" else f"{target.type}:"
            names += [f"{prefix}{value}" for value in target.values]
    return tuple(dict.fromkeys(map(fit_name, names)))


def typed_targets(targets: Iterable[str | ValuesMap]) -> tuple[ValuesMap, ...]:
    """Return targets of either version in their 3.0 form."""
    typed: list[ValuesMap] = []
    values: dict[str, list[str]] = {}
    for target in targets:
        if isinstance(target, ValuesMap):
            typed.append(target)
        elif (match := _TYPED_TARGET.fullmatch(target)) and match[1] != "GROUP":
            values.setdefault(match[1], []).append(match[2])
        else:
            values.setdefault("GROUP", []).append(target)
    return (*typed, *(ValuesMap(type=kind, values=tuple(each)) for kind, each in values.items()))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]
