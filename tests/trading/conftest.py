import postgres
import pytest
from aggregator import Aggregator


@pytest.fixture
def sqlite(tmp_path):
    return tmp_path / "vtn.db"


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.long)])
def database(request, sqlite):
    return sqlite if request.param == "sqlite" else postgres.new_database()


@pytest.fixture
async def firm(sqlite):
    async with Aggregator(sqlite) as aggregator:
        yield aggregator
