"""Reads a message without parsing it, if it differs only in plain values from one that was found valid.

Nearly all that a VTN receives is polls, reports and answers, and every VEN of one make sends the same bytes
around its IDs, times and numbers. Those bytes are the message's shape, and the values are its gaps:

    <ei:venID>shop-12</ei:venID> ... <ei:value>41.5</ei:value>
              ^^^^^^^                          ^^^^

A message matches a shape if every byte outside the gaps is the same, and each gap holds a plain value, of a
form that the schema always accepts there. It is then as valid as the original. Anything else, such as an
entity, a space or an exponent in a gap, takes the usual way through the parser and the schema.

A shape is learned by experiment, so nothing here knows how a message is laid out. Each gap is filled with a
value of its own, the real decoder reads the result, and the places where those values turn up are noted.
"""

import dataclasses
import operator
import re
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from ..schemas import CreatedEvent, Message, Outcome, Poll, Profile, Response, UpdateReport, encode
from ..schemas._copies import copier

_KINDS = (Poll, UpdateReport, CreatedEvent)
_LARGEST_BYTES = 32 * 1024
_MOST_SHAPES = 128
_SHAPES_OF_ONE_LENGTH = 8
_SECONDS_BETWEEN_EXPERIMENTS = 0.05  # so that ever new shapes cost a bounded time
_PLAIN_ID = re.compile(r"[\w.:@/-]+", re.ASCII)

_Build = Callable[[Sequence[Any]], Any]


class _ValueKind(NamedTuple):
    elements: tuple[str, ...]
    pattern: re.Pattern[str]
    """Matches any number of gaps of this kind, joined."""
    convert: Callable[[str], Any]
    probe: Callable[[int], str]


def _gaps_of(value: str) -> re.Pattern[str]:
    return re.compile(f">{value}(?:<>{value})*", re.ASCII)


_VALUE_KINDS = (
    _ValueKind(
        ("venID", "requestID", "eventID", "reportRequestID", "reportSpecifierID", "eiReportID", "rID"),
        _gaps_of(r"[\w.:@/-]{1,255}"),
        str,
        lambda number: f"probe-{number}",
    ),
    _ValueKind(
        ("date-time", "createdDateTime"),
        _gaps_of(r"[12]\d{3}-\d\d-\d\dT(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6})?Z"),
        datetime.fromisoformat,  # raises ValueError for a day that does not exist
        lambda number: f"1001-01-01T00:00:00.{number:06}Z",
    ),
    _ValueKind(("value",), _gaps_of(r"-?\d{1,20}(?:\.\d{1,30})?"), float, lambda number: f"-{number}.000244"),
)
_KIND_OF_ELEMENT = {name: kind for kind in _VALUE_KINDS for name in kind.elements}


class Decoded(NamedTuple):
    message: Message
    is_bare: bool


class _Shape:
    def __init__(
        self, pieces: list[str], gaps: dict[_ValueKind, list[int]], build: _Build, is_bare: bool
    ) -> None:
        self.gaps = in_gaps = {index for indexes in gaps.values() for index in indexes}
        self._get_fixed = operator.itemgetter(
            *(index for index in range(len(pieces)) if index not in in_gaps)
        )
        self._fixed = self._get_fixed(pieces)
        self._kinds, self._build, self._is_bare = list(gaps.items()), build, is_bare

    def read(self, pieces: list[str]) -> Decoded | None:
        if self._get_fixed(pieces) != self._fixed:
            return None
        values: list[Any] = []
        try:
            for kind, indexes in self._kinds:
                joined = "<".join([pieces[index] for index in indexes])
                if kind.pattern.fullmatch(joined) is None:
                    return None
                values += map(kind.convert, joined[1:].split("<>"))
        except ValueError:
            return None
        return Decoded(self._build(values), self._is_bare)

    def read_gap(self, piece: bytes) -> Decoded | None:
        """Read a message whose only gap, with the `>` before it, is `piece`."""
        kind, text = self._kinds[0][0], piece.decode("latin-1")
        if kind.convert is not str or "<" in text or kind.pattern.fullmatch(text) is None:
            return None
        return Decoded(self._build((text[1:],)), self._is_bare)


