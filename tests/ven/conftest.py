import logging

import pytest
from scripted_vtn import ScriptedVtn
from small_box import Disk


@pytest.fixture
async def vtn(caplog):
    async with ScriptedVtn() as scripted:
        yield scripted
    crashes = [each for each in caplog.get_records("call") if "and starts again" in each.getMessage()]
    own = [each for each in crashes if "background job" not in each.getMessage()]
    assert not own, logging.Formatter().format(own[0])


@pytest.fixture
def state(tmp_path):
    """The path of a state file, alone in its folder."""
    (tmp_path / "box").mkdir()
    return tmp_path / "box/ven.db"


@pytest.fixture
def disk(monkeypatch):
    return Disk(monkeypatch)
