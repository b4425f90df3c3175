"""A site on a VEN, and our VTN, over real sockets on a simulated clock."""

import contextlib
from datetime import UTC, datetime, timedelta

from blank_database import write_blank_database

from negawatt.schemas import Signal
from negawatt.ven import SimulatedClock, Ven
from negawatt.vtn import Vtn

START = datetime(2027, 7, 6, 3, tzinfo=UTC)  # a Tuesday's noon in Seoul
MINUTE = timedelta(minutes=1)


class Rig:
    def __init__(self, clock, vtn, folder):
        self.clock, self.vtn, self._folder = clock, vtn, folder
        self.ven = None

    async def start(self, *sites, **settings):
        self.ven = Ven(
            self.vtn.url,
            name="site",
            insecure_http=True,
            clock=self.clock,
            state=self._folder / "ven.db",
            seed=1,
            **settings,
        )
        for site in sites:
            self.ven.attach(site)
        await self.ven.start()
        self.ven_id = (await self.ven.wait_registered()).ven_id
        await self.clock.settle()

    async def send(self, name, kind, *steps, unit=None, lead=5, **more):
        """An event of (minutes, value) steps, `lead` minutes from now."""
        signal = Signal.of(name, kind, [(MINUTE * length, value) for length, value in steps], unit=unit)
        start = self.clock.now() + MINUTE * lead
        record = await self.vtn.create_event(start=start, signals=[signal], ven_ids=[self.ven_id], **more)
        return record.event_id

    async def simple(self, level, minutes, **more):
        return await self.send("SIMPLE", "level", (minutes, level), **more)

    async def until(self, minute):
        await self.clock.advance_to(START + MINUTE * minute)

    async def opt(self, event_id):
        return (await self.vtn.event_responses(event_id)).items[0].opt

    async def readings(self, r_id):
        return list((await self.vtn.readings(ven_id=self.ven_id, r_id=r_id)).items)


@contextlib.asynccontextmanager
async def rig(folder, poll_minutes=2):
    clock = SimulatedClock(START, patience=timedelta(seconds=60))
    await write_blank_database(folder / "vtn.db")
    async with Vtn(
        db=folder / "vtn.db",
        insecure_http=True,
        port=0,
        open_enrollment=True,
        poll_interval=MINUTE * poll_minutes,
        clock=clock,
    ) as vtn:
        made = Rig(clock, vtn, folder)
        try:
            yield made
        finally:
            if made.ven is not None:
                await made.ven.stop()
