"""Vens and resources. They describe an enrolled VEN, and carry the grants of business logic."""

from dataclasses import replace
from typing import Any, TypeVar

import sqlalchemy as sa

from ...schemas import Profile, v3
from ...schemas.v3._names import RESOURCE_PREFIX, VEN_PREFIX, object_id, target_names
from ...transport import Refusal
from .._model._documents import Document
from .._model._states import RegistrationState
from .._model._validation import is_name, new_id
from .._model._ven_cache import StoredVen
from .._store import _business_clients, _documents, _vens
from ._collection import Collection, check_name_is_free, new_document, remove_document, save_document
from ._request import Request
from ._visibility import RESERVED_PREFIXES

_Described = TypeVar("_Described", v3.Ven, v3.Resource)
_MOST_RESOURCES = 1000
_ENROLLED_BY_BUSINESS = "ven-bl-"  # the start of such a VEN's ID


class Resources(Collection):
    kind = "RESOURCE"

    async def search(self, request: Request) -> bytes:
        ven_id = request.ven_id or request.query.ven_id
        if ven_id is None:
            return await super().search(request)
        parent = self._node.documents.by_kind["VEN"].get(ven_id)
        if request.ven_id:
            _check_parent(request, parent, ven_id)
        return self._encode_page(
            request, self._node.documents.owned_by((parent and parent.ven) or 0, self.kind)
        )

    def _show(self, request: Request, document: Document | None) -> v3.Resource:
        is_elsewhere = document and request.ven_id not in (None, document.thing.ven_id)
        resource: v3.Resource = super()._show(request, None if is_elsewhere else document)
        return resource

    def _build(
        self, connection: sa.Connection, request: Request, thing: v3.Resource, old: Document | None
    ) -> Document:
        ven_id = request.ven_id or thing.ven_id or (old and old.thing.ven_id)
        if not ven_id:
            raise Refusal(400, "venID: is required")
        if old and ven_id != old.thing.ven_id:
            raise Refusal(400, "venID: a resource cannot move to another ven")
        parent = _check_parent(request, _documents.find(connection, "VEN", ven_id), ven_id)
        return self.build_for(connection, request, thing, old, parent)

    def build_for(
        self,
        connection: sa.Connection,
        request: Request,
        thing: v3.Resource,
        old: Document | None,
        parent: Document,
    ) -> Document:
        thing, grants = replace(thing, ven_id=parent.object_id), old.grants if old else ()
        if request.caller.ven:
            thing = _without_granting(request, thing, old)
        else:
            grants = target_names([*thing.targets, RESOURCE_PREFIX + thing.name])
        columns: dict[str, Any] = {"name": thing.name, "ven": parent.ven, "grants": grants}
        document = new_document(self.kind, thing, request.profile, self._node.clock.now(), old, **columns)
        check_name_is_free(connection, document, within_ven=True)
        if old is None and _documents.count_owned(connection, self.kind, parent.ven) >= _MOST_RESOURCES:
            raise Refusal(409, f"a ven may have at most {_MOST_RESOURCES} resources")
        return document


