"""Subscriptions: a client's request for webhooks."""

from typing import Any

import sqlalchemy as sa

from ...schemas import Profile, v3
from ...transport import Refusal
from .._cluster._replica import Node
from .._model._documents import V3_PROFILES, Document
from .._records import Delivery
from .._store import _documents, _vens, _webhook_calls
from ._callbacks import CallbackClient, CallbackFailed
from ._collection import Collection, new_document
from ._request import Request

_MOST_OF_A_VEN = 20
_MOST_CALLBACKS = 10


class Subscriptions(Collection):
    kind = "SUBSCRIPTION"

    def __init__(self, node: Node, callbacks: CallbackClient) -> None:
        super().__init__(node)
        self._callbacks = callbacks

    async def create(self, request: Request, thing: v3.Subscription) -> bytes:
        await self._check_callbacks(request, thing, proved=set())
        return await super().create(request, thing)

    async def replace(self, request: Request, thing: v3.Subscription) -> bytes:
        await self._node.catch_up()
        document = self._node.documents.by_kind[self.kind].get(request.object_id)
        old: v3.Subscription = self._show(request, document)
        was_challenged = document is not None and document.profile is Profile.V3_1
        proved = {each.callback_url for each in old.object_operations if was_challenged}
        await self._check_callbacks(request, thing, proved)
        return await super().replace(request, thing)

    def _matches(self, request: Request, document: Document) -> bool:
        query, entries = request.query, document.thing.object_operations
        return (
            super()._matches(request, document)
            and query.client_name in (None, document.thing.client_name)
            and (not query.objects or any(query.objects.intersection(each.objects) for each in entries))
        )

    def _build(
        self, connection: sa.Connection, request: Request, thing: v3.Subscription, old: Document | None
    ) -> Document:
        caller = request.caller
        ven = old.ven if old else caller.ven.id if caller.ven else None
        business_client = old.business_client if old else None if caller.ven else caller.client_id
        if ven and not old and _documents.count_owned(connection, self.kind, ven) >= _MOST_OF_A_VEN:
            raise Refusal(409, f"a VEN may have at most {_MOST_OF_A_VEN} subscriptions; delete one first")
        if not _documents.has_any(connection, self.kind):
            _webhook_calls.follow_events_from_now(connection)
        columns: dict[str, Any] = {
            "ven": ven,
            "business_client": business_client,
            "program_id": thing.program_id,
        }
        document = new_document(self.kind, thing, request.profile, self._node.clock.now(), old, **columns)
        self._note_delivery(connection, document, thing)
        return document

    def _remove(self, connection: sa.Connection, request: Request, document: Document) -> None:
        super()._remove(connection, request, document)
        self._note_delivery(connection, document, None)

    def _note_delivery(
        self, connection: sa.Connection, changed: Document, new: v3.Subscription | None
    ) -> None:
        """Show the operator whether the VEN's events go out by webhook, and where."""
        ven = _vens.find(connection, "id", changed.ven)
        if ven is None or ven.profile not in V3_PROFILES:
            return
        others = [
            each.thing
            for each in _documents.load_owned(connection, self.kind, ven.id)
            if each.id != changed.id
        ]
        entries = (entry for each in filter(None, (new, *others)) for entry in each.object_operations)
        url = next((entry.callback_url for entry in entries if "EVENT" in entry.objects), None)
        address = url and url.partition("?")[0]  # a query may hold a secret
        if address != ven.address:
            ven.delivery, ven.address = Delivery.WEBHOOK if url else Delivery.PULL, address
            _vens.save(connection, ven)

    async def _check_callbacks(self, request: Request, thing: v3.Subscription, proved: set[str]) -> None:
        urls = dict.fromkeys(each.callback_url for each in thing.object_operations)
        if len(urls) > _MOST_CALLBACKS:
            raise Refusal(
                400, f"objectOperations: a subscription may have at most {_MOST_CALLBACKS} callbacks"
            )
        if not all(_is_header_value(each.bearer_token or "") for each in thing.object_operations):
            raise Refusal(400, "bearerToken: must be at most 4,096 printable ASCII characters")
        for url in urls:
            try:
                self._callbacks.check_url(url, https_only=request.profile is Profile.V3_1)
                if request.profile is Profile.V3_1 and url not in proved:
                    await self._callbacks.challenge(url)
            except (ValueError, CallbackFailed) as error:
                raise Refusal(400, f"callbackUrl: {error}") from None


def _is_header_value(text: str) -> bool:
    return text.isascii() and text.isprintable() and len(text) <= 4096
