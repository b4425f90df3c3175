"""Enrolment, certificates and registrations."""

import heapq
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import TypedDict, Unpack

import sqlalchemy as sa

from ...certs import normalize_fingerprint
from ...schemas import CancelPartyRegistration, Profile, RequestReregistration
from .._cluster._replica import Node
from .._errors import Conflict
from .._handlers import in_turns
from .._model._documents import V3_PROFILES
from .._model._request_ids import new_request_id
from .._model._states import RegistrationState, RegistrationTrigger, can_trigger, next_registration_state
from .._model._validation import check_id_list, check_moments, check_name, check_names, new_id
from .._model._ven_cache import CachedVen, StoredVen
from .._records import Delivery, Page, TracedMessage, VenRecord
from .._store import _outbox, _vens
from .._v2._registration import begin_session
from .._v2._registration_rules import check_push_url
from .._v2._subscriptions import own_metadata
from .._v2._tracing import recent
from ._clients import check_client_id, is_client_id_taken
from ._paging import check_limit, page, position


class VenChanges(TypedDict, total=False):
    name: str
    fingerprint: str
    jid: str
    client_id: str
    groups: Iterable[str]
    resources: Iterable[str]
    trace: bool


class VenMethods:
    _node: Node

    async def enroll(
        self,
        name: str,
        *,
        ven_id: str | None = None,
        fingerprint: str | None = None,
        jid: str | None = None,
        groups: Iterable[str] = (),
        resources: Iterable[str] = (),
        registered_as: Profile | None = None,
        push_url: str | None = None,
        client_id: str | None = None,
    ) -> VenRecord:
        """Allow a VEN to register. It is known by `fingerprint` or `jid`; over plain HTTP, by ID or name.

        `registered_as` registers it out of band, as a 2.0a VEN with a `push_url` needs. Over OpenADR 3
        it is known by `client_id`, which `issue_secret` otherwise chooses. Raises Conflict if the ID,
        fingerprint, JID or client ID is taken.
        """
        node, now = self._node, self._node.clock.now()
        ven = StoredVen(
            ven_id=f"ven-{new_id()}" if ven_id is None else check_name("ven_id", ven_id), name=name
        )
        changes: VenChanges = {"name": name, "groups": groups, "resources": resources}
        if fingerprint is not None:
            changes["fingerprint"] = fingerprint
        if jid is not None:
            changes["jid"] = jid
        if client_id is not None:
            changes["client_id"] = client_id
        ven = replace(ven, **_validate_changes(changes))  # type: ignore[arg-type]
        if push_url is not None:
            if registered_as is None:
                raise ValueError("push_url needs registered_as; a VEN that registers gives its own address")
            if registered_as in V3_PROFILES:
                raise ValueError("an OpenADR 3 VEN has no push_url; it subscribes to webhooks itself")
            check_push_url(push_url, node.settings)
        if registered_as is not None:  # rule 405
            ven.state = next_registration_state(ven.state, RegistrationTrigger.REGISTER)
            ven.registration_id, ven.registered_at = new_id(), now
            ven.profile, ven.address = Profile(registered_as), push_url
            ven.delivery = Delivery.PUSH if push_url else Delivery.PULL
        metadata = own_metadata(node, now)(ven.ven_id)

        def work(connection: sa.Connection) -> None:
            if _vens.find(connection, "ven_id", ven.ven_id):
                raise Conflict(f"a VEN is already enrolled with the ID {ven.ven_id!r}")
            _claim_credentials(connection, ven, [ven.fingerprint, ven.jid])
            _claim_client_id(connection, ven, None)
            _vens.save(connection, ven)
            if registered_as is not None:
                begin_session(connection, ven, metadata, now, known_before=False)

        await node.change(work)
        return ven.record()

    async def update_ven(self, ven_id: str, **changes: Unpack[VenChanges]) -> VenRecord:
        """Change its `name`, `groups`, `resources`, `trace` switch, `fingerprint`, `jid` or `client_id`.

        A new fingerprint or JID revokes the old one and lifts a revocation; the registration stays. Raises
        NotFound, ValueError for a bad value, and Conflict if another VEN has that credential.
        """
        node, now, values = self._node, self._node.clock.now(), _validate_changes(changes)
        await node.catch_up()
        known = node.ven_cache.by_id.get(ven_id)
        events = list(node.event_cache.events_for(known, now)) if known else []

        def work(connection: sa.Connection) -> CachedVen:
            before = _vens.get(connection, ven_id)
            ven = replace(before, **values)  # type: ignore[arg-type]
            for name in {"fingerprint", "jid"} & values.keys():
                if (old := getattr(before, name)) not in (None, values[name]):
                    _vens.revoke(connection, old, now)
                _claim_credentials(connection, ven, [getattr(ven, name)])
                ven.revoked = False
            _claim_client_id(connection, ven, before.client_id)
            if ven.fingerprint != before.fingerprint:
                ven.certificate_expires_at = None
            _vens.save(connection, ven)
            moved = (ven.groups, ven.resources) != (before.groups, before.resources)
            if (
                moved and events and ven.state is RegistrationState.REGISTERED
            ):  # rule 61: it may have lost some
                _outbox.put_event_list(connection, ven.id)
            return ven

        return self._record(await node.change(work))

    async def revoke(self, ven_id: str) -> VenRecord:
        """Refuse a VEN on every node, open connections included, until it is given a new credential.

        Raises NotFound if there is no such VEN.
        """
        now = self._node.clock.now()

        def work(connection: sa.Connection) -> CachedVen:
            ven = _vens.get(connection, ven_id)
            _revoke_credentials(connection, ven, now)
            ven.revoked, ven.secret_hash = True, None
            _vens.save(connection, ven)
            return ven

        return self._record(await self._node.change(work))

    async def remove_ven(self, ven_id: str) -> None:
        """Delete a VEN with its readings and answers, for good, and revoke its certificate. Raises
        NotFound.
        """
        now = self._node.clock.now()

        def work(connection: sa.Connection) -> None:
            ven = _vens.get(connection, ven_id)
            _revoke_credentials(connection, ven, now)
            _vens.remove(connection, ven.id)

        await self._node.change(work)

    async def get_ven(self, ven_id: str) -> VenRecord:
        """Return an enrolled VEN. Raises NotFound if there is none with this ID."""
        await self._node.current_ven(ven_id)
        return self._record(await self._node.database.read(partial(_vens.get, ven_id=ven_id)))

    async def get_vens(self, ven_ids: Iterable[str]) -> dict[str, VenRecord]:
        """Return any number of VENs by ID, from memory. One that is not enrolled is left out.

        `last_seen` may lack what other nodes have seen since the VEN last changed; `get_ven` has that too.
        """
        wanted, cached = check_id_list("ven_ids", ven_ids), self._node.ven_cache.by_id
        await self._node.catch_up()
        return {each: cached[each].record() async for each in in_turns(wanted) if each in cached}

    async def list_vens(
        self, *, group: str | None = None, limit: int = 1000, cursor: str | None = None
    ) -> Page[VenRecord]:
        """List the VENs in order of enrolment. Raises ValueError for a bad limit or cursor."""
        (after,) = position(cursor, limit) or (0,)
        await self._node.catch_up()
        fleet = self._node.ven_cache
        keys = None
        if group is not None:
            keys = heapq.nsmallest(limit + 1, (v.id for v in fleet.by_group.get(group, ()) if v.id > after))
        work = partial(_vens.load_sightings, after=after, limit=limit + 1, keys=keys)
        sightings = await self._node.database.read(work, snapshot=False)
        if any(key not in fleet.by_key for key, _, _ in sightings):
            await self._node.catch_up()
        found = []
        async for key, last_seen, expires_at in in_turns(sightings):
            if ven := fleet.by_key.get(key):
                if last_seen and (ven.last_seen is None or ven.last_seen < last_seen):
                    ven.last_seen = last_seen
                record = ven.record()
                if expires_at != ven.certificate_expires_at:
                    record = replace(record, certificate_expires_at=expires_at)
                found.append(((key,), record))
        if len(found) < len(sightings):  # some have just been removed, which must not end the list early
            return await self.list_vens(group=group, limit=limit, cursor=cursor)
        return page(found, limit)

    async def count_vens(self, seen_since: datetime) -> dict[str, int]:
        """Count the VENs that are `online`, `silent`, `idle`, `unregistered` and `revoked`.

        A registered one that was last seen before `seen_since` is silent if it polls, and otherwise idle.
        Raises ValueError for a time with no zone.
        """
        check_moments(seen_since=seen_since)
        await self._node.catch_up()
        seen = await self._node.database.read(
            partial(_vens.keys_seen_since, moment=seen_since), snapshot=False
        )
        counts = dict.fromkeys(("online", "silent", "idle", "unregistered", "revoked"), 0)
        async for ven in in_turns(list(self._node.ven_cache.by_key.values())):
            if ven.revoked or ven.state is not RegistrationState.REGISTERED:
                counts["revoked" if ven.revoked else "unregistered"] += 1
            elif ven.id in seen or (ven.last_seen and ven.last_seen >= seen_since):
                counts["online"] += 1
            else:
                counts["silent" if ven.delivery is Delivery.PULL else "idle"] += 1
        return counts

    async def list_expiring_vens(self, before: datetime) -> list[VenRecord]:
        """List the VENs whose certificate expires before a time, soonest first. Revoked ones are left out.

        The VTN learns of an expiry when a VEN uses its certificate with OpenADR 2.0. Raises ValueError for a
        time with no zone.
        """
        check_moments(before=before)
        await self._node.flush_expiries()
        found = await self._node.database.read(partial(_vens.load_expiring, before=before))
        return [self._record(ven) for ven in found]

    async def request_reregistration(self, ven_id: str) -> None:
        """Ask a VEN to register again, as it must to learn of a new poll interval.

        Raises NotFound, and Conflict unless it is registered in 2.0b.
        """

        def work(connection: sa.Connection) -> None:
            ven = get_registered_2b_ven(connection, ven_id)
            if not any(queued.is_a(RequestReregistration) for queued in _outbox.of_ven(connection, ven.id)):
                _outbox.put(connection, ven.id, RequestReregistration(ven_id=ven_id))

        await self._node.change(work)

    async def cancel_registration(self, ven_id: str) -> None:
        """End a VEN's registration and tell it. It may register anew, unless it is revoked. Raises
        NotFound.
        """

        def work(connection: sa.Connection) -> CachedVen | None:
            ven = _vens.get(connection, ven_id)
            if not can_trigger(ven.state, RegistrationTrigger.VTN_CANCELS) or ven.registration_id is None:
                return None
            if ven.profile is not Profile.B or ven.revoked:  # it cannot be told
                _vens.unregister(connection, ven)
                return ven
            ven.state = next_registration_state(ven.state, RegistrationTrigger.VTN_CANCELS)
            _vens.save(connection, ven)
            _outbox.remove(connection, _outbox.of_ven(connection, ven.id))
            request_id = new_request_id()
            notice = CancelPartyRegistration(
                request_id=request_id, registration_id=ven.registration_id, ven_id=ven_id
            )
            _outbox.put(connection, ven.id, notice)
            return ven

        if ven := await self._node.change(work):
            self._node.handlers.notify(self._node.handlers.unregistration, self._record(ven), ven_id)

    async def messages(self, ven_id: str, *, limit: int = 100) -> list[TracedMessage]:
        """List a VEN's latest messages, oldest first, from while its `trace` was on. Raises NotFound."""
        check_limit(limit)
        ven = await self._node.current_ven(ven_id)
        await self._node.database._writes.drain()
        return await self._node.database.read(partial(recent, ven=ven.id, limit=limit))

    def _record(self, ven: StoredVen) -> VenRecord:
        """Return the record with the later of two `last_seen`: the stored one, and this node's own."""
        if known := self._node.ven_cache.by_key.get(ven.id):
            ven.last_seen = max(filter(None, (ven.last_seen, known.last_seen)), default=None)
        return ven.record()


