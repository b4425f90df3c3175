"""What an embedder leans on: its health, a tester with no server, and a blocking wrapper."""

import asyncio
import signal
import sys

import pytest
from scripted_vtn import HOUR, MINUTE, SECOND, T0, event, refusal

from negawatt import schemas as s
from negawatt.schemas import Opt, Signal, Unit
from negawatt.ven import Answer, Decline, Reading, SimulatedClock, StateError, Ven, VenTester, VenThread


async def test_health_tells_the_last_contact_and_the_last_error(vtn):
    ven = vtn.ven()
    assert (ven.health.last_contact, ven.health.last_error, ven.health.is_ok) == (None, None, False)
    await vtn.start(ven)
    await vtn.clock.advance(MINUTE)
    assert (ven.health.last_contact, ven.health.is_ok) == (T0 + MINUTE, True)
    vtn.down = True
    await vtn.clock.advance(10 * SECOND)
    health = ven.health
    assert (health.last_contact, health.last_error_at) == (T0 + MINUTE, T0 + 70 * SECOND)
    assert "HTTP 503" in health.last_error and not health.is_ok
    vtn.down = False
    await vtn.clock.advance(MINUTE)
    assert ven.health.is_ok and ven.health.last_error == health.last_error


async def test_a_vtn_that_answers_but_refuses_is_not_healthy(vtn):
    vtn.script[s.CreatePartyRegistration].append(refusal(463, "not enrolled"))
    ven = await vtn.start(vtn.ven())
    assert ven.health.problems == ("could not register with the VTN: 463 not enrolled",)
    vtn.script[s.Poll].extend([refusal(500, "broken")] * 50)
    await vtn.clock.advance(MINUTE)
    assert ["broken" in each for each in ven.health.problems] == [True]


@pytest.mark.parametrize("clock", [None, SimulatedClock(T0)], ids=["real time", "simulated"])
async def test_a_tester_hands_a_ven_events_with_no_server(state, clock):
    ven, levels = Ven("https://vtn.invalid", name="shop", state=state, clock=clock), []
    ven.on_signal("SIMPLE")(levels.append)

    @ven.on_event
    def at_most_four_hours(event):
        if event.duration > 4 * HOUR:
            raise Decline(469, "too long")

    async with VenTester(ven) as tester:
        assert await tester.send_signals([Signal.simple(2, HOUR)], event_id="peak") == Answer(Opt.IN)
        assert levels == [2]
        await tester.send_signals([Signal.simple(3, HOUR)], event_id="peak")
        assert await tester.send_signals([Signal.simple(1, 5 * HOUR)]) == Answer(Opt.OUT, 469, "too long")
        assert (await tester.send_signals([Signal.of("x-odd", "level", [(HOUR, 1)])])).code == 460
        await tester.cancel("peak")
        assert levels == [2, 3, None]
    assert not state.exists()


async def test_a_tester_shows_readings_and_later_opts():
    ven = Ven("https://vtn.invalid", name="shop", clock=SimulatedClock(T0))
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: 7)
    async with VenTester(ven) as tester:
        await tester.send(event())
        ven.opt_out("e1")
        await ven.clock.advance(MINUTE)
        assert tester.answer("e1") == Answer(Opt.OUT)
        assert tester.readings("power") == {T0: Reading(7), T0 + MINUTE: Reading(7)}


async def test_a_program_with_no_event_loop_runs_a_ven_on_a_thread(vtn):
    vtn.events, vtn.tells_time, levels = [event(start=T0.replace(year=2020), duration=0 * HOUR)], False, []

    def program():
        ven = Ven(vtn.url, name="shop", insecure_http=True)
        ven.on_signal("SIMPLE")(levels.append)
        with VenThread(ven) as thread:
            assert thread.wait_registered(30 * SECOND).ven_id == "ven-1"
            thread.flush(30 * SECOND)
            assert ven.in_force("SIMPLE").value == 1
            vtn.down = True
            ven.schedule_opt(Opt.OUT, [s.Period(start=T0, duration=HOUR)])
            with pytest.raises(TimeoutError):
                thread.flush(SECOND / 10)
        with pytest.raises(RuntimeError, match="start it first"):
            thread.flush()

    await asyncio.to_thread(program)
    assert levels == [1, None]


def test_a_thread_that_cannot_start_raises_and_ends(tmp_path):
    thread = VenThread(Ven("https://vtn.invalid", name="shop", state=tmp_path / "missing/ven.db"))
    for _ in range(2):
        with pytest.raises(StateError):
            thread.start()


async def test_run_forever_releases_on_sigterm(vtn, tmp_path):
    vtn.events = [event(start=T0)]
    program = f"""
from negawatt.ven import Ven
ven = Ven({vtn.url!r}, name="shop", insecure_http=True)
ven.on_signal("SIMPLE")(lambda level: print(level, flush=True))
ven.run_forever()"""
    ven = await asyncio.create_subprocess_exec(sys.executable, "-c", program, cwd=tmp_path, stdout=-1)
    try:
        first = await asyncio.wait_for(ven.stdout.readline(), 60)
    finally:
        ven.send_signal(signal.SIGTERM)
    assert (first, await ven.stdout.read(), await ven.wait()) == (b"1.0\n", b"None\n", 0)
