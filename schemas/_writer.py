"""Builds, once for each layout, the functions that write an object as XML, checking it as they go."""

import functools
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from lxml import etree

from ._errors import EncodeError
from ._events import Signal
from ._layout import Content, Element, Group, Opaque, Record, Slot, Wrapper, record_of, slots_of
from ._messages import SCHEMA_VERSION, Message, Outcome, element_name
from ._namespaces import NAMESPACES, Profile, expand
from ._parsing import parse
from ._scalars import Scalar

Write = Callable[[Any], str]
_PROLOG = '<?xml version="1.0" encoding="UTF-8"?>\n'
_UNCHANGING = (str, int, float, datetime, timedelta)


class _Invalid(Exception):
    """Gathers the names of the fields around a bad value on its way out."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.place = ""


@functools.cache
def document_writer(kind: type, profile: Profile, envelope: bool) -> Callable[[Message], bytes]:
    profile = Profile(profile)  # it may have been given as text
    element = Element(element_name(kind), record_of(kind, profile))
    declarations = "".join(f' xmlns:{p}="{NAMESPACES[profile][p]}"' for p in sorted(_prefixes(element)))
    if profile is Profile.A or not envelope:
        head, tail, write = _PROLOG, "", _element_writer(element, profile, declarations)
    else:
        head = f"{_PROLOG}<oadr:oadrPayload{declarations}><oadr:oadrSignedObject>"
        tail, write = "</oadr:oadrSignedObject></oadr:oadrPayload>", _element_writer(element, profile)

    def write_document(message: Message) -> bytes:
        try:
            return f"{head}{write(message)}{tail}".encode()
        except _Invalid as fault:
            raise EncodeError(f"{kind.__name__}{fault.place}: {fault.reason}") from None

    return write_document


def _prefixes(element: Element) -> set[str]:
    if isinstance(element.content, Opaque):  # it declares its own
        return set()
    inner = (_prefixes(child) for slot in slots_of(element.content) for child in slot.elements)
    return {"ei", element.name.partition(":")[0]}.union(*inner)


def _element_writer(element: Element, profile: Profile, declarations: str = "") -> Write:
    name, content = element.name, element.content
    if isinstance(content, Opaque):
        return functools.partial(_write_opaque, name)
    inner = _content_writer(content, profile)
    opening, closing = f"<{name}{declarations}>", f"</{name}>"
    if profile is Profile.B and isinstance(content, Record) and issubclass(content.cls, Message):
        version = _content_writer(SCHEMA_VERSION, profile)
        start = opening.removesuffix(">")

        def write_message(message: Message) -> str:  # rule 509
            body = inner(message)
            return f'{start} ei:schemaVersion="{version(message.schema_version)}">{body}{closing}'

        return write_message
    return lambda value: f"{opening}{inner(value)}{closing}"


def _write_opaque(name: str, xml: str | None) -> str:
    if xml is None and name == "xcal:components":
        return f"<{name}/>"
    try:
        root = parse(str(xml).encode())
    except ValueError as error:
        raise _Invalid(f"expected the XML of a {name} element: {error}") from None
    if root.tag != expand(name):
        raise _Invalid(f"expected the XML of a {name} element, not of {root.tag!s}")
    return etree.tostring(root, encoding="unicode")


@functools.cache
def _content_writer(content: Content, profile: Profile) -> Write:
    if isinstance(content, Scalar):
        return _scalar_writer(content)
    if isinstance(content, Wrapper):
        return _slot_writer(content.slot, profile)
    parts = [(slot.field, _field_writer(slot, profile), _left_out(slot)) for slot in slots_of(content)]
    kind = content.cls if isinstance(content, Record) else object

    def write(value: Any) -> str:
        if not isinstance(value, kind):
            raise _Invalid(f"expected {kind.__name__}, not {type(value).__name__}")
        text = ""
        for field, write_slot, left_out in parts:
            if (item := getattr(value, field) if field else value) is left_out:
                continue
            try:
                text += write_slot(item)
            except _Invalid as fault:
                fault.place = f".{field}{fault.place}" if field else fault.place
                raise
        return text

    return _remembering_last(write) if kind in (Outcome, Signal) else write


def _field_writer(slot: Slot, profile: Profile) -> Write:
    """Return a slot's writer. One for a plain value keeps its last text, as a fleet's messages share most."""
    write = _slot_writer(slot, profile)
    leaf = slot.elements[0].content
    while isinstance(leaf, Wrapper):
        leaf = leaf.slot.elements[0].content
    if slot.many or not isinstance(leaf, Scalar):
        return write
    return _remembering_last(write, lambda value: isinstance(value, _UNCHANGING))


def _left_out(slot: Slot) -> object:
    """Return the usual value for which a slot writes nothing, so that it need not be called."""
    if not slot.optional or isinstance(slot.elements[0].content, Group):
        return object()
    return () if slot.many else None


def _has_no_interval_list(value: object) -> bool:
    """Whether a value is safe to remember, as a list of intervals could be changed in place."""
    return not isinstance(getattr(value, "intervals", None), list)


def _remembering_last(write: Write, can_keep: Callable[[object], bool] = _has_no_interval_list) -> Write:
    """Spare the writing of the same object as last time: an empty poll's outcome, or a fleet's signal."""
    last: tuple[object, str] = (object(), "")

    def write_unless_repeated(value: Any) -> str:
        nonlocal last
        known, text = last
        if value is not known:
            text = write(value)
            if can_keep(value):
                last = value, text
        return text

    return write_unless_repeated


def _scalar_writer(scalar: Scalar) -> Write:
    convert = scalar.write

    def write(value: Any) -> str:
        try:
            return convert(value)
        except (ValueError, OverflowError) as error:
            raise _Invalid(str(error)) from None
        except (TypeError, AttributeError):
            raise _Invalid(f"expected {scalar.expected}, not {value!r}") from None

    return write


def _slot_writer(slot: Slot, profile: Profile) -> Write:
    write = _choice_writer(slot, profile) if slot.elements[1:] else _element_writer(slot.elements[0], profile)
    if slot.many:
        return functools.partial(_write_items, write, slot)
    if not slot.optional or isinstance(slot.elements[0].content, Group):
        return write

    def write_optional(value: Any) -> str:
        if value is None:
            return ""
        # Empty text and empty targets are left out (rules 46, 111, 209, 307), but zero is a value.
        if isinstance(value, tuple | list):
            return write(value) if value or slot.nullable else ""
        if not value and (isinstance(value, str) or hasattr(value, "__dataclass_fields__")):
            return ""
        return write(value)

    return write_optional


def _choice_writer(slot: Slot, profile: Profile) -> Write:
    options = [(element.holds, _element_writer(element, profile)) for element in slot.elements]

    def write(value: Any) -> str:
        for holds, write_option in options:
            if holds and holds(value):
                return write_option(value)
        raise _Invalid(f"{value!r} cannot stand here")

    return write


def _write_items(write: Write, slot: Slot, items: Any) -> str:
    if not isinstance(items, tuple | list):
        raise _Invalid(f"expected a tuple, not {type(items).__name__}")
    if not items and not slot.optional:
        raise _Invalid("needs at least one item")
    if len(items) > 1 and not slot.occurs:
        raise _Invalid("takes only one item in this profile")
    written: list[str] = []
    try:
        for item in items:
            written.append(write(item))
    except _Invalid as fault:
        fault.place = f"[{len(written)}]{fault.place}"
        raise
    return "".join(written)
