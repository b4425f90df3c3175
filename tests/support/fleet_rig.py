"""A real Vtn and real Vens over mutual TLS, on one simulated clock, by the transport of a test's choice."""

import contextlib
from datetime import timedelta

import pki
import prosody
from blank_database import write_blank_database
from ports import free_port
from vtn_rig import LOOPBACK, MINUTE, T0

from negawatt.schemas import Profile
from negawatt.ven import Push, Ven
from negawatt.vtn import SimulatedClock, Vtn

WAYS_2B = ["pull", "push", "xmpp"]
WAYS = [*WAYS_2B, "2.0a-pull", "2.0a-push"]
WAYS_3 = ["3.0-pull", "3.1-pull", "3.0-push", "3.1-push"]
POLL = 2 * MINUTE
_XMPP_TIMEOUT = timedelta(seconds=10)  # of real time, lost when a request crosses its addressee's restart


def at(minutes):
    return T0 + minutes * MINUTE


def minutes(moment):
    return (moment - T0) / MINUTE


def follow(ven, name="SIMPLE", **options):
    """The list that fills with (minutes since T0, value) as the signal's handler is called."""
    calls = []

    @ven.on_signal(name, **options)
    async def note(value):
        calls.append((minutes(ven.clock.now()), value))

    return calls


class Fleet(contextlib.AsyncExitStack):
    """A party that is built again has the same files, port and certificate: that is a restart."""

    def __init__(self, way, folder, xmpp_server=None):
        super().__init__()
        self.way, self.folder = way, folder
        self.profile = Profile.B if way in WAYS_2B else Profile(way.partition("-")[0])
        self.clock = SimulatedClock(T0, patience=timedelta(seconds=60))
        self.xmpp_server = xmpp_server or (prosody.shared() if way == "xmpp" else None)
        self.vtn = None
        self._port, self._rest_port = free_port(), free_port()
        self._secrets = {}
        self._push_ports = {}

    async def start_vtn(self, **settings):
        if self.vtn is not None:
            await self.vtn.stop()
        defaults = {
            "credentials": pki.vtn(),
            "port": self._port,
            "xmpp": self.xmpp_server and self.xmpp_server.vtn_account(timeout=_XMPP_TIMEOUT),
            "push_to": LOOPBACK,
            "poll_interval": POLL,
            "strict": True,
            "clock": self.clock,
        } | ({"rest_port": self._rest_port} if self.way in WAYS_3 else {})
        await write_blank_database(self.folder / "vtn.db")
        self.vtn = await self.enter_async_context(Vtn(self.folder / "vtn.db", **defaults | settings))
        self._url = self.vtn.url
        if self.way in WAYS_3:
            self._url = self.vtn.rest_url
        return self.vtn

    async def enroll(self, name="shop", **enrolment):
        if self.way == "xmpp":
            enrolment["jid"] = f"{name}@localhost"
        else:
            enrolment["fingerprint"] = pki.ven(name).fingerprint
        if self.way == "2.0a-push":
            enrolment |= {
                "registered_as": Profile.A,
                "push_url": f"https://127.0.0.1:{self._push_port(name)}",
            }
        await self.vtn.enroll(name, ven_id=name, **enrolment)
        if self.way in WAYS_3:
            self._secrets[name] = await self.vtn.issue_secret(name)

    def build(self, name="shop", **settings):
        defaults = {
            "name": name,
            "credentials": pki.ven(name),
            "state": self.folder / f"{name}.db",
            "strict": True,
            "poll_jitter": 0,
            "clock": self.clock,
            "seed": 1,
        }
        if self.way == "xmpp":
            defaults["xmpp"] = self.xmpp_server.account(name, timeout=_XMPP_TIMEOUT)
        else:
            defaults["url"] = self._url
        if self.way.endswith("push"):
            defaults["push"] = Push(port=self._push_port(name), vtn_fingerprints=(pki.vtn().fingerprint,))
        if self.profile is Profile.A:
            defaults |= {"profile": Profile.A, "ven_id": name, "poll_interval": POLL}
        if self.way in WAYS_3:
            login = self._secrets[name]
            defaults |= {"client_id": login.client_id, "client_secret": login.client_secret}
            defaults |= {"profile": self.profile, "poll_interval": POLL}
            if self.way.endswith("push"):
                defaults["push"] = Push(port=self._push_port(name))
        ven = Ven(**defaults | settings)
        self.push_async_callback(ven.stop)
        return ven

    async def site(self, name="shop", *, groups=(), resources=(), **settings):
        """An enrolled VEN, yet to be started."""
        await self.enroll(name, groups=groups, resources=resources)
        return self.build(name, groups=groups, resources=resources, **settings)

    async def start(self, *vens):
        for ven in vens:
            await ven.start()
        await self.clock.settle()

    async def until(self, minute):
        await self.clock.advance_to(at(minute))

    async def deliver(self):
        """Let what either side has for the other arrive: that takes one poll, or no time at all."""
        await self.clock.advance(POLL if self.way.endswith("pull") else timedelta(0))

    async def answer(self, event, name="shop"):
        [answer] = await self.vtn.event_responses(event.event_id, ven_id=name)
        return answer

    async def readings(self, r_id, name="shop", **filters):
        found = await self.vtn.readings(name, r_id=r_id, **filters)
        return [(minutes(each.start), each.value) for each in found]

    def _push_port(self, name):
        if name not in self._push_ports:
            self._push_ports[name] = free_port()
        return self._push_ports[name]
