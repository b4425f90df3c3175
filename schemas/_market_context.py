"""Comparison of market contexts."""

import re
import string

_PARTS = re.compile(r"(?:([^:/?#]+):)?(?://([^/?#]*))?([^?#]*)(.*)", re.DOTALL)
_UNRESERVED = frozenset(string.ascii_letters + string.digits + "-._~")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def normalize_market_context(uri: str) -> str:
    """Return the RFC 3986 normal form, in which two names of one program are equal (rule 512)."""
    match = _PARTS.fullmatch(re.sub(r"%([0-9A-Fa-f]{2})", _normal_escape, uri.strip()))
    assert match is not None  # every part is optional
    scheme, authority, path, rest = match.groups()
    scheme = (scheme or "").lower()
    if authority is not None:
        user, at, host = authority.rpartition("@")
        host = host.lower().removesuffix(_DEFAULT_PORTS.get(scheme, ":")).removesuffix(":")
        path = f"//{user}{at}{host}{_without_dot_segments(path)}"
    return f"{scheme}:{path}{rest}" if scheme else path + rest


def _normal_escape(escape: re.Match[str]) -> str:
    character = chr(int(escape[1], 16))
    return character if character in _UNRESERVED else escape[0].upper()


def _without_dot_segments(path: str) -> str:
    kept: list[str] = []
    segments = path.split("/")[1:]
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if segments[-1:] in (["."], [".."]):
        kept.append("")
    return "/" + "/".join(kept)
