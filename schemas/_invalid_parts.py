"""Separation of a message's invalid events, reports, report requests or answers from its valid ones."""

from typing import Any

from lxml import etree

from ._errors import DecodeError
from ._events import Event, EventResponse
from ._layout import Content, Record, Slot, slots_of
from ._messages import PART_KINDS, InvalidPart
from ._namespaces import Profile, expand
from ._reader import reader
from ._reports import Report, ReportRequest
from ._validation import child_declarations, own_schema, schema_errors

_MOST_INVALID = 1000
_IDENTIFYING_FIELDS: dict[type, tuple[str, ...]] = {
    Event: ("event_id", "modification_number", "status", "response_required"),
    EventResponse: ("event_id", "modification_number", "request_id"),
    Report: ("report_request_id", "specifier_id"),
    ReportRequest: ("report_request_id", "specifier_id"),
}

Part = tuple[etree._Element, Slot, Record]


def find_parts(element: etree._Element, content: Content, profile: Profile) -> list[Part]:
    """List the events, reports, report requests or answers below a payload's element."""
    declared = child_declarations(content, profile)
    parts: list[Part] = []
    for child in element:
        if child.tag in declared:
            _, slot, inner = declared[child.tag]
            if isinstance(inner, Record) and inner.cls in PART_KINDS:
                parts.append((child, slot, inner))
            elif slots_of(inner):
                parts += find_parts(child, inner, profile)
    return parts


def remove_invalid(parts: list[Part], profile: Profile) -> tuple[InvalidPart, ...]:
    """Take each invalid part out of its message, and describe it. Raises DecodeError for too many."""
    invalid: list[InvalidPart] = []
    for element, _, record in parts:
        errors = schema_errors(element, own_schema(profile), 1, (record, profile))
        try:
            if not errors:
                reader(record, profile)(element)  # the schema allows times that Python cannot hold
                continue
        except DecodeError as error:
            errors = [error]
        if len(invalid) == _MOST_INVALID:
            raise errors[0]
        fields = {
            name: _read_field(element, record, name, profile) for name in _IDENTIFYING_FIELDS[record.cls]
        }
        invalid.append(InvalidPart(kind=record.cls, reason=str(errors[0]), **fields))
        parent = element.getparent()
        assert parent is not None
        parent.remove(element)
    return tuple(invalid)


def _read_field(element: etree._Element, content: Content, field: str, profile: Profile) -> Any:
    """Return one simple field of an invalid element, or None unless it is there once and valid."""
    for slot in slots_of(content):
        if slot.field not in (field, ""):  # a slot with no field is a group of fields
            continue
        declared = slot.elements[0]
        found = element.findall(expand(declared.name, profile))
        if len(found) != 1:
            continue
        if slots_of(declared.content):
            if (value := _read_field(found[0], declared.content, field, profile)) is not None:
                return value
        elif not len(found[0]):
            return _read_valid(found[0].text or "", declared.content)
    return None


def _read_valid(text: str, scalar: Any) -> Any:
    allowed = [value for facet, value in scalar.facets if facet == "enumeration"]
    if allowed and text.strip() not in allowed:
        return None
    try:
        value = scalar.read(text.strip() if allowed else text)
        scalar.write(value)
    except ValueError:
        return None
    return value
