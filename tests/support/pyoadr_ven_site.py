"""A site on pyoadr-ven, run in that library's own environment. The argument is the VTN's URL."""

import contextlib
import sys
import time
from datetime import UTC, datetime, timedelta

from pyoadr_ven import OpenADRVenAgent
from pyoadr_ven.exceptions import OpenADRInterfaceException

POWER = {
    "r_id": "power",
    "report_type": "usage",
    "reading_type": "Direct Read",
    "units": "W",  # for "powerReal", the library writes an element that the schema lacks
    "method_name": "power",
    "min_frequency": 1,
    "max_frequency": 60,
}
agent = OpenADRVenAgent(
    ven_id="",
    vtn_id="",
    vtn_address=sys.argv[1],
    client_pem_bundle=None,
    vtn_ca_cert=None,
    report_parameters={
        "meter": {
            "report_name_metadata": "METADATA_TELEMETRY_USAGE",
            "report_interval_secs_default": 1,
            "telemetry_parameters": {"power": POWER},
        }
    },
)
agent.register("shop")
agent.poll_interval_secs = 0.3  # the library keeps the VTN's XML element here, in place of a number
while True:
    now = datetime.now(UTC).replace(tzinfo=None)
    agent.add_telemetry_json("meter", {"power": 1250.5}, now - timedelta(seconds=1), now)
    with contextlib.suppress(OpenADRInterfaceException, TypeError):  # the latter on modificationDateTime
        agent.tick()
    for event in agent.active_or_pending_events:
        print(event["event_id"], event["modification_number"], event["status"], event["opt_type"])
    time.sleep(0.3)
