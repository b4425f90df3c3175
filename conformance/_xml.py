"""Reading and writing raw XML. The suite never uses the typed messages of a stack that it may judge."""

import functools
import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import TypeAlias

from lxml import etree

Element: TypeAlias = etree._Element
Content: TypeAlias = "Element | str | float | datetime | timedelta | Iterable[Content] | None"

OADR_A = "http://openadr.org/oadr-2.0a/2012/07"
OADR_B = "http://openadr.org/oadr-2.0b/2012/07"
NAMESPACES = {
    "oadr": OADR_B,
    "oadra": OADR_A,
    "ei": "http://docs.oasis-open.org/ns/energyinterop/201110",
    "pyld": "http://docs.oasis-open.org/ns/energyinterop/201110/payloads",
    "emix": "http://docs.oasis-open.org/ns/emix/2011/06",
    "power": "http://docs.oasis-open.org/ns/emix/2011/06/power",
    "scale": "http://docs.oasis-open.org/ns/emix/2011/06/siscale",
    "xcal": "urn:ietf:params:xml:ns:icalendar-2.0",
    "strm": "urn:ietf:params:xml:ns:icalendar-2.0:stream",
    "ds": "http://www.w3.org/2000/09/xmldsig#",
    "dsp": "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties",
}
ZERO = timedelta(0)

_DURATION = re.compile(
    r"(?P<sign>[+-])?P?(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?"
)
_SECONDS = (365 * 86400, 30 * 86400, 7 * 86400, 86400, 3600, 60, 1)


def parse(raw: bytes) -> Element:
    """Raises ValueError, with the parser's reason, on anything but plain well-formed XML."""
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False)
    try:
        root = etree.fromstring(raw, parser)
    except etree.XMLSyntaxError as error:
        raise ValueError(f"not well-formed XML: {error.msg}") from None
    if root.getroottree().docinfo.doctype:
        raise ValueError("it has a document type declaration, which the suite does not read")
    return root


def qualified(name: str) -> str:
    prefix, _, local = name.partition(":")
    return f"{{{NAMESPACES[prefix]}}}{local}"


def make(name: str, /, *content: Content, **attributes: str) -> Element:
    """The element `prefix:local`. Children that are None are left out."""
    prefix = name.partition(":")[0]
    element = etree.Element(qualified(name), attributes, nsmap={prefix: NAMESPACES[prefix]})
    _fill(element, content)
    return element


def optional(name: str, content: Content) -> Element | None:
    return None if content is None else make(name, content)


def _fill(element: Element, content: Content) -> None:
    if isinstance(content, etree._Element):
        element.append(content)
    elif isinstance(content, bool):
        element.text = "true" if content else "false"
    elif isinstance(content, datetime):
        element.text = content.astimezone(UTC).isoformat().replace("+00:00", "Z")
    elif isinstance(content, timedelta):
        element.text = write_duration(content)
    elif isinstance(content, str | int | float):
        element.text = str(content)
    elif content is not None:
        for part in content:
            _fill(element, part)


def write_duration(length: timedelta) -> str:
    minutes, seconds = divmod(round(abs(length.total_seconds())), 60)
    parts = zip((*divmod(minutes, 60), seconds), "HMS", strict=True)
    return f"{'-' if length < ZERO else ''}PT{''.join(f'{n}{unit}' for n, unit in parts if n) or '0S'}"


@functools.cache
def _any_namespace(path: str) -> str:
    return "/".join(step if step in ("", ".", "*") else "{*}" + step for step in path.split("/"))


class Node:
    """An element, searched by local names: namespaces are the schema check's business.

    Every reader gives None for what is absent or unreadable, so that a broken message can still be judged.
    """

    def __init__(self, element: Element) -> None:
        self.element = element

    @property
    def name(self) -> str:
        return etree.QName(self.element).localname

    @property
    def location(self) -> str:
        """A path of local names, such as `/oadrPayload/.../interval[2]/uid`."""
        steps = []
        for each in (self.element, *self.element.iterancestors()):
            parent = each.getparent()
            twins = [] if parent is None else list(parent.iterchildren(str(each.tag)))
            steps.append(Node(each).name + (f"[{twins.index(each) + 1}]" if len(twins) > 1 else ""))
        return "/" + "/".join(reversed(steps))

    def all(self, path: str) -> list["Node"]:
        found = self.element.iterfind(_any_namespace(path))
        return [Node(each) for each in found if isinstance(each.tag, str)]

    def one(self, path: str) -> "Node | None":
        found = self.element.find(_any_namespace(path))
        return None if found is None else Node(found)

    def has(self, path: str) -> bool:
        """Whether the element is there and holds anything: an empty one equals an absent one (rule 46)."""
        found = self.one(path)
        return found is not None and bool(found.text() or found.all("*"))

    def text(self, path: str = ".") -> str:
        found = self.element.find(_any_namespace(path))
        if found is None:
            return ""
        return "".join([found.text or "", *(child.tail or "" for child in found)]).strip()

    def texts(self, path: str) -> list[str]:
        return [each.text() for each in self.all(path)]

    def flag(self, path: str) -> bool:
        return self.text(path) in ("true", "1")

    def number(self, path: str = ".") -> float | None:
        try:
            return float(self.text(path))
        except ValueError:
            return None

    def integer(self, path: str = ".") -> int | None:
        number = self.number(path)
        return int(number) if number is not None and math.isfinite(number) else None

    def time(self, path: str = ".") -> datetime | None:
        try:
            moment = datetime.fromisoformat(self.text(path))
        except ValueError:
            return None
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)

    def duration(self, path: str = ".") -> timedelta | None:
        text = self.text(path)
        match = _DURATION.fullmatch(text) if text else None
        if match is None:
            return None
        try:
            seconds = sum(float(n or 0) * unit for n, unit in zip(match.groups()[1:], _SECONDS, strict=True))
            return timedelta(seconds=-seconds if match["sign"] == "-" else seconds)
        except (ValueError, OverflowError):
            return None
