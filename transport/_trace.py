"""A record of every message exchanged with chosen peers."""

import contextlib
import json
import logging
import os
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from ..certs import CertificateError, normalize_fingerprint
from ._peer import Peer

_log = logging.getLogger("negawatt.transport")

_FORMAT = 1


class Trace:
    """Appends each message to and from the chosen peers to `path`, one JSON object a line.

    A peer is a venID, a fingerprint, a bare JID or an address, and `*` is everyone. Past `max_bytes` the
    file becomes `PATH.1` and a new one begins. Raises OSError if `path` cannot be written.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, peers: Iterable[str] = ("*",), max_bytes: int = 100_000_000
    ) -> None:
        self.path = Path(path)
        self._max_bytes = max_bytes
        self._peers: set[str] = set()
        self._failing = False
        for peer in [peers] if isinstance(peers, str) else peers:
            self.follow(peer)
        self._append(b"")  # a path that cannot be written fails here, not at the first message

    def follow(self, peer: str) -> None:
        """Add a peer while running."""
        self._peers |= _spellings(peer)

    def unfollow(self, peer: str) -> None:
        """Remove a peer while running."""
        self._peers -= _spellings(peer)

    def record(
        self, direction: str, xml: bytes, peer: Peer, ven_id: str | None, error: str | None = None
    ) -> None:
        """Write one message, `sent` or `received`, if its peer is followed.

        Override it to write elsewhere.
        """
        if self._peers.isdisjoint(("*", ven_id, peer.fingerprint, peer.jid, peer.address)):
            return
        entry = {
            "format": _FORMAT,
            "time": datetime.now(UTC).isoformat(),
            "direction": direction,
            "address": peer.address,
            "fingerprint": peer.fingerprint,
            "ven_id": ven_id,
            "error": error,
            "xml": xml.decode(errors="backslashreplace"),
        }
        try:
            if self._append(json.dumps(entry).encode() + b"\n") > self._max_bytes:
                self.path.replace(f"{self.path}.1")
            self._failing = False
        except OSError as fault:
            if not self._failing:
                _log.error(
                    "cannot write the trace %s (%s); messages go on untraced", self.path, fault.strerror
                )
            self._failing = True

    def _append(self, line: bytes) -> int:
        # One write to a file opened for appending, so that several workers can share it.
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        try:
            os.write(descriptor, line)
            return os.fstat(descriptor).st_size
        finally:
            os.close(descriptor)


def _spellings(peer: str) -> set[str]:
    with contextlib.suppress(CertificateError):
        return {peer, normalize_fingerprint(peer)}
    return {peer}
