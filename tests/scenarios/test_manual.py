"""The code in docs/ven.md and docs/vtn.md, block after block, against a real peer."""

import ast
import inspect
import re
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pki
import pytest
from ports import free_port
from reference import ROOT
from vtn_rig import HOUR, MINUTE, SECOND, event, eventually

from negawatt.schemas import Opt, Unit
from negawatt.ven import Ven
from negawatt.vtn import Vtn


@pytest.fixture(autouse=True)
def in_a_folder_with_certificates(tmp_path, monkeypatch):
    pki.ven("store-12")
    (tmp_path / "certs").symlink_to(pki.directory())
    monkeypatch.chdir(tmp_path)


def blocks(page, replacements):
    text = (ROOT / "docs" / page).read_text()
    for printed, real in replacements.items():
        assert printed in text
        text = text.replace(printed, real)
    return re.findall(r"```python\n(.*?)```", text, re.S)


async def run(block, names):
    if awaitable := eval(compile(block, "docs", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names):
        await awaitable


async def test_the_vens_guide():
    now = datetime.now(UTC)
    names = {
        "hvac": AsyncMock(in_hand_mode=False),
        "freezer": SimpleNamespace(defrosting=False, humidity=55),
        "meter": SimpleNamespace(
            read_kw=AsyncMock(return_value=12.5),
            read_total_kwh=AsyncMock(return_value=1000),
            stored_intervals=lambda: [(now - HOUR, 3.5)],
        ),
    }
    async with Vtn("vtn.db", credentials=pki.vtn()) as vtn:
        await vtn.enroll("store-12", ven_id="store-12", fingerprint=pki.ven("store-12").fingerprint)
        short, long = await event(vtn, now, level=2), await event(vtn, now, duration=5 * HOUR)
        for block in blocks("ven.md", {"https://vtn.example.com": vtn.url, "asyncio.run(ven.run())": ""}):
            await run(block, names)
        [answer], [refusal] = [await vtn.event_responses(each.event_id) for each in (short, long)]
        assert (answer.resource_opts, refusal.code) == ({"chiller": Opt.OUT}, 469)
        assert [each.value for each in await vtn.readings(r_id="billing-meter")] == [3.5]
        assert len(await vtn.opt_schedules("store-12")) == 1
    assert [each.args for each in names["hvac"].set_stage.await_args_list] == [(2,), (0,)]


async def test_the_vtns_guide(capsys):
    port, names, own = free_port(), {}, pki.ven("store-12")
    replacements = {"8443": str(port), "0A:1B:2C:3D:4E:5F:60:71:82:93": own.fingerprint}
    first, *middle, mounted = blocks("vtn.md", replacements)
    await run(first, names)
    ven = Ven(names["vtn"].url, name="store-12", credentials=own, poll_interval=SECOND / 10)
    ven.report("main-meter", unit=Unit.KW, every=MINUTE)(lambda: 12.5)
    try:
        async with ven:
            await eventually(lambda: names["vtn"].readings_since())
            for block in middle:
                await run(block, names)
    finally:
        await names["vtn"].stop()
    printed = capsys.readouterr().out
    assert "store-12 wholly" in printed and "12.5 kW" in printed and names["sequence"] > 0

    await run(mounted, names)
    try:
        async with Ven(f"https://127.0.0.1:{port}/dr", name="store-12", credentials=own) as ven:
            assert (await eventually(lambda: ven.registration)).ven_id == "store-12"
    finally:
        await names["runner"].cleanup()


@pytest.mark.parametrize(("page", "party"), [("ven.md", Ven), ("vtn.md", Vtn)])
def test_every_setting_and_method_is_in_its_guide(page, party):
    text = (ROOT / "docs" / page).read_text()
    public = [*inspect.signature(party).parameters, *(name for name in dir(party) if name[0] != "_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", text)] == []


def test_each_of_the_29_field_faults_has_a_test():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert set(map(int, re.findall(r"def test_field_fault_(\d\d)_", sources))) == set(range(1, 30))
