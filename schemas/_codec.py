"""Messages to and from XML."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

from lxml import etree

from ._charsets import to_utf8
from ._errors import DecodeError, EncodeError
from ._invalid_parts import find_parts, remove_invalid
from ._layout import Content, record_of, slots_of
from ._messages import MESSAGES, InvalidPart, Message
from ._namespaces import Profile, expand
from ._parsing import DEFAULT_LIMITS, XmlLimits, error_at, parse, profile_of
from ._quirks import Quirk, Repair
from ._reader import Read, reader
from ._validation import find_payload, is_valid, own_schema, payload_kinds, schema_errors
from ._writer import document_writer

_ENVELOPES = (expand("oadr:oadrPayload"), expand("oadr:oadrSignedObject"))
_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_USUAL_STARTS = (b'<?xml version="1.0" encoding="UTF-8"', b'<?xml version="1.0" encoding="utf-8"', b"<oadr")
_MOST_ERRORS = 20


def encode(message: Message, *, profile: Profile = Profile.B, envelope: bool = True) -> bytes:
    """Write the message as a document that the official schema accepts.

    For 2.0a, fields that the profile lacks are left out. Without `envelope`, the payload is the root, as it
    always is in 2.0a. Raises EncodeError if the message holds something that the schema forbids.
    """
    kind: type = type(message)
    if kind not in MESSAGES.get(profile, ()):
        raise EncodeError(f"{kind.__name__} is not a message of OpenADR {profile}")
    return document_writer(kind, profile, envelope)(message)


def decode(
    source: bytes | etree._Element,
    *,
    strict: bool = False,
    on_quirk: Callable[[Quirk], object] | None = None,
    limits: XmlLimits = DEFAULT_LIMITS,
    partial: bool = False,
) -> Message:
    """Read the 2.0b or 2.0a message in a document, or in an element from `parse`.

    The envelope is optional, and a signature in it is not checked here. Unless `strict`, each `Quirk` is
    accepted and passed to `on_quirk`. With `partial`, an invalid event, answer, report or report request is
    left out and named in the message's `invalid_parts`. Raises DecodeError for any other fault.
    """
    quirks: list[Quirk] = []
    if isinstance(source, etree._Element):
        root = source
    else:
        root = parse(source, limits) if strict else parse_any_charset(source, None, limits, quirks.append)
    message = _read_if_valid(root, partial)
    if message is None:
        _require_message(root)
        root = _without_noise(root)
        repair = Repair(root)
        if not strict and not is_valid(root, own_schema(profile_of(root))):
            repair.mend()
        message = _read_repaired(root, repair, partial)
        quirks += repair.quirks
    if quirks:
        _report(quirks, on_quirk)
    return message


def parse_any_charset(
    data: bytes,
    charset: str | None = None,
    limits: XmlLimits = DEFAULT_LIMITS,
    on_quirk: Callable[[Quirk], object] | None = None,
) -> etree._Element:
    """Parse a document as `parse` does, but in any ordinary character set, such as its `charset`.

    `on_quirk` is told of one that is not UTF-8. Raises DecodeError, and LimitError beyond `limits`.
    """
    if charset in (None, "utf-8") and data.startswith(_USUAL_STARTS):
        return parse(data, limits)
    converted, codec = to_utf8(data, charset)
    if codec == "utf-8":
        return parse(data, limits)
    try:
        root = parse(converted, limits)
    except DecodeError as error:
        raise type(error)(f"{error.reason} (read as {codec}, not UTF-8)", line=error.line) from None
    _report([Quirk.CHARSET], on_quirk)
    return root


def validate(
    data: bytes,
    *,
    strict: bool = False,
    schema: Path | None = None,
    on_quirk: Callable[[Quirk], object] | None = None,
) -> list[DecodeError]:
    """List what is wrong with a document, up to 20 errors.

    `schema` is an XSD file to use in place of ours. Raises ValueError if it is not a usable one.
    """
    quirks: list[Quirk] = []
    try:
        root = parse(data) if strict else parse_any_charset(data, on_quirk=quirks.append)
        _require_message(root)
        root = _without_noise(root, keep_types=schema is not None)
        ours, repair = own_schema(profile_of(root)), Repair(root)
        if not strict and not is_valid(root, ours):
            repair.mend()
        errors = schema_errors(root, _load(schema) if schema else ours, _MOST_ERRORS)
        if not errors and schema is None:
            _read_repaired(root, repair, False)  # the schema allows times that Python cannot hold
    except DecodeError as error:
        return [error]
    if not errors:
        _report([*quirks, *repair.quirks], on_quirk)
    return errors


def _report(quirks: Iterable[Quirk], on_quirk: Callable[[Quirk], object] | None) -> None:
    if on_quirk:
        for quirk in quirks:
            on_quirk(quirk)


def _read_if_valid(root: etree._Element, partial: bool) -> Message | None:
    """Read a message that needs no repair, without copying it. Return None for any other."""
    payload, alone, tag = root, True, root.tag
    profile = Profile.B if tag in _ENVELOPES else profile_of(root)
    while tag in _ENVELOPES and (children := len(payload)):
        alone &= children == 1
        payload = payload[-1]
        tag = payload.tag
    if tag not in payload_kinds(profile) or next(root.iter(etree.Comment, etree.PI), None) is not None:
        return None
    read, has_lists = _payload_reader(str(tag), profile)
    schema = own_schema(profile)
    # A message with no list can have only a few errors, so a poll is spared the count in `is_valid`.
    if not (schema.validate(root) if alone and not has_lists else is_valid(root, schema)):
        return None
    try:
        message: Message = read(payload)
    except DecodeError:
        if partial:
            return None
        raise
    return message


def _read_repaired(root: etree._Element, repair: Repair, partial: bool) -> Message:
    profile, found = profile_of(root), find_payload(root)
    invalid: tuple[InvalidPart, ...] = ()
    if partial and found and (parts := find_parts(*found, profile)):
        first, slot, _ = parts[0]
        parent = first.getparent()
        assert parent is not None
        position = parent.index(first)
        invalid = remove_invalid(parts, profile)
        if len(invalid) == len(parts) and not slot.optional:
            repair.add_stand_in(parent, position, slot)
    if errors := schema_errors(root, own_schema(profile), 1):
        raise errors[0]
    repair.remove_stand_ins()
    payload = root
    while payload.tag in _ENVELOPES:
        payload = payload[-1]
    message: Message = _payload_reader(str(payload.tag), profile)[0](payload)
    return dataclasses.replace(message, invalid_parts=invalid) if invalid else message


@functools.cache
def _payload_reader(tag: str, profile: Profile) -> tuple[Read, bool]:
    """Return the reader of a payload, and whether the payload holds any list."""
    record = record_of(payload_kinds(profile)[tag], profile)
    return reader(record, profile), _has_lists(record)


def _has_lists(content: Content) -> bool:
    return any(
        slot.many or any(_has_lists(element.content) for element in slot.elements)
        for slot in slots_of(content)
    )


@functools.lru_cache(maxsize=4)
def _load(path: Path) -> etree.XMLSchema:
    try:
        return etree.XMLSchema(file=str(path))
    except etree.XMLSchemaParseError as error:
        raise ValueError(f"{path} is not a usable XSD: {error}") from None


def _require_message(root: etree._Element) -> None:
    if root.tag not in _ENVELOPES and root.tag not in payload_kinds(profile_of(root)):
        raise error_at(root, f"not an OpenADR message; expected {_ENVELOPES[0]}, or a payload on its own")


def _without_noise(root: etree._Element, *, keep_types: bool = False) -> etree._Element:
    """Return a copy without comments, processing instructions and, unless `keep_types`, `xsi:type`."""
    root = copy.deepcopy(root)
    etree.strip_tags(root, etree.Comment, etree.PI)
    if not keep_types:  # xsi:type names the official schema's types, and an element's name already implies it
        etree.strip_attributes(root, _XSI_TYPE)
    return root
