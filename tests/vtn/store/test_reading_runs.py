"""Readings are stored as runs. What comes out must be what a dictionary of single readings would give."""

import random
from dataclasses import replace
from datetime import timedelta

import pytest
from vtn_rig import HOUR, MINUTE, SECOND, T0, data, offer

from negawatt import schemas as s

DAY = 24 * HOUR
MIDNIGHT = T0.replace(hour=0) + DAY


def report(request, readings):
    """From (rID, start, value, quality) in any order."""
    intervals = tuple(
        s.Interval(start=start, payloads=(s.ReportValue(r_id=r_id, value=value, quality=quality),))
        for r_id, start, value, quality in readings
    )
    return replace(data(request, [0]), start=intervals[0].start, intervals=intervals)


def facts(readings):
    return [(each.r_id, each.start, each.value, each.quality) for each in readings]


async def everything_since(vtn, sequence, limit):
    found = []
    while more := await vtn.readings_since(found[-1].sequence if found else sequence, limit=limit):
        assert len(more) <= limit
        found += more
    return found


async def test_random_overlapping_reports_give_what_a_dictionary_gives(any_rig):
    vtn, dice = await any_rig.vtn(), random.Random(4)
    ven, told = await any_rig.joined(vtn), []
    vtn.on_readings(told.extend)
    (request,) = await ven.offer(offer(r_ids=["a", "b"]))
    expected, numbers, cursor = {}, {}, 0
    for _ in range(40):
        first, step = (
            MIDNIGHT + dice.randint(-40, 10) * MINUTE,
            dice.choice([MINUTE, 2 * MINUTE, 30 * SECOND]),
        )
        sent = [
            (
                r_id,
                first + n * step,
                dice.choice([1.0, 1.0, 1.0, 2.0]),
                dice.choice([None] * 9 + [s.Quality.BAD]),
            )
            for n in range(dice.choice([1, 3, 12, 150]))
            for r_id in dice.choice(["a", "ab", "ab"])
        ]
        dice.shuffle(sent)
        assert (await ven.deliver(report(request, sent))).outcome.ok
        changed = {each for each in sent if expected.get(each[:2]) != each}
        corrected = {each[:2] for each in changed} & expected.keys()
        expected |= {each[:2]: each for each in sent}

        batch = await vtn.follow_readings(cursor)
        new = await everything_since(vtn, cursor, limit=50)
        await any_rig.clock.settle()
        assert len(new) == len(changed) and set(facts(new)) == changed
        assert new == told == [each for run in batch.runs for each in run.readings()]
        flagged = [each for run in batch.runs if run.is_correction for each in facts(run.readings())]
        assert {each[:2] for each in flagged} == corrected
        numbers |= {(each.r_id, each.start): each.sequence for each in new}
        cursor = batch.sequence
        told.clear()

    in_order = sorted(expected.values())
    feed = await everything_since(vtn, 0, limit=7)
    assert [(each.r_id, each.start) for each in feed] == sorted(numbers, key=numbers.get)
    assert [each.sequence for each in feed] == sorted(numbers.values())
    pages = [await vtn.readings("ven", limit=37)]
    while pages[-1].next:
        pages.append(await vtn.readings("ven", limit=37, cursor=pages[-1].next))
    assert facts(each for page in pages for each in page) == in_order
    assert facts(await vtn.latest_readings("ven")) == [max(e for e in in_order if e[0] == r) for r in "ab"]
    periods = [sorted(MIDNIGHT + dice.randint(-50, 200) * 30 * SECOND for _ in "12") for _ in range(15)]
    found = await vtn.reading_runs(
        [("nobody", "a", T0, MIDNIGHT), *(("ven", "b", *each) for each in periods)]
    )
    assert found[0] == []
    for (start, end), runs in zip(periods, found[1:], strict=True):
        wanted = [each for each in in_order if each[0] == "b" and start <= each[1] < end]
        assert facts(each for run in runs for each in run.readings()) == wanted
        assert facts(await vtn.readings("ven", r_id="b", start=start, end=end)) == wanted


async def test_odd_times_and_long_runs_survive(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    (request,) = await ven.offer()
    times = [T0.replace(year=1969), *(T0 + n * SECOND + timedelta(milliseconds=n % 7) for n in range(300))]
    sent = [("power", start, float(n), None) for n, start in enumerate([*times, T0.replace(year=9000)])]
    await ven.deliver(report(request, sent))
    await ven.deliver(report(request, [("power", T0 - HOUR, -1.0, None)]))
    found = await vtn.readings_since()
    assert facts(found[:-1]) == sent and len({each.sequence for each in found}) == len(found)


async def test_shards_divide_the_feed_and_an_empty_one_still_moves_on(any_rig):
    vtn, cues = await any_rig.vtn(), []
    vtn.on_readings_stored(lambda: cues.append(1))
    for n in range(3):
        ven = await any_rig.joined(vtn, f"ven{n}")
        (request,) = await ven.offer()
        for _ in range(2):
            await ven.deliver(data(request, [n, n]))
    assert len(cues) == 3
    whole = await vtn.follow_readings()
    for shard in range(5):
        part = await vtn.follow_readings(shards=[shard], shard_count=5)
        assert part.runs == tuple(run for run in whole.runs if run.shard_key % 5 == shard)
        assert (part.sequence, part.more) == (whole.sequence, False)
    assert len({run.shard_key % 5 for run in whole.runs}) == 3
    assert (await vtn.follow_readings(limit=3)).more
    with pytest.raises(ValueError, match="below shard_count"):
        await vtn.follow_readings(shards=[5], shard_count=5)


async def test_a_removed_vens_report_does_not_become_another_vens(any_rig, monkeypatch):
    """SQLite gives the next VEN the same key for its point, and a node may not yet know of the removal."""
    monkeypatch.setattr("negawatt.vtn._cluster._replica._FOLLOW_SECONDS", 600)
    monkeypatch.setattr("negawatt.vtn._cluster._replica._FRESH_SECONDS", 600)
    behind, ahead = await any_rig.vtn(), await any_rig.vtn()
    gone = await any_rig.joined(behind, "gone")
    (request,) = await gone.offer()
    for value in (1, 2):
        await gone.deliver(data(request, [value]))
    await ahead.remove_ven("gone")
    await (await any_rig.joined(ahead, "next")).offer()
    assert not (await gone.deliver(data(request, [3]))).outcome.ok
    assert await ahead.readings_since() == []


async def test_a_reading_of_an_hourly_report_takes_under_40_bytes(any_rig):
    vtn, r_ids, hours = await any_rig.vtn(), [f"p{n}" for n in range(25)], 48
    ven = await any_rig.joined(vtn)
    (request,) = await ven.offer(offer(r_ids=r_ids))
    sizes = {
        "sqlite": "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
        "postgresql": "SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree('readings')",
    }

    def size(connection):
        return connection.exec_driver_sql(sizes[connection.dialect.name]).scalar()

    before = await vtn.database.read(size)
    for hour in range(hours):
        reports = [
            data(request, range(12), start=T0 + hour * HOUR, duration=MINUTE, r_id=each) for each in r_ids
        ]
        await ven.deliver(*reports)
    assert 8 < (await vtn.database.read(size) - before) / (hours * len(r_ids) * 12) < 40
