"""Ownership, grants and target hiding, between two VENs."""

from ..._json_message import Json, JsonMessage
from ..._message import VTN
from .._as_clients import NAME_MEMBER, AsClients, Made
from .._client import BL, A, B, Party
from .._session import new_name
from ._registry import case

_OWNED = ("ven", "resource", "report", "subscription")
_TARGETED = ("program", "event")


async def _sightings(s: AsClients, made: Made, who: Party, *named: str) -> list[tuple[JsonMessage, Json]]:
    """Return each reply in which a VEN sees the object: by its id, or listed with or without targets."""
    by_id = await s.get(made, who)
    listings = [await s.list_beside(made, who)]
    listings += [await s.read_list(who, made.kind, made.collection, targets=named)] if named else []
    found = [(each.reply, each.find(made)) for each in listings]
    return [(reply, each) for reply, each in (*found, (by_id, by_id.ok and by_id.members)) if each]


async def _expect_hidden(s: AsClients, rule: int, made: Made, who: Party, *named: str) -> None:
    seen = await _sightings(s, made, who, *named)
    s.expect(rule, not seen, seen[0][0] if seen else None, f"the {made.kind} hidden from {who}", "it")


async def _expect_listed(s: AsClients, rule: int, made: Made, who: Party, **query: object) -> Json:
    listing = await s.list_beside(made, who, **query)
    s.expect(
        rule, listing.find(made), listing.reply, f"the {made.kind} in the list of {who}", "a list without it"
    )
    return listing.find(made)


def _expect_targets(s: AsClients, rule: int, reply: JsonMessage, found: Json, *targets: str) -> None:
    shown = found.get("targets") or []
    s.expect(
        rule, sorted(map(str, shown)) == sorted(targets), reply, f"the targets {list(targets)}", str(shown)
    )


@case(VTN, 3100)
async def owner(s: AsClients) -> None:
    """What a VEN makes bears its own clientID, even if the body names another."""
    own, other = s.credentials_of(A).id, s.credentials_of(B).id
    for kind in _OWNED:
        with s.part():
            claiming = await s.post(kind, await s.draft(kind, A, clientID=other), A)
            if made := s.made_by(claiming):
                await s.delete(
                    made, BL if claiming.members.get("clientID") == other and kind != "report" else A
                )
            for reply in (claiming, (await s.make(kind, A)).reply):
                found = reply.members.get("clientID")
                level = "advice" if (kind, found) == ("resource", None) else None
                s.expect(
                    3100,
                    reply.refused or found == own,
                    reply,
                    f"the clientID {own!r}",
                    repr(found),
                    level=level,
                )


@case(VTN, 3101, 3102, 3103, 3117)
async def between_vens(s: AsClients) -> None:
    """One VEN can neither list, read, change nor delete what another has made."""
    listed, read, written = (3101, 3102, 3103) if s.is_31 else (3117, 3117, 3117)
    for kind in _OWNED if s.is_31 else _OWNED[2:]:
        with s.part():
            made, own = await s.make(kind, A), await s.make(kind, B)
            naming = "clientName" if kind == "report" else NAME_MEMBER[kind]
            for query in ({}, {naming: made.body[naming]}):
                listing = await s.read_list(B, kind, made.collection, **query)
                s.expect(listed, not listing.find(made), listing.reply, f"no other VEN's {kind}", "one")
            await _expect_listed(s, listed, own, B)
            reply = await s.get(made, B)
            right = reply.status in (403, 404) and made.name.encode() not in reply.body
            s.expect(read, right, reply, f"403 or 404, and nothing of the {kind}")
            change: dict[str, Json] = {NAME_MEMBER[kind]: new_name(kind)}
            for reply in (await s.put(made, B, **change), await s.delete(made, B)):
                s.expect_status(written, reply, 403, 404)
            after = await s.get(made)
            s.expect(
                written,
                after.members.get(NAME_MEMBER[kind]) == made.name,
                after,
                f"the {kind} unchanged",
                "a change",
            )


@case(VTN, 3104)
async def business_sees_all(s: AsClients) -> None:
    """Business logic lists what the VENs have made, and sees every target."""
    for kind in _OWNED:
        with s.part():
            for who in (A, B):
                await _expect_listed(s, 3104, await s.make(kind, who), BL)
    targets = new_name("target"), new_name("target")
    for kind in _TARGETED:
        made = await s.make(kind, targets=list(targets))
        listing = await s.list_beside(made)
        _expect_targets(s, 3104, listing.reply, listing.find(made) or {}, *targets)


