"""The suite in front of a VTN: the objects that it makes there, and their removal.

It changes and deletes only what it has made. Its events have private payload types, so that no device acts.
"""

import contextlib
from dataclasses import dataclass
from datetime import timedelta
from urllib.parse import quote

from ...transport import Clock
from .._json_message import Json, JsonMessage
from .._link import PeerLostError, SkipError
from .._settings import Settings
from ._callbacks import Callback, Callbacks
from ._client import BL, A, B, Clients, Party
from ._session import new_name
from ._values import objects_in, write_time

PRIVATE_TYPE = "x-conformance"
NAME_MEMBER = {
    "program": "programName",
    "event": "eventName",
    "report": "reportName",
    "subscription": "clientName",
    "ven": "venName",
    "resource": "resourceName",
}
_MAX_PAGES = 200


@dataclass(eq=False)
class Made:
    """An object that the suite has made. `body` is what it sent."""

    kind: str
    writer: Party
    collection: str
    body: dict[str, Json]
    reply: JsonMessage
    id: str

    @property
    def path(self) -> str:
        return f"{self.collection}/{quote(self.id, safe='')}"

    @property
    def name(self) -> str:
        return str(self.body.get(NAME_MEMBER[self.kind]))


@dataclass
class Listing:
    """Every page of a list. `reply` is the first."""

    reply: JsonMessage
    objects: list[dict[str, Json]]

    def find(self, made: Made) -> dict[str, Json] | None:
        return next((each for each in self.objects if each.get("id") == made.id), None)


