"""Validation against an XSD, with errors put in plain words."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path

from lxml import etree

from ._errors import DecodeError
from ._layout import Content, Slot, record_of, slots_of
from ._messages import MESSAGES, element_name
from ._namespaces import PREFIXES, Profile, expand
from ._parsing import error_at, profile_of
from ._scalars import Scalar


def schema_path(profile: Profile = Profile.B) -> Path:
    """The main file of Negawatt's own XSD for this profile."""
    return Path(__file__).parent / "xsd" / profile / "oadr.xsd"


@functools.cache
def own_schema(profile: Profile) -> etree.XMLSchema:
    return etree.XMLSchema(file=str(schema_path(profile)))


@functools.cache
def payload_kinds(profile: Profile) -> dict[object, type]:
    return {expand(element_name(kind), profile): kind for kind in MESSAGES[profile]}


def declared_elements(root: etree._Element) -> Iterator[tuple[etree._Element, Slot | None, Content]]:
    """Each element of a message, valid or not, that stands where the declarations know it."""
    profile = profile_of(root)

    def descend(element: etree._Element, content: Content) -> Iterator[tuple[etree._Element, Slot, Content]]:
        children = _children(content, profile)
        for child in list(element):
            if child.tag in children:
                slot, inner = children[child.tag]
                yield child, slot, inner
                yield from descend(child, inner)

    for payload in (root, *root, *root.iterfind("*/*")):
        if payload.tag in payload_kinds(profile):
            record = record_of(payload_kinds(profile)[payload.tag], profile)
            yield payload, None, record
            yield from descend(payload, record)
            return


@functools.cache
def _children(content: Content, profile: Profile) -> dict[object, tuple[Slot, Content]]:
    return {expand(e.name, profile): (slot, e.content) for slot in slots_of(content) for e in slot.elements}


def schema_errors(root: etree._Element, schema: etree.XMLSchema, most: int) -> list[DecodeError]:
    try:
        schema.assertValid(root)
    except etree.DocumentInvalid as invalid:
        entries = list(invalid.error_log)[: 2 * most]
    else:
        return []
    scalars = {
        element: content for element, _, content in declared_elements(root) if isinstance(content, Scalar)
    }
    errors: dict[str, DecodeError] = {}
    for entry in entries:
        element = _find(root, entry.path or "")
        reason = _plain(entry.message)
        if element in scalars and "attribute" not in reason and re.search("value|facet", reason):
            reason = f"expected {scalars[element].expected}, found {(element.text or '')[:60]!r}"
        error = error_at(element, reason)
        errors[str(error)] = error
    return list(errors.values())[:most]


def _plain(message: str) -> str:
    text = re.sub(
        r"\{([^}]*)\}", lambda uri: f"{PREFIXES[uri[1]]}:" if uri[1] in PREFIXES else uri[0], message
    )
    text = re.sub(r"^Element '[^']*'[:,] ", "", text)
    text = re.sub(r"\. Expected is (one of )?\( (.*) \)", r"; expected \1\2", text)
    text = text.replace("This element is not expected", "this element cannot stand here")
    text = text.replace("Missing child element(s)", "a child is missing")
    return text.rstrip(".")[:400]


def _find(root: etree._Element, path: str) -> etree._Element:
    """Follow libxml2's path by hand: XPath cannot, where a peer binds one prefix to several namespaces."""
    element = root
    for step in path.split("/")[2:]:
        name, _, position = step.rstrip("]").partition("[")
        prefix, _, local = name.rpartition(":")
        found = [
            child
            for child in element.iterchildren("*")
            if name == "*" or (str(child.tag).rpartition("}")[2] == local and (child.prefix or "") == prefix)
        ][int(position or 1) - 1 :]
        if not found:
            break
        element = found[0]
    return element
