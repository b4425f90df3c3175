"""OpenADR 3's objects as their writers gave them, and a node's memory of them. Reports are not among them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ...schemas import Profile, v3
from ...schemas.v3._timing import convert_event

KINDS: dict[str, type[Any]] = {
    "PROGRAM": v3.Program,
    "EVENT": v3.Event,
    "REPORT": v3.Report,
    "SUBSCRIPTION": v3.Subscription,
    "VEN": v3.Ven,
    "RESOURCE": v3.Resource,
}
V3_PROFILES = (Profile.V3_0, Profile.V3_1)

_MIRROR_ID = re.compile(r"bl-[0-9a-f]{32}(-\d+)?")


def is_mirror(event_id: str) -> bool:
    """Say whether an event is the copy, for 2.0 VENs, of one that business logic posted."""
    return _MIRROR_ID.fullmatch(event_id) is not None


@dataclass(slots=True, kw_only=True, eq=False)
class Document:
    """One object, as JSON in the version in which it was written, with what decides who may see it.

    `ven` is the key of the VEN that owns it; a program or event that has one is for that VEN alone.
    `business_client` owns a subscription of business logic. `targets` are in their 3.1 form. `grants` are the
    targets that business logic gave to a ven or resource, which nothing that the VEN writes can change.
    """

    id: int = 0
    kind: str
    object_id: str
    name: str | None = None
    ven: int | None = None
    business_client: str | None = None
    program_id: str | None = None
    profile: Profile
    json: bytes
    targets: tuple[str, ...] = ()
    grants: tuple[str, ...] = ()
    created_at: datetime
    modified_at: datetime
    ends_at: datetime | None = None
    mirror_id: str | None = None
    read_only: bool = False
    _parsed: dict[Profile, Any] = field(default_factory=dict, init=False)

    @property
    def thing(self) -> Any:
        return self.in_version(self.profile)

    def in_version(self, profile: Profile) -> Any:
        """Return the object as a client of this version is to get it, or None if it cannot be said there."""
        if profile not in self._parsed:
            thing = v3.read(KINDS[self.kind], self.json, self.profile, lenient=True)
            if isinstance(thing, v3.Event):
                try:
                    thing = convert_event(thing, self.profile, profile)
                except ValueError:
                    thing = None
            elif isinstance(thing, v3.Subscription) and profile is Profile.V3_0 and not thing.program_id:
                thing = None
            self._parsed[profile] = thing
        return self._parsed[profile]


@dataclass(frozen=True, slots=True, kw_only=True)
class StoredBusinessClient:
    client_id: str
    name: str
    secret_hash: str | None
    created_at: datetime


class DocumentCache:
    """Finds what a VEN may see at a cost that does not depend on other VENs' objects."""

    def __init__(self) -> None:
        self.revision = 0
        self.business_clients: dict[str, StoredBusinessClient] = {}
        self.by_key: dict[int, Document] = {}
        self.by_kind: dict[str, dict[str, Document]] = {kind: {} for kind in KINDS}
        self.programs_by_name: dict[str, Document] = {}
        self.subscriptions: tuple[Document, ...] = ()
        """Replaced whole at each change, so that a transaction's thread can read it."""
        self._by_ven: dict[int, set[Document]] = {}
        self._by_target: dict[str, set[Document]] = {}  # programs and events; "" has those with no target

    def update(self, keys: Iterable[int], stored: dict[int, Document]) -> None:
        """Take in the stored state of the documents with these keys. Those that have none were deleted."""
        keys = sorted(keys)
        for key in keys:  # all of them first: a name may have moved from one to another
            if old := self.by_key.pop(key, None):
                self._unindex(old)
        for key in keys:
            if new := stored.get(key):
                self._index(new)
        if keys:
            self.revision += 1
            self.subscriptions = tuple(self.by_kind["SUBSCRIPTION"].values())

    def owned_by(self, ven: int, kind: str) -> list[Document]:
        return [each for each in tuple(self._by_ven.get(ven, ())) if each.kind == kind]

    def aimed_at(self, targets: Iterable[str], kind: str) -> set[Document]:
        """Return the programs or events that have no target, or one of these."""
        found = (each for name in ("", *targets) for each in self._by_target.get(name, ()))
        return {each for each in found if each.kind == kind}

    def _index(self, document: Document) -> None:
        self.by_key[document.id] = self.by_kind[document.kind][document.object_id] = document
        if document.kind == "PROGRAM":
            self.programs_by_name[document.name or ""] = document
        index, names = self._index_of(document)
        for name in names:
            index.setdefault(name, set()).add(document)

    def _unindex(self, document: Document) -> None:
        del self.by_kind[document.kind][document.object_id]
        if document.kind == "PROGRAM":
            del self.programs_by_name[document.name or ""]
        index, names = self._index_of(document)
        for name in names:
            index[name].discard(document)
            if not index[name]:
                del index[name]

    def _index_of(self, document: Document) -> tuple[dict[Any, set[Document]], tuple[Any, ...]]:
        if document.ven is not None:
            return self._by_ven, (document.ven,)
        return self._by_target, (document.targets or ("",)) if document.kind in ("PROGRAM", "EVENT") else ()