def get_registered_2b_ven(connection: sa.Connection, ven_id: str) -> CachedVen:
    ven = _vens.get(connection, ven_id)
    if ven.state is not RegistrationState.REGISTERED:
        raise Conflict(f"VEN {ven_id!r} is not registered")
    if ven.profile is Profile.A:
        raise Conflict(f"VEN {ven_id!r} speaks 2.0a, which has events only")
    if ven.profile in V3_PROFILES:
        raise Conflict(f"VEN {ven_id!r} speaks OpenADR 3, which has no such request")
    return ven


def _validate_changes(changes: VenChanges) -> dict[str, object]:
    if unknown := changes.keys() - VenChanges.__annotations__.keys():
        raise TypeError(
            f"a VEN has no setting {min(unknown)!r}; it has {', '.join(VenChanges.__annotations__)}"
        )
    values: dict[str, object] = {}
    if "name" in changes:
        values["name"] = check_name("name", changes["name"])
    if "fingerprint" in changes:
        values["fingerprint"] = normalize_fingerprint(check_name("fingerprint", changes["fingerprint"]))
    if "jid" in changes:
        user, _, domain = check_name("jid", changes["jid"]).partition("/")[0].partition("@")
        if not user or not domain or " " in user + domain:
            raise ValueError(f"{changes['jid']!r} is not a JID such as ven@xmpp.example.com")
        values["jid"] = f"{user}@{domain}".lower()
    if "client_id" in changes:
        values["client_id"] = check_client_id(changes["client_id"])
    if "groups" in changes:
        values["groups"] = check_names("groups", changes["groups"])
    if "resources" in changes:
        values["resources"] = check_names("resources", changes["resources"])
    if "trace" in changes:
        values["trace"] = bool(changes["trace"])
    return values


def _claim_credentials(connection: sa.Connection, ven: StoredVen, credentials: list[str | None]) -> None:
    for credential in filter(None, credentials):
        holder = _vens.find(connection, "jid" if "@" in credential else "fingerprint", credential)
        if holder is not None and holder.id != ven.id:
            raise Conflict(f"{credential} is already enrolled, for VEN {holder.ven_id!r}")
        _vens.reinstate(connection, credential)


def _claim_client_id(connection: sa.Connection, ven: StoredVen, before: str | None) -> None:
    """Check a new client ID. It ends the old one's secret, and lifts a revocation like any new credential."""
    if ven.client_id is not None and ven.client_id != before:
        if is_client_id_taken(connection, ven.client_id):
            raise Conflict(f"the client ID {ven.client_id!r} is taken")
        if ven.revoked:
            ven.fingerprint = ven.jid = None
        ven.secret_hash, ven.revoked = None, False


def _revoke_credentials(connection: sa.Connection, ven: StoredVen, now: datetime) -> None:
    for credential in filter(None, (ven.fingerprint, ven.jid)):
        _vens.revoke(connection, credential, now)
