"""From a file's bytes to rows of text cells: archives, encodings and delimiters."""

import codecs
import csv
import gzip
import io
import os
import re
import unicodedata
import zipfile

from ._model import MeterFileError, ReadContext, Row, Table, quote_list
from ._stamps import parse_stamp, split_range
from ._words import LOAD, TIME

MAX_BYTES = 64 * 2**20
_MAX_WORKBOOK_BYTES = 4 * MAX_BYTES  # a cell takes about four times the room in a sheet's XML
MAX_CELLS = 20_000_000
_LONGEST_CELL = 500  # longer text is cut, so that no pattern has to search it
_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")
_PLACE = re.compile(
    rb"""\sr\s*+=\s*+["']([A-Za-z]{0,9})0*(\d{1,18})["'][^<>]{0,300}+(?<!/)>"""
)  # not if empty
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_bytes(source: str | os.PathLike[str] | bytes) -> bytes:
    if isinstance(source, bytes):
        return source
    try:
        with open(source, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise MeterFileError(f"cannot be read: {error.strerror}") from None


def unpack(data: bytes) -> bytes:
    """The content of a gzip file, or of a zip file with one member. Anything else is returned as it is."""
    try:
        if len(data) <= MAX_BYTES and data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        if len(data) <= MAX_BYTES and data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
            if "[Content_Types].xml" in names or "mimetype" in names:
                _check_workbook(archive)
            elif len(names) == 1:
                data = archive.open(names[0]).read(MAX_BYTES + 1)
            else:
                raise MeterFileError(f"this archive holds {quote_list(names)}: unpack it and name one file")
    except MeterFileError:
        raise
    except Exception as error:  # each decompressor has its own, and zipfile lets several others through
        raise MeterFileError(f"the archive is damaged, cut short or encrypted ({error})") from None
    if len(data) > MAX_BYTES:
        raise MeterFileError(f"the file is over the limit of {MAX_BYTES >> 20} MiB, unpacked: split it")
    return data


def _check_workbook(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > _MAX_WORKBOOK_BYTES:
        raise MeterFileError(f"the workbook is over the limit of {_MAX_WORKBOOK_BYTES >> 20} MiB, unpacked")
    columns = {b"": 1}
    for name in archive.namelist():
        # A sheet is loaded as one rectangle, so a single stray cell far away would exhaust memory.
        width = height = 0
        for letters, digits in _PLACE.findall(archive.read(name)):
            if letters not in columns:
                columns[letters] = sum((c % 32) * 26**n for n, c in enumerate(letters[::-1]))
            width, height = max(width, columns[letters]), max(height, int(digits))
        if width * height > MAX_CELLS:
            raise too_many_cells(height, width)


def too_many_cells(height: int, width: int) -> MeterFileError:
    return MeterFileError(
        f"a sheet spans {height:,} rows by {width:,} columns, and a workbook may have {MAX_CELLS:,} cells: "
        "delete the stray cells"
    )


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", _OLD_EXCEL))


def decode(data: bytes, context: ReadContext) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    encoding = context.encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8"), (encoding or "utf-8").upper()
    except LookupError:
        raise MeterFileError(f"no text encoding is called {encoding!r}", option="encoding") from None
    except UnicodeError as error:
        if encoding:
            raise MeterFileError(
                f"this is not {encoding} text ({error}): see --encoding", option="encoding"
            ) from None
    text = data.decode("utf-8", "replace")
    if data.startswith(codecs.BOM_UTF8) or len(re.findall("[^\0-\x7f\ufffd]", text)) > text.count("\ufffd"):
        return text, "UTF-8 with damaged bytes"
    # Digits are the same in every code page, so this choice can only affect names.
    encoding = max(
        ("cp1252", "cp949", "cp932", "gb18030", "cp1251", "cp1250"), key=lambda e: _encoding_score(data, e)
    )
    return data.decode(encoding, "replace"), f"{encoding.upper()} (not marked; --encoding overrides)"


def _encoding_score(data: bytes, encoding: str) -> float:
    """How much the non-ASCII words look like a meter file's in this encoding."""
    words = set(
        re.findall(
            r"(?<!\w)[0-9A-Za-z_]*+[^\0-\x7f]\w*|[^\0-\x7f]\w*", data[:20000].decode(encoding, "replace")
        )[:200]
    )
    korean = [
        word
        for word in words
        if re.fullmatch("[가-힣\\d_]+", word) and len(word.encode("euc_kr")) < 3 * len(word)
    ]
    return sum(word in LOAD or word in TIME for word in words) + (0.5 if len(korean) > len(words) / 2 else 0)


def _normalize_text(text: str) -> str:
    return (
        text
        if text.isascii() and "\x1a" not in text
        else _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    )


def text_table(text: str, encoding: str) -> Table:
    text = _normalize_text(text)
    if not text.strip():
        raise MeterFileError("the file is empty")
    if text.lstrip()[0] in "{[" and re.match(r'\s*[\[{][\s\[{]*"', text):
        raise MeterFileError("this is JSON: save the readings as CSV, xlsx or Green Button XML")
    head = io.StringIO(text[:100_000], newline=None).readlines()[:300]
    delimiter = max(_DELIMITERS, key=lambda candidate: _delimiter_score(head, candidate))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows("".join(cells)):
                raise csv.Error
            cells = [
                cell.strip() if len(cell) < 30 and "=" not in cell else _trim_cell(cell) for cell in cells
            ]
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise MeterFileError("a quotation mark is never closed, or this is not text", line=line) from None
    return Table(rows, f"text in {encoding}, separated by {_DELIMITERS[delimiter]}", delimiter)


def _swallows_rows(text: str) -> bool:
    """Whether text in quotes holds what look like further readings."""
    lines = text.split("\n")[1:]
    return any(re.match(r"\d+[-/.]\d", line) for line in lines) or any(
        re.search(r"\d[-/.:]\d\d", line) for line in lines[:-1]
    )


def _trim_cell(text: str) -> str:
    text = text[2:-1] if text.startswith('="') else text.strip()
    return text if len(text) <= _LONGEST_CELL else f"{text[:_LONGEST_CELL]}…"


def clean_cell(text: str) -> str:
    return _trim_cell(_normalize_text(text))


def _delimiter_score(lines: list[str], delimiter: str) -> float:
    """How many of these lines the delimiter turns into a stamp and something more."""
    rows = [
        [
            _trim_cell(cell).lstrip("=").strip("\"'")
            for cell in next(csv.reader([line], delimiter=delimiter), [])
        ]
        for line in lines
    ]
    dated = sum(len(cells) > 1 and any(map(_is_stamp, cells[:12])) for cells in rows)
    if delimiter == " ":  # a last resort, since a space also parts the date from the time
        return 0.5 * bool(dated)
    return dated + 0.1 * any(len(cells) > 1 for cells in rows)


def _is_stamp(cell: str) -> bool:
    return parse_stamp((split_range(cell) or (cell,))[0], numbers=True) is not None
