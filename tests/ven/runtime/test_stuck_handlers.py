"""Signal handlers that hang or keep failing."""

import asyncio
import threading

from scripted_vtn import HOUR, MINUTE, SECOND, T0, event, follow

from negawatt import schemas as s
from negawatt.schemas import Opt
from negawatt.ven import SimulatedClock


def hanging(ven, hangs):
    """List each call as (second, level). A call never returns if `hangs(level)`."""
    calls = []

    @ven.on_signal("SIMPLE")
    async def shed(level):
        calls.append((round((ven.clock.now() - T0) / SECOND), level))
        if hangs(level):
            await ven.clock.wait(asyncio.Event())

    return calls


async def test_a_call_that_hangs_is_logged_told_to_the_vtn_and_made_again(vtn, caplog):
    vtn.events, vtn.poll_interval = [event(start=T0)], MINUTE
    ven = vtn.ven(handler_timeout=SECOND)
    calls = hanging(ven, lambda level: len(calls) == 1)
    await vtn.start(ven)
    await vtn.clock.advance(2 * SECOND)
    assert "has not returned from SIMPLE = 1.0" in caplog.text and not ven.health.is_ok
    await vtn.clock.advance(HOUR)
    assert [level for _, level in calls] == [1, 1, None] and calls[1][0] < 30
    assert [each[2:] for each in vtn.answers()] == [(200, Opt.IN), (469, Opt.OUT), (200, Opt.IN)]
    assert ven.health.is_ok and "has not returned" in ven.health.last_error


async def test_the_release_waits_for_no_call_that_is_overdue(vtn):
    vtn.events = [event(start=T0, duration=MINUTE)]
    calls = hanging(ven := vtn.ven(), bool)
    await vtn.start(ven)
    await vtn.clock.advance(2 * MINUTE)
    assert calls == [(0, 1), (60, None)]


async def test_a_release_that_hangs_is_tried_again(vtn):
    vtn.events, vtn.poll_interval = [event(start=T0, duration=MINUTE)], HOUR
    calls = hanging(ven := vtn.ven(), lambda level: len(calls) in (2, 3))
    await vtn.start(ven)
    await vtn.clock.advance(HOUR)
    assert [level for _, level in calls] == [1, None, None, None]


async def test_stopping_releases_past_a_call_that_hangs(vtn):
    vtn.events = [event(start=T0)]
    calls = hanging(ven := vtn.ven(handler_timeout=SECOND / 10), bool)
    await vtn.start(ven)
    await ven.stop()
    assert calls == [(0, 1), (0, None)]


async def test_a_thread_that_switches_the_load_after_its_release_is_undone(vtn):
    vtn.clock = SimulatedClock(T0, patience=SECOND / 2)
    vtn.events = [event(start=T0, duration=MINUTE)]
    ven, freed, relay = vtn.ven(), threading.Event(), []

    @ven.on_signal("SIMPLE")
    def shed(level):
        if level:
            freed.wait()
        relay.append(level)

    await vtn.start(ven)
    await vtn.clock.advance(2 * MINUTE)
    freed.set()
    async with asyncio.timeout(30):
        while len(relay) < 3:
            await asyncio.sleep(0.01)
    assert relay == [None, 1, None]


async def test_one_resource_that_cannot_act_opts_out_alone_until_it_can(vtn):
    vtn.events, vtn.poll_interval = [event(start=T0)], MINUTE
    hvac = follow(ven := vtn.ven(), resource="hvac")

    @ven.on_signal("SIMPLE", resource="pump")
    async def pump(level):
        if vtn.clock.now() < T0 + MINUTE:
            raise OSError("the relay does not answer")

    await vtn.start(ven)
    await vtn.clock.advance(5 * MINUTE)
    assert (hvac, {opt for *_, opt in vtn.answers()}) == ([(0, 1)], {Opt.IN})
    opts = [(each.opt, each.target.resource_ids) for each in vtn.got(s.CreateOpt)]
    assert opts == [(Opt.OUT, ("pump",)), (Opt.IN, ("pump",))]
