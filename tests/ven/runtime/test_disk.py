"""Flash that is full, worn or damaged, and what a power cut may lose."""

import contextlib
import shutil
import sqlite3

import pytest
from reference import ROOT
from scripted_vtn import DAY, HOUR, MINUTE, REGISTRATION_ID, T0, ZERO, event, follow
from small_box import cut_power

from negawatt import schemas as s
from negawatt.schemas import Opt, Unit
from negawatt.ven import StateError


@pytest.fixture(autouse=True)
def telemetry(vtn):
    vtn.poll_interval, vtn.requests_telemetry = MINUTE, True


def metered(vtn, state, points=1, cumulative=False, **settings):
    ven = vtn.ven(state=state, **settings)

    async def read():
        minutes = (vtn.clock.now() - T0) / MINUTE
        return 1000 + minutes**2 / 100 if cumulative else minutes

    for number in range(points):
        unit = Unit.KWH if cumulative else Unit.KW
        ven.report(f"point-{number}", unit=unit, every=MINUTE, cumulative=cumulative)(read)
    return ven


def minutes_received(vtn):
    return sorted({(start - T0) / MINUTE for start, _, _ in vtn.readings()})


async def test_each_commit_is_synced_to_the_disk(vtn, state, disk):
    for _ in ("a new file", "an old one"):
        async with vtn.ven(state=state) as ven:
            ven.schedule_opt(Opt.OUT, [s.Period(start=T0, duration=HOUR)])
            assert disk.connections[0].execute("PRAGMA synchronous").fetchone() == (2,)  # FULL


async def test_a_full_disk_stops_nothing_and_all_is_saved_once_there_is_room(vtn, state, disk):
    vtn.events = [event("first", T0)]
    calls = follow(ven := metered(vtn, state))
    await vtn.start(ven)
    disk.is_full = True
    await vtn.distribute(event("second", T0 + 10 * MINUTE, level=3), event("third", T0 + DAY))
    ven.opt_out("third")
    await vtn.clock.advance_to(T0 + 20 * MINUTE)
    assert calls == [(0, 1), (1, None), (10, 3)]
    assert minutes_received(vtn) == list(range(21))
    assert "disk is full" in ven.health.problems[0]

    disk.is_full, vtn.down = False, True
    await vtn.clock.advance(MINUTE / 2)
    assert not [each for each in ven.health.problems if "disk" in each]
    await cut_power(ven, state)
    ven = await vtn.start(metered(vtn, state))
    assert [(each.event.event_id, each.opt) for each in ven.events] == [
        ("second", Opt.IN),
        ("third", Opt.OUT),
    ]


async def test_a_load_shed_while_the_disk_was_full_is_released_after_a_power_cut(vtn, state, disk):
    follow(ven := vtn.ven(state=state))
    await vtn.start(ven)
    disk.is_full = True
    await vtn.distribute(event(start=T0))
    await cut_power(ven, state)
    vtn.down = True
    calls = follow(ven := vtn.ven(state=state))
    await vtn.start(ven)
    assert calls == [(1, None)]


@pytest.mark.parametrize("released", [False, True])
async def test_it_starts_on_a_full_disk_with_no_file_or_one_that_needs_migrating(vtn, state, disk, released):
    if released:
        shutil.copy(ROOT / "tests/fixtures/0.1.0/ven.sqlite", state)
    disk.is_full, vtn.events = True, [event(start=T0)]
    calls = follow(ven := metered(vtn, state))
    await vtn.start(ven)
    await vtn.clock.advance(3 * MINUTE)
    assert (calls[-1], minutes_received(vtn)) == ((0, 1), [0, 1, 2, 3])
    disk.is_full = False
    await ven.stop()
    assert vtn.ven(state=state).in_force("SIMPLE").value == 1


@pytest.mark.parametrize(("bound", "lost"), [(15 * MINUTE, 8), (5 * MINUTE, 3), (ZERO, 0)])
async def test_a_power_cut_loses_no_more_unsent_readings_than_the_bound(vtn, state, bound, lost):
    ven = await vtn.start(metered(vtn, state, save_readings_every=bound))
    vtn.down = True
    await vtn.clock.advance(23.5 * MINUTE)
    await cut_power(ven, state)
    vtn.down = False
    await vtn.start(metered(vtn, state))
    await vtn.clock.advance(2 * MINUTE)
    missing = set(range(24)) - set(minutes_received(vtn))
    assert len(missing) <= lost + 2 * bool(lost) and all(23.5 - each <= bound / MINUTE for each in missing)


async def test_a_power_cut_rewrites_no_amount_that_the_vtn_has(vtn, state):
    ven = await vtn.start(metered(vtn, state, cumulative=True))
    await vtn.clock.advance(9.5 * MINUTE)
    before = {start: value for start, value, _ in vtn.readings()}
    await cut_power(ven, state)
    await vtn.clock.advance(3 * MINUTE)
    await vtn.start(metered(vtn, state, cumulative=True))
    await vtn.clock.advance(2 * MINUTE)
    after = {start: value for start, value, _ in vtn.readings()}
    assert len(before) == 9 and before.items() <= after.items()
    assert sum(after.values()) == pytest.approx(14**2 / 100)


