"""Errors in a site file, each named by its key."""

import contextlib
import difflib
from collections.abc import Iterator
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from ._tables import Raw

_Table = TypeVar("_Table", bound=BaseModel)


class ConfigError(ValueError):
    """A site file is wrong. The message names the file and the key."""


def validate_table(layout: type[_Table], raw: Raw, where: str) -> _Table:
    """Check a table that stands at `where`. Raises ConfigError with every key that is at fault."""
    try:
        return layout.model_validate(raw)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            key, known = _locate_key(layout, fault["loc"], where)
            message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if fault["type"] == "extra_forbidden":
                close = difflib.get_close_matches(str(fault["loc"][-1]), known, n=1)
                message = "unknown key; " + (
                    f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
                )
            elif fault["type"] == "missing":
                message = "is missing"
            elif fault["type"] in ("dict_type", "model_type"):
                message = "must be a table"
            faults.setdefault(key, message)
        raise ConfigError("; ".join(f"{key}: {message}" for key, message in faults.items())) from None


def _locate_key(
    layout: type[BaseModel], location: tuple[int | str, ...], where: str
) -> tuple[str, list[str]]:
    """A fault's dotted key, without the names of union branches, and the keys that may stand beside it."""
    parts = [where] if where else []
    for part in location:
        if part in ("float", "list[float]") or str(part).startswith("literal["):
            break
        parts.append(str(part))
        inner = layout.model_fields[part].annotation if part in layout.model_fields else None
        if isinstance(inner, type) and issubclass(inner, BaseModel):
            layout = inner
    return ".".join(parts), list(layout.model_fields)


@contextlib.contextmanager
def naming_key(where: str, **layouts: type[BaseModel]) -> Iterator[None]:
    """Turn a ValueError into a ConfigError at `where`, or at the key with which its message begins."""
    try:
        yield
    except ConfigError:
        raise
    except ValueError as error:
        first, _, rest = str(error).partition(" ")
        for table, layout in layouts.items():
            for key in {first, f"{first}_seconds"} & layout.model_fields.keys():
                raise ConfigError(f"{table}.{key}: {rest}") from None
        if where == "site" and first.startswith("loads."):
            raise ConfigError(f"{first}: {rest}") from None
        raise ConfigError(f"{where}: {error}") from None
