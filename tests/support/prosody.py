"""A real Prosody on loopback, run with the configuration in examples/."""

import atexit
import functools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pki
from ports import free_port
from reference import ROOT, system_program

from negawatt.transport import XmppAccount


class Prosody:
    """`with Prosody() as server`; `stop` and `start` keep the port. `component`: the VTN is a subdomain."""

    def __init__(self, *, component=False):
        self._program = system_program("prosody")
        self._secret = "a test's secret" if component else None
        self.folder = Path(tempfile.mkdtemp(prefix="negawatt-prosody-"))
        self._process = None
        self.port, self._component_port = free_port(), free_port()
        own = pki.ven("xmpp")
        examples = ROOT / "examples"
        for file in (
            examples / "prosody.cfg.lua",
            examples / "mod_auth_openadr.lua",
            own.cert,
            own.key,
            own.ca,
        ):
            shutil.copy(file, self.folder)
        self._user = "nobody" if os.geteuid() == 0 else None  # Prosody will not run as root
        if self._user:
            for path in (self.folder, *self.folder.iterdir()):
                shutil.chown(path, self._user)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def account(self, name="ven", **settings):
        """For the holder of `pki.ven(name)`."""
        return XmppAccount(f"{name}@localhost/client", host="127.0.0.1", port=self.port, **settings)

    def vtn_account(self, **settings):
        """For the holder of `pki.vtn()`."""
        if self._secret:
            settings = {"component_secret": self._secret, **settings}
            return XmppAccount("vtn.localhost", host="127.0.0.1", port=self._component_port, **settings)
        return XmppAccount("vtn@localhost/openadr", host="127.0.0.1", port=self.port, **settings)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def start(self):
        settings = {"PATH": os.environ["PATH"], "OPENADR_CERTS": self.folder, "OPENADR_PORT": self.port}
        if self._secret:
            settings |= {
                "OPENADR_COMPONENT_SECRET": self._secret,
                "OPENADR_COMPONENT_PORT": self._component_port,
            }
        with (self.folder / "log").open("w") as log:
            self._process = subprocess.Popen(
                [self._program, "-F", "--config", self.folder / "prosody.cfg.lua"],
                env={name: str(value) for name, value in settings.items()},
                cwd=self.folder,
                user=self._user,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        deadline = time.monotonic() + 60
        for port in (self.port, self._component_port) if self._secret else (self.port,):
            while not _listening(port):
                if self._process.poll() is not None or time.monotonic() > deadline:
                    self.stop()
                    raise RuntimeError(f"Prosody did not start:\n{self.log}")
                time.sleep(0.02)

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()


@functools.cache
def shared():
    """One server for the whole run. It forgets a client as soon as that disconnects."""
    server = Prosody()
    atexit.register(server.__exit__)
    return server.__enter__()


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
