"""Splits a zip of meter files, or a file of many meters, into a part for each meter."""

import contextlib
import csv
import functools
import io
import json
import re
import unicodedata
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

from ...market import MeterFileError, inspect_meter
from .._metering._service import LARGEST_METER_FILE
from .._model._parties import Site

MOST_METERS = 20_000
_LARGEST_UNPACKED = 4 * 2**30
_MOST_READ_WHOLE = 200  # a workbook, NEM12 or Green Button file is read once for each of its meters
_HEADER_WITHIN = 30
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|xml|xlsx?|ods|gz|zip))+$", re.IGNORECASE)
_DATE_OR_COPY = re.compile(r"([ _-]+20\d\d[-_.]?[01]\d([-_.]?[0-3]\d)?){0,2}( ?\(\d+\))?$")
_NO_DATA = re.compile(r"/$|(^|/)(__MACOSX/|(\.|~\$)[^/]*$|(Thumbs\.db|desktop\.ini)$)", re.IGNORECASE)
_METER_COLUMN = re.compile(r"(site|meter)([ _-]?(id|point|no\.?|number))?", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class MeterPart:
    """One meter's readings, with the options that pick them out of `content`."""

    source: str
    site_id: str | None
    content: bytes = b""
    options: Mapping[str, str] = field(default_factory=dict)
    fault: str | None = None

    def pack(self) -> bytes:
        return zlib.compress(json.dumps(self.options).encode() + b"\n" + self.content, 1)


def unpack_part(packed: bytes) -> tuple[dict[str, Any], bytes]:
    """Return the options and the content that `MeterPart.pack` stored."""
    options, _, content = zlib.decompress(packed).partition(b"\n")
    return json.loads(options), content


class SiteNames:
    """The site that each name stands for: its ID, or a meter point that no other site has."""

    def __init__(self, sites: Sequence[Site]) -> None:
        points = Counter(site.meter_point for site in sites)
        self._exact = {s.meter_point: s.id for s in sites if s.meter_point and points[s.meter_point] == 1}
        self._exact |= {site.id: site.id for site in sites}
        self._alike: dict[str, set[str]] = defaultdict(set)
        for name, site_id in self._exact.items():
            self._alike[_fold(name)].add(site_id)

    def get(self, name: str) -> str | None:
        """Return the site with this name, or else the only one that has it in another case or width."""
        alike = self._alike.get(_fold(name), set())
        return self._exact.get(name) or (next(iter(alike)) if len(alike) == 1 else None)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def split_history(file: bytes, names: SiteNames, options: Mapping[str, Any]) -> Iterator[MeterPart]:
    """Yield a part for each meter, or its fault. Raises ValueError for a bad archive."""
    if not file.startswith(b"PK\x03\x04"):
        yield from _split_file("the file", file, names, options)
        return
    try:
        archive = zipfile.ZipFile(io.BytesIO(file))
    except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError) as error:
        raise ValueError(f"the archive is damaged or cut short ({error})") from None
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        yield from _split_file("the workbook", file, names, options)
        return
    members = [m for m in archive.infolist() if not _NO_DATA.search(m.filename.replace("\\", "/"))]
    if len(members) > MOST_METERS or sum(member.file_size for member in members) > _LARGEST_UNPACKED:
        raise ValueError(
            f"an archive may hold {MOST_METERS:,} files of {_LARGEST_UNPACKED >> 30} GiB; split it"
        )
    for member in members:
        path = PurePosixPath(member.filename.replace("\\", "/"))
        stem = _ENDINGS.sub("", path.name)
        site_id = names.get(stem) or names.get(path.parent.name) or names.get(_DATE_OR_COPY.sub("", stem))
        if member.file_size > LARGEST_METER_FILE:
            yield MeterPart(member.filename, site_id, fault=f"it is over {LARGEST_METER_FILE >> 20} MiB")
            continue
        try:
            with archive.open(member) as opened:
                content = opened.read(member.file_size + 1)
        except Exception as error:  # each decompressor has its own
            yield MeterPart(member.filename, site_id, fault=f"it is damaged or encrypted ({error})")
            continue
        if site_id:
            yield MeterPart(member.filename, site_id, content)
        else:
            yield from _split_file(member.filename, content, names, options)


def _split_file(
    source: str, content: bytes, names: SiteNames, options: Mapping[str, Any]
) -> Iterable[MeterPart]:
    if table := _read_table(content, options.get("encoding")):
        parts = _split_by_rows(source, table, names) or _split_by_columns(source, table, names)
        if parts:
            return parts
    fault = "name it after its site's ID or meter point, or name each meter so within it"
    try:
        named = inspect_meter(content, **options).read_as.get("series", "")
    except ModuleNotFoundError:
        return [MeterPart(source, None, fault="to read workbooks, the server needs negawatt[analysis]")]
    except MeterFileError as error:
        if not (error.option and error.choices):
            return [MeterPart(source, None, fault=f"{fault}; and {error}")]
        if len(error.choices) > _MOST_READ_WHOLE:
            return [MeterPart(source, None, fault=f"it holds over {_MOST_READ_WHOLE} meters; split it")]
        picks = [{error.option: choice} for choice in error.choices]
        labels = [_label_of(content, options, pick) for pick in picks]
        return [
            _part(f"{source}, {label}", _site_named(label, names), content, pick)
            for pick, label in zip(picks, labels, strict=True)
        ]
    site_id = _site_named(named, names)
    return [MeterPart(source, site_id, content, fault=None if site_id else fault)]


