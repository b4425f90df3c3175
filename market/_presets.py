"""Market rules as TOML: the presets that ship, or a user's changed copy."""

import functools
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, TypeVar

from ._plugins import find_rule

Kind = Literal["baseline", "settlement"]
T = TypeVar("T")

FORMAT = 1
_FOLDER = Path(__file__).parent / "presets"


def preset_names(kind: Kind) -> list[str]:
    """The names of the baseline or settlement presets that ship with Negawatt."""
    return sorted(path.stem for path in (_FOLDER / kind).glob("*.toml"))


def preset_text(kind: Kind, name: str) -> str:
    """A preset's TOML, to copy and change. Raises ValueError for an unknown name."""
    if name not in preset_names(kind):
        raise ValueError(f"no {kind} preset is called {name!r}: choose from {', '.join(preset_names(kind))}")
    return (_FOLDER / kind / f"{name}.toml").read_text(encoding="utf-8")


def read_preset(kind: Kind, source: str | os.PathLike[str] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return _without_format(dict(source), "the table")
    if source in preset_names(kind):
        return read_toml(_FOLDER / kind / f"{source}.toml")
    if not os.path.isfile(source):
        raise ValueError(
            f"{os.fspath(source)!r} is neither a file nor a {kind} preset ({', '.join(preset_names(kind))})"
        )
    return read_toml(Path(source))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"), parse_float=Decimal)
    except (OSError, UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise ValueError(f"{path} cannot be read as TOML in UTF-8: {error}") from None
    return _without_format(table, path)


def _without_format(table: dict[str, Any], source: object) -> dict[str, Any]:
    if (found := table.pop("format", FORMAT)) != FORMAT:
        raise ValueError(f"{source} has format {found}, and this version of Negawatt reads format {FORMAT}")
    return table


def build(cls: type[T], table: dict[str, Any], source: object) -> T:
    """Make a dataclass from a TOML table, naming each key that is wrong, unknown or absent."""
    from pydantic import ValidationError

    try:
        built: T = _adapter(cls).validate_python(table)  # type: ignore[arg-type]
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
            text = "unknown key" if fault["type"] == "unexpected_keyword_argument" else fault["msg"]
            faults.append(f"{key}: " * bool(key) + text.removeprefix("Value error, "))
        where = table.get("name", "the table") if isinstance(source, Mapping) else source
        raise ValueError(f"{where}: {'; '.join(faults)}") from None
    return built


def to_table(rules: object) -> dict[str, Any]:
    """A program's `Rules`, or a baseline method, as plain JSON. `load_rules` or `load_method` reads it back.

    Amounts are text, so that they stay exact. Raises ValueError for a method of your own that has not been
    given to `register_rule`.
    """
    name = getattr(rules, "name", "")
    if find_rule("baseline", name) is rules:
        return {"format": FORMAT, "rule": name}
    if not isinstance(rules, Strict) or not type(rules).__module__.startswith(f"{__package__}."):
        raise ValueError(f"the method {name!r} is Python code: give it to register_rule under that name")
    cls: type = type(rules)
    return {"format": FORMAT, **_adapter(cls).dump_python(rules, mode="json")}


@functools.cache
def _adapter(cls: type) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(cls)


class Strict:
    """A dataclass for which an unknown TOML key is an error, since a misspelt rule must not pass."""

    __slots__ = ()
    __pydantic_config__: Any = {"extra": "forbid", "allow_inf_nan": False}  # noqa: RUF012


@dataclass(frozen=True, slots=True, kw_only=True)
class Sources(Strict):
    """Where a preset's rules come from: those `read` in a source, and those `not_read` in any."""

    edition: str = ""
    read: tuple[str, ...] = ()
    not_read: tuple[str, ...] = ()
    compared: str = "No result has been compared with an operator's statement."