class Vens(Collection):
    kind = "VEN"

    def _build(
        self, connection: sa.Connection, request: Request, thing: v3.Ven, old: Document | None
    ) -> Document:
        ven = self._find_owner(connection, request, thing, old)
        if old is None and _documents.count_owned(connection, self.kind, ven.id):
            raise Refusal(
                409, f"this client already has the ven {object_id(ven.ven_id)!r}; change it with PUT"
            )
        if (
            any(each.id != ven.id for each in _vens.find_all(connection, "name", thing.name))
            and thing.name != ven.name
        ):
            raise Refusal(409, f"the venName {thing.name!r} is taken")
        inline, thing = thing.resources, replace(thing, resources=())
        grants = old.grants if old else ()
        if request.caller.ven:
            thing = _without_granting(request, thing, old)
        else:
            names = target_names(thing.targets)
            _regroup(connection, ven, withdrawn=old.grants if old else (), granted=names)
            grants = target_names([*names, VEN_PREFIX + thing.name])
        columns: dict[str, Any] = {
            "object_id": object_id(ven.ven_id),
            "name": thing.name,
            "ven": ven.id,
            "grants": grants,
        }
        document = new_document(self.kind, thing, request.profile, self._node.clock.now(), old, **columns)
        check_name_is_free(connection, document)
        existing = {each.name: each for each in _documents.load_owned(connection, "RESOURCE", ven.id)}
        for resource in inline:
            built = Resources(self._node).build_for(
                connection, request, resource, existing.get(resource.name), document
            )
            save_document(self._node, connection, built)
        return document

    def _remove(self, connection: sa.Connection, request: Request, document: Document) -> None:
        """Delete the object with its resources and grants. An enrolment that is in use stays."""
        for resource in _documents.load_owned(connection, "RESOURCE", document.ven):
            remove_document(self._node, connection, resource)
        super()._remove(connection, request, document)
        if ven := _vens.find(connection, "id", document.ven):
            is_unused = ven.state is RegistrationState.ENROLLED and not ven.registration_id
            has_credentials = ven.secret_hash or ven.fingerprint or ven.jid
            if ven.ven_id.startswith(_ENROLLED_BY_BUSINESS) and is_unused and not has_credentials:
                _vens.remove(connection, ven.id)
            else:
                _regroup(connection, ven, withdrawn=document.grants, granted=())

    def _find_owner(
        self, connection: sa.Connection, request: Request, thing: v3.Ven, old: Document | None
    ) -> StoredVen:
        """Return the enrolled VEN that the object describes. Business logic enrols one that is new."""
        key = old.ven if old else request.caller.ven.id if request.caller.ven else None
        ven: StoredVen | None
        if key is not None:
            if (ven := _vens.find(connection, "id", key)) is None:
                raise Refusal(404, "the VEN is no longer enrolled")
            if not request.caller.ven and thing.client_id not in (None, ven.client_id):
                raise Refusal(400, "clientID: a ven cannot move to another client")
            return ven
        if thing.client_id is None and request.profile is Profile.V3_1:
            raise Refusal(400, "clientID: is required from business logic")
        if not is_name(thing.name) or not is_name(thing.client_id or "absent"):
            raise Refusal(400, "venName and clientID must be printable, with no space at either end")
        if thing.client_id and _business_clients.exists(connection, thing.client_id):
            raise Refusal(400, "clientID: that is a client of business logic, and not a VEN")
        column, value = ("client_id", thing.client_id) if thing.client_id else ("name", thing.name)
        ven = _vens.find(connection, column, value) or StoredVen(
            ven_id=_ENROLLED_BY_BUSINESS + new_id(), name=thing.name
        )
        if ven.client_id is None:
            ven.client_id = thing.client_id or new_id()
            _vens.save(connection, ven)
        return ven


def _check_parent(request: Request, parent: Document | None, ven_id: str) -> Document:
    ven = request.caller.ven
    if parent is None or (ven and parent.ven != ven.id):
        raise Refusal(404, f"there is no ven {ven_id!r}")
    return parent


def _without_granting(request: Request, thing: _Described, old: Document | None) -> _Described:
    """Return what a VEN writes, with the targets of business logic. Its own labels open nothing."""
    if request.profile is Profile.V3_0 and not (old and old.grants):
        return thing
    return replace(thing, targets=old.thing.targets if old and old.grants else ())


def _regroup(
    connection: sa.Connection, ven: StoredVen, withdrawn: tuple[str, ...], granted: tuple[str, ...]
) -> None:
    """Make what business logic grants to a ven its groups, so that the operator can aim at them too."""
    kept = [name for name in ven.groups if name not in withdrawn or name in granted]
    added = [name for name in granted if is_name(name) and not name.startswith(RESERVED_PREFIXES)]
    if (groups := tuple(dict.fromkeys([*kept, *added]))) != ven.groups:
        ven.groups = groups
        _vens.save(connection, ven)
