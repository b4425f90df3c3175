"""Drives oadr30-ven-ud as a VEN. It runs in that package's environment, and writes to its working folder."""

import json
import sys

from oadr30.descriptors import ReportPayloadDescriptor
from oadr30.resource import Resource
from oadr30.vtn import VTNOps

given = json.loads(sys.argv[1])
vtn = VTNOps(base_url=given["base"], **given["ven"])
ven = vtn.create_ven("site", resources=[Resource(name="meter")])
events = vtn.get_events()
steps = [(step.getPayloadType(), step.getValues()) for step in events.getTimeSeries()]
assert ("DISPATCH_SETPOINT_RELATIVE", [-50]) in steps, steps
order = next(event for event in events if event["eventName"] == "order")
vtn.send_report(order["id"], order["programID"], ven, ReportPayloadDescriptor({"payloadType": "USAGE"}))
print(json.dumps([event["eventName"] for event in events]))
