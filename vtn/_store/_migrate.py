"""Brings the tables up to date, for the VTN and for each extension."""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from .._errors import DatabaseUnavailable

OWN_REVISIONS = Path(__file__).parent / "_revisions"

migrating = threading.Lock()


@contextlib.asynccontextmanager
async def one_migration_at_a_time() -> AsyncIterator[None]:
    """Alembic's `op` is global to the process, in which several VTNs may be starting."""
    while not migrating.acquire(blocking=False):
        await asyncio.sleep(0.01)
    try:
        yield
    finally:
        migrating.release()


def upgrade(connection: sa.Connection, revisions: Mapping[str, Path]) -> None:
    for name, directory in revisions.items():
        _upgrade(connection, name, directory)


def _upgrade(connection: sa.Connection, name: str, directory: Path) -> None:
    from alembic.operations import Operations
    from alembic.runtime.migration import MigrationContext, MigrationStep
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(directory), version_locations=[str(directory)])
    known = {script.revision for script in scripts.walk_revisions()}

    def steps(current: tuple[str, ...], _: MigrationContext) -> list[Any]:
        if unknown := set(current) - known:
            raise DatabaseUnavailable(
                f"the {name} tables are at revision {unknown.pop()}, from a newer version; upgrade this one"
            )
        missing = list(scripts.iterate_revisions("heads", current, implicit_base=True))
        return [MigrationStep.upgrade_from_script(scripts.revision_map, script) for script in missing[::-1]]

    context = MigrationContext.configure(
        connection, opts={"fn": steps, "script": scripts, "version_table": f"{name}_version"}
    )
    with Operations.context(context):
        context.run_migrations()
