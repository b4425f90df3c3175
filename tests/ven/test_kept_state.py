"""State files of each format since the first open whole, under the version that wrote them or the other."""

import shutil

import pytest
from kept_ven_state import kept_ven
from reference import ROOT
from scripted_rest_vtn import STANDING, ScriptedRestVtn
from scripted_vtn import HOUR, MINUTE, T0, ScriptedVtn, follow

from negawatt.ven._runtime._store import _MIGRATIONS

FILES = sorted(ROOT.glob("tests/fixtures/ven-state-*/*.sqlite"))


def test_the_present_format_is_kept():
    assert f"ven-state-{len(_MIGRATIONS)}" in {each.parent.name for each in FILES}


@pytest.mark.parametrize("speaks", ["2.0b", "3.1"])
@pytest.mark.parametrize("file", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
async def test_events_opts_and_unsent_readings_are_all_there(file, speaks, state):
    async with ScriptedVtn() if speaks == "2.0b" else ScriptedRestVtn() as vtn:
        vtn.down = vtn.is_down = vtn.requests_telemetry = True
        vtn.events = [] if speaks == "2.0b" else [STANDING]
        vtn.clock.step(7.5 * MINUTE)
        ven, asked = kept_ven(vtn, shutil.copy(file, state)), []
        ven.on_event(asked.append)
        pump = follow(ven, resource="pump")
        await vtn.start(ven)
        await vtn.clock.advance(2 * MINUTE)
        assert [(each.event.event_id, each.start) for each in ven.events] == [
            ("running", T0),
            ("later", T0 + 2 * HOUR),
        ]
        assert (pump, asked) == ([(7.5, 2)], [])
        vtn.clock.step(2 * HOUR)
        assert (ven.in_force("SIMPLE", resource="pump"), ven.in_force("SIMPLE", resource="hvac").value) == (
            None,
            1,
        )
        vtn.clock.step(-2 * HOUR)
        vtn.down = vtn.is_down = False
        await vtn.clock.advance(7 * MINUTE)
        sent = (
            {each[0]: each[1] for each in vtn.readings()}
            if speaks == "2.0b"
            else {each[2]: each[4] for each in vtn.reported("USAGE")}
        )
        assert list(sent.values())[:15] == [2] * 15 and min(sent) in (T0, "2031-05-05T09:00:00Z")
