"""Which subscriptions hear of a change. Their calls are queued in the commit that makes it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa

from ...schemas import EventStatus, v3
from ...schemas.v3._names import target_names
from .._cluster._replica import Node
from .._model._documents import Document, is_mirror
from .._model._event_cache import StoredEvent
from .._store import _webhook_calls
from .._store._webhook_calls import WebhookCall
from ._rendering import show_own_event
from ._request import Caller, Query
from ._visibility import show_document


def queue_notifications(
    node: Node, connection: sa.Connection, documents: Sequence[Document], operation: str
) -> None:
    """Queue a call for each subscriber that may hear of each of these documents."""
    subscriptions = node.documents.subscriptions
    if not subscriptions:
        return
    calls = [
        WebhookCall(subscription=subscription.id, url=url, operation=operation, document=document)
        for document in documents
        for subscription in subscriptions
        if subscription.ven is None or document.ven in (None, subscription.ven)
        if (urls := list_callbacks(subscription, document.kind, operation))
        if show_to_subscriber(node, subscription, document)
        for url in urls
    ]
    _webhook_calls.add(connection, calls, node.clock.now())


def queue_withdrawals(node: Node, connection: sa.Connection, old: Document, new: Document) -> None:
    """Queue a deletion for each VEN that a change of targets drops, or it would go on with the event."""
    if old.targets == new.targets:
        return
    calls = [
        WebhookCall(subscription=subscription.id, url=url, operation="DELETE", document=old)
        for subscription in node.documents.subscriptions
        if subscription.ven is not None and show_to_subscriber(node, subscription, old)
        if (caller := find_subscriber(node, subscription))
        if not show_document(node, new, caller, subscription.profile)
        for url in list_callbacks(subscription, old.kind, "DELETE")
    ]
    _webhook_calls.add(connection, calls, node.clock.now())


def list_calls_for_events(node: Node, events: Iterable[StoredEvent]) -> Iterator[WebhookCall]:
    """Yield the calls for new versions of the VTN's own events. A dropped VEN sees a deletion."""
    of_vens: dict[int | None, list[Document]] = {}
    for subscription in node.documents.subscriptions:
        of_vens.setdefault(subscription.ven, []).append(subscription)
    for stored in events:
        if is_mirror(stored.event.event_id):
            continue
        fleet = node.ven_cache
        if stored.past_and_present_audience.everyone:  # a walk through the whole fleet would stall it
            concerned = {fleet.by_key[key] for key in of_vens if key in fleet.by_key}
        else:
            concerned = fleet.audience(stored.targets)
            if stored.former_targets:
                concerned |= fleet.audience(stored.former_targets)
        for ven in (None, *concerned):
            is_gone = stored.event.status is EventStatus.CANCELLED or (ven and ven not in stored.audience)
            operation = "DELETE" if is_gone else "UPDATE" if stored.event.modification_number else "CREATE"
            for subscription in of_vens.get(ven.id if ven else None, ()):
                for url in list_callbacks(subscription, "EVENT", operation):
                    yield WebhookCall(
                        subscription=subscription.id, url=url, operation=operation, event=stored.id
                    )


def list_callbacks(subscription: Document, kind: str, operation: str) -> dict[str, str | None]:
    """Return each URL that the subscription wants called for this, with its bearer token."""
    entries: tuple[v3.ObjectOperations, ...] = subscription.thing.object_operations
    return {entry.callback_url: entry.bearer_token for entry in entries if entry.covers(kind, operation)}


def find_subscriber(node: Node, subscription: Document) -> Caller | None:
    """Return the client that a subscription is for, unless it has been revoked or removed."""
    if subscription.ven is None:
        client_id = subscription.business_client or ""
        return Caller(client_id, None) if client_id in node.documents.business_clients else None
    ven = node.ven_cache.by_key.get(subscription.ven)
    return Caller(ven.client_id, ven) if ven and ven.client_id and not ven.revoked else None


def show_to_subscriber(node: Node, subscription: Document, subject: Document | StoredEvent) -> Any:
    """Return an object as the subscriber could read it, if the subscription covers it."""
    caller = find_subscriber(node, subscription)
    if caller is None:
        return None
    query = Query(
        program_id=subscription.program_id, targets=frozenset(target_names(subscription.thing.targets))
    )
    if isinstance(subject, StoredEvent):
        return show_own_event(node, subject, caller, subscription.profile, query)
    program_id = subject.object_id if subject.kind == "PROGRAM" else subject.program_id
    if program_id is not None and query.program_id not in (None, program_id):
        return None
    return show_document(
        node, subject, caller, subscription.profile, query if subject.kind != "REPORT" else Query()
    )
