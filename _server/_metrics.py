"""Shares metrics among workers through a folder, since a scrape reaches only one of them."""

import asyncio
import contextlib
from collections.abc import Iterable
from pathlib import Path

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

_SHARE_SECONDS = 2


class SharedMetrics(Collector):
    """All workers' metrics, labelled by worker and not summed, so a restart resets only one's counters."""

    def __init__(self, own: CollectorRegistry, folder: Path, worker: int) -> None:
        self._own = own
        self._file = folder / f"{worker}.prom"
        self.registry = CollectorRegistry()
        self.registry.register(self)

    async def keep_sharing(self) -> None:
        while True:
            self._share()
            await asyncio.sleep(_SHARE_SECONDS)

    def collect(self) -> Iterable[Metric]:
        texts = {self._file.stem: self._share()}  # first, so that no later scrape shows older figures
        for file in sorted(self._file.parent.glob("*.prom")):
            with contextlib.suppress(OSError):
                texts.setdefault(file.stem, file.read_text())
        merged: dict[str, Metric] = {}
        for worker, text in texts.items():
            for family in text_string_to_metric_families(text):
                whole = merged.setdefault(family.name, Metric(family.name, family.documentation, family.type))
                for sample in family.samples:
                    whole.add_sample(sample.name, {**sample.labels, "worker": worker}, sample.value)
        return merged.values()

    def _share(self) -> str:
        text, draft = generate_latest(self._own).decode(), self._file.with_suffix(".draft")
        with contextlib.suppress(OSError):  # a full disk must not stop the worker
            draft.write_text(text)
            draft.replace(self._file)
        return text