@pytest.mark.parametrize("cumulative", [False, True])
async def test_five_points_a_minute_write_under_ten_megabytes_a_day(vtn, state, cumulative):
    vtn.events = [event(start=T0 + DAY)]
    await vtn.start(metered(vtn, state, points=5, cumulative=cumulative))
    log = state.with_name("ven.db-wal")
    before = log.stat().st_size
    for minute in range(60):  # as some VTNs do, it repeats its list at every poll
        vtn.queue.append(vtn.event_list(f"list-{minute}"))
        await vtn.clock.advance(MINUTE)
    assert 0 < (log.stat().st_size - before) * 24 < 7e6  # checkpoints write the rest


@pytest.fixture
async def good_file(vtn, state):
    vtn.events = [event(start=T0 + DAY, level=1)]
    async with metered(vtn, state):
        await vtn.clock.advance(30 * MINUTE)
    return state.read_bytes()


async def test_damage_to_any_page_or_record_raises_and_leaves_the_file(vtn, state, good_file):
    erased = [good_file[:n] + b"\xff" * 1024 + good_file[n + 1024 :] for n in range(0, len(good_file), 1024)]
    changed = [
        good_file.replace(*pair)
        for pair in ((b'"ven_id":', b'"ven_id";'), (b"ven-1", b"ven-7"), (b"2031-05-06", b"2031-05-07"))
    ]
    raised = 0
    for data in (*erased, *changed, good_file[: len(good_file) // 2]):
        state.write_bytes(data)
        ven = vtn.ven(state=state)
        try:
            assert ven.events[0].start == T0 + DAY and ven.registration.ven_id == "ven-1"  # a free page
            await ven.stop()
        except StateError as error:
            raised += "is damaged" in str(error)
            assert state.read_bytes() == data
    assert raised >= len(erased) + len(changed) - 1


async def test_damage_to_a_released_file_which_has_no_checksums_raises(vtn, state):
    data = (ROOT / "tests/fixtures/0.1.0/ven.sqlite").read_bytes()
    for pair in ((b'"ven_id":', b'"ven_id";'), (b'"offset"', b'"offsey"'), (b"eventID>", b"eventIE>")):
        state.write_bytes(damaged := data.replace(*pair))
        with pytest.raises(StateError, match="is damaged"):
            await vtn.ven(state=state).start()
        assert state.read_bytes() == damaged


async def test_signals_are_released_before_a_damaged_file_is_reported(vtn, state):
    state.write_bytes(b"\xff" * 8192)
    ven, story = vtn.ven(state=state), []
    ven.on_start(lambda: story.append("start"))
    ven.on_signal("SIMPLE")(story.append)
    ven.on_stop(lambda: story.append("stop"))
    with pytest.raises(StateError, match="replace_damaged_state"):
        await ven.start()
    assert story == ["start", None, "stop"]


async def test_a_second_ven_on_a_file_leaves_the_devices_to_the_first(vtn, state):
    await vtn.start(vtn.ven(state=state))
    calls = follow(second := vtn.ven(state=state, replace_damaged_state=True))
    with pytest.raises(StateError, match="in use"):
        await second.start()
    assert calls == []


async def test_a_damaged_file_can_be_moved_aside_for_a_fresh_start(vtn, state, good_file):
    state.write_bytes(damaged := good_file.replace(b"ven-1", b"ven-7"))
    calls = follow(ven := vtn.ven(state=state, replace_damaged_state=True))
    await vtn.start(ven)
    assert (calls, len(ven.events), ven.registration.registration_id) == ([(30, None)], 1, REGISTRATION_ID)
    assert state.with_name("ven.db.damaged").read_bytes() == damaged


async def test_a_changed_reading_is_never_sent(vtn, state):
    ven = vtn.ven(state=state)
    ven.offer("energy", unit=Unit.KWH, every=MINUTE)
    ven.record("energy", [(T0 - n * MINUTE, n) for n in (3, 2, 1)])
    await ven.stop()
    with contextlib.closing(sqlite3.connect(state, isolation_level=None)) as database:
        database.execute("UPDATE readings SET value = 2e6 WHERE value = 2")
    await vtn.start(ven)
    assert [value for _, value, _ in vtn.readings()] == [3, 1]


async def test_a_file_that_is_damaged_while_in_use_is_replaced_from_memory(vtn, state, disk, good_file):
    ven = await vtn.start(metered(vtn, state, replace_damaged_state=True))
    for statement in ("PRAGMA wal_checkpoint(TRUNCATE)", "PRAGMA shrink_memory"):
        disk.connections[0].execute(statement).fetchall()
    with state.open("r+b") as file:
        file.seek(1024)
        file.write(b"\xff" * len(good_file))
    await vtn.clock.advance(20 * MINUTE)
    assert minutes_received(vtn) == list(range(51)) and ven.health.is_ok
    await ven.stop()
    assert state.with_name("ven.db.damaged").exists() and len(vtn.ven(state=state).events) == 1
