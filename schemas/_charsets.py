"""Conversion of a document in another character set to UTF-8, which is all that the parser reads."""

import codecs
import re

from ._errors import DecodeError

_BY_FIRST_BYTES = {  # XML 1.0, appendix F
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
_DECLARATION = re.compile(rb"""<\?xml\s[^>]{0,80}?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
# Python has codecs, such as utf-7 and unicode_escape, that no peer uses and that can disguise markup.
_ORDINARY = re.compile(
    r"utf-8|utf-16(-[bl]e)?|ascii|iso8859-\d+|cp(125\d|932|949|950)|euc_(kr|jp)|shift_jis|gb\w+|big5|koi8-r"
)
_LIBRARY_DEFAULTS = ("iso8859-1", "ascii")


def to_utf8(data: bytes, charset: str | None) -> tuple[bytes, str]:
    """Return the document in UTF-8, and the character set that it was in.

    A byte order mark counts first, then `charset`, then the XML declaration (RFC 7303).
    Raises DecodeError if the character set is unknown, or the bytes are not in it.
    """
    marked = _BY_FIRST_BYTES.get(data[:2]) or _BY_FIRST_BYTES.get(data[:3])
    declaration = _DECLARATION.match(data)
    declared = declaration[1].decode() if declaration else "utf-8"
    label = marked or charset or declared
    if label in ("utf-8", "UTF-8"):
        return data, "utf-8"
    codec = _find_codec(label)
    if codec == "utf-8":
        return data, codec
    # HTTP libraries put their default label on whatever they are given, and other text is seldom valid UTF-8.
    mislabelled = codec in _LIBRARY_DEFAULTS and _find_codec(declared) == "utf-8"
    if (mislabelled or codec is None or declared.lower() == label.lower() == "utf-16") and _is_utf8(data):
        return data, codec or "utf-8"
    if codec is None:
        raise DecodeError(f"the character set {label[:40]!r} is not supported; send UTF-8")
    try:
        return data.decode(codec).encode(), codec
    except UnicodeError:
        raise DecodeError(f"the message is not in {codec}, as it claims; send UTF-8") from None


def _find_codec(label: str) -> str | None:
    from encodings import aliases, normalize_encoding

    # The name is checked before the lookup, whose cache would keep every name that a peer makes up.
    name = normalize_encoding(label[:40].lower()) if label.isascii() else ""
    if name not in aliases.aliases and name not in aliases.aliases.values():
        return None
    try:
        codec = codecs.lookup(name).name
    except LookupError:
        return None
    return codec if _ORDINARY.fullmatch(codec) else None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeError:
        return False
    return True
