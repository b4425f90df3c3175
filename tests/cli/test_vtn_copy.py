"""`negawatt vtn backup` and `negawatt vtn copy`."""

import asyncio
import contextlib
import json
import sqlite3

import postgres
import pytest
from aggregator import OPERATOR
from click.testing import CliRunner
from kept_files import VERSIONS, reopened, unpack
from vtn_process import Load, stored_readings
from vtn_rig import Rig

from negawatt.cli import main
from negawatt.trading import Customer
from negawatt.vtn import Clock, Limits, Vtn


async def vtn_command(*arguments, code=0):
    result = await asyncio.to_thread(CliRunner().invoke, main, ["vtn", *map(str, arguments), "--json"])
    assert result.exit_code == code, (result.output, result.exception)
    return result.output if code else json.loads(result.stdout)


def sql(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def rows(path):
    names = [name for (name,) in sql(path, "SELECT name FROM sqlite_master WHERE type = 'table'")]
    return {name: set(sql(path, f"SELECT * FROM {name}")) for name in names if name != "sqlite_sequence"}


@pytest.fixture
async def db(tmp_path):
    """With trading's data, and brought up to this version."""
    db, _ = unpack(VERSIONS[-1], tmp_path)
    async with reopened(VERSIONS[-1], db):
        return db


async def test_a_move_to_postgresql_and_back_changes_no_row(db, tmp_path):
    async with Vtn(db, port=None) as vtn:
        await vtn.enroll("gone", ven_id="gone")
        await vtn.remove_ven("gone")
    ((last_number,),) = sql(db, "SELECT seq FROM sqlite_sequence WHERE name = 'vens'")
    url, before = postgres.new_database(), rows(db)

    moved = await vtn_command("copy", db, url)
    assert moved["tables"] == {name: len(each) for name, each in before.items()}
    assert moved["tables"]["trading_statements"] and moved["tables"]["readings"]
    assert "already has the table" in await vtn_command("copy", db, url, code=2)
    await vtn_command("backup", tmp_path / "back.db", "--db", url)
    assert rows(tmp_path / "back.db") == rows(db) == before

    for place in (url, tmp_path / "back.db"):
        async with reopened(VERSIONS[-1], place) as node:
            await node.trading.portfolio.add_customer(OPERATOR, Customer(id="new", name="New"))
            await node.vtn.enroll("new", ven_id="new")
            newest = await node.vtn.database.read(
                lambda c: c.exec_driver_sql("SELECT max(id) FROM vens").scalar()
            )
            assert newest == last_number + 1


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
async def test_a_backup_under_load_holds_all_that_was_acknowledged_before_it(kind, tmp_path):
    backup = tmp_path / "backup.db"
    async with Rig(tmp_path, kind) as rig:
        vtn = await rig.vtn(open_enrollment=True, clock=Clock(), limits=Limits(rate=0))
        (tmp_path / "vtn.toml").write_text(f'db = "{rig.db}"')
        async with Load(rig, vtn, vens=2) as load:
            acknowledged = set().union(*load.acknowledged)
            await vtn_command("backup", backup, "--config", tmp_path / "vtn.toml")
        assert "a VTN is running" in await vtn_command("copy", rig.db, tmp_path / "moved.db", code=2)
    assert not load.failures
    assert (backup.stat().st_mode & 0o777, list(tmp_path.glob("backup*"))) == (0o600, [backup])

    await vtn_command("copy", backup, tmp_path / "restored.db")
    async with Vtn(tmp_path / "restored.db", port=None) as restored:
        stored = await stored_readings(restored)
    assert acknowledged <= stored == set().union(*(each for each in load.acknowledged if each & stored))
    # Tables that were read at different moments would disagree here.
    changes = "SELECT (SELECT max(sequence) FROM changes) = value FROM counters WHERE name = 'changes'"
    numbering = "SELECT (SELECT max(sequence) FROM readings) <= value FROM counters WHERE name = 'readings'"
    assert sql(backup, changes) == sql(backup, numbering) == [(1,)]


async def test_what_cannot_be_copied_whole_is_refused_and_leaves_nothing(db, tmp_path):
    new, url, other = tmp_path / "new.db", postgres.new_database(), tmp_path / "other.db"
    sql(other, "CREATE TABLE notes (text)")
    for arguments, cause in [
        (("backup", new, "--db", tmp_path / "absent.db"), "there is no file"),
        (("backup", new, "--db", other), "is not a VTN's database"),
        (("backup", other, "--db", db), "other.db exists"),
        (("backup", tmp_path / "absent/new.db", "--db", db), "there is no folder"),
        (("backup", url, "--db", db), "a backup is a file"),
        (("copy", db, url.replace("postgres@", "postgres:hush@") + "_absent"), "does not exist"),
    ]:
        output = await vtn_command(*arguments, code=2)
        assert cause in output and "hush" not in output
    sql(db, "CREATE TABLE notes (text)")
    assert "the tables notes" in await vtn_command("copy", db, url, code=2)
    sql(db, "DROP TABLE notes")
    assert {path.name for path in tmp_path.iterdir()} == {"vtn.sqlite", "ven.sqlite", "other.db"}
    assert (await vtn_command("copy", db, url))["rows"]  # so the target was left empty
