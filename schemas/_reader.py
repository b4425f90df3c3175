"""Builds, once for each layout, the functions that turn a valid element into its object."""

import functools
from collections.abc import Callable
from typing import Any

from lxml import etree

from ._layout import Content, Element, Group, Opaque, Record, Slot, Wrapper
from ._messages import SCHEMA_VERSION, Message
from ._namespaces import Profile, expand
from ._parsing import error_at
from ._scalars import TEXT, URI, Scalar

Read = Callable[[etree._Element], Any]
_Fill = Callable[[etree._Element, dict[str, Any]], None]
_VERSION_ATTRIBUTE = expand("ei:schemaVersion")


@functools.cache
def reader(content: Content, profile: Profile) -> Read:
    if isinstance(content, Scalar):
        return _scalar_reader(content)
    if isinstance(content, Wrapper):
        return _wrapper_reader(content.slot, profile)
    if isinstance(content, Record):
        return _record_reader(content, profile)
    return _read_opaque


def _read_opaque(element: etree._Element) -> str:
    # Exclusive canonical form: the same text whatever surrounded the element.
    try:
        return etree.tostring(element, method="c14n", exclusive=True).decode()
    except etree.C14NError:
        raise error_at(element, "a namespace here is not named by an absolute URI") from None


def _scalar_reader(scalar: Scalar) -> Read:
    if scalar is TEXT:
        return lambda element: element.text or ""
    convert = scalar.read

    def read(element: etree._Element) -> Any:
        try:
            return convert(element.text or "")
        except ValueError as error:
            raise error_at(element, str(error)[:200]) from None

    return read


def _element_reader(element: Element, slot: Slot, profile: Profile) -> Read:
    read = reader(element.content, profile)
    leaf = element.content
    while isinstance(leaf, Wrapper) and leaf.slot.occurs == "":
        leaf = leaf.slot.elements[0].content
    if slot.nullable and slot.occurs == "?" and (leaf in (TEXT, URI) or isinstance(leaf, Record)):
        return lambda node: read(node) or None  # rule 46: empty is absent
    if slot.nullable and isinstance(leaf, Opaque):
        return lambda node: read(node) if len(node) or (node.text or "").strip() else None
    return read


def _wrapper_reader(slot: Slot, profile: Profile) -> Read:
    readers: dict[object, Read] = {
        expand(e.name, profile): _element_reader(e, slot, profile) for e in slot.elements
    }
    read: Read = next(iter(readers.values()))
    if len(readers) > 1:
        read = lambda node: readers[node.tag](node)  # noqa: E731
    if slot.many:
        return lambda element: tuple([read(child) for child in element])
    if slot.optional:
        return lambda element: read(element[0]) if len(element) else None
    return lambda element: read(element[0])


def _filler(slots: tuple[Slot, ...], profile: Profile) -> _Fill:
    singles: dict[object, tuple[str, Read]] = {}
    lists: dict[object, tuple[str, Read]] = {}
    groups: dict[object, _Fill] = {}
    for slot in slots:
        for element in slot.elements:
            tag = expand(element.name, profile)
            if isinstance(element.content, Group):
                groups[tag] = _filler(element.content.slots, profile)
            else:
                (lists if slot.many else singles)[tag] = slot.field, _element_reader(element, slot, profile)

    def fill(element: etree._Element, values: dict[str, Any]) -> None:
        gathered: dict[str, list[Any]] = {}
        for child in element:
            tag = child.tag
            if found := singles.get(tag):
                values[found[0]] = found[1](child)
            elif found := lists.get(tag):
                gathered.setdefault(found[0], []).append(found[1](child))
            else:
                groups[tag](child, values)
        for field in gathered:
            values[field] = tuple(gathered[field])

    return fill


def _record_reader(record: Record, profile: Profile) -> Read:
    fill = _filler(record.slots, profile)
    build, constants = record.cls, dict(record.constants)
    if issubclass(build, Message):  # a required list is empty once all its items have been found invalid
        constants |= {slot.field: () for slot in record.slots if slot.occurs == "+"}
    versioned = issubclass(build, Message)

    def read(element: etree._Element) -> Any:
        values = constants.copy()
        fill(element, values)
        if versioned and (version := element.get(_VERSION_ATTRIBUTE)):
            values["schema_version"] = SCHEMA_VERSION.read(version)
        return build(**values)

    return read
