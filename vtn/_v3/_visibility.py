"""Who sees what. Lists, single reads and webhooks all ask here, in 3.0 as in 3.1.

Business logic sees everything. A VEN sees the vens, resources, reports and subscriptions that it owns. It
sees a program or event that has no target, or one that it was granted, and then only that part of the
targets. Grants come from the operator and from business logic: nothing that a VEN says of itself is one.
"""

from dataclasses import replace
from typing import Any

from ...schemas import EventStatus, Profile, v3
from ...schemas.v3._names import RESOURCE_PREFIX, VEN_PREFIX, fit_name, target_names
from .._cluster._replica import Node
from .._model._documents import Document
from .._model._event_cache import StoredEvent
from .._model._ven_cache import StoredVen
from ._request import NO_QUERY, Caller, Query

RESERVED_PREFIXES = (VEN_PREFIX, RESOURCE_PREFIX)


def list_grants(node: Node, ven: StoredVen) -> set[str]:
    grants = {VEN_PREFIX + ven.name, *(RESOURCE_PREFIX + name for name in ven.resources)}
    grants.update(_group_targets(ven.groups))
    for kind in ("VEN", "RESOURCE"):
        grants.update(*(document.grants for document in node.documents.owned_by(ven.id, kind)))
    return set(map(fit_name, grants))


def show_document(
    node: Node, document: Document, caller: Caller, profile: Profile, query: Query = NO_QUERY
) -> Any:
    """Return a document's object as this caller may see it, or None if `query`'s targets miss it."""
    ven, thing = caller.ven, document.in_version(profile)
    if thing is None or (ven and document.ven not in (None, ven.id)):
        return None
    if document.kind not in ("PROGRAM", "EVENT"):
        if ven and document.ven is None:
            return None
        thing = _with_owner(node, document, thing, caller, profile)
    elif ven and document.targets and document.ven is None:
        grants = list_grants(node, ven)
        shown = query.select_targets(_granted_targets(document, grants))
        return _hide_targets(node, thing, shown, grants, ven) if shown else None
    if query.names_targets and not query.select_targets(target_names(getattr(thing, "targets", ()))):
        return None
    return thing


def show_event_targets(
    node: Node, stored: StoredEvent, caller: Caller, profile: Profile, query: Query = NO_QUERY
) -> tuple[str, ...] | None:
    """Return the targets that this caller is shown of one of the VTN's own events, or None if hidden."""
    ven, audience = caller.ven, stored.audience
    if stored.event.status is EventStatus.CANCELLED or (ven and ven not in audience):
        return None
    resources = stored.event.target.resource_ids
    if ven is None:
        named = [each for ven_id in stored.targets.ven_ids if (each := node.ven_cache.by_id.get(ven_id))]
        groups, resources = stored.targets.groups, resources or stored.targets.resources
    else:
        if not audience.has_all_of(ven):
            resources = resources or tuple(name for name in ven.resources if name in audience.resources)
        groups = tuple(name for name in ven.groups if name in audience.groups)
        is_named = (
            ven.ven_id in audience.ven_ids or bool(resources) or len(_group_targets(groups)) < len(groups)
        )
        named = [ven] if is_named else []
    whole = [*(VEN_PREFIX + _shown_name(node, each) for each in named), *_group_targets(groups)]
    narrowed = [RESOURCE_PREFIX + name for name in resources]
    if query.names_targets and not query.select_targets(target_names([*whole, *narrowed])):
        return None
    if ven and narrowed:  # 3.1's targets combine by OR, so the VEN's own name would widen them again
        return target_names(narrowed if profile is Profile.V3_1 else [*whole[:1], *narrowed])
    shown = target_names([*whole, *narrowed])
    return query.select_targets(shown) if ven else shown


def _group_targets(groups: tuple[str, ...]) -> list[str]:
    """Leave out a group whose name would pose as that of a VEN or a resource."""
    return [name for name in groups if not name.startswith(RESERVED_PREFIXES)]


def _shown_name(node: Node, ven: StoredVen) -> str:
    """Return the name by which the VEN knows itself, which a 3.0 VEN looks for among the targets."""
    return next((each.name for each in node.documents.owned_by(ven.id, "VEN") if each.name), ven.name)


def _granted_targets(document: Document, grants: set[str]) -> list[str]:
    granted = [name for name in document.targets if name in grants]
    named = [name for name in document.targets if name.startswith(VEN_PREFIX)]
    if document.profile is Profile.V3_0 and named:  # there, a resource beside a VEN's name narrows it
        if all(name.startswith(RESOURCE_PREFIX) for name in granted):
            return []
        if grants.issuperset(named):
            return [name for name in document.targets if name in grants or name.startswith(RESOURCE_PREFIX)]
    return granted


def _hide_targets(node: Node, thing: Any, shown: tuple[str, ...], grants: set[str], ven: StoredVen) -> Any:
    if not isinstance(thing, v3.Event) or not any(each.targets for each in thing.report_descriptors):
        return replace(thing, targets=shown)
    own = {each.name or "" for each in node.documents.owned_by(ven.id, "RESOURCE")}.union(ven.resources)
    known = grants.union(shown, own, (RESOURCE_PREFIX + name for name in own))
    descriptors = (
        replace(each, targets=tuple(name for name in target_names(each.targets) if name in known))
        for each in thing.report_descriptors
    )
    return replace(thing, targets=shown, report_descriptors=tuple(descriptors))


def _with_owner(node: Node, document: Document, thing: Any, caller: Caller, profile: Profile) -> Any:
    """Fill in what belongs to the owner as it is now, and keep a callback's token from all others."""
    owner = node.ven_cache.by_key.get(document.ven or 0)
    thing = replace(thing, client_id=(owner and owner.client_id) or document.business_client or "unknown")
    if isinstance(thing, v3.Report):
        return replace(thing, program_id=document.program_id)
    if isinstance(thing, v3.Subscription) and thing.client_id != caller.client_id:
        entries = (replace(each, bearer_token=None) for each in thing.object_operations)
        return replace(thing, object_operations=tuple(entries))
    if isinstance(thing, v3.Ven) and owner:
        if more := [name for name in _group_targets(owner.groups) if name not in target_names(thing.targets)]:
            thing = replace(thing, targets=(*thing.targets, *more))
        if profile is Profile.V3_0:
            resources = sorted(node.documents.owned_by(owner.id, "RESOURCE"), key=lambda each: each.id)
            thing = replace(thing, resources=tuple(each.thing for each in resources))
    return thing