def _label_of(content: bytes, options: Mapping[str, Any], pick: Mapping[str, str]) -> str:
    """Return the name of one of a file's meters. A column is picked by its position, which names nothing."""
    if "column" in pick:
        with contextlib.suppress(MeterFileError):
            read_as = inspect_meter(content, **{**options, **pick}).read_as
            if heading := re.search(r"'(.+)'", read_as.get("column", "")):
                return heading[1]
        return f"column_{pick['column']}"
    return next(iter(pick.values()))


def _part(source: str, site_id: str | None, content: bytes, options: Mapping[str, str]) -> MeterPart:
    if site_id is None:
        return MeterPart(source, None, fault="no site has this ID, or is alone in having this meter point")
    return MeterPart(source, site_id, content, options)


def _site_named(label: str, names: SiteNames) -> str | None:
    """Return the one site that a label such as "site-7 (kWh)" names."""
    found = set(map(names.get, re.findall(r"\w[\w.-]*", label))) - {None}
    return names.get(label.strip()) or (found.pop() if len(found) == 1 else None)


@dataclass(frozen=True, slots=True)
class _Table:
    lines: list[str]
    delimiter: str
    encoding: str

    def cells(self, line: str) -> list[str]:
        return (
            next(csv.reader([line], delimiter=self.delimiter)) if '"' in line else line.split(self.delimiter)
        )

    def join(self, lines: Iterable[str]) -> bytes:
        return "\n".join(lines).encode(self.encoding, errors="surrogateescape")


def _read_table(content: bytes, encoding: str | None) -> _Table | None:
    """Read plain delimited text. Bytes that are not UTF-8 are left for the meter reader to decode."""
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else encoding or "utf-8"
    if encoding != "utf-16" and b"\0" in content[:4096]:
        return None
    text = content.decode(encoding, errors="replace" if encoding == "utf-16" else "surrogateescape")
    lines = [line for line in re.split(r"\r\n?|\n", text.removeprefix("\ufeff")) if line.strip()]
    if len(lines) < 3 or lines[0].startswith(("<", "100,NEM")) or max(map(len, lines)) > 10**6:
        return None
    sample = lines[len(lines) // 2]
    delimiter = next((each for each in "\t;|," if each in sample), None)
    return _Table(lines, delimiter, encoding) if delimiter else None


def _split_by_rows(source: str, table: _Table, names: SiteNames) -> list[MeterPart]:
    """Split a table in which a column such as `site_id` says whose reading each row is."""
    for place, header in enumerate(table.lines[:_HEADER_WITHIN]):
        titles, rest = table.cells(header), table.lines[place + 1 :]
        columns = [n for n, title in enumerate(titles) if _METER_COLUMN.fullmatch(title.strip())]
        if not columns or len(titles) < 3:
            continue
        samples = [table.cells(line) for line in rest[:: max(len(rest) // 200, 1)]]
        column = max(
            columns, key=lambda n: sum(bool(names.get(row[n].strip())) for row in samples if row[n:])
        )
        by_meter, meter_of = defaultdict(list), functools.cache(lambda name: names.get(name) or name)
        for line in rest:
            if line != header and line.strip(f' "{table.delimiter}'):
                by_meter[meter_of("".join(table.cells(line)[column : column + 1]).strip())].append(line)
        return [
            _part(
                f"{source}, rows of {name!r}",
                names.get(name),
                table.join([*table.lines[: place + 1], *own]),
                {},
            )
            for name, own in by_meter.items()
        ]
    return []


def _split_by_columns(source: str, table: _Table, names: SiteNames) -> list[MeterPart]:
    """Split a table that has the time first, and then a column for each meter."""
    headers = [
        [_site_named(title, names) for title in table.cells(line)] for line in table.lines[:_HEADER_WITHIN]
    ]
    place = max(range(len(headers)), key=lambda n: (len(set(headers[n]) - {None}), -n))
    site_ids, rows = headers[place], [table.cells(line) for line in table.lines[place:]]
    if not any(site_ids[1:]):
        return []
    first = next(n for n, site_id in enumerate(site_ids) if site_id and n)
    sample = rows[len(rows) // 2]
    while first > 1 and re.fullmatch(r"-?\d*[.,]\d+", "".join(sample[first - 1 : first]).strip()):
        first -= 1  # the readings of a meter that no site has

    def content_of(column: int) -> bytes:
        text = io.StringIO()
        csv.writer(text, delimiter=table.delimiter).writerows(
            [*r[:first], *r[column : column + 1]] for r in rows
        )
        return table.join([*table.lines[:place], text.getvalue()])

    return [
        _part(
            f"{source}, column {title!r}",
            site_id,
            content_of(n) if site_id else b"",
            {"column": str(first + 1)},
        )
        for n, (title, site_id) in enumerate(zip(rows[0], site_ids, strict=True))
        if n >= first and title.strip()
    ]
