"""Readings in bulk: SQLite takes them in statements of several sizes, and handlers are told from memory."""

import asyncio
import dataclasses

import pytest
from vtn_rig import MINUTE, T0, data, offer


async def test_handlers_are_told_exactly_what_is_stored(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    told = []
    vtn.on_readings(told.extend)
    (request,) = await ven.offer()
    values = [n / 7 for n in range(1024 + 256 + 64 + 16 + 4 + 3)]
    await ven.deliver(data(request, values, duration=MINUTE, confidence=50))
    await any_rig.clock.settle()
    assert [each.value for each in told] == values
    assert told == await vtn.readings_since()
    with pytest.raises(dataclasses.FrozenInstanceError):
        told[0].value = 1


async def test_a_repeat_that_shares_a_commit_with_its_original_is_told_once(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    told = []
    vtn.on_readings(told.extend)
    (request,) = await ven.offer()
    await asyncio.gather(*(ven.deliver(data(request, [1.0, 2.0, 3.0, 4.0])) for _ in range(8)))
    await any_rig.clock.settle()
    assert len(told) == 4 and told == await vtn.readings_since()


async def test_concurrent_queries_each_get_their_own_point_and_period(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    r_ids = [f"point-{n}" for n in range(205)]
    (request,) = await ven.offer(offer("usage", r_ids))
    await ven.deliver(*(data(request, [n, n + 0.25, n + 0.5], r_id=r_id) for n, r_id in enumerate(r_ids)))
    period = {"start": T0 + MINUTE, "end": T0 + 2 * MINUTE}
    pages = await asyncio.gather(*(vtn.readings("ven", r_id=r_id, **period) for r_id in r_ids[:20]))
    assert [[each.value for each in page] for page in pages] == [[n + 0.25] for n in range(20)]
    assert [each.value for each in await vtn.readings("ven", **period)] == [n + 0.25 for n in range(205)]
