"""Readings on their way into the store and out of it, whatever protocol brought them."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from ...schemas import Code, ControlState, DataPoint, LoadControlState, ResourceStatus
from .._errors import Rejected
from .._handlers import in_turns
from .._model._reports import Sample
from .._model._runs import Run, pack_samples
from .._model._time import MICROSECOND
from .._model._ven_cache import StoredVen
from .._records import ReadingBatch, ReadingRun
from .._store import _reading_numbers, _reading_writes, _readings
from .._store._reading_writes import Submission
from .._store._readings import Found, PointNames
from ._replica import Node

_WAITS_FOR_WRITERS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.3, 0.5)  # seconds


class NewReadings:
    """The readings of one message from a VEN. `add` each report's samples, and then `store` them."""

    __slots__ = ("_names", "_runs", "_ven")

    def __init__(self, ven: StoredVen) -> None:
        self._ven = ven
        self._runs: list[Run] = []
        self._names: dict[int, tuple[str, str]] = {}

    def add(self, samples: Iterable[Sample], keys: Mapping[str, Sequence[int]], specifier_id: str) -> None:
        """`keys` has the point and the quantity of each rID, as `_store._reports.point_keys` gives them."""
        by_r_id: dict[str, list[Sample]] = {}
        for sample in samples:
            by_r_id.setdefault(sample[0], []).append(sample)
        for r_id, of_point in by_r_id.items():
            point, quantity = keys[r_id]
            self._names[point] = specifier_id, r_id
            self._runs += pack_samples(of_point, point, quantity)

    def add_runs(self, runs: list[Run], specifier_id: str, r_id: str) -> None:
        """Add one point's readings that are already packed."""
        self._names[runs[0].point] = specifier_id, r_id
        self._runs += runs

    async def store(
        self, node: Node, write: Callable[[Submission], Awaitable[list[Run] | None]] | None = None
    ) -> None:
        """Store them durably, and tell the handlers of what is new. Raises Rejected if the VEN is gone.

        `write` takes the place of `_reading_writes.store`, for a caller that has more to put in that commit.
        """
        if not self._runs and write is None:
            return
        ven, handlers = self._ven, node.handlers
        if handlers.readings:  # first, so that nothing can fail between the commit and the handlers' call
            await _load_quantities(node, self._runs)
        write = write or partial(node.database._write_each, _reading_writes.store)
        kept = await write(Submission(ven.id, self._runs))
        if kept is None:
            raise Rejected(Code.NOT_REGISTERED, "this VEN has just been removed")
        if kept:
            handlers.call_readings_stored()
        if kept and handlers.readings:
            kept.sort(key=lambda run: run.sequence)
            found = [(run, PointNames(ven.id, ven.ven_id, *self._names[run.point])) for run in kept]
            readings = [reading for run in await describe_runs(node, found) for reading in run.readings()]
            handlers.notify(handlers.readings, readings, ven.ven_id)


async def read_since(
    node: Node, after: int, limit: int, shards: Collection[int] | None = None, shard_count: int = 1
) -> ReadingBatch:
    """Return what was stored after this number, up to where nothing can turn up later.

    That includes all that was acknowledged before the call, unless a slower writer is a second behind it.
    """
    read = partial(node.database.read, snapshot=False)
    newest, final = await read(_reading_numbers.read_horizon)
    for wait in _WAITS_FOR_WRITERS:
        if max(final, after) >= newest:
            break
        await asyncio.sleep(wait)
        final = (await read(_reading_numbers.read_horizon)).final
    if final <= after:
        return ReadingBatch(runs=(), sequence=after, more=after < newest)
    found = await read(
        partial(
            _readings.since, after=after, final=final, limit=limit, shards=shards, shard_count=shard_count
        )
    )
    is_full = sum(run.size for run, _ in found) == limit
    sequence = found[-1][0].sequence if is_full else final
    return ReadingBatch(
        runs=tuple(await describe_runs(node, found)), sequence=sequence, more=sequence < newest
    )


async def describe_runs(node: Node, found: Sequence[Found]) -> list[ReadingRun]:
    """Turn stored runs into public ones, with their names and units."""
    await _load_quantities(node, (run for run, _ in found))
    return [_describe(run, names, node.quantities[run.quantity]) async for run, names in in_turns(found)]


async def _load_quantities(node: Node, runs: Iterable[Run]) -> None:
    if unknown := {run.quantity for run in runs}.difference(node.quantities):
        node.quantities.update(await node.database._read_each(_readings.load_quantities, unknown))


def _describe(run: Run, names: PointNames, meaning: DataPoint) -> ReadingRun:
    details = json.loads(run.details) if run.details else {}
    return ReadingRun(
        ven_id=names.ven_id,
        specifier_id=names.specifier_id,
        r_id=names.r_id,
        starts=run.starts(),
        values=run.values(),
        duration=None if run.duration is None else run.duration * MICROSECOND,
        unit=meaning.unit,
        report_type=meaning.report_type,
        reading_type=meaning.reading_type,
        quality=run.quality,
        status=_status(details["status"]) if "status" in details else None,
        confidence=details.get("confidence"),
        accuracy=details.get("accuracy"),
        feed=details.get("feed"),
        first_sequence=run.first_sequence,
        is_correction=bool(run.is_correction),
        shard_key=names.ven,
    )


def _status(stored: dict[str, Any]) -> ResourceStatus:
    controls = {
        name: ControlState(**state) for name, state in (stored["load_control"] or {}).items() if state
    }
    return ResourceStatus(
        online=stored["online"],
        manual_override=stored["manual_override"],
        load_control=LoadControlState(**controls) or None,
    )
