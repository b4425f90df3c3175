"""`--workers N`: a parent that holds the ports, and replaces any worker that dies. Each worker is a node."""

import itertools
import logging
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path

from ._assembly import Addresses, Server, WorkerResources
from ._config import ServerConfig
from ._event_loop import run

_log = logging.getLogger("negawatt.vtn")

_BACKLOG = 4096
_STOP_SECONDS = 40
_FIRST_DELAY_SECONDS = 0.5
_LONGEST_DELAY_SECONDS = 30


@dataclass(slots=True)
class _Worker:
    resources: WorkerResources
    process: BaseProcess | None = None
    reports: Connection | None = None
    start_at: float = 0.0
    delay: float = _FIRST_DELAY_SECONDS
    addresses: Addresses | None = None


class Supervisor:
    def __init__(self, config: ServerConfig, token: str) -> None:
        if not hasattr(os, "fork"):
            raise ValueError("--workers needs a POSIX system; run several servers on one database instead")
        Server(config, token)  # a wrong setting is reported once, from here
        self._config, self._token = config, token
        self._workers: list[_Worker] = []
        self._is_stopping = self._is_announced = False

    def run(self, on_ready: Callable[[Addresses], None]) -> None:
        config = self._config
        ports = _listen(config.host, config.port, config.workers)
        (api_port,) = _listen(config.api_host or config.host, config.api_port, 1)
        rest_ports = (
            [] if config.rest_port is None else _listen(config.host, config.rest_port, config.workers)
        )
        self._sockets = {api_port, *ports, *rest_ports}
        # The workers watch the reading end, which ends when this process does, however that happens.
        self._parent_pipe, self._parent_end = os.pipe()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop_soon)
        signal.signal(signal.SIGHUP, self._forward_signal)
        with tempfile.TemporaryDirectory(prefix="negawatt-metrics-") as folder:
            self._workers = [
                _Worker(WorkerResources(number, port, api_port, rest_port, Path(folder), self._parent_pipe))
                for number, (port, rest_port) in enumerate(itertools.zip_longest(ports, rest_ports))
            ]
            try:
                while not self._is_stopping:
                    self._supervise_once()
                    if not self._is_announced and all(worker.addresses for worker in self._workers):
                        assert self._workers[0].addresses is not None
                        self._is_announced = True
                        on_ready(self._workers[0].addresses)
            finally:
                self._stop()

    def _supervise_once(self) -> None:
        for worker in self._workers:
            if worker.process is None and time.monotonic() >= worker.start_at:
                self._start(worker)
        readable = wait([worker.reports for worker in self._workers if worker.reports], timeout=0.2)
        for worker in self._workers:
            if worker.reports is not None and worker.reports in readable:
                try:
                    self._take_report(worker, worker.reports.recv())
                except EOFError:
                    self._reap(worker)

    def _start(self, worker: _Worker) -> None:
        context = multiprocessing.get_context("fork")  # safe, as this process has no thread and no loop
        worker.reports, to_parent = context.Pipe(duplex=False)
        process = context.Process(target=self._work, args=(worker.resources, to_parent))
        process.start()
        worker.process = process
        to_parent.close()

    def _work(self, resources: WorkerResources, to_parent: Connection) -> None:
        self._workers = []
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.close(self._parent_end)
        for other in self._sockets - {resources.port, resources.api_port, resources.rest_port}:
            other.close()
        try:
            run(Server(self._config, self._token, resources).run(to_parent.send))
        except ValueError as error:
            to_parent.send(str(error))
            sys.exit(2)
        except ModuleNotFoundError as error:
            to_parent.send(error.with_traceback(None))
            sys.exit(2)
        except Exception:
            _log.exception("worker %d failed", resources.number)
            sys.exit(1)

    def _take_report(self, worker: _Worker, report: Addresses | str | ModuleNotFoundError) -> None:
        if isinstance(report, Addresses):
            worker.addresses, worker.delay = report, _FIRST_DELAY_SECONDS
            facts = {"worker": worker.resources.number, "worker_pid": worker.process and worker.process.pid}
            _log.info("worker %(worker)d is ready, as process %(worker_pid)d", facts, extra=facts)
        elif self._is_announced:
            _log.error("worker %d cannot start: %s", worker.resources.number, report)
        else:
            raise ValueError(report) if isinstance(report, str) else report

    def _reap(self, worker: _Worker) -> None:
        assert worker.process is not None and worker.reports is not None
        worker.process.join()
        worker.reports.close()
        number, code = worker.resources.number, worker.process.exitcode or 0
        how = f"on signal {-code}" if code < 0 else f"with code {code}"
        worker.process = worker.reports = None
        if self._is_stopping:
            return
        if not self._is_announced:
            raise ValueError(f"worker {number} ended {how} while starting")
        _log.error("worker %d ended %s; starting another", number, how, extra={"worker": number})
        worker.start_at = time.monotonic() + worker.delay
        worker.delay = min(2 * worker.delay, _LONGEST_DELAY_SECONDS)

    def _stop_soon(self, *_: object) -> None:
        self._is_stopping = True

    def _forward_signal(self, number: int, _: object) -> None:
        for worker in self._workers:
            if worker.process is not None and worker.process.is_alive() and worker.process.pid:
                os.kill(worker.process.pid, number)

    def _stop(self) -> None:
        for each in self._sockets:
            each.close()
        processes = [worker.process for worker in self._workers if worker.process is not None]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + _STOP_SECONDS
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            if process.is_alive():
                _log.error("a worker did not stop within %d seconds; killing it", _STOP_SECONDS)
                process.kill()
                process.join()


def _listen(host: str, port: int, count: int) -> list[socket.socket]:
    """Linux deals connections evenly among sockets on one port. Elsewhere the workers share a socket."""
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        both = host == "::" and socket.has_dualstack_ipv6()
        alone = socket.create_server(address, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
        if count == 1 or sys.platform != "linux":
            return [alone] * count
        with alone:  # it has shown that no other server is there, with which the port would be shared
            address = alone.getsockname()
        return [
            socket.create_server(
                address, family=family, backlog=_BACKLOG, dualstack_ipv6=both, reuse_port=True
            )
            for _ in range(count)
        ]
    except OSError as error:
        raise ValueError(
            f"cannot listen: {error}; choose another --host, --port, --api-port or --rest-port"
        ) from None