@case(VTN, 3105, 3115)
async def made_for_a_client(s: AsClients) -> None:
    """A ven or resource that business logic makes is shown, with its targets, to its client alone."""
    targets = new_name("target"), new_name("target")
    for kind in ("ven", "resource"):
        with s.part():
            made = await s.make(kind, owner=A, targets=list(targets))
            await _expect_hidden(s, 3105, made, B)
            if await _expect_listed(s, 3105, made, A):
                for reply, found in await _sightings(s, made, A):
                    _expect_targets(s, 3115, reply, found, *targets)
    reply = await s.get(await s.make("subscription", A, targets=list(targets)))
    _expect_targets(s, 3115, reply, reply.members, *targets)


@case(VTN, 3106)
async def own_grant(s: AsClients) -> None:
    """A VEN that writes a target on its ven or resource gains nothing."""
    target = new_name("target")
    event = await s.make("event", targets=[target])
    s.skip_unless(not await _sightings(s, event, A, target), "the VEN sees the event with no grant at all")
    for kind in ("ven", "resource"):
        forms: list[dict[str, Json]] = [
            {"targets": [target]},
            {
                "targets": [target],
                "objectType": f"BL_{kind.upper()}_REQUEST",
                "clientID": s.credentials_of(A).id,
            },
        ]
        with s.part():
            for form in forms:
                if made := s.made_by(await s.post(kind, await s.draft(kind, A, **form), A)):
                    await _expect_hidden(s, 3106, event, A, target)
                    await s.delete(made)
            made = await s.make(kind, A)
            for form in forms:
                await s.put(made, **form)
                await _expect_hidden(s, 3106, event, A, target)


@case(VTN, 3107)
async def grant_survives(s: AsClients) -> None:
    """A VEN's own PUT leaves the targets that business logic gave it."""
    for kind in ("ven", "resource"):
        target = new_name("target")
        made = await s.make(kind, owner=A, targets=[target])
        attributes = [{"type": "DESCRIPTION", "values": ["changed"]}]
        form = f"VEN_{kind.upper()}_REQUEST"
        reply = await s.put(made, A, objectType=form, clientID=None, targets=None, attributes=attributes)
        s.skip_unless(reply.ok, f"the VEN could not change its {kind}: got {reply.describe()}")
        reply = await s.get(made)
        _expect_targets(s, 3107, reply, reply.members, target)


@case(VTN, 3108)
async def resource_of_another(s: AsClients) -> None:
    """A VEN cannot add a resource to another's ven."""
    own, other = await s.ven_id_of(A), await s.ven_id_of(B)
    reply = await s.post("resource", await s.draft("resource", A, venID=other), A)
    s.expect(
        3108, reply.refused or reply.members.get("venID") == own, reply, "a 4xx, or a resource of its own ven"
    )


@case(VTN, 3109)
async def untargeted(s: AsClients) -> None:
    """A program or event with no targets is shown to a VEN."""
    await s.ven_id_of(A)
    for kind in _TARGETED:
        await _expect_listed(s, 3109, await s.make(kind), A)


@case(VTN, 3110, 3112, 3114, 3116)
async def grant(s: AsClients) -> None:
    """A target on a ven opens what bears it to that VEN, with other targets hidden, until withdrawn."""
    granted, also_granted, foreign = (new_name("target") for _ in range(3))
    ven = await s.make("ven", owner=A, targets=[granted, also_granted])
    await s.ven_id_of(B)
    objects = [await s.make(kind, targets=[granted, also_granted, foreign]) for kind in _TARGETED]
    for made in objects:
        await _expect_hidden(s, 3112, made, B, granted)
        if found := await _expect_listed(s, 3110, made, A, targets=granted):
            _expect_targets(s, 3114, s.messages[-1], found, granted)
        for reply, found in await _sightings(s, made, A, granted, foreign):
            s.expect(3114, foreign not in str(found), reply, "no target that was not granted", foreign)
    if not s.findings:
        s.skip_unless((await s.put(ven, targets=None)).ok, "business logic could not withdraw the grant")
        for made in objects:
            await _expect_hidden(s, 3116, made, A, granted)


@case(VTN, 3111)
async def grant_on_resource(s: AsClients) -> None:
    """A target on a VEN's resource is a grant too."""
    target = new_name("target")
    await s.make("resource", owner=A, targets=[target])
    for kind in _TARGETED:
        await _expect_listed(s, 3111, await s.make(kind, targets=[target]), A, targets=target)


@case(VTN, 3113)
async def no_ven_object(s: AsClients) -> None:
    """A client with no ven object sees nothing that is targeted."""
    await s.skip_if_it_has_a_ven(A)
    target = new_name("target")
    for kind in _TARGETED:
        await _expect_hidden(s, 3113, await s.make(kind, targets=[target]), A, target)
