"""A node's memory of the enrolled VENs."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import datetime

from ...schemas import Profile
from .._records import Delivery, Targets, VenRecord
from ._reports import StoredRequest
from ._states import RegistrationState


@dataclass(slots=True, kw_only=True, eq=False)
class StoredVen:
    id: int = 0
    ven_id: str
    name: str
    fingerprint: str | None = None
    jid: str | None = None
    revoked: bool = False
    groups: tuple[str, ...] = ()
    resources: tuple[str, ...] = ()
    trace: bool = False
    state: RegistrationState = RegistrationState.ENROLLED
    registration_id: str | None = None
    registered_at: datetime | None = None
    profile: Profile | None = None
    delivery: Delivery | None = None
    address: str | None = None
    report_only: bool = False
    last_seen: datetime | None = None
    client_id: str | None = None
    secret_hash: str | None = None
    certificate_expires_at: datetime | None = None

    @property
    def is_pushed_to(self) -> bool:
        return self.delivery in (Delivery.PUSH, Delivery.XMPP) and not self.revoked

    def record(self) -> VenRecord:
        registered = self.state is RegistrationState.REGISTERED
        return VenRecord(
            ven_id=self.ven_id,
            name=self.name,
            fingerprint=self.fingerprint,
            jid=self.jid,
            revoked=self.revoked,
            groups=self.groups,
            resources=self.resources,
            trace=self.trace,
            registered=registered,
            registration_id=self.registration_id if registered else None,
            registered_at=self.registered_at if registered else None,
            profile=self.profile if registered else None,
            delivery=self.delivery if registered else None,
            address=self.address if registered else None,
            report_only=self.report_only,
            last_seen=self.last_seen,
            client_id=self.client_id,
            certificate_expires_at=self.certificate_expires_at,
        )


STORED_FIELDS = tuple(field.name for field in fields(StoredVen))


@dataclass(slots=True, kw_only=True, eq=False)
class CachedVen(StoredVen):
    """A VEN with what this node alone knows, so that it can answer an empty poll. Times are monotonic."""

    served_revision: int = 0
    """The event cache's revision when this node last brought the VEN's events up to date."""
    unanswered: tuple[int, ...] = ()
    events_resend_due: float = math.inf
    next_message_due: float = math.inf
    """When the outbox may next hold something due."""
    last_seen_flush_due: float = -math.inf
    steady_requests: dict[str, StoredRequest] | None = None
    """Report requests by ID, once data has come under them. Any change to the VEN drops them."""
    delivered_versions: tuple[tuple[int, int], ...] = ()
    """Over OpenADR 3: each event's key and version whose delivery is known to be on record."""


class VenCache:
    def __init__(self) -> None:
        self.by_key: dict[int, CachedVen] = {}
        self.by_id: dict[str, CachedVen] = {}
        self.by_fingerprint: dict[str, CachedVen] = {}
        self.by_jid: dict[str, CachedVen] = {}
        self.by_client_id: dict[str, CachedVen] = {}
        self.by_group: dict[str, set[CachedVen]] = {}
        self.by_resource: dict[str, set[CachedVen]] = {}
        self.pushed_to: set[CachedVen] = set()
        self.traced = 0
        self.census: Counter[tuple[RegistrationState, Profile | None]] = Counter()

    def update(self, keys: Iterable[int], stored: dict[int, CachedVen]) -> None:
        """Take in the stored state of the VENs with these keys. Those that have none were removed."""
        keys = list(keys)
        for key in keys:  # all of them first: a fingerprint may have moved from one to another
            if old := self.by_key.get(key):
                self._unindex(old)
        for key in keys:
            old, new = self.by_key.pop(key, None), stored.get(key)
            if new is not None:
                self._index(new if old is None else _refresh_in_place(old, new))

    def audience(self, targets: Targets) -> set[CachedVen]:
        if targets.everyone:
            return set(self.by_key.values())
        found = {self.by_id[ven_id] for ven_id in targets.ven_ids if ven_id in self.by_id}
        found.update(*(self.by_group.get(group, ()) for group in targets.groups))
        found.update(*(self.by_resource.get(resource, ()) for resource in targets.resources))
        return found

    def _index(self, ven: CachedVen) -> None:
        self.by_key[ven.id] = self.by_id[ven.ven_id] = ven
        self.traced += ven.trace
        self.census[ven.state, ven.profile] += 1
        if ven.fingerprint:
            self.by_fingerprint[ven.fingerprint] = ven
        if ven.jid:
            self.by_jid[ven.jid] = ven
        if ven.client_id:
            self.by_client_id[ven.client_id] = ven
        if ven.is_pushed_to:
            self.pushed_to.add(ven)
        if not (ven.groups or ven.resources):
            return
        for index, names in ((self.by_group, ven.groups), (self.by_resource, ven.resources)):
            for name in names:
                index.setdefault(name, set()).add(ven)

    def _unindex(self, ven: CachedVen) -> None:
        del self.by_id[ven.ven_id]
        self.traced -= ven.trace
        self.census[ven.state, ven.profile] -= 1
        self.by_fingerprint.pop(ven.fingerprint or "", None)
        self.by_jid.pop(ven.jid or "", None)
        self.by_client_id.pop(ven.client_id or "", None)
        self.pushed_to.discard(ven)
        for index, names in ((self.by_group, ven.groups), (self.by_resource, ven.resources)):
            for name in names:
                index[name].discard(ven)
                if not index[name]:
                    del index[name]


def _refresh_in_place(ven: CachedVen, new: CachedVen) -> CachedVen:
    """Copy the stored state into the cached object, which requests in flight still hold."""
    if (ven.registration_id, ven.groups, ven.resources) != (new.registration_id, new.groups, new.resources):
        ven.served_revision, ven.delivered_versions = 0, ()
    new.last_seen = max(filter(None, (ven.last_seen, new.last_seen)), default=None)
    for name in (*STORED_FIELDS, "next_message_due", "steady_requests"):
        setattr(ven, name, getattr(new, name))
    return ven
