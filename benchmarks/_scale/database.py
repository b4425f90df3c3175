"""A PostgreSQL of the row's own, which syncs its commits and is reached through a delay."""

import asyncio
import contextlib
import sys
from pathlib import Path

import asyncpg
from _comparison.processes import Server

from negawatt.trading import Trading
from negawatt.vtn import Vtn

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))
from postgres import Postgres

DELAY_SECONDS = 0.002


class DistantDatabase(contextlib.ExitStack):
    """A copy of a SQLite file. Nodes use `url`, and `query` goes to it directly."""

    def __init__(self, source):
        super().__init__()
        self._source = source

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            server = stack.enter_context(Postgres(fsync=True))
            self._direct = server.new_database()
            vtn = Vtn(self._source, insecure_http=True)
            vtn.attach(Trading())
            asyncio.run(vtn.database.migrate())  # a kept fleet may be older than the code
            asyncio.run(vtn.database.copy_to(self._direct))
            self.query("ANALYZE")
            script = Path(__file__).with_name("relay.py")
            self._relay = Server("the relay", script, server.port, DELAY_SECONDS, pinned=False)
            stack.enter_context(self._relay)
            self.url = self._direct.replace(f"127.0.0.1:{server.port}", self._relay.url)
            self.push(stack.pop_all())
        return self

    def round_trips(self):
        return self._relay.tell({})["trips"]

    def query(self, sql):
        async def fetch():
            connection = await asyncpg.connect(self._direct)
            try:
                return await connection.fetchval(sql)
            finally:
                await connection.close()

        return asyncio.run(fetch())
