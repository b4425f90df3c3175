"""Faults of other stacks that break the schema but can mean only one thing, and their repair."""

import re
from datetime import datetime
from enum import StrEnum

from lxml import etree

from ._layout import Opaque
from ._namespaces import Profile, expand
from ._parsing import profile_of
from ._scalars import BOOLEAN, DURATION, TEXT, TIME, Scalar
from ._time import format_duration, format_time, parse_duration
from ._validation import declared_elements


class Quirk(StrEnum):
    TIME_OFFSET = "time-offset"
    DURATION_FORM = "duration-form"
    CAPITALIZED_BOOLEAN = "capitalized-boolean"
    PADDED_VALUE = "padded-value"
    EMPTY_OPTIONAL = "empty-optional"
    UNQUALIFIED_ATTRIBUTE = "unqualified-attribute"
    SIGNATURE_LAST = "signature-last"


_OFFSET = re.compile(r"T[\d:.]+[+-]\d\d(:?\d\d)?$")
_ISO_ONLY_DURATION = re.compile(r"P\d+W|\.\d+S")


def repair(root: etree._Element) -> list[Quirk]:
    """Mend the tree in place, and say what was wrong with it."""
    found = _repair_envelope(root)
    for element, slot, content in declared_elements(root):
        parent = element.getparent()
        empty = not len(element) and not (element.text or "").strip()
        if slot is None:
            if profile_of(root) is Profile.B:
                found += _qualify(element, "ei:schemaVersion")
        elif empty and slot.occurs == "?" and parent is not None and not isinstance(content, Opaque):
            if content is not TEXT:
                parent.remove(element)  # rule 46
                found.append(Quirk.EMPTY_OPTIONAL)
        elif isinstance(content, Scalar) and content is not TEXT and not empty:
            found += _repair_value(element, content)
    return list(dict.fromkeys(found))


def _repair_envelope(root: etree._Element) -> list[Quirk]:
    found = []
    if [child.tag for child in root[:3]] == [expand("oadr:oadrSignedObject"), expand("ds:Signature")]:
        root.insert(0, root[1])
        found.append(Quirk.SIGNATURE_LAST)
    for signed in root.iter(expand("oadr:oadrSignedObject")):
        found += _qualify(signed, "oadr:Id")
    return found


def _qualify(element: etree._Element, name: str) -> list[Quirk]:
    local = name.partition(":")[2]
    if local not in element.attrib or expand(name) in element.attrib:
        return []
    element.set(expand(name), element.attrib.pop(local))
    return [Quirk.UNQUALIFIED_ATTRIBUTE]


def _repair_value(element: etree._Element, scalar: Scalar) -> list[Quirk]:
    text = (element.text or "").strip()
    found = [Quirk.PADDED_VALUE] if text != element.text and scalar.base in ("string", "dateTime") else []
    try:
        if scalar is TIME and _OFFSET.search(text):
            text = format_time(datetime.fromisoformat(text))
            found.append(Quirk.TIME_OFFSET)
        elif scalar is DURATION and _ISO_ONLY_DURATION.search(text):
            text = format_duration(parse_duration(text))
            found.append(Quirk.DURATION_FORM)
        elif scalar is BOOLEAN and text != text.lower():
            text = text.lower()
            found.append(Quirk.CAPITALIZED_BOOLEAN)
    except (ValueError, OverflowError):
        return []  # validation will name it
    element.text = text
    return found
