"""Market rules as TOML: the presets that ship, or a user's changed copy."""

import functools
import os
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, TypeVar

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


def read_preset(kind: Kind, source: str | os.PathLike[str]) -> dict[str, Any]:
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
    if (found := table.pop("format", FORMAT)) != FORMAT:
        raise ValueError(f"{path} has format {found}, and this version of Negawatt reads format {FORMAT}")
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
        raise ValueError(f"{source}: {'; '.join(faults)}") from None
    return built


@functools.cache
def _adapter(cls: type) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(cls)


class Strict:
    """A dataclass for which an unknown TOML key is an error, since a misspelt rule must not pass."""

    __slots__ = ()
    __pydantic_config__: Any = {"extra": "forbid", "allow_inf_nan": False}  # noqa: RUF012
