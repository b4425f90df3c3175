"""What tests/fixtures/write.py and the tests of its files share."""

import contextlib
import json
import shutil
from datetime import datetime
from pathlib import Path

from aggregator import MINUTE, SLOT, Node
from aggregator import SETTINGS as TRADING
from vtn_process import fetch

from negawatt.schemas import Opt, Unit
from negawatt.ven import Ven
from negawatt.vtn import SimulatedClock

VERSIONS = sorted(path.parent for path in Path(__file__).parents[1].glob("fixtures/*/contents.json"))
PASSWORD = "a password for tests"
SETTINGS = {"settle_after": "PT20M"}

_LISTS = """vens events readings customers sites resources contracts auctions forward-programs orders
statements users audit meter-imports meter-flags drafts disputes payouts programs market-programs schedules"""
_BELOW = {
    "vens": ("ven_id", ["reports", "report-requests", "opt-schedules"]),
    "events": ("event_id", ["responses"]),
    "auctions": ("id", ["bids"]),
    "forward-programs": ("id", ["pledges"]),
    "orders": ("id", ["assignments", "performance"]),
    "sites": ("id", ["meter?start=2017-07-20T04:00:00Z&end=2017-07-20T06:00:00Z"]),
    "users": ("name", ["tokens"]),
}


def kept_ven(url, state, clock, decide=lambda _: Opt.IN):
    ven = Ven(url, name="kept", ven_id="kept", insecure_http=True, state=state, clock=clock)
    ven.offer("meter", unit=Unit.KWH, every=SLOT)
    ven.on_event(decide)
    return ven


async def get(api, path):
    status, reply = await fetch(f"{api.url}/api/v1/{path}")
    assert status == 200, (path, reply)
    return reply


async def api_contents(api):
    """All that the operator API lists, by path."""
    contents = {}
    for path in _LISTS.split():
        contents[path] = await get(api, path)
        key, parts = _BELOW.get(path, ("", []))
        for below in (f"{path}/{item[key]}/{part}" for item in contents[path]["items"] for part in parts):
            contents[below] = await get(api, below)
    for item in contents["vens"]["items"]:
        del item["last_seen"]  # each node knows its own more exactly than is stored
    return contents


def assert_holds(found, kept, place=""):
    """A later version may add fields, and must change none."""
    if isinstance(kept, dict):
        for key in kept:
            assert_holds(found[key], kept[key], f"{place}/{key}")
    elif isinstance(kept, list):
        assert len(found) == len(kept), place
        for n, pair in enumerate(zip(found, kept, strict=True)):
            assert_holds(*pair, f"{place}/{n}")
    else:
        assert found == kept, place


def unpack(version, folder):
    return [Path(shutil.copy(version / name, folder)) for name in ("vtn.sqlite", "ven.sqlite")]


@contextlib.asynccontextmanager
async def reopened(version, db):
    """A server on `db`, at the moment when `version` was written, and checked to hold all that it held."""
    kept = json.loads((version / "contents.json").read_text())
    clock = SimulatedClock(datetime.fromisoformat(kept["now"]), patience=MINUTE)
    node = await Node(db, clock, TRADING | SETTINGS).start()
    try:
        assert_holds({path: await get(node.api, path) for path in kept["api"]}, kept["api"])
        yield node
    finally:
        await node.stop()
