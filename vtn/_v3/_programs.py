"""Programs: those of business logic, and one for each market context of the VTN's own events."""

from typing import Any

import sqlalchemy as sa

from ...schemas import Profile, v3
from ...schemas.v3._names import fit_name
from ...transport import Refusal
from .._cluster._replica import Node
from .._handlers import in_turns
from .._model._documents import Document, is_mirror
from .._model._event_edits import DEFAULT_MARKET_CONTEXT
from .._store import _documents
from ._collection import Collection, check_name_is_free, new_document, save_document
from ._rendering import TELEMETRY, own_program_id
from ._request import Request
from ._visibility import list_grants


class Programs(Collection):
    kind = "PROGRAM"
    written_by = ("business logic",)

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._events_revision = 0

    async def add_own_programs(self) -> None:
        """Store a program for each market context that has none. It is done when someone first looks."""
        node = self._node
        revision = node.event_cache.revision
        if revision == self._events_revision:
            return
        new = [each for each in node.event_cache.by_id.values() if each.revision > self._events_revision]
        contexts = {each.market_context async for each in in_turns(new) if not is_mirror(each.event_id)}
        contexts |= {DEFAULT_MARKET_CONTEXT, *([TELEMETRY] if node.settings.request_telemetry else [])}
        missing = sorted(set(map(fit_name, contexts)) - node.documents.programs_by_name.keys())

        def work(connection: sa.Connection) -> None:
            for name in missing:
                if not _documents.find_named(connection, self.kind, name):
                    columns: dict[str, Any] = {
                        "object_id": own_program_id(name),
                        "name": name,
                        "read_only": True,
                    }
                    program = v3.Program(name=name)
                    document = new_document(
                        self.kind, program, Profile.V3_1, node.clock.now(), None, **columns
                    )
                    save_document(node, connection, document)

        if missing:
            await node.change(work)
        self._events_revision = revision

    async def search(self, request: Request) -> bytes:
        await self.add_own_programs()
        if (ven := request.caller.ven) is None:
            return await super().search(request)
        return self._encode_page(
            request, self._node.documents.aimed_at(list_grants(self._node, ven), self.kind)
        )

    async def read(self, request: Request) -> bytes:
        await self.add_own_programs()
        return await super().read(request)

    def _build(
        self, connection: sa.Connection, request: Request, thing: v3.Program, old: Document | None
    ) -> Document:
        document = new_document(
            self.kind, thing, request.profile, self._node.clock.now(), old, name=thing.name
        )
        check_name_is_free(connection, document)
        return document

    def _remove(self, connection: sa.Connection, request: Request, document: Document) -> None:
        if _documents.has_events(connection, document.object_id):
            raise Refusal(
                409, "the program still has events; delete them first, so that none ends by accident"
            )
        super()._remove(connection, request, document)
