"""A VTN that gives each new VEN an event. Run `negawatt certs init certs`, then `minimal_vtn.py [PORT]`."""

import asyncio
import sys
from datetime import timedelta

from negawatt.schemas import Signal
from negawatt.vtn import Credentials, VenRecord, Vtn

port = int(sys.argv[1]) if sys.argv[1:] else 8443
tls = Credentials.from_directory("certs", "vtn")
vtn = Vtn("vtn.db", credentials=tls, port=port, open_enrollment=True, poll_interval=timedelta(seconds=2))
vtn.on_opt(lambda answer: print(f"{answer.ven_id} answered {answer.opt}"))
vtn.on_readings(lambda readings: print(*(f"{each.r_id} is {each.value} {each.unit}" for each in readings)))


@vtn.on_registration
async def dispatch(ven: VenRecord) -> None:
    shed = Signal.simple(2, timedelta(minutes=1))
    await vtn.create_event(start=vtn.clock.now(), signals=[shed], ven_ids=[ven.ven_id])


async def main() -> None:
    async with vtn:
        print(f"serving {vtn.url}")
        await vtn.run()


asyncio.run(main())
