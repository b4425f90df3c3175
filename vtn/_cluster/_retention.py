"""Keeps partitions ready for new readings, and deletes old readings and events in small transactions."""

import asyncio
from datetime import datetime, timedelta
from functools import partial

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from .._model._runs import end_of_day
from .._model._time import to_micros
from .._store import _documents, _events, _partitions, _reading_numbers, _reading_writes, _readings
from .._store._database import Database
from .._store._partitions import Month
from .._store._reading_writes import Expiry
from ._leases import Leases
from ._replica import Node

_EVERY = timedelta(hours=1)
_GRACE = timedelta(minutes=5)  # for followers of `readings_since` to see a late reading before it goes
_POINTS_AT_ONCE = 200
_READINGS_AT_ONCE = 2000  # rows
_EVENTS_AT_ONCE = 200
# A large month that has partly expired waits to be dropped whole, unless that would keep it much longer.
_LARGE_PARTITION_BYTES = 64 * 2**20
_LONG_RETENTION = timedelta(days=90)


async def prepare_partitions(node: Node) -> None:
    """Make this month's partition and the next. Until that succeeds, readings go into `readings_other`."""
    month = Month.of(node.clock.now())
    months = {month, month.following}
    try:
        if not months <= (await node.database.read(_partitions.partition_sizes, snapshot=False)).keys():
            await node.database.write_unlocked(partial(_partitions.add_partitions, months=months))
    except (DatabaseUnavailable, sa.exc.DBAPIError) as fault:
        log.warning(
            "cannot add a partition for readings, and will try again: %s", getattr(fault, "orig", fault)
        )


async def keep_partitions_ready(node: Node) -> None:
    while True:
        await asyncio.sleep(_EVERY.total_seconds())
        await prepare_partitions(node)


async def expire_old_data(
    node: Node, leases: Leases, keep_readings: timedelta | None, keep_events: timedelta | None
) -> None:
    """Sweep every hour, on the node that holds the lease."""
    clock = node.clock
    started_at, started = clock.now(), clock.monotonic()
    while True:
        try:
            newest = (await node.database.read(_reading_numbers.read_horizon, snapshot=False)).final
            await clock.sleep(_GRACE)
            if await leases.hold("vtn.retention"):
                # A clock that jumps ahead must not delete what is still young.
                now = min(clock.now(), started_at + timedelta(seconds=clock.monotonic() - started))
                if keep_events is not None:
                    await _delete_events(node.database, now - keep_events)
                if keep_readings is not None:
                    await _delete_readings(node.database, now - keep_readings, keep_readings, newest)
        except DatabaseUnavailable as fault:
            log.warning("old data stays for another hour: %s", fault)
        except Exception:
            log.exception("old data stays for another hour")
        await clock.sleep(_EVERY - _GRACE)


async def _delete_events(database: Database, cutoff: datetime) -> None:
    await database.write(partial(_documents.remove_ended_events, before=cutoff))
    count = 0
    while deleted := await database.write(
        partial(_events.delete_ended, before=cutoff, limit=_EVENTS_AT_ONCE)
    ):
        count += deleted
    if count:
        log.info("deleted %d events that ended before %s", count, cutoff, extra={"events": count})


async def _delete_readings(database: Database, cutoff: datetime, keep: timedelta, newest: int) -> None:
    micros = to_micros(cutoff)
    end = end_of_day(micros)
    if database._is_postgres:
        for month, size in sorted((await database.read(_partitions.partition_sizes)).items()):
            is_gone = month.following.start <= micros and await _drop(database, month, newest)
            if (
                not is_gone
                and month.start < end
                and size > _LARGE_PARTITION_BYTES
                and keep >= _LONG_RETENTION
            ):
                end = month.start
    expiry = Expiry(micros, end, newest, _READINGS_AT_ONCE)
    after = count = 0
    while keys := await database.read(
        partial(_readings.point_keys_after, after=after, limit=_POINTS_AT_ONCE)
    ):
        while expired := await database.read(partial(_reading_writes.find_expired, keys=keys, expiry=expiry)):
            touched = list({run.point for run in expired})
            count += await database.write_unlocked(
                partial(_reading_writes.delete_expired, keys=touched, expiry=expiry)
            )
        after = keys[-1]
    if count:
        log.info("deleted %d readings from before %s", count, cutoff, extra={"readings": count})


async def _drop(database: Database, month: Month, newest: int) -> bool:
    try:
        is_dropped = await database.write_unlocked(
            partial(_partitions.drop_partition, month=month, newest=newest)
        )
    except sa.exc.DBAPIError as error:  # such as a backup that is reading the table
        log.warning("%s stays for another hour: %s", month.table, error.orig)
        return False
    if is_dropped:
        log.info("dropped the partition %s", month.table)
    return is_dropped
