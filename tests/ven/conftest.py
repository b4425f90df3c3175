import logging

import pytest
from scripted_vtn import ScriptedVtn


@pytest.fixture
async def vtn(caplog):
    async with ScriptedVtn() as scripted:
        yield scripted
    crashes = [each for each in caplog.get_records("call") if "and starts again" in each.getMessage()]
    own = [each for each in crashes if "background job" not in each.getMessage()]
    assert not own, logging.Formatter().format(own[0])