class AsClients(Clients):
    def __init__(self, url: str, settings: Settings, clock: Clock) -> None:
        super().__init__(url, settings, clock)
        self.callbacks = Callbacks(self)
        self.left_behind: list[str] = []
        self._made: list[Made] = []
        self._parents: dict[str, Made] = {}
        self._vens: dict[Party, Made] = {}
        self._earlier_vens: dict[Party, str | None] = {}
        self._subscribes_with_verbs = False

    def targets(self, *names: str, type: str = "GROUP") -> list[Json]:
        return list(names) if self.is_31 else [{"type": type, "values": list(names)}]

    def target_filter(self, *names: str) -> dict[str, object]:
        return {"targets": names} if self.is_31 else {"targetType": "GROUP", "targetValues": names}

    def intervals(self, *values: Json, type: str = PRIVATE_TYPE) -> list[Json]:
        return [{"id": 0, "payloads": [{"type": type, "values": list(values or [1])}]}]

    def period(self, from_now: timedelta = timedelta(days=365), duration: str = "PT1H") -> dict[str, Json]:
        return {"start": write_time(self.now + from_now), "duration": duration}

    def entry(
        self, callback: Callback, objects: str = "EVENT", operations: str = "CREATE"
    ) -> dict[str, Json]:
        """Return an entry of objectOperations. Several objects or operations are parted by spaces."""
        return {"objects": objects.split(), "operations": operations.split(), "callbackUrl": callback.url}

    def writer_of(self, kind: str) -> Party:
        return A if kind == "report" else BL

    async def parent(self, kind: str) -> Made:
        """Return the case's own program or event, for others to refer to."""
        if kind not in self._parents:
            self._parents[kind] = await self.make(kind)
        return self._parents[kind]

    async def ven_id_of(self, owner: Party) -> str:
        """Return the ID of a VEN's ven object, which is made if it has none."""
        return (
            await self._earlier_ven(owner)
            or (self._vens.get(owner) or await self.make("ven", owner=owner)).id
        )

    async def skip_if_it_has_a_ven(self, owner: Party) -> None:
        self.skip_unless(
            not await self._earlier_ven(owner),
            f"{owner} has a ven object that the suite did not make, and will not touch; use a new client",
        )

    async def _earlier_ven(self, owner: Party) -> str | None:
        if self.is_31 and owner not in self._earlier_vens:
            listed, own = (await self.read_list(owner, "ven")).objects, self.credentials_of(owner).id
            self._earlier_vens[owner] = next(
                (each.get("id") for each in listed if each.get("clientID") == own), None
            )
        return self._earlier_vens.get(owner)

    async def draft(
        self, kind: str, who: Party | None = None, *, owner: Party | None = None, **members: Json
    ) -> dict[str, Json]:
        """Return a sound body, after making what it refers to. A member that is None is left out."""
        who = who or self.writer_of(kind)
        owner = owner or (who if who is not BL else B if kind == "ven" else A)
        body: dict[str, Json] = {NAME_MEMBER[kind]: new_name(kind)}
        if kind == "event" or (kind in ("report", "subscription") and not self.is_31):
            body["programID"] = members.get("programID") or (await self.parent("program")).id
        if kind == "event":
            body |= {"intervalPeriod": self.period(), "intervals": self.intervals()}
        elif kind == "report":
            if self.is_31 and who is not BL:  # a VTN may show events only to a client that has a ven
                await self.ven_id_of(who)
            series = {"resourceName": "conformance", "intervals": self.intervals()}
            event_id = members.get("eventID") or (await self.parent("event")).id
            body |= {"eventID": event_id, "clientName": new_name("client"), "resources": [series]}
        elif kind == "subscription":
            body["objectOperations"] = [self.entry(self.callbacks.add())]
        elif kind == "resource":
            body["venID"] = members.get("venID") or await self.ven_id_of(owner)
        elif kind == "ven":
            await self.skip_if_it_has_a_ven(owner)
        if kind in ("ven", "resource") and self.is_31:
            body["objectType"] = f"{'BL' if who is BL else 'VEN'}_{kind.upper()}_REQUEST"
            body |= {"clientID": self.credentials_of(owner).id} if who is BL else {}
        return {name: value for name, value in (body | members).items() if value is not None}

    def collection(self, kind: str, body: Json = None) -> str:
        nested = kind == "resource" and not self.is_31
        return f"/vens/{quote(body['venID'], safe='')}/resources" if nested else f"/{kind}s"

    async def post(
        self, kind: str, body: Json, who: Party | None = None, *, path: str = "", **options: Json
    ) -> JsonMessage:
        """POST a body. Whatever that makes, rightly or not, is deleted after the case."""
        who, path = who or self.writer_of(kind), path or self.collection(kind, body)
        caller = None if "token" in options else who
        reply = await self.call(caller, "POST", path, self._spelled(body), shape=kind, **options)
        if kind == "subscription" and reply.status == 400 and not (self.is_31 or self._subscribes_with_verbs):
            self._subscribes_with_verbs = True
            again = await self.call(caller, "POST", path, self._spelled(body), shape=kind, **options)
            self._subscribes_with_verbs, reply = again.ok, again if again.ok else reply
        self.adopt(kind, who, path, body, reply)
        return reply

    def _spelled(self, body: Json) -> Json:
        """Return a body with the operations in the words that this 3.0 VTN takes."""
        if not (self._subscribes_with_verbs and objects_in(body, "objectOperations")):
            return body
        verbs = {"CREATE": "POST", "UPDATE": "PUT"}
        entries = [
            each | {"operations": [verbs.get(word, word) for word in each["operations"]]}
            for each in body["objectOperations"]
        ]
        return body | {"objectOperations": entries}

    def adopt(self, kind: str, who: Party, collection: str, body: Json, reply: JsonMessage) -> None:
        """Note the object in a successful reply as the suite's own."""
        if reply.ok and isinstance(new_id := reply.members.get("id"), str) and new_id:
            if kind == "ven" and new_id in self._earlier_vens.values():
                return
            self._made.append(
                Made(kind, who, collection, body if isinstance(body, dict) else {}, reply, new_id)
            )

    def made_by(self, reply: JsonMessage) -> Made | None:
        return next((each for each in self._made if each.reply is reply), None)

    async def make(
        self, kind: str, who: Party | None = None, *, owner: Party | None = None, **members: Json
    ) -> Made:
        """Make a sound object, as a step of a case. Raises SkipError if the VTN does not."""
        reply = await self.post(kind, await self.draft(kind, who, owner=owner, **members), who)
        self.skip_if_callback_refused(kind, reply)
        made = self.skip_unless(self.made_by(reply), f"the VTN made no {kind}: got {reply.describe()}")
        if kind == "ven":
            self._vens[owner or (who if who and who is not BL else B)] = made
        return made

    def skip_if_callback_refused(self, kind: str, reply: JsonMessage) -> None:
        if kind == "subscription" and reply.status in (400, 422):
            raise SkipError(
                "the VTN refused the suite's callback. It must be allowed to reach --address, and in 3.1 "
                f"trust the --cert there. Got {reply.describe()}"
            )

    async def get(self, made: Made, who: Party | None = None) -> JsonMessage:
        return await self.call(who or made.writer, "GET", made.path, shape=made.kind)

    async def put(
        self, made: Made, who: Party | None = None, *, provoking: bool = False, **members: Json
    ) -> JsonMessage:
        """PUT the object's first body with these members changed. None leaves one out."""
        body = self._spelled(
            {name: value for name, value in (made.body | members).items() if value is not None}
        )
        return await self.call(
            who or made.writer, "PUT", made.path, body, shape=made.kind, provoking=provoking
        )

    async def delete(self, made: Made, who: Party | None = None) -> JsonMessage:
        reply = await self.call(
            who or made.writer, "DELETE", made.path, shape=made.kind, provoking=made.reply.provoking
        )
        if reply.ok:
            self._vens = {owner: each for owner, each in self._vens.items() if each is not made}
        return reply

    async def read_list(self, who: Party | None, kind: str, path: str = "", **query: object) -> Listing:
        """Read every page of a list."""
        pages: list[JsonMessage] = []
        found: dict[str, dict[str, Json]] = {}
        for _ in range(_MAX_PAGES):
            paging = {"limit": 50} | ({"skip": len(found)} if found else {})
            pages.append(
                await self.call(who, "GET", path or f"/{kind}s", query=query | paging, shape=f"{kind}[]")
            )
            page, known = objects_in(pages[-1].document), len(found)
            found |= {str(each.get("id")): each for each in page}
            if len(page) < 50 or len(found) == known:
                return Listing(pages[0], [*found.values()])
        raise SkipError(f"the VTN lists more than {len(found)} {kind}s")

    async def list_beside(self, made: Made, who: Party | None = None, **query: object) -> Listing:
        """Read the list that holds an object, narrowed to its program or event if it has one."""
        narrowing = {"event": "programID", "report": "eventID"}.get(made.kind)
        narrowed = {narrowing: made.body[narrowing]} if narrowing else {}
        return await self.read_list(who or made.writer, made.kind, made.collection, **narrowed | query)

    async def clean_up(self) -> None:
        made, self._made, self._parents, self._vens = self._made, [], {}, {}
        is_reachable = True
        made.reverse()  # children go before their parents
        for each in sorted(made, key=lambda each: each.kind != "subscription"):
            if is_reachable:
                try:
                    if await self._remove(each):
                        continue
                except PeerLostError:
                    is_reachable = False
            self.left_behind.append(each.path)

    async def _remove(self, made: Made) -> bool:
        with contextlib.suppress(SkipError):
            for who in dict.fromkeys((made.writer, BL)):
                reply = await self.delete(made, who)
                if reply.ok:
                    return True
            return reply.status == 404 or (await self.get(made, BL)).status == 404
        return False
