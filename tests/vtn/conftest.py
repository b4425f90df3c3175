import pytest
from vtn_rig import Rig


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture(params=["sqlite", "postgresql"])
async def any_rig(request, tmp_path):
    """On each database in turn."""
    async with Rig(tmp_path, request.param) as rig:
        yield rig
