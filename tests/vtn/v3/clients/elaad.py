"""Drives ElaadNL's openadr3-client as business logic and as a VEN. It runs in that package's environment."""

import importlib
import json
import sys

from openadr3_client.bl.http_factory import BusinessLogicHttpClientFactory
from openadr3_client.ven.http_factory import VirtualEndNodeHttpClientFactory
from openadr3_client.version import OADRVersion

given = json.loads(sys.argv[1])
is_new = given["version"] == "3.1"
common = {
    "vtn_base_url": given["base"],
    "token_url": None if is_new else given["base"] + "/auth/token",
    "version": OADRVersion.OADR_310 if is_new else OADRVersion.OADR_301,
}


def model(kind, name):
    package = "oadr310" if is_new else "oadr301"
    return getattr(importlib.import_module(f"openadr3_client.{package}.models.{kind}.{kind}"), name)


business = BusinessLogicHttpClientFactory.create_http_bl_client(**common, **given["business"])
program = business.programs.create_program(model("program", "NewProgram")(program_name="grid"))
posted = business.events.create_event(
    model("event", "NewEvent").model_validate(given["event"] | {"programID": program.id})
)

ven = VirtualEndNodeHttpClientFactory.create_http_ven_client(**common, **given["ven"])
ven.vens.create_ven(model("ven", "NewVenVenRequest" if is_new else "NewVen")(ven_name="site"))
events = ven.events.get_events(target=None, pagination=None, program_id=None)
ven.reports.create_report(model("report", "NewReport").model_validate(given["report"]))
business.events.delete_event_by_id(posted.id)
print(json.dumps([event.event_name for event in events]))
