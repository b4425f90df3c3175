"""Handlers that are sync, slow or faulty, and the order of things at start and stop."""

import asyncio
import threading

from scripted_vtn import HOUR, MINUTE, SECOND, T0, event, follow

from negawatt import schemas as s
from negawatt.schemas import Opt, Quality, Unit
from negawatt.ven import Decline, SimulatedClock


async def test_field_fault_12_a_fault_in_deciding_is_confined_to_its_event(vtn, caplog):
    ven = vtn.ven()

    @ven.on_event
    def first(event):
        if event.event_id == "declines":
            raise Decline(460, "not <now>\a")
        return {"in": Opt.IN, "out": Opt.IN, "silent": None, "nonsense": "maybe"}[event.event_id]

    @ven.on_event
    async def second(event):
        return Opt.OUT if event.event_id == "out" else None

    vtn.events = [event(key) for key in ("in", "out", "silent", "raises", "declines", "nonsense")]
    await vtn.start(ven)
    (message,) = vtn.got(s.CreatedEvent)
    assert {each.event_id: (each.code, each.opt) for each in message.responses} == {
        "in": (200, Opt.IN),
        "out": (200, Opt.OUT),
        "silent": (200, Opt.IN),
        "raises": (469, Opt.OUT),
        "declines": (460, Opt.OUT),
        "nonsense": (469, Opt.OUT),
    }
    assert "not <now> " in [each.description for each in message.responses]
    assert "first failed on event 'raises'" in caplog.text


async def test_field_fault_12_a_slow_decision_delays_no_other_answer_and_counts_when_it_comes(vtn):
    ven = vtn.ven()
    calls = follow(ven)

    @ven.on_event
    async def decide(event):
        if event.event_id == "slow":
            await ven.clock.sleep(MINUTE)

    vtn.events = [event("slow", start=T0), event("quick", start=T0 + HOUR)]
    await vtn.start(ven)
    await vtn.clock.advance(2 * MINUTE)
    assert vtn.answers() == [("quick", 0, 200, Opt.IN), ("slow", 0, 469, Opt.OUT), ("slow", 0, 200, Opt.IN)]
    assert (vtn.times(s.CreatedEvent), calls) == ([1, 10, 60], [(1, 1)])
    assert vtn.times(s.Poll) == list(range(0, 121, 10))


async def test_a_modification_is_not_applied_before_it_is_decided(vtn):
    ven = vtn.ven()
    calls = follow(ven)

    @ven.on_event
    async def decide(event):
        await ven.clock.sleep(5 * SECOND * event.modification_number)
        return Opt.OUT if event.modification_number else Opt.IN

    vtn.events = [event(start=T0)]
    await vtn.start(ven)
    await vtn.distribute(event(start=T0, level=3, modification_number=1))
    await vtn.clock.advance(MINUTE)
    assert calls == [(0, 1), (0.25, None)]


async def test_field_fault_18_a_hung_meter_costs_no_poll_and_one_thread(vtn):
    vtn.clock = SimulatedClock(T0, patience=SECOND)
    vtn.requests_telemetry = True
    ven, freed, entered = vtn.ven(), threading.Event(), []

    @ven.report("power", unit=Unit.KW, every=MINUTE)
    def power():
        entered.append(True)
        freed.wait()

    await vtn.start(ven)
    await vtn.clock.advance(3 * MINUTE)
    assert vtn.times(s.Poll) == list(range(0, 181, 10))
    assert [quality for *_, quality in vtn.readings()] == [Quality.BAD_COMM_FAILURE] * 4
    assert len(entered) == 1
    freed.set()


async def test_a_failed_signal_handler_is_retried_and_a_slow_one_catches_up(vtn):
    ven, flaky, slow = vtn.ven(), [], []
    steady = follow(ven)

    @ven.on_signal("SIMPLE")
    def fails_every_other_time(value):
        flaky.append(value)
        if len(flaky) % 2:
            raise OSError("the relay does not answer")

    @ven.on_signal("SIMPLE")
    async def takes_its_time(value):
        slow.append(value)
        await ven.clock.sleep(150 * SECOND)

    steps = s.Signal.of("SIMPLE", "level", [(MINUTE, level) for level in (1, 2, 3)])
    vtn.events = [event(start=T0, duration=3 * MINUTE, signals=(steps,))]
    await vtn.start(ven)
    await vtn.clock.advance(10 * MINUTE)
    assert steady == [(0, 1), (1, 2), (2, 3), (3, None)]
    assert (flaky, slow) == ([1, 1, 2, 2, 3, 3, None, None], [1, 3, None])


async def test_a_sync_handler_can_use_the_ven_from_its_thread(vtn):
    ven, seen = vtn.ven(), []

    @ven.on_signal("SIMPLE")
    def shed(level):
        if level:
            seen.append((threading.current_thread() is threading.main_thread(), ven.events[0].status))
            ven.opt_out(ven.in_force("SIMPLE").event.event_id)

    vtn.events = [event(start=T0)]
    await vtn.start(ven)
    assert (seen, vtn.answers()[-1]) == ([(False, "active")], ("e1", 0, 200, Opt.OUT))


async def test_a_device_is_started_kept_running_and_released_in_order(vtn):
    story = []

    class Device:
        def attach(self, ven):
            ven.on_start(lambda: story.append("start"))
            ven.on_start(lambda: 1 / 0)
            ven.on_stop(lambda: story.append("stop"))
            ven.on_signal("SIMPLE")(story.append)
            ven.background(self.work)

        async def work(self):
            story.append("work")
            if story.count("work") == 1:
                raise RuntimeError
            try:
                await vtn.clock.sleep(HOUR)
            finally:
                story.append("work ends")

    ven = vtn.ven()
    ven.attach(Device())
    vtn.events = [event(start=T0 + MINUTE)]
    running = vtn.clock.spawn(ven.run())
    await vtn.clock.advance(2 * MINUTE)
    running.cancel()
    await asyncio.wait([running])
    assert story == ["start", "work", "work", 1, "work ends", None, "stop"]
    assert not [task for task in asyncio.all_tasks() if task.get_name() == "negawatt.ven"]
