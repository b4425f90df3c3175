"""`negawatt vtn serve` as a real process, and a load that remembers what it was told is stored."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import sys
from collections import Counter
from datetime import UTC, datetime

import aiohttp
from prometheus_client.parser import text_string_to_metric_families
from vtn_rig import HOUR, MINUTE, T0, data, eventually

from negawatt import schemas as s
from negawatt.transport import TransportError
from negawatt.vtn import Vtn

TOKEN = "the-operator-token"
OPEN = ("--insecure-http", "--open-enrollment", "--rate-limit", 0)
TALKATIVE = ("--log-format", "json", "-v")

_numbers = itertools.count()


async def fetch(url, method="GET", body=None):
    """The status, and the JSON or the text."""
    headers = {"Authorization": f"Bearer {TOKEN}"}
    async with aiohttp.request(method, url, json=body, headers=headers) as reply:
        return reply.status, await reply.json() if "json" in reply.content_type else await reply.text()


async def metric(api_url, name, /, **labels):
    """The values of the samples that have these labels."""
    status, text = await fetch(f"{api_url}/metrics")
    assert status == 200
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return [each.value for each in samples if each.name == name and labels.items() <= each.labels.items()]


class ServerProcess:
    """Use as `async with`. Each `start` takes new ports, and `url` follows."""

    def __init__(self, folder, *flags, environment=()):
        self._flags = [str(flag) for flag in ("--host", "127.0.0.1", "--port", 0, "--api-port", 0, *flags)]
        self._log = folder / f"server-{next(_numbers)}.log"
        inherited = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        self._environment = (
            inherited | {"NEGAWATT_API_TOKEN": TOKEN, "TMPDIR": str(folder)} | dict(environment)
        )
        self.process = None

    async def __aenter__(self):
        try:
            await self.start()
        except BaseException:
            await self.kill()
            raise
        return self

    async def __aexit__(self, *_):
        await self.kill()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def entries(self):
        """The log, with `--log-format json`."""
        return [json.loads(line) for line in self.log.split("\n")[:-1]]

    @property
    def workers(self):
        """The process ID of each, from the log; it needs `-v` too."""
        return {entry["worker"]: entry["worker_pid"] for entry in self.entries if "worker_pid" in entry}

    async def launch(self):
        with self._log.open("ab") as log:
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "negawatt", "vtn", "serve", "--json", *self._flags),
                stdout=asyncio.subprocess.PIPE,
                stderr=log,
                env=self._environment,
                start_new_session=True,
            )

    async def start(self):
        await self.launch()
        line = await asyncio.wait_for(self.process.stdout.readline(), 120)
        assert line, self.log
        ready = json.loads(line)
        self.url, self.api_url = ready["url"], ready["api_url"]

    async def ended(self):
        """The exit code, once its workers have gone too: they hold its standard output open."""
        await asyncio.wait_for(self.process.communicate(), 60)
        return self.process.returncode

    async def kill(self):
        if self.process.returncode is None or not self.process.stdout.at_eof():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        await self.ended()

    async def call(self, method, path, body=None):
        status, reply = await fetch(f"{self.api_url}/api/v1{path}", method, body)
        assert status < 300, reply
        return reply


class Load:
    """VENs that report and answer an event as fast as they can, each message to the next of `nodes`.

    Nothing that failed is sent again, since a retry would hide a loss.
    """

    def __init__(self, rig, *nodes, vens=8):
        self._rig, self._nodes = rig, itertools.cycle(nodes)
        self._devices = [rig.device(nodes[0], f"ven{n}") for n in range(vens)]
        self._tasks, self._is_running = [], True
        self.acknowledged, self.doubtful = [], []  # reports, each as its readings
        self.answers = {}  # by VEN: the last one acknowledged, and any in doubt since
        self.failures = Counter()  # by HTTP status; None for no reply

    async def __aenter__(self):
        async with Vtn(self._rig.db, port=None) as store:
            start = datetime.now(UTC) + HOUR
            record = await store.create_event(start=start, signals=[s.Signal.simple(1, HOUR)], everyone=True)
        self._event = record.event
        await asyncio.gather(*(device.join() for device in self._devices))
        await asyncio.gather(*(eventually(device.events) for device in self._devices))
        for device, (request,) in zip(
            self._devices, await asyncio.gather(*(each.offer() for each in self._devices)), strict=True
        ):
            self._tasks.append(asyncio.create_task(self._run(device, request)))
        await self.progress()
        return self

    async def __aexit__(self, *_):
        self._is_running = False
        await asyncio.gather(*self._tasks)

    async def progress(self, reports=40):
        wanted = len(self.acknowledged) + reports
        await eventually(lambda: len(self.acknowledged) >= wanted or any(task.done() for task in self._tasks))
        for task in self._tasks:
            assert not task.done(), task.exception()

    async def _run(self, device, request):
        for n in itertools.takewhile(lambda _: self._is_running, itertools.count()):
            values = [3 * n + 0.5, 3 * n + 1.5, 3 * n + 2.5]
            readings = {(device.ven_id, T0 + int(value) * MINUTE, value) for value in values}
            is_stored = await self._send(
                device, device.deliver(data(request, values, start=T0 + 3 * n * MINUTE))
            )
            (self.acknowledged if is_stored else self.doubtful).append(readings)
            if n % 3 == 0:
                opt = s.Opt.OUT if n % 2 else s.Opt.IN
                response = s.EventResponse(event_id=self._event.event_id, modification_number=0, opt=opt)
                if await self._send(device, device.ask(s.CreatedEvent, responses=(response,))):
                    self.answers[device.ven_id] = set()
                self.answers.setdefault(device.ven_id, {None}).add(opt)

    async def _send(self, device, exchange):
        device.vtn = next(self._nodes)
        try:
            reply = await exchange
        except TransportError as error:
            assert error.retryable and error.status in (None, 503), error
            assert error.status is None or error.retry_after
            self.failures[error.status] += 1
            await asyncio.sleep(0.1)
            return False
        assert reply.outcome.ok, reply
        return True

    async def assert_all_stored(self):
        async with Vtn(self._rig.db, port=None) as store:
            stored = await stored_readings(store)
            answers = {each.ven_id: each.opt for each in await store.event_responses(self._event.event_id)}
        acknowledged = set().union(*self.acknowledged)
        assert len(acknowledged - stored) == 0, "acknowledged readings were lost"
        arrived = [report for report in self.doubtful if report & stored]
        assert stored == acknowledged.union(*arrived), "a report is stored in part, or was never sent"
        assert all(answers[ven_id] in opts for ven_id, opts in self.answers.items())
        print(f"{len(acknowledged)} acknowledged, {len(stored)} stored, failures {dict(self.failures)}")


async def stored_readings(vtn):
    """From the change feed, which must show each once."""
    found = []
    while more := await vtn.readings_since(found[-1].sequence if found else 0):
        found += more
    readings = {(each.ven_id, each.start, each.value) for each in found}
    assert len(readings) == len(found) == len({each.sequence for each in found})
    return readings
