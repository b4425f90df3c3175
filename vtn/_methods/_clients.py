"""OpenADR 3's clients and their secrets, and what the operator can see of its objects."""

import heapq

import sqlalchemy as sa

from ...schemas import v3
from ...schemas.v3._values import LONGEST_NAME
from .._cluster._replica import Node
from .._errors import Conflict, NotFound
from .._model._documents import Document, StoredBusinessClient
from .._model._validation import check_name, new_id
from .._records import BusinessClient, ClientSecret, Page, WebhookRecord
from .._store import _business_clients, _documents, _vens, _webhook_calls
from .._v3._programs import Programs
from .._v3._tokens import make_secret
from ._paging import page, position


class ClientMethods:
    _node: Node

    async def issue_secret(self, ven_id: str) -> ClientSecret:
        """Make the secret with which a VEN gets its OpenADR 3 tokens. It cannot be shown again.

        It ends the earlier secret and its tokens, and lifts a revocation; a revoked certificate or JID stays
        revoked. A VEN with no client ID gets its venID as one, if that is free. Raises NotFound.
        """
        secret, secret_hash = make_secret()

        def work(connection: sa.Connection) -> str:
            ven = _vens.get(connection, ven_id)
            if ven.client_id is None:
                is_usable = len(ven_id) <= LONGEST_NAME and ven_id.isascii() and ":" not in ven_id
                ven.client_id = (
                    ven_id if is_usable and not is_client_id_taken(connection, ven_id) else new_id()
                )
            if ven.revoked:
                ven.fingerprint = ven.jid = None
            ven.secret_hash, ven.revoked = secret_hash, False
            _vens.save(connection, ven)
            return ven.client_id

        return ClientSecret(client_id=await self._node.change(work), client_secret=secret)

    async def add_business_client(self, name: str, *, client_id: str | None = None) -> ClientSecret:
        """Let a system write programs and events over OpenADR 3, and read all that VENs write.

        The secret cannot be shown again. Give `client_id` for a client of the trusted issuer. Raises
        Conflict if that is taken, and ValueError for a bad name.
        """
        secret, secret_hash = make_secret()
        client = StoredBusinessClient(
            client_id=new_id() if client_id is None else check_client_id(client_id),
            name=check_name("name", name),
            secret_hash=secret_hash,
            created_at=self._node.clock.now(),
        )

        def work(connection: sa.Connection) -> None:
            if is_client_id_taken(connection, client.client_id):
                raise Conflict(f"the client ID {client.client_id!r} is taken")
            _business_clients.add(connection, client)

        await self._node.change(work)
        return ClientSecret(client_id=client.client_id, client_secret=secret)

    async def remove_business_client(self, client_id: str) -> None:
        """End a business client's tokens and subscriptions. Its programs and events stay. Raises NotFound."""

        def work(connection: sa.Connection) -> None:
            if client_id not in _business_clients.load_all(connection):
                raise NotFound(f"there is no business client {client_id!r}")
            _documents.remove_of_business_client(connection, client_id)
            _business_clients.remove(connection, client_id)

        await self._node.change(work)

    async def list_business_clients(self) -> list[BusinessClient]:
        """List the business clients, oldest first."""
        await self._node.catch_up()
        return [
            BusinessClient(client_id=each.client_id, name=each.name, created_at=each.created_at)
            for each in self._node.documents.business_clients.values()
        ]

    async def list_programs(self, *, limit: int = 100, cursor: str | None = None) -> Page[v3.Program]:
        """List OpenADR 3's programs: those of business logic, and one for each market context in use.

        Raises ValueError for a bad limit or cursor.
        """
        await self._node.catch_up()
        await Programs(self._node).add_own_programs()
        return page(
            [((each.id,), each.thing) for each in self._list_documents("PROGRAM", limit, cursor)], limit
        )

    async def list_webhooks(self, *, limit: int = 100, cursor: str | None = None) -> Page[WebhookRecord]:
        """List OpenADR 3's subscriptions, with the calls that wait. Raises ValueError for a bad page."""
        node = self._node
        await node.catch_up()
        waiting = await node.database.read(_webhook_calls.summarize)
        found = []
        for document in self._list_documents("SUBSCRIPTION", limit, cursor):
            ven, entries = node.ven_cache.by_key.get(document.ven or 0), document.thing.object_operations
            count, error = waiting.get(document.id, (0, None))
            record = WebhookRecord(
                subscription_id=document.object_id,
                client_id=(ven.client_id if ven else document.business_client) or "",
                ven_id=ven.ven_id if ven else None,
                profile=document.profile,
                program_id=document.program_id,
                objects=tuple(dict.fromkeys(kind for entry in entries for kind in entry.objects)),
                urls=tuple(dict.fromkeys(entry.callback_url.partition("?")[0] for entry in entries)),
                waiting=count,
                error=error,
            )
            found.append(((document.id,), record))
        return page(found, limit)

    def _list_documents(self, kind: str, limit: int, cursor: str | None) -> list[Document]:
        (after,) = position(cursor, limit) or (0,)
        later = (each for each in self._node.documents.by_kind[kind].values() if each.id > after)
        return heapq.nsmallest(limit + 1, later, key=lambda each: each.id)


def check_client_id(client_id: str) -> str:
    if len(check_name("client_id", client_id)) > LONGEST_NAME:
        raise ValueError(f"a client_id has at most {LONGEST_NAME} characters")
    return client_id


def is_client_id_taken(connection: sa.Connection, client_id: str) -> bool:
    return _business_clients.exists(connection, client_id) or bool(
        _vens.find(connection, "client_id", client_id)
    )
