"""The state file: what a restart finds, which files are refused, and that nothing grows without bound."""

import contextlib
import gc
import shutil
import sqlite3
import subprocess
import sys

import pytest
from scripted_vtn import DAY, HOUR, MINUTE, REGISTRATION_ID, T0, changes_of, event, follow

from negawatt import schemas as s
from negawatt.schemas import Unit
from negawatt.ven import StateError
from negawatt.ven._runtime import _store


@pytest.fixture
def state(tmp_path):
    return tmp_path / "ven.db"


@pytest.fixture
async def crashed(vtn, state, tmp_path):
    """The files as a power cut leaves them, 20 minutes into the hour, with the VTN out of reach."""
    vtn.poll_interval = MINUTE
    vtn.events = [event()]
    (tmp_path / "live").mkdir()
    running = vtn.ven(state=tmp_path / "live/ven.db")
    follow(running)
    async with running:
        await vtn.clock.advance(20 * MINUTE)
        shutil.copytree(tmp_path / "live", tmp_path, dirs_exist_ok=True)
    vtn.down = True
    vtn.log.clear()
    return state


async def test_field_fault_19_a_restart_applies_the_signal_again_with_no_vtn_and_no_new_registration(
    vtn, crashed
):
    ven, asked = vtn.ven(state=crashed), []
    ven.on_event(asked.append)
    calls, changes = follow(ven), changes_of(ven)
    await vtn.start(ven)
    assert (calls, changes) == ([(20, 1)], ["e1 started"])
    vtn.down = False
    await vtn.clock.advance(HOUR)
    assert (calls, asked) == ([(20, 1), (70, None)], [])
    assert set(vtn.kinds()) == {"RequestEvent", "CreatedEvent", "Poll"}


async def test_an_event_that_ended_while_down_is_released_once_on_start(vtn, crashed):
    await vtn.clock.advance(2 * HOUR)
    for expected in (([(140, None)], ["e1 ended"]), ([], [])):
        ven = vtn.ven(state=crashed)
        heard = follow(ven), changes_of(ven)
        async with ven:
            await vtn.clock.settle()
            assert heard == expected


async def test_changed_details_renew_the_stored_registration(vtn, crashed):
    vtn.down = False
    await vtn.start(vtn.ven(state=crashed, name="renamed"))
    (renewal,) = vtn.got(s.CreatePartyRegistration)
    assert (renewal.ven_name, renewal.registration_id) == ("renamed", REGISTRATION_ID)


async def test_readings_are_not_relabelled_when_a_point_changes_its_unit(vtn, state):
    vtn.requests_telemetry = True
    for unit, value in ((Unit.W, 5000), (Unit.KW, 5)):
        ven = vtn.ven(state=state)
        ven.offer("power", unit=unit, every=MINUTE)
        ven.record("power", [(T0 - value * MINUTE, value)])
        if unit == Unit.W:
            await ven.stop()
    await vtn.start(ven)
    assert [value for _, value, _ in vtn.readings()] == [5]


def run_sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute(statement).fetchall()


async def test_a_file_in_use_is_refused(vtn, state):
    await vtn.start(vtn.ven(state=state))
    with pytest.raises(StateError, match="in use"):
        await vtn.ven(state=state).start()


@pytest.mark.parametrize("cause", ["not a database", "not a VEN's state file", "upgrade Negawatt"])
async def test_a_file_that_is_not_ours_to_read_is_refused_and_left_alone(vtn, state, cause):
    if cause == "not a database":
        state.write_text("a shopping list " * 20)
    elif cause == "not a VEN's state file":
        run_sql(state, "CREATE TABLE invoices (amount)")
    else:
        async with vtn.ven(state=state):
            pass
        run_sql(state, "PRAGMA user_version = 99")
    before = state.read_bytes()
    with pytest.raises(StateError, match=cause):
        await vtn.ven(state=state).start()
    assert state.read_bytes() == before


async def test_a_missing_folder_is_named(vtn, tmp_path):
    with pytest.raises(StateError, match="check its folder"):
        await vtn.ven(state=tmp_path / "missing/ven.db").start()


async def test_a_migration_is_all_or_nothing(vtn, crashed, monkeypatch):
    released, step = _store._MIGRATIONS, "ALTER TABLE readings ADD COLUMN accuracy"
    monkeypatch.setattr(_store, "_MIGRATIONS", (*released, (step, "not SQL")))
    with pytest.raises(StateError):
        await vtn.ven(state=crashed).start()
    monkeypatch.setattr(_store, "_MIGRATIONS", (*released, (step,)))
    async with vtn.ven(state=crashed) as ven:
        assert ven.in_force("SIMPLE").value == 1
    assert run_sql(crashed, "PRAGMA user_version") == [(len(released) + 1,)]


async def test_memory_and_the_file_stay_flat_over_a_month(vtn, state):
    vtn.poll_interval, vtn.requests_telemetry = 6 * HOUR, True
    ven = vtn.ven(state=state, buffer_size=100)
    ven.offer("energy", unit=Unit.KWH, every=15 * MINUTE)
    ven.on_signal("SIMPLE")(lambda level: None)
    counts = []
    for day in range(30):
        midnight = T0 + day * DAY
        vtn.events = [event(f"day {day}", midnight + 5 * MINUTE, 5 * MINUTE)]
        ven.record("energy", [(midnight - DAY + n * 15 * MINUTE, n) for n in range(96)])
        ven.schedule_opt(s.Opt.IN, [s.Period(start=midnight, duration=HOUR)])
        await (ven.start() if day == 0 else vtn.clock.settle())
        vtn.queue.append(vtn.event_list())
        ven.reregister()
        await vtn.clock.advance(15 * MINUTE)
        assert len(vtn.readings()) == 96 and vtn.answers()[-1][0] == f"day {day}"
        vtn.log.clear(), vtn.accepted.clear()
        vtn.clock.step(DAY - 15 * MINUTE)
        if day in (9, 29):
            gc.collect()
            counts.append(len(gc.get_objects()))
    await ven.stop()
    assert counts[1] - counts[0] < 200
    assert run_sql(state, "SELECT count(*) < 15 FROM records UNION SELECT count(*) <= 101 FROM readings") == [
        (1,)
    ]


def test_importing_the_ven_needs_three_libraries():
    code = (
        "import sys, aiohttp, lxml.etree, cryptography.x509;"
        "allowed = {name.partition('.')[0] for name in sys.modules} | sys.stdlib_module_names;"
        "import negawatt.ven; print(*{name.partition('.')[0] for name in sys.modules} - allowed)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["negawatt"]