class Shapes:
    """The shapes that one party has learned."""

    def __init__(self) -> None:
        self._by_length: dict[tuple[int, str | None], list[_Shape]] = {}
        self._with_one_gap: list[tuple[bytes, bytes, str | None, _Shape]] = []
        self._count = 0
        self._experiment_at = 0.0

    def read(self, xml: bytes, charset: str | None) -> Decoded | None:
        """Return the message if it matches a shape, and otherwise None."""
        for before, after, its_charset, shape in self._with_one_gap:  # polls, which need no splitting
            is_alike = xml.startswith(before) and xml.endswith(after) and charset == its_charset
            if is_alike and (decoded := shape.read_gap(xml[len(before) : -len(after)])):
                return decoded
        if self._count and len(xml) <= _LARGEST_BYTES:
            pieces = _split(xml)
            for shape in self._by_length.get((len(pieces), charset), ()):
                if decoded := shape.read(pieces):
                    return decoded
        return None

    def learn(
        self, xml: bytes, charset: str | None, decoded: Decoded, decode: Callable[[bytes], Decoded | None]
    ) -> None:
        """Try to learn the shape of a valid message. `decode` gives None for bytes that are not valid."""
        if type(decoded.message) not in _KINDS or len(xml) > _LARGEST_BYTES:
            return
        if (now := time.monotonic()) < self._experiment_at:
            return
        self._experiment_at = now + _SECONDS_BETWEEN_EXPERIMENTS
        pieces = _split(xml)
        shape = _experiment(pieces, decoded.message, decode)
        if shape is not None and shape.read(pieces) == decoded:
            if self._count >= _MOST_SHAPES:
                self._by_length, self._count = {}, 0
            alike = self._by_length.setdefault((len(pieces), charset), [])
            alike[:] = [shape, *alike[: _SHAPES_OF_ONE_LENGTH - 1]]
            self._count += 1
            if len(shape.gaps) == 1:
                (gap,) = shape.gaps
                newest = _join(pieces[:gap]), _join(["", *pieces[gap + 1 :]]), charset, shape
                self._with_one_gap = [newest, *self._with_one_gap[: _SHAPES_OF_ONE_LENGTH - 1]]


class ResponseWriter:
    """Writes oadrResponse in 2.0b. If an outcome repeats, as an empty poll's does, it keeps the bytes."""

    def __init__(self) -> None:
        self._last: Outcome | None = None
        self._kept: tuple[Outcome | None, bytes, bytes] = None, b"", b""

    def write(self, message: Response) -> bytes:
        outcome, ven_id = message.outcome, message.ven_id
        if (
            type(ven_id) is not str
            or message.schema_version is not Profile.B
            or not _PLAIN_ID.fullmatch(ven_id)
        ):
            return encode(message)
        kept, before, after = self._kept
        if outcome is kept is not None:
            return before + ven_id.encode() + after
        xml = encode(message)
        if outcome is self._last:
            before, tag, after = xml.rpartition(b"</ei:venID>")
            self._kept = outcome, before[: -len(ven_id)], tag + after
        self._last = outcome
        return xml


def _split(xml: bytes) -> list[str]:
    """Split into tags and the texts between them. Each text keeps the `>` before it, so no byte is lost."""
    return xml.decode("latin-1").replace(">", "<>").split("<")


def _join(pieces: list[str]) -> bytes:
    return "<".join(pieces).replace("<>", ">").encode("latin-1")


def _experiment(
    pieces: list[str], original: Message, decode: Callable[[bytes], Decoded | None]
) -> _Shape | None:
    gaps: dict[_ValueKind, list[int]] = {}
    for index in range(2, len(pieces) - 1):
        tag = pieces[index - 1]
        kind = _KIND_OF_ELEMENT.get(tag.partition(" ")[0].rpartition(":")[2])
        if (
            kind
            and pieces[index + 1].startswith("/")
            and tag[0] != "/"
            and kind.pattern.fullmatch(pieces[index])
        ):
            gaps.setdefault(kind, []).append(index)
    filled, positions = list(pieces), dict[Any, int]()
    for kind, indexes in gaps.items():
        for index in indexes:
            probe = kind.probe(len(positions))
            filled[index] = f">{probe}"
            positions[kind.convert(probe)] = len(positions)
    probed = decode(_join(filled))
    if probed is None or _builder(original, positions, []):  # a probe must not be there already
        return None
    found: list[int] = []
    build = _builder(probed.message, positions, found)
    # A gap that is not exactly one field's whole value, as in a comment or a feed, may have other rules.
    if build is None or sorted(found) != list(range(len(positions))):
        return None
    return _Shape(pieces, gaps, build, probed.is_bare)


def _builder(value: Any, positions: dict[Any, int], found: list[int]) -> _Build | None:
    """Return a function that makes `value` anew from the gaps' values, or None if it holds none of them."""
    if type(value) in (str, float, datetime):
        if value not in positions:
            return None
        found.append(positions[value])
        return operator.itemgetter(positions[value])
    if type(value) is tuple:
        items = [(item, _builder(item, positions, found)) for item in value]
        if not any(build for _, build in items):
            return None
        return lambda values: tuple([build(values) if build else item for item, build in items])
    if not dataclasses.is_dataclass(value):
        return None
    fields = {
        field.name: _builder(getattr(value, field.name), positions, found)
        for field in dataclasses.fields(value)
    }
    builders = {name: build for name, build in fields.items() if build}
    if not builders:
        return None
    kind: Any = type(value)
    copy, (first, *others) = copier(kind, *builders), builders.values()
    if not others:
        return lambda values: copy(value, first(values))
    return lambda values: copy(value, first(values), *[build(values) for build in others])
