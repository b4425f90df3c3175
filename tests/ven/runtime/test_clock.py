"""A wall clock that is wrong, and then steps."""

import pytest
from scripted_vtn import DAY, HOUR, MINUTE, SECOND, T0, ZERO, event
from small_box import EPOCH, BoxClock, cut_power

from negawatt import schemas as s
from negawatt.schemas import Opt, Quality, Unit

ERRORS = [EPOCH - T0, -3 * DAY, -7 * MINUTE, 7 * MINUTE, 3 * DAY, 4000 * DAY]


@pytest.fixture(autouse=True)
def telemetry(vtn):
    vtn.poll_interval, vtn.requests_telemetry = MINUTE, True


def box(vtn, error, **settings):
    """A VEN whose power is the true minute, and which uses 1 kWh a minute. It lists (true minute, level)."""
    ven, calls = vtn.ven(clock=BoxClock(vtn.clock, error), **settings), []

    async def minute():
        return (vtn.clock.now() - T0) / MINUTE

    async def total():
        return 500 + await minute()

    async def shed(level):
        calls.append((await minute(), level))

    ven.report("power", unit=Unit.KW, every=MINUTE)(minute)
    ven.report("energy", unit=Unit.KWH, every=MINUTE, cumulative=True)(total)
    ven.on_signal("SIMPLE")(shed)
    return ven, calls


def assert_truly_dated(vtn, minutes):
    power = {(start - T0) / MINUTE: value for start, value, _ in vtn.readings("power")}
    assert all(minute == pytest.approx(value, abs=0.02) for minute, value in power.items())
    assert {int(each) for each in power} >= set(range(minutes))
    energy = {(start - T0) / MINUTE: value for start, value, _ in vtn.readings("energy")}
    assert energy == dict.fromkeys(range(minutes), 1)


@pytest.mark.parametrize("error", ERRORS, ids=str)
async def test_it_goes_by_the_vtns_time_while_its_clock_is_wrong(vtn, error):
    vtn.events = [event(duration=5 * MINUTE)]
    ven, calls = box(vtn, error)
    await vtn.start(ven)
    assert "going by the VTN's time" in ven.health.problems[0]
    assert ven.events[0].start - ven.clock.now() == 10 * MINUTE
    await vtn.clock.advance(12 * MINUTE)
    ven.clock.error = ZERO
    await vtn.clock.advance(8 * MINUTE)
    assert calls == [(10, 1), (15, None)]
    assert {opt for *_, opt in vtn.answers()} == {Opt.IN} and ven.health.is_ok
    assert_truly_dated(vtn, 20)


@pytest.mark.parametrize("tells_time", [True, False])
@pytest.mark.parametrize("error", ERRORS, ids=str)
async def test_what_was_read_and_stored_before_the_step_survives_an_outage(vtn, state, error, tells_time):
    vtn.events, vtn.tells_time = [event(start=T0 + 30 * MINUTE, duration=5 * MINUTE)], tells_time
    async with box(vtn, ZERO, state=state)[0]:
        await vtn.clock.advance(2.5 * MINUTE)
    vtn.down = True
    ven, calls = box(vtn, error, state=state)
    await vtn.start(ven)
    await vtn.clock.advance(10 * MINUTE)
    ven.clock.error = ZERO
    await vtn.clock.advance_to(T0 + 36 * MINUTE)
    assert calls == [(30, 1), (35, None)]
    vtn.down = False
    await vtn.clock.advance(4 * MINUTE)
    assert_truly_dated(vtn, 40)


@pytest.mark.parametrize("error", [EPOCH - T0, -3 * DAY])
async def test_readings_are_held_while_the_clock_is_in_the_past_and_the_vtn_tells_no_time(vtn, state, error):
    vtn.tells_time = False
    async with box(vtn, ZERO, state=state)[0]:
        await vtn.clock.advance(2.5 * MINUTE)
    ven, _ = box(vtn, error, state=state)
    await vtn.start(ven)
    await vtn.clock.advance(10 * MINUTE)
    assert len(vtn.readings("power")) == 3 and "readings are held" in ven.health.problems[0]
    ven.clock.error = ZERO
    await vtn.clock.advance(2.5 * MINUTE)
    assert_truly_dated(vtn, 15)


