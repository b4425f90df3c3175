"""One call of the REST API: who makes it, and what it asks for."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar
from urllib.parse import parse_qs

from ...schemas import Profile
from ...schemas.v3._names import target_names, typed_targets
from ...schemas.v3._objects import OBJECT_TYPES, ValuesMap
from ...schemas.v3._values import NAME, OBJECT_ID, Scalar
from ...transport import Refusal
from .._model._ven_cache import CachedVen

_T = TypeVar("_T")
_LARGEST_LIMIT = 50
_MOST_WITHOUT_LIMIT = (
    10_000  # few clients page, so one that gives no limit gets all that it is likely to have
)


@dataclass(frozen=True, slots=True)
class Caller:
    """A client whose token was good. With no `ven` it is business logic. No scope ever changes that."""

    client_id: str
    ven: CachedVen | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Query:
    """A list's filters and paging. Parameters that are not known are disregarded."""

    skip: int = 0
    limit: int = _MOST_WITHOUT_LIMIT
    program_id: str | None = None
    event_id: str | None = None
    ven_id: str | None = None
    name: str | None = None
    client_name: str | None = None
    objects: frozenset[str] = frozenset()
    active: bool = False
    targets: frozenset[str] = frozenset()
    target_type: str | None = None  # only where 3.0's type came with no values, or the reverse
    target_values: frozenset[str] = frozenset()

    @property
    def names_targets(self) -> bool:
        return bool(self.targets or self.target_type or self.target_values)

    def select_targets(self, names: Iterable[str]) -> tuple[str, ...]:
        """Return the targets that the query names, or all of them if it names none."""
        return tuple(name for name in names if not self.names_targets or self._names_target(name))

    def take_page(self, items: Iterable[_T]) -> list[_T]:
        return list(itertools.islice(items, self.skip, self.skip + self.limit))

    def _names_target(self, name: str) -> bool:
        if self.targets:
            return name in self.targets
        (typed,) = typed_targets([name])
        return typed.type == self.target_type or typed.values[0] in self.target_values


NO_QUERY = Query()


@dataclass(frozen=True, slots=True)
class Request:
    """`object_id` is that of the path, and `ven_id` the one above a 3.0 resource."""

    caller: Caller
    profile: Profile
    query: Query = NO_QUERY
    object_id: str = ""
    ven_id: str | None = None


def parse_query(text: str, kind: str, profile: Profile) -> Query:
    """Read the query of a list of this kind of object. Raises Refusal."""
    if not text:
        return NO_QUERY
    try:
        given = parse_qs(text, keep_blank_values=True, max_num_fields=1000)
    except ValueError:
        raise Refusal(400, "the query has more than 1,000 parameters") from None

    def every(name: str, form: Scalar = NAME) -> list[str]:
        try:
            return [form.read(value) for value in given.get(name, ())]
        except ValueError as error:
            raise Refusal(400, f"the parameter {name} {error}") from None

    def one(name: str, form: Scalar = NAME) -> str | None:
        return next(reversed(every(name, form)), None)

    def count(name: str, default: int, most: int) -> int:
        value = one(name)
        if value is not None and not (value.isascii() and value.isdigit() and int(value) <= most):
            raise Refusal(400, f"the parameter {name} must be a whole number from 0 to {most}")
        return default if value is None else int(value)

    is_3_1 = profile is Profile.V3_1
    target_type, target_values = (None, []) if is_3_1 else (one("targetType"), every("targetValues"))
    targets = every("targets") if is_3_1 else []
    if target_type and target_values:
        targets = list(target_names([ValuesMap(type=target_type, values=tuple(target_values))]))
    active = (one("active") or "false").lower() if is_3_1 and kind == "EVENT" else "false"
    objects = frozenset(every("objects")) if kind == "SUBSCRIPTION" else frozenset()
    if active not in ("true", "false") or not objects.issubset(OBJECT_TYPES):
        raise Refusal(400, f"active must be true or false, and objects among {', '.join(OBJECT_TYPES)}")
    return Query(
        skip=count("skip", 0, 2**31 - 1),
        limit=count("limit", _MOST_WITHOUT_LIMIT, _LARGEST_LIMIT),
        program_id=one("programID", OBJECT_ID) if kind in ("EVENT", "REPORT", "SUBSCRIPTION") else None,
        event_id=one("eventID", OBJECT_ID) if kind == "REPORT" else None,
        ven_id=one("venID", OBJECT_ID) if kind == "RESOURCE" else None,
        name=one(f"{kind.lower()}Name") if kind in ("VEN", "RESOURCE") else None,
        client_name=one("clientName") if kind in ("REPORT", "SUBSCRIPTION") else None,
        objects=objects,
        active=active == "true",
        targets=frozenset(targets),
        target_type=None if targets else target_type,
        target_values=frozenset(() if targets else target_values),
    )
