"""Drives python-oa3-client as a VEN. It runs in that package's environment."""

import json
import sys

from openadr3_client import VenClient

given = json.loads(sys.argv[1])
with VenClient(url=given["base"], **given["ven"]) as ven:
    ven.register("site")
    events = [*ven.poll_events("telemetry"), *ven.poll_events("urn:negawatt:default")]
    ven.create_report(given["report"])
print(json.dumps([event.event_name for event in events]))
