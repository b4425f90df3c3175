"""HTTP/1.1 requests from bytes (RFC 9112), for any method and target. There is no I/O here.

Request smuggling lives on two parsers that disagree about where a request ends. So whatever could be read in
two ways is refused, even where the RFC allows a guess, and the server closes the connection after a refusal.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ._errors import Refusal

LONGEST_HEAD = 32 * 1024

_TOKEN = r"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_REQUEST_LINE = re.compile(rf"({_TOKEN}) ([!-~]+) HTTP/1\.([01])")
_FIELD = re.compile(rf"({_TOKEN}):([^\x00-\x08\x0a-\x1f\x7f]*)")
_QUOTED = r'"(?:[\t !#-\[\]-~]|\\[\t -~])*"'
_CHUNK_LINE = re.compile(rf"([0-9A-Fa-f]{{1,16}})((?:;{_TOKEN}(?:=(?:{_TOKEN}|{_QUOTED}))?)*)")
_LONGEST_CHUNK_LINE = 1024
# Each chunk costs a turn of a Python loop, so past this many they must be of a fair size on average.
_FREE_CHUNKS = 8192
_FAIR_CHUNK_BYTES = 128


@dataclass(frozen=True, slots=True)
class RequestHead:
    """A request line and its header fields, with what they say of the body and the connection."""

    method: str
    target: str
    headers: Mapping[str, str]
    """By lower-case name. The values of a repeated field are joined by commas."""
    repeated: frozenset[str]
    """The names of the fields that had more than one line."""
    length: int | None
    """The Content-Length. A request that has none, and is not `chunked`, has no body."""
    chunked: bool
    keep_alive: bool
    expects_continue: bool


def take_head(buffer: bytearray) -> bytes | None:
    """Remove a whole head from the buffer and return it, or return None if more must arrive.

    Raises Refusal.
    """
    end = buffer.find(b"\r\n\r\n", 0, LONGEST_HEAD)
    if end < 0:
        if len(buffer) >= LONGEST_HEAD:
            raise Refusal(431, f"the request's head is over {LONGEST_HEAD} bytes")
        if buffer[0] == 0x16:
            raise Refusal(400, "the client spoke TLS to a plain HTTP port; its URL must start with http://")
        return None
    head = bytes(buffer[:end])
    del buffer[: end + 4]
    return head


def parse_head(head: bytes) -> RequestHead:
    """Read what `take_head` returned. Raises Refusal if it is malformed, or its framing is in doubt."""
    first, *lines = head.decode("latin-1").lstrip("\r\n").split("\r\n")
    request = _REQUEST_LINE.fullmatch(first)
    if request is None:
        raise Refusal(400, "this is not an HTTP/1.1 request")
    return build_head(request[1], request[2], map(_parse_field, lines), http_1_0=request[3] == "0")


def build_head(method: str, target: str, fields: Iterable[tuple[str, str]], *, http_1_0: bool) -> RequestHead:
    """Check the parts of a head, and put them together. Raises Refusal as `parse_head` does."""
    headers: dict[str, str] = {}
    repeated = set()
    for name, value in fields:
        name = name.lower()
        if name in headers:
            repeated.add(name)
            value = f"{headers[name]},{value}"
        headers[name] = value
    if "host" in repeated:
        raise Refusal(400, "the request has more than one Host header")
    if "host" not in headers and not http_1_0:
        raise Refusal(400, "the Host header is missing")  # rule 53
    return RequestHead(
        method,
        target,
        headers,
        frozenset(repeated),
        _content_length(headers),
        _is_chunked(headers, http_1_0),
        keep_alive=not http_1_0 and "close" not in headers.get("connection", "").lower(),
        expects_continue=not http_1_0 and headers.get("expect", "").lower() == "100-continue",
    )


def _parse_field(line: str) -> tuple[str, str]:
    field = _FIELD.fullmatch(line)
    if field is None:
        # The rest of the line may be a secret, and the reason is logged.
        name = re.match(r"\s*[\w-]{0,40}(?=\s*:)", line)
        raise Refusal(
            400, f"the header line {name[0]!r} is malformed" if name else "a header line is malformed"
        )
    return field[1], field[2].strip(" \t")


def _content_length(headers: Mapping[str, str]) -> int | None:
    length = headers.get("content-length")
    if length is None:
        return None
    if not (length.isascii() and length.isdigit()):
        raise Refusal(400, "Content-Length must be one number")
    if len(length) > 18:
        raise Refusal(413, "Content-Length is beyond any limit")
    return int(length)


def _is_chunked(headers: Mapping[str, str], http_1_0: bool) -> bool:
    coding = headers.get("transfer-encoding")
    if coding is None:
        return False
    if http_1_0 or "content-length" in headers:
        raise Refusal(400, "Transfer-Encoding cannot be used with Content-Length, or in HTTP/1.0")
    if coding.lower() != "chunked":
        raise Refusal(400, "the only Transfer-Encoding that is supported is chunked")
    return True


class ChunkedBody:
    """Gathers one chunked body of up to `most_bytes`. Extensions and trailers are checked, and dropped."""

    def __init__(self, most_bytes: int) -> None:
        self.data = bytearray()
        self._most_bytes = most_bytes
        self._chunk_size: int | None = None  # of the chunk whose data is awaited; 0 once trailers are
        self._chunks = 0
        self._metadata_bytes = 0

    def take(self, buffer: bytearray) -> bytes | None:
        """Consume what has arrived. Return the body once it is whole, else None. Raises Refusal."""
        while True:
            if size := self._chunk_size:
                if len(buffer) < size + 2:
                    return None
                if buffer[size : size + 2] != b"\r\n":
                    raise Refusal(400, "a chunk does not end where its size says")
                self.data += buffer[:size]
                del buffer[: size + 2]
                self._chunk_size = None
            elif (line := self._take_line(buffer)) is None:
                return None
            elif size is None:
                self._begin_chunk(line)
            elif line:
                _parse_field(line)
                self._count_metadata(len(line))
            else:
                return bytes(self.data)

    def _take_line(self, buffer: bytearray) -> str | None:
        most = _LONGEST_CHUNK_LINE if self._chunk_size is None else LONGEST_HEAD
        end = buffer.find(b"\n", 0, most)
        if end < 0:
            if len(buffer) >= most:
                raise Refusal(400, "a chunk's size line or a trailer is too long")
            return None
        line = buffer[: end + 1].decode("latin-1")
        del buffer[: end + 1]
        if not line.endswith("\r\n"):
            raise Refusal(400, "a line of the chunked body does not end in CRLF")
        return line[:-2]

    def _begin_chunk(self, line: str) -> None:
        match = _CHUNK_LINE.fullmatch(line)
        if match is None:
            raise Refusal(400, "a chunk's size line is malformed")
        self._count_metadata(len(match[2]))
        self._chunk_size = int(match[1], 16)
        self._chunks += 1
        if len(self.data) + self._chunk_size > self._most_bytes:
            raise Refusal(413, f"the body is over the limit of {self._most_bytes} bytes")
        if self._chunks > _FREE_CHUNKS + len(self.data) // _FAIR_CHUNK_BYTES:
            raise Refusal(413, "the body comes in too many small chunks")

    def _count_metadata(self, size: int) -> None:
        self._metadata_bytes += size
        if self._metadata_bytes > LONGEST_HEAD:
            raise Refusal(431, f"the chunks' extensions and trailers are over {LONGEST_HEAD} bytes")
