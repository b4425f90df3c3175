"""Faults of other stacks that break the schema but can mean only one thing, and their repair."""

import dataclasses
import functools
import re
from collections.abc import Callable
from datetime import datetime
from enum import StrEnum

from lxml import etree

from ._layout import Content, Element, Group, Opaque, Record, Slot, slots_of
from ._messages import CancelPartyRegistration
from ._namespaces import NAMESPACES, Profile, expand
from ._parsing import profile_of
from ._reports import Report, ReportRequest
from ._scalars import BOOLEAN, DURATION, TEXT, TIME, URI, Scalar
from ._targets import Target
from ._time import format_duration, format_time, parse_duration
from ._units import Unit
from ._validation import child_declarations, find_payload


class Quirk(StrEnum):
    """A kind of fault that is tolerated unless `strict`. The manual's page on messages describes each."""

    TIME_OFFSET = "time-offset"
    DURATION_FORM = "duration-form"
    CAPITALIZED_BOOLEAN = "capitalized-boolean"
    PADDED_VALUE = "padded-value"
    EMPTY_OPTIONAL = "empty-optional"
    UNQUALIFIED_ATTRIBUTE = "unqualified-attribute"
    SIGNATURE_LAST = "signature-last"
    CHILD_ORDER = "child-order"
    WRONG_NAMESPACE = "wrong-namespace"
    MISSING_REQUIRED = "missing-required"
    CHARSET = "charset"
    CONTENT_TYPE = "content-type"
    BARE_PAYLOAD = "bare-payload"


_OFFSET = re.compile(r"T[\d:.]+[+-]\d\d(:?\d\d)?$")
_ISO_ONLY_DURATION = re.compile(r"P\d+W|\.\d+S")
_EMPTY_DEFAULTS = (None, "", (), Target())
_SAMPLES = {TEXT: "", TIME: "2000-01-01T00:00:00Z", DURATION: "PT0S"}
_MOST_STAND_INS = 20_000  # so that a message cannot grow to many times the limit on elements


def _is_metadata_report(report: etree._Element) -> bool:
    parent = report.getparent()
    return parent is not None and parent.tag == expand("oadr:oadrRegisterReport")


def _asks_for_metadata(specifier: etree._Element) -> bool:
    return specifier.findtext(expand("ei:reportSpecifierID")) == "METADATA"  # rule 327


def _names_ven(message: etree._Element) -> bool:
    return bool(message.findtext(expand("ei:venID")))


# Required fields with one possible value in some messages only: a test of their parent, and that value.
_IMPLIED: dict[tuple[type, str], tuple[Callable[[etree._Element], bool], dict[str, str]]] = {
    (Report, "report_request_id"): (_is_metadata_report, {"ei:reportRequestID": "0"}),  # rule 311
    (ReportRequest, "points"): (_asks_for_metadata, {"ei:rID": "0", "ei:readingType": "x-notApplicable"}),
    (CancelPartyRegistration, "registration_id"): (_names_ven, {}),
}


