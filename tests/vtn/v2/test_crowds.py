"""Many writes at once: they share commits, and a VTN that is behind turns newcomers away."""

import asyncio
import threading

import pytest
from sqlalchemy.exc import IntegrityError
from vtn_rig import eventually

from negawatt.transport import TransportError


async def test_registration_waits_until_the_backlog_has_gone(rig):
    vtn = await rig.vtn()
    known, newcomer = await rig.joined(vtn), await rig.enrolled(vtn, "newcomer")
    assert await known.is_quiet()
    begun, release = threading.Event(), threading.Event()
    backlog = [asyncio.create_task(vtn.database.write(lambda _: (begun.set(), release.wait(60))))]
    try:
        await eventually(begun.is_set)
        backlog += [asyncio.create_task(vtn.database.write(lambda _: None)) for _ in range(500)]
        with pytest.raises(TransportError) as refused:
            await newcomer.register()
        assert await known.is_quiet()
    finally:
        release.set()
    assert refused.value.status == 503 and refused.value.retry_after
    await asyncio.gather(*backlog)
    assert (await newcomer.register()).outcome.ok


async def test_a_write_that_fails_spoils_none_that_share_its_commit(any_rig):
    database = (await any_rig.vtn()).database
    await database.write(lambda c: c.exec_driver_sql("CREATE TABLE numbers (n INTEGER PRIMARY KEY)"))

    def adding(*numbers):
        return database.write(
            lambda c: [c.exec_driver_sql(f"INSERT INTO numbers VALUES ({n})") for n in numbers]
        )

    results = await asyncio.gather(adding(1), adding(2, 1), adding(3), return_exceptions=True)
    assert [isinstance(each, IntegrityError) for each in results] == [False, True, False]
    stored = await database.read(lambda c: c.exec_driver_sql("SELECT n FROM numbers").scalars().all())
    assert sorted(stored) == [1, 3]
