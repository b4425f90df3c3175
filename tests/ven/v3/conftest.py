import logging

import pytest
from scripted_rest_vtn import ScriptedRestVtn


@pytest.fixture(autouse=True)
def no_task_crashes(caplog):
    """The VEN and the scripted VTN log their own faults and go on, which would hide them here."""
    yield
    crashes = [each for each in caplog.get_records("call") if each.exc_info]
    assert not crashes, logging.Formatter().format(crashes[0])


@pytest.fixture(params=["3.0", "3.1"])
async def vtn(request):
    async with ScriptedRestVtn(request.param) as scripted:
        yield scripted


@pytest.fixture
async def vtn31():
    async with ScriptedRestVtn("3.1") as scripted:
        yield scripted
