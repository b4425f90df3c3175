import postgres
import pytest
from rest_rig import VERSIONS, RestRig


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
async def rig(tmp_path):
    async with RestRig(tmp_path) as made:
        await made.start()
        yield made


@pytest.fixture(params=["sqlite", "postgresql"])
async def either_rig(request, tmp_path):
    async with RestRig(tmp_path, postgres.new_database() if request.param == "postgresql" else None) as made:
        await made.start()
        yield made
