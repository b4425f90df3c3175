"""What a client needs to get through: an outgoing proxy, and Basic or bearer authentication."""

import base64
import functools
import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

_HIDDEN = "[secret]"
_DESCRIPTION = re.compile(rb"(?<=responseDescription>)(?:[^<]++|<!\[CDATA\[.*?(?:\]\]>|\Z))++", re.DOTALL)
_ENTITIES = {"&": "amp", "<": "lt", ">": "gt", '"': "quot", "'": "apos"}
_SHORTEST_HIDDEN = 4  # hiding a shorter secret wherever it occurs would garble the text, and give it away


@dataclass(frozen=True, slots=True)
class OutgoingProxy:
    """A proxy's URL without its user name and password, and the header that carries those."""

    url: str
    headers: dict[str, str] = field(repr=False)


class Access:
    """A client's proxy and secrets. Raises ValueError for a malformed one, which it does not quote."""

    def __init__(
        self, basic_auth: tuple[str, str] | None, bearer_token: str | None, http_proxy: str | None
    ) -> None:
        self.headers: dict[str, str] = {}
        self._secrets: set[str] = set()
        if basic_auth is not None and bearer_token is not None:
            raise ValueError("give basic_auth or bearer_token, not both")
        if basic_auth is not None:
            if isinstance(basic_auth, str) or len(basic_auth) != 2:
                raise ValueError("basic_auth must be a pair: the user name and the password")
            self.headers["Authorization"] = self._basic_header(*basic_auth)
        if bearer_token is not None:
            if not re.fullmatch(r"[!-~]+", bearer_token):
                raise ValueError("the bearer token must be printable ASCII, with no space or line end")
            self._secrets.add(bearer_token)
            self.headers["Authorization"] = f"Bearer {bearer_token}"
        self._uses_environment = http_proxy is None
        self._proxy = self._parse_proxy(http_proxy, "http_proxy") if http_proxy else None
        self.proxy_for = functools.lru_cache(maxsize=16)(self._find_proxy)

    def hide(self, *secrets: str) -> None:
        """Add secrets to those that `redact` takes out."""
        self._secrets.update(secrets)

    def forget(self, secret: str) -> None:
        self._secrets.discard(secret)

    def redact(self, text: str) -> str:
        """Return a peer's words without any of our secrets that they echo."""
        return self._pattern().sub(_HIDDEN, text)

    def redact_body(self, data: bytes) -> bytes:
        """Do the same for a reply's body. Of an OpenADR message, only the free text of errors is touched."""
        if not self._secrets:
            return data
        if b"openadr.org" not in data:
            return self._redact_bytes(data)
        return _DESCRIPTION.sub(lambda text: self._redact_bytes(text[0]), data)

    def _redact_bytes(self, data: bytes) -> bytes:
        return self.redact(data.decode(errors="surrogateescape")).encode(errors="surrogateescape")

    def _pattern(self) -> re.Pattern[str]:
        """Match any secret, however XML, HTML, JSON or a URL spells its characters."""
        secrets = sorted((each for each in self._secrets if len(each) >= _SHORTEST_HIDDEN), key=len)
        return re.compile("|".join("".join(map(_spellings, each)) for each in reversed(secrets)) or "(?!)")

    def _find_proxy(self, url: str) -> OutgoingProxy | None:
        if not self._uses_environment:
            return self._proxy
        import urllib.request

        target, settings = urlsplit(url), urllib.request.getproxies_environment()
        if target.scheme not in settings or _is_exempt(target.netloc, target.hostname or "", settings):
            return None
        address = settings[target.scheme]
        # A proxy on another machine would take a loopback address for its own.
        if _is_loopback(target.hostname or "") and not re.search(
            r"(^|[/@])(localhost|127\.|\[::1\])", address
        ):
            return None
        return self._parse_proxy(address, f"{target.scheme.upper()}_PROXY")

    def _parse_proxy(self, address: str, setting: str) -> OutgoingProxy:
        try:
            parts = urlsplit(address if "://" in address else f"http://{address}")
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            sound = False
        if not sound or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError(
                f"{setting} is not the URL of an HTTP proxy, such as http://proxy.example.com:3128; "
                "percent-encode any special character in its password"
            )
        headers = {}
        if parts.username is not None:
            user, password = unquote(parts.username), unquote(parts.password or "")
            headers["Proxy-Authorization"] = self._basic_header(user, password)
        return OutgoingProxy(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}", headers)

    def _basic_header(self, user: str, password: str) -> str:
        if ":" in user:
            raise ValueError("a user name for Basic authentication cannot hold a colon")
        encoded = base64.b64encode(f"{user}:{password}".encode()).decode()
        self._secrets |= {encoded, password} - {""}
        return f"Basic {encoded}"


def _spellings(character: str) -> str:
    """Return a regular expression for one character and its escaped forms."""
    if character.isascii() and character.isalnum():
        return character
    code, percent = ord(character), "".join(f"%{byte:02x}" for byte in character.encode(errors="replace"))
    escaped = [f"&#0*{code};", f"&#x0*{code:x};", rf"\\u{code:04x}", percent]
    if character in _ENTITIES:
        escaped.append(f"&{_ENTITIES[character]};")
    plain = re.escape(character)
    return f"(?:(?i:{'|'.join(escaped)})|\\\\{plain}|{plain})"


def _is_exempt(netloc: str, host: str, settings: dict[str, str]) -> bool:
    """Say whether NO_PROXY names the host, its domain or its network."""
    import urllib.request

    if urllib.request.proxy_bypass_environment(netloc, settings):  # type: ignore[attr-defined]
        return True
    for entry in settings.get("no", "").split(","):
        try:
            if ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip(), strict=False):
                return True
        except ValueError:
            continue
    return False


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
