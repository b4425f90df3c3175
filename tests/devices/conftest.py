import pytest
import site_rig
from equipment import ObixServer

from negawatt.devices import load_site


@pytest.fixture
async def rig(tmp_path):
    async with site_rig.rig(tmp_path) as made:
        yield made


@pytest.fixture
def site_file(tmp_path, monkeypatch):
    monkeypatch.setenv("OBIX_PASSWORD", ObixServer.PASSWORD)

    def load(text):
        (tmp_path / "site.toml").write_text(text, encoding="utf-8")
        return load_site(tmp_path / "site.toml")

    return load
