"""Bytes to an element tree, refusing what an untrusted peer could use to do harm."""

import functools
import re
import threading
from dataclasses import dataclass

from lxml import etree

from ._errors import DecodeError, LimitError
from ._namespaces import NAMESPACES, Profile, abbreviate


@dataclass(frozen=True, slots=True, kw_only=True)
class XmlLimits:
    """Bounds on a document's size, depth and number of elements.

    A reading takes about 9 elements and 400 bytes, and a message nests 13 deep.
    """

    max_bytes: int = 8 * 2**20
    max_depth: int = 32
    max_elements: int = 250_000


DEFAULT_LIMITS = XmlLimits()

_DOCTYPE = re.compile(rb"(?:\xef\xbb\xbf|\s|<\?.*?\?>|<!--.*?-->)*+<!DOCTYPE", re.DOTALL)
_IN_2A = "{" + NAMESPACES[Profile.A]["oadr"] + "}"


class _ThreadTools(threading.local):
    """Each thread's own parser and queries. Shared ones lock, and a large document would hold up the rest."""

    def __init__(self) -> None:
        # Forcing UTF-8 means that no declared encoding can hide a DTD from the search in `parse`.
        self.parser = etree.XMLParser(
            encoding="utf-8", resolve_entities=False, load_dtd=False, no_network=True, collect_ids=False
        )
        self.count = etree.XPath("count(descendant-or-self::*)")
        self.deeper_than = functools.cache(lambda depth: etree.XPath(f"boolean({'/*' * (depth + 1)})"))


_tools = _ThreadTools()


def count_elements(element: etree._Element) -> int:
    return int(_tools.count(element))


def parse(data: bytes, limits: XmlLimits = DEFAULT_LIMITS) -> etree._Element:
    """Parse a UTF-8 document, and return its root.

    Raises DecodeError if it is not well-formed or has a DTD, and LimitError if it is beyond `limits`.
    """
    if len(data) > limits.max_bytes:
        raise LimitError(f"the message has {len(data)} bytes, over the limit of {limits.max_bytes}")
    if 0 in data[:4]:
        raise DecodeError("the message is binary or UTF-16; OpenADR is sent in UTF-8")
    if b"<!DOCTYPE" in data and (prolog := _DOCTYPE.match(data)):
        raise DecodeError("a DTD is not allowed; remove the DOCTYPE", line=prolog[0].count(b"\n") + 1)
    # Counted before parsing, as a tree takes 30 times the memory of its text. Comments count as elements.
    tags = data.count(b"<")
    if tags > limits.max_elements and tags - data.count(b"</") - data.startswith(b"<?") > limits.max_elements:
        raise LimitError(f"the message has more than {limits.max_elements} elements; send it in parts")
    try:
        root = etree.fromstring(data, _tools.parser)
    except etree.XMLSyntaxError as error:
        if "Excessive depth" in error.msg:
            raise _too_deep(limits) from None
        reason = re.sub(r",? line \d+, column \d+$", "", error.msg).strip() if data.strip() else "it is empty"
        raise DecodeError(f"not well-formed XML: {reason[:200]}", line=error.lineno) from None
    if tags > 2 * limits.max_depth and _tools.deeper_than(limits.max_depth)(root):
        raise _too_deep(limits)
    return root


def _too_deep(limits: XmlLimits) -> LimitError:
    return LimitError(f"elements are nested more than {limits.max_depth} deep")


def profile_of(root: etree._Element) -> Profile:
    """Return the profile of a parsed document, which its namespace tells."""
    return Profile.A if str(root.tag).startswith(_IN_2A) else Profile.B  # rule 506


def error_at(element: etree._Element, reason: str) -> DecodeError:
    """An error that gives the element's line and path, under the usual prefixes whatever the peer's are."""
    steps = []
    for node in (element, *element.iterancestors()):
        tag = str(node.tag)
        before = sum(1 for _ in node.itersiblings(tag, preceding=True))
        repeated = before or next(node.itersiblings(tag), None) is not None
        steps.append(abbreviate(tag)[:120] + (f"[{before + 1}]" if repeated else ""))
    return DecodeError(reason, line=element.sourceline, path="/" + "/".join(reversed(steps)))
