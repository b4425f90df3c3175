"""What an HTTP message's headers say of the form of its body."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ._errors import Refusal

_XML_OR_TEXT = re.compile(r"application/(x-)?xml|text/[\w.+-]+|application/[\w.+-]+\+xml")
_CHARSET = re.compile(r""";\s*charset\s*=\s*["']?([^\s;,"']+)""")


@dataclass(frozen=True, slots=True)
class BodyFormat:
    """A body's Content-Encoding and charset, and whether its type was another than `application/xml`."""

    coding: str = ""
    charset: str | None = None
    has_other_type: bool = False


PLAIN_XML = BodyFormat()


def request_format(headers: Mapping[str, str], *, strict: bool) -> BodyFormat:
    """Read a request's headers, by lower-case name. Raises Refusal (406) for a type that is not accepted."""
    content_type = headers.get("content-type", "")
    media_type, charset = content_type.partition(";")[0].strip().lower(), _charset(content_type)
    is_standard = media_type == "application/xml"  # rule 53
    if strict and (not is_standard or charset not in (None, "utf-8")):
        raise Refusal(406, f"Content-Type must be application/xml, in UTF-8, not {content_type[:80]!r}")
    # Any web page can make a browser post text/plain, with whatever client certificate the browser holds.
    if not _XML_OR_TEXT.fullmatch(media_type) or (not is_standard and "origin" in headers):
        raise Refusal(406, f"Content-Type must be application/xml, not {content_type[:80]!r}")
    return BodyFormat(headers.get("content-encoding", ""), charset, not is_standard)


def reply_format(headers: Mapping[str, str]) -> BodyFormat:
    """Read a reply's headers. A reply of any type is read as XML."""
    content_type = headers.get("Content-Type", "")
    has_other_type = content_type.partition(";")[0].strip().lower() != "application/xml"
    return BodyFormat(headers.get("Content-Encoding", ""), _charset(content_type), has_other_type)


def _charset(content_type: str) -> str | None:
    found = _CHARSET.search(content_type[:200].lower())
    return found[1] if found else None
