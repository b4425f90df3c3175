"""HTTP content codings, with a bound on what a small body may grow to."""

import functools
import zlib

from ._errors import Refusal

_WINDOW_BITS = {"gzip": 31, "x-gzip": 31, "deflate": 15}


@functools.lru_cache(maxsize=64)
def choose_coding(accept_encoding: str) -> str | None:
    """The coding that an Accept-Encoding header likes best, of those that we have."""
    weights = {}
    for item in accept_encoding.lower().replace(" ", "").split(","):
        name, _, weight = item.partition(";q=")
        try:
            weights[name] = float(weight or 1)
        except ValueError:
            continue
    ours = {name: weights.get(name, weights.get("*", 0)) for name in ("gzip", "deflate")}
    best = max(ours, key=ours.__getitem__)
    return best if ours[best] > 0 else None


def compress(body: bytes, coding: str) -> bytes:
    if len(body) > 2048:
        return zlib.compress(body, 3, _WINDOW_BITS[coding])
    # Setting up zlib's full-size tables costs more than compressing a short reply does.
    packer = zlib.compressobj(1, zlib.DEFLATED, _WINDOW_BITS[coding] - 4, 3)
    return packer.compress(body) + packer.flush()


def decompress(body: bytes, coding: str, most: int) -> bytes:
    coding = coding.strip().lower()
    if coding in ("", "identity") or not body:
        return body
    if coding not in _WINDOW_BITS:
        raise Refusal(406, f"Content-Encoding {coding[:40]!r} is not supported; use gzip, deflate or none")
    bare = coding == "deflate" and (body[0] & 0x0F != 8 or int.from_bytes(body[:2]) % 31 != 0)
    unpacker = zlib.decompressobj(-15 if bare else _WINDOW_BITS[coding])  # some send it with no zlib header
    try:
        plain = unpacker.decompress(body, most + 1)
    except zlib.error:
        raise Refusal(406, f"the body is not valid {coding} data") from None
    if len(plain) > most:
        raise Refusal(413, f"once decompressed, the body is over the limit of {most} bytes")
    if not unpacker.eof or unpacker.unused_data:
        raise Refusal(406, f"the body is not one whole {coding} stream")
    return plain
