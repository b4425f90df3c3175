"""Which addresses may be called, and which may speak for a client."""

import functools
import ipaddress
import re
from collections.abc import Iterable

from ._urls import split_url

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_GLOBAL_UNICAST = ipaddress.ip_network("2000::/3")
# Special-purpose ranges that some Python versions count as global.
_NOT_PUBLIC = [
    ipaddress.ip_network(each) for each in ("192.0.0.0/24", "192.88.99.0/24", "2001::/23", "2002::/16")
]


class AddressPolicy:
    """Where a VTN may push. A VEN chooses its own address, so by default only public ones are called.

    `allow` adds networks (`10.20.0.0/16`, `127.0.0.1`), `deny` overrides all else, and `public=False` leaves
    only `allow`. The verdict falls on the address that is about to be dialled, after DNS.
    Raises ValueError for a network that is malformed.
    """

    def __init__(self, *, allow: Iterable[str] = (), deny: Iterable[str] = (), public: bool = True) -> None:
        self._allow = _networks(allow)
        self._deny = _networks(deny)
        self._public = public

    def allows(self, address: str) -> bool:
        """Say whether one IP address may be called."""
        try:
            ip = _unwrapped(address)
        except ValueError:
            return False
        if ip in _NAT64:
            ip = ipaddress.IPv4Address(ip.packed[-4:])
        if any(ip in network for network in self._deny):
            return False
        return any(ip in network for network in self._allow) or (self._public and _is_public(ip))

    def check_url(self, url: str) -> None:
        """Raise ValueError for a URL that is malformed or plainly not allowed. It looks up no name."""
        host = split_url(url).hostname or ""
        if host.rstrip(".").rpartition(".")[2] == "localhost":
            allowed = self.allows("127.0.0.1") or self.allows("::1")
        else:
            is_address = ":" in host or re.fullmatch(r"\d+|0x[0-9a-f]*", host.rpartition(".")[2])
            allowed = not is_address or self.allows(host)
        if not allowed:
            raise ValueError(f"the address policy does not allow {host}; the operator can add its network")


class TrustedProxy:
    """Reverse proxies that end TLS, verify the client's certificate and pass it on in `header`.

    The header holds URL-encoded PEM (nginx), base64 DER (HAProxy, Caddy, RFC 9440), or what Traefik puts in
    `X-Forwarded-Tls-Client-Cert` or Envoy in `X-Forwarded-Client-Cert`. A request that has it and comes from
    any other address is refused. Raises ValueError for a bad address or header name.
    """

    def __init__(self, addresses: Iterable[str], *, header: str = "X-Client-Cert") -> None:
        self._networks = _networks(addresses)
        if not self._networks or any(network.prefixlen == 0 for network in self._networks):
            raise ValueError("give the proxy's own addresses; a client at one of them can pose as any VEN")
        if not re.fullmatch(r"[A-Za-z0-9_-]+", header):
            raise ValueError(f"{header!r} is not the name of an HTTP header")
        self.header = header

    def includes(self, address: str) -> bool:
        """Say whether an IP address is one of the proxies'."""
        try:
            ip = _unwrapped(address)
        except ValueError:
            return False
        return any(ip in network for network in self._networks)


@functools.lru_cache(maxsize=256)
def _unwrapped(address: str) -> _Address:
    ip = ipaddress.ip_address(address)
    return (ip.ipv4_mapped or ip) if isinstance(ip, ipaddress.IPv6Address) else ip


def _is_public(ip: _Address) -> bool:
    if ip.version == 6 and ip not in _GLOBAL_UNICAST:
        return False
    return ip.is_global and not ip.is_multicast and not any(ip in network for network in _NOT_PUBLIC)


def _networks(texts: Iterable[str]) -> list[_Network]:
    networks = []
    for text in [texts] if isinstance(texts, str) else texts:
        try:
            networks.append(ipaddress.ip_network(text))
        except ValueError:
            raise ValueError(f"{text!r} is not an IP address or a network such as 10.20.0.0/16") from None
    return networks
