"""Validation against an XSD, with errors put in plain words."""

import copy
import functools
import itertools
import re
import threading
from pathlib import Path

from lxml import etree

from ._errors import DecodeError
from ._layout import Content, Record, Slot, record_of, slots_of
from ._messages import MESSAGES, element_name
from ._namespaces import PREFIXES, Profile, expand
from ._parsing import count_elements, error_at, profile_of
from ._scalars import Scalar

# lxml finds the path of every error by counting the element's siblings, which takes minutes for 200,000 bad
# ones. A tree with more elements than this is therefore validated as a stream, up to its first errors.
_MOST_IN_ONE_PASS = 3000
_STREAM_STEP_BYTES = 1024


class _ThreadSchemas(threading.local):
    """Each thread's own compiled schemas, as a schema keeps the errors of its latest validation."""

    def __init__(self) -> None:
        self.load = functools.cache(lambda profile: etree.XMLSchema(file=str(schema_path(profile))))


_schemas = _ThreadSchemas()


def schema_path(profile: Profile = Profile.B) -> Path:
    """Return the main file of Negawatt's own XSD for this profile."""
    return Path(__file__).parent / "xsd" / profile / "oadr.xsd"


def own_schema(profile: Profile) -> etree.XMLSchema:
    return _schemas.load(profile)


@functools.cache
def payload_kinds(profile: Profile) -> dict[object, type]:
    return {expand(element_name(kind), profile): kind for kind in MESSAGES[profile]}


def find_payload(root: etree._Element) -> tuple[etree._Element, Record] | None:
    """Return the payload's element in a message, valid or not, with its declaration."""
    profile = profile_of(root)
    kinds = payload_kinds(profile)
    for element in itertools.chain([root], root, root.iterfind("*/*")):
        if element.tag in kinds:
            return element, record_of(kinds[element.tag], profile)
    return None


@functools.cache
def child_declarations(content: Content, profile: Profile) -> dict[object, tuple[int, Slot, Content]]:
    """Map the tag of each child that `content` allows to its position, slot and content."""
    return {
        expand(element.name, profile): (position, slot, element.content)
        for position, slot in enumerate(slots_of(content))
        for element in slot.elements
    }


def is_valid(root: etree._Element, schema: etree.XMLSchema) -> bool:
    if count_elements(root) <= _MOST_IN_ONE_PASS:
        return schema.validate(root)
    return _elements_until_error(root, schema) is None


def _elements_until_error(root: etree._Element, schema: etree.XMLSchema) -> int | None:
    """Return a number of elements among which the first error lies, or None if there is no error."""
    data = etree.tostring(root, encoding="utf-8", with_tail=False)
    parser = etree.XMLParser(schema=schema, resolve_entities=False, collect_ids=False)
    end = 0
    try:
        while end < len(data) and not parser.feed_error_log.filter_from_errors():
            parser.feed(data[end : (end := end + _STREAM_STEP_BYTES)])
        parser.close()
    except etree.XMLSyntaxError:
        return data.count(b"<", 0, end) - data.count(b"</", 0, end)
    return None


def _first_elements(root: etree._Element, count: int) -> etree._Element:
    """Return a copy of the tree that ends after `count` elements."""
    root = copy.deepcopy(root)
    last = next(itertools.islice(root.iter(), count, None), None)
    while last is not None and (parent := last.getparent()) is not None:
        del parent[parent.index(last) + 1 :]
        last = parent
    return root


def _declared_content(
    element: etree._Element, top: etree._Element, content: Content, profile: Profile
) -> Content | None:
    if element is top:
        return content
    parent = element.getparent()
    outer = None if parent is None else _declared_content(parent, top, content, profile)
    found = outer and child_declarations(outer, profile).get(element.tag)
    return found[2] if found else None


def schema_errors(
    root: etree._Element, schema: etree.XMLSchema, most: int, part: tuple[Record, Profile] | None = None
) -> list[DecodeError]:
    """List up to `most` errors of a message, or of an element of one that is declared by `part`."""
    count = None
    if count_elements(root) > _MOST_IN_ONE_PASS:
        count = _elements_until_error(root, schema)
        if count is None:
            return []
        root, most = _first_elements(root, count), 1  # later errors may come from the cut
    if schema.validate(root):
        return [] if count is None else [DecodeError("the message does not follow the schema")]
    entries = list(itertools.islice(schema.error_log, 2 * most))
    top, record = (root, part[0]) if part else find_payload(root) or (root, None)
    profile = part[1] if part else profile_of(root)
    errors: dict[str, DecodeError] = {}
    for entry in entries:
        element = _find(root, entry.path or "")
        reason = _plain(entry.message)
        content = record and _declared_content(element, top, record, profile)
        if isinstance(content, Scalar) and "attribute" not in reason and re.search("value|facet", reason):
            reason = f"expected {content.expected}, found {(element.text or '')[:60]!r}"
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
