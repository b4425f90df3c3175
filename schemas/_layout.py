"""Turns the annotated dataclasses into a layout, from which the reader, the writer and the XSDs all derive.

A field's annotation gives the path from the object's element to its value, with the usual marks for how often
a step occurs:

    start:  Annotated[datetime | None, "xcal:dtstart?/xcal:date-time"]
    meters: Annotated[tuple[str, ...], "power:meterAsset*/power:mrid"]

Neighbouring fields whose paths begin alike share those elements. After the path may come a `Scalar` or
`OPAQUE`, where the Python type does not settle the XML type, and `ONLY_2B` or `In2a` where 2.0a differs.
"""

import dataclasses
import functools
import itertools
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ._namespaces import Profile
from ._scalars import Scalar, scalar_of


class Opaque:
    """An element that is only carried: its value is its XML, as text."""


OPAQUE = Opaque()


@dataclass(frozen=True)
class Option:
    """One branch of a choice. `holds` picks it for writing; by default, values of the type `content`."""

    path: str
    content: Any
    holds: Callable[[Any], bool] | None = None


@dataclass(frozen=True)
class Choice:
    options: tuple[Option, ...]
    occurs: str = ""


@dataclass(frozen=True)
class In2a:
    """What a field has in 2.0a in place of its path or type. With neither, 2.0a lacks the field."""

    path: str | None = None
    scalar: Scalar | None = None


ONLY_2B = In2a()


@dataclass(frozen=True)
class Field:
    name: str
    path: str | Choice
    content: Any
    many: bool = False
    nullable: bool = False


@dataclass(frozen=True, eq=False)
class Variant:
    """One of several XML forms of a class, told apart by `constants`."""

    name: str
    cls: type
    fields: tuple[Field, ...]
    constants: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Element:
    name: str
    content: "Content"
    holds: Callable[[Any], bool] | None = None


@dataclass(frozen=True, eq=False)
class Slot:
    """A place among an element's children, filled by one of `elements`."""

    elements: tuple[Element, ...]
    occurs: str
    field: str = ""
    many: bool = False  # the value is a tuple with an item for each occurrence
    nullable: bool = False  # None is the only value that leaves the slot empty

    @property
    def optional(self) -> bool:
        return self.occurs in ("?", "*")


@dataclass(frozen=True, eq=False)
class Wrapper:
    """An element whose value is that of the one slot inside it."""

    slot: Slot


@dataclass(frozen=True, eq=False)
class Group:
    """An element that holds several fields of the object around it."""

    slots: tuple[Slot, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """An element whose value is an object."""

    name: str
    cls: type
    slots: tuple[Slot, ...]
    constants: Mapping[str, Any]


Content = Scalar | Opaque | Wrapper | Group | Record


def slots_of(content: Content) -> tuple[Slot, ...]:
    if isinstance(content, Wrapper):
        return (content.slot,)
    return content.slots if isinstance(content, Group | Record) else ()


@functools.cache
def record_of(declared: type | Variant, profile: Profile) -> Record:
    if isinstance(declared, Variant):
        return Record(declared.name, declared.cls, _slots(declared.fields, profile), declared.constants)
    fields = [_field(field.name, field.type, profile) for field in dataclasses.fields(declared)]
    return Record(declared.__name__, declared, _slots([f for f in fields if f], profile), {})


def _field(name: str, annotation: Any, profile: Profile) -> Field | None:
    if typing.get_origin(annotation) is not typing.Annotated:
        return None
    kind, path, *notes = typing.get_args(annotation)
    nullable = types.NoneType in typing.get_args(kind)
    if nullable:
        kind = typing.get_args(kind)[0]
    many = typing.get_origin(kind) is tuple
    if many:
        kind = typing.get_args(kind)[0]
    for note in notes:
        if not isinstance(note, In2a):
            kind = note
        elif profile is Profile.A:
            if note == ONLY_2B:
                return None
            path, kind = note.path or path, note.scalar or kind
    return Field(name, path, kind, many, nullable)


def _slots(fields: Sequence[Field], profile: Profile) -> tuple[Slot, ...]:
    slots = []
    for head, run in itertools.groupby(
        fields, lambda f: f.path.split("/")[0] if isinstance(f.path, str) else f.name
    ):
        members = list(run)
        if len(members) == 1:
            slots.append(_slot(members[0], profile))
        else:
            inner = [dataclasses.replace(f, path=str(f.path).partition("/")[2]) for f in members]
            slots.append(Slot((Element(head, Group(_slots(inner, profile))),), ""))
    return tuple(slots)


def _slot(field: Field, profile: Profile) -> Slot:
    if isinstance(field.path, Choice):
        elements = tuple(_option(option, profile) for option in field.path.options)
        return Slot(elements, field.path.occurs, field.name, field.many, field.nullable)
    step, _, rest = field.path.partition("/")
    name = step.rstrip("?*+")
    many_here = field.many and not any(mark in rest for mark in "*+")
    if rest:
        inner = dataclasses.replace(field, path=rest, many=field.many and not many_here)
        content: Content = Wrapper(_slot(inner, profile))
    else:
        content = _content(field.content, profile)
    return Slot((Element(name, content),), step[len(name) :], field.name, many_here, field.nullable)


def _option(option: Option, profile: Profile) -> Element:
    (element,) = _slot(Field("", option.path, option.content), profile).elements
    return dataclasses.replace(element, holds=option.holds or (lambda v: isinstance(v, option.content)))


def _content(declared: Any, profile: Profile) -> Content:
    if isinstance(declared, Scalar | Opaque):
        return declared
    if isinstance(declared, Choice):
        return Wrapper(_slot(Field("", declared, None), profile))
    if isinstance(declared, Variant) or (isinstance(declared, type) and dataclasses.is_dataclass(declared)):
        return record_of(declared, profile)
    return scalar_of(declared)
