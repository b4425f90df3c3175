"""A release's TOML files mean what they meant, and a site goes on from its journal and its peaks."""

import json
from datetime import timedelta

import pytest
import site_rig
from kept_files import VERSIONS, assert_holds
from kept_inputs import SETPOINT, THERMOSTAT, compute_results, open_site, site_equipment

from negawatt._server._config import load_config
from negawatt.trading import Trading

pytestmark = pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)


def test_kept_toml_files_give_the_same_results(version, tmp_path):
    assert_holds(compute_results(version, tmp_path), json.loads((version / "results.json").read_text()))


def test_a_kept_server_file_loads(version):
    config = load_config(version / "toml/vtn.toml", {})
    assert (config.workers, config.keep_readings, config.limits.in_flight) == (2, timedelta(days=400), 2000)
    assert Trading(config.trading).settings.timezone.key == "Asia/Seoul"


async def test_a_kept_journal_restores_the_thermostat_and_kept_peaks_raise_the_target(version, tmp_path):
    async with (
        site_rig.rig(tmp_path) as rig,
        site_equipment(420, soc_percent=90, thermostat=255) as equipment,
    ):
        await rig.start(open_site(version / "site", tmp_path / "site", equipment))
        assert equipment.registers[THERMOSTAT] == 230
        assert abs(equipment.signed(SETPOINT)) == 33  # down to the kept 386.7 kW, not to the file's 250
        await rig.ven.stop()
