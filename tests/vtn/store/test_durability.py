"""A commit must be on the disk, and not only in the system's cache, when its reply leaves."""

import postgres

from negawatt.vtn import Vtn


async def setting_of_writes(db, query):
    async with Vtn(db, port=None) as vtn:
        return await vtn.database.write(lambda connection: connection.exec_driver_sql(query).scalar())


async def test_sqlite_syncs_every_commit(tmp_path):
    assert await setting_of_writes(tmp_path / "vtn.db", "PRAGMA synchronous") == 2  # FULL


async def test_postgresql_syncs_every_commit_whatever_the_databases_default():
    url = postgres.new_database()
    postgres.shared_server().execute(f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = off")
    assert await setting_of_writes(url, "SHOW synchronous_commit") == "on"
