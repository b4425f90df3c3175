"""The migrations make exactly the tables that the code declares."""

import re

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from negawatt.trading import Trading
from negawatt.trading._store._tables import metadata as trading_tables
from negawatt.vtn import DatabaseUnavailable
from negawatt.vtn._store._tables import metadata as vtn_tables


def differences(connection):
    options = {
        "include_name": lambda name, kind, _: kind != "table" or not re.search("_version$|^readings_", name)
    }
    context = MigrationContext.configure(connection, opts=options | {"compare_type": True})
    found = compare_metadata(context, [vtn_tables, trading_tables])
    inspector = sa.inspect(connection)
    for table in (*vtn_tables.tables.values(), *trading_tables.tables.values()):  # what Alembic leaves out
        if inspector.get_pk_constraint(table.name)["constrained_columns"] != table.primary_key.columns.keys():
            found.append(("primary key", table.name))
        if connection.dialect.name == "sqlite":
            made = connection.exec_driver_sql("SELECT sql FROM sqlite_master WHERE name = ?", (table.name,))
            texts = made.scalar_one(), str(sa.schema.CreateTable(table).compile(connection))
            for option in ("AUTOINCREMENT", "WITHOUT ROWID"):
                if (option in texts[0]) != (option in texts[1]):
                    found.append((option, table.name))
    return found


async def test_the_migrations_match_the_declared_tables(any_rig):
    vtn = any_rig.build()
    vtn.attach(Trading())
    await any_rig.vtn(vtn)
    assert await vtn.database.read(differences) == []

    await vtn.database.write(lambda connection: connection.exec_driver_sql("ALTER TABLE vens ADD stray TEXT"))
    assert [each[0] for each in await vtn.database.read(differences)] == ["remove_column"]


async def test_a_database_from_a_newer_version_is_refused(rig):
    async with rig.build() as vtn:
        await vtn.database.write(lambda c: c.exec_driver_sql("UPDATE vtn_version SET version_num = 'future'"))
        await vtn.database.write(
            lambda c: c.exec_driver_sql("UPDATE oldest_revisions SET revision = 'future'")
        )
    with pytest.raises(DatabaseUnavailable, match="revision future, from a newer version"):
        await rig.build().start()
