"""Changed copies of frozen records, for the paths that make some for every message."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

_T = TypeVar("_T")


@functools.cache
def copier(kind: type[_T], *names: str) -> Callable[..., _T]:
    """Return a function of a record and values for the fields `names`, which acts as `dataclasses.replace`.

    A frozen class's constructor sets each field by a call. This fills in an object of a subclass that is not
    frozen, and then changes its class, which takes a quarter of the time.
    """
    fields = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    if unknown := set(names).difference(fields):
        raise TypeError(f"{kind.__name__} has no field {unknown.pop()}")

    def replace(record: Any, *values: Any, **named: Any) -> Any:
        return dataclasses.replace(record, **dict(zip(names, values, strict=False)), **named)

    if hasattr(kind, "__post_init__") or kind.__dictoffset__:
        return replace
    thawing = {"__slots__": (), "__setattr__": object.__setattr__, "__delattr__": object.__delattr__}
    scope: dict[str, Any] = {
        "_new": object.__new__,
        "_kind": kind,
        "_thawed": type("Thawed", (kind,), thawing),
    }
    lines = [f"_copy.{name} = {name if name in names else f'_record.{name}'}" for name in fields]
    body = "; ".join(["_copy = _new(_thawed)", *lines, "_copy.__class__ = _kind", "return _copy"])
    exec(f"def copy(_record, {', '.join(names)}): {body}", scope)  # as dataclasses makes its methods
    copy: Callable[..., _T] = scope["copy"]
    return copy
