"""A real PostgreSQL on loopback. `new_database()` gives the URL of an empty database on a shared server."""

import asyncio
import atexit
import contextlib
import functools
import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from ports import free_port


def _programs():
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if found is None:
        pytest.skip("needs initdb, from the system package postgresql")
    return Path(found).resolve().parent


class Postgres:
    """A server of its own, for tests that stop or restart it. Use it as a context manager."""

    def __init__(self, *, fsync=False):
        self._programs = _programs()
        self._fsync = "on" if fsync else "off"
        self._folder = Path(tempfile.mkdtemp(prefix="negawatt-pg-"))
        self._names = itertools.count()
        self._process = None
        self._account = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            user = pwd.getpwnam("nobody")
            os.chown(self._folder, user.pw_uid, user.pw_gid)
            self._account = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        self.port = free_port()
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]
        subprocess.run(
            [self._programs / "initdb", *options, "data"],
            check=True,
            capture_output=True,
            cwd=self._folder,
            **self._account,
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.close()

    def url(self, database="postgres"):
        return f"postgresql://postgres@127.0.0.1:{self.port}/{database}"

    def start(self):
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", f"fsync={self._fsync}"]
        log = self._folder / "log"
        with log.open("ab") as output:
            self._process = subprocess.Popen(
                [self._programs / "postgres", "-D", "data", "-p", str(self.port)]
                + [f"--{setting}" for setting in settings],
                stdout=output,
                stderr=output,
                cwd=self._folder,
                **self._account,
            )
        ready = [
            self._programs / "pg_isready",
            "-q",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-U",
            "postgres",
        ]
        deadline = time.monotonic() + 60
        while subprocess.run(ready, check=False).returncode:
            assert self._process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)

    def stop(self):
        """Stop as in a crash: connections drop, and the next start recovers from the log."""
        if self._process is not None:
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait(60)
            self._process = None

    def close(self):
        self.stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def execute(self, statement):
        import asyncpg

        async def execute():
            connection = await asyncpg.connect(self.url())
            try:
                await connection.execute(statement)
            finally:
                await connection.close()

        with ThreadPoolExecutor(1) as thread:  # the caller may be inside an event loop
            thread.submit(asyncio.run, execute()).result()

    def new_database(self):
        name = f"test_{next(self._names)}"
        self.execute(f"CREATE DATABASE {name}")
        return self.url(name)


@functools.cache
def shared_server():
    server = Postgres()
    atexit.register(server.close)
    server.start()
    return server


def new_database():
    return shared_server().new_database()


def dump(url):
    """Return a database as plain SQL, without the lines that differ from one run or server to the next."""
    command = [_programs() / "pg_dump", "--no-owner", "--no-privileges", url]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines(
        keepends=True
    )
    return "".join(
        line for line in lines if line.strip() and not line.startswith(("--", "\\restrict", "\\unres"))
    )


def restore(path):
    """Return the URL of a new database that holds the dump at `path`."""
    url = new_database()
    command = [_programs() / "psql", "--quiet", "--set=ON_ERROR_STOP=1", f"--file={path}", url]
    subprocess.run(command, check=True, capture_output=True)
    return url


@contextlib.contextmanager
def pgbouncer(url, connections):
    """The URL of a PgBouncer in transaction mode, which has this many connections to the database."""
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if program is None:
        pytest.skip("needs the system package pgbouncer")
    target = urlsplit(url)
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="negawatt-pgbouncer-") as folder:
        os.chmod(folder, 0o755)
        Path(folder, "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={target.port} user=postgres\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = any\npool_mode = transaction\ndefault_pool_size = {connections}\n"
            "server_round_robin = 1\n"
        )
        command = [program, "-q", "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=folder, **shared_server()._account) as process:
            try:
                while True:
                    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                        break
                    assert process.poll() is None
                    time.sleep(0.02)
                yield url.replace(f":{target.port}/", f":{port}/")
            finally:
                process.kill()
