import logging

import pytest
from fleet_rig import WAYS, WAYS_2B, Fleet


@pytest.fixture(autouse=True)
def no_task_crashes(caplog):
    """Both sides log their own faults and go on, which would hide them here."""
    yield
    crashes = [each for each in caplog.get_records("call") if each.exc_info and "negawatt" in each.name]
    assert not crashes, logging.Formatter().format(crashes[0])


@pytest.fixture(params=WAYS_2B)
async def fleet(request, tmp_path):
    """A running VTN, for VENs on each transport of 2.0b in turn."""
    async with Fleet(request.param, tmp_path) as fleet:
        await fleet.start_vtn()
        yield fleet


@pytest.fixture(params=WAYS)
async def any_fleet(request, tmp_path):
    """The same, and for 2.0a VENs too."""
    async with Fleet(request.param, tmp_path) as fleet:
        await fleet.start_vtn()
        yield fleet
