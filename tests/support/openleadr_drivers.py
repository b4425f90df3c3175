"""Conformance drivers that run openleadr in the suite's own process, set up as its manual shows.

negawatt conformance vtn http://127.0.0.1:8080 --insecure-http --driver THIS_FILE:Server
negawatt conformance ven --insecure-http --driver THIS_FILE:Client
"""

import contextlib
import logging
import sys
from datetime import timedelta
from urllib.parse import urlsplit

from openleadr import OpenADRClient, OpenADRServer, objects, utils

from negawatt.conformance import Driver

SECOND = timedelta(seconds=1)
logging.getLogger("openleadr").setLevel(logging.CRITICAL)


class Server(Driver):
    notice = SECOND

    async def start(self, address):
        self.registered = False
        self.server = OpenADRServer(
            vtn_id="TheirVTN",
            http_host="127.0.0.1",
            http_port=urlsplit(address).port,
            requested_poll_freq=SECOND,
            ven_lookup=self.look_up,
        )
        self.server.add_handler("on_create_party_registration", self.register)
        self.server.add_handler("on_cancel_party_registration", self.unregister)
        self.server.add_handler("on_register_report", self.choose_report)
        with contextlib.redirect_stdout(sys.stderr):
            await self.server.run()

    async def stop(self):
        await self.server.stop()

    def look_up(self, ven_id):
        known = self.registered and ven_id == "ven-1"
        return {"ven_id": ven_id, "ven_name": "suite", "registration_id": "reg-1"} if known else None

    def register(self, registration_info):
        self.registered = True
        return "ven-1", "reg-1"

    def unregister(self, ven_id):
        self.registered = False

    def choose_report(
        self, ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        return lambda data: None, min_sampling_interval

    async def create_event(self, ven_id, plan):
        if len(plan.signals) > 1 or plan.start_after:  # add_event has no way to say these
            raise NotImplementedError
        [signal] = plan.signals
        step = plan.duration / len(signal.values)
        event_id = self.server.add_event(
            ven_id=ven_id,
            signal_name=signal.name,
            signal_type=signal.type,
            intervals=[
                {"dtstart": plan.start + n * step, "duration": step, "signal_payload": value}
                for n, value in enumerate(signal.values)
            ],
            target={"resource_id": plan.resource_id} if plan.resource_id else None,
            callback=lambda ven_id, event_id, opt_type: None,
        )
        self.event(event_id).event_descriptor.priority = plan.priority

    def event(self, event_id):
        return utils.find_by(self.server.events["ven-1"], "event_descriptor.event_id", event_id)

    async def cancel_event(self, event_id):
        self.server.cancel_event("ven-1", event_id)


class Client(Driver):
    async def start(self, address):
        self.client = OpenADRClient(
            ven_name="theirs", vtn_url=f"{address}/OpenADR2/Simple/2.0b", allow_jitter=False
        )
        self.client.add_handler("on_event", lambda event: "optIn")
        self.client.add_handler("on_update_event", lambda event: "optIn")
        self.client.add_report(
            callback=lambda: 1250.5,
            resource_id="meter",
            measurement="power_real",
            sampling_rate=SECOND,
            report_duration=timedelta(hours=1),
        )
        await self.client.run()

    async def stop(self):
        await self.client.stop()

    async def opt_out(self, event_id):
        targets = [objects.Target(ven_id=self.client.ven_id)]
        await self.client.create_opt("optOut", "economic", targets, event_id=event_id, modification_number=0)

    async def reregister(self):
        await self.client.create_party_reregistration()

    async def cancel_registration(self, ven_id):
        await self.client.cancel_party_registration()
