"""A simulated year of power cuts, clock steps, full disks, stuck buses and outages.

What each relay should be doing is worked out here from plain tuples, with none of the VEN's code.
"""

import asyncio
import logging
import math
import random
from collections import Counter
from datetime import timedelta
from typing import NamedTuple

import pytest
from scripted_vtn import DAY, HOUR, MINUTE, SECOND, T0, ZERO, event
from small_box import EPOCH, BoxClock, cut_power

from negawatt import schemas as s

RELAYS = ("heater", "pump")
RECOVERY = 7 * MINUTE  # the longest back-off of a signal handler, and the VEN's look at the clock


class Order(NamedTuple):
    name: str
    version: int
    start: object
    levels: tuple  # one for each half hour
    priority: int
    relays: tuple

    @property
    def end(self):
        return self.start + len(self.levels) * 30 * MINUTE


def level_called_for(orders, relay, now):
    running = [each for each in orders if relay in each.relays and each.start <= now < each.end]
    winner = min(running, key=lambda each: (each.priority, each.start, each.name), default=None)
    return winner and winner.levels[(now - winner.start) // (30 * MINUTE)]


def total_kwh(moment):
    hours = (moment - T0) / HOUR
    return 90_000 + 10 * hours + 20 * math.sin(hours / 4)


class World:
    def __init__(self, vtn, state, disk, seed):
        self.vtn, self.state, self.disk, self.rng = vtn, state, disk, random.Random(seed)
        self.clock = BoxClock(vtn.clock)
        # An idle VEN looks at its clock each minute, which would be most of the year's work.
        self.clock.wait = lambda event, time=None: vtn.clock.wait(
            event, 6 * MINUTE if time == MINUTE else time
        )
        self.ven = None
        self.orders = []
        self.heard = (
            self.saved
        ) = []  # the last list that the VEN was sent, and the last that reached its disk
        self.relays = dict.fromkeys(RELAYS)
        self.bus_fault = None
        self.ends = {}  # of the faults that are on
        self.trusted_from = T0
        self.counts = Counter()
        vtn.poll_interval, vtn.requests_telemetry = 2 * HOUR, True
        answer, self.has_news = vtn._answer, False

        def answer_and_note(message):
            if isinstance(message, s.RequestEvent) or (isinstance(message, s.Poll) and self.has_news):
                self.heard, self.has_news = list(self.orders), False
                self.saved = self.saved if disk.is_full else self.heard
                vtn.events = [self.as_event(each) for each in self.orders]
                return vtn.event_list()
            return answer(message)

        vtn._answer = answer_and_note

    @staticmethod
    def as_event(order):
        signal = s.Signal.of("SIMPLE", "level", [(30 * MINUTE, level) for level in order.levels])
        return event(
            order.name,
            order.start,
            order.end - order.start,
            signals=(signal,),
            modification_number=order.version,
            priority=order.priority,
            target=s.Target(resource_ids=order.relays),
        )

    async def power_on(self):
        settings = {"handler_timeout": SECOND / 2, "longest_backoff": HOUR, "seed": self.rng.random()}
        self.ven = ven = self.vtn.ven(state=self.state, clock=self.clock, **settings)
        for relay in RELAYS:

            async def switch(level, relay=relay):
                if self.ven is not ven:  # it has no power
                    return
                fault = self.bus_fault
                if fault == "fails":
                    raise OSError("the bus does not answer")
                if fault != "hangs before switching":
                    self.relays[relay] = level
                if fault:
                    await self.clock.wait(asyncio.Event())

            ven.on_signal("SIMPLE", resource=relay)(switch)

        @ven.report("energy", unit=s.Unit.KWH, every=HOUR, cumulative=True)
        async def register():
            return 0 if self.rng.random() < 0.01 else total_kwh(self.vtn.clock.now())

        await ven.start()

    async def begin(self, fault):
        rng = self.rng
        if fault == "power cut":
            ven, self.ven, self.heard = self.ven, None, self.saved
            await cut_power(ven, self.state)
            if rng.random() < 0.3 and "wrong clock" not in self.ends:  # its battery is flat
                self.ends["wrong clock"] = self.ends[fault] + self.some_time()
                await self.begin("wrong clock")
        elif fault == "wrong clock":
            since_1970 = self.vtn.clock.now() - EPOCH
            self.clock.error = rng.choice([-since_1970, -self.some_time(), self.some_time(), 400 * DAY])
        elif fault == "full disk":
            self.disk.is_full = True
        elif fault == "stuck bus":
            self.bus_fault = rng.choice(["fails", "hangs before switching", "hangs after switching"])
        else:
            self.vtn.down = True
        self.counts[fault] += 1

    async def end(self, fault):
        if fault == "power cut":
            await self.power_on()
        elif fault == "wrong clock":
            self.clock.error, self.trusted_from = ZERO, self.vtn.clock.now() + RECOVERY
        elif fault == "full disk":
            self.disk.is_full = False
            await self.vtn.clock.advance(MINUTE)
            self.saved = self.heard
        elif fault == "stuck bus":
            self.bus_fault, self.trusted_from = None, self.vtn.clock.now() + RECOVERY
        else:
            self.vtn.down = False

    def some_time(self):
        """From two minutes to two days."""
        return timedelta(seconds=round(120 * 1440 ** self.rng.random()))

    def change_orders(self, now):
        rng, self.has_news = self.rng, True
        self.orders = [each for each in self.orders if each.end > now]
        levels = tuple(rng.choices([1, 2, 3], k=rng.randint(1, 6)))
        if self.orders and rng.random() < 0.4:
            old = self.orders.pop(rng.randrange(len(self.orders)))
            if rng.random() < 0.6:
                self.orders.append(old._replace(version=old.version + 1, levels=levels + old.levels))
            return
        self.counts["event"] += 1
        start = now.replace(second=0) + rng.choice([rng.randint(0, 240), rng.randint(0, 2000)]) * MINUTE
        relays = rng.choice([RELAYS, RELAYS[:1], RELAYS[1:]])
        self.orders.append(Order(f"e{self.counts['event']}", 0, start, levels, rng.randint(1, 3), relays))

    def check(self, now):
        if self.ven and not self.clock.error and not self.bus_fault and now >= self.trusted_from:
            wanted = {relay: level_called_for(self.heard, relay, now) for relay in RELAYS}
            assert self.relays == wanted, (now, self.ends, self.heard)
            self.counts["check"] += 1
            self.counts["check of a shed load"] += any(wanted.values())

    async def live(self, span):
        clock, rng = self.vtn.clock, self.rng
        await self.power_on()
        while (now := clock.now()) < T0 + span:
            steps = (each.start + n * 30 * MINUTE for each in self.heard for n in range(len(each.levels) + 1))
            moments = [*steps, self.trusted_from, now + rng.randint(1, 14_400) * SECOND]
            now = max(min(*(each for each in moments if each > now), *self.ends.values(), T0 + span), now)
            await clock.advance_to(now)
            self.check(now)
            for fault in [fault for fault, end in self.ends.items() if end <= now]:
                del self.ends[fault]
                await self.end(fault)
            for fault in ("power cut", "wrong clock", "full disk", "stuck bus", "outage"):
                if fault not in self.ends and rng.random() < 0.02:
                    self.ends[fault] = clock.now() + self.some_time()
                    await self.begin(fault)
            if rng.random() < 0.15:
                self.change_orders(clock.now())
            self.vtn.log.clear()
            await clock.settle()
            self.check(clock.now())


@pytest.mark.parametrize(("days", "seed"), [(4, 1), pytest.param(365, 2031, marks=pytest.mark.long)])
async def test_each_relay_is_as_its_events_call_for_whenever_the_clock_and_the_bus_work(
    vtn, state, disk, monkeypatch, days, seed
):
    only_crashes = [lambda record: "starts again" in record.msg]
    monkeypatch.setattr(logging.getLogger("negawatt.ven"), "filters", only_crashes)
    world = World(vtn, state, disk, seed)
    await world.live(days * DAY)
    counts = world.counts
    assert counts["check of a shed load"] > days
    assert (
        min(counts[each] for each in ("power cut", "wrong clock", "full disk", "stuck bus", "outage"))
        >= days // 6
    )

    latest = {start: (value, quality) for start, value, quality in vtn.readings()}
    exact = {start: value for start, (value, quality) in latest.items() if quality is None}
    wrong = {
        start: value
        for start, value in exact.items()
        if not T0 <= start < vtn.clock.now() or abs(total_kwh(start + HOUR) - total_kwh(start) - value) > 1.6
    }
    assert not wrong and len(exact) > 0.6 * 24 * days
