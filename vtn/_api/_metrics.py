"""A node's figures, as Prometheus metrics. No label holds a name or an ID that a peer chose."""

import itertools
import time
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ... import __version__
from ...schemas import Profile
from .._model._states import RegistrationState
from .._model._timings import BUCKET_SECONDS, Timings
from .._vtn import Vtn


def registry(vtn: Vtn, api_statuses: Mapping[int, int]) -> CollectorRegistry:
    metrics = CollectorRegistry()
    ProcessCollector(registry=metrics)
    metrics.register(_NodeCollector(vtn, api_statuses))
    return metrics


def _family(name: str, meaning: str, value: float | Mapping[Any, float], label: str = "") -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    if not isinstance(value, Mapping):
        return kind(f"negawatt_{name}", meaning, value)
    family = kind(f"negawatt_{name}", meaning, labels=[label])
    for key, each in value.items():
        family.add_metric([str(key)], each)
    return family


def _histogram(name: str, meaning: str, timings: Mapping[str, Timings], label: str) -> Metric:
    histogram = HistogramMetricFamily(f"negawatt_{name}", meaning, labels=[label])
    bounds = [*map(str, BUCKET_SECONDS), "+Inf"]
    for key, each in timings.items():
        histogram.add_metric(
            [key], list(zip(bounds, itertools.accumulate(each.counts), strict=True)), each.seconds
        )
    return histogram


class _NodeCollector(Collector):
    def __init__(self, vtn: Vtn, api_statuses: Mapping[int, int]) -> None:
        self._vtn = vtn
        self._api_statuses = api_statuses

    def collect(self) -> Iterator[Metric]:
        yield _family("build_info", "The version that is running.", {__version__: 1}, "version")
        yield from self._traffic()
        yield from self._rest_traffic()
        yield from self._state()
        yield from self._database()

    def _traffic(self) -> Iterator[Metric]:
        stats, endpoint, rest = self._vtn._request_stats, self._vtn._endpoint, self._vtn._rest
        timings = {f"oadr{kind.__name__}": each for kind, each in stats.timings.items()}
        yield _histogram("message_seconds", "From a decoded message to its reply.", timings, "type")
        yield _family("rejections_total", "Replies with an OpenADR error code.", stats.rejections, "code")
        yield _family(
            "readings_total",
            "Readings acknowledged, with repeats.",
            stats.readings + (rest.reports.readings if rest else 0),
        )
        statuses = {200: 0, 503: 0} | dict(endpoint.statuses)
        yield _family("failed_handshakes_total", "TLS handshakes that failed.", statuses.pop(0, 0))
        yield _family("http_responses_total", "HTTP responses to VENs.", statuses, "status")
        yield _family("api_responses_total", "Responses under /api.", self._api_statuses, "status")
        yield _family("requests_in_flight", "VENs' HTTP requests being handled.", endpoint.in_flight)
        yield _family("connections", "Open connections from VENs.", endpoint.connections)

    def _rest_traffic(self) -> Iterator[Metric]:
        if (rest := self._vtn._rest) is None:
            return
        statuses = {200: 0, 503: 0} | dict(rest.application.statuses)
        timings = rest.application.timings
        yield _histogram(
            "rest_request_seconds", "From an OpenADR 3 request to its reply.", timings, "operation"
        )
        yield _family("rest_failed_handshakes_total", "TLS handshakes that failed there.", statuses.pop(0, 0))
        yield _family("rest_responses_total", "Responses of the OpenADR 3 API.", statuses, "status")
        calls = {"delivered": rest.webhooks.sent, "failed": rest.webhooks.failed}
        yield _family("rest_webhook_calls_total", "OpenADR 3 webhook calls.", calls, "result")

    def _state(self) -> Iterator[Metric]:
        node, leases = self._vtn._node, self._vtn._leases
        census = node.ven_cache.census
        states = dict.fromkeys((each.value for each in RegistrationState), 0)
        for (state, _), count in census.items():
            states[state.value] += count
        yield _family("vens", "VENs in the database.", states, "state")
        profiles = {each.value: census[RegistrationState.REGISTERED, each] for each in Profile}
        yield _family("registered_vens", "Registered VENs by version of OpenADR.", profiles, "profile")
        yield _family(
            "events", "Events to come, running, or ended within the hour.", len(node.event_cache.by_id)
        )
        yield _family(
            "lease_held",
            "1 on the node that does this work, or its count of shards.",
            leases.counts(),
            "name",
        )
        if credentials := self._vtn.credentials:
            expires = min(each.expires for each in (credentials, credentials.alternate) if each)
            yield _family(
                "certificate_expiry_timestamp_seconds", "When our certificate expires.", expires.timestamp()
            )

    def _database(self) -> Iterator[Metric]:
        node = self._vtn._node
        database, stats = node.database, node.database._stats
        age = time.monotonic() - node.current_at
        yield _family("database_lag_seconds", "The age of this node's view of the database.", age)
        yield _family(
            "database_waiting", "Writes that wait for their turn.", sum(map(len, database._write_queues()))
        )
        yield _family("database_commits_total", "Write transactions committed.", stats.commits)
        yield _family(
            "database_write_seconds_total", "Time spent in them, or waiting to begin.", stats.seconds
        )
        yield _family("database_failures_total", "Transactions lost to an outage.", stats.failures, "kind")
        waited = database._engine.lock_wait_seconds if database._engine else 0
        yield _family("database_lock_wait_seconds_total", "Time spent waiting for the write lock.", waited)
        lag = max(node.loop_lags, default=0)
        yield _family("event_loop_lag_seconds", "The longest recent stall of the event loop.", lag)
