"""Seeded random days on a network that loses requests and replies: afterwards the two sides must agree."""

import contextlib
import os
import random

import pytest
from fleet_rig import WAYS, WAYS_3, Fleet, follow, minutes
from vtn_rig import HOUR, MINUTE, SECOND, ZERO, event

from negawatt.schemas import Opt, Period, Profile, Signal, Unit
from negawatt.transport import HttpClient, TransportError, XmppLink
from negawatt.transport._json_client import JsonClient
from negawatt.vtn import Conflict

SEEDS = range(int(os.environ.get("NEGAWATT_SEEDS", 2)))


class Day:
    def __init__(self, fleet, seed):
        self.fleet, self.rng, self.is_2b = fleet, random.Random(seed), fleet.profile is Profile.B
        self.has_reports = fleet.profile is not Profile.A
        self.loss = 0.25
        self.events, self.schedules, self.recorded = [], [], {}

    def lossy(self, send):
        async def sometimes(*arguments, **options):
            luck = self.rng.random()
            reply = None if luck < self.loss / 2 else await send(*arguments, **options)
            if luck < self.loss:
                raise TransportError("lost", retryable=True)
            return reply

        return sometimes

    async def start_ven(self):
        self.ven = self.fleet.build(resources=["chiller", "pump"])
        self.calls = follow(self.ven)
        if self.has_reports:
            self.ven.offer("energy", unit=Unit.KWH, every=MINUTE)
        await self.fleet.start(self.ven)

    async def restart_ven(self):
        await self.ven.stop()
        await self.start_ven()

    async def restart_vtn(self):
        await self.fleet.start_vtn()

    async def create(self):
        start = self.fleet.clock.now() + self.rng.choice([ZERO, 2 * MINUTE, HOUR])
        created = await event(self.fleet.vtn, start, signals=self._signals(), priority=len(self.events) + 1)
        self.events.append(created.event_id)

    async def modify(self):
        with contextlib.suppress(Conflict):
            await self.fleet.vtn.modify_event(self.rng.choice(self.events), signals=self._signals())

    async def cancel(self):
        with contextlib.suppress(Conflict):
            await self.fleet.vtn.cancel_event(self.rng.choice(self.events))

    async def retarget(self):
        with contextlib.suppress(Conflict):
            target = self.rng.choice(["shop", "mill"])
            await self.fleet.vtn.modify_event(self.rng.choice(self.events), ven_ids=[target])

    async def opt(self):
        if self.ven.events:
            choose = self.rng.choice([self.ven.opt_in, self.ven.opt_out])
            resources = self.rng.choice([[], ["chiller"], ["pump"]]) if self.has_reports else []
            choose(self.rng.choice(self.ven.events).event.event_id, resources=resources)

    async def schedule(self):
        if self.schedules and self.rng.random() < 0.5:
            self.ven.cancel_opt(self.schedules.pop())
        else:
            window = Period(start=self.fleet.clock.now() + 100 * HOUR, duration=100 * HOUR)
            self.schedules = [self.ven.schedule_opt(Opt.OUT, [window])]

    async def record(self):
        start = self.fleet.clock.now().replace(second=0, microsecond=0) - self.rng.randint(1, 5) * MINUTE
        self.recorded[minutes(start)] = value = self.rng.randint(0, 999)
        self.ven.record("energy", {start: value})

    async def renew(self):
        with contextlib.suppress(Conflict):
            await self.fleet.vtn.request_reregistration("shop")

    async def expel(self):
        await self.fleet.vtn.cancel_registration("shop")

    def _signals(self):
        return [Signal.simple(self.rng.randint(1, 3), self.rng.choice([ZERO, 3 * MINUTE, 2 * HOUR]))]


@pytest.fixture(params=[*WAYS, *WAYS_3])
async def any_fleet(request, tmp_path):
    async with Fleet(request.param, tmp_path) as fleet:
        await fleet.start_vtn()
        yield fleet


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_two_sides_agree_once_the_network_recovers(any_fleet, seed, monkeypatch):
    fleet, day = any_fleet, Day(any_fleet, seed)
    for transport in (HttpClient, XmppLink):
        monkeypatch.setattr(transport, "send", day.lossy(transport.send))
    monkeypatch.setattr(JsonClient, "_exchange", day.lossy(JsonClient._exchange))  # tokens too
    await fleet.enroll(resources=["chiller", "pump"])
    await fleet.vtn.enroll("mill", ven_id="mill")
    await day.start_ven()
    await day.create()
    steps = [day.create, day.modify, day.opt] * 3 + [
        day.cancel,
        day.retarget,
        day.retarget,
        day.restart_ven,
        day.restart_vtn,
    ]
    if day.is_2b:
        steps += [day.record] * 4 + [day.schedule, day.schedule, day.renew, day.expel]
    elif day.has_reports:
        steps += [day.record] * 4
    for step in day.rng.choices(steps, k=25):
        print(minutes(fleet.clock.now()), step.__name__)
        await step()
        await fleet.clock.advance(day.rng.choice([0, 0, 1, 20, 120]) * SECOND)
    day.loss = 0
    await fleet.clock.advance(12 * MINUTE)

    ven, vtn, now = day.ven, fleet.vtn, fleet.clock.now()
    live = [each for each in await vtn.list_events(ven_id="shop") if each.status in ("far", "active")]
    known = {each.event.event_id: each for each in ven.events}
    assert {key: each.event.modification_number for key, each in known.items()} == {
        each.event_id: each.modification_number for each in live
    }
    answers = {each.event_id: await fleet.answer(each) for each in live}
    assert all(answers[each.event_id].modification_number == each.modification_number for each in live)
    for resource in ("chiller", "pump"):  # what the VTN will pay for is what the site does
        joined = {
            key for key, each in answers.items() if each.resource_opts.get(resource, each.opt) is Opt.IN
        }
        running = sorted((e.event for e in live if e.status == "active" and e.event_id in joined), key=_rank)
        in_force = ven.in_force("SIMPLE", resource=resource)
        assert (in_force and (in_force.event.event_id, in_force.value)) == next(
            ((each.event_id, each.signals[0].value_at(now - each.start)) for each in running), None
        )
    assert (day.calls[-1][1] if day.calls else None) == getattr(ven.in_force("SIMPLE"), "value", None)
    if day.has_reports:
        assert dict(await fleet.readings("energy")) == day.recorded
    if day.is_2b:
        assert ven.registration.registration_id == (await vtn.get_ven("shop")).registration_id
        assert bool(await vtn.available(now + 150 * HOUR, now + 151 * HOUR)) == (not day.schedules)


def _rank(each):
    return each.priority
