"""SIGKILL of either side in mid-event, with readings in flight: real processes, in real time."""

import json
from datetime import UTC, datetime

import pki
import prosody
import pytest
from fleet_rig import WAYS_2B
from ports import free_port
from processes import Processes
from reference import ROOT, assert_officially_valid, official_schema
from vtn_rig import HOUR, event

from negawatt.schemas import Opt, Signal
from negawatt.vtn import Vtn

pytestmark = pytest.mark.long

SERVE = """
import asyncio, sys
from datetime import timedelta
from negawatt.vtn import AddressPolicy, Credentials, Vtn, XmppAccount

certs, port, rest_port, xmpp_port = sys.argv[1:]
vtn = Vtn(
    "vtn.db",
    credentials=Credentials.from_directory(certs, "vtn"),
    port=int(port),
    rest_port=int(rest_port),
    xmpp=XmppAccount("vtn@localhost/openadr", host="127.0.0.1", port=int(xmpp_port)),
    push_to=AddressPolicy(allow=["127.0.0.1"], public=False),
    poll_interval=timedelta(seconds=1),
)
asyncio.run(vtn.run())
"""


class Site:
    """A VEN that is named after its transport."""

    def __init__(self, processes, way, url, rest_url, xmpp_port):
        self.name, self._processes, self._lives = f"killed-{way.replace('.', '-')}", processes, []
        self.settings = {
            "pull": {"url": url},
            "push": {"url": url, "push_port": free_port()},
            "xmpp": {"xmpp_port": xmpp_port},
            "3.0": {"url": rest_url, "profile": "3.0"},
            "3.1": {"url": rest_url},
            "3.1-push": {"url": rest_url, "push_port": free_port()},
        }[way]

    async def start(self):
        settings = {
            "certs": str(pki.directory()),
            "first": self.last("recorded") + 1,
            "trace": f"{self.name}-{len(self._lives)}.jsonl",
        }
        program = ROOT / "tests/support/counting_ven.py"
        self.process = await self._processes.python(program, self.name, json.dumps(settings | self.settings))
        self._lives.append(self.process)

    def said(self, kind, lives=None):
        news = (json.loads(line) for each in lives or self._lives for line in each.lines)
        return [value for about, value in news if about == kind]

    def last(self, kind):
        return max(self.said(kind), default=-1)

    async def follows(self, *levels):
        await self.process.until(lambda: len(self.said("signal", [self.process])) >= len(levels))
        assert self.said("signal", [self.process]) == list(levels)

    async def reaches(self, kind, number):
        await self.process.until(lambda: self.last(kind) >= number)


@pytest.mark.parametrize("ways", [WAYS_2B, ["3.0", "3.1", "3.1-push"]], ids=["2.0b", "3.x"])
async def test_field_fault_19_either_side_is_killed_in_mid_event(tmp_path, ways):
    official_schema()
    port, rest_port, xmpp_port, consumed = free_port(), free_port(), prosody.shared().port, []
    async with Processes(tmp_path) as processes, Vtn(tmp_path / "vtn.db", port=None) as operator:

        async def serve():
            return await processes.python("-c", SERVE, pki.directory(), port, rest_port, xmpp_port)

        async def check_readings(site):
            acknowledged = site.last("acknowledged")
            # As a billing job reads them: one that was stored again would come again.
            consumed.extend(await operator.readings_since(consumed[-1].sequence if consumed else 0))
            stored = [each.value for each in consumed if each.ven_id == site.name]
            assert stored == list(range(len(stored))) and len(stored) > acknowledged

        async def catch_up(*levels):
            for site in sites:
                await site.follows(*levels)
                await site.reaches("acknowledged", site.last("recorded") + 1)
                await check_readings(site)

        async def registrations():
            return [(each.registration_id, each.registered_at) for each in await operator.list_vens()]

        urls = [f"https://127.0.0.1:{each}" for each in (port, rest_port)]
        sites = [Site(processes, way, *urls, xmpp_port) for way in ways]
        for site in sites:
            certificate = {"fingerprint": pki.ven(site.name).fingerprint}
            await operator.enroll(site.name, ven_id=site.name, jid=f"{site.name}@localhost", **certificate)
            if ways is not WAYS_2B:
                site.settings["secret"] = (await operator.issue_secret(site.name)).client_secret
        created = await event(operator, datetime.now(UTC), level=2)
        vtn = await serve()
        for site in sites:
            await site.start()
        await catch_up(2)
        registered = await registrations()

        await vtn.end()
        for site in sites:
            await check_readings(site)  # whatever was acknowledged is there, though nothing was closed
            await site.reaches("recorded", site.last("recorded") + 3)
            await site.process.end()
            await site.start()
        for site in sites:
            await site.follows(2)  # from its own disk, as the VTN is still down
        await serve()
        await catch_up(2)

        for site in sites:  # this time in the middle of their traffic
            await site.process.end()
            await site.start()
        await catch_up(2)
        await operator.modify_event(created.event_id, signals=[Signal.simple(3, HOUR)])
        await catch_up(2, 3)

        assert await registrations() == registered
        answers = await operator.event_responses(created.event_id)
        assert [(each.opt, each.modification_number) for each in answers] == [(Opt.IN, 1)] * 3

    for trace in tmp_path.glob("*.jsonl") if ways is WAYS_2B else ():
        messages = [json.loads(line)["xml"] for line in trace.read_text().split("\n")[:-1]]
        for xml in messages:
            assert_officially_valid(xml.encode())
        assert any("oadrCreatePartyRegistration" in xml for xml in messages) == trace.stem.endswith("-0")
