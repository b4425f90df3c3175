"""The two VTNs as child processes: on one core, while the load comes from another."""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

_CORES = sorted(os.sched_getaffinity(0))
LOAD_CORE = _CORES[0]
TOKEN = "a-token-for-the-benchmark"
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class BenchmarkFailed(Exception):
    """A reply was wrong, or what was stored is not what was acknowledged."""


def on_load_core(command):
    return ["taskset", "-c", str(LOAD_CORE), *map(str, command)]


def fetch_json(url, body=None, headers=()):
    try:
        with _opener.open(urllib.request.Request(url, body, dict(headers))) as reply:
            return json.load(reply)
    except urllib.error.HTTPError as error:
        raise BenchmarkFailed(f"{url}: HTTP {error.code}, {error.read()[:1000]}") from None


def memory_mb(pid, field="VmRSS"):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


class Server:
    """A child whose first line of output is JSON with its `url`."""

    def __init__(self, name, *arguments, pinned=True):
        self.name = name
        self._log = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed on exit)
        self.process = subprocess.Popen(
            [*["taskset", "-c", str(_CORES[-1])] * pinned, sys.executable, *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            env=os.environ | {"NEGAWATT_API_TOKEN": TOKEN},
        )

    def __enter__(self):
        self.ready = self._next_line()
        self.url = self.ready["url"]
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()
        self._log.close()

    def _next_line(self):
        if not (line := self.process.stdout.readline()):
            raise BenchmarkFailed(f"{self.name} ended:\n{self.log()}")
        return json.loads(line)

    def tell(self, order):
        """Send a line of JSON to its standard input, and return the line that answers it."""
        print(json.dumps(order), file=self.process.stdin, flush=True)
        return self._next_line()

    def api(self, path, body=None):
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
        content = None if body is None else json.dumps(body).encode()
        return fetch_json(f"{self.ready['api_url']}/api/v1{path}", content, headers)

    def log(self):
        self._log.seek(0)
        return self._log.read()[-3000:]

    def cpu(self):
        """Its CPU seconds so far, in all threads."""
        return time.clock_gettime((~self.process.pid << 3) | 2)  # as clock_getcpuclockid(3) makes the clock

    def cpu_when_quiet(self):
        """Its CPU seconds, once it has finished what it had put off."""
        earlier, quiet = self.cpu(), 0
        while quiet < 3:
            time.sleep(0.1)
            now = self.cpu()
            earlier, quiet = now, quiet + 1 if now - earlier < 0.005 else 0
        return earlier


class Ours(Server):
    """`negawatt vtn serve` with its default settings, so with the trading system and the operator API."""

    def __init__(self, database, certs=None, flags=(), *, pinned=True):
        security = ["--certs", certs] if certs else ["--insecure-http"]
        flags = ["--db", database, "--port", 0, "--api-port", 0, "--json", *security, *flags]
        super().__init__("Negawatt", "-m", "negawatt", "vtn", "serve", *flags, pinned=pinned)
        self.database = database

    def add_event(self, event_id, ven_ids):
        signal = {"name": "SIMPLE", "type": "level", "intervals": [{"duration": "PT1H", "value": 1}]}
        start = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
        targets = {"everyone": True} if ven_ids is None else {"ven_ids": ven_ids}
        self.api("/events", {"event_id": event_id, "targets": targets, "start": start, "signals": [signal]})


class Peer(Server):
    def __init__(self, vens, certs=None):
        super().__init__("openleadr", Path(__file__).with_name("peer.py"), vens, *([certs] if certs else []))

    def add_event(self, event_id, ven_ids):
        self.tell({"event_id": event_id, "ven_ids": ven_ids})

    def readings_seen(self):
        return self.tell({})["readings"]
