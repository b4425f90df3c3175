"""Settings from variables: `NEGAWATT_KEY`, `NEGAWATT_TABLE__KEY`, or either with `_FILE` added."""

import contextlib
import difflib
import json
import os
import re
import tomllib
import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from ._secrets import read_secret

_PREFIX = "NEGAWATT_"
_SECRETS = ("api_token", "db_password", "key_password", "xmpp_password", "xmpp_component_secret")
# These are for other commands, for the compose file, or set by Kubernetes for a service named negawatt.
_OF_OTHERS = re.compile(
    r"config|user|((bl_)?client_secret(_2)?|basic_password|bearer_token)(_file)?"
    r"|(\w+_)?(service_(host|port)|port_\d+_(tcp|udp))(_\w+)?"
)


class Override(NamedTuple):
    source: str
    """The variable or flag, for messages."""
    key: tuple[str, ...]
    value: Any


@dataclass(frozen=True)
class KeysOf:
    """Marks a plain table that `model` will validate later, so that its variables get that model's types."""

    model: type[BaseModel]


def settings_from_environment(model: type[BaseModel]) -> list[Override]:
    """Return what the environment sets of `model`, whole tables before their keys."""
    found = []
    for source in _variables():
        variable, setting = _resolve(model, source)
        if setting is not None:
            found.append(Override(source, setting[0], _convert(read_secret(variable) or "", setting[1])))
    return sorted(found, key=lambda each: len(each.key))


def describe_stray_variables(settings: BaseModel) -> list[str]:
    """Return a warning for each variable that nothing reads. It may be meant for another program."""
    model, warnings = type(settings), []
    named = set(re.findall(rf"\b{_PREFIX}\w+", repr(settings)))  # a setting may name a secret's variable
    for source in _variables():
        variable, setting = _resolve(model, source)
        name = variable.removeprefix(_PREFIX).lower()
        if setting or variable in named or name in _SECRETS or _OF_OTHERS.fullmatch(name):
            continue
        alike = difflib.get_close_matches(name, [*_SECRETS, *_names_of(model)], 1, 0.8)
        advice = (
            f"; did you mean {_PREFIX}{alike[0].upper()}{source.removeprefix(variable)}?"
            if alike
            else ", and has no effect"
        )
        warnings.append(f"{source} is no setting{advice}")
    return warnings


def _variables() -> list[str]:
    # Kubernetes sets NEGAWATT_PORT to tcp://..., for a service named negawatt.
    return sorted(
        name
        for name, text in os.environ.items()
        if name.startswith(_PREFIX) and text and not text.startswith("tcp://")
    )


_Setting = tuple[tuple[str, ...], Any]


def _resolve(model: type[BaseModel], source: str) -> tuple[str, _Setting | None]:
    """Return the variable, without a `_FILE` that only names its file, and its setting."""
    setting = _find_setting(model, source.removeprefix(_PREFIX).lower())
    if source.endswith("_FILE") and (setting is None or setting[1] is Any):
        source = source.removesuffix("_FILE")
        setting = _find_setting(model, source.removeprefix(_PREFIX).lower())
    return source, setting


def _types_of(model: type[BaseModel]) -> dict[str, Any]:
    return {
        name: next((each.model for each in field.metadata if isinstance(each, KeysOf)), field.annotation)
        for name, field in model.model_fields.items()
    }


def _names_of(model: type[BaseModel]) -> Iterator[str]:
    for name, annotation in _types_of(model).items():
        yield name
        for table in filter(_is_table, _alternatives(annotation)):
            yield from (f"{name}__{key}" for key in _names_of(table))


def _find_setting(model: type[BaseModel], name: str) -> _Setting | None:
    """Return the key and the type of the setting with this name. In a free table, the type is Any."""
    annotations = _types_of(model)
    if name in annotations:
        return (name,), annotations[name]
    for table, annotation in annotations.items():
        if not name.startswith(f"{table}_"):
            continue
        rest, is_explicit = name.removeprefix(table).lstrip("_"), name.startswith(f"{table}__")
        for kind in _alternatives(annotation):
            if _is_table(kind) and (inner := _find_setting(kind, rest)):
                return (table, *inner[0]), inner[1]
            if typing.get_origin(kind) is dict or (is_explicit and (_is_table(kind) or _is_list(kind))):
                return (table, *rest.split("__")), Any  # validation refuses it by name, unless it is free
    return None


def _convert(text: str, annotation: Any) -> Any:
    """Return lists, tables and free values parsed. Validation converts the rest from text."""
    kinds = _alternatives(annotation)
    if Path in kinds:
        return Path(text).expanduser()
    if any(map(_is_list, kinds)) and not text.lstrip().startswith(("[", "{")):
        return [each.strip() for each in text.split(",") if each.strip()]
    if any(
        kind is Any or typing.get_origin(kind) is dict or _is_list(kind) or _is_table(kind) for kind in kinds
    ):
        with contextlib.suppress(ValueError):
            return tomllib.loads(f"value = {text}")["value"]
        with contextlib.suppress(ValueError):
            return json.loads(text)
    return text


def _is_list(kind: Any) -> bool:
    return typing.get_origin(kind) in (list, tuple)


def _alternatives(annotation: Any) -> list[Any]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for argument in arguments for kind in _alternatives(argument)]
    return [annotation]


def _is_table(kind: Any) -> bool:
    return typing.get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