class Repair:
    """Mends a message's tree in place, by its declarations, and lists in `quirks` what was wrong.

    A required element may be missing where its field's default is nothing: None, empty text, an empty list or
    an empty target. A stand-in takes its place for the validation, and `remove_stand_ins` takes it out again,
    so that the reader gives that default. Nothing else is made up, least of all the ID of a VEN.
    """

    def __init__(self, root: etree._Element) -> None:
        self._root = root
        self._profile = profile_of(root)
        self._stand_ins: list[etree._Element] = []
        self._added = 0
        self.quirks: dict[Quirk, None] = {}

    def mend(self) -> None:
        self._note(*_repair_envelope(self._root))
        if found := find_payload(self._root):
            payload, record = found
            if self._profile is Profile.B:
                self._note(*_qualify(payload, "ei:schemaVersion"))
            self._mend_children(payload, record, record.cls)

    def add_stand_in(self, parent: etree._Element, position: int, slot: Slot) -> None:
        self._stand_ins.append(stand_in := self._build(slot.elements[0], {}))
        parent.insert(position, stand_in)

    def remove_stand_ins(self) -> None:
        for stand_in in self._stand_ins:
            if (parent := stand_in.getparent()) is not None:
                parent.remove(stand_in)

    def _note(self, *quirks: Quirk) -> None:
        self.quirks.update(dict.fromkeys(quirks))

    def _mend_children(self, element: etree._Element, content: Content, owner: type) -> None:
        """Mend what is inside `element`. Its fields belong to the class `owner`."""
        declared = child_declarations(content, self._profile)
        children = list(element)
        for child in children:
            if child.tag not in declared:
                intended = _tags_in_wrong_namespaces(content, self._profile).get(child.tag)
                if intended is None:
                    return  # validation will name it; it may be a missing child under a wrong name
                child.tag = intended
                self._note(Quirk.WRONG_NAMESPACE)
        gaps = _fillable_slots(content, owner)
        positions = []
        for child in children:
            position, slot, inner = declared[child.tag]
            droppable = slot.occurs == "?" or (position in gaps and self._is_implied(element, slot, owner))
            if droppable and _is_blank(child) and self._lacks_a_value(child, inner):
                element.remove(child)  # rule 46
                self._note(Quirk.EMPTY_OPTIONAL if slot.optional else Quirk.MISSING_REQUIRED)
                continue
            positions.append(position)
            if isinstance(inner, Scalar):
                if inner is not TEXT and child.text and not len(child):
                    self._note(*_repair_value(child, inner))
            elif not isinstance(inner, Opaque):
                self._mend_children(child, inner, inner.cls if isinstance(inner, Record) else owner)
        if positions != sorted(positions):
            # The sort is stable, so the items of one list keep their order.
            element.extend(sorted(element, key=lambda child: declared[child.tag][0]))
            self._note(Quirk.CHILD_ORDER)
        for position, slot in gaps.items():
            if position not in positions and self._is_implied(element, slot, owner):
                self._fill(element, sum(other < position for other in positions), slot, owner)
                positions.append(position)

    def _is_implied(self, parent: etree._Element, slot: Slot, owner: type) -> bool:
        implied = _IMPLIED.get((owner, slot.field))
        return implied is None or implied[0](parent)

    def _fill(self, parent: etree._Element, index: int, slot: Slot, owner: type) -> None:
        self._added += 1
        if self._added > _MOST_STAND_INS:
            return
        if implied := _IMPLIED.get((owner, slot.field)):
            parent.insert(index, self._build(slot.elements[0], implied[1]))
        else:
            self.add_stand_in(parent, index, slot)
        self._note(Quirk.MISSING_REQUIRED)

    def _lacks_a_value(self, blank: etree._Element, content: Content) -> bool:
        """Say whether an element with no text anywhere is invalid for that reason, and not an empty value."""
        if isinstance(content, Scalar):
            return not len(blank) and content not in (TEXT, URI) and not content.fixed
        if isinstance(content, Opaque):
            return False
        declared = child_declarations(content, self._profile)
        # A list with a blank item is not empty: a target that has one does not mean the whole VEN.
        if any(child.tag not in declared or declared[child.tag][1].many for child in blank):
            return False
        present = {declared[child.tag][0] for child in blank}
        return any(
            not slot.optional and position not in present for position, slot in enumerate(slots_of(content))
        ) or any(self._lacks_a_value(child, declared[child.tag][2]) for child in blank)

    def _build(self, declared: Element, texts: dict[str, str]) -> etree._Element:
        """Build the smallest valid element, with these texts by element name."""
        element, content = etree.Element(expand(declared.name, self._profile)), declared.content
        if isinstance(content, Scalar):
            listed = next((value for facet, value in content.facets if facet == "enumeration"), "0")
            element.text = texts.get(declared.name, _SAMPLES.get(content, listed))
        element.extend(
            [self._build(slot.elements[0], texts) for slot in slots_of(content) if not slot.optional]
        )
        return element


@functools.cache
def _fillable_slots(content: Content, owner: type) -> dict[int, Slot]:
    """Return, by position, the required slots whose absence can have only one meaning."""
    # The forms of a unit share one class, whose defaults say nothing of what a form requires.
    if not isinstance(content, Record | Group) or owner is Unit:
        return {}
    defaults = {field.name: field.default for field in dataclasses.fields(owner)}
    return {
        position: slot
        for position, slot in enumerate(content.slots)
        if slot.field
        and not slot.optional
        and ((owner, slot.field) in _IMPLIED or defaults[slot.field] in _EMPTY_DEFAULTS)
    }


@functools.cache
def _tags_in_wrong_namespaces(content: Content, profile: Profile) -> dict[object, str]:
    """Map each child's name, in each of OpenADR's namespaces, to its true tag. A venID is never renamed."""
    names = [
        element.name
        for slot in slots_of(content)
        for element in slot.elements
        if element.name != "ei:venID" and not isinstance(element.content, Opaque)
    ]
    local_names = [name.partition(":")[2] for name in names]
    return {
        f"{{{uri}}}{local}": expand(name, profile)
        for name, local in zip(names, local_names, strict=True)
        for prefix, uri in NAMESPACES[profile].items()
        if local_names.count(local) == 1 and prefix not in ("gml", "atom", "ds")
    }


def _is_blank(element: etree._Element) -> bool:
    return not any(str(text).strip() for text in element.itertext())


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
