"""What the six collections have in common: list, read, create, replace and delete."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any, ClassVar

import sqlalchemy as sa
from pydantic_core import to_json

from ...schemas import Profile, v3
from ...schemas._copies import copier
from ...schemas.v3._codec import format_json
from ...schemas.v3._names import target_names
from ...transport import Refusal
from .._cluster._replica import Node
from .._model._documents import Document
from .._model._validation import new_id
from .._store import _documents
from ._notifications import queue_notifications, queue_withdrawals
from ._request import Request
from ._visibility import show_document

_LARGEST_OF_A_VEN = 64 * 1024  # every node keeps documents in memory


class Collection:
    """One kind of object. Each method returns the reply's JSON, and raises Refusal."""

    kind: ClassVar[str]
    written_by: ClassVar[tuple[str, ...]] = ("business logic", "a VEN")

    def __init__(self, node: Node) -> None:
        self._node = node

    def check_may_write(self, request: Request) -> None:
        if ("a VEN" if request.caller.ven else "business logic") not in self.written_by:
            raise Refusal(403, f"only {self.written_by[0]} may write a {self.kind.lower()}")

    async def search(self, request: Request) -> bytes:
        documents, ven = self._node.documents, request.caller.ven
        found = documents.owned_by(ven.id, self.kind) if ven else documents.by_kind[self.kind].values()
        return self._encode_page(request, found)

    async def read(self, request: Request) -> bytes:
        return encode(
            self._show(request, self._node.documents.by_kind[self.kind].get(request.object_id)), request
        )

    async def create(self, request: Request, thing: Any) -> bytes:
        return await self._write(request, thing, replacing=False)

    async def replace(self, request: Request, thing: Any) -> bytes:
        return await self._write(request, thing, replacing=True)

    async def delete(self, request: Request) -> bytes:
        def work(connection: sa.Connection) -> bytes:
            document = self._load_for_change(connection, request)
            reply = encode(self._show(request, document), request)
            self._remove(connection, request, document)
            return reply

        await self._node.catch_up()
        return await self._node.change(work)

    def _build(
        self, connection: sa.Connection, request: Request, thing: Any, old: Document | None
    ) -> Document:
        """Check a new or changed object against the database, and return its document."""
        raise NotImplementedError

    def _remove(self, connection: sa.Connection, request: Request, document: Document) -> None:
        remove_document(self._node, connection, document)

    def _matches(self, request: Request, document: Document) -> bool:
        query = request.query
        return query.name in (None, document.name) and query.program_id in (None, document.program_id)

    async def _write(self, request: Request, thing: Any, *, replacing: bool) -> bytes:
        node = self._node

        def work(connection: sa.Connection) -> Document:
            old = self._load_for_change(connection, request) if replacing else None
            document = self._build(connection, request, thing, old)
            if request.caller.ven and len(document.json) > _LARGEST_OF_A_VEN:
                raise Refusal(413, f"a VEN's {self.kind.lower()} may have at most {_LARGEST_OF_A_VEN} bytes")
            save_document(node, connection, document)
            if old:
                queue_withdrawals(node, connection, old, document)
            return document

        await node.catch_up()
        return encode(self._show(request, await node.change(work)), request)

    def _load_for_change(self, connection: sa.Connection, request: Request) -> Document:
        document = _documents.find(connection, self.kind, request.object_id)
        self._show(request, document)
        assert document is not None
        if document.read_only:
            raise Refusal(
                409, f"this {self.kind.lower()} is the VTN's own, and cannot be changed over OpenADR 3"
            )
        return document

    def _show(self, request: Request, document: Document | None) -> Any:
        thing = document and show_document(self._node, document, request.caller, request.profile)
        if thing is None:  # what is hidden is not told apart from what does not exist
            raise Refusal(404, f"there is no {self.kind.lower()} {request.object_id!r}")
        return thing

    def _encode_page(self, request: Request, documents: Iterable[Document]) -> bytes:
        shown = (
            show_document(self._node, document, request.caller, request.profile, request.query)
            for document in sorted(documents, key=lambda each: each.id)
            if self._matches(request, document)
        )
        return join(encode(thing, request) for thing in request.query.take_page(filter(None, shown)))


def encode(thing: Any, request: Request) -> bytes:
    return format_json(v3.write(thing, request.profile))


def join(encoded: Iterable[bytes]) -> bytes:
    return b"[" + b",".join(encoded) + b"]"


def new_document(
    kind: str,
    thing: Any,
    profile: Profile,
    now: datetime,
    old: Document | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    **columns: Any,
) -> Document:
    """Return the document of an object, with the VTN's metadata and `changes` in place of the client's."""
    object_id = old.object_id if old else columns.pop("object_id", None) or new_id()
    columns.pop("object_id", None)
    created_at = old.created_at if old else now
    modified_at = max(now, old.modified_at + timedelta(milliseconds=1)) if old else now
    changes, declared = changes or {}, thing.__class__
    stamp = copier(declared, "id", "created_at", "modified_at", *changes)
    thing = stamp(thing, object_id, created_at, modified_at, **changes)
    return Document(
        id=old.id if old else 0,
        kind=kind,
        object_id=object_id,
        profile=profile,
        json=to_json(v3.write(thing, profile)),  # several times as fast as the standard library
        targets=target_names(getattr(thing, "targets", ())),
        created_at=created_at,
        modified_at=modified_at,
        **columns,
    )


def save_document(node: Node, connection: sa.Connection, document: Document) -> None:
    operation = "UPDATE" if document.id else "CREATE"
    _documents.save(connection, document)
    queue_notifications(node, connection, [document], operation)


def remove_document(node: Node, connection: sa.Connection, document: Document) -> None:
    queue_notifications(node, connection, [document], "DELETE")
    _documents.remove(connection, [document.id])


def check_name_is_free(connection: sa.Connection, document: Document, *, within_ven: bool = False) -> None:
    others = _documents.find_named(connection, document.kind, document.name or "")
    if any(each.id != document.id and (not within_ven or each.ven == document.ven) for each in others):
        raise Refusal(409, f"the {document.kind.lower()}Name {document.name!r} is taken")
