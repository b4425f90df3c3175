"""A real server is killed while it settles, and the next one finishes the work."""

import asyncio

import postgres
import pytest
import sqlalchemy as sa
from aggregator import Aggregator
from money_rig import add_sites, play
from vtn_process import ServerProcess

pytestmark = pytest.mark.long

_PAUSE_IN_COMMIT = [
    "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS "
    "$$ BEGIN IF nextval('pauses') = 1 THEN PERFORM pg_sleep(5); END IF; RETURN NULL; END $$",
    "CREATE SEQUENCE pauses",
    "CREATE TRIGGER pause AFTER INSERT ON trading_statements EXECUTE FUNCTION pause()",
]


async def test_a_node_killed_after_inserting_its_statements_loses_and_doubles_nothing(tmp_path):
    url, names = postgres.new_database(), [f"s{n}" for n in range(20)]
    async with Aggregator(url, settle_after="P1D") as firm:
        await add_sites(firm, *names)
        await play(firm, dict.fromkeys(names, 420), kind="emergency")
        await firm.vtn.database.write(lambda c: [c.execute(sa.text(each)) for each in _PAUSE_IN_COMMIT])

        # The test's clock stands in 2017, so the job is due only for the servers below.
        async def has_paused():
            return await firm.vtn.database.read(lambda c: c.scalar(sa.text("SELECT is_called FROM pauses")))

        async with asyncio.timeout(150):
            async with ServerProcess(tmp_path, "--db", url, "--insecure-http"):
                while not await has_paused():
                    await asyncio.sleep(0.05)
            assert await firm.owed("order-1") == {}
            async with ServerProcess(tmp_path, "--db", url, "--insecure-http") as server:
                while not (found := (await server.call("GET", "/statements"))["items"]):
                    await asyncio.sleep(0.2)
                assert (await server.call("POST", "/orders/order-1/settle"))["items"] == []
    assert [each["id"] for each in found] == [f"statement-{n}" for n in range(21, 0, -1)]
    assert [int(each["total"]) for each in found] == [160_000] * 20 + [3_200_000]
