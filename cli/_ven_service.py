"""Keeps `ven run` going as a service: stop signals, renewed certificates, and systemd's watchdog."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..certs import CertificateError, Credentials
from ..ven import Ven

_log = logging.getLogger("negawatt.ven")
_CHECK_S = 2.0

_Held = TypeVar("_Held", Credentials, str)


class CredentialFiles(Generic[_Held]):
    """Renews a VEN's certificate or client secret when its files are replaced, unless they are unusable."""

    def __init__(self, paths: Sequence[Path], load: Callable[[], _Held]) -> None:
        self._paths = paths
        self._load: Callable[[], _Held] = load
        self._seen = self._stamps()
        self.credentials: _Held = load()

    def reload(self, ven: Ven, *, only_if_changed: bool = False) -> None:
        stamps = self._stamps()
        if only_if_changed and stamps == self._seen:
            return
        self._seen = stamps
        kind = "client secret" if isinstance(self.credentials, str) else "certificate"
        try:
            self.credentials = self._load()
        except (CertificateError, ValueError) as error:
            _log.error("keeping the %s in use: %s", kind, error)
        else:
            ven.renew_credentials(self.credentials)
            held = self.credentials
            expiry = "" if isinstance(held, str) else f", which expires on {held.expires:%Y-%m-%d}"
            _log.warning("reloaded the %s%s", kind, expiry)

    def _stamps(self) -> list[tuple[int, ...]]:
        stamps: list[tuple[int, ...]] = []
        for path in self._paths:
            try:
                found = path.stat()
                stamps.append((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
            except OSError:
                stamps.append(())
        return stamps


async def serve(ven: Ven, files: Sequence[CredentialFiles[Any]]) -> None:
    """Run the VEN until SIGINT or SIGTERM. SIGHUP reloads its certificate and its client secret."""
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()

    def reload_files() -> None:
        for each in files:
            each.reload(ven)

    with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
        loop.add_signal_handler(signal.SIGINT, stopping.set)
        loop.add_signal_handler(signal.SIGTERM, stopping.set)
        loop.add_signal_handler(signal.SIGHUP, reload_files)
    async with ven:
        _notify_systemd("READY=1")
        while not stopping.is_set():
            for each in files:
                each.reload(ven, only_if_changed=True)
            # An outage is no reason for a restart, so the watchdog only learns that the loop still turns.
            status = " ".join("; ".join(ven.health.problems).split()) or "running"
            _notify_systemd(f"WATCHDOG=1\nSTATUS={status}")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), _CHECK_S)
        _notify_systemd("STOPPING=1")


def _notify_systemd(message: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
