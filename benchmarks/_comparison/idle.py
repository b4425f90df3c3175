"""The child processes of the idle-VEN row. Each prints lines of JSON.

    python idle.py negawatt|openleadr URL     a VEN that registers and polls
    python idle.py vtn DATABASE CLOCK         a VTN whose time is what the file CLOCK says
    python idle.py month URL CLOCK DAYS       a VEN on a fast clock, which it writes to CLOCK

Imports stand inside the functions, because they are what is measured.
"""

import json
import sys
import time


def tell(**facts):
    print(json.dumps(facts), flush=True)


def memory_mb():
    with open("/proc/self/status") as status:
        return int(status.read().partition("VmRSS:")[2].split()[0]) * 1024 / 1e6


def negawatt(url):
    began = time.process_time()
    import asyncio

    import aiohttp  # noqa: F401 (the VEN would load it at its first request)

    from negawatt.ven import Ven

    imported = time.process_time() - began

    async def idle():
        async with Ven(url, name="negawatt", insecure_http=True) as ven:
            await ven.wait_registered()
            await asyncio.sleep(1.5)
            tell(import_seconds=imported, memory_mb=memory_mb())

    asyncio.run(idle())


def openleadr(url):
    began = time.process_time()
    import asyncio

    from openleadr import OpenADRClient

    imported = time.process_time() - began

    async def idle():
        client = OpenADRClient("openleadr", f"{url}/OpenADR2/Simple/2.0b")
        client.add_handler("on_event", lambda event: "optIn")
        await client.run()
        if not client.registration_id:
            sys.exit("openleadr's client did not register")
        await asyncio.sleep(1.5)
        tell(import_seconds=imported, memory_mb=memory_mb())
        await client.stop()

    asyncio.run(idle())


def shared_time(path):
    import mmap

    with open(path, "r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 8)).cast("d")


def vtn(database, clock_file):
    import asyncio
    from datetime import UTC, datetime, timedelta

    from negawatt.schemas import Signal
    from negawatt.vtn import Clock, Limits, Vtn

    seconds, hour = shared_time(clock_file), timedelta(hours=1)

    class VensClock(Clock):
        def now(self):
            return datetime.fromtimestamp(seconds[0], UTC)

    clock = VensClock()
    server = Vtn(
        database,
        insecure_http=True,
        open_enrollment=True,
        poll_interval=timedelta(seconds=1),
        limits=Limits(rate=0),
        clock=clock,
    )

    @server.on_readings
    async def daily_event(readings):
        if any((reading.start.hour, reading.start.minute) == (6, 0) for reading in readings):
            start = clock.now().replace(microsecond=0) + 6 * hour
            await server.create_event(start=start, signals=[Signal.simple(2, hour)], everyone=True)

    async def serve():
        async with server:
            tell(url=server.url)
            await server.run()

    asyncio.run(serve())


def month(url, clock_file, days):
    import asyncio
    from datetime import UTC, datetime, timedelta

    from negawatt.schemas import Unit
    from negawatt.ven import SimulatedClock, Ven

    seconds, step = shared_time(clock_file), timedelta(minutes=5)

    async def live():
        clock = SimulatedClock(datetime.fromtimestamp(seconds[0], UTC))
        state = f"{clock_file}.db"
        ven = Ven(url, name="month", insecure_http=True, state=state, clock=clock, poll_interval=step)
        sheds, memory = [], []

        @ven.report("meter", unit=Unit.KW, every=3 * step)
        async def power():
            return 42.0

        @ven.on_signal("SIMPLE")
        async def shed(level):
            sheds.extend([level] if level else [])

        async with ven:
            for _ in range(int(days)):
                for _ in range(288):
                    seconds[0] += step.total_seconds()
                    await clock.advance(step)
                memory.append(memory_mb())
        tell(memory_mb=memory, events=len(sheds))

    asyncio.run(live())


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
