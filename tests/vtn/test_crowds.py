"""A VTN that is behind with its writes turns newcomers away, and serves the VENs that it has."""

import asyncio
import threading

import pytest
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
