"""Messages to and from XML."""

import copy
import functools
from collections.abc import Callable
from pathlib import Path

from lxml import etree

from ._errors import DecodeError, EncodeError
from ._layout import record_of
from ._messages import MESSAGES, Message
from ._namespaces import Profile, expand
from ._parsing import DEFAULT_LIMITS, XmlLimits, error_at, parse, profile_of
from ._quirks import Quirk, repair
from ._reader import Read, reader
from ._validation import own_schema, payload_kinds, schema_errors
from ._writer import document_writer

_ENVELOPES = (expand("oadr:oadrPayload"), expand("oadr:oadrSignedObject"))
_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_MOST_ERRORS = 20


def encode(message: Message, *, profile: Profile = Profile.B) -> bytes:
    """The message as a document that the official schema accepts. Raises EncodeError if it cannot be one.

    For 2.0a, fields that the profile lacks are left out.
    """
    kind: type = type(message)
    if kind not in MESSAGES[profile]:
        raise EncodeError(f"{kind.__name__} is not a message of OpenADR {profile}")
    return document_writer(kind, Profile(profile))(message)


def decode(
    source: bytes | etree._Element,
    *,
    strict: bool = False,
    on_quirk: Callable[[Quirk], object] | None = None,
    limits: XmlLimits = DEFAULT_LIMITS,
) -> Message:
    """The 2.0b or 2.0a message in a document, or in an element from `parse`. Raises DecodeError.

    The envelope is optional, and a signature in it is not checked here. Unless `strict`, each known
    `Quirk` is accepted and passed to `on_quirk`.
    """
    root = source if isinstance(source, etree._Element) else parse(source, limits)
    profile = profile_of(root)
    schema = own_schema(profile)
    if next(root.iter(etree.Comment, etree.PI), None) is not None or not schema.validate(root):
        _require_message(root)
        root, quirks = _normalized(root, strict)
        if errors := schema_errors(root, schema, 1):
            raise errors[0]
        if on_quirk:
            for quirk in quirks:
                on_quirk(quirk)
    tag = str(root.tag)
    while tag in _ENVELOPES:
        root = root[-1]
        tag = str(root.tag)
    if tag not in payload_kinds(profile):
        _require_message(root)
    message: Message = _payload_reader(tag, profile)(root)
    return message


def validate(
    data: bytes,
    *,
    strict: bool = False,
    schema: Path | None = None,
    on_quirk: Callable[[Quirk], object] | None = None,
) -> list[DecodeError]:
    """What is wrong with a document, up to 20 errors. `schema` is an XSD file to use in place of ours."""
    try:
        root = parse(data)
        _require_message(root)
        root, quirks = _normalized(root, strict, keep_types=schema is not None)
        errors = schema_errors(root, _load(schema) if schema else own_schema(profile_of(root)), _MOST_ERRORS)
        if not errors and schema is None:
            decode(root, strict=True)  # the schema allows times and durations that Python cannot hold
    except DecodeError as error:
        return [error]
    if on_quirk and not errors:
        for quirk in quirks:
            on_quirk(quirk)
    return errors


@functools.cache
def _payload_reader(tag: str, profile: Profile) -> Read:
    return reader(record_of(payload_kinds(profile)[tag], profile), profile)


@functools.lru_cache(maxsize=4)
def _load(path: Path) -> etree.XMLSchema:
    try:
        return etree.XMLSchema(file=str(path))
    except etree.XMLSchemaParseError as error:
        raise ValueError(f"{path} is not a usable XSD: {error}") from None


def _require_message(root: etree._Element) -> None:
    if root.tag not in _ENVELOPES and root.tag not in payload_kinds(profile_of(root)):
        raise error_at(root, f"not an OpenADR message; expected {_ENVELOPES[0]}, or a payload on its own")


def _normalized(
    root: etree._Element, strict: bool, *, keep_types: bool = False
) -> tuple[etree._Element, list[Quirk]]:
    """A copy without what means nothing, and unless `strict` with its quirks mended."""
    root = copy.deepcopy(root)
    etree.strip_tags(root, etree.Comment, etree.PI)
    if not keep_types:  # xsi:type names the official schema's types, and an element's name already implies it
        etree.strip_attributes(root, _XSI_TYPE)
    if strict or own_schema(profile_of(root)).validate(root):
        return root, []
    return root, repair(root)
