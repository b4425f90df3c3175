"""A VEN that sheds and reports. Run `negawatt certs issue certs store-12`, then `minimal_ven.py [URL]`."""

import sys
from datetime import timedelta

from negawatt.schemas import Unit
from negawatt.ven import Credentials, Ven

url = sys.argv[1] if sys.argv[1:] else "https://127.0.0.1:8443"
ven = Ven(url, name="store-12", credentials=Credentials.from_directory("certs", "store-12"), state="ven.db")
hvac = {"stage": 0.0}


@ven.on_signal("SIMPLE")
def shed(level: float | None) -> None:
    hvac["stage"] = level or 0
    print(f"shedding at level {level:g}" if level else "back to normal")


@ven.report("main-meter", unit=Unit.KW, every=timedelta(seconds=2))
def power() -> float:
    return 100 - 20 * hvac["stage"]


ven.run_forever()  # until Ctrl-C or SIGTERM, which release the load
