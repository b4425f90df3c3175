"""Brings the tables up to date, for the VTN and for each extension.

A revision's file may say how it bears on nodes that still run the version before it:

    rolling = True     They keep working, and may restart: it only adds what they can ignore.
    rolling = False    They would break, so it is refused while any node is running.
    (nothing)          It is applied under running nodes, which cannot start again afterwards.
"""

import asyncio
import contextlib
import functools
import threading
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from ._sql import database_seconds
from ._tables import leases, oldest_revisions

if TYPE_CHECKING:
    from alembic.script import Script, ScriptDirectory

_LONGEST_LEASE_MICROS = 60_000_000  # one that ends later was taken before the clock was set back
OWN_REVISIONS = Path(__file__).parent / "_revisions"

migrating = threading.Lock()


@contextlib.asynccontextmanager
async def one_migration_at_a_time() -> AsyncIterator[None]:
    """Wait for other VTNs in this process to finish migrating, since Alembic's `op` is a global."""
    while not migrating.acquire(blocking=False):
        await asyncio.sleep(0.01)
    try:
        yield
    finally:
        migrating.release()


def check_revisions(connection: sa.Connection, revisions: Mapping[str, Path]) -> tuple[bool, str | None]:
    """Return whether any revision is due, and what stands in the way of applying it now."""
    due = [(name, each) for name, folder in revisions.items() for each in _due(connection, name, folder)]
    breaking = [f"{name} {each.revision}" for name, each in due if _rolling(each) is False]
    if breaking and sa.inspect(connection).has_table(leases.name) and is_served(connection):
        return True, f"revision {breaking[0]} would break the nodes that are running; stop them all first"
    return bool(due), None


def is_served(connection: sa.Connection) -> bool:
    """Whether some node holds a lease, and so is running or has only just died."""
    now = int(database_seconds(connection) * 1e6)
    running = leases.c.expires_at.between(now, now + _LONGEST_LEASE_MICROS)
    return connection.execute(leases.select().where(running)).first() is not None


def upgrade(
    connection: sa.Connection, revisions: Mapping[str, Path], progress: Callable[[str], None] | None = None
) -> list[str]:
    """Apply what is due, and return its names. A revision may call `op.get_context().opts["progress"]`."""
    report = progress or partial(log.info, "%s")
    return [each for name, folder in revisions.items() for each in _upgrade(connection, name, folder, report)]


def _upgrade(connection: sa.Connection, name: str, folder: Path, report: Callable[[str], None]) -> list[str]:
    from alembic.operations import Operations
    from alembic.runtime.migration import MigrationContext, MigrationStep

    scripts, due = _scripts(folder), _due(connection, name, folder)
    if not due:
        return []

    def steps(*_: object) -> Iterator[Any]:
        for script in due:
            report(f"{name} {script.revision}: {script.doc}")
            yield MigrationStep.upgrade_from_script(scripts.revision_map, script)

    options = {"fn": steps, "script": scripts, "version_table": f"{name}_version", "progress": report}
    context = MigrationContext.configure(connection, opts=options)
    with Operations.context(context):
        context.run_migrations()
    connection.execute(oldest_revisions.delete().filter_by(name=name))
    if _rolling(due[-1]):
        oldest = next((each for each in scripts.walk_revisions() if not _rolling(each)), due[0])
        connection.execute(oldest_revisions.insert(), {"name": name, "revision": oldest.revision})
    return [f"{name} {script.revision}" for script in due]


def _due(connection: sa.Connection, name: str, folder: Path) -> "list[Script]":
    """The revisions to apply, in order. Raises DatabaseUnavailable if the tables are too new to use."""
    scripts, inspector, version = _scripts(folder), sa.inspect(connection), f"{name}_version"
    query: sa.Select[Any] = sa.select(sa.column("version_num")).select_from(sa.table(version))
    current = tuple(connection.scalars(query)) if inspector.has_table(version) else ()
    known = {script.revision for script in scripts.walk_revisions()}
    if unknown := set(current) - known:
        query = sa.select(oldest_revisions.c.revision).filter_by(name=name)
        if inspector.has_table(oldest_revisions.name) and connection.scalar(query) in known:
            return []
        raise DatabaseUnavailable(
            f"the {name} tables are at revision {unknown.pop()}, from a newer version; upgrade this one"
        )
    return list(scripts.iterate_revisions("heads", current, implicit_base=True))[::-1]


def _scripts(folder: Path) -> "ScriptDirectory":
    return _load_scripts(folder, frozenset((file, file.stat().st_mtime_ns) for file in folder.glob("*.py")))


@functools.lru_cache(maxsize=32)
def _load_scripts(folder: Path, _files: object) -> "ScriptDirectory":
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(str(folder), version_locations=[str(folder)])
    scripts.get_heads()  # loads the files, before another thread can share it
    return scripts


def _rolling(script: "Script") -> bool | None:
    return getattr(script.module, "rolling", None)
