"""The URLs of the Simple HTTP services (rule 511)."""

import re
from urllib.parse import SplitResult, urlsplit

from ..schemas import Profile, Service

_ROOTS = {Profile.B: "/OpenADR2/Simple/2.0b", Profile.A: "/OpenADR2/Simple"}
_SUFFIX = re.compile(r"/OpenADR2/Simple(/2\.0b)?(/(Ei[A-Za-z]+|OadrPoll))?$")
_USER_INFO = re.compile(r"(?s)(?:(?<=//)|^(?!.*//)).*@")  # a password must not reach a log
_UNRESERVED = re.compile(r"[A-Za-z0-9._~-]")


def split_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or not url.isprintable() or " " in url:
        raise ValueError(
            f"{_USER_INFO.sub('', url)[:200]!r} is not a URL such as https://vtn.example.com:8443/prefix"
        )
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError(f"the URL for {parts.hostname} must have no user name, query or fragment")
    return parts


def service_url(base: str, service: Service, profile: Profile = Profile.B) -> str:
    """Return a service's URL. `base` may end in `/OpenADR2/Simple/2.0b` or not.

    Raises ValueError if it is not an HTTP URL, or has a user name, a query or a fragment.
    """
    parts = split_url(base)
    prefix = _SUFFIX.sub("", parts.path.rstrip("/"))
    return f"{parts.scheme}://{parts.netloc}{prefix}{_ROOTS[profile]}/{service.value}"


def routes(prefix: str) -> dict[str, Service]:
    table = {f"{prefix}{_ROOTS[Profile.B]}/{service.value}": service for service in Service}
    return {**table, f"{prefix}{_ROOTS[Profile.A]}/EiEvent": Service.EVENT}


def normalize_path(target: str) -> str:
    """A request target's path in the normal form of RFC 3986, less any empty segments."""
    path = re.sub(r"(?i)^https?://[^/]*", "", target).partition("?")[0]
    segments: list[str] = []
    for segment in re.sub(r"%[0-9A-Fa-f]{2}", _normal_escape, path).split("/"):
        if segment == "..":
            del segments[-1:]
        elif segment not in ("", "."):
            segments.append(segment)
    return "".join(f"/{segment}" for segment in segments)


def _normal_escape(escape: re.Match[str]) -> str:
    character = chr(int(escape[0][1:], 16))
    return character if _UNRESERVED.match(character) else escape[0].upper()
