"""Settings from variables: `NEGAWATT_KEY`, `NEGAWATT_TABLE__KEY`, or either with `_FILE` added."""

import contextlib
import difflib
import json
import logging
import os
import tomllib
import types
import typing
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from ._secrets import read_secret

_PREFIX = "NEGAWATT_"
_log = logging.getLogger("negawatt.vtn")


class Override(NamedTuple):
    source: str
    """The variable or flag, for messages."""
    key: tuple[str, ...]
    value: Any


def settings_from_environment(model: type[BaseModel]) -> list[Override]:
    """Return what the environment sets of `model`, whole tables before their keys.

    Other commands have variables with the same prefix, so an unknown one is passed over.
    """
    found = []
    for source in sorted(name for name, text in os.environ.items() if name.startswith(_PREFIX) and text):
        variable = source
        setting = _find_setting(model, variable.removeprefix(_PREFIX).lower())
        if variable.endswith("_FILE") and (setting is None or setting[1] is Any):
            variable = variable.removesuffix("_FILE")
            setting = _find_setting(model, variable.removeprefix(_PREFIX).lower())
        if setting is None:
            if alike := difflib.get_close_matches(
                variable.removeprefix(_PREFIX).lower(), model.model_fields, 1, 0.88
            ):
                _log.warning("%s is no setting; did you mean %s?", source, _PREFIX + alike[0].upper())
            continue
        text = read_secret(variable) or ""
        if not text.startswith("tcp://"):  # Kubernetes sets NEGAWATT_PORT so, for a service named negawatt
            found.append(Override(source, setting[0], _convert(text, setting[1])))
    return sorted(found, key=lambda each: len(each.key))


def _find_setting(model: type[BaseModel], name: str) -> tuple[tuple[str, ...], Any] | None:
    """Return the key and the type of the setting with this name. In a free table, the type is Any."""
    if name in model.model_fields:
        return (name,), model.model_fields[name].annotation
    for table, field in model.model_fields.items():
        if not name.startswith(f"{table}_"):
            continue
        rest, is_explicit = name.removeprefix(table).lstrip("_"), name.startswith(f"{table}__")
        for kind in _alternatives(field.annotation):
            if typing.get_origin(kind) is dict:
                return (table, *rest.split("__")), Any
            if _is_table(kind):
                if inner := _find_setting(kind, rest):
                    return (table, *inner[0]), inner[1]
                if is_explicit and not rest.endswith("_file"):
                    return (table, rest), str  # which validation refuses by name
    return None


def _convert(text: str, annotation: Any) -> Any:
    """Return lists, tables and free values parsed. Validation converts the rest from text."""
    kinds = _alternatives(annotation)
    if Path in kinds:
        return Path(text).expanduser()
    if list[str] in kinds and not text.lstrip().startswith("["):
        return [each.strip() for each in text.split(",") if each.strip()]
    if any(kind is Any or typing.get_origin(kind) in (list, dict) or _is_table(kind) for kind in kinds):
        with contextlib.suppress(ValueError):
            return tomllib.loads(f"value = {text}")["value"]
        with contextlib.suppress(ValueError):
            return json.loads(text)
    return text


def _alternatives(annotation: Any) -> list[Any]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _alternatives(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for argument in arguments for kind in _alternatives(argument)]
    return [annotation]


def _is_table(kind: Any) -> bool:
    return typing.get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