async def test_amounts_that_are_moved_to_the_nearest_period_are_uncertain_and_add_up(vtn):
    vtn.down = True
    ven, _ = box(vtn, DAY + 20 * SECOND)
    await vtn.start(ven)
    await vtn.clock.advance(5 * MINUTE)
    ven.clock.error, vtn.down = ZERO, False
    ven.reregister()
    await vtn.clock.advance(5 * MINUTE)
    await vtn.send(s.CreateReport(requests=(history("energy"),)))
    energy = sorted({start: (start, *rest) for start, *rest in vtn.readings("energy")}.values())
    assert [start for start, _, _ in energy] == [T0 + n * MINUTE for n in range(1, len(energy) + 1)]
    assert sum(value for _, value, _ in energy) == pytest.approx(len(energy) + 1 / 3)
    assert (energy[0][2], energy[-1][2]) == (Quality.UNCERTAIN, None)


def history(r_id):
    points = (s.RequestedPoint(r_id=r_id),)
    name = f"HISTORY_USAGE/{r_id}"
    return s.ReportRequest(
        report_request_id="all", specifier_id=name, granularity=ZERO, report_every=ZERO, points=points
    )


@pytest.mark.parametrize("error", ERRORS, ids=str)
async def test_a_clock_that_goes_wrong_and_comes_back_in_an_outage_misdates_nothing(vtn, error):
    ven, _ = box(vtn, ZERO)
    await vtn.start(ven)
    vtn.down = True
    for ven.clock.error in (ZERO, error, ZERO):
        await vtn.clock.advance(5 * MINUTE)
    vtn.down = False
    await vtn.clock.advance(5 * MINUTE)
    assert_truly_dated(vtn, 20)


async def test_readings_taken_with_a_right_clock_and_no_vtn_survive_a_power_cut(vtn, state):
    async with box(vtn, ZERO, state=state)[0]:
        await vtn.clock.settle()
    vtn.down = True
    ven = await vtn.start(box(vtn, ZERO, state=state, save_readings_every=ZERO)[0])
    await vtn.clock.advance(5.5 * MINUTE)
    await cut_power(ven, state)
    vtn.down = False
    await vtn.start(box(vtn, ZERO, state=state)[0])
    await vtn.clock.advance(2.5 * MINUTE)
    assert_truly_dated(vtn, 8)


@pytest.mark.parametrize("settings", [{}, {"follow_vtn_time": False}], ids=["no time told", "not followed"])
async def test_no_event_stays_refused_or_declined_once_the_clock_is_set(vtn, settings):
    vtn.tells_time = bool(settings)
    vtn.events = [event("seems over", duration=5 * MINUTE), event("seems near", T0 + 4 * DAY)]
    ven, calls = box(vtn, 3 * DAY, **settings)
    ven.on_event(lambda new: Opt.OUT if ZERO < new.start - ven.clock.now() - HOUR < DAY else Opt.IN)
    await vtn.start(ven)
    assert {each[0]: each[2:] for each in vtn.answers()} == {
        "seems over": (454, Opt.OUT),
        "seems near": (200, Opt.OUT),
    }
    ven.clock.error = ZERO
    await vtn.clock.advance(20 * MINUTE)
    assert set({each[0]: each[2:] for each in vtn.answers()}.values()) == {(200, Opt.IN)}
    assert calls == [(10, 1), (15, None)]


async def test_a_vtn_whose_own_clock_jumps_is_not_followed(vtn):
    vtn.events = [event(duration=5 * MINUTE)]
    ven, calls = box(vtn, ZERO)
    await vtn.start(ven)
    vtn.clock.step(HOUR)
    ven.clock.error = -HOUR
    await vtn.clock.advance(20 * MINUTE)
    assert [level for _, level in calls] == [1, None] and ven.health.is_ok


async def test_a_random_stop_is_not_put_off_by_a_clock_that_is_set_back(vtn):
    vtn.events, vtn.tells_time = [event(start=T0 - HOUR, duration=ZERO, start_after=10 * MINUTE)], False
    ven, calls = box(vtn, 3 * DAY)
    await vtn.start(ven)
    await vtn.distribute()
    ven.clock.error = ZERO
    await vtn.clock.advance(11 * MINUTE)
    assert [level for _, level in calls] == [1, None]
