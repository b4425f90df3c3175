"""Reads and writes the elements of CIM documents."""

import re
from datetime import UTC, datetime

from lxml import etree

from .._model._access import Invalid
from .._model._fields import is_printable

ESMP = "urn:iec62325.351:tc57wg16:"


def fault(parent: etree._Element, path: str, text: str) -> Invalid:
    """Return the error for a bad child of an element."""
    return Invalid({f"{etree.QName(parent).localname} at line {parent.sourceline}: {path}": text})


def read_text(parent: etree._Element, path: str) -> str:
    """Return the text of the one child at a path. Raises `Invalid` unless there is just one."""
    found = parent.findall("/".join(f"{{*}}{step}" for step in path.split("/")))
    text = str(found[0].xpath("string()")).strip() if len(found) == 1 else ""
    if not 0 < len(text) <= 255 or not is_printable(text):
        raise fault(parent, path, "must appear once, with a value")
    return text


def read_whole(parent: etree._Element, path: str) -> int:
    """Return a child's whole number. Raises `Invalid`."""
    if not re.fullmatch(r"\d{1,6}", text := read_text(parent, path), re.ASCII):
        raise fault(parent, path, "must be a whole number")
    return int(text)


def read_time(parent: etree._Element, path: str) -> datetime:
    """Return a child's time in UTC. Raises `Invalid`."""
    text = read_text(parent, path)
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo and 1990 <= moment.year <= 2200:
            return moment.astimezone(UTC)
    except ValueError:
        pass
    raise fault(parent, path, "must be a time with its zone, such as 2027-01-05T05:00Z")


def add(parent: etree._Element, name: str, text: str | None = None, **attributes: str) -> etree._Element:
    """Append a child in its parent's namespace."""
    element = etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, name), attributes)
    element.text = text
    return element


def add_interval(parent: etree._Element, name: str, start: datetime, end: datetime) -> None:
    """Append a time interval, to the minute."""
    interval = add(parent, name)
    add(interval, "start", f"{start:%Y-%m-%dT%H:%MZ}")
    add(interval, "end", f"{end:%Y-%m-%dT%H:%MZ}")


def number(value: float) -> str:
    """Write a quantity as a plain decimal."""
    return f"{value:.6f}".rstrip("0").rstrip(".")


def written(root: etree._Element) -> bytes:
    """Return a document as UTF-8."""
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
