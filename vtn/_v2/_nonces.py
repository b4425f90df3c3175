"""Nonces in the database, so that a signed message cannot be replayed to another node or after a restart."""

import time
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from ...transport import Refusal
from .._errors import DatabaseUnavailable
from .._model._time import to_micros
from .._store._database import Database
from .._store._sql import insert_rows
from .._store._tables import nonces

_PRUNE_SECONDS = 10
_CLOCK_SKEW = timedelta(minutes=1)  # between nodes
_EXPIRED = sa.select(nonces.c.digest).where(nonces.c.expires_at < sa.bindparam("before"))
_PRUNE = nonces.delete().where(nonces.c.digest.in_(_EXPIRED.with_for_update(skip_locked=True)))


class SharedNonces:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._prune_at = 0.0

    async def claim(self, key: str, expires: datetime) -> bool:
        try:
            return await self._database._write_each(self._claim, (bytes.fromhex(key), expires))
        except DatabaseUnavailable:
            raise Refusal(
                503, "the VTN cannot check signatures just now", retry_after=timedelta(seconds=2)
            ) from None

    def _claim(self, connection: sa.Connection, claims: list[tuple[bytes, datetime]]) -> list[bool]:
        if time.monotonic() > self._prune_at:
            self._prune_at = time.monotonic() + _PRUNE_SECONDS
            connection.execute(_PRUNE, {"before": datetime.now(UTC) - _CLOCK_SKEW})
        rows = sorted((digest, to_micros(expires)) for digest, expires in dict(claims).items())
        ending = "ON CONFLICT DO NOTHING RETURNING digest"
        added = insert_rows(connection, nonces, ("digest", "expires_at"), rows, ending)
        fresh = {row.digest: True for row in added}
        return [fresh.pop(digest, False) for digest, _ in claims]  # of two in one batch, the first wins
