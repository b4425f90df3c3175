"""Ports for servers that must be told theirs before they start.

A port that the system picked and that is closed again may go to the next connection of any process. These
ports lie below the range that systems pick from, and a test process claims each one against the others.
"""

import collections
import random
import socket

_PORTS = range(20_000, 32_000)
_choose = random.SystemRandom().choice
_claims = collections.deque()
_CLAIMS_KEPT = 200


def free_port(kind=socket.SOCK_STREAM):
    """Return a loopback port for TCP, or for UDP with `SOCK_DGRAM`. The other protocol's holds the claim."""
    other = socket.SOCK_DGRAM if kind == socket.SOCK_STREAM else socket.SOCK_STREAM
    for _ in _PORTS:
        address = ("127.0.0.1", _choose(_PORTS))
        claim = socket.socket(type=other)
        try:
            claim.bind(address)
            with socket.socket(type=kind) as probe:
                probe.bind(address)
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > _CLAIMS_KEPT:
            _claims.popleft().close()
        return address[1]
    raise OSError(f"no port from {_PORTS.start} to {_PORTS.stop} is free")
